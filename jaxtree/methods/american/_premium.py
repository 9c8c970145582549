"""`Auto` for American calls and puts: Black-Scholes plus a lattice's early-exercise premium.

The lattice is trinomial with odds 1/6, 2/3, 1/6, which match the normal law to its fifth moment, on
nodes that follow the forward. With premium(n) the American less the European on n steps,

    price = Black-Scholes + premium(n) + (premium(n) - premium(n / 4)) / (4**order - 1).

Everything here is a put with strike 1 and expiry 1. `benchmarks/peers.py frontier` shows the order.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtree._pytree import Array
from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.methods._elementary import fade_out, larger
from jaxtree.methods._exercise import beside_boundary, corrected, corrected_for_tangents
from jaxtree.methods._method import Method, error_by_steps
from jaxtree.methods._rollback import Band, Stepper, exp_tables, powers, rollback
from jaxtree.methods.american._unit_put import UnitPut, parabola_in
from jaxtree.runtime._derivatives import few_tangents, taylor_terms

_DEVIATIONS = 4.8  # of the band: beyond them lies 2e-6 of the chance, and far less of the premium
_ORDER = 1.35  # at which the error falls with steps, as fitted; it tends to 1.5
_MARGIN = 3  # nodes on each side of the root, for delta and gamma
_HANDOVER = 0.03  # the share of a tier's limit over which the next tier fades in


def _difficulty(put: UnitPut) -> Array:
    """A measure, fitted on random contracts, to which the lattice's error is proportional.

    The error is a share of the interest that exercise earns. A drift away from the boundary narrows
    the layer beside it, and a wide spread coarsens the nodes.
    """
    interest = larger(put.rate, 0.0) + larger(-put.carry, put.carry / 50)
    narrowing = larger(put.drift / 2, jnp.minimum(-put.drift / 10, 20.0))
    return interest * (1 + narrowing + put.spread / 3) + put.spread**2 / 100


@functools.cache
def _european_weights(band: Band) -> np.ndarray:
    """The chance of each node of the last level but one, from each node of the root's level."""
    chances = np.ones(1)
    for _ in range(band.steps - 1):
        chances = np.convolve(chances, [1 / 6, 2 / 3, 1 / 6])
    reach = int(band.offsets(band.steps - 1)[-1, 0])
    moves = np.arange(1 - band.steps, band.steps)
    starts = range(-band.margin, band.margin + 1)
    ends = [np.clip(start + moves, -reach, reach) + reach for start in starts]
    return np.array([np.bincount(end, chances, 2 * reach + 1) for end in ends])


def _lattice(put: UnitPut, band: Band, *, tables: bool, tangents: bool) -> tuple[Array, Array]:
    """American and European values at the root's level."""
    steps = band.steps
    spacing, rate, carry = put.spread * (3 / steps) ** 0.5, put.rate / steps, put.carry / steps
    drift = rate - carry - jnp.log1p(2 / 3 * jnp.sinh(spacing / 2) ** 2)
    interest, income = -jnp.expm1(-rate), -jnp.expm1(-carry)
    table_at = exp_tables(band, spacing)
    settle = corrected_for_tangents if tangents else corrected

    def spots(level: Array, offsets: np.ndarray) -> Array:
        return jnp.exp(jnp.minimum(put.moneyness + level * drift + offsets * spacing, 30.0))

    # Values are kept discounted to today; `cash` and `share` are the strike and a spot, likewise.
    def stepper(offsets: np.ndarray) -> Stepper:
        table = table_at(offsets) if tables else None

        def step(later: Array, row: Any) -> tuple[Array, Any]:
            held = later[1:-1] + (later[:-2] + later[2:] - 2 * later[1:-1]) * (1 / 6)
            cash, forgone, share, gained = row
            if tables:
                return settle(held, cash - share * table, forgone - gained * table)
            share = cash * spots(share, offsets)
            return settle(held, cash - share, forgone - share * income)

        return step

    cash = powers(0.0, -rate, steps)
    levels = jnp.arange(steps, dtype=cash.dtype)
    share = powers(put.moneyness, drift - rate, steps) if tables else levels[:, None]
    by_level = (cash, cash * interest, share, share * income)
    offsets = band.offsets(steps - 1)
    ends = spots(steps - 1, offsets)
    # The last step smooths the payoff's kink by a cubic B-spline, which has one step's variance
    # and, unlike the normal law, leaves no trace of where the strike falls between nodes.
    place = (put.moneyness + (steps - 1) * drift + rate - carry) / spacing + offsets
    distance = jnp.where(place < 0, -place, place)
    bump = (larger(2 - distance, 0.0) ** 5 - 4 * larger(1 - distance, 0.0) ** 5) / 120
    forward = (1 - interest) - ends * (1 - income)
    european = jnp.where(place < 0, forward, 0.0) + (1 - interest) * spacing * bump
    american, _ = settle(european, 1 - ends, interest - ends * income)
    weights = _european_weights(band).astype(cash.dtype)
    return (
        rollback(band, cash[-1] * american, steps - 1, stepper, by_level),
        cash[-1] * jnp.dot(weights, european, precision=lax.Precision.HIGHEST),
    )


