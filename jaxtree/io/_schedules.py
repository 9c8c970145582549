"""Tables of dividends and of curves, by underlying."""

from __future__ import annotations

import os
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxtree.io import _definitions as names
from jaxtree.io._bridge import as_pandas
from jaxtree.io._cells import Conventions, years_between
from jaxtree.io._columns import Columns
from jaxtree.io._headings import sources_of
from jaxtree.io._reader import FilePath, read_table

Source: TypeAlias = pd.DataFrame | FilePath
_BLANK = {"amount": 0.0, "fraction": 0.0}  # where the other of the two is there
_KNOWN = {**names.SCHEDULE, "quote_date": names.BOOK["quote_date"]}


def loaded(source: Source | None, encoding: str | None = None) -> pd.DataFrame | None:
    if not isinstance(source, str | os.PathLike):
        return None if source is None else as_pandas(source)
    return read_table(source, encoding, known=names.SCHEDULE).frame


class Schedule:
    """Rows of `time` (years or a date), some `values`, and optionally `underlying`."""

    def __init__(
        self, frame: pd.DataFrame, title: str, values: list[str], conventions: Conventions
    ):
        self.frame, self.title = frame, title
        self.conventions = Conventions(conventions.decimal, conventions.date_order)
        self.sources = found = sources_of(frame, known=names.SCHEDULE)
        self.conventions.learn_numbers(frame[[*dict.fromkeys(found.values())]])
        self.values = [name for name in values if name in found]
        if "time" not in found or not self.values:
            raise ValueError(
                f"the {title} table needs the columns time (or date) and {' or '.join(values)}"
            )

    def of(self, underlying: str, today: Any) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Times and values for each column that has some for this underlying.

        Rows with no underlying serve every underlying that has none of its own.
        """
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
        owners, found = np.array([name.upper() for name in columns["underlying"]], str), {}
        if not underlying and len(set(owners)) > 1:
            raise ValueError(
                f"the {self.title} table has several underlyings, but the book names none"
            )
        for name, column in values.items():
            own = (owners == underlying.upper() if underlying else True) & ~np.isnan(column)
            rows = own if own.any() else (owners == "") & ~np.isnan(column)
            if np.any(np.diff(times[rows]) < 0):
                raise ValueError(
                    f"the {self.title} table's times are not sorted: put them in rising order"
                )
            if rows.any():
                found[name] = times[rows], column[rows]
        return found
