"""The engine's view of a contract: option, market and tree in one record of numbers."""

from __future__ import annotations

from collections.abc import Set
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtree.contracts import _features as has
from jaxtree.contracts._market import Curve, Dividends, Market, accrued, aged, later
from jaxtree.contracts._option import (
    Barrier,
    Bermudan,
    CashOrNothing,
    Contract,
    Option,
    Payoff,
)
from jaxtree.core._functions import Function
from jaxtree.core._labels import is_label
from jaxtree.core._pytree import Array, Frozen, known, label, static

_TINY = 1e-30  # a smaller number may be 0 in float32


@jax.custom_jvp
def _above_zero(size: Array) -> Array:
    """A dividend of 0 does not count. Under a derivative it must, or its slope would be 0."""
    return size


@_above_zero.defjvp
def _above_zero_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return primals[0] + jnp.where(primals[0] == 0, 1e-20, 0.0), tangents[0]


def _counted(dividends: Dividends) -> Dividends:
    sizes = {name: vars(dividends)[name] for name in ("amounts", "fractions")}
    traced = {n: _above_zero(x) for n, x in sizes.items() if isinstance(x, jax.core.Tracer)}
    return dividends._with(**traced) if traced else dividends


class Due(NamedTuple):
    """One contract's dividends. Those that do not count are of size 0, at expiry."""

    times: Array
    amounts: Array
    fractions: Array
    counts: Array


