"""Tables of dividends, of curves and of events, by underlying."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxtree.contracts._calendar import years_to_events
from jaxtree.core._notes import Note, note
from jaxtree.io import _definitions as names
from jaxtree.io.columns._exchanges import listing
from jaxtree.io.columns._headings import sources_of
from jaxtree.io.columns._names import Names
from jaxtree.io.columns._table import Columns
from jaxtree.io.formats._bridge import as_pandas
from jaxtree.io.formats._cells import Conventions, is_blank, mapped, years_between
from jaxtree.io.formats._reader import FilePath, apart, read_table

Source: TypeAlias = pd.DataFrame | FilePath
_VALUES = {"dividends": ["amount", "fraction"], "curve": ["rate", "dividend_yield", "vol"]}
_VALUES["events"] = ["move"]
_BLANK = {"amount": 0.0, "fraction": 0.0}  # where the other of the two is there
_KNOWN = {**names.EVENTS, **names.SCHEDULE, "quote_date": names.BOOK["quote_date"]}
_SESSIONS = {  # each with its hour
    r"bmo|bto|am|morning|before.*|pre.*|timepremarket": 0.1,
    r"amc|pm|evening|after.*|post.*|timeafterhours": 23.9,
    r"|dmh|during.*|tns|tas|unknown|(time)?notsupplied": np.nan,
}


def loaded(
    source: Source | None, encoding: str | None = None, known: names.Known = names.SCHEDULE
) -> pd.DataFrame | None:
    if not isinstance(source, str | os.PathLike):
        return None if source is None else apart(as_pandas(source))
    return read_table(source, encoding, known=known).frame


def _hour_of(cell: str) -> float:
    """From words such as "after the close", or a time of day. -1 if it is neither."""
    if found := re.fullmatch(
        r"(?i)(\d\d?):(\d\d)(?::\d\d)?\s*(?:([ap])\.?m\.?)?(?: E[SD]?T)?", cell
    ):
        hour = int(found[1]) % 12 + 12 * (found[3] in "pP") if found[3] else int(found[1])
        return hour + int(found[2]) / 60 if hour < 24 else -1.0
    return next(
        (x for form, x in _SESSIONS.items() if re.fullmatch(form, names.as_word(cell))), -1.0
    )


class NearMiss(ValueError):
    """It stops one underlying's rows, and no others."""


class _Read(NamedTuple):
    times: np.ndarray
    values: dict[str, np.ndarray]
    rows_of: dict[Any, Any]  # by underlying
    names: Names


class Schedule:
    """A table of "dividends", a "curve" or "events", for a book that has `held` underlyings.

    It has rows of `time` (years or a date), some `values`, and optionally `underlying`.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        title: str,
        conventions: Conventions,
        held: Iterable[str] = (),
        close: str = "",
    ):
        self.frame, self.title, self.held, values = frame, title, set(held), _VALUES[title]
        self._last: tuple[Any, _Read] | None = None  # a quote date, and the table as of then
        self.conventions = Conventions(conventions.decimal, conventions.date_order)
        self.close = close  # of the exchange, for events; else that of each underlying's own
        self.is_of_events, self.notes = title == "events", list[Note]()
        found = sources_of(frame, known=names.EVENTS if self.is_of_events else names.SCHEDULE)
        if self.is_of_events and "date" not in found:
            raise ValueError("the events table needs the column date (or time, in years)")
        if self.is_of_events:  # one column may be called "time", for either
            time = found.pop("date")
            found = {name: x for name, x in found.items() if x != time} | {"time": time}
        self.sources = found
        self.conventions.learn_numbers(frame[[*dict.fromkeys(found.values())]])
        self.values = [name for name in values if name in found or self.is_of_events]
        if "time" not in found or not self.values:
            raise ValueError(
                f"the {title} table needs the columns time (or date) and {' or '.join(values)}"
            )

    def _years_to_events(self, columns: Columns, dates: np.ndarray, close: str) -> np.ndarray:
        hours = mapped(_hour_of, columns["when"], float)
        words = "when is '{}': write before (the open), after (the close), or a time of day"
        columns.complain(hours < 0, words, columns["when"])
        is_bare = dates == dates.astype("M8[D]")
        if (is_bare & np.isnan(hours)).any():
            words = "assumed that an event with a bare date comes before that day's open; a column "
            self.notes = [note("bare events", words + "when can say before or after")]
        minutes = np.round(60 * np.where(is_bare & (hours > 0), hours, 0)).astype("m8[m]")
        return years_to_events(columns.today("time", ~np.isnat(dates)), dates + minutes, close)

    def _read(self, today: Any, close: str) -> _Read:
        given = {"quote_date": today}
        columns = Columns(self.frame, self.sources, given, self.conventions, known=_KNOWN)
        times, dates = columns.get("time"), columns.moments("time").clock
        if (dated := ~np.isnat(dates)).any():
            if self.is_of_events:
                times = np.where(dated, self._years_to_events(columns, dates, close), times)
            else:
                times = np.where(dated, years_between(columns.today("time", dated), dates), times)
        values = {
            name: columns.get(
                name,
                _BLANK.get(name, np.nan) if len(self.values) > 1 or name not in _BLANK else None,
            )
            for name in self.values
        }
        if columns.bad.any():
            row = int(np.argmax(columns.bad))
            raise ValueError(f"the {self.title} table, row {row + 1}: {columns.problems[row]}")
        owners = pd.Series(columns["underlying"], dtype=object)
        owners = owners.mask(is_blank(owners) & ~owners.isin(self.held), "")  # as NA may be
        return _Read(times, values, owners.groupby(owners).indices, Names(owners, self.held))

    def of(self, underlying: str, today: Any) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Times and values for each column that has some for this underlying.

        Rows with no underlying serve every underlying that has none of its own. Such events, as an
        election, serve all. `NearMiss` is raised if its own rows may be under a misspelt name.
        """
        close = self.close or listing(underlying, "").close
        if self._last is None or self._last[0] != (today, close):
            self._last = (today, close), self._read(today, close)
        times, values, rows_of, listed = self._last[1]
        if not underlying and len({name.upper() for name in rows_of}) > 1:
            raise ValueError(
                f"the {self.title} table has several underlyings, but the book names none"
            )
        if stray := listed.near_miss(underlying):
            raise NearMiss(
                f"the {self.title} table has '{stray}', which may be meant for {underlying}: mend "
                f"it, or give {underlying} a row of its own"
            )
        owners = listed.of(underlying) if underlying else list(rows_of)
        none, found = np.zeros(0, int), {}
        own = np.sort(np.concatenate([none, *(rows_of[owner] for owner in owners)]))
        for name, column in values.items():
            counts = ~np.isnan(column) | self.is_of_events  # whose moves may be left to a fit
            mine, shared = (x[counts[x]] for x in (own, rows_of.get("", none)))
            rows = mine if len(mine) else shared
            if self.is_of_events:  # one that names no underlying is everyone's
                rows = np.union1d(mine, shared)
                rows = rows[np.argsort(times[rows], kind="stable")]
            if np.any(np.diff(times[rows]) < 0):
                raise ValueError(
                    f"the {self.title} table's times are not sorted: put them in rising order"
                )
            if len(rows):
                found[name] = times[rows], column[rows]
        return found