@dataclasses.dataclass(frozen=True)
class PremiumLattice(Method):
    """One tier: it takes the contracts whose difficulty is below `hardest`."""

    steps: int  # a multiple of 4
    hardest: float
    stages: int
    rare: bool
    behind_boundary: bool = False  # which leaves it only negative rates and yields

    needs = frozenset({has.EARLY_EXERCISE})
    fades = True

    @property
    def is_rare(self) -> bool:
        return self.rare

    @property
    def footprint(self) -> int:
        return 6 * self.steps + 512

    @property
    def takes_all(self) -> bool:
        return math.isinf(self.hardest)

    def is_ruled_out(self, book: Book) -> bool:
        return self.behind_boundary and all(map(_is_never_negative, (book.rate, book.carry)))

    def share(self, book: Book) -> Array:
        if self.takes_all:
            return 1.0
        return fade_out((_difficulty(UnitPut.of(book)) / self.hardest - 1) / _HANDOVER)

    def _unit_terms(self, tangents: bool, *numbers: Array) -> tuple[Array, ...]:
        """The value, 1 if it is exercised, and the first two derivatives in moneyness."""
        put = UnitPut(*numbers)
        tables = math.isfinite(self.hardest)  # the hardest contracts could overflow them
        put = put._replace(
            moneyness=jnp.clip(put.moneyness, -45.0, 45.0) if tables else put.moneyness
        )
        lattice = functools.partial(_lattice, put, tables=tables, tangents=tangents)
        fine, held = lattice(Band(3, self.steps, _DEVIATIONS, 0.0, self.stages, _MARGIN))
        coarse, coarse_held = lattice(Band(3, self.steps // 4, _DEVIATIONS))
        spacing = put.spread * (3 / self.steps) ** 0.5
        premium, european = fine - held, put.european()
        value = european[0] + premium[_MARGIN]
        value += (premium[_MARGIN] - (coarse - coarse_held)[0]) / (4**_ORDER - 1)

        places = np.arange(-_MARGIN, _MARGIN + 1.0)[:, None]
        spots = jnp.exp(jnp.minimum(put.moneyness + places * spacing, 45.0))
        excess, rounding = fine - (1 - spots), 4 * jnp.finfo(fine.dtype).eps
        exercised = excess < rounding
        # The corrections fade out towards the boundary, where the time value must reach 0.
        here, correction = larger(excess[_MARGIN], 1e-18), value - fine[_MARGIN]
        withheld = correction * jnp.abs(correction) / (here + jnp.abs(correction))
        value = larger(european[0], value - withheld)

        odd, even = premium[4:6] - premium[2:0:-1], premium[4:6] + premium[2:0:-1] - 2 * premium[3]
        slopes = jnp.stack(european[1:]) + jnp.stack(
            [(8 * odd[0] - odd[1]) / (12 * spacing), (16 * even[0] - even[1]) / (12 * spacing**2)]
        )
        below, above = exercised[1] | exercised[2], exercised[4] | exercised[5]
        outward = jnp.where(below, excess[_MARGIN + 1 :], excess[_MARGIN - 1 :: -1])
        one_sided = (below != above) & (outward[0] > 16 * rounding)
        outward = jnp.where(one_sided, outward, np.arange(2.0, 5.0)[:, None])
        here = jnp.where(one_sided, here + correction - withheld, 1.0)

        def curvature(shift: Array) -> Array:
            cost = put.rate - put.carry * jnp.exp(put.moneyness + shift)
            return larger(cost, 1e-12) / put.spread**2

        shifts = places[_MARGIN + 1 :] * jnp.where(below, spacing, -spacing)
        beside = beside_boundary(here, shifts, outward, curvature)
        slopes = jnp.where(one_sided, beside - spots[_MARGIN], slopes)
        return value, exercised[_MARGIN].astype(value.dtype), slopes[0], slopes[1]

    def price(self, book: Book) -> Array:
        def value(*numbers: Array) -> tuple[Array, ...]:
            return self._unit_terms(False, *numbers)[:2]

        def with_slopes(moneyness: Array, *others: Array) -> tuple[Array, ...]:
            unit_terms = few_tangents(
                *(functools.partial(self._unit_terms, flag) for flag in (False, True))
            )
            return _near(unit_terms(lax.stop_gradient(moneyness), *others), moneyness)

        return _in_money(book, book.spot, *few_tangents(value, with_slopes)(*UnitPut.of(book)))

    def error(self, book: Book, price: Array) -> Array:
        counts = 2 * self.steps, 4 * max(self.steps // 8, 2)
        return error_by_steps(
            price, *(dataclasses.replace(self, steps=n).price(book) for n in counts)
        )

    def with_spot_greeks(self, book: Book) -> Array:
        moneyness, *others = UnitPut.of(book)
        unit = self._unit_terms(
            True, lax.stop_gradient(moneyness), *others
        )  # `_near` moves with it

        def value(spot: Array) -> Array:
            return _in_money(book, spot, *_near(unit, -book.sign * jnp.log(spot / book.strike)))

        return taylor_terms(value, book.spot)


def _is_never_negative(level: Any) -> bool:
    if isinstance(level, jax.core.Tracer):
        return False
    if isinstance(level, jax.Array) and level.is_fully_addressable:
        level = jax.device_get(level)
    return isinstance(level, float | np.ndarray) and not np.any(level < 0)


def _near(unit: tuple[Array, ...], moneyness: Array) -> tuple[Array, Array]:
    value, exercised, slope, bend = unit
    return parabola_in(moneyness, value, slope, bend), exercised


def _in_money(book: Book, spot: Array, value: Array, exercised: Array) -> Array:
    held = value * jnp.where(book.call > 0, spot, book.strike)
    return jnp.where(exercised > 0, book.sign * (spot - book.strike), held)
