"""A bond that its holder may exchange for shares."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Self

import jax.numpy as jnp
import numpy as np

from jaxtree.contracts._book import Book
from jaxtree.contracts._checks import Check, every, finite, in_order, not_negative, positive
from jaxtree.contracts._features import Feature, sooner, time_left
from jaxtree.contracts._option import EXERCISES, Contract, Option, Payoff
from jaxtree.core._labels import Exercise, as_labels
from jaxtree.core._pytree import Array, Numbers, numbers

CONVERTIBLE = Feature("a convertible bond")
MOST_DATES = 512  # in each schedule
_SCHEDULES = {"coupon_times": "coupon_amounts", "put_times": "put_prices", "call_times": None}
_SINGLES = {"call_start": np.nan, "call_end": np.nan, "call_price": np.nan, "call_trigger": 0.0}


class Convertible(Contract, Payoff):
    """A convertible bond, in place of an `Option`. Its price includes the accrued coupon.

    The model is Tsiveriotis and Fernandes's (1998). Coupons, the face and put proceeds are
    discounted at the rate plus `credit_spread`; shares and call proceeds at the rate. Times are in
    years, and amounts in the currency of spot.

    Args:
        face: What is repaid.
        conversion_ratio: The shares for one bond. Converting forfeits the accrued coupon.
        expiry: When the face is repaid.
        coupon_times: A coupon is paid before anything else on its date, and accrues linearly from
            the date before. List the last past date too, if there is one.
        coupon_amounts: One for each date, or for all.
        call_start: The issuer may call at any time after this,
        call_end: and up to this;
        call_times: or else on these dates,
        call_price: at this price plus the accrued coupon. The holder may then still convert.
        put_times: When the holder may sell it back,
        put_prices: at these prices plus the accrued coupon.
        credit_spread: A continuously compounded decimal.
        exercise: `"american"` to convert at any time, or `"european"`: only at expiry or if called.
        call_trigger: The issuer may call only while spot is at least this.

    >>> import jaxtree as jt
    >>> bond = jt.Convertible(face=100, conversion_ratio=1, expiry=5, credit_spread=0.02)
    >>> print(f"{jt.price(bond, jt.Market(spot=80, rate=0.04), jt.Auto(vol=0.3)):.1f}")
    97.2
    """

    face: Numbers = numbers()
    conversion_ratio: Numbers = numbers()
    expiry: Numbers = numbers()
    coupon_times: Numbers = numbers(default=None, axes=1, pad=np.inf)
    coupon_amounts: Numbers = numbers(default=None, axes=1, pad=0.0)
    call_start: Numbers = numbers(default=None)
    call_end: Numbers = numbers(default=None)
    call_times: Numbers = numbers(default=None, axes=1, pad=np.inf)
    call_price: Numbers = numbers(default=None)
    put_times: Numbers = numbers(default=None, axes=1, pad=np.inf)
    put_prices: Numbers = numbers(default=None, axes=1)
    credit_spread: Numbers = numbers(default=0.0)
    exercise: Exercise = "american"
    call_trigger: Numbers = numbers(default=None, pad=0.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.__dict__["exercise"] = as_labels(self.exercise, "exercise", EXERCISES)
        for dates, sizes in _SCHEDULES.items():
            count, paired = (
                0 if x is None else np.shape(x)[-1]
                for x in (vars(self)[dates], vars(self).get(sizes or ""))
            )
            if count > MOST_DATES:
                raise ValueError(f"there are {count:,} {dates}, past the limit of {MOST_DATES}")
            if sizes and paired != count and not (count and paired == 1):
                raise ValueError(
                    f"there are {count} {dates} but {paired} {sizes}: give one for each, or for all"
                )

    @property
    def strike(self) -> Array:
        """The conversion price."""
        return self.face / (self.conversion_ratio + 1e-30)

    @property
    def _features(self) -> set[Feature]:
        return {CONVERTIBLE}

    def _as_option(self) -> Option:
        return Option("call", 0.0, self.expiry, self.exercise, self)

    def _for_engine(self) -> Self:
        """With every term, so that all convertibles have one structure."""
        terms = self._with(
            expiry=None,
            exercise=None,
            **{n: x for n, x in _SINGLES.items() if vars(self)[n] is None},
        )
        for dates, sizes in _SCHEDULES.items():
            if vars(terms)[dates] is None:
                terms = terms._with(**{name: np.zeros(0) for name in (dates, sizes) if name})
            elif sizes:
                terms = terms._with(
                    **{sizes: vars(terms)[sizes] * np.ones(np.shape(vars(terms)[dates])[-1])}
                )
            terms = terms._padded(dates, **({sizes: 0.0} if sizes else {}))
        return terms

    @property
    def _has_window(self) -> Array:
        return ~jnp.isnan(self.call_start) | ~jnp.isnan(self.call_end)

    def _checks(self, book: Book) -> Iterator[Check]:
        yield from (positive("spot", book.spot), positive("face", self.face))
        yield not_negative("conversion_ratio", self.conversion_ratio)
        yield from (
            not_negative("call_trigger", self.call_trigger),
            finite("credit_spread", self.credit_spread),
        )
        for dates, sizes in _SCHEDULES.items():
            times = vars(self)[dates]
            yield in_order(dates, times, times < jnp.inf)
            ok = (times <= book.expiry + book.instant) | (times == jnp.inf)
            yield every(ok, dates, times, "they must be no later than expiry")
            if sizes:
                yield not_negative(sizes, jnp.where(times < jnp.inf, vars(self)[sizes], 0.0))
        dated = jnp.any(self.call_times < jnp.inf)
        callable_, price = dated | self._has_window, self.call_price
        ok = ~(self.call_start > self.call_end) & ~(self.call_start > book.expiry)
        yield Check(
            ok, "call_start", self.call_start, "it must be no later than call_end and expiry"
        )
        yield Check(
            ~(dated & self._has_window),
            "call_start",
            self.call_start,
            "give a window or call_times, not both",
        )
        yield Check(
            ~callable_ | ((price > 0) & (price < jnp.inf)),
            "call_price",
            price,
            "a call needs it, finite and above 0",
        )
        rule = "it has no use without call_start, call_end or call_times"
        yield Check(callable_ | ~(jnp.abs(price) > 0), "call_price", price, rule)
        yield Check(callable_ | (self.call_trigger == 0), "call_trigger", self.call_trigger, rule)

    def _aged(self, book: Book, time: Array) -> Self:
        return self._with(
            **{n: vars(self)[n] - time for n in (*_SCHEDULES, "call_start", "call_end")}
        )

    def _after_move(self, book: Book, spot: Array, years: Array) -> Self:
        window = {name: time_left(vars(self)[name], years) for name in ("call_start", "call_end")}
        return self._with(**window, **{n: sooner(vars(self)[n], years) for n in _SCHEDULES})


def call_window(bond: Convertible) -> tuple[Array, Array]:
    """When the call window opens and closes; it never opens if there is none."""
    opens = jnp.where(jnp.isnan(bond.call_start), -1.0, bond.call_start)
    closes = jnp.where(jnp.isnan(bond.call_end), jnp.inf, bond.call_end)
    return jnp.where(bond._has_window, opens, jnp.inf), closes


def coupon_on(bond: Convertible, book: Book, date: Array) -> Array:
    return jnp.sum(jnp.where(book.falls_on(bond.coupon_times, date), bond.coupon_amounts, 0.0))


def accrual(bond: Convertible, book: Book, date: Array, paid: Array = False) -> tuple[Array, Array]:
    """When the running coupon began, and its pace. One on `date` runs until it is `paid`."""
    times = bond.coupon_times
    past = jnp.where(paid, times <= date, times < date - book.instant)
    coming = jnp.min(jnp.where(past, jnp.inf, times))
    began = jnp.max(jnp.where(past, times, -jnp.inf))
    size = jnp.sum(jnp.where(times == coming, bond.coupon_amounts, 0.0))
    following = jnp.min(jnp.where(times > coming, times, jnp.inf))
    coming = jnp.where(coming < jnp.inf, coming, 2 * book.expiry)
    # With no date before it, the first period is as long as the second, but has begun by today.
    first = jnp.where(following < jnp.inf, 2 * coming - following, 0.0)
    began = jnp.where(began > -jnp.inf, began, jnp.where(first < 0, first, 0.0))
    return began, size / jnp.maximum(coming - began, 1e-9)


def rights_on(bond: Convertible, book: Book, date: Array, never: Array) -> tuple[Array, Array]:
    """The prices of a call and of a put, once any coupon is paid; else `never` and 0."""
    last = date >= book.expiry - book.instant  # the last coupon is part of the redemption
    began, pace = accrual(bond, book, date, paid=~last)
    accrued, (opens, closes) = pace * (date - began), call_window(bond)
    called = (date >= opens - book.instant) & (date <= closes + book.instant) & (opens < closes)
    called |= jnp.any(book.falls_on(bond.call_times, date))
    puts = book.falls_on(bond.put_times, date)
    put = jnp.max(jnp.where(puts, bond.put_prices + accrued, 0.0))
    return jnp.where(called, bond.call_price + accrued, never), put
