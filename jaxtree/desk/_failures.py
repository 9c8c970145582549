"""The positions that failed, grouped by cause."""

from __future__ import annotations

import collections
import re
from collections.abc import Iterable
from typing import NamedTuple

_SPOT = re.compile(r"spot is missing(?:: give (?:--spot |spot=\{\")([^=\"]+)\W.*)?")


class Failure(NamedTuple):
    row: int  # from 1
    symbol: str
    status: str


def _cause(status: str) -> str:
    """A status less its own cells, numbers and names."""
    return "spot" if _SPOT.fullmatch(status) else re.sub(r"'.*?'|-?\d[\d.,e+-]*|\S+=", "", status)


def _reason(statuses: list[str]) -> str:
    if names := sorted(found[1] for x in statuses if (found := _SPOT.fullmatch(x)) and found[1]):
        return "spot is missing: give --spot " + ",".join(f"{name}=PRICE" for name in names)
    return statuses[0] + " (and likewise)" * (len(statuses) > 1)


def by_cause(failures: Iterable[Failure], most: int | None = None) -> list[str]:
    """A line for each, the commonest first. It names `most` positions, and counts the rest."""
    causes, lines = collections.defaultdict(list), []
    for failure in failures:
        causes[_cause(failure.status)].append(failure)
    for alike in sorted(causes.values(), key=len, reverse=True):
        reason = _reason(list(dict.fromkeys(failure.status for failure in alike)))
        if len(alike) == 1:
            lines.append(f"row {alike[0].row}: {reason} ({alike[0].symbol})")
            continue
        named = ", ".join(f"{symbol} (row {row})" for row, symbol, _ in alike[:most])
        rest = f", and {len(alike) - most:,} more" if most and len(alike) > most else ""
        lines.append(f"{len(alike):,} rows: {reason}. They are {named}{rest}")
    return lines
