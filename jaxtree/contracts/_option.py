"""What is paid: options, their payoffs, exercise dates and barriers."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, Literal

import numpy as np

from jaxtree.contracts import _features as has
from jaxtree.contracts._batch import Batch
from jaxtree.contracts._features import Term
from jaxtree.core._labels import Exercise, Kind, as_kinds, as_labels
from jaxtree.core._pytree import Array, Numbers, label, numbers

EXERCISES = {"european": "european", "american": "american", "e": "european", "a": "american"}
_KNOCKS = {"out": "out", "in": "in"}


class Bermudan(Term):
    """Exercise on the given dates, in years, and at expiry.

    The last axis of `times` runs over dates; any before it run over contracts. Dates in the past
    or after expiry do not count.

    >>> import jaxtree as jt
    >>> option = jt.Option("put", 100, 1, exercise=jt.Bermudan([0.25, 0.5, 0.75]))
    >>> print(f"{jt.price(option, jt.Market(spot=100, rate=0.05), jt.Auto(vol=0.2)):.2f}")
    5.96
    """

    times: Numbers = numbers(axes=1, pad=np.inf)

    @property
    def _features(self) -> set[has.Feature]:
        return {has.EXERCISE_DATES}


class Payoff(Term):
    """What is paid in place of a call's or a put's gain.

    A new kind of contract is a subclass, and these are all that the engine asks of it.
    """

    @property
    def _needs_strike(self) -> bool:
        return True

    @property
    def _own_dates(self) -> Numbers:
        """The dates that `exercise="bermudan"` stands for, if any."""
        return None

    def _horizon(self, expiry: Array) -> Array:
        """The time up to which dividends and events count."""
        return expiry

    def _for_engine(self) -> Payoff:
        """With labels as numbers and schedules padded, so that few structures are compiled."""
        return self

    def _checks(self, book: Any) -> Iterator[Any]:
        """The `Check`s on one contract."""
        return iter(())

    def _aged(self, book: Any, time: Array) -> Payoff:
        """One contract's terms once a short `time` has passed."""
        return self

    def _after_move(self, book: Any, spot: Array, years: Array) -> Payoff:
        """A concrete book's terms once spot has jumped there, and stayed for so many `years`."""
        return self


class _Digital(Payoff):
    @property
    def _features(self) -> set[has.Feature]:
        return {has.DIGITAL}


class CashOrNothing(_Digital):
    """Pays `cash`, in the currency of spot, if the option is in the money.

    >>> import jaxtree as jt
    >>> option = jt.Option("call", 100, 1, payoff=jt.CashOrNothing(cash=10))
    >>> print(f"{jt.price(option, jt.Market(spot=100, rate=0.05), jt.Auto(vol=0.2)):.2f}")
    5.32
    """

    cash: Numbers = numbers(default=1.0)


class AssetOrNothing(_Digital):
    """Pays one unit of the underlying if the option is in the money. It has no fields.

    >>> import jaxtree as jt
    >>> option = jt.Option("call", 100, 1, payoff=jt.AssetOrNothing())
    >>> print(f"{jt.price(option, jt.Market(spot=100, rate=0.05), jt.Auto(vol=0.2)):.2f}")
    63.68
    """


class Barrier(Term):
    """Knocks the option out or in when spot touches a level.

    Args:
        knock: `"out"` or `"in"`.
        lower: A level of spot. Within an array, None or 0 means that the contract has none.
        upper: Likewise, with None or infinity for none.
        rebate: Cash. A knock-out pays it at the hit; a knock-in that never knocks, at expiry.
        times: When the barrier is watched, in years; None for always. With them, each level and
            the rebate may be a `ByDate`.

    >>> import jaxtree as jt
    >>> option = jt.Option("call", 100, 1, barrier=jt.Barrier("out", lower=90))
    >>> print(f"{jt.price(option, jt.Market(spot=100, rate=0.05), jt.Auto(vol=0.2)):.2f}")
    8.67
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

    def _after_move(self, book: Any, spot: Array, years: Array) -> Barrier:
        """As a payoff's. What has knocked today stays so, wherever spot goes."""
        is_hit = ((book.spot <= self.lower) & (self.lower > 0)) | (book.spot >= self.upper)
        barrier = self
        if self.times is not None:
            is_hit = is_hit & np.any(self.times == 0, axis=-1)
            left = has.sooner(self.times, years)
            # A date that has gone by saw the new spot, as one that is today does.
            barrier = self._with(times=np.where((self.times >= 0) & (left < 0), 0.0, left))
        if not np.any(is_hit):
            return barrier
        lower = np.where(is_hit, np.maximum(2 * spot, book.spot), self.lower)
        return barrier._with(lower=lower, upper=np.where(is_hit, np.inf, self.upper))


class Contract(Batch):
    """What a verb prices."""

    def _as_option(self) -> Option:
        raise NotImplementedError


class Option(Contract):
    """One option or a book of them. Numbers broadcast, and so do `kind` and `exercise`.

    A book has a `shape`, and is indexed as an array is.

    Args:
        kind: `"call"` or `"put"`; or True and False, or 1 and -1, which may be traced. Not needed
            when `payoff` is a function.
        strike: In the currency of spot.
        expiry: In years.
        exercise: `"european"`, `"american"` or a `Bermudan`.
        payoff: `CashOrNothing`, `AssetOrNothing`, `Asian`, `Lookback`, `Compound`, or a JAX
            function `(spot, strike) -> value`.
        barrier: A `Barrier`.

    >>> import jaxtree as jt
    >>> book = jt.Option(["call", "put"], strike=[[90], [100], [110]], expiry=1)
    >>> print(book.shape, book[2, 1].kind, book[2, 1].strike)
    (3, 2) put 110.0
    """

    kind: Kind | None = None
    strike: Numbers = numbers(default=None)
    expiry: Numbers = numbers(default=None)
    exercise: Exercise | Literal["bermudan"] | Bermudan = "european"
    payoff: Payoff | Callable[[Array, Array], Array] | None = None
    barrier: Barrier | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.payoff, Payoff):
            if not self.payoff._needs_strike:  # it is not read, but may give the book its shape
                self.__dict__["strike"] = (
                    np.zeros(np.shape(self.strike)) if np.ndim(self.strike) else 0.0
                )
            on_dates = isinstance(self.exercise, str) and self.exercise.lower() == "bermudan"
            if on_dates and self.payoff._own_dates is not None:
                self.__dict__["exercise"] = Bermudan(self.payoff._own_dates)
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
        self.__dict__["kind"] = as_kinds(kind)
        if isinstance(self.exercise, str) and self.exercise.lower() == "bermudan":
            raise ValueError("exercise is 'bermudan': give its dates, as jt.Bermudan(times)")
        if not isinstance(self.exercise, Bermudan):
            self.__dict__["exercise"] = as_labels(self.exercise, "exercise", EXERCISES)

    def _as_option(self) -> Option:
        return self
