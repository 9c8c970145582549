"""Payoffs on the path of spot: Asians and lookbacks."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Self

import jax.numpy as jnp
import numpy as np

from jaxtree.contracts._book import Book
from jaxtree.contracts._checks import Check, every, in_order, not_negative, positive
from jaxtree.contracts._features import Feature, sooner
from jaxtree.contracts._option import Payoff
from jaxtree.core._pytree import Array, Numbers, numbers, static

ASIAN, LOOKBACK = Feature("an Asian payoff"), Feature("a lookback payoff")
CONTINUOUS = Feature("a continuous average or extreme")
MOST_FIXINGS = 2048


class _OnFixings(Payoff):
    """Its subclasses have the fields `floating` and `times`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        floating, times = vars(self)["floating"], vars(self)["times"]
        if not isinstance(floating, bool | np.bool_):
            raise ValueError(
                f"floating is {floating!r}: use True or False, once for the whole book"
            )
        self.__dict__["floating"] = bool(floating)
        if times is not None and np.shape(times)[-1] > MOST_FIXINGS:
            raise ValueError(
                f"there are {np.shape(times)[-1]:,} fixings, past the limit of {MOST_FIXINGS:,}: "
                "leave out times, for continuous fixing"
            )

    @property
    def _needs_strike(self) -> bool:
        return not vars(self)["floating"]

    @property
    def _own_dates(self) -> Numbers:
        return vars(self)["times"]

    def _for_engine(self) -> Self:
        return self if self._own_dates is None else self._padded()

    def _checks(self, book: Book) -> Iterator[Check]:
        yield positive("spot", book.spot)
        if (times := self._own_dates) is not None:
            yield in_order("fixing times", times, times < jnp.inf)
            ok = (times >= 0) & ((times <= book.expiry + book.instant) | (times == jnp.inf))
            rule = "they must lie from today to expiry; past ones go in the average or the extreme"
            yield every(ok, "fixing times", times, rule)

    def _aged(self, book: Book, time: Array) -> Self:
        return self if self._own_dates is None else self._with(times=self._own_dates - time)

    def _fixed_within(self, years: Array) -> tuple[Array, Self]:
        """How many fixings fall within so many `years`, and the terms with those that are left."""
        left = sooner(self._own_dates, years)
        is_past = (left <= 0) & (np.asarray(years)[..., None] > 0)
        return is_past.sum(axis=-1), self._with(times=np.sort(np.where(is_past, np.inf, left)))


class Asian(_OnFixings):
    """Pays on the average of spot.

    A fixed call pays average - strike, and a floating one spot - average. Early exercise pays on
    the average so far, and needs one fixing at least.

    Args:
        average: `"arithmetic"` or `"geometric"`.
        floating: Whether the average takes the place of the strike, which is then not read.
        times: The fixings to come, in years; None for a continuous average.
        past_count: How many fixings are past.
        past_average: Their average, in the currency of spot.
        past_time: In place of `past_count`, the years for which a continuous average has run.

    >>> import jaxtree as jt
    >>> option = jt.Option("call", 100, 1, payoff=jt.Asian("geometric", times=[0.5, 1]))
    >>> print(f"{jt.price(option, jt.Market(spot=100, rate=0.05), jt.Auto(vol=0.2)):.2f}")
    7.94
    """

    average: str = static(default="arithmetic")
    floating: bool = static(default=False)
    times: Numbers = numbers(default=None, axes=1, pad=np.inf)
    past_count: Numbers = numbers(default=0.0)
    past_average: Numbers = numbers(default=None)
    past_time: Numbers = numbers(default=0.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.average, str) or self.average not in ("arithmetic", "geometric"):
            raise ValueError(f"average is {self.average!r}: use 'arithmetic' or 'geometric'")

    @property
    def _features(self) -> set[Feature]:
        return {ASIAN} if self.times is not None else {ASIAN, CONTINUOUS}

    def _for_engine(self) -> Self:
        given = self.past_average
        return super()._for_engine()._with(past_average=np.nan if given is None else given)

    @property
    def _past(self) -> Array:
        """The weight of the average so far: a count of fixings, or years."""
        return self.past_time if self.times is None else self.past_count

    def _checks(self, book: Book) -> Iterator[Check]:
        yield from super()._checks(book)
        count, average = self.past_count, self.past_average
        yield from (not_negative("past_count", count), not_negative("past_time", self.past_time))
        if self.times is None:
            yield Check(count == 0, "past_count", count, "a continuous average takes past_time")
        else:
            yield Check(self.past_time == 0, "past_time", self.past_time, "fixings take past_count")
            yield Check(count == jnp.round(count), "past_count", count, "it must be a whole number")
            fixings = count + jnp.sum(self.times < jnp.inf)
            yield Check(fixings > 0, "the count of fixings", fixings, "give one at least")
        ok = (self._past == 0) | ((average > 0) & (average < jnp.inf))
        yield Check(ok, "past_average", average, "past fixings need it, finite and above 0")
        rule = "no fixing is past, so give past_count or past_time with it"
        yield Check((self._past > 0) | ~(jnp.abs(average) > 0), "past_average", average, rule)

    def _aged(self, book: Book, time: Array) -> Self:
        if self.times is not None:
            return super()._aged(book, time)
        seasoned = self.past_time > 0
        before, share = (
            jnp.where(seasoned, self.past_average, book.spot),
            time / jnp.where(seasoned, self.past_time, 1.0),
        )
        gap = (
            book.spot - before
            if self.average == "arithmetic"
            else before * jnp.log(book.spot / before)
        )
        return self._with(past_time=self.past_time + time, past_average=before + share * gap)

    def _after_move(self, book: Book, spot: Array, years: Array) -> Self:
        if not np.any(years):
            return self
        added, terms = (years, self) if self.times is None else self._fixed_within(years)
        before, past = np.where(self._past > 0, self.past_average, spot), self._past + added
        with np.errstate(all="ignore"):  # the checks name a spot of 0
            share = added / past
            mean = before + share * (spot - before)
            mean = mean if self.average == "arithmetic" else before * (spot / before) ** share
        weight = {"past_time" if self.times is None else "past_count": past}
        return terms._with(past_average=np.where(added > 0, mean, self.past_average), **weight)


