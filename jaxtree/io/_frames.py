"""A file as a DataFrame under our names: a book with its columns in place, or a tidy chain."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxtree.core._notes import Flag, told
from jaxtree.io import _definitions as names
from jaxtree.io._read import AS_A_BOOK, TO_FIT, read
from jaxtree.io.columns._book import (
    GIVES_SPOT,
    IMPLIES_YIELD,
    PARTS_SETTLEMENTS,
    request_of,
    with_problems,
)
from jaxtree.io.columns._quotes import quotes_of
from jaxtree.io.columns._record import RULE
from jaxtree.io.columns._request import Reading, Request
from jaxtree.io.columns._table import Columns
from jaxtree.io.formats._reader import OVERFLOW, FilePath

_FIRST = ["kind", "exercise", "spot", "strike", "expiry", "bid", "ask", "price"]
# These help to read the others, and stay as the file has them.
_HELPERS = (
    *("days", "quote_time", "root", "venue", "symbol", "asset", "side", "currency"),
    *("market_value", "mark", "last", "spot_bid", "spot_ask"),
    *("monitoring_dates", "exercises_per_year", "face", "call_price", "credit_spread"),
    *names.OF_MODELS,
)


def _finished(frame: pd.DataFrame, columns: Columns) -> pd.DataFrame:
    frame = frame.reset_index(drop=True)
    settled = [IMPLIES_YIELD] * columns.request.implies_yield
    settled += [PARTS_SETTLEMENTS] * (columns.is_credited("close", RULE))
    for name in (name for name in frame if name in names.UNITS):
        if limits := names.BOOK[name].percent:  # so that a vol of 600% is not taken for one of 6%
            sizes = np.abs(columns[name][~columns.bad & ~np.isnan(columns[name])])
            if (sizes > limits[0]).any() or 2 * np.sum(sizes > limits[1]) > len(sizes):
                settled.append(f"{name}={np.ceil(min(sizes.max(), 1e9)):.0f}")
    frame = with_problems(frame, columns, settled)
    frame.attrs = {"notes": told([*columns.all_notes(), *columns.last_notes()])}
    frame.attrs |= {GIVES_SPOT: True} if columns.request.gives("spot") else {}
    return frame


def _expiry(columns: Columns) -> np.ndarray:
    """Years; or dates, if there is no quote date to count from."""
    years, dates = columns.get("expiry"), columns.moments("expiry").clock
    return dates if "quote_date" not in columns and not np.isnat(dates).all() else years


def read_book(
    path: FilePath,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    sheet: str | None = None,
    columns: Mapping[str, str | int] | None = None,
    units: Mapping[str, str] | None = None,
    expiry_time: str | None = None,
    words: Mapping[str, str] | None = None,
    trust: str | None = None,
    symbol_format: str | None = None,
    **given: Any,
) -> pd.DataFrame:
    """Read a book or a broker's positions, one contract a row, with our names for its columns.

    Numbers are parsed, and `expiry` is in years if the quote date is known. Only cash, totals and
    lines of text are set aside. If a row cannot be read, a `problem` column says why, and
    `price_table` passes that on. `frame.attrs["notes"]` says what was read as what, and assumed.

    Args:
        encoding: Of a text file, if it is not Unicode or Windows-1252.
        decimal: `"."` or `","`, where the file does not show which.
        date_order: `"mdy"` or `"dmy"`, likewise.
        sheet: Of a workbook; or the file in a zip.
        columns: The heading to take for each of our names, as `{"strike": "Basispreis"}`; or its
            position from 1, as `{"strike": 4}`.
        units: As `{"expiry": "days", "strike": "thousandths", "price": "coins"}`.
        expiry_time: `"HH:MM"`, for expiries that are bare dates when the quote has a time of day.
        words: The file's words for our labels, as `{"call": "Kauf", "put": "Verkauf"}`.
        trust: The checks whose contradictions are to be only warnings, as `"totals"` or `"all"`.
        symbol_format: A pattern of fields, as `"{root}-{yy}{mm}{dd}-{strike}-{kind}"`.
        **given: Values for whole columns, such as `rate=0.04` or `quote_date="2026-01-05"`, or for
            each underlying, as `spot={"ZZX": 100}`. And `product`, as in `price_table`.

    >>> import jaxtree as jt
    >>> print(jt.read_book("examples/book.csv", rate="3%").rate[0])
    0.03
    """
    reading = Reading(**{name: x for name, x in locals().items() if name in Reading._fields})
    table = read(path, AS_A_BOOK, request_of(reading, given)).draft()
    found: dict[str, Any] = {}
    for name, column in names.BOOK.items():
        converted = name in names.QUOTES and ("price" in table.units or table.is_changed(name))
        if name in table.ignored:  # its cells may mean something else, and stay as they are
            continue
        if name not in table or (name in _HELPERS and not (converted or name in table.given)):
            continue
        if column.holds in (names.NUMBERS, names.TIMES):
            found |= {name: table.cells(name).to_numpy()} if name in table.given else {}
        elif name == "expiry":
            found[name] = _expiry(table)
        elif column.holds == names.NUMBER:
            found[name] = table.get(name, np.nan)
        elif column.holds == names.LABEL:
            # A style that only some roots give may still be given for the others.
            is_needed = name == "kind" or (name == "exercise" and name in table.sources)
            found[name] = table.get(name, None if is_needed else "")
        else:
            found[name] = table[name]
    kept = table.holds_symbols | {table.sources[n] for n in _HELPERS if n in table.sources}
    renamed = {h: n for n, h in reversed(table.sources.items()) if n in found and h not in kept}
    frame = table.frame.rename(
        columns={n: f"{n}_input" for n in found if renamed.get(n) != n} | renamed
    )
    return _finished(frame.assign(**found), table)


def tidy_chain(columns: Columns) -> pd.DataFrame:
    """Our columns first. The vendor's others stay, but must not shadow them."""
    columns.require(["kind", "strike", "expiry"])
    quote, bid, ask, _ = quotes_of(columns)
    found = {name: columns.get(name) for name in ("kind", "exercise", "strike", "expiry")}
    found |= {"bid": bid, "ask": ask, "price": quote}
    for name in ("spot", "previous_spot", "rate", "dividend_yield"):
        if name in columns:
            found[name] = columns.get(name, {"rate": None, "dividend_yield": 0.0}.get(name, np.nan))
    if "quote_date" in columns:
        found["quote_date"] = columns["quote_date"]
        today = pd.Series(found["quote_date"]).max()
        if today.day_of_week >= 5 and not (columns["venue"] == "crypto").any():
            columns.warn(
                "weekend",
                "the quote date {today:%Y-%m-%d} is a {today:%A}; if the quotes are Friday's, "
                "say so with {}",
                Flag("quote_date"),
                today=today,
            )
    frame, sources = columns.frame, columns.sources
    others = {sources[name] for name in sources.keys() - found.keys()}
    replaced = {sources[name] for name in found.keys() & sources.keys() - {"expiry"}} - others
    for name in ("underlying", "root", "futures"):
        if name in columns and name not in frame and not columns.blank(name).all():
            found[name] = columns[name]
    rest = frame.drop(columns=[c for c in frame if c in replaced or c == OVERFLOW])
    ours = set(map(names.squeezed, found))
    rest = rest.rename(columns={c: f"{c}_input" for c in rest if names.squeezed(c) in ours})
    ordered = {name: found[name] for name in [*_FIRST, *found] if name in found}
    return pd.concat([pd.DataFrame(ordered, index=frame.index), rest], axis=1)


