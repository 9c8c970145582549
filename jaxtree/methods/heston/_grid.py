"""Early exercise and cash dividends under Heston's model, by backward induction on a grid.

Each contract is walked back beside a European that the formula can price, and gets that one's
error taken off. Exercise is by Ikonen and Toivanen's (2009) splitting: what it added in one step
pushes the values in the next. Two grids are extrapolated, one with half the nodes each way and a
quarter of the steps.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtree._pytree import Array
from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.methods._elementary import fade_out, larger, smaller
from jaxtree.methods._method import Method, error_by_steps, parabola
from jaxtree.methods.dated._sampling import lagrange
from jaxtree.methods.exotic._grids import ramp
from jaxtree.methods.heston._adi import Operator, change_in
from jaxtree.methods.heston._dates import Moment, Steps, counts_of, steps_of
from jaxtree.methods.heston._fourier import european
from jaxtree.runtime._derivatives import taylor_terms
from jaxtree.runtime._loops import branches_are_cheap, either, stored
from jaxtree.trees._heston import STOCHASTIC_VOL, Heston

USUAL_STEPS = 64
_DEVIATIONS, _WIDEST = 4.0, 7.0  # the reach of the spots; and its limit, in logs
_CROWDING = 0.8  # deviations around spot, within which the nodes are about evenly spaced
_VOL_DEVIATIONS = 3.0  # the reach of the variances' roots
# An exercised value has no error, so a correction fades in as the time value grows to so many times
# its size: the control's; and the coarse grid's, whose wide cells reach across the boundary.
_ROOM = (2.0, 32.0)


class Size(NamedTuple):
    half: int  # cells on each side of spot
    cells: int  # of variance
    steps: int
    split: int


def _vol_spread(tree: Heston, expiry: Array) -> Array:
    """The deviation of the variance's root at expiry."""
    return tree.vol_of_vol / 2 * jnp.sqrt(tree.memory(expiry))


def _spots(tree: Heston, expiry: Array, half: int) -> Array:
    """As shares of today's."""
    least = 1e-5 if expiry.dtype == jnp.float64 else 2e-3
    spread = larger(jnp.sqrt(tree.total_variance(expiry)), least)
    reach = _DEVIATIONS * (spread + _vol_spread(tree, expiry) * jnp.sqrt(expiry) / 2)
    scale = smaller(_CROWDING * spread, 1.0)
    places = np.linspace(-1, 1, 2 * half + 1)[:, None].astype(spread.dtype)
    return jnp.exp(scale * jnp.sinh(places * jnp.arcsinh(smaller(reach, _WIDEST) / scale)))


def _variances(tree: Heston, expiry: Array, cells: int) -> Array:
    """They span today's and the long run's, so that the drift points inwards at both ends."""
    now, later = jnp.sqrt(tree.variance), jnp.sqrt(tree.long_variance)
    margin = _VOL_DEVIATIONS * _vol_spread(tree, expiry) + 0.005
    low, high = larger(smaller(now, later) - margin, 0.0), larger(now, later) + margin
    scale = larger(jnp.sqrt(tree.total_variance(expiry) / expiry), 0.02)
    ends = [jnp.arcsinh((end - now) / scale) for end in (low, high)]
    places = np.linspace(0, 1, cells + 1)[:, None].astype(now.dtype)
    return (now + scale * jnp.sinh(ends[0] + places * (ends[1] - ends[0]))) ** 2


def _at_variance(values: Array, variances: Array, variance: Array) -> Array:
    """From [spot, variance, lane] to [spot, lane], by the cubic through the nearest four."""
    first = jnp.clip(jnp.sum(variances <= variance, axis=0) - 2, 0, len(variances) - 4)
    chosen = [np.arange(len(variances))[:, None] == first + k for k in range(4)]
    knots = [jnp.sum(variances * row, axis=0) for row in chosen]
    width = knots[3] - knots[0]
    knots, at = [knot / width for knot in knots], variance / width
    weights = sum(row * lagrange(at, knots, k) for k, row in enumerate(chosen))
    return jnp.sum(values * weights, axis=1)


def _gain(sign: Array, nodes: Array, moment: Moment) -> Array:
    return sign * (moment.shares * larger(nodes - moment.paid, 0.0) + moment.escrow - moment.cash)


def _chosen(gain: Array) -> Array:
    """max(gain, 0), such that a price does not depend on where its kink falls between spots."""
    return ramp(gain, jnp.sqrt(jnp.asarray(jnp.gradient(gain, axis=0)) ** 2 + 1e-24))[0]


