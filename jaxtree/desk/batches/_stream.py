"""One file through a table function, a chunk at a time."""

from __future__ import annotations

import collections
import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import pandas as pd

from jaxtree.core._notes import Note
from jaxtree.desk._recipe import Recipe
from jaxtree.desk.tables._pricing import implied_frame, price_frame
from jaxtree.io._read import TO_IMPLY, TO_PRICE, read_by_chunks
from jaxtree.io.columns._book import tidied
from jaxtree.io.formats._reader import AS_JSON, CHUNK_ROWS


@dataclasses.dataclass
class Tally:
    """What happened, for the summary."""

    rows: int = 0
    problems: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    notes: list[Note] = dataclasses.field(default_factory=list)

    @property
    def failed(self) -> int:
        return self.problems.total()

    def add(self, other: Tally) -> None:
        self.rows += other.rows
        self.notes += [each for each in other.notes if each not in self.notes]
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
        selected = self.recipe.given.get("underlying") if self.implies else None
        given = {**self.recipe.given, "underlying": None} if selected else self.recipe.given
        request = self.recipe._replace(given=given).request
        request = request._replace(selected=selected, keys=keys or {})
        purpose, agreed = TO_IMPLY if self.implies else TO_PRICE, collections.Counter[str]()
        for chunk in read_by_chunks(path, purpose, request, self.chunk_rows):
            columns = chunk.draft()
            try:
                result = function(columns, self.recipe, self.extras, self.desk_units)
            except ValueError as error:
                error.args = (f"{error} ({AS_JSON})",) if chunk.layout.is_json else error.args
                raise
            agreed += columns.agreed - chunk.agreed  # by the vendor's own vols
            if columns.refusal:
                raise ValueError(columns.refusal)
            problems = collections.Counter(result["status"][result["status"] != "ok"])
            tally.add(Tally(len(result), problems, result.attrs.pop("notes")))
            report(columns.done)
            header = result.columns if header is None else header
            if columns.is_whole:
                yield tidied(result, columns.conventions, typed=typed)
            else:
                yield result.reindex(columns=header)
        columns.agreed = chunk.agreed + agreed
        tally.notes += columns.last_notes()