class Book(Frozen):
    """Methods that read a schedule or a curve serve one contract; `vmap` them for many."""

    call: Array = label(shown="kind")  # 1.0 or 0.0, as is `barrier.knock` (1.0 for a knock-in)
    american: Array = label(shown="exercise")
    spot: Array
    strike: Array
    expiry: Array
    rate: Array  # or a Curve
    dividend_yield: Array  # likewise; None for a future, whose yield is the rate
    tree: Any
    payoff: Payoff | Function | None = None
    bermudan: Bermudan | None = None
    barrier: Barrier | None = None
    dividends: Dividends | None = None
    may_be_american: bool = static(default=True)
    quotes: Array = None  # for the verbs that take them

    def __post_init__(self) -> None:
        """Its parts have checked themselves."""

    @classmethod
    def of(cls, option: Any, market: Market, tree: Any) -> Book:
        option = option._as_option() if isinstance(option, Contract) else option
        for name, value, kind in (("option", option, Option), ("market", market, Market)):
            if not isinstance(value, kind):
                raise TypeError(f"{name} must be a jt.{kind.__name__}, not {type(value).__name__}")
        exercise, barrier, dividends = option.exercise, option.barrier, market.dividends
        bermudan = exercise if isinstance(exercise, Bermudan) else None
        if barrier is not None:
            barrier = barrier._with(
                knock=None if isinstance(barrier.knock, str) and barrier.knock == "out"
                else is_label(barrier.knock, "in"),
                lower=0.0 if barrier.lower is None else barrier.lower,
                upper=np.inf if barrier.upper is None else barrier.upper,
            )  # fmt: skip
        carry = market.dividend_yield
        if market.futures and (
            isinstance(carry, Curve) or (isinstance(carry, float | np.ndarray) and np.any(carry))
        ):
            raise ValueError("a futures price has no dividend_yield: leave it out")
        return cls(
            call=is_label(option.kind, "call"),
            american=0.0 if bermudan else is_label(exercise, "american"),
            may_be_american=not bermudan
            and not (isinstance(exercise, str) and exercise == "european"),
            spot=market.spot,
            strike=option.strike,
            expiry=has.from_today(option.expiry),
            rate=market.rate,
            dividend_yield=None if market.futures else market.dividend_yield,
            tree=tree,
            payoff=Function.of(option.payoff)
            if callable(option.payoff)
            else option.payoff and option.payoff._for_engine(),
            bermudan=bermudan and bermudan._padded(),
            barrier=barrier and (barrier if barrier.times is None else barrier._padded()),
            dividends=dividends and _counted(dividends._padded(amounts=0.0, fractions=0.0)),
        )

    @property
    def sign(self) -> Array:
        return jnp.where(self.call > 0, 1.0, -1.0)

    @property
    def carry(self) -> Array:
        """The yield that the underlying pays."""
        return self.rate if self.dividend_yield is None else self.dividend_yield

    @property
    def features(self) -> frozenset[has.Feature]:
        """Those that any of these contracts may have."""
        found = self.tree.model_features() | (
            {has.EARLY_EXERCISE} if self.may_be_american else set()
        )
        for term in vars(self).values():
            found |= term._features if isinstance(term, has.Term) else set()
        return frozenset(
            found | {has.PAYOFF_FUNCTION} if isinstance(self.payoff, Function) else found
        )

    @property
    def has_curves(self) -> bool:
        return bool(self.features & has.CURVES)

    @property
    def is_plain(self) -> bool:
        """Whether these are all calls and puts with no feature but, perhaps, American exercise."""
        return self.features <= {has.EARLY_EXERCISE}

    def uses(self, feature: has.Feature) -> Array:
        """Whether one of `features` counts for one contract."""
        if feature == has.EARLY_EXERCISE:
            return self.american > 0
        if feature == has.EXERCISE_DATES and self.bermudan is not None:
            times = self.bermudan.times
            due = self.dividends_due()  # on expiry itself, one may exercise before a drop
            last_day = due.counts & (due.times >= self.expiry - self.instant)
            return jnp.any((times >= 0) & (times < self.expiry - self.instant)) | jnp.any(last_day)
        horizon = (
            self.payoff._horizon(self.expiry) if isinstance(self.payoff, Payoff) else self.expiry
        )
        if feature in has.DIVIDENDS:
            due = self._with(expiry=horizon).dividends_due()
            return jnp.any((due.fractions if feature == has.PROPORTIONAL else due.amounts) > 0)
        if feature in has.CLOCKS:
            return self.tree.clock._uses(feature, horizon)
        return self.has_barrier() if feature in has.BARRIERS else True

    def uses_only(self, features: Set[has.Feature]) -> Array:
        """Whether no other feature counts for one contract."""
        within = jnp.array(True)
        for feature in sorted(self.features - features):
            within &= jnp.logical_not(self.uses(feature))
        return within

    @property
    def knocks_in(self) -> Array:
        no = self.barrier is None or self.barrier.knock is None
        return jnp.zeros_like(self.spot, bool) if no else self.barrier.knock > 0  # type: ignore[union-attr]

    @property
    def escrowed(self) -> bool:
        return self.dividends is not None and self.dividends.model == "escrowed"

    @property
    def instant(self) -> Array:
        """Dates closer than this are one date; it absorbs the rounding in `linspace`."""
        return 16 * jnp.finfo(self.expiry.dtype).eps * self.expiry

    def stripped(self) -> Book:
        """The plain options under these contracts."""
        return self._with(payoff=None, bermudan=None, barrier=None, dividends=None)

    def after_move(self, spot: Array, years: float = 0.0) -> Book:
        """These concrete contracts once spot has jumped there, and stayed for so many `years`.

        Forward rates and vols stay. A contract that expires meanwhile is as it was at expiry.
        """
        lived = np.minimum(years, self.expiry) if years else 0.0
        moved = {
            name: term._after_move(self, spot, lived)
            for name, term in vars(self).items()
            if isinstance(term, Payoff | Barrier)
        }
        if not years:
            return self._with(spot=spot, **moved)
        for name in ("bermudan", "dividends"):
            if (dated := vars(self)[name]) is not None:
                moved[name] = dated._with(times=has.sooner(dated.times, lived))
        return self._with(
            spot=spot,
            expiry=has.time_left(self.expiry, lived),
            rate=later(self.rate, years),
            dividend_yield=later(self.dividend_yield, years),
            tree=self.tree.later(years),
            **moved,
        )

    def pays(self, spot: Array) -> Array:
        """What exercise pays at `spot`."""
        gain = self.sign * (spot - self.strike)
        if isinstance(self.payoff, Function):
            return self.payoff(spot, self.strike)
        if isinstance(self.payoff, CashOrNothing):
            return jnp.where(gain > 0, self.payoff.cash, 0.0)
        return jnp.where(gain > 0, gain if self.payoff is None else spot, 0.0)

    def ahead(self, times: Array) -> Array:
        """Which of `times` fall in (0, expiry]."""
        return (times > 0) & (times <= self.expiry + self.instant)

    def falls_on(self, times: Array, date: Array) -> Array:
        """Which of `times` are one with `date`, which is the latest of those that are.

        So a walk back from expiry meets each time once, however close together they lie.
        """
        latest = jnp.where(date >= self.expiry, date + self.instant, date)
        return (times >= date - self.instant) & (times <= latest)

    def dividends_due(self) -> Due:
        if (given := self.dividends) is None:
            return Due(jnp.zeros(0), jnp.zeros(0), jnp.zeros(0), jnp.zeros(0, bool))
        none = jnp.zeros_like(given.amounts)
        sizes = given.amounts, none if given.fractions is None else given.fractions
        amounts, fractions = sizes[::-1] if given.model == "proportional" else sizes
        due = self.ahead(given.times) & ((amounts > 0) | (fractions > 0))
        times = jnp.where(due, given.times, self.expiry)
        return Due(times, jnp.where(due, amounts, 0.0), jnp.where(due, fractions, 0.0), due)

    def all_pay_dividends(self) -> bool:
        """Whether the inputs that are not traced show a dividend well within every life."""
        if self.dividends is None:
            return False
        times, amounts, expiry = map(
            known, (self.dividends.times, self.dividends.amounts, self.expiry)
        )
        if times is None or amounts is None or expiry is None:
            return False
        due = (times > _TINY) & (times <= expiry[..., None]) & (amounts > _TINY)
        return bool(due.any(axis=-1).all())

    def escrow(self, time: Array) -> Array:
        """The part of spot at `time`, before any drop then, that is set aside for dividends."""
        if not self.escrowed:
            return jnp.zeros_like(time)
        times, amounts, *_ = self.dividends_due()
        time = jnp.asarray(time)[..., None]
        worth = amounts * jnp.exp(accrued(self.rate, time) - accrued(self.rate, times))
        return jnp.sum(jnp.where(times >= time - self.instant, worth, 0.0), axis=-1)

    def beyond_barrier(self, spot: Array) -> Array:
        if self.barrier is None:
            return jnp.zeros_like(spot, bool)
        lower, upper = self.barrier.lower, self.barrier.upper
        return ((spot <= lower) & (lower > 0)) | (spot >= upper)

    def knocked(self) -> Array:
        """Whether the barrier is watched now and spot is at or beyond it."""
        if self.barrier is None or self.barrier.times is None:
            return self.beyond_barrier(self.spot)
        return self.beyond_barrier(self.spot) & jnp.any(self.barrier.times == 0)

    def after_knock_in(self, also: Array = False) -> Book:
        """A knock-in that has knocked, or is `also` taken to, is the option with no barrier."""
        if self.barrier is None or self.barrier.knock is None:
            return self
        done = (self.knocked() | also) & self.knocks_in
        barrier = self.barrier._with(
            knock=jnp.where(done, 0.0, self.barrier.knock),
            lower=jnp.where(done, 0.0, self.barrier.lower),
            upper=jnp.where(done, jnp.inf, self.barrier.upper),
        )
        return self._with(barrier=barrier)

    def has_barrier(self) -> Array:
        if self.barrier is None:
            return jnp.zeros_like(self.spot, bool)
        return (self.barrier.lower > 0) | (self.barrier.upper < jnp.inf) | self.knocks_in

    def exercisable_now(self) -> Array:
        today = False if self.bermudan is None else jnp.any(self.bermudan.times == 0)
        return ((self.american > 0) | today) & ~self.knocks_in

    def aged(self, time: Array) -> Book:
        """The same contract once a short `time` has passed."""

        def sooner(dated: Any) -> Any:
            if dated is None or dated.times is None:
                return dated
            return dated._with(times=dated.times - time)

        return self._with(
            expiry=self.expiry - time,
            rate=aged(self.rate, time),
            dividend_yield=aged(self.dividend_yield, time),
            tree=self.tree.after_time(time),
            bermudan=sooner(self.bermudan),
            barrier=sooner(self.barrier),
            dividends=sooner(self.dividends),
            payoff=self.payoff._aged(self, time)
            if isinstance(self.payoff, Payoff)
            else self.payoff,
        )
