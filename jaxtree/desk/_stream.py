"""One file through a table function, a chunk at a time."""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Callable, Iterator
from pathlib import Path

import pandas as pd

from jaxtree.desk._fitting import with_rates
from jaxtree.desk._groups import Recipe
from jaxtree.desk._tables import implied_frame, price_frame
from jaxtree.io import _definitions as names
from jaxtree.io._book import tidied
from jaxtree.io._cells import Conventions
from jaxtree.io._layout import chain_of, is_chain
from jaxtree.io._reader import CHUNK_ROWS, Table, read_chunks, read_table

_ROWS_BETWEEN_REPORTS = 25_000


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
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    extras: tuple[str, ...] | None = None
    desk_units: bool = False
    chunk_rows: int = CHUNK_ROWS

    def _apply(self, frame: pd.DataFrame, recipe: Recipe, conventions: Conventions) -> pd.DataFrame:
        function = implied_frame if self.implies else price_frame
        return function(frame, recipe, conventions, self.extras, self.desk_units)

    def _needs_whole_chain(self, table: Table) -> bool:
        """Whether titles, symbols or put-call parity must supply what the rows lack."""
        if not self.implies:
            return False
        sources, given = names.match(table.frame), self.recipe.given
        known = {*sources, *given, *(() if self.recipe.curve is None else ["rate"])}
        # A book with its own rates may mix quote dates; a chain needs one of them chosen.
        several = "quote_date" in sources and table.frame[sources["quote_date"]].nunique() > 1
        several &= "quote_date" in given or "rate" not in table.frame
        return is_chain(table) or several or not {"rate", "spot", "exercise"} <= known

    def results(
        self, path: Path, tally: Tally, *, typed: bool, report: Callable[[float], None]
    ) -> Iterator[pd.DataFrame]:
        """The file's rows with their results. `typed` turns a small file's numbers from text."""
        conventions, recipe, done = Conventions(self.decimal, self.date_order), self.recipe, 0.0
        for table in read_chunks(path, self.chunk_rows, self.encoding):
            if done == 0 and self._needs_whole_chain(table):
                table = table if table.done == 1 else read_table(path, self.encoding)
                chain = chain_of(table, dict(recipe.given), conventions)
                notes = chain.attrs["notes"]
                frame = chain if recipe.curve is not None else with_rates(chain, notes)
                table = Table(frame, [], notes)
                given = {name: value for name, value in recipe.given.items() if name not in frame}
                recipe = recipe._replace(given=given)
            # What the whole chunk shows about its numbers and dates must hold for each part.
            recipe.columns(table.frame, conventions)
            count, parts = len(table.frame), []
            step = _ROWS_BETWEEN_REPORTS if done == 0 and table.done == 1 else count
            for start in range(0, max(count, 1), max(step, 1)):
                parts.append(
                    self._apply(table.frame.iloc[start : start + step], recipe, conventions)
                )
                report(done + (table.done - done) * min((start + step) / max(count, 1), 1))
            result = pd.concat(parts) if len(parts) > 1 else parts[0]
            problems = collections.Counter(result["status"][result["status"] != "ok"])
            notes = [
                *table.notes,
                *(note for part in parts for note in part.attrs.get("notes", ())),
            ]
            tally.add(Tally(count, problems, list(dict.fromkeys(notes))))
            whole = done == 0 and table.done == 1
            yield tidied(result, conventions, typed=typed) if whole else result
            if table.done == 1 and whole:
                return
            done = max(table.done, 1e-9)
