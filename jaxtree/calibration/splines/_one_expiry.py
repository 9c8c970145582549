"""The cost of one expiry's spline, above the one before it, and the search for its least."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtree.calibration._implicit import as_optimum
from jaxtree.calibration.splines import _cells as cells
from jaxtree.calibration.splines._cells import CELLS, OWN, measured, products
from jaxtree.core._pytree import Array
from jaxtree.methods._special import log1p
from jaxtree.runtime._loops import Looping, stored, traced_as
from jaxtree.trees.smiles._spline import POINTS, Knots

_ROUGH, _TILT = 0.076, 0.03  # what a smile's third derivative costs, and the slope of its gain
_INSIDE, _OUTSIDE = 0.25, 40.0  # an error's weights, on either side of the edge
_EDGE = 0.97  # as a share of a half-spread
_STALE = 40.0  # the squared error beyond which a quote loses its weight
_MARGIN = 0.02  # of the density's factor, which the penalty keeps
_ROUNDED = 0.004
_STIFFNESS = np.geomspace(1, 300, 8)  # of the penalties, round by round
_STRIDES, _SOON = np.array([1.0, 0.5, 0.2, 0.03, 2e-3, 0.0]), 1e-4
PROBES, _TIMES = np.arange(3) / 3, np.array([0.15, 0.5, 1.0])  # across a cell, and since the last
FINE_PROBES, _FINE_TIMES = np.arange(9) / 9, np.array([0.02, 0.07, 0.15, 0.3, 0.5, 0.7, 0.85, 1])
_ATTEMPTS, _LESS_WEIGHT = 5, 0.4  # at one expiry; and what each leaves of the quotes' weight
# Spreads may be so tight that no smile without arbitrage is inside them. A fit that then misses
# many quotes starts again, on half-spreads of at least these shares of the variance.
_WIDENED, _MANY = np.array([0.0, 0.003, 0.006, 0.012, 0.024]), 0.1
_RETREATS = np.array([1.0, 0.999, 0.995, 0.98, 0.95, 0.9, 0.75, 0.5, 0.25, 0.0])


class Quotes(NamedTuple):
    """Each is [expiry, quote], or one expiry's row. A weight of 0 is padding."""

    k: Array
    variance: Array
    low: Array  # the bid's
    high: Array  # the ask's
    weight: Array


class Settings(NamedTuple):
    smoothness: Array
    tolerance: Array
    most: Array  # rounds to an expiry


class Expiry(NamedTuple):
    """What the fit of one expiry needs."""

    quotes: Quotes
    level: Array  # the total variance near the money
    sizes: Array  # [point]: sqrt(1 + k**2)
    cells: Array  # [quote]
    basis: Array  # [4, quote]
    rough: Array  # the measure of the third derivative, in asinh of log strike in deviations
    tilt: Array  # and of the first
    places: Array  # [point]: that asinh

    @classmethod
    def of(cls, knots: Knots, quotes: Quotes, level: Array) -> Expiry:
        points = knots.log_strike(np.arange(POINTS))
        places, sizes = jnp.arcsinh(points / jnp.sqrt(level)), jnp.sqrt(1 + points**2)
        rough, tilt = (cells.derivative(places, sizes, order) for order in (3, 1))
        return cls(quotes, level, sizes, *cells.at_strikes(knots, quotes.k), rough, tilt, places)

    def at_quotes(self, x: Array) -> Array:
        padded = jnp.pad(x, 2)
        return sum(self.basis[i] * padded[self.cells + i] for i in range(4))

    @property
    def tolerance(self) -> Array:
        return (self.quotes.high - self.quotes.low) / 2 + 0.01 * self.quotes.variance

    def strays(self, x: Array) -> Array:
        """Each quote's error, in units of its `tolerance`."""
        return (self.at_quotes(x) - self.quotes.variance) / self.tolerance

    def by_cell(self, errors: Array, weights: Array) -> Array:
        """The normal equations of these errors in each quote's variance."""
        each = products(self.basis, errors, weights)
        return each @ (self.cells[:, None] == np.arange(CELLS)).astype(each.dtype)


def _density(k: Array, variance: Array, slope: Array, bend: Array) -> Array:
    """Gatheral's factor.

    Its first term is taken as 1 at most, so that it stays above 0 as any variance is added. That
    corner is rounded, or a search could stall on it.
    """
    inverse = 1 / jnp.maximum(variance, 1e-12)
    lean = k * slope * inverse / 2
    first = 1 - (lean + jnp.sqrt(lean**2 + _ROUNDED**2)) / 2
    return first * jnp.abs(first) - slope**2 * (inverse + 0.25) / 4 + bend / 2


