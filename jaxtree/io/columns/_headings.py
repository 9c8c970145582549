"""Which heading holds which of our columns, by its spelling and by its cells."""

from __future__ import annotations

import contextlib
import math
import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxtree.io import _definitions as names
from jaxtree.io.columns._vendors import Vendor, is_our_own, vendor_of
from jaxtree.io.formats._cells import Conventions, distinct, text_of

_ROWS, _CELLS = 20_000, 200  # looked at: the first rows, and their first distinct cells
_TELLING = {"kind": ("call", "put"), "asset": ("option", "option_on_future", "stock", "future")}


def _fits(name: str, column: names.Column, cells: list[Any], vendor: Vendor) -> bool:
    if column.holds == names.LABEL:
        return any(column.label_of(cell) in _TELLING.get(name, column.labels) for cell in cells)
    either = Conventions(date_order="mdy", price_prefix=vendor.price_prefix)

    def is_number(cell: Any) -> bool:
        with contextlib.suppress(ValueError):  # a number whose decimal mark is in doubt
            return not math.isnan(either.number(cell, name))
        return True

    def is_date(cell: Any) -> bool:
        return not pd.isna(either.moment(cell, name).clock)

    tests = {names.NUMBER: [is_number], names.DATE: [is_date], names.TIME: [is_number, is_date]}
    return any(test(cell) for test in tests.get(column.holds, [bool]) for cell in cells)


def _named(heading: str | int, header: list[Any], name: str) -> Any:
    """Exactly, then by position from 1, and then loosely."""
    if heading in header:
        return heading
    if (place := names.position_of(heading)) is not None:
        if 1 <= place <= len(header):
            return header[place - 1]
        raise ValueError(
            f"there is no column {heading} to take {name} from: give #1 to #{len(header)}"
        )
    for same in (str, lambda text: str(text).strip().lower(), names.squeezed):
        if found := [column for column in header if same(column) == same(heading) != ""]:
            return found[0]
    listed = ", ".join(map(str, header))
    raise ValueError(f"there is no heading '{heading}' to take {name} from. They are: {listed}")


def headings_chosen(chosen: Mapping[str, Any] | None, header: list[Any]) -> dict[str, Any]:
    """With each position as its heading. A name may be of the table once its sides are parted."""
    return {
        name: x if names.position_of(x) is None else _named(x, header, name)
        for name, x in (chosen or {}).items()
    }


def is_repeated(heading: Any, header: list[Any]) -> bool:
    return f"{re.sub(r'[.][0-9]+$', '', str(heading))}.1" in header


def sources_of(
    frame: pd.DataFrame, chosen: Mapping[str, Any] | None = None, known: names.Known = names.BOOK
) -> dict[str, Any]:
    """For each of our names, its heading. `chosen` are the user's own; "" there means none."""
    chosen, header = dict(chosen or {}), list(frame.columns)
    for name in chosen.keys() - known.keys():
        raise ValueError(
            f"{name} is not a column that jaxtree knows: choose from {', '.join(known)}"
        )
    forced = {name: _named(x, header, name) for name, x in chosen.items() if x not in ("", None)}
    left_out, sources = {*chosen, *(vendor := vendor_of(header)).ignored}, {}
    free = [heading for heading in header if heading not in forced.values()]
    for name, headings in names.candidates(free, known).items():
        if name in left_out:
            continue
        if len(headings) == 1 and not headings[0][1]:
            sources[name] = headings[0][0]
            continue
        # One that is empty, or holds something else, gives way to the next.
        for heading, in_doubt in headings:
            cells = [cell for cell in distinct(frame[heading][:_ROWS])[1][:_CELLS] if text_of(cell)]
            is_ours = cells and heading == name and not in_doubt
            if is_ours or _fits(name, known[name], cells, vendor):
                sources[name] = heading
                break
        else:
            if sure := [heading for heading, in_doubt in headings if not in_doubt]:
                sources[name] = sure[0]
    # Our implied vol outranks the one that came with the quotes, but not one added since.
    if is_our_own(header) and "vol" not in chosen and "vol" not in header[header.index("status") :]:
        sources["vol"] = "iv"
    # Beside a last trade, a broker's "premium" is a time value or a cost, and not the price.
    is_premium = names.squeezed(sources.get("price")) == "premium"
    if is_premium and "quantity" in sources and sources.keys() & {"mark", "last"}:
        del sources["price"]
    if "days" in forced and "expiry" not in forced:
        sources.pop("expiry", None)
    return sources | forced
