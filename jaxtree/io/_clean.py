"""A table as we understood it, under our own headings, which reads back to the same results."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jaxtree.io import _definitions as names
from jaxtree.io.columns._book import with_problems
from jaxtree.io.columns._table import PROBLEM, Columns
from jaxtree.io.formats._reader import OVERFLOW
from jaxtree.io.meaning._dates import DATES, expiry_dates

_FIRST = ("underlying", "kind", "exercise", "spot", "strike", "expiry", "quote_date", "bid", "ask")
_SPENT = ("days", "quote_time", "symbol", "asset", "side", "spot_bid", "spot_ask")


def _moments(clock: np.ndarray) -> np.ndarray:
    is_bare = np.all((clock == clock.astype("M8[D]")) | np.isnat(clock))
    return np.where(np.isnat(clock), "", clock.astype("M8[D]" if is_bare else "M8[us]").astype(str))


def _expiries(columns: Columns) -> dict[str, Any]:
    """Dates, unless the years hang on a time of day, and so on an exchange's clock."""
    years, dates = columns["expiry"], expiry_dates(columns)
    if np.isnat(dates).all():
        return {"expiry": years}
    days = (dates - columns["quote_date"]) / np.timedelta64(365, "D")
    if "quote_date" not in columns or np.allclose(days, years, 0, 1e-12, equal_nan=True):
        cells = _moments(columns.moments("expiry").clock).astype(object)
        return {"expiry": np.where((cells == "") & np.isfinite(years), years, cells)}
    return {"expiry": years, DATES: _moments(dates)}


def _cells(columns: Columns, name: str) -> Any:
    values, column = columns[name], names.BOOK[name]
    if column.holds == names.DATE:
        return _moments(values)
    if column.holds in (names.NUMBERS, names.TIMES):
        values = np.array([";".join(map(repr, row.tolist())) for row in values], object)
    elif column.percent and (np.abs(values) > min(column.percent)).any():  # as it would be typed
        values = np.array(["" if np.isnan(x) else f"{100 * x:.15g}%" for x in values], object)
    lost = columns.faulty(name) & (pd.isna(values) | (values == "") | bool(column.percent))
    return (
        np.where(lost, columns.cells(name).astype(str), values.astype(object))
        if lost.any()
        else values
    )


def clean_book(columns: Columns) -> pd.DataFrame:
    """The file's other columns follow, with the suffix `_input`."""
    found: dict[str, Any] = {}
    for name in dict.fromkeys([*_FIRST, *names.BOOK]):
        if name == "expiry" and name in columns:
            found |= _expiries(columns)
        elif name in columns and name not in _SPENT and not columns.blank(name).all():
            found["jaxtree_venue" if name == "venue" else name] = _cells(columns, name)
    found |= dict(with_problems(pd.DataFrame(index=range(columns.count)), columns, []).items())
    used = {columns.sources[name] for name in columns.sources.keys() & found.keys()}
    for heading in (c for c in columns.frame if c not in {*used, OVERFLOW, PROBLEM, DATES}):
        name = heading if str(heading).endswith("_input") else f"{heading}_input"
        found[name] = columns.frame[heading].to_numpy()
    return pd.DataFrame(found)
