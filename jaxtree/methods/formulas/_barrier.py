"""European barrier options on flat inputs, by the method of images.

Measure log spot from today's, in deviations at expiry, so that it ends as a unit normal of mean
`drift`. On the paths that never leave (low, high), its density at x is

    sum over n of  e^(drift a) n(x - a - drift)  less the same with a replaced by 2 high - a,

where a = 2 n (high - low). Calls, puts and digitals are each linear in spot on an interval, so
every term integrates to normal laws. One barrier needs only n = 0 (Merton, 1973; Reiner and
Rubinstein, 1991); two need the series (Kunitomo and Ikeda, 1992). The same images of the law of the
first passage give a rebate that is paid at the hit.
"""

from __future__ import annotations

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.contracts._option import CashOrNothing
from jaxtree.core._pytree import Array
from jaxtree.methods._elementary import fade_out, larger, smaller
from jaxtree.methods._special import mills_ratio
from jaxtree.methods.formulas._closed import Formula, european, spread_of

_IMAGES = 7  # on each side: enough for 1e-12 where the corridor is as wide as `_NARROWEST`
_NARROWEST = 0.55  # in deviations; below it the lattice fades in
_FAR = 40.0  # deviations beyond the drift, where a barrier is as good as absent
_LEAST_SPREAD = {"float64": 1e-9, "float32": 1e-6}
_STRONG = 5.0  # a drift, in deviations, beside whose square the interest would be lost in rounding


def _tail(log_weight: Array, x: Array) -> Array:
    """weight * N(-abs(x)), in which a huge weight and a tiny tail cancel before they overflow."""
    size = jnp.where(x < 0, -x, x)
    return jnp.exp(smaller(log_weight - x * x / 2, 80.0)) * mills_ratio(size) / (2 * math.pi) ** 0.5


def _between(log_weight: Array, low: Array, high: Array) -> Array:
    """weight * (N(high) - N(low))."""
    whole = jnp.exp(jnp.where((low < 0) & (high >= 0), smaller(log_weight, 80.0), -jnp.inf))
    ends = [jnp.where(x < 0, 1.0, -1.0) * _tail(log_weight, x) for x in (low, high)]
    return whole + ends[1] - ends[0]


def weighted_normal(log_weight: Array, x: Array) -> Array:
    """weight * N(x)."""
    return _between(log_weight, jnp.full_like(x, -1e6), x)


def _value(book: Book) -> Array:
    barrier, total_vol, interest = book.barrier, spread_of(book), book.rate * book.expiry
    assert barrier is not None
    drift = (book.rate - book.carry) * book.expiry / total_vol - total_vol / 2
    far = _FAR + 2 * jnp.abs(drift) + total_vol

    def place(level: Array) -> Array:
        finite = (level > 0) & (level < jnp.inf)
        found = jnp.log(jnp.where(finite, level, 1.0) / book.spot) / total_vol
        return jnp.where(
            finite & (jnp.abs(found) < far), found, jnp.where(level > book.spot, far, -far)
        )

    low, high, strike = place(barrier.lower), place(barrier.upper), place(book.strike)
    shifts = 2 * np.arange(-_IMAGES, _IMAGES + 1.0).astype(low.dtype) * (high - low)
    # Mirrored in the nearer barrier, so that a far one's rounding does not matter.
    images = jnp.stack([shifts, 2 * jnp.where(high < -low, high, low) - shifts])

    def surviving(power: Array, start: Array, stop: Array) -> Array:
        """The present value of e^(power * x), paid if x ends unknocked within these bounds."""
        weight = (drift + power) * images + power * (drift + power / 2) - interest
        terms = _between(weight, *(x - images - drift - power for x in (start, stop)))
        return jnp.sum(terms[0] - terms[1])

    cut = smaller(larger(strike, low), high)
    money = jnp.where(book.call > 0, cut, low), jnp.where(book.call > 0, high, cut)
    if isinstance(book.payoff, CashOrNothing):
        alive = book.payoff.cash * surviving(0.0, *money)
    else:
        alive = book.spot * surviving(total_vol, *money)
        if book.payoff is None:
            alive = larger(book.sign * (alive - book.strike * surviving(0.0, *money)), 0.0)

    decay = jnp.sqrt(larger(drift**2 + 2 * interest, 1e-12))
    levels = jnp.stack([high, low])[:, None]
    distances = jnp.abs(levels) + shifts
    size, weight = jnp.abs(distances), drift * levels
    # weight - decay * size, with the drift's part apart, so that it cancels exactly.
    pace = jnp.where(jnp.abs(drift) > _STRONG, jnp.abs(drift), 0.0)
    rest = jnp.where(pace > 0, 2 * interest / (decay + pace), decay)  # decay - pace
    gap = pace * (jnp.sign(drift) * levels - size) + jnp.where(pace > 0, 0.0, weight)
    hits = _between(gap - rest * size, size - decay, size + far + decay)
    hits += _tail(weight + decay * size, size + decay)
    value = alive + barrier.rebate * jnp.sum(jnp.sign(distances) * hits)
    if barrier.knock is None:
        return value
    knocking = european(book) - alive
    knocking = knocking if isinstance(book.payoff, CashOrNothing) else larger(knocking, 0.0)
    return jnp.where(book.knocks_in, knocking + barrier.rebate * surviving(0.0, low, high), value)


@dataclasses.dataclass(frozen=True)
class BarrierFormula(Formula):
    supports = frozenset({has.BARRIER, has.DIGITAL})
    needs = frozenset({has.BARRIER})
    fades = True
    tile = 32
    footprint = 96 * _IMAGES

    def share(self, book: Book) -> Array:
        barrier, total_vol = book.barrier, spread_of(book)
        assert barrier is not None
        sound = (
            (total_vol > _LEAST_SPREAD[book.spot.dtype.name]) & (book.spot > 0) & book.has_barrier()
        )
        total_vol = jnp.where(sound, total_vol, 1.0)
        drift = (book.rate - book.carry) * book.expiry / total_vol - total_vol / 2
        sound &= drift**2 * jnp.finfo(drift.dtype).eps < 1  # else the exponents have no digit left
        # Under a negative rate the value of a rebate at the hit may have no real exponent.
        sound &= (
            (barrier.rebate == 0) | book.knocks_in | (drift**2 + 2 * book.rate * book.expiry >= 0)
        )
        two = (barrier.lower > 0) & (barrier.upper < jnp.inf)
        width = (
            jnp.log(jnp.where(two, barrier.upper, 2.0) / jnp.where(two, barrier.lower, 1.0))
            / total_vol
        )
        return sound * jnp.where(two, fade_out(10 * (1 - width / _NARROWEST)), 1.0)

    def price(self, book: Book) -> Array:
        return jax.vmap(_value)(book)
