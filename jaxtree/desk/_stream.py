"""One file through a table function, a chunk at a time."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from jaxtree.desk._recipe import Recipe
from jaxtree.desk._tables import implied_frame, price_frame
from jaxtree.io._book import Reader, tidied
from jaxtree.io._columns import Columns
from jaxtree.io._definitions import squeezed
from jaxtree.io._reader import AS_JSON, CHUNK_ROWS, Table
from jaxtree.reading._clock import on_one_date, own_days
from jaxtree.reading._listing import complete, on_one_underlying


def keyed(table: Table, keys: Mapping[str, str]) -> Table:
    """With those of the columns in its folders' names that it lacks."""
    own = set(map(squeezed, table.frame.columns))
    added = {key: value for key, value in keys.items() if squeezed(key) not in own}
    return table._replace(frame=table.frame.assign(**added)) if added else table


@dataclasses.dataclass
class Tally:
    """What happened, for the summary."""

    rows: int = 0
    problems: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    notes: list[str] = dataclasses.field(default_factory=list)

    @property
    def failed(self) -> int:
        return self.problems.total()

    def add(self, other: Tally) -> None:
        self.rows += other.rows
        self.notes += [note for note in other.notes if note not in self.notes]
        for problem, count in other.problems.items():  # each may quote its own cell
            known = problem in self.problems or len(self.problems) < 100
            self.problems[problem if known else "other problems"] += count


@dataclasses.dataclass(frozen=True)
class Job:
    """`jaxtree price` or `jaxtree iv`, ready to send to another process."""

    implies: bool
    recipe: Recipe
    extras: tuple[str, ...] | None = None
    desk_units: bool = False
    chunk_rows: int = CHUNK_ROWS
    error: bool = False

    @property
    def _selected(self) -> str | None:
        return self.recipe.given.get("underlying") if self.implies else None

    def _reader(self) -> Reader:
        given = {**self.recipe.given, "underlying": None} if self._selected else self.recipe.given
        return self.recipe._replace(given=given).reader()

    def _has_rate(self, columns: Columns, reader: Reader) -> bool:
        return (
            "rate" in {*reader.stated, *reader.by_underlying}
            or "rate" in columns
            or self.recipe.curve is not None
        )

    def _needs_all_rows(self, columns: Columns, reader: Reader) -> bool:
        """Whether one row may need another: for its spot, its section, its date or its parity."""
        spot = "spot" in columns or "spot_bid" in columns or "spot" in reader.stated
        if reader.has_sections or reader.implies_yield or columns.linear.any():
            return True
        if not (spot or "spot" in reader.by_underlying or self.recipe.model):
            return True
        if self.implies and "quote_date" in columns.given and "quote_date" in columns.sources:
            return bool(np.all(own_days(columns) != columns.moments("quote_date").days))
        return self.implies and not self._has_rate(columns, reader)

    def _tables(
        self, path: Path, keys: Mapping[str, str]
    ) -> Iterator[tuple[Columns, Reader, float]]:
        reader = self._reader()
        with contextlib.closing(reader.chunks(path, self.chunk_rows)) as chunks:
            for number, table in enumerate(chunks):
                columns = reader.typed(keyed(table, keys))
                if not (number or table.is_whole) and self._needs_all_rows(columns, reader):
                    break
                yield columns, reader, table.done
            else:
                return
        reader = self._reader()
        yield reader.typed(keyed(reader.whole(path), keys)), reader, 1.0

    def results(
        self,
        path: Path,
        tally: Tally,
        *,
        typed: bool,
        report: Callable[[float], None],
        keys: Mapping[str, str] | None = None,
    ) -> Iterator[pd.DataFrame]:
        """The file's rows with their results. `typed` turns a small file's numbers from text.

        `keys` are columns that its folder's name gives.
        """
        pricing, header = functools.partial(price_frame, error=self.error), None
        function: Callable[..., pd.DataFrame] = implied_frame if self.implies else pricing
        for columns, reader, done in self._tables(path, keys or {}):
            if self._selected:
                columns = on_one_underlying(columns, reader, self._selected)
            try:
                if self.implies:
                    columns = on_one_date(columns, needed=not self._has_rate(columns, reader))
                date, first = self.recipe.model_date, header is None
                complete(columns, reader, date, first=first, uses_quotes=self.implies)
                result = function(columns, reader, self.recipe, self.extras, self.desk_units)
            except ValueError as error:
                error.args = (f"{error} ({AS_JSON})",) if reader.is_json else error.args
                raise
            if columns.refusal:
                raise ValueError(columns.refusal)
            problems = collections.Counter(result["status"][result["status"] != "ok"])
            tally.add(Tally(len(result), problems, result.attrs.pop("notes")))
            report(done)
            header = result.columns if header is None else header
            if columns.is_whole:
                yield tidied(result, reader.conventions, typed=typed)
            else:
                yield result.reindex(columns=header)
        tally.notes += reader.last_notes()
