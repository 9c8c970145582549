"""The rows of one sheet of an xlsx workbook."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterator
from typing import Any

from jaxtree.core._notes import Flag, Note, note

_NOT_CALCULATED = "#FORMULA with no saved value"


def _cells(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some writers state a wrong size
    return sheet.iter_rows()


def _values(sheet: Any) -> Iterator[list[Any]]:
    return ([cell.value for cell in row if cell.value is not None] for row in _cells(sheet))


def chosen_sheet(
    book: Any, name: str | None, score: Callable[[Iterator[list[Any]]], int], notes: list[Note]
) -> Any:
    """The one named, or else the visible one with the best header."""
    sheets = book.worksheets
    shown = {s: f"'{s.title}'" + " (hidden)" * (s.sheet_state != "visible") for s in sheets}
    if name is not None:
        for sheet in (sheet for sheet in sheets if sheet.title.strip().lower() == name.lower()):
            return sheet
        raise ValueError(
            f"there is no sheet '{name}': {Flag('sheet')} takes {', '.join(shown.values())}"
        )
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    if not visible:
        raise ValueError(f"no sheet is visible: {Flag('sheet')} takes {', '.join(shown.values())}")
    best = max(visible, key=lambda sheet: score(_values(sheet)))
    others = [shown[s] for s in sheets if s is not best and any(itertools.islice(_values(s), 100))]
    if others:
        notes.append(
            note(
                "sheet",
                "read the sheet {shown}, and not {names}; {} picks one",
                Flag("sheet"),
                shown=shown[best],
                names=", ".join(others),
            )
        )
    return best


def rows_of(values: Any, formulas: Any) -> Iterator[list[Any]]:
    """From one sheet, opened once for its saved values and once for its formulas."""
    in_percent: set[int] = set()  # columns whose heading says so
    for row, twins in zip(_cells(values), _cells(formulas), strict=True):
        found = []
        for place, (cell, twin) in enumerate(zip(row, twins, strict=True)):
            value = cell.value
            if value is None:
                value = _NOT_CALCULATED if twin.data_type == "f" and cell.data_type == "n" else ""
            elif isinstance(value, str):
                value = value.strip()
                in_percent |= {place} if "%" in value else set()
            elif place in in_percent and "%" in re.sub(r'".*?"|\\.', "", cell.number_format):
                value = f"{value * 100:.15g}%"  # as it is shown, and so not divided again
            found.append(value)
        yield found