def _on_the_way(times: np.ndarray, before: Array, now: Array) -> list[Array]:
    """Each [time, probe, cell]: w and its derivatives, at shares of the way from the last smile."""
    return [a + times[:, None, None] * (b - a) for a, b in zip(before, now, strict=True)]


def smoothed(one: Expiry) -> Array:
    """One expiry alone, with no thought of arbitrage. Stray quotes lose weight by degrees."""
    quotes, tolerance, flat = one.quotes, one.tolerance, one.level / one.sizes
    usual = one.level * jnp.cosh(one.places / 2)[OWN]
    measures = jnp.stack([3 * _ROUGH * one.rough, 3 * _TILT * one.tilt], axis=1) / usual
    anchor = 1e-4 * cells.coefficient() / usual

    def again(x: Array, harshness: Array) -> tuple[Array, None]:
        errors = one.strays(x)
        trust = quotes.weight / (1 + harshness * errors**2)
        sums = one.by_cell(errors * tolerance, trust / tolerance**2)
        sums += products(measures, measured(measures, x)).sum(axis=1)
        return x - cells.newton_step(sums + products(anchor, measured(anchor, x - flat))), None

    return jnp.maximum(lax.scan(again, flat, np.array([0, 0.1, 0.25]))[0], flat / 10)


class _Values(NamedTuple):
    """All that the cost depends on, which is linear in the coefficients."""

    at_quotes: Array
    shape: Array  # [3, probe, cell]: total variance, and its derivatives in log strike
    smooth: Array  # [3, cell]: what is to be near 0, but for the `SplineCost`'s offsets
    own: Array  # [cell]


