"""A table's columns under our names, as clean arrays, with what is wrong with each row."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxtree.io import _definitions as names
from jaxtree.io._cells import Conventions, distinct, is_blank, text_of, years_between
from jaxtree.io._reader import OVERFLOW

PROBLEM = "problem"  # the column in which `read_book` says what it could not read

LABELS = {
    "kind": {"call": "c calls ce", "put": "p puts pe"},
    "exercise": {"european": "e eu eur euro", "american": "a am amer us", "bermudan": "b berm"},
    "payoff": {
        "vanilla": "plain",
        "cash": "cashornothing digital binary",
        "asset": "assetornothing",
    },
    "knock": {
        "out": "knockout ko upout downout upandout downandout",
        "in": "knockin ki upin downin upandin downandin",
    },
    "dividend_model": {"spot_drop": "spotdrop spot", "escrowed": "escrow", "proportional": ""},
    "futures": {"false": "no n 0 00 f", "true": "yes y 1 10 t future futures"},
}
# Beyond these, a number is more likely a percentage typed without its sign: one cell's, a column's.
_PERCENT_LIMITS = {"vol": (5.0, 3.0), "rate": (1.0, 1.0), "dividend_yield": (1.0, 1.0)}
_LONGEST_EXPIRY = 100.0


class Columns:
    """Reads on request. `given` values stand for a whole column, and override the table's."""

    def __init__(
        self,
        frame: pd.DataFrame,
        given: Mapping[str, Any],
        conventions: Conventions,
        known: dict[str, list[str]] = names.BOOK,
    ):
        self.given = {name: value for name, value in given.items() if value is not None}
        for name in self.given.keys() - known.keys():
            raise ValueError(f"{name} is not a column that jaxtree knows")
        if frame.columns.has_duplicates:
            raise ValueError(
                f"the column {frame.columns[frame.columns.duplicated()][0]} is repeated"
            )
        self.frame, self.conventions, self.count = frame, conventions, len(frame)
        self.sources = names.match(frame.columns, known)
        self.problems = np.full(self.count, "", dtype=object)
        self.bad = np.zeros(self.count, bool)
        self.notes: list[str] = []  # what is doubtful, but fails no row
        conventions.learn_numbers(frame[[*dict.fromkeys(self.sources.values())]])
        for name in self.sources.keys() & {"expiry", "quote_date", "time"}:
            if not pd.api.types.is_numeric_dtype(column := frame[self.sources[name]]):
                conventions.learn_dates(distinct(column)[1])
        if OVERFLOW in frame:
            self.complain(~is_blank(frame[OVERFLOW]), "the row has more cells than the header")
        if PROBLEM in frame:
            self.complain(~is_blank(frame[PROBLEM]), "{}", frame[PROBLEM])

    def __contains__(self, name: str) -> bool:
        return name in self.given or name in self.sources

    def complain(self, rows: np.ndarray, message: str, cells: Any = None) -> None:
        """Give these rows a problem, unless they have one. `{}` stands for each one's cell."""
        fresh = np.flatnonzero(rows & ~self.bad)
        if len(fresh):
            shown = [None] * len(fresh) if cells is None else pd.Series(cells).iloc[fresh]
            self.problems[fresh] = [message.replace("{}", str(cell)[:200]) for cell in shown]
            self.bad[fresh] = True

    def require(self, needed: Iterable[str]) -> None:
        missing = [n for n in needed if n not in self and not (n == "expiry" and "days" in self)]
        if missing:
            flags = " ".join(f"{names.flag(name)} VALUE" for name in missing)
            raise ValueError(
                f"there is no column for {', '.join(missing)}: add it, or give {flags}"
            )

    def cells(self, name: str) -> pd.Series:
        if name in self.given:
            value = self.given[name]
            if np.ndim(value):
                return pd.Series(list(value))
            return pd.Series(pd.Categorical.from_codes(np.zeros(self.count, int), [value]))
        source = self.sources[name]
        twin = f"{source}.1"
        if twin in self.frame and not self.frame[twin].equals(self.frame[source]):
            raise ValueError(f"two different columns are called {source}: rename or remove one")
        return self.frame[source]

    def _fault(self, name: str, rows: np.ndarray, message: str, cells: Any = None) -> None:
        """A row's problem; but a fault in a value given for all rows stops everything."""
        if name in self.given and np.ndim(self.given[name]) == 0 and rows.any():
            raise ValueError(f"{name} " + message.replace("{}", str(self.given[name])))
        source = self.sources.get(name, name)
        shown = name if names.squeezed(source) == names.squeezed(name) else f"{name} ({source})"
        self.complain(rows, f"{shown} {message}", cells)

    def _finish(self, name: str, values: np.ndarray, default: Any, what: str) -> np.ndarray:
        """Tell blank cells from unreadable ones, among the values that are NaN."""
        if (lost := pd.isna(values)).any():
            cells, blank = self.cells(name), np.zeros(self.count, bool)
            blank[lost] = is_blank(cells[lost])
            self._fault(name, lost & ~blank, f"is '{{}}', which is not {what}", cells)
            if default is None:
                self._fault(name, blank, "is missing")
            else:
                values[blank] = default
        return values

    def number(self, name: str, default: float | None = None) -> np.ndarray:
        """Blank cells get `default`, and are a problem if there is none."""
        if name not in self:
            return np.full(self.count, np.nan if default is None else default)
        cells = self.cells(name)
        conventions = Conventions() if name in self.given else self.conventions
        values = conventions.numbers(cells, name)
        if name in _PERCENT_LIMITS:
            in_percent = name not in self.given and "%" in str(self.sources[name])
            one, typical = _PERCENT_LIMITS[name]
            if in_percent or (np.abs(values) > min(one, typical)).any():
                codes, found = distinct(cells)
                bare = np.array(["%" not in str(cell) for cell in found])[codes] & ~np.isnan(values)
                if in_percent:
                    values[bare] /= 100
                elif bare.any():
                    large = np.abs(values) > one
                    if bare.sum() >= 5 and np.mean(np.abs(values[bare]) > typical) > 0.75:
                        large = values != 0
                    message = (
                        "is {}, which looks like a percentage: write it as a decimal, or with %"
                    )
                    self._fault(name, large & bare, message, cells)
        return self._finish(name, values, default, "a number")

    def label(self, name: str, default: str | None = None) -> np.ndarray:
        """One of `LABELS[name]`, or "" for a row with a problem."""
        if name not in self:
            return np.full(self.count, default or "")
        known = {s: label for label, more in LABELS[name].items() for s in (label, *more.split())}
        codes, cells = distinct(self.cells(name))
        found = np.array([known.get(names.squeezed(cell), "") for cell in cells], dtype="U12")[
            codes
        ]
        lost = np.where(found == "", np.nan, 0.0)
        lost = self._finish(name, lost, None if default is None else 1.0, " or ".join(LABELS[name]))
        found[lost == 1] = default or ""
        return found

    def text(self, name: str) -> np.ndarray:
        if name not in self:
            return np.full(self.count, "", dtype=object)
        codes, cells = distinct(self.cells(name))
        return np.array([text_of(cell) for cell in cells], dtype=object)[codes]

    def date(self, name: str) -> np.ndarray:
        return self._finish(name, self.conventions.dates(self.cells(name), name), None, "a date")

    def _today(self, name: str, dated: np.ndarray) -> np.ndarray:
        if "quote_date" not in self:
            raise ValueError(
                f"{name} holds dates, but there is no quote_date to count from: "
                "add that column, or give --quote-date YYYY-MM-DD"
            )
        cells = self.cells("quote_date")
        today = self.conventions.dates(cells, "quote_date")
        self._fault("quote_date", dated & np.isnat(today), "is '{}', which is not a date", cells)
        return today

    def years(self, name: str) -> np.ndarray:
        """A column of years or of dates, in years from the quote date."""
        if name == "expiry" and name not in self:
            return self.number("days") / 365
        cells = self.cells(name)
        temporal = cells.dtype.kind == "M"
        values = np.full(self.count, np.nan) if temporal else self.conventions.numbers(cells, name)
        if (
            name in self.sources
            and "day" in str(self.sources[name]).lower()
            and name not in self.given
        ):
            values /= 365
        if (maybe := ~(values <= _LONGEST_EXPIRY)).any():
            dates = np.full(self.count, "NaT", "datetime64[us]")
            dates[maybe] = self.conventions.dates(cells[maybe], name)
            if (dated := ~np.isnat(dates)).any():
                values[dated] = years_between(self._today(name, dated), dates)[dated]
            message = "is {} years, which looks like days: give years or a date"
            self._fault(name, (values > _LONGEST_EXPIRY) & ~dated, message, cells)
        return self._finish(name, values, None, "a number of years or a date")

    def lists(self, name: str, *, of_times: bool) -> list[np.ndarray]:
        """Cells of several entries, separated by semicolons or bars. Times may be dates."""
        if name not in self:
            return [np.zeros(0)] * self.count
        codes, cells = distinct(self.cells(name))
        split = [[p.strip() for p in re.split(r"[;|]", text_of(c)) if p.strip()] for c in cells]
        self.conventions.learn_dates(part for parts in split for part in parts)
        values = [np.array([self.conventions.number(p, name) for p in parts]) for parts in split]
        rows = [values[code] for code in codes]
        if of_times:
            dated = np.array([not np.all(v <= _LONGEST_EXPIRY) for v in values])
            dates = {
                code: np.array([self.conventions.date(p, name) for p in split[code]])
                for code in np.flatnonzero(dated)
            }
            if any(not np.isnat(found).all() for found in dates.values()):
                today = self._today(name, dated[codes])
                for row in np.flatnonzero(dated[codes]):
                    rows[row] = years_between(today[row], dates[codes[row]])
        unread = np.array([np.isnan(row).any() for row in rows], bool)
        self._fault(
            name, unread, "is '{}', which is not a list such as 0.25;0.75", self.cells(name)
        )
        return rows
