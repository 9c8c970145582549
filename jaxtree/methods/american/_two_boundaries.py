"""A put under negative rates, which is exercised between two boundaries (Andersen and Lake, 2021).

With yield < rate < 0, the region at expiry runs from rate / yield up to the strike. It narrows as
more time is left, and closes at some horizon. Until then no path gets from one side of it to the
other, so each boundary solves the equation of `_boundary` as if it were alone. The lower one is the
boundary of a mirrored put: in shares, on 1 / spot, with the rate and the yield exchanged, and with
a payoff that is a straight line. Each pass improves both, and moves the horizon to where they meet.

With a negative yield and next to no rate, there is one boundary, which sinks without end. It is
taken to meet a lower one at a spot of next to nothing.
"""

from __future__ import annotations

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxtree.contracts._book import Book
from jaxtree.core._pytree import Array, known
from jaxtree.methods._elementary import larger, smaller
from jaxtree.methods._special import inverse_of, log
from jaxtree.methods.american._boundary import (
    ExerciseBoundary,
    Scheme,
    first_depth,
    is_settled,
    iteration,
    node_roots,
    premium,
)
from jaxtree.methods.american._unit_put import UnitPut

# By the tolerance that each is for, as a share of the strike.
_SCHEMES = {
    1e-5: Scheme(10, 10, 10, 32, 14, False),
    1e-6: Scheme(16, 20, 14, 40, 14, True),
    0.0: Scheme(32, 40, 24, 96, 20, True),
}
_LOWEST = 1e-12  # of the strike: where the lower boundary is put, if there is none
_FAR = 1e-3  # likewise: below it, its slope of 1 / rate would only magnify our error into rho
_WIDEST = 2.75  # vol * sqrt(expiry), beyond which it has no true rho at such a rate
_LOWER_DEPTH = 0.64  # in deviations: the lower boundary's, near expiry


@jax.custom_jvp
def _without_slope(rate: Array, is_lost: Array) -> Array:
    """Where the boundary sinks too fast to follow, rho is NaN, and the price stands."""
    return rate


@_without_slope.defjvp
def _without_slope_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return primals[0], jnp.where((primals[1] > 0) & (tangents[0] != 0), jnp.nan, tangents[0])


def _pair(upper: Array, lower: Array) -> Array:
    """Along the axis of contracts, so that one iteration serves both boundaries."""
    return jnp.concatenate([upper, lower], axis=-1)


def _boundaries(scheme: Scheme, both: UnitPut, limits: Array) -> tuple[Array, Array]:
    """Their depths, over the last share of the life in which they are apart; and that share."""
    count, roots = len(limits) // 2, node_roots(scheme, limits)
    gap, is_upper = limits[count:], jnp.arange(len(limits)) < count

    def shortened(horizon: Array) -> UnitPut:
        share = _pair(horizon, horizon)
        return UnitPut(
            share, both.total_vol * jnp.sqrt(share), both.rate * share, both.carry * share
        )

    def towards_meeting(horizon: Array, depth: Array) -> tuple[Array, Array]:
        """The depths grow about as the root of the time left."""
        stretch = smaller(
            gap * inverse_of(larger(depth[-1, :count] + depth[-1, count:], 1e-15)), 2.0
        )
        later = larger(smaller(horizon * stretch**2, 1.0), 1e-12)
        stretch = jnp.sqrt(later * inverse_of(horizon))
        return later, depth * _pair(stretch, stretch)

    def one_pass(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        put, before = shortened(state[0]), state[1]
        depth = iteration(scheme, put, limits, is_upper.astype(gap.dtype))(before)
        return towards_meeting(state[0], depth), is_settled(put, depth, before)

    horizon = lax.stop_gradient(jnp.clip((gap / both.total_vol[:count] / 3.5) ** 2, 1e-12, 1.0))
    short = lax.stop_gradient(shortened(horizon))
    upper = first_depth(short._replace(rate=0 * short.rate), 0.0, roots)
    first = jnp.where(is_upper, upper, _LOWER_DEPTH * short.total_vol * roots)
    (horizon, depth), settled = lax.scan(
        one_pass, towards_meeting(horizon, first), length=scheme.passes
    )
    return horizon, jnp.where(settled[-1], depth, jnp.nan)


@dataclasses.dataclass(frozen=True)
class TwoBoundaries(ExerciseBoundary):
    """It takes what `ExerciseBoundary` leaves, all of which has a negative yield, for a put."""

    tile, takes_all, fades = 8, True, False
    failure = (
        "it has no true rho, at so high a vol and next to no rate beside a negative yield (or the "
        "reverse, for a call): give Auto steps, to price it on a lattice"
    )

    @classmethod
    def within(cls, tolerance: float) -> Self:
        return cls(next(x for least, x in _SCHEMES.items() if tolerance >= least), rare=True)

    @property
    def footprint(self) -> int:
        return 2 * super().footprint

    def is_ruled_out(self, book: Book) -> bool:
        levels = [known(level) for level in (book.rate, book.carry)]
        return all(x is not None and (x >= 0).all() for x in levels) or super().is_ruled_out(book)

    def share(self, book: Book) -> Array:
        return 1.0

    def unit_terms(self, *numbers: Array) -> tuple[Array, ...]:
        put, count = UnitPut(*numbers), len(numbers[0])
        is_lost = (put.total_vol > _WIDEST) & (jnp.abs(put.rate) < -_FAR * put.carry)
        put = put._replace(rate=_without_slope(put.rate, 1.0 * is_lost))
        negative = smaller(put.rate, _LOWEST * put.carry)
        negative = jnp.where(negative > _FAR * put.carry, lax.stop_gradient(negative), negative)
        both = UnitPut(*map(_pair, put, (-put.moneyness, put.total_vol, put.carry, put.rate)))
        limits = _pair(0 * put.rate, log(put.carry * inverse_of(negative)))
        apart = both._replace(carry=_pair(put.carry, negative))
        horizon, depth = _boundaries(self.scheme, apart, limits)
        found = premium(self.scheme, both, limits, depth, _pair(horizon, horizon))
        (above, upper), (below, mirrored) = (
            jax.tree.map(lambda x, part=part: x[part], found)
            for part in (slice(count), slice(count, None))
        )
        # What is earned above the lower boundary, back in cash; and what is earned at every spot.
        spot, (value, slope, bend) = jnp.exp(smaller(put.moneyness, 60.0)), mirrored
        lower = -spot * value, -spot * (value - slope), -spot * (value - 2 * slope + bend)
        cash, share = (jnp.exp(-x) * jnp.expm1(x * horizon) for x in (put.rate, put.carry))
        everywhere = cash - spot * share, -spot * share, -spot * share
        european, pays = put.european(), (1 - spot, -spot, -spot)

        def term(order: int) -> Array:
            """Each on its own, so that a gradient compiles only those that it needs."""
            beneath = lower[order] - everywhere[order]
            gain = upper[order] + jnp.where(horizon < 1, beneath, 0.0)
            held = european[order] + (gain if order else larger(0.0, gain))
            return jnp.where((horizon >= 1) & (below > 0), pays[order] + beneath, held)

        return jnp.where(horizon < 1, 1.0, larger(above, below)), *map(term, range(3))
