"""Tables of dividends and of curves, by underlying."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxtree.io import _definitions as names
from jaxtree.io._bridge import as_pandas
from jaxtree.io._cells import Conventions, is_blank, years_between
from jaxtree.io._columns import Columns
from jaxtree.io._headings import sources_of
from jaxtree.io._reader import FilePath, apart, read_table

Source: TypeAlias = pd.DataFrame | FilePath
_VALUES = {"dividends": ["amount", "fraction"], "curve": ["rate", "dividend_yield", "vol"]}
_BLANK = {"amount": 0.0, "fraction": 0.0}  # where the other of the two is there
_KNOWN = {**names.SCHEDULE, "quote_date": names.BOOK["quote_date"]}


def loaded(source: Source | None, encoding: str | None = None) -> pd.DataFrame | None:
    if not isinstance(source, str | os.PathLike):
        return None if source is None else apart(as_pandas(source))
    return read_table(source, encoding, known=names.SCHEDULE).frame


class _Read(NamedTuple):
    times: np.ndarray
    values: dict[str, np.ndarray]
    rows_of: dict[Any, Any]  # by underlying
    spelled: dict[str, list[str]]  # the underlyings, by their names in capitals


class Schedule:
    """A table of "dividends" or a "curve", for a book that has `held` underlyings.

    It has rows of `time` (years or a date), some `values`, and optionally `underlying`.
    """

    def __init__(
        self, frame: pd.DataFrame, title: str, conventions: Conventions, held: Iterable[str] = ()
    ):
        self.frame, self.title, self.held, values = frame, title, set(held), _VALUES[title]
        self._last: tuple[Any, _Read] | None = None  # a quote date, and the table as of then
        self.conventions = Conventions(conventions.decimal, conventions.date_order)
        self.sources = found = sources_of(frame, known=names.SCHEDULE)
        self.conventions.learn_numbers(frame[[*dict.fromkeys(found.values())]])
        self.values = [name for name in values if name in found]
        if "time" not in found or not self.values:
            raise ValueError(
                f"the {title} table needs the columns time (or date) and {' or '.join(values)}"
            )

    def _read(self, today: Any) -> _Read:
        given = {"quote_date": today}
        columns = Columns(self.frame, self.sources, given, self.conventions, known=_KNOWN)
        times, dates = columns.get("time"), columns.moments("time").clock
        if (dated := ~np.isnat(dates)).any():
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
        spelled: dict[str, list[str]] = {}
        for owner in owners.unique():
            spelled.setdefault(owner.upper(), []).append(owner)
        return _Read(times, values, owners.groupby(owners).indices, spelled)

    def of(self, underlying: str, today: Any) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Times and values for each column that has some for this underlying.

        Its rows are those under its name in any case, but for any that are exactly another's.
        Rows with no underlying serve every underlying that has none of its own.
        """
        if self._last is None or self._last[0] != today:
            self._last = today, self._read(today)
        times, values, rows_of, spelled = self._last[1]
        if not underlying and len(spelled) > 1:
            raise ValueError(
                f"the {self.title} table has several underlyings, but the book names none"
            )
        owners = spelled.get(underlying.upper(), []) if underlying else list(rows_of)
        owners = [x for x in owners if x == underlying or x not in self.held or not underlying]
        none, found = np.zeros(0, int), {}
        own = np.sort(np.concatenate([none, *(rows_of[owner] for owner in owners)]))
        for name, column in values.items():
            mine, shared = (x[~np.isnan(column[x])] for x in (own, rows_of.get("", none)))
            rows = mine if len(mine) else shared
            if np.any(np.diff(times[rows]) < 0):
                raise ValueError(
                    f"the {self.title} table's times are not sorted: put them in rising order"
                )
            if len(rows):
                found[name] = times[rows], column[rows]
        return found
