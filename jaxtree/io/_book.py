"""A book's file as a table under our names, and the quotes in it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jaxtree.io import _definitions as names
from jaxtree.io._cells import Conventions, is_blank
from jaxtree.io._columns import LABELS, PROBLEM, Columns
from jaxtree.io._reader import FilePath, read_table

_NEEDED = ("spot", "strike", "rate", "vol")
_NUMBERS = (
    *_NEEDED,
    *("dividend_yield", "quantity", "multiplier", "previous_spot", "price", "bid", "ask"),
    *("alpha", "up", "down", "cash", "lower", "upper", "rebate"),
)


def read_book(
    path: FilePath,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    **given: Any,
) -> pd.DataFrame:
    """Read a CSV, xlsx or Parquet book, with the columns that we know under our names.

    Numbers are parsed, and `expiry` is in years if the quote date is known. No row is dropped: if
    any cannot be read, a `problem` column says why, and `price_table` passes that on.

    Args:
        encoding: Of a text file, if it is not Unicode or Windows-1252.
        decimal: `"."` or `","`, where the file does not show which.
        date_order: `"mdy"` or `"dmy"`, likewise.
        **given: Values for whole columns, such as `rate=0.04` or `quote_date="2026-01-05"`.
    """
    frame = read_table(path, encoding).frame
    columns = Columns(frame, given, Conventions(decimal, date_order))
    read: dict[str, Any] = {}
    for name in names.BOOK:
        if name not in columns:
            continue
        if name in LABELS:
            read[name] = columns.label(name, None if name in ("kind", "exercise") else "")
        elif name in _NUMBERS:
            read[name] = columns.number(name, np.nan)
        elif name == "quote_date":
            read[name] = columns.conventions.dates(columns.cells(name), name)
        elif name == "expiry":
            dates = columns.conventions.dates(columns.cells(name), name)
            undated = "quote_date" not in columns and not np.isnat(dates).all()
            read[name] = columns.date(name) if undated else columns.years(name)
        elif name in columns.given or name == "underlying":
            read[name] = columns.text(name)
    renamed = {source: name for name, source in columns.sources.items() if name in read}
    book = frame.rename(columns=renamed).assign(**read)
    return book.assign(**{PROBLEM: columns.problems}) if columns.bad.any() else book


def quotes_of(columns: Columns) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each row's quote (its `price`, else the mid), bid, ask, and "" or why it is no use."""
    sided = "bid" in columns and "ask" in columns
    if not (sided or "price" in columns or "last" in columns):
        raise ValueError("there are no quotes: add a price column, or bid and ask")
    bid, ask = columns.number("bid", np.nan), columns.number("ask", np.nan)
    price = columns.number("price" if sided or "price" in columns else "last", np.nan)
    quote = np.where(np.isnan(price), (bid + ask) / 2, price)
    reasons = np.full(columns.count, "", dtype=object)
    reasons[np.isnan(quote)] = "no_quote"
    reasons[(bid <= 0) | (np.isnan(bid) & np.isnan(price) & (ask > 0))] = "zero_bid"
    reasons[bid > ask] = "crossed"
    return quote, bid, ask, reasons


def tidied(frame: pd.DataFrame, conventions: Conventions, *, typed: bool) -> pd.DataFrame:
    """Text columns of numbers as numbers: all if `typed`, else those with decimal commas."""
    if not typed and not conventions.decimal_commas:
        return frame
    sources = names.match(frame.columns)
    changes = {}
    for name in (*_NUMBERS, "expiry", "days"):
        if name in sources and frame[sources[name]].dtype == object:
            cells = frame[sources[name]]
            values = conventions.numbers(cells, name)
            if np.array_equal(np.isnan(values), is_blank(cells)) and "%" not in str(sources[name]):
                changes[sources[name]] = values
    return frame.assign(**changes)
