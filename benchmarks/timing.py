"""Contenders timed in turn."""

import statistics
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from jaxtree.verbs._timing import seconds


class Timing(NamedTuple):
    first: float  # with any compilation
    rounds: list[float]

    @property
    def median(self) -> float:
        return statistics.median(self.rounds)

    def over(self, other: "Timing") -> float:
        """The median ratio of times within a round, which a machine's slow spells cancel out of."""
        return statistics.median(a / b for a, b in zip(self.rounds, other.rounds, strict=True))


def race(entries: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, Timing]:
    """Time each entry once cold, and then all of them in turn."""
    timings = {name: Timing(seconds(work), []) for name, work in entries.items()}
    for _ in range(rounds):
        for name, work in entries.items():
            timings[name].rounds.append(seconds(work))
    return timings
