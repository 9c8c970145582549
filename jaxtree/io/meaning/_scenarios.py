"""A table of scenarios: each underlying's return, and any change in its vol, and days that pass."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxtree.core._notes import Note, note, warning
from jaxtree.io import _definitions as names
from jaxtree.io.columns._holdings import TOTAL
from jaxtree.io.formats._bridge import as_pandas
from jaxtree.io.formats._cells import Conventions, is_blank, mapped, name_of, text_of
from jaxtree.io.formats._reader import OVERFLOW, read_table
from jaxtree.io.meaning._scenario_columns import DAYS, VOLS, Headings
from jaxtree.io.meaning._schedules import Source

_LABELS = ("scenario", "name", "label", "id", "date", "column1", "unnamed0")
_NUMBER = re.compile(r"[-+(]?[\d.,]*(e[-+]?\d+)? ?%?\)?")
_MOST_RETURN, _MOST_VOL = 1.0, 0.5  # a column whose median size is more holds something else


class Scenarios(NamedTuple):
    """Returns and changes in vol are [scenario, underlying]."""

    labels: pd.Index
    returns: np.ndarray
    vols: np.ndarray
    years: np.ndarray


def _frame(source: Source, underlyings: Sequence[str], encoding: str | None) -> pd.DataFrame:
    if not isinstance(source, str | os.PathLike):
        return as_pandas(source)
    held = set(underlyings)
    known = {name: names.Column(names.TEXT) for name in (*_LABELS, *DAYS, "vol", "return")}

    def as_header(row: Iterable[Any]) -> int:
        cells = [name_of(cell) for cell in row]
        words = [cell for cell in cells if cell in held or not _NUMBER.fullmatch(cell)]
        try:
            owned = len(Headings(words, underlyings).returns()) if words else 0
        except ValueError:  # it is the header, and its fault will be reported
            owned = len(words)
        return 2 * owned + len(names.match(words, known))

    try:
        return read_table(source, encoding, known=known, as_header=as_header).frame
    except ValueError as error:
        if "no header row" not in str(error):
            raise
        return pd.DataFrame()


def _numbers(
    cells: pd.Series, owner: str, conventions: Conventions, least: float, most: float
) -> np.ndarray:
    heading, values = cells.name, conventions.numbers(cells, str(cells.name))
    in_percent = str(heading).count("%") > owner.count("%")
    bare = np.ones(len(cells), bool)
    if not pd.api.types.is_numeric_dtype(cells):
        bare = mapped(lambda cell: "%" not in str(cell), cells, bool)
    values = np.where(bare & in_percent, values / 100, values)
    if (lost := ~np.isfinite(values)).any():
        row = int(np.argmax(lost))
        what = "blank" if is_blank(cells)[row] else f"'{cells.iloc[row]}', which is no number"
        raise ValueError(f"in scenario {row + 1}, '{heading}' is {what}")
    is_large = bare.all() and not in_percent and np.median(np.abs(values)) > most
    if is_large or values.min() < least:
        hint = (
            "write a change as a decimal or with %, as -0.05 or -5%"
            if least
            else "none may be below 0"
        )
        raise ValueError(
            f"the scenarios' '{heading}' runs from {values.min():g} to {values.max():g}: {hint}"
        )
    return values


def _unused(headings: Headings, notes: list[Note]) -> None:
    if headings.free:
        others = ", ".join(map(str, headings.free))[:300]
        notes.append(
            note("unused columns", "the scenarios' columns {others} are not used", others=others)
        )
    for heading in [heading for heading in headings.doubtful if heading in headings.free][:3]:
        spelled = f"{headings.doubtful[heading]}_vol".lstrip("_")
        notes.append(
            warning(
                "doubtful heading",
                "the scenarios' {heading} is taken for a ticker that the book does not hold; if "
                "it is a change in vol, call it {spelled}",
                heading=heading,
                spelled=spelled,
            )
        )


def scenarios_for(
    source: Source,
    underlyings: Sequence[str],
    conventions: Conventions,
    encoding: str | None,
    notes: list[Note],
    check_count: Callable[[int], None],
) -> Scenarios:
    frame, held = _frame(source, underlyings, encoding), set(underlyings)
    check_count(len(frame))
    if OVERFLOW in frame and OVERFLOW not in held:
        raise ValueError("a scenario has more cells than the header")
    twice = [c for c in frame if f"{c}.1" in frame and f"{c}.1" not in held]
    if twice := twice or list(frame.columns[frame.columns.duplicated()]):
        raise ValueError(f"the scenarios have two columns called {twice[0]}")
    conventions, headings = Conventions(conventions.decimal), Headings(frame.columns, underlyings)
    conventions.learn_numbers(frame)
    returns = headings.returns()
    for name in (name for name in underlyings if name not in returns and not text_of(name)):
        returns[name] = headings.nameless_returns()
    if lacking := [name or "the book" for name in underlyings if returns.get(name) is None]:
        raise ValueError(
            f"the scenarios have no column of returns for {', '.join(lacking)[:300]}: add one "
            "under each underlying's name, or called return if the book names none"
        )
    if frame.empty:
        raise ValueError("the scenarios have a header but no rows")
    vols = headings.vols()
    shared = headings.called(VOLS) if len(vols) < len(underlyings) else None
    days, label = headings.called(DAYS), headings.called(_LABELS)
    if (
        label is not None
        and mapped(lambda x: bool(TOTAL.fullmatch(text_of(x))), frame[label], bool).any()
    ):
        raise ValueError("the scenarios have a row of totals, which is no scenario: remove it")
    _unused(headings, notes)
    labels = (
        frame.index
        if frame.index.name or frame.index.dtype != int
        else np.arange(1, len(frame) + 1)
    )

    def numbers(heading: Any, owner: str, least: float, most: float) -> np.ndarray:
        if heading is None:
            return np.zeros(len(frame))
        return _numbers(frame[heading], owner, conventions, least, most)

    of_all = numbers(shared, "", -5.0, _MOST_VOL)
    return Scenarios(
        pd.Index(labels if label is None else mapped(text_of, frame[label]), name="scenario"),
        np.transpose([numbers(returns[name], name, -1.0, _MOST_RETURN) for name in underlyings]),
        np.transpose(
            [numbers(vols[n], n, -5.0, _MOST_VOL) if n in vols else of_all for n in underlyings]
        ),
        numbers(days, "", 0.0, np.inf) / 365,
    )