class SplineCost(NamedTuple):
    """The cost of one expiry's coefficients."""

    one: Expiry
    k: Array
    shape: Array  # the measures of `_Values`
    smooth: Array
    before: Array  # the last smile's shape
    offsets: Array
    floor: Array  # [cell]
    ceiling: Array
    margin: Array
    weight: Array  # of all its quotes

    @classmethod
    def of(
        cls,
        one: Expiry,
        probes: tuple[Array, Array],
        limits: tuple[Array, Array],
        start: Array,
        smoothness: Array,
    ) -> SplineCost:
        (earlier, ceiling), usual = limits, jnp.maximum(start * one.sizes, one.level)[OWN]
        rough, tilt = (smoothness * x / usual for x in (_ROUGH * one.rough, _TILT * one.tilt))
        smooth = jnp.stack([rough, tilt, 1e-3 * cells.coefficient() * one.sizes[OWN] / usual], 1)
        offsets = jnp.stack([jnp.zeros(CELLS), measured(tilt, earlier), jnp.full(CELLS, 1e-3)])
        floor = jnp.maximum(1.0005 * earlier, one.level / one.sizes / 20)
        before = measured(probes[1], earlier)
        bounds = floor[OWN], ceiling[OWN], jnp.full(CELLS, _MARGIN)
        return cls(one, *probes, smooth, before, offsets, *bounds, jnp.ones(()))

    def widened(self, least: Array) -> SplineCost:
        quotes = self.one.quotes
        lacking = jnp.maximum(least * quotes.variance - (quotes.high - quotes.low) / 2, 0.0)
        quotes = quotes._replace(low=quotes.low - lacking, high=quotes.high + lacking)
        return self._replace(one=self.one._replace(quotes=quotes))

    def misses_many(self, x: Array) -> Array:
        weight = self.one.quotes.weight
        return jnp.sum(weight * (jnp.abs(self.one.strays(x)) > 1)) > _MANY * jnp.sum(weight)

    def values(self, x: Array) -> _Values:
        measures = self.shape, self.smooth, cells.coefficient()
        return _Values(self.one.at_quotes(x), *(measured(each, x) for each in measures))

    def errors(self, at_quotes: Array) -> tuple[Array, Array, Array]:
        """In half-spreads: from each quote, and from the edge of its spread. Then their scale."""
        quotes = self.one.quotes
        scale = 2 / (quotes.high - quotes.low)
        from_middle = (at_quotes - quotes.low) * scale - 1
        outside = from_middle - jnp.clip(from_middle, -_EDGE, _EDGE)
        return _INSIDE * (at_quotes - quotes.variance) * scale, _OUTSIDE * outside, scale

    def butterflies(self, stiffness: Array, shape: list[Array]) -> Array:
        return stiffness * jnp.minimum(_density(self.k, *shape) - self.margin, 0)

    def breaches(self, stiffness: Array, own: Array) -> tuple[Array, Array]:
        """Of the floor, and of the ceiling."""
        below, above = own / self.floor - 1, own / self.ceiling - 0.99
        return 30 * stiffness * jnp.minimum(below, 0), 100 * jnp.maximum(above, 0)

    def cost(self, stiffness: Array, values: _Values) -> Array:
        inside, outside, _ = self.errors(values.at_quotes)
        quotes = (
            _STALE * self.weight * self.one.quotes.weight * log1p((inside**2 + outside**2) / _STALE)
        )
        butterflies = self.butterflies(stiffness, _on_the_way(_TIMES, self.before, values.shape))
        rows = [*butterflies.reshape(-1, CELLS), *(values.smooth - self.offsets)]
        squares = sum(row**2 for row in (*rows, *self.breaches(stiffness, values.own)))
        return sum(map(jnp.sum, stored((quotes, squares))))

    def step(self, stiffness: Array, values: _Values) -> Array:
        """Gauss and Newton's, against the way down."""
        inside, outside, scale = self.errors(values.at_quotes)
        trust = self.weight * self.one.quotes.weight / (1 + (inside**2 + outside**2) / _STALE)
        pulls = (_INSIDE * inside + _OUTSIDE * outside) * scale
        firmness = (_INSIDE**2 + _OUTSIDE**2 * (outside != 0)) * scale**2

        shape = _on_the_way(_TIMES, self.before, values.shape)
        butterflies, pull = jax.vjp(functools.partial(self.butterflies, stiffness), shape)
        (parts,) = pull(jnp.broadcast_to(_TIMES[:, None, None], butterflies.shape))
        by_shape: Array = sum(x * self.shape[:, n, None] for n, x in enumerate(parts))
        breaches, by_own = jax.jvp(
            functools.partial(self.breaches, stiffness), (values.own,), (jnp.ones(CELLS),)
        )
        by_own = cells.coefficient()[:, None] * jnp.stack(by_own)
        slopes = jnp.hstack([by_shape.reshape(4, -1, CELLS), self.smooth, by_own])
        rough = values.smooth - self.offsets
        errors = jnp.vstack([butterflies.reshape(-1, CELLS), rough, *breaches])
        sums = products(*stored((slopes, errors))).sum(axis=1)
        return cells.newton_step(sums + self.one.by_cell(pulls / firmness, trust * firmness))

    def rooms(self, values: _Values) -> list[Array]:
        """How far each hinge is from taking hold."""
        quotes = self.one.quotes
        place = (2 * values.at_quotes - quotes.high - quotes.low) / (quotes.high - quotes.low)
        return [
            jnp.where(quotes.weight > 0, _EDGE - jnp.abs(place), 0.0),
            _density(self.k, *_on_the_way(_TIMES, self.before, values.shape)) - self.margin,
            jnp.minimum(values.own / self.floor - 1, 0.99 - values.own / self.ceiling),
        ]

    def improved(self, stiffness: Array, x: Array) -> tuple[Array, Array]:
        """After one step; and the share of the cost that a whole stride would save at its pace."""
        here = stored(self.values(x))
        step = self.step(stiffness, here)
        step = jnp.where(jnp.isfinite(step), step, 0.0)
        change = stored(self.values(step))

        def after(stride: Array) -> _Values:
            return jax.tree.map(lambda a, b: a - stride * b, here, change)

        # One stride just passes the nearest hinge, so that the next step knows of it.
        walls = [
            jnp.where((now > 0) & (soon < now), _SOON * (now + 1e-12) / (now - soon), 1.0)
            for now, soon in zip(self.rooms(here), self.rooms(after(_SOON)), strict=True)
        ]
        strides = jnp.append(jnp.min(jnp.stack([x.min() for x in stored(walls)])), _STRIDES)
        costs = jax.vmap(lambda stride: self.cost(stiffness, after(stride)))(strides)
        least = jnp.nanmin(costs)
        stride = jnp.max(jnp.where(costs == least, strides, 0.0))
        return x - stride * step, (costs[-1] - least) / (costs[-1] + 1) / (stride + 1e-12)