def chain_of(source: FilePath | pd.DataFrame, request: Request) -> tuple[pd.DataFrame, str]:
    """The chain, and why it makes no sense, if so."""
    table = read(source, TO_FIT, request).draft()
    return _finished(tidy_chain(table), table), table.refusal


def read_chain(
    path: FilePath,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    sheet: str | None = None,
    columns: Mapping[str, str | int] | None = None,
    units: Mapping[str, str] | None = None,
    expiry_time: str | None = None,
    words: Mapping[str, str] | None = None,
    trust: str | None = None,
    symbol_format: str | None = None,
    **given: Any,
) -> pd.DataFrame:
    """Read a vendor's option chain, as one row a contract.

    The first columns are `kind, exercise, spot, strike, expiry, bid, ask, price`, with `expiry` in
    years and `price` the mid unless the file gives one. `frame.attrs["notes"]` lists what was
    assumed. The arguments are as in `read_book`; `quote_date` also picks one of several dates.

    >>> import jaxtree as jt
    >>> chain = jt.read_chain("examples/chain.csv")
    >>> print(f"{len(chain)} quotes, the first of {365 * chain.expiry[0]:.0f} days")
    88 quotes, the first of 30 days
    """
    reading = Reading(**{name: x for name, x in locals().items() if name in Reading._fields})
    return chain_of(path, request_of(reading, given))[0]
