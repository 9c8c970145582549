"""From a column's cells to its values: labels, numbers in their units, times and lists."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxtree.contracts._calendar import time_of, years_to_events
from jaxtree.core._notes import Flag
from jaxtree.io import _definitions as names
from jaxtree.io.columns._exchanges import listing
from jaxtree.io.formats._cells import (
    NO_DATE,
    Conventions,
    Moments,
    distinct,
    is_blank,
    mapped,
    month_of,
    name_of,
    text_of,
    years_between,
)

if TYPE_CHECKING:
    from jaxtree.io.columns._table import Columns

_LONGEST_EXPIRY = 100.0  # years; beyond it a number is a date, or a count of days
_MANY = 5  # cells, from which a column can show that all of it is in percent
_OBSERVED = ("dates", "exercise_times", "barrier_times", "fixing_times")  # at the close


def parsed(table: Columns, name: str) -> np.ndarray:
    column, cells = table.known[name], table.cells(name)
    if column.holds == names.TEXT and not (name in table.given or name in table.sources):
        return np.full(table.count, "", object)
    if column.holds == names.TEXT:
        return mapped(name_of if name == "underlying" else text_of, cells)
    if column.holds in (names.NUMBERS, names.TIMES):
        return _lists(table, name, cells)
    if column.holds == names.LABEL:
        values = mapped(column.label_of, cells, f"U{max(map(len, column.labels))}")
        lost = values == ""
    elif column.holds == names.NUMBER:
        values = _numbers(table, name, cells)
        lost = np.isnan(values)
    else:
        values, lost = _times(table, name, cells)
    if lost.any() and (name in table.given or name in table.sources):
        lost[lost] = ~is_blank(cells[lost])
        what = "call or put" if name == "kind" else " or ".join(column.labels) or column.holds
        what += f"; {Flag('word', 'WORD', 'call')} {Flag('word', 'WORD', 'put')} teaches others" * (
            name == "kind"
        )
        table.fault(name, lost, f"is '{{}}', which is not {what}")
    return values


def _numbers(table: Columns, name: str, cells: pd.Series) -> np.ndarray:
    from_file = name not in table.given
    values = (table.conventions if from_file else Conventions()).numbers(cells, name)
    subject = "price" if name in names.QUOTES else name
    unit, limits = table.units.get(subject) if from_file else None, table.known[name].percent
    if limits is None:
        return values * names.UNITS[subject][unit] if unit else values
    if unit is None and from_file and "%" in str(table.sources.get(name)):
        unit = "percent"
    one, typical = (max(limit, table.sure_sizes.get(name, 0) * from_file) for limit in limits)
    if unit == "decimal" or not (unit or (np.abs(values) > typical).any()):
        return values
    bare = mapped(lambda cell: "%" not in str(cell), cells, bool) & ~np.isnan(values)
    if unit:
        return np.where(bare, values / 100, values)
    words = (
        "like a percentage: write it as a decimal, or with %, or give "
        f"{Flag('unit', 'percent', name)}"
    )
    table.fault(name, bare & (np.abs(values) > one), f"is {{}}, which looks {words}")
    if bare.sum() >= _MANY and np.mean(np.abs(values[bare]) > typical) > 0.75:
        table.doubt([name], f"all of {table.shown(name)} looks {words}")
    return values


def _times(table: Columns, name: str, cells: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """A column of dates; or the years in one that may have both. And where it has neither."""
    values, only_dates = np.full(table.count, np.nan), table.known[name].holds == names.DATE
    if cells.dtype.kind != "M" and not only_dates:
        values = table.conventions.numbers(cells, name)
    clock, offset = np.full(table.count, NO_DATE), np.full(table.count, "NaT", "m8[us]")
    if only_dates and name in table.sources.keys() - table.given.keys():
        clock, offset = table.own_moments(name)
    elif (maybe := ~(values <= _LONGEST_EXPIRY)).any():
        clock[maybe], offset[maybe] = table.conventions.moments(cells[maybe], name)
    table.keep_dates(name, Moments(clock, offset))
    if only_dates:
        return clock, np.isnat(clock)
    dated = ~np.isnat(clock)
    if name == "expiry" and (maybe := maybe & ~dated).any():
        months = np.full(table.count, "NaT", "M8[M]")
        months[maybe] = mapped(month_of, cells[maybe], "M8[M]")
        table.clues["month"], dated = months, dated | ~np.isnat(months)
    values[dated] = np.nan
    return _in_years(table, name, values), np.isnan(values) & ~dated


def _in_years(table: Columns, name: str, values: np.ndarray) -> np.ndarray:
    heading = "" if name in table.given else str(table.sources.get(name, "")).lower()
    said = re.search(r"(?<![a-z])(year|month|day)s?(?![a-z])", heading)
    unit = (heading and table.units.get(name)) or (said and said[1] + "s")
    if unit:
        return values * names.UNITS["expiry"][unit]
    remedy = f"give years or a date, or {Flag('unit', 'days', 'expiry')}"
    table.fault(name, values > _LONGEST_EXPIRY, f"is {{}} years, which looks like days: {remedy}")
    found = values[~np.isnan(values)]
    if heading and len(found) and (np.all(found == np.round(found)) or np.median(found) > 5):
        most = f"{table.shown(name)} runs to {found.max():g}"
        if found.max() > _LONGEST_EXPIRY:
            table.doubt([name], f"{most}, so all of it looks like days: {remedy}")
        elif found.max() > 10:
            words = "{most}, and is taken as years; else give {}"
            table.warn("long expiries", words, Flag("unit", "days", "expiry"), most=most)
    return values


def _lists(table: Columns, name: str, column: pd.Series) -> np.ndarray:
    """Cells of several entries, separated by semicolons or bars. Times may be dates."""
    codes, cells = distinct(column)
    split = [[p.strip() for p in re.split(r"[;|]", text_of(c)) if p.strip()] for c in cells]
    values = np.empty(len(cells), object)
    for code, parts in enumerate(split):
        values[code] = np.array([table.conventions.number(p, name) for p in parts])
    rows, unread = values[codes], np.array([np.isnan(v).any() for v in values])[codes]
    if table.known[name].holds == names.TIMES:
        dated = np.array([not np.all(v <= _LONGEST_EXPIRY) for v in values])
        chosen = np.flatnonzero(dated)
        parts = pd.Series([part for code in chosen for part in split[code]], dtype=object)
        ends = np.cumsum([len(split[code]) for code in chosen], dtype=int)
        found = np.split(table.conventions.moments(parts, name).clock, ends)[:-1]
        dates = dict(zip(chosen, found, strict=True))
        if any(not np.isnat(found).all() for found in dates.values()):
            today = table.today(name, dated[codes])
            for row in np.flatnonzero(dated[codes]):
                rows[row] = years_between(today[row], dates[codes[row]])
                if name in _OBSERVED and today[row] != today[row].astype("M8[D]"):
                    rows[row] = _years_to_closes(table, row, today[row], dates[codes[row]])
                if name == "event_times":
                    close = table.request.close or listing(table["underlying"][row], "").close
                    rows[row] = years_to_events(today[row], dates[codes[row]], close)
                unread[row] = np.isnan(rows[row]).any()
    table.fault(name, unread, f"is '{{}}', which is not {table.known[name].holds}")
    return rows


def _years_to_closes(table: Columns, row: Any, now: np.datetime64, dates: np.ndarray) -> np.ndarray:
    """From a time of day, a bare date is observed when an option on that day would expire."""
    hour = table.request.reading.expiry_time or listing(table["underlying"][row], "").close
    is_bare = dates == dates.astype("M8[D]")
    return (dates + is_bare * time_of(hour) - now) / np.timedelta64(365, "D")