class Guard(NamedTuple):
    """The finer grid."""

    one: Expiry
    k: Array
    shape: Array
    earlier: Array

    def lifted(self, x: Array) -> Array:
        least = jnp.maximum(self.earlier * (1 + 1e-6), self.one.level / self.one.sizes / 100)
        return jnp.maximum(x, least)

    def shortfall(self, x: Array) -> Array:
        """In each cell, of the density's factor; 0 where there is no butterfly."""
        ends = (measured(self.shape, each) for each in (self.earlier, x))
        factors = stored(_density(self.k, *_on_the_way(_FINE_TIMES, *ends))).min(axis=(0, 1))
        # In whole steps, so that the margin which it widens stays as the quotes move a little.
        lacking = jnp.ceil(jnp.fmin(_MARGIN - factors, 0.1) * 100) / 100
        return jnp.where(factors >= _MARGIN / 12, 0.0, lacking)

    def made_safe(self, x: Array) -> tuple[Array, Array]:
        """The last smile plus a constant has no arbitrage. It goes no nearer than it must."""
        x = self.lifted(x)
        safe = self.earlier + (x - self.earlier)[POINTS // 2] / self.one.sizes

        def blend(number: Array) -> Array:
            return safe + jnp.take(_RETREATS, number) * (x - safe)

        def has_arbitrage(number: Array) -> Array:
            return (number < len(_RETREATS) - 1) & jnp.any(self.shortfall(blend(number)) > 0)

        number = lax.while_loop(has_arbitrage, lambda n: n + 1, 0)
        return blend(number), jnp.take(_RETREATS, number)


class _Attempt(NamedTuple):
    number: Array
    x: Array
    rounds: Array
    gain: Array  # of its last round
    shortfall: Array
    margin: Array
    weight: Array
    widenings: Array
    is_too_tight: Array

    def problem(self, given: SplineCost) -> SplineCost:
        wider = given.widened(jnp.take(_WIDENED, self.widenings))
        return wider._replace(margin=self.margin, weight=self.weight)


def _search(problem: SplineCost, guard: Guard, start: Array, settings: Settings) -> _Attempt:
    is_wanted = jnp.any(problem.one.quotes.weight > 0)

    def goes_on(state: tuple[Array, Array, Array]) -> Array:
        _, gain, rounds = state
        is_moving = (rounds < len(_STIFFNESS)) | (gain > settings.tolerance)
        return is_wanted & (rounds < settings.most) & is_moving

    def attempt(last: _Attempt) -> _Attempt:
        margin = last.margin + jnp.convolve(last.shortfall, np.array([0.5, 1.0, 0.5]), "same")
        weight = last.weight * jnp.where(last.number > 0, _LESS_WEIGHT, 1.0)
        kept = (last.x, margin, weight), (start, problem.margin, problem.weight)
        x, margin, weight = (jnp.where(last.is_too_tight, b, a) for a, b in zip(*kept, strict=True))
        own = last._replace(
            margin=margin, weight=weight, widenings=last.widenings + last.is_too_tight
        )
        wider = own.problem(problem)

        def one_round(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            x, _, rounds = state
            return *wider.improved(jnp.take(_STIFFNESS, rounds, mode="clip"), x), rounds + 1

        x, gain, rounds = lax.while_loop(goes_on, one_round, (x, jnp.ones(()), 0))
        shortfall, quotes = guard.shortfall(guard.lifted(x)), wider.one.quotes
        half_spreads = (quotes.high - quotes.low) / 2 / quotes.variance
        may_widen = jnp.any((quotes.weight > 0) & (half_spreads < _WIDENED[-1] * 0.99))
        is_stuck = jnp.any(shortfall > 0) & (last.number >= 1)
        is_tight = jnp.sum(quotes.weight * (half_spreads < 0.99 * _WIDENED[1]))
        is_stuck &= is_tight > jnp.sum(quotes.weight) / 2
        is_too_tight = may_widen & (wider.misses_many(x) | is_stuck)
        found = own.number + 1, x, own.rounds + rounds, gain, shortfall
        return _Attempt(*found, *own[5:8], is_too_tight)

    def has_failed(last: _Attempt) -> Array:
        is_wrong = last.is_too_tight | jnp.any(last.shortfall > 0)
        return (last.number == 0) | (is_wanted & (last.number < _ATTEMPTS) & is_wrong)

    nothing = jnp.zeros(()), jnp.zeros(()), jnp.zeros(CELLS)
    first = _Attempt(0, start, *nothing, problem.margin, problem.weight, 0, False)
    return lax.while_loop(has_failed, attempt, first)


def solved(problem: SplineCost, guard: Guard, start: Array, settings: Settings) -> tuple:
    """The optimum, whose derivatives come from the implicit function theorem; and the rounds."""
    found = _search(*lax.stop_gradient((problem, guard, start)), settings)
    last = found.problem(problem)

    def slope(x: Array) -> Array:
        with traced_as(Looping.REVERSIBLE):
            return jax.grad(lambda x: last.cost(_STIFFNESS[-1], last.values(x)))(x)

    return as_optimum(slope, found.x), found.rounds, found.gain
