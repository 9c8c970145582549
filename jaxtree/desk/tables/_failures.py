"""The positions that failed, grouped by cause."""

from __future__ import annotations

import collections
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxtree.core._notes import Flag, Note, code_of

NO_SPOT = "no spot"  # the code of a problem whose field is the underlying


def _reason(problems: Sequence[Any]) -> str:
    if isinstance(first := problems[0], Note) and first.code == NO_SPOT:
        names = sorted(each.fields["underlying"] for each in problems)
        return f"spot is missing: give {Flag('spot')} " + ",".join(f"{x}=PRICE" for x in names)
    return str(first) + " (and likewise)" * (len(problems) > 1)


def by_cause(problems: np.ndarray, symbols: np.ndarray, most: int | None = None) -> list[str]:
    """A line for each, the commonest first. It names `most` positions, and counts the rest."""
    causes, lines = collections.defaultdict(list), []
    for row, cause in enumerate(problems):
        if cause != "":
            causes[code_of(cause)].append(row)
    for rows in sorted(causes.values(), key=len, reverse=True):
        reason = _reason(list({str(problems[row]): problems[row] for row in rows}.values()))
        if len(rows) == 1:
            lines.append(f"row {rows[0] + 1}: {reason} ({symbols[rows[0]]})")
            continue
        named = ", ".join(f"{symbols[row]} (row {row + 1})" for row in rows[:most])
        rest = f", and {len(rows) - most:,} more" if most and len(rows) > most else ""
        lines.append(f"{len(rows):,} rows: {reason}. They are {named}{rest}")
    return lines
