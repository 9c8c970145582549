"""The coefficients of a `VolSurface`, from quotes that are total variances. All of it is JAX.

Each expiry is first smoothed alone. That shows which are out of line with the rest, and how high
each may go where it has no quotes. Then they are fitted in order, each above the last, by
Gauss-Newton steps on hinge penalties. Last, a much finer grid looks for any arbitrage that is left,
and the smile is drawn towards a safe one until there is none.

Every residual depends on the four coefficients of one cell. So four tangents give the whole
Jacobian, and the normal equations are put together from blocks of four by four.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_factor, cho_solve

from jaxtree._pytree import Array
from jaxtree.trees._spline import POINTS, Knots

_ROUGH, _TILT = 0.076, 0.03  # what a smile's third derivative costs, and the slope of its gain
_INSIDE, _OUTSIDE, _EDGE = (
    0.3,
    4.0,
    0.8,
)  # an error's weights, either side of this share of a spread
_STALE = 16.0  # the squared error beyond which a quote loses its say
_LITTLE_SAY = 1e-3  # of the quotes of an expiry that is out of line
_MARGIN = 0.012  # of the density's factor, which the penalty keeps
_STIFFNESS = np.geomspace(3, 1000, 9)  # of the penalties, round by round
_STRIDES = np.array([1.0, 0.4, 0.12, 0.02, 2e-3, 1e-4, 0.0])
_PROBES, _TIMES = np.arange(3) / 3, np.array([0.15, 0.5, 1.0])  # across a cell, and since the last
_FINE_PROBES, _FINE_TIMES = np.arange(9) / 9, np.array([0.02, 0.07, 0.15, 0.3, 0.5, 0.7, 0.85, 1])
_RETREATS = np.array([1.0, 0.999, 0.995, 0.98, 0.95, 0.9, 0.75, 0.5, 0.25, 0.0])
_WINDOWS = Knots(1.0, 1.0).windows


class Quotes(NamedTuple):
    """Each is [expiry, quote], or one expiry's row. A weight of 0 is padding."""

    k: Array
    variance: Array
    low: Array  # the bid's
    high: Array  # the ask's
    weight: Array


class Found(NamedTuple):
    coefficients: Array  # [expiry, point]
    scale: Array
    reach: Array
    rounds: Array  # [expiry], as are the rest
    is_out_of_line: Array
    kept: Array  # of the fitted smile, against the safe one


class _Expiry(NamedTuple):
    """What the fit of one expiry needs."""

    quotes: Quotes
    cells: Array  # [quote]
    basis: Array  # [quote, 4]
    level: Array  # the total variance near the money
    places: Array  # [point]: asinh of each knot's log strike in deviations
    sizes: Array  # [point]: sqrt(1 + k**2)


Residuals = Callable[[Array], Array]  # from [cell, 4] to [cell, any]


def _probes(knots: Knots, shares: np.ndarray) -> tuple[Array, Array]:
    """Log strikes [cell, probe]; and weights [3, cell, probe, 4] for w, dw/dk and d2w/dk2."""
    cells = np.arange(POINTS + 1.0)[:, None]

    def weights(k: Array) -> Array:
        place = jnp.arcsinh(k / knots.scale) / jnp.arcsinh(knots.reach / knots.scale)
        return knots.weights(k, (place + 1) * (POINTS - 1) / 2 + 1 - cells)

    def with_slope(k: Array) -> tuple[Array, Array]:
        return jax.jvp(weights, (k,), (jnp.ones_like(k),))

    k = knots.log_strike(cells + shares - 1)
    (value, slope), (_, bend) = jax.jvp(with_slope, (k,), (jnp.ones_like(k),))
    return k, jnp.stack([value, slope, bend])


def _density(probes: tuple[Array, Array], times: Array, earlier: Array, windows: Array) -> Array:
    """Gatheral's factor [cell, time * probe], at shares of the way from the last smile to this.

    Its first term is taken as 1 at most, so that it stays above 0 as any variance is added.
    """
    k, weights = probes
    now, before = (jnp.sum(weights * x[:, None], axis=-1)[:, :, None] for x in (windows, earlier))
    variance, slope, bend = before + times[:, None] * (now - before)
    variance = jnp.maximum(variance, 1e-12)
    first = jnp.minimum(1 - k[:, None] * slope / (2 * variance), 1.0)
    found = first * jnp.abs(first) - slope**2 * (1 / variance + 0.25) / 4 + bend / 2
    return found.reshape(len(k), -1)


