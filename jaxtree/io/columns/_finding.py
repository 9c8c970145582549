"""Find a table's layout, and put it one contract a row."""

from __future__ import annotations

import re
from typing import Any

import pandas as pd

from jaxtree.core._notes import Flag
from jaxtree.io import _definitions as names
from jaxtree.io.columns import _symbols as symbols
from jaxtree.io.columns._headings import headings_chosen, is_repeated, sources_of
from jaxtree.io.columns._products import product_columns
from jaxtree.io.columns._request import Request, TableLayout
from jaxtree.io.columns._vendors import vendor_of
from jaxtree.io.formats import _layouts as arrangement
from jaxtree.io.formats._cells import is_blank, text_of
from jaxtree.io.formats._patterns import compiled
from jaxtree.io.formats._reader import AS_JSON, Table

_FEW = 30  # rows, by which a column is judged to hold symbols
_FIRST = 500  # and those in which the user's own are looked for


def one_a_row(table: Table, sides: arrangement.Sides | None) -> tuple[pd.DataFrame, int | None]:
    """The contracts; and if the table has sections or sides, how many lines of text it had."""
    frame, known, lines = table.frame, names.match(table.frame.columns), None
    sides = sides and {kind: dict(own) for kind, own in sides.items()}
    if sides or (table.is_file and "symbol" not in known and not {"expiry", "kind"} <= set(known)):
        marked = arrangement.remarks(frame, bool(sides))
        frame = arrangement.with_sections(frame, marked, table.titles, sides)
        if sides or frame is not table.frame:
            frame, lines = frame[~marked], int(marked.sum())
    if table.is_whole:  # such as the margin in which the headings of sections stood
        nameless = [c for c in frame if re.fullmatch(r"column_\d+", str(c))] * table.is_file
        frame = frame.drop(columns=[c for c in nameless if is_blank(frame[c]).all()])
    return arrangement.parted(frame, sides) if sides else frame, lines


def _matching(frame: pd.DataFrame, pattern: str, chosen: Any) -> list[Any]:
    """The headings under which some of the first cells are symbols in the user's format."""
    form, found = compiled(pattern)[0], []
    for heading in [chosen] if chosen in frame else frame:
        texts = [text_of(cell).upper() for cell in frame[heading][:_FIRST]]
        found += [heading] * any(form.match(text) for text in texts if len(text) <= 120)
    if not found and len(frame):
        first = ", ".join(str(cell)[:40] for cell in frame.iloc[0][:8])
        raise ValueError(
            f"no cell is written as {Flag('symbol_format', pattern)}. The first row has {first}"
        )
    return found


def find_layout(table: Table, request: Request) -> tuple[TableLayout, pd.DataFrame, int | None]:
    """With what `one_a_row` gives, since the headings are those of that table."""
    header = list(table.frame.columns)
    chosen = headings_chosen(request.reading.columns, header)
    # One who picks among repeated headings, and says which kind they hold, wants that side alone.
    picks = "kind" in request.given and any(is_repeated(x, header) for x in chosen.values())
    sides = None if picks else arrangement.sides_of(header, table.titles, chosen)
    plain = {heading: name for own in (sides or {}).values() for heading, name in own.items()}
    chosen = {name: plain.get(heading, heading) for name, heading in chosen.items()}
    frame, lines = one_a_row(table, sides)
    product_heading, terms = product_columns(frame, request)
    is_mixed = product_heading is not None  # a column such as the strike's may then serve both
    own = [x for name, x in terms.items() if not (is_mixed and name in request.known)]
    others = frame.drop(columns=own + [product_heading] * is_mixed) if own or is_mixed else frame
    sources = sources_of(others, chosen, request.known)
    known = names.match(header)
    guessed = {"kind", "expiry"} - known.keys() if sides or lines is not None else set()
    is_plain = all(sources.get(name) == name for name in ("kind", "strike", "expiry"))
    is_plain &= not (guessed or sides)
    # In a vendor's file, any column that starts with symbols may say what a row holds.
    named = [sources[name] for name in ("underlying", "symbol") if name in sources]
    named += [heading for heading, _ in names.candidates(frame).get("symbol", ())]
    lacks = (
        {"kind", "strike", "expiry"} - {*sources, *request.given} - {"expiry" * ("days" in sources)}
    )
    for heading in frame if not is_plain and ("quantity" in sources or lacks) else ():
        cells = [cell for cell in frame[heading][:_FEW] if isinstance(cell, str)]
        if any(symbols.parsed(text_of(cell)).kind for cell in cells):
            named.append(heading)
    if pattern := request.reading.symbol_format:
        named = _matching(frame, pattern, chosen.get("symbol")) + named
    layout = TableLayout(
        vendor=vendor_of(header),
        sides=sides,
        sources=sources,
        terms=terms,
        product_heading=product_heading,
        name_headings=tuple(dict.fromkeys(named)),
        guessed=frozenset(guessed),
        has_sections=lines is not None
        and (not sides or not guessed.isdisjoint(sources.keys() - {"kind"})),
        is_plain=is_plain,
        is_json=AS_JSON in table.notes,
    )
    return layout, frame, lines
