"""Files that hold several tables: a statement's sections, and holdings under a second header."""

from __future__ import annotations

import collections
import re
from collections.abc import Iterable, Iterator
from typing import Any

from jaxtree.core._notes import Note, note
from jaxtree.io import _definitions as names

Row = list[Any]
_MARKS = {"header", "data", "total", "subtotal", "notes"}
_TRADES = re.compile(r"(?i)\b(trades?|orders?|transactions?|activity|history|closed)\b")
_OF_TRADES = {"datetime", "exectime", "timeplaced", "proceeds", "commission", "orderid"}


def is_in_sections(head: list[Row]) -> bool:
    """Whether each row starts with its section's name and its own role, as IBKR's do."""
    roles = [str(row[1]).lower() if len(row) > 1 else "" for row in head]
    return roles[0] == "header" and sum(role in _MARKS for role in roles) >= 0.8 * len(roles)


def _as_holdings(section: str, header: Row) -> tuple[Any, ...]:
    known = names.match(header)
    return "open position" in section.lower(), not _TRADES.search(section), len(known)


def of_holdings(rows: Iterable[Row], notes: list[Note]) -> list[Row]:
    """The first section, for its titles; and then the one that lists the positions."""
    sections: dict[str, list[Row]] = collections.defaultdict(list)
    for row in rows:
        sections[str(row[0]).title()].append(row)
    first, *_ = sections
    best = max(sections, key=lambda name: _as_holdings(name, sections[name][0]))
    if not {"quantity", "strike"} & names.match(sections[best][0]).keys() or _TRADES.search(best):
        raise ValueError(f"no section lists positions. They are: {', '.join(sections)[:500]}")
    if others := [name for name in sections if name not in (first, best)]:
        notes.append(
            note(
                "section",
                "read the section '{best}', and set aside {names}",
                best=best,
                names=", ".join(others)[:500],
            )
        )
    return sections[first] * (first != best) + [
        row for row in sections[best] if "Notes" not in row[:2]
    ]


def _folded(cell: Any) -> Any:
    return cell.casefold() if isinstance(cell, str) else cell


def announces_trades(line: Row) -> bool:
    cells = [str(cell) for cell in line if cell != ""]
    return len(cells) == 1 and len(cells[0]) < 40 and bool(_TRADES.search(cells[0]))


def lists_the_same(row: Row, header: Row, title: Row) -> bool:
    """Whether `row` is a header too, of more holdings or quotes. `title` is the line above it."""
    if not all(isinstance(cell, str) and not re.fullmatch(r"[\d.,$+-]+", cell) for cell in row):
        return False
    present = set(header)
    ours, theirs = names.match(header), names.match(row)
    shared = {
        name for name, heading in ours.items() if _folded(theirs.get(name)) == _folded(heading)
    }
    needed = {"kind", "strike", "expiry", "quantity"} & ours.keys()
    of_trades = announces_trades(title) or _OF_TRADES & {
        names.squeezed(x) for x in row if x not in present
    }
    enough = needed <= shared or ("quantity" in shared and shared & {"symbol", "underlying"})
    return len(shared) >= 3 and bool(enough) and not of_trades


def under_one_header(header: Row, rows: list[Row]) -> Iterator[Row]:
    """The rows, with those under a later header moved to the first's columns.

    `header` gains the headings that only a later one has. The header of other things stays.
    """
    first, places, before = list(map(_folded, header)), None, header
    known = set(first) - {""}
    is_two_sided = len(known) < len(first) - first.count("")
    glance = 2 + next((place for place, word in enumerate(first) if word), 0)
    for row in rows:
        words = [] if known.isdisjoint(map(_folded, row[:glance])) else list(map(_folded, row))
        is_header = not is_two_sided and len(known.intersection(words)) > 2
        if words == first and not announces_trades(before):
            places = None
        elif is_header and lists_the_same(row, header, before):
            spelled = {_folded(cell): cell for cell in (*row, *header) if cell}
            present = set(header)
            header += [cell for cell in spelled.values() if cell not in present]
            place_of = {cell: place for place, cell in reversed(list(enumerate(header)))}
            places = [place_of[spelled[word]] if word else None for word in words]
        elif is_header or places is None or any(row[len(places) :]):
            places = None if is_header else places
            yield row
        else:
            cells = dict(zip(places, row, strict=False))
            yield [cells.get(place, "") for place in range(len(header))]
        before = row