def _walk(operator: Operator, nodes: Array, sign: Array, american: Array, steps: Steps) -> Array:
    """Today's values [spot, variance, lane]. `steps` are [step, lane]."""

    def one_step(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        values, push = state
        _, length, after, before, is_date = stored(
            jax.tree.map(lambda x: x[number], steps._replace(count=None))
        )
        risky = stored(larger(nodes - after.paid, 0.0))
        held = values + change_in(operator, values, risky, length, push) - length * push
        gain = stored(_gain(sign, nodes, after))
        added = jnp.where(american & (gain > 0), larger(gain - held, 0.0), 0.0)
        values = jnp.where(length > 0, held + added, values)
        push = jnp.where(is_date, 0.0, added / larger(length, 1e-12))

        def on_date() -> Array:
            excess = stored(_gain(sign, nodes, before) - values)
            return values + jnp.where(is_date, _chosen(excess), 0.0)

        return either(jnp.any(is_date), on_date, lambda: values), push

    after, before = (Moment(*(x[0] for x in moment)) for moment in (steps.after, steps.before))
    escapes = steps.is_date[0] & (sign > 0)  # a call that is exercised before expiry's own drop
    values = _chosen(jnp.where(escapes, _gain(sign, nodes, before), _gain(sign, nodes, after)))
    values = values + jnp.zeros_like(operator.variances)
    count: Any = len(steps.length)
    count = jnp.max(steps.count).astype(int) + 1 if branches_are_cheap() else count
    return lax.fori_loop(1, count, one_step, (values, jnp.zeros_like(values)))[0]


def _control(steps: Steps, expiry: Array) -> Steps:
    """The European with the same payoff, whose dividends' share of the risk is their mean."""
    after = steps.after
    paid = smaller(jnp.sum(after.paid * steps.length, axis=0) / expiry, 0.5)
    cash = after.cash[0] - after.escrow[0] + after.shares[0] * (after.paid[0] - paid)
    fixed = Moment(*(x + 0 * after.paid for x in (paid, after.shares[0], 0.0, cash)))
    return steps._replace(after=fixed, before=fixed, is_date=jnp.zeros_like(steps.is_date))


def _on_grid(book: Book, unit: Array, size: Size) -> tuple[Array, Array, Moment]:
    """The `parabola` at spot of the contracts and of their controls, and the controls' terms."""
    steps = jax.vmap(lambda one: steps_of(one, size.steps, size.split), out_axes=-1)(book)
    after, before = (
        Moment(x.paid / unit, x.shares, x.escrow / unit, x.cash / unit)
        for x in (steps.after, steps.before)
    )
    steps = steps._replace(after=after, before=before)
    control, fixed = _control(steps, book.expiry), lax.stop_gradient((book.tree, book.expiry))
    own = book.tree, book.sign, _spots(*fixed, size.half), _variances(*fixed, size.cells)
    lanes = jax.tree.map(lambda *pair: jnp.concatenate(pair, axis=-1), (own, steps), (own, control))
    (tree, sign, spots, variances), steps = stored(lanes)
    american = jnp.pad(book.american > 0, (0, len(unit)))
    values = _walk(Operator.of(tree, spots, variances), spots[:, None], sign, american, steps)
    around = slice(size.half - 1, size.half + 2)
    terms = parabola(spots[around], _at_variance(values[around], variances, tree.variance))
    return terms[:, : len(unit)], terms[:, len(unit) :], Moment(*(x[0] for x in control.after))


@dataclasses.dataclass(frozen=True)
class HestonGrid(Method):
    steps: float = USUAL_STEPS

    supports = frozenset({STOCHASTIC_VOL, has.RATE_CURVE, *has.EXERCISE, *has.DIVIDENDS})
    is_sorted = True
    tile = 8

    @property
    def sizes(self) -> tuple[Size, Size]:
        """The fine and the coarse. The error falls as the steps, and as the cells' squares."""
        fineness = math.sqrt(self.steps / USUAL_STEPS)
        half, cells = (max(round(count * fineness), 3) for count in (16, 10))
        steps = max(round(self.steps / 4), 1)
        return Size(2 * half, 2 * cells, steps, 4), Size(half, cells, steps, 1)

    @property
    def footprint(self) -> int:
        return 128 * self.sizes[0].half * self.sizes[0].cells + 4096

    def sort_key(self, book: Book) -> tuple[Array, ...]:
        return (jnp.sum(counts_of(book, USUAL_STEPS // 4)),)

    def with_spot_greeks(self, book: Book) -> Array:
        life = 1e-12 if book.spot.dtype == jnp.float64 else 1e-6
        book = book._with(expiry=larger(life, book.expiry))
        risky = book.spot - jax.vmap(lambda one: one.escrow(jnp.zeros(())))(book)
        unit = lax.stop_gradient(larger(risky, 1e-9 * book.strike + 1e-20))
        (fine, control, end), (coarse, rough, _) = (
            _on_grid(book, unit, size) for size in self.sizes
        )
        exact = european(book.tree, book.expiry, book.sign, end.shares * (1 - end.paid), end.cash)
        exact *= jnp.stack([jnp.ones_like(unit), end.shares, end.shares**2])
        pays, allowed = taylor_terms(book.pays, book.spot), jax.vmap(Book.exercisable_now)(book)
        ends = (book.american > 0) & (pays[0] > 0)
        excess = lax.stop_gradient(larger(fine[0] - pays[0] / unit, 0.0))

        def faded(correction: Array, room: float) -> Array:
            share = 1 - fade_out(excess / (room * lax.stop_gradient(jnp.abs(correction[0])) + 1e-7))
            return correction * jnp.where(ends, share, 1.0)

        by_control, by_coarse = exact - control, (fine - control - coarse + rough) / 3
        value, delta, gamma = fine + faded(by_control, _ROOM[0]) + faded(by_coarse, _ROOM[1])
        # The nodes do not move with spot, so its derivatives are put in by hand.
        shift = (risky - lax.stop_gradient(risky)) / unit
        value = unit * (value + shift * (delta + shift * gamma / 2))
        terms = jnp.stack([value, delta + shift * gamma, gamma / unit])
        terms, rounding = jnp.where(value < 0, 0.0, terms), 4 * jnp.finfo(unit.dtype).eps + 1e-9
        return jnp.where(allowed & ((pays[0] > value) | (ends & (excess < rounding))), pays, terms)

    def price(self, book: Book) -> Array:
        return self.with_spot_greeks(book)[0]

    def error(self, book: Book, price: Array) -> Array:
        return error_by_steps(price, *(HestonGrid(self.steps * x).price(book) for x in (1.7, 0.5)))