def _difference(one: _Expiry, windows: Array, order: int) -> Array:
    """[cell, 1]: a derivative of total variance in `places`, times the root of the cell's width."""
    values, places = (windows * one.sizes[_WINDOWS])[:, 1 - order // 2 :], one.places[_WINDOWS]
    is_inner = np.all(np.diff(_WINDOWS) > 0, axis=1)[:, None]
    places = jnp.where(is_inner, places, np.arange(4.0))[:, 1 - order // 2 :]
    for n in range(1, order + 1):
        values = n * jnp.diff(values) / (places[:, n:] - places[:, :-n])
    return is_inner * values[:, :1] * jnp.sqrt(jnp.diff(places[:, :2]))


def _newton_step(one: _Expiry, pulls: Array, firmness: Array, others: Residuals, x: Array) -> Array:
    """`pulls` and `firmness` are the first and second derivatives of half of each quote's cost."""
    residuals, line = jax.linearize(others, x[_WINDOWS])
    slopes = jax.vmap(lambda row: line(jnp.broadcast_to(row, _WINDOWS.shape)))(jnp.eye(4))
    each = (
        one.basis[:, :, None]
        * jnp.append(one.basis * firmness[:, None], pulls[:, None], 1)[:, None]
    )
    members = (np.arange(POINTS + 1)[:, None] == one.cells).astype(x.dtype)
    blocks = (members @ each.reshape(-1, 20)).reshape(-1, 4, 5)
    blocks += jnp.einsum("icr,jcr->cij", slopes, jnp.append(slopes, residuals[None], 0))
    matrix = (
        jnp.zeros((POINTS, POINTS)).at[_WINDOWS[:, :, None], _WINDOWS[:, None]].add(blocks[..., :4])
    )
    gradient = jnp.zeros(POINTS).at[_WINDOWS].add(blocks[..., 4])
    return cho_solve(cho_factor(matrix * (1 + 1e-13 * np.eye(POINTS))), gradient)


def _at_quotes(one: _Expiry, x: Array) -> Array:
    return jnp.sum(x[_WINDOWS][one.cells] * one.basis, axis=-1)


def _smoothed(one: _Expiry) -> Array:
    """One expiry alone, with no thought of arbitrage. Stray quotes lose their say by degrees."""
    quotes, usual = one.quotes, one.level * jnp.cosh(one.places / 2)[_WINDOWS[:, 1:2]]
    doubt = (quotes.high - quotes.low) / 2 + 0.01 * quotes.variance

    def others(windows: Array) -> Array:
        rough, tilt = (_difference(one, windows, order) / usual for order in (3, 1))
        ends = (windows[:, :1] - one.level / one.sizes[_WINDOWS[:, :1]]) / usual
        return jnp.hstack([3 * _ROUGH * rough, 3 * _TILT * tilt, 1e-4 * ends])

    def again(x: Array, say: Array) -> tuple[Array, None]:
        errors = (_at_quotes(one, x) - quotes.variance) / doubt
        trust = quotes.weight / (1 + say * errors**2)
        return x - _newton_step(one, trust * errors / doubt, trust / doubt**2, others, x), None

    found = lax.scan(again, one.level / one.sizes, np.array([0, 0.1, 0.25]))[0]
    return jnp.maximum(found, one.level / one.sizes / 10)


def _ceilings(first: Array, is_quoted: Array, doubt: Array) -> tuple[Array, Array]:
    """How high each expiry may go, so as to leave room for later ones; and which are out of line.

    Of two expiries that are in the wrong order, that is the one that clashes with more, or else the
    one with more `doubt`, which is under 1.
    """
    is_later = np.arange(len(first))[:, None] < np.arange(len(first))
    both = is_quoted[:, None] & is_quoted
    above = jnp.sum(both & (first[:, None] > 1.03 * first), axis=-1)
    clashes = is_later & (4 * above > jnp.sum(both, axis=-1))
    clashes |= clashes.T
    blame = clashes.sum(axis=1) + doubt - 1e-9 * np.arange(len(first))
    is_bad = jnp.any(clashes & (blame[:, None] > blame), axis=1)
    limits = jnp.where(is_later[..., None] & is_quoted & ~is_bad[:, None], first, 1e6).min(axis=1)
    return jnp.where(is_quoted & ~is_bad[:, None], 1e6, limits), is_bad


class _Problem(NamedTuple):
    """The cost of one expiry's coefficients."""

    one: _Expiry
    probes: tuple[Array, Array]
    earlier: Array
    ceiling: Array
    usual: Array  # about the total variance at each point
    smoothness: Array

    def errors(self, x: Array) -> tuple[Array, Array, Array]:
        """In half-spreads: from each quote, and from the edge of its spread. Then a half-spread."""
        quotes, model = self.one.quotes, _at_quotes(self.one, x)
        half = (quotes.high - quotes.low) / 2
        from_middle = (model - quotes.low) / half - 1
        outside = from_middle - jnp.clip(from_middle, -_EDGE, _EDGE)
        return _INSIDE * (model - quotes.variance) / half, _OUTSIDE * outside, half

    def others(self, stiffness: Array, windows: Array) -> Array:
        one, earlier, own = self.one, self.earlier[_WINDOWS], _WINDOWS[:, 1:2]
        floor = jnp.maximum(1.0005 * self.earlier, one.level / one.sizes / 20)[own]
        return jnp.hstack(
            [
                self.smoothness * _ROUGH * _difference(one, windows, 3) / self.usual[own],
                self.smoothness * _TILT * _difference(one, windows - earlier, 1) / self.usual[own],
                stiffness
                * jnp.minimum(_density(self.probes, _TIMES, earlier, windows) - _MARGIN, 0),
                30 * stiffness * jnp.minimum(windows[:, 1:2] / floor - 1, 0),
                100 * jnp.maximum(windows[:, 1:2] / self.ceiling[own] - 0.99, 0),
                1e-3 * (windows[:, 1:2] * one.sizes[own] / self.usual[own] - 1),
            ]
        )

    def cost(self, stiffness: Array, x: Array) -> Array:
        inside, outside, _ = self.errors(x)
        quotes = _STALE * self.one.quotes.weight * jnp.log1p((inside**2 + outside**2) / _STALE)
        return jnp.sum(quotes) + jnp.sum(self.others(stiffness, x[_WINDOWS]) ** 2)

    def improved(self, stiffness: Array, x: Array) -> tuple[Array, Array]:
        """After one step; and the share of the cost that a whole stride would save at its pace."""
        inside, outside, half = self.errors(x)
        trust = self.one.quotes.weight / (1 + (inside**2 + outside**2) / _STALE)
        pulls = trust * (_INSIDE * inside + _OUTSIDE * outside) / half
        firmness = trust * (_INSIDE**2 + _OUTSIDE**2 * (outside != 0)) / half**2
        step = _newton_step(self.one, pulls, firmness, functools.partial(self.others, stiffness), x)
        trials = x - _STRIDES[:, None] * jnp.nan_to_num(step)
        costs = jax.vmap(self.cost, (None, 0))(stiffness, trials)
        best = jnp.nanargmin(costs)
        return trials[best], (costs[-1] - costs[best]) / (costs[-1] + 1) / (
            jnp.take(_STRIDES, best) + 1e-9
        )


def _solved(problem: _Problem, start: Array, tolerance: Array, most: Array) -> tuple[Array, Array]:
    """The optimum, whose derivatives come from the implicit function theorem; and the rounds."""
    is_wanted = jnp.any(problem.one.quotes.weight > 0)

    def goes_on(state: tuple[Array, Array, Array]) -> Array:
        _, gain, rounds = state
        return is_wanted & (rounds < most) & ((rounds < len(_STIFFNESS)) | (gain > tolerance))

    def one_round(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, _, rounds = state
        stiffness = jnp.take(_STIFFNESS, rounds.astype(int), mode="clip")
        return *problem.improved(stiffness, x), rounds + 1

    def search(_: Residuals, x: Array) -> tuple[Array, Array]:
        return lax.while_loop(goes_on, one_round, (x, jnp.ones(()), jnp.zeros(())))[::2]

    def along(line: Residuals, change: Array) -> Array:
        return jnp.linalg.solve(jax.vmap(line)(jnp.eye(POINTS)), change)

    slope = jax.grad(functools.partial(problem.cost, _STIFFNESS[-1]))
    return lax.custom_root(slope, start, search, along, has_aux=True)


def _made_safe(one: _Expiry, probes: tuple[Array, Array], earlier: Array, x: Array) -> tuple:
    """The last smile plus a constant has no arbitrage. This goes no nearer to it than it must."""
    x = jnp.maximum(x, jnp.maximum(earlier * (1 + 1e-6), one.level / one.sizes / 100))
    safe = earlier + (x - earlier)[POINTS // 2] / one.sizes

    def blend(number: Array) -> Array:
        return safe + jnp.take(_RETREATS, number) * (x - safe)

    def has_arbitrage(number: Array) -> Array:
        factors = _density(probes, _FINE_TIMES, earlier[_WINDOWS], blend(number)[_WINDOWS])
        return (number < len(_RETREATS) - 1) & ~(jnp.min(factors) > _MARGIN / 8)

    number = lax.while_loop(has_arbitrage, lambda n: n + 1, 0)
    return blend(number), jnp.take(_RETREATS, number)


@jax.jit
def fit_splines(
    quotes: Quotes, times: Array, smoothness: Array, tolerance: Array, most: Array
) -> Found:
    """An expiry with no quotes gets the coefficients of the one before."""
    is_quote = quotes.weight > 0
    has_quotes = is_quote.any(axis=1)
    nearness = quotes.weight / (quotes.k**2 + quotes.variance / 4) ** 2
    levels = jnp.sum(nearness * jnp.log(quotes.variance), 1) / (jnp.sum(nearness, 1) + ~has_quotes)
    levels = jnp.exp(levels)
    farthest = jnp.max(is_quote * (1.2 * jnp.abs(quotes.k) + 2 * quotes.variance))
    wanted = lax.stop_gradient((jnp.sqrt(levels.min()).clip(0.004, 0.2), 3 + farthest))
    # Where the knots lie is a choice, which a small change in the quotes need not disturb.
    scale, reach = (jnp.exp(jnp.round(8 * jnp.log(x)) / 8) for x in wanted)
    knots = Knots(scale, reach)
    points, (cells, shares) = knots.log_strike(np.arange(POINTS)), knots.locate(quotes.k)
    places = jnp.arcsinh(points / jnp.sqrt(levels)[:, None])
    sizes = jnp.broadcast_to(jnp.sqrt(1 + points**2), places.shape)
    expiries = _Expiry(quotes, cells, knots.weights(quotes.k, shares), levels, places, sizes)

    def first_of(pair: tuple[_Expiry, Array]) -> Array:
        return lax.cond(pair[1], _smoothed, lambda one: one.level / one.sizes, pair[0])

    first = lax.map(first_of, (expiries, has_quotes))
    lowest, highest = (
        side * jnp.max(jnp.where(is_quote, side * quotes.k, -jnp.inf), axis=1, keepdims=True)
        for side in (-1, 1)
    )
    is_quoted = (points >= lowest) & (points <= highest)
    is_quoted |= jnp.any((cells[..., None] == np.arange(POINTS)) & is_quote[..., None], axis=1)
    vols = jnp.log(levels / times) / 2
    oddness = jnp.abs(vols - jnp.nanmedian(jnp.where(has_quotes, vols, jnp.nan)))
    doubt = jnp.tanh(oddness) / 2 + 1 / (2 + is_quote.sum(axis=1))
    ceilings, is_bad = _ceilings(first, is_quoted, lax.stop_gradient(doubt))
    says = quotes.weight * jnp.where(is_bad, _LITTLE_SAY, 1.0)[:, None]
    expiries = expiries._replace(quotes=quotes._replace(weight=says))
    probes, fine = _probes(knots, _PROBES), _probes(knots, _FINE_PROBES)

    def fitted(earlier: Array, one: _Expiry, first: Array, ceiling: Array, is_bad: Array) -> tuple:
        ceiling = jnp.where(is_bad, (earlier + ceiling) / 2, ceiling)
        start = jnp.maximum(jnp.minimum(first, 0.99 * ceiling), 1.002 * earlier)
        usual = jnp.maximum(start * one.sizes, one.level)
        problem = _Problem(one, probes, earlier, ceiling, usual, smoothness)
        x, rounds = _solved(problem, start, tolerance, most)
        return *_made_safe(one, fine, earlier, x), rounds

    def next_expiry(earlier: Array, given: tuple) -> tuple:
        def skipped(earlier: Array, *_: Array) -> tuple:
            return earlier, jnp.ones(()), jnp.zeros(())

        found = lax.cond(given[0], fitted, skipped, earlier, *given[1:])
        return found[0], found

    given = has_quotes, expiries, first, ceilings, is_bad
    found: tuple[Array, ...] = lax.scan(next_expiry, jnp.zeros(POINTS), given)[1]
    coefficients, kept, rounds = found
    return Found(coefficients, knots.scale, knots.reach, rounds, is_bad, kept)
