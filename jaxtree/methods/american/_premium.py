"""`Auto(steps=...)` for Americans: Black-Scholes plus a lattice's early-exercise premium.

The lattice is trinomial with odds 1/6, 2/3, 1/6, which match the normal law to its fifth moment, on
nodes that follow the forward. With premium(n) the American less the European on n steps,

    price = Black-Scholes + premium(n) + (premium(n) - premium(n / 4)) / (4**order - 1).

Everything here is a put with strike 1 and expiry 1. `benchmarks/peers.py frontier` shows the order.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.core._pytree import Array
from jaxtree.methods._elementary import dot, fade_out, larger
from jaxtree.methods._exercise import beside_boundary, corrected
from jaxtree.methods._method import Method, error_by_steps
from jaxtree.methods._rollback import Band, Stepper, exp_tables, powers, rollback
from jaxtree.methods.american._unit_put import UnitPut
from jaxtree.runtime._derivatives import derivatives_from, few_tangents, parabola_in, taylor_terms
from jaxtree.runtime._loops import walk

_DEVIATIONS = 4.8  # of the band: beyond them lies 2e-6 of the chance, and far less of the premium
_ORDER = 1.35  # at which the error falls with steps, as fitted; it tends to 1.5
_MARGIN = 3  # nodes on each side of the root, for delta and gamma
_HANDOVER = 0.03  # the share of a tier's limit over which the next tier fades in


def _difficulty(put: UnitPut) -> Array:
    """A measure, fitted on random contracts, to which the lattice's error is proportional.

    The error is a share of the interest that exercise earns. A drift away from the boundary narrows
    the layer beside it, and a large total vol coarsens the nodes.
    """
    interest = larger(put.rate, 0.0) + larger(-put.carry, put.carry / 50)
    narrowing = larger(put.drift / 2, jnp.minimum(-put.drift / 10, 20.0))
    return interest * (1 + narrowing + put.total_vol / 3) + put.total_vol**2 / 100


@functools.cache
def _european_weights(steps: int, nodes: int, margin: int) -> np.ndarray:
    """The chance of each node of the last level but one, from each node of the root's level."""
    chances = np.ones(1)
    for _ in range(steps - 1):
        chances = np.convolve(chances, [1 / 6, 2 / 3, 1 / 6])
    moves = np.arange(1 - steps, steps) + nodes // 2
    ends = [np.clip(start + moves, 0, nodes - 1) for start in range(-margin, margin + 1)]
    return np.array([np.bincount(end, chances, nodes) for end in ends])


class _Step(NamedTuple):
    """One step's numbers. Values are kept discounted to today."""

    moneyness: Array
    spacing: Array
    drift: Array  # of the nodes
    rate: Array
    carry: Array
    interest: Array  # what waiting forgoes, on the strike,
    income: Array  # and gains, on a share

    @classmethod
    def of(cls, put: UnitPut, steps: Array) -> _Step:
        spacing, rate, carry = (
            put.total_vol * (3 / steps) ** 0.5,
            put.rate / steps,
            put.carry / steps,
        )
        drift = rate - carry - jnp.log1p(2 / 3 * jnp.sinh(spacing / 2) ** 2)
        return cls(
            put.moneyness, spacing, drift, rate, carry, -jnp.expm1(-rate), -jnp.expm1(-carry)
        )

    def spots(self, level: Array, offsets: Array) -> Array:
        return jnp.exp(
            jnp.minimum(self.moneyness + level * self.drift + offsets * self.spacing, 30)
        )

    def last_values(self, level: Array, offsets: Array) -> tuple[Array, Array]:
        """The American's and the European's, at the last level but one.

        The last step smooths the payoff's kink by a cubic B-spline, which has one step's variance
        and, unlike the normal law, leaves no trace of where the strike falls between nodes.
        """
        ends, forward = self.spots(level, offsets), self.rate - self.carry
        place = (self.moneyness + level * self.drift + forward) / self.spacing + offsets
        distance = jnp.where(place < 0, -place, place)
        bump = (larger(2 - distance, 0.0) ** 5 - 4 * larger(1 - distance, 0.0) ** 5) / 120
        european = jnp.where(place < 0, 1 - self.interest - ends * (1 - self.income), 0.0)
        european += (1 - self.interest) * self.spacing * bump
        american = corrected(european, 1 - ends, self.interest - ends * self.income)
        return jnp.exp(-self.rate * level) * american, jnp.exp(-self.rate * level) * european


def _mean(later: Array) -> Array:
    return later[1:-1] + (later[:-2] + later[2:] - 2 * later[1:-1]) * (1 / 6)


def _tuned(put: UnitPut, band: Band) -> tuple[Array, Array]:
    """American and European values at the root's level, from tables and a band in stages."""
    step, steps = _Step.of(put, band.steps), band.steps
    table_at = exp_tables(band, step.spacing)

    def stepper(offsets: np.ndarray) -> Stepper:
        table = table_at(offsets)

        def back(later: Array, row: Any) -> tuple[Array, Any]:
            cash, share, interest, income = row
            return corrected(_mean(later), cash - share * table, interest - income * table), ()

        return back

    cash, share = (
        powers(0.0, -step.rate, steps),
        powers(put.moneyness, step.drift - step.rate, steps),
    )
    american, european = step.last_values(steps - 1, band.offsets(steps - 1))
    by_level = (cash, share, cash * step.interest, share * step.income)
    weights = _european_weights(steps, len(european), band.margin).astype(cash.dtype)
    return rollback(band, american, steps - 1, stepper, by_level), dot(weights, european)


