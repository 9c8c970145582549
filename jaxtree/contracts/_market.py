"""What is observed: spot, rates, dividends and term structures."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxtree.contracts import _features as has
from jaxtree.contracts._batch import Batch
from jaxtree.contracts._features import Term
from jaxtree.core._numerics import namespace
from jaxtree.core._pytree import Array, Frozen, Numbers, numbers, static

VOL_BOUNDS = (1e-4, 10.0)  # within which a fit looks for a vol


def _require_pairs(owner: Frozen, values: str, *, may_be_empty: bool = False) -> None:
    """Refuse a schedule whose `times` and values differ in length."""
    name = type(owner).__name__
    dates, count = (np.shape(getattr(owner, field))[-1] for field in ("times", values))
    if dates != count:
        raise ValueError(f"{name} has {dates} times but {count} {values}: give one for each time")
    if dates == 0 and not may_be_empty:
        raise ValueError(f"{name} has no times: give at least one")


class _TermStructure(Term):
    """A quantity that accumulates at a constant pace between knots, and keeps its last pace."""

    times: Numbers = numbers(axes=1)

    def _levels(self) -> Array:
        """The average pace from now to each knot."""
        raise NotImplementedError

    def _paces(self) -> tuple[Array, Array, Array]:
        """When each piece starts and ends, and its pace."""
        starts = jnp.concatenate([jnp.zeros(1), self.times[:-1]])
        spans = self.times - starts
        gains = jnp.diff(self._levels() * self.times, prepend=0.0)
        paces = jnp.where(spans > 0, gains / jnp.where(spans > 0, spans, 1.0), self._levels())
        return starts, self.times.at[-1].set(jnp.inf), paces

    def _integral(self, time: Array) -> Array:
        starts, ends, paces = self._paces()
        time = jnp.asarray(time)[..., None]
        # `where`, as clip would halve the derivative of a time that sits on a knot.
        reached = jnp.where(time > ends, ends, time)
        return jnp.sum(paces * jnp.where(time > starts, reached - starts, 0.0), axis=-1)

    def _pace_now(self) -> Array:
        _, ends, paces = self._paces()
        return paces[jnp.argmax(ends > 0)]

    def _pace_range(self) -> tuple[Array, Array]:
        paces = self._paces()[2]
        return jnp.min(paces), jnp.max(paces)

    def _knots(self) -> Array:
        return self.times[:-1]

    def _levels_after(self, time: Array) -> tuple[Array, Array]:
        """The knots and levels once a short `time` has passed, the forward paces unchanged."""
        ahead = self.times > 0
        times = jnp.where(ahead, self.times - time, 1.0)
        levels = (self._levels() * self.times - self._pace_now() * time) / times
        return jnp.where(ahead, times, 0.0), jnp.where(ahead, levels, self._levels())


class Curve(_TermStructure):
    """Continuously compounded zero rates, as a `rate` or a `dividend_yield`.

    Forward rates are flat between knots (log-linear discount factors) and after the last.

    Args:
        times: The knots, in years, in order.
        zero_rates: From today to each knot, as decimals.

    >>> import jaxtree as jt
    >>> market = jt.Market(spot=100, rate=jt.Curve(times=[0.5, 2], zero_rates=[0.03, 0.05]))
    >>> print(f"{jt.black_scholes(jt.Option('call', 100, 1), market, vol=0.2):.2f}")
    10.10
    """

    zero_rates: Numbers = numbers(axes=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        _require_pairs(self, "zero_rates")

    @property
    def _features(self) -> set[has.Feature]:
        return {has.RATE_CURVE}

    def _levels(self) -> Array:
        return self.zero_rates


class VolCurve(_TermStructure):
    """Implied vols by expiry, as the `vol` of `Auto`.

    Total variance is linear in time between knots; the last forward vol continues after them.

    Args:
        times: The knots, in years, in order.
        vols: The annual vol of an option that expires at each, as decimals.

    >>> import jaxtree as jt
    >>> tree = jt.Auto(jt.VolCurve(times=[0.5, 1], vols=[0.25, 0.2]))
    >>> option = jt.Option("call", 100, 1)
    >>> print(f"{jt.price(option, jt.Market(spot=100, rate=0.05), tree):.2f}")
    10.45
    """

    vols: Numbers = numbers(axes=1, bounds=VOL_BOUNDS)

    def __post_init__(self) -> None:
        super().__post_init__()
        _require_pairs(self, "vols")

    def _levels(self) -> Array:
        return self.vols**2


def refuse_unpaired(owner: str, date: str, dates: Any, size: str, sizes: Any) -> None:
    """Ragged lists must pair off in each row, which their padding would hide."""
    if isinstance(dates, list | tuple) and isinstance(sizes, list | tuple):
        for row, pair in enumerate(zip(dates, sizes, strict=False)):
            if np.ndim(pair[0]) == np.ndim(pair[1]) == 1 and len(pair[0]) != len(pair[1]):
                raise ValueError(
                    f"{owner} at index {row} has {len(pair[0])} {date}s but {len(pair[1])} "
                    f"{size}s: give one for each {date}"
                )


class Dividends(Term):
    """Dividends on dates. Those with a time in (0, expiry] and a size above 0 count.

    The last axis runs over dates and any before it over contracts; lists of unequal length are
    padded for you.

    Args:
        times: The ex-dates, in years, in order.
        amounts: For one share, in the currency of spot.
        model: Under `"spot_drop"` spot falls by each amount, floored at zero. Under `"escrowed"`
            spot less the dividends' present value is lognormal. Under `"proportional"` the amounts
            are shares of spot, as decimals.
        fractions: Proportional dividends on the same dates: spot falls by that share of itself,
            and then by the amount.

    >>> import jaxtree as jt
    >>> market = jt.Market(100, 0.05, dividends=jt.Dividends(times=[0.2, 0.7], amounts=[1, 1]))
    >>> print(f"{jt.price(jt.Option('put', 100, 1, 'american'), market, jt.Auto(0.2)):.2f}")
    6.81
    """

    times: Numbers = numbers(axes=1, pad=np.inf)
    amounts: Numbers = numbers(axes=1, pad=0.0)
    model: str = static(default="spot_drop")
    fractions: Numbers = numbers(default=None, axes=1, pad=0.0)

    def __post_init__(self) -> None:
        refuse_unpaired("Dividends", "time", self.times, "amount", self.amounts)
        super().__post_init__()
        _require_pairs(self, "amounts", may_be_empty=True)
        if self.model not in ("spot_drop", "escrowed", "proportional"):
            raise ValueError(
                f"dividend model is {self.model!r}: use 'spot_drop', 'escrowed' or 'proportional'"
            )
        if self.fractions is not None:
            _require_pairs(self, "fractions", may_be_empty=True)
            if self.model == "proportional":
                raise ValueError(
                    "under model='proportional' the amounts are the fractions: give one"
                )

    @property
    def _features(self) -> set[has.Feature]:
        cash = {has.ESCROW if self.model == "escrowed" else has.SPOT_DROP}
        if self.model == "proportional":
            return {has.PROPORTIONAL}
        return cash if self.fractions is None else cash | {has.PROPORTIONAL}


class Market(Batch):
    """The underlying and the rates. Numbers broadcast, and a batch has a `shape` and an index.

    Args:
        spot: The underlying's price.
        rate: A continuously compounded decimal, or a `Curve`.
        dividend_yield: Likewise. For a currency, the foreign rate.
        dividends: Cash `Dividends`.
        futures: Whether `spot` is a futures price, which has no drift (Black, 1976).

    >>> import jaxtree as jt
    >>> markets = jt.Market(spot=[90, 100, 110], rate=0.05, dividend_yield=0.01)
    >>> print(markets.shape, markets[0].spot)
    (3,) 90.0
    """

    spot: Numbers = numbers()
    rate: Numbers = numbers()
    dividend_yield: Numbers = numbers(default=0.0)
    dividends: Dividends | None = None
    futures: bool = static(default=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("spot", "rate", "dividend_yield"):
            value = getattr(self, name)
            wrong = isinstance(value, Frozen) and (name == "spot" or not isinstance(value, Curve))
            if value is None or wrong:
                kinds = "numbers" if name == "spot" else "numbers or a jt.Curve"
                raise ValueError(f"{name} is {value!r}: give {kinds}")
        if not isinstance(self.dividends, Dividends | None):
            raise ValueError(f"dividends is {self.dividends!r}: use jt.Dividends(times, amounts)")
        if self.futures and self.dividends is not None:
            raise ValueError("a futures price pays no dividends: leave them out")


Markets: TypeAlias = Market | Sequence[Market]  # one for each share


def accrued(rate: Array | Curve, time: Array) -> Array:
    """The integral of a short rate from now to `time`."""
    return rate._integral(time) if isinstance(rate, Curve) else rate * time


def total_variance(vol: Array | VolCurve, time: Array) -> Array:
    """The integral of vol**2 from now to `time`."""
    return vol._integral(time) if isinstance(vol, VolCurve) else vol**2 * time


def short_variance(vol: Array | VolCurve) -> Array:
    return vol._pace_now() if isinstance(vol, VolCurve) else vol**2


def knot_times(level: Array | Curve | VolCurve | None) -> Array:
    """The times at which a rate or a vol changes."""
    return level._knots() if isinstance(level, _TermStructure) else jnp.zeros(0)


def pace_range(rate: Array | Curve) -> tuple[Array, Array]:
    """The lowest and the highest short rate at any time."""
    return rate._pace_range() if isinstance(rate, Curve) else (jnp.min(rate), jnp.max(rate))


def short_rate(rate: Array | Curve) -> Array:
    return rate._pace_now() if isinstance(rate, Curve) else rate


def shifted(level: Array | Curve | VolCurve, amount: Array) -> Array:
    """A rate or vol, flat or a curve, moved in parallel."""
    if isinstance(level, Curve):
        return level._with(zero_rates=level.zero_rates + jnp.asarray(amount)[..., None])
    if isinstance(level, VolCurve):
        return level._with(vols=level.vols + jnp.asarray(amount)[..., None])
    return level + amount


def aged(level: Array | Curve | VolCurve, time: Array) -> Array:
    """A rate or vol of one contract once a short `time` has passed."""
    if isinstance(level, Curve):
        times, rates = level._levels_after(time)
        return level._with(times=times, zero_rates=rates)
    if isinstance(level, VolCurve):
        times, variances = level._levels_after(time)
        return level._with(times=times, vols=jnp.sqrt(variances + 1e-30))
    return level


def accrued_over(rate: Array | Curve, times: Array) -> Array:
    """To each of `times`, whose last axis runs over dates."""
    xp = namespace(rate, times)
    if not isinstance(rate, Curve):
        return xp.asarray(rate)[..., None] * times
    is_one = xp is np and np.ndim(rate.times) == np.ndim(rate.zero_rates) == 1
    if is_one and np.all(np.diff(rate.times, prepend=0) > 0):  # quicker, with no axis of knots
        return flattened_to(rate, times) * np.maximum(times, 0.0)
    ends, levels = (x[..., None, :] for x in xp.broadcast_arrays(rate.times, rate.zero_rates))
    spans, gains = (xp.diff(x, prepend=0.0) for x in (ends, ends * levels))
    paces = xp.where(spans > 0, gains / xp.where(spans > 0, spans, 1.0), levels)
    lived, is_last = times[..., None] - (ends - spans), np.arange(1, ends.shape[-1] + 1)[::-1] == 1
    lived = xp.where((lived > spans) & ~is_last, spans, xp.where(lived > 0, lived, 0.0))
    return xp.sum(paces * lived, axis=-1)


def knots_after(times: np.ndarray, years: float) -> np.ndarray:
    """Once `years` have passed. Those that are past crowd in before the next, to keep the shape."""
    left, count = times - years, np.shape(times)[-1]
    first = np.min(left, axis=-1, where=left > 1e-9, initial=1.0, keepdims=True)
    return np.where(left > 1e-9, left, first * np.arange(1, count + 1) / (count + 1))


def later(level: Any, years: float) -> Any:
    """A concrete rate or vol once any `years` have passed, its forward paces unchanged."""
    if not isinstance(level, _TermStructure):
        return level
    curve, times = Curve(level.times, level._levels()), knots_after(level.times, years)
    totals = [accrued_over(curve, time) for time in (times + years, np.full(1, years))]
    levels = (totals[0] - totals[1]) / times
    return (
        Curve(times, levels)
        if isinstance(level, Curve)
        else VolCurve(times, np.sqrt(levels.clip(0)))
    )


def flattened_to(rate: Array | Curve, expiry: Array) -> Array:
    """The zero rate to each expiry, if `rate` is one concrete curve; else `rate` itself."""
    if not isinstance(rate, Curve) or max(np.ndim(rate.times), np.ndim(rate.zero_rates)) > 1:
        return rate
    times, totals = np.append(0.0, rate.times), np.append(0.0, rate.times * rate.zero_rates)
    expiry = np.maximum(expiry, 1e-12)
    last_pace = (totals[-1] - totals[-2]) / max(times[-1] - times[-2], 1e-300)
    return (
        np.interp(expiry, times, totals) + np.maximum(expiry - times[-1], 0) * last_pace
    ) / expiry
