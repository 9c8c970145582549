"""What a reading has found so far: each row's problem, its notes, and the source of each fact."""

from __future__ import annotations

import collections
import copy
import functools
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

import numpy as np
import pandas as pd

from jaxtree.core._notes import Flag, Note, note, problem, warning

DEFAULT, RULE, TITLE, OTHER_ROWS = "our default", "an exchange's rule", "the title", "the rows"
MODEL = "the model"
_ASIDE = {"text": "of text", "total": "of totals", "cash": "of cash", "bond": "of bonds"}
_ASIDE |= {"future": "of futures", "stock": "of the underlying", "trade": "of past trades"}
_ASIDE |= {"lot": "of lots within a holding"}
_FROZEN = {list: tuple, set: frozenset, dict: MappingProxyType}
_THAWED = {frozen: kind for kind, frozen in _FROZEN.items()}
Inputs = ParamSpec("Inputs")
Table = TypeVar("Table", bound="Record")


class Record:
    """Each step of a reading works on a `draft` of its own, and hands on one that is `frozen`."""

    is_frozen = False

    def __init__(self, count: int):
        self.count = count
        self.problems = np.full(self.count, "", dtype=object)
        self.bad = np.zeros(self.count, bool)
        self.notes: list[Note] = []
        # What no flag or column says: each fact's source, and the words for what was taken.
        self.credits: list[tuple[str, str, str]] = []
        self.refusal = ""  # why no row can be trusted, if so; a command then stops
        # These two count from the start of the file: rows set aside, and what was checked.
        self.aside, self.agreed = collections.Counter[str](), collections.Counter[str]()

    def __setattr__(self, name: str, value: Any) -> None:
        if self.is_frozen:
            raise AttributeError(f"{name} cannot be set on a frozen table: take a draft")
        super().__setattr__(name, value)

    def _converted(self, kinds: Mapping[Any, Any], is_frozen: bool) -> Self:
        twin = copy.copy(self)
        for name, value in vars(self).items():
            if type(value) in kinds:
                vars(twin)[name] = kinds[type(value)](value)
            elif isinstance(value, np.ndarray | collections.Counter) and not is_frozen:
                vars(twin)[name] = value.copy()
        twin.problems.flags.writeable = twin.bad.flags.writeable = not is_frozen
        vars(twin)["is_frozen"] = is_frozen
        return twin

    def frozen(self) -> Self:
        """The draft is then spent, as the two share their arrays."""
        return self._converted(_FROZEN, True)

    def draft(self) -> Self:
        """A copy that can be changed. It shares the cells, and what is parsed of them."""
        return self._converted(_THAWED, False)

    def complain(self, rows: np.ndarray, message: Note | str, cells: Any = None) -> None:
        """Give these rows a problem, unless they have one. `{}` stands for each one's cell."""
        fresh = rows & ~self.bad
        if fresh.any():
            self.problems[fresh], self.bad[fresh] = problems_of(message, cells, fresh), True

    def refuse(self, message: str) -> None:
        self.refusal = self.refusal or message
        self.complain(np.ones(self.count, bool), message)

    def note(self, said: Note) -> None:
        if said not in self.notes:
            self.notes.append(said)

    def remark(self, code: str, template: str, /, *remedy: Flag, **fields: Any) -> None:
        self.note(note(code, template, *remedy, **fields))

    def warn(self, code: str, template: str, /, *remedy: Flag, **fields: Any) -> None:
        self.note(warning(code, template, *remedy, **fields))

    def credit(self, fact: str, source: str, words: str) -> None:
        if (fact, source, words) not in self.credits:
            self.credits.append((fact, source, words))

    def is_credited(self, fact: str, source: str) -> bool:
        return any(each[:2] == (fact, source) for each in self.credits)

    def last_notes(self) -> list[Note]:
        """Those that count the whole file's rows."""
        counts = ", ".join(f"{n:,} {_ASIDE[sort]}" for sort, n in self.aside.items() if n)
        agreed = ", ".join(f"{count:,} {what}" for what, count in self.agreed.items() if count)
        aside = (warning if self.aside["bond"] else note)(
            "set aside", "set aside the rows that are no contract: {counts}", counts=counts
        )
        checked = note(
            "agreed", "checked against the file's own numbers, and agreed: {counts}", counts=agreed
        )
        return [aside] * bool(counts) + [checked] * bool(agreed)


def step(
    change: Callable[Concatenate[Table, Inputs], Table | None],
) -> Callable[Concatenate[Table, Inputs], Table]:
    """A step of a reading, from a function that changes its draft or gives some of its rows."""

    @functools.wraps(change)
    def stepped(columns: Table, /, *more: Inputs.args, **keywords: Inputs.kwargs) -> Table:
        draft = columns.draft()
        return (change(draft, *more, **keywords) or draft).frozen()

    return stepped


def problems_of(message: Note | str, cells: Any, rows: np.ndarray) -> Any:
    """For these rows. Those of one message share a code, unless a cell is a problem itself."""
    if cells is None or isinstance(message, Note) or "{}" not in message:
        return message
    start, _, end = message.partition("{}")

    @functools.cache
    def of_cell(cell: Note | str) -> Note | str:
        if not (start or end):
            return cell
        code = cell.code if isinstance(cell, Note) else message
        return problem(code, "{start}{cell}{end}", start=start, cell=cell, end=end)

    own = pd.Series(cells)[rows]
    return [of_cell(cell if isinstance(cell, Note) else str(cell)[:300]) for cell in own]


def statuses_of(problems: np.ndarray, if_none: str = "ok") -> np.ndarray:
    """A table's column of words, for whoever asked."""
    found, is_bad = np.full(len(problems), if_none, object), problems != ""
    found[is_bad] = list(map(str, problems[is_bad]))
    return found