class Lookback(_OnFixings):
    """Pays on the highest or lowest spot.

    A fixed call pays maximum - strike, and a fixed put strike - minimum. A floating call pays
    spot - minimum, and a floating put maximum - spot.

    Args:
        floating: Whether the extreme takes the place of the strike, which is then not read.
        extreme: That maximum or minimum so far. None, or NaN in an array, means today's spot.
        times: The fixings to come, in years; None to watch continuously.

    >>> import jaxtree as jt
    >>> option = jt.Option("put", expiry=1, payoff=jt.Lookback(floating=True, extreme=105))
    >>> print(f"{jt.price(option, jt.Market(spot=100, rate=0.05), jt.Auto(vol=0.2)):.2f}")
    14.68
    """

    floating: bool = static(default=False)
    extreme: Numbers = numbers(default=None)
    times: Numbers = numbers(default=None, axes=1, pad=np.inf)

    @property
    def _features(self) -> set[Feature]:
        return {LOOKBACK} if self.times is not None else {LOOKBACK, CONTINUOUS}

    def _for_engine(self) -> Self:
        return super()._for_engine()._with(extreme=np.nan if self.extreme is None else self.extreme)

    def _side(self, book: Book) -> Array:
        """1 for a maximum, and -1 for a minimum."""
        return (2 * book.call - 1) * (-1 if self.floating else 1)

    def _checks(self, book: Book) -> Iterator[Check]:
        yield from super()._checks(book)
        extreme = jnp.where(jnp.isnan(self.extreme), book.spot, self.extreme)
        yield positive("extreme", extreme)
        if self.times is None and book.bermudan is not None:
            rule = "jaxtree has no method for it on a continuous lookback: give the fixings' times"
            yield Check(jnp.array(False), "a Bermudan exercise time", book.bermudan.times[0], rule)
        if self.times is None:  # between fixings, spot may well be beyond it
            rule = (
                "it includes today's spot, so a floating put's or fixed call's maximum is at least "
                "that, and the others' minimum at most"
            )
            yield Check(self._side(book) * (extreme - book.spot) >= 0, "extreme", extreme, rule)

    def _after_move(self, book: Book, spot: Array, years: Array) -> Self:
        fixings, terms = (1, self) if self.times is None else self._fixed_within(years)
        extreme = np.where(np.isnan(self.extreme), book.spot, self.extreme)
        beyond = (self._side(book) * (spot - extreme) > 0) & (fixings > 0)
        return terms._with(extreme=np.where(beyond, spot, extreme))
