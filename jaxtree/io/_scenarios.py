"""A table of scenarios: each underlying's return, and any change in its vol, and days that pass."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxtree.io import _definitions as names
from jaxtree.io._bridge import as_pandas
from jaxtree.io._cells import Conventions, is_blank, mapped, text_of
from jaxtree.io._holdings import TOTAL
from jaxtree.io._reader import OVERFLOW, read_table
from jaxtree.io._schedules import Source

_LABELS = ("scenario", "name", "label", "id", "date", "column1", "unnamed0")
_DAYS = ("days", "dayspassed", "daysthatpass", "horizon", "horizondays", "elapseddays")
_RETURNS = ("{}", "{}return", "{}returns", "{}ret", "return{}", "{}spot")
_VOLS = ("{}vol", "{}volchange", "{}volshock", "{}dvol", "{}iv", "vol{}", "dvol{}", "volchange{}")
_MOST_RETURN, _MOST_VOL = 1.0, 0.5  # a column whose median size is more holds something else


class Scenarios(NamedTuple):
    """Returns and changes in vol are [scenario, underlying]."""

    labels: pd.Index
    returns: np.ndarray
    vols: np.ndarray
    years: np.ndarray


def _spellings(name: str, forms: Sequence[str]) -> list[str]:
    return [word for form in forms if (word := form.format(names.squeezed(name)))] or [name]


def _frame(source: Source, underlyings: Sequence[str], encoding: str | None) -> pd.DataFrame:
    if not isinstance(source, str | os.PathLike):
        return as_pandas(source)
    words = [word for name in underlyings for word in _spellings(name, _RETURNS)]
    known = {name: names.Column(names.TEXT) for name in (*_LABELS, *_DAYS, "vol", "return")}
    try:
        return read_table(source, encoding, None, words, known).frame
    except ValueError as error:
        if "no header row" not in str(error):
            raise
        return pd.DataFrame()


def _numbers(cells: pd.Series, conventions: Conventions, least: float, most: float) -> np.ndarray:
    heading, values = cells.name, conventions.numbers(cells, str(cells.name))
    bare = mapped(lambda cell: "%" not in str(cell), cells, bool)
    values = np.where(bare & ("%" in str(heading)), values / 100, values)
    if (lost := ~np.isfinite(values)).any():
        row = int(np.argmax(lost))
        what = "blank" if is_blank(cells)[row] else f"'{cells.iloc[row]}', which is no number"
        raise ValueError(f"in scenario {row + 1}, '{heading}' is {what}")
    is_large = bare.all() and "%" not in str(heading) and np.median(np.abs(values)) > most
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


def scenarios_for(
    source: Source,
    underlyings: Sequence[str],
    conventions: Conventions,
    encoding: str | None,
    notes: list[str],
) -> Scenarios:
    frame = _frame(source, underlyings, encoding)
    if OVERFLOW in frame:
        raise ValueError("a scenario has more cells than the header")
    if twice := [c for c in frame if f"{c}.1" in frame] or list(
        frame.columns[frame.columns.duplicated()]
    ):
        raise ValueError(f"the scenarios have two columns called {twice[0]}")
    conventions, used = Conventions(conventions.decimal), set()
    conventions.learn_numbers(frame)

    def heading_of(words: Sequence[str]) -> Any:
        spelled = (c for word in words for c in frame if word in (c, names.squeezed(c)))
        used.add(found := next((c for c in spelled if c not in used or c in shared), None))
        return found

    shared = [c for c in frame if names.squeezed(c) in _spellings("", _VOLS)]
    returns = [heading_of(_spellings(name, _RETURNS)) for name in underlyings]
    if lacking := [
        name or "the book" for name, c in zip(underlyings, returns, strict=True) if c is None
    ]:
        raise ValueError(
            f"the scenarios have no column of returns for {', '.join(lacking)}: add one under each "
            "underlying's name, or called return if the book names none"
        )
    if frame.empty:
        raise ValueError("the scenarios have a header but no rows")
    vols = [heading_of(_spellings(name, _VOLS) + _spellings("", _VOLS)) for name in underlyings]
    days, label, none = heading_of(_DAYS), heading_of(_LABELS), np.zeros(len(frame))
    if (
        label is not None
        and mapped(lambda x: bool(TOTAL.fullmatch(text_of(x))), frame[label], bool).any()
    ):
        raise ValueError("the scenarios have a row of totals, which is no scenario: remove it")
    if others := [str(heading) for heading in frame if heading not in used]:
        notes.append(f"the scenarios' columns {', '.join(others)[:300]} are not used")
    labels = (
        frame.index
        if frame.index.name or frame.index.dtype != int
        else np.arange(1, len(frame) + 1)
    )
    return Scenarios(
        pd.Index(labels if label is None else mapped(text_of, frame[label]), name="scenario"),
        np.transpose([_numbers(frame[c], conventions, -1.0, _MOST_RETURN) for c in returns]),
        np.transpose(
            [none if c is None else _numbers(frame[c], conventions, -5.0, _MOST_VOL) for c in vols]
        ),
        none if days is None else _numbers(frame[days], conventions, 0.0, np.inf) / 365,
    )
