"""The one path from a file or a frame to a table of contracts: `read(source, purpose)`.

1. `formats/_reader.py` takes a file to its cells, and `columns/_finding.py` finds their layout.
2. `columns/_book.py` types the table, and sets aside the rows that are no contract.
3. The steps of `_completed` fill in what the file leaves unsaid, weigh the columns that nothing
   has claimed, and then check the whole.

Each step returns a frozen table, which has its notes and each row's problem.
"""

from __future__ import annotations

import contextlib
from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxtree.io._definitions import squeezed
from jaxtree.io.checks._units import check_units
from jaxtree.io.checks._validation import prove
from jaxtree.io.columns._book import typed
from jaxtree.io.columns._request import Request
from jaxtree.io.columns._table import Columns
from jaxtree.io.formats._reader import AS_JSON, FilePath, Table, read_chunks
from jaxtree.io.meaning._dates import count_years, find_quote_date, on_one_date
from jaxtree.io.meaning._listing import describe, find_market, on_one_underlying, size_positions
from jaxtree.io.meaning._unused_columns import (
    weigh_dates,
    weigh_forwards,
    weigh_sizes,
    weigh_styles,
)


class Purpose(NamedTuple):
    sets_aside: bool = True  # the rows that are no contract; else they stay, and fail
    uses_quotes: bool = True
    needs_years: bool = True  # else an expiry may stay a date, if there is no quote date
    implies: bool = False  # vols, so that it takes the rows of one date, if it has no rate
    is_a_chain: bool = False  # to fit, which always has one date
    sized_by: tuple[str, ...] = ()  # it finds multipliers, if there is one of these columns


TO_PRICE, TO_IMPLY = Purpose(uses_quotes=False), Purpose(implies=True)
TO_PRICE_EVERY_ROW = Purpose(sets_aside=False, uses_quotes=False)
TO_FIT, FOR_RISK = Purpose(is_a_chain=True), Purpose(sized_by=("quantity",))
TO_SHOW = FOR_RISK._replace(needs_years=False)
AS_A_BOOK = TO_SHOW._replace(sized_by=("multiplier", "side", "venue", "market_value"))


def read(source: FilePath | pd.DataFrame, purpose: Purpose, request: Request) -> Columns:
    """All of it at once."""
    (table,) = [Table.of(source)] if isinstance(source, pd.DataFrame) else _chunks(source, request)
    return _completed(typed(table, request, None, purpose.sets_aside), purpose, is_first=True)


def read_by_chunks(
    path: FilePath, purpose: Purpose, request: Request, size: int
) -> Iterator[Columns]:
    """The same, `size` rows at a time, unless one row may need another."""
    earlier = None
    with contextlib.closing(_chunks(path, request, size)) as chunks:
        for table in chunks:
            columns = typed(table, request, earlier, purpose.sets_aside)
            if earlier is None and not table.is_whole and _needs_all_rows(columns.draft(), purpose):
                break
            yield (earlier := _completed(columns, purpose, is_first=earlier is None))
        else:
            return
    yield read(path, purpose, request)


def _completed(columns: Columns, purpose: Purpose, is_first: bool) -> Columns:
    try:
        if purpose.is_a_chain and not columns.count:
            raise ValueError("the file has a header but no quotes")
        if columns.request.selected:
            columns = on_one_underlying(columns, columns.request.selected)
        if purpose.implies or purpose.is_a_chain:
            columns = on_one_date(columns, needed=purpose.is_a_chain or not _has_rate(columns))
        columns = describe(weigh_styles(columns))
        columns = weigh_dates(find_quote_date(columns))
        columns = count_years(columns, needed=purpose.needs_years, is_a_chain=purpose.is_a_chain)
        columns = weigh_forwards(find_market(columns))
        columns = check_units(columns, is_first, purpose.uses_quotes)
        columns = prove(columns, purpose.uses_quotes)
        if "quantity" in columns and purpose.sized_by:
            columns = weigh_sizes(columns)
            if any(name in columns for name in purpose.sized_by):
                columns = size_positions(columns)
    except ValueError as error:
        error.args = (f"{error} ({AS_JSON})",) if columns.layout.is_json else error.args
        raise
    return columns


def _chunks(path: FilePath, request: Request, size: int | None = None) -> Generator[Table]:
    """With those of the columns in its folders' names that it lacks."""
    reading = request.reading
    headings = (reading.columns or {}).values()
    with contextlib.closing(
        read_chunks(path, size, reading.encoding, reading.sheet, headings)
    ) as chunks:
        for table in chunks:
            own = set(map(squeezed, table.frame.columns))
            added = {key: x for key, x in request.keys.items() if squeezed(key) not in own}
            yield table._replace(frame=table.frame.assign(**added)) if added else table


def _says(columns: Columns, name: str) -> bool:
    return name in columns or name in {*columns.layout.stated, *columns.request.by_underlying}


def _has_rate(columns: Columns) -> bool:
    return _says(columns, "rate") or "curve" in columns.request.schedules


def _needs_all_rows(columns: Columns, purpose: Purpose) -> bool:
    """Whether one row may need another: for its spot, its section, its date or its parity."""
    if columns.layout.has_sections or columns.request.implies_yield or columns.linear.any():
        return True
    if not (_says(columns, "spot") or "spot_bid" in columns or columns.request.has_model):
        return True
    if purpose.implies and "quote_date" in columns.given and "quote_date" in columns.sources:
        own, asked = columns.own_moments("quote_date"), columns.moments("quote_date")
        return bool(np.all(own.days != asked.days))
    return purpose.implies and not _has_rate(columns)
