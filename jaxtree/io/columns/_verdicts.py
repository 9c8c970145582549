"""What becomes of a reading that the file's own numbers contradict."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from jaxtree.core._notes import Flag, problem
from jaxtree.io.columns._table import Columns

CHECKS = ("values", "totals", "symbols", "strikes", "parity", "columns")
_WORDED = 1000  # rows that get their own numbers; any others get the first one's


def is_trusted(columns: Columns, check: str) -> bool:
    """Whether the user has said that our reading is right, whatever this check finds."""
    asked = columns.request.reading.trust or ()
    named = [word.strip() for word in asked.split(",")] if isinstance(asked, str) else asked
    for word in set(named) - {*CHECKS, "all"}:
        raise ValueError(f"trust has '{word}': choose from {', '.join(CHECKS)}, or all")
    return check in named or "all" in named


def contradict(
    columns: Columns,
    check: str,
    rows: np.ndarray,
    words: Callable[[int], str],
    *,
    is_firm: bool = True,
    through: Sequence[str] = (),
) -> None:
    """Fail these rows, each with `words(row)`: now, or once any column in `through` is used.

    If the evidence is not firm, or the check is trusted, a warning is all.
    """
    if not len(places := np.flatnonzero(rows)):
        return
    if not is_firm or is_trusted(columns, check):
        count = f"in {len(places):,} rows, such as" if len(places) > 1 else "in"
        columns.warn(
            "doubtful rows",
            "{count} row {places}, {words}",
            count=count,
            places=places[0] + 1,
            words=words(places[0]),
        )
        return
    trust = Flag("trust", check)
    said = [problem(check, "{found}; or {}", trust, found=words(row)) for row in places[:_WORDED]]
    likewise = problem(check, "as in row {row}, where {first}", row=places[0] + 1, first=said[0])
    said += [likewise] * (len(places) - len(said))
    for name in through:
        columns.contradict(name, rows, said)
    if not through:
        messages = np.full(columns.count, "", object)
        messages[rows] = said
        columns.complain(rows, "{}", messages)