def _sturdy(put: UnitPut, counts: tuple[int, int]) -> list[tuple[Array, Array]]:
    """The same on each of two counts of steps, for contracts that could overflow tables.

    A `jit` must compile it, though few contracts come here. So it is one plain loop, whose
    count is data.
    """
    offsets = Band(3, counts[0], _DEVIATIONS, margin=_MARGIN).offsets(counts[0] - 1)

    def lattice(terms: tuple[Array, Array]) -> tuple[Array, Array]:
        (steps, weights), step = terms, _Step.of(put, terms[0])

        def back(state: tuple[Array, Array]) -> tuple[Array, Array]:
            level, later = state[0] - 1, state[1]
            cash, spots = jnp.exp(-step.rate * level), step.spots(level, offsets[1:-1])
            cost = cash * (step.interest - spots * step.income)
            inner = corrected(_mean(later), cash * (1 - spots), cost)
            return level, jnp.concatenate([later[:1], inner, later[-1:]])

        american, european = step.last_values(steps - 1, offsets)
        american = walk(lambda state: state[0] > 0, back, (steps - 1, american), counts[0])[1]
        return american[len(offsets) // 2 - _MARGIN :][: 2 * _MARGIN + 1], dot(weights, european)

    weights = [_european_weights(count, len(offsets), _MARGIN) for count in counts]
    found = lax.map(lattice, tuple(np.array(x, put.rate.dtype) for x in (counts, weights)))
    return list(zip(*found, strict=True))


@dataclasses.dataclass(frozen=True)
class PremiumLattice(Method):
    """One tier: it takes the contracts whose difficulty is below `hardest`."""

    steps: int  # a multiple of 4
    hardest: float
    stages: int
    rare: bool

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

    def share(self, book: Book) -> Array:
        if self.takes_all:
            return 1.0
        return fade_out((_difficulty(UnitPut.of(book)) / self.hardest - 1) / _HANDOVER)

    def _unit_terms(self, *numbers: Array) -> tuple[Array, ...]:
        """The value, 1 if it is exercised, and the first two derivatives in moneyness."""
        put = UnitPut(*numbers)
        if self.takes_all:
            (fine, held), (coarse, coarse_held) = _sturdy(put, (self.steps, self.steps // 4))
        else:
            put = put._replace(moneyness=jnp.clip(put.moneyness, -45.0, 45.0))
            fine, held = _tuned(put, Band(3, self.steps, _DEVIATIONS, 0.0, self.stages, _MARGIN))
            coarse, coarse_held = _tuned(put, Band(3, self.steps // 4, _DEVIATIONS))
        spacing = put.total_vol * (3 / self.steps) ** 0.5
        premium, european = fine - held, put.european()
        value = european[0] + premium[_MARGIN]
        value += (premium[_MARGIN] - (coarse - coarse_held)[len(coarse) // 2]) / (4**_ORDER - 1)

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
            return larger(cost, 1e-12) / put.total_vol**2

        shifts = places[_MARGIN + 1 :] * jnp.where(below, spacing, -spacing)
        beside = beside_boundary(here, shifts, outward, curvature)
        slopes = jnp.where(one_sided, beside - spots[_MARGIN], slopes)
        return value, exercised[_MARGIN].astype(value.dtype), slopes[0], slopes[1]

    def price(self, book: Book) -> Array:
        def with_slopes(moneyness: Array, *others: Array) -> tuple[Array, ...]:
            unit = few_tangents(self._unit_terms)(lax.stop_gradient(moneyness), *others)
            return _near(unit, moneyness)

        value = derivatives_from(lambda *put: self._unit_terms(*put)[:2], with_slopes)
        return _in_money(book, book.spot, *value(*UnitPut.of(book)))

    def error(self, book: Book, price: Array) -> Array:
        counts = 2 * self.steps, 4 * max(self.steps // 8, 2)
        return error_by_steps(
            price, *(dataclasses.replace(self, steps=n).price(book) for n in counts)
        )

    def with_spot_greeks(self, book: Book) -> Array:
        moneyness, *others = UnitPut.of(book)
        unit = self._unit_terms(lax.stop_gradient(moneyness), *others)  # `_near` moves with it

        def value(spot: Array) -> Array:
            return _in_money(book, spot, *_near(unit, -book.sign * jnp.log(spot / book.strike)))

        return taylor_terms(value, book.spot)


def _near(unit: tuple[Array, ...], moneyness: Array) -> tuple[Array, Array]:
    value, exercised, slope, bend = unit
    return parabola_in(moneyness, value, slope, bend), exercised


def _in_money(book: Book, spot: Array, value: Array, exercised: Array) -> Array:
    held = value * jnp.where(book.call > 0, spot, book.strike)
    return jnp.where(exercised > 0, book.sign * (spot - book.strike), held)
