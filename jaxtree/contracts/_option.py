"""What is paid: options, their payoffs, exercise dates and barriers."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxtree._pytree import Array, Frozen, Numbers, as_labels, label, numbers
from jaxtree.contracts import _features as has
from jaxtree.contracts._features import Term

_KINDS = {"put": "put", "call": "call", "p": "put", "c": "call"}
_EXERCISES = {"european": "european", "american": "american", "e": "european", "a": "american"}
_KNOCKS = {"out": "out", "in": "in"}


class Bermudan(Term):
    """Exercise on the given dates, in years, and at expiry.

    The last axis of `times` runs over dates; any before it run over contracts. Dates in the past
    or after expiry do not count.
    """

    times: Numbers = numbers(axes=1, pad=np.inf)

    @property
    def _features(self) -> set[has.Feature]:
        return {has.EXERCISE_DATES}


class Payoff(Term):
    """What is paid in place of a call's or a put's gain."""


class _Digital(Payoff):
    @property
    def _features(self) -> set[has.Feature]:
        return {has.DIGITAL}


class CashOrNothing(_Digital):
    """Pays `cash` if the option is in the money."""

    cash: Numbers = numbers(default=1.0)


class AssetOrNothing(_Digital):
    """Pays the underlying if the option is in the money."""


class Barrier(Term):
    """Knocks the option `"out"` or `"in"` when spot touches `lower` or `upper`.

    It is watched continuously, or on `times`. A knock-out pays its `rebate` at the hit; a knock-in
    that never knocks pays it at expiry. Within an array, None, a `lower` of 0 or an `upper` of
    infinity means that the contract has no such barrier.
    """

    knock: Any = label(default="out")
    lower: Numbers = numbers(default=None, pad=0.0)
    upper: Numbers = numbers(default=None, pad=np.inf)
    rebate: Numbers = numbers(default=0.0)
    times: Numbers = numbers(default=None, axes=1, pad=np.inf)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.lower is None and self.upper is None:
            raise ValueError("a Barrier needs lower, upper or both")
        self.__dict__["knock"] = as_labels(self.knock, "knock", _KNOCKS)

    @property
    def _features(self) -> set[has.Feature]:
        return {has.BARRIER if self.times is None else has.BARRIER_DATES}


class Option(Frozen):
    """One option or a book of them. Numbers broadcast, and so do `kind` and `exercise`.

    Args:
        kind: `"call"` or `"put"`. Not needed when `payoff` is a function.
        strike: In the currency of spot.
        expiry: In years.
        exercise: `"european"`, `"american"` or a `Bermudan`.
        payoff: `CashOrNothing`, `AssetOrNothing`, or a JAX function `(spot, strike) -> value`.
        barrier: A `Barrier`.
    """

    kind: Any = None
    strike: Numbers = numbers(default=None)
    expiry: Numbers = numbers(default=None)
    exercise: Any = "european"
    payoff: Payoff | Callable[[Array, Array], Array] | None = None
    barrier: Barrier | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("strike", "expiry"):
            if getattr(self, name) is None:
                raise TypeError(f"an Option needs its {name}")
        if isinstance(self.payoff, type) or not (
            callable(self.payoff) or isinstance(self.payoff, Payoff | None)
        ):
            raise ValueError(
                f"payoff is {self.payoff!r}: use jt.CashOrNothing(cash), jt.AssetOrNothing() "
                "or a function of spot and strike"
            )
        if not isinstance(self.barrier, Barrier | None):
            raise ValueError(f"barrier is {self.barrier!r}: use jt.Barrier(lower=..., upper=...)")
        kind = "call" if self.kind is None and callable(self.payoff) else self.kind
        self.__dict__["kind"] = as_labels(kind, "kind", _KINDS)
        if isinstance(self.exercise, str) and self.exercise.lower() == "bermudan":
            raise ValueError("exercise is 'bermudan': give its dates, as jt.Bermudan(times)")
        if not isinstance(self.exercise, Bermudan):
            self.__dict__["exercise"] = as_labels(self.exercise, "exercise", _EXERCISES)
