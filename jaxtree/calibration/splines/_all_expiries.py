"""The coefficients of a `VolSurface`, from quotes that are total variances. All of it is JAX.

Each expiry is first smoothed alone. That shows which are out of line with the rest, and how high
each may go where it has no quotes. Then they are fitted in order, each above the last, by
Gauss-Newton steps on hinge penalties. A much finer grid then looks for any arbitrage that is left,
and the penalty is widened there. Should that fail, the smile is drawn towards a safe one.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtree.calibration.splines import _cells as cells
from jaxtree.calibration.splines._one_expiry import (
    FINE_PROBES,
    PROBES,
    Expiry,
    Guard,
    Quotes,
    Settings,
    SplineCost,
    smoothed,
    solved,
)
from jaxtree.core._pytree import Array
from jaxtree.trees.smiles._spline import POINTS, Knots

_STRAY = 1.2  # and the error against the first, smoother smile
_SETTLED = 1e-4  # of the cost: what a last round may still gain
_MISSED = 3.0  # and that of a quote which the surface does not follow
_LITTLE_WEIGHT, _LOOSE = 0.1, 0.3  # an expiry that is out of line: its weight, and its half-spread


class Found(NamedTuple):
    coefficients: Array  # [expiry, point]
    scale: Array
    reach: Array
    rounds: Array  # [expiry], as are the rest
    is_out_of_line: Array
    kept: Array  # of the fitted smile, against the safe one
    is_settled: Array  # whether its search ended before the limit of rounds
    missed: Array  # the share of all the quotes that the surface is far from


def _ceilings(first: Array, is_quoted: Array, suspicion: Array) -> tuple[Array, Array]:
    """How high each expiry may go, so as to leave room for later ones; and which are out of line.

    Of two expiries that are in the wrong order, that is the one that clashes with more, or else the
    one with more `suspicion`, which is under 1.
    """
    is_later = np.arange(len(first))[:, None] < np.arange(len(first))
    both = is_quoted[:, None] & is_quoted
    above = jnp.sum(both & (first[:, None] > 1.03 * first), axis=-1)
    clashes = is_later & (4 * above > jnp.sum(both, axis=-1))
    clashes |= clashes.T
    blame = clashes.sum(axis=1) + suspicion - 1e-9 * np.arange(len(first))
    is_bad = jnp.any(clashes & (blame[:, None] > blame), axis=1)
    limits = jnp.where(is_later[..., None] & is_quoted & ~is_bad[:, None], first, 1e6).min(axis=1)
    return jnp.where(is_quoted & ~is_bad[:, None], 1e6, limits), is_bad


def _knots_for(quotes: Quotes, levels: Array) -> Knots:
    farthest = jnp.max((quotes.weight > 0) * (1.2 * jnp.abs(quotes.k) + 2 * quotes.variance))
    wanted = lax.stop_gradient((jnp.sqrt(levels.min()).clip(0.004, 0.2), 3 + farthest))
    # Where the knots lie is a choice, which a small change in the quotes need not disturb.
    scale, reach = (jnp.exp(jnp.round(8 * jnp.log(x)) / 8) for x in wanted)
    return Knots(scale, reach)


def _level(quotes: Quotes) -> Array:
    """The total variance near the money."""
    nearness = quotes.weight / (quotes.k**2 + quotes.variance / 4) ** 2
    return jnp.exp(jnp.sum(nearness * jnp.log(quotes.variance)) / (jnp.sum(nearness) + 1e-100))


def _first_look(knots: Knots, quotes: Quotes, level: Array) -> tuple[Array, Array]:
    """An expiry's smile alone, and which of its coefficients lie among its quotes."""
    one, points = Expiry.of(knots, quotes, level), knots.log_strike(np.arange(POINTS))
    is_quote = quotes.weight > 0
    lowest, highest = (x * jnp.max(jnp.where(is_quote, x * quotes.k, -jnp.inf)) for x in (-1, 1))
    is_beside = jnp.any((one.cells[:, None] == np.arange(POINTS)) & is_quote[:, None], axis=0)
    return smoothed(one), is_beside | ((points >= lowest) & (points <= highest))


def _median(values: Array, counts: Array) -> Array:
    """Of those that count, which come first."""
    count = jnp.sum(counts)
    ordered = jnp.sort(jnp.where(counts, values, jnp.inf))
    return (ordered[(count - 1) // 2] + ordered[count // 2]) / 2


def _in_line(first: Array, earlier: Array, ceiling: Array) -> Array:
    """The last smile, and as much of this one as leaves half the room under the ceiling."""
    room = jnp.min(jnp.maximum(ceiling - earlier, 0.0) / first) / 2
    own = 1 - earlier[POINTS // 2] / first[POINTS // 2]
    return earlier + jnp.maximum(jnp.minimum(room, own), 0.02) * first


def fit_splines(quotes: Quotes, times: Array, jumps: Array, settings: Settings) -> Found:
    """Expiries with no quotes come last, and repeat the coefficients of the one before.

    The quotes hold the `jumps`, the variance of the events up to each expiry, but the result does
    not. So it is the whole smile that is kept free of butterflies.
    """
    counts = jnp.sum(quotes.weight > 0, axis=1)
    has_quotes = counts > 0

    def for_each(function: Callable[..., Array], otherwise: Array, *rows: Array) -> Array:
        def one(row: tuple[Array, ...]) -> Array:
            return lax.cond(row[0], function, lambda *_: otherwise, *row[1:])

        return lax.map(one, (has_quotes, *rows))

    levels = for_each(_level, jnp.ones(()), quotes)
    knots = _knots_for(quotes, levels)
    nothing = jnp.ones(POINTS), jnp.zeros(POINTS, bool)
    first, is_quoted = for_each(functools.partial(_first_look, knots), nothing, quotes, levels)
    vols = lax.stop_gradient(jnp.log(levels / times) / 2)
    suspicion = jnp.tanh(jnp.abs(vols - _median(vols, has_quotes))) / 2 + 1 / (2 + counts)
    events = jumps[:, None] * knots.constant()
    ceilings, is_bad = _ceilings(jnp.maximum(first - events, first / 100), is_quoted, suspicion)
    probes, fine = cells.probes(knots, PROBES), cells.probes(knots, FINE_PROBES)

    def fitted(
        earlier: Array, quotes: Quotes, level: Array, first: Array, ceiling: Array, is_bad: Array
    ) -> tuple[Array, ...]:
        one = Expiry.of(knots, quotes, level)
        trust = 1 / (1 + (one.strays(first) / _STRAY) ** 8)
        first = jnp.where(is_bad, _in_line(first, earlier, ceiling), first)
        start = jnp.maximum(jnp.minimum(first, 0.99 * ceiling), 1.002 * earlier)
        # Quotes that no smile may reach would make the cost flat and its least erratic. So an
        # expiry that is out of line is fitted, loosely, to the nearest variances that it may have.
        allowed = one.at_quotes(start)
        sides = (1 - _LOOSE) * allowed, (1 + _LOOSE) * allowed
        loose = Quotes(quotes.k, allowed, *sides, quotes.weight * _LITTLE_WEIGHT)
        own = quotes._replace(weight=quotes.weight * trust)
        one = one._replace(quotes=jax.tree.map(functools.partial(jnp.where, is_bad), loose, own))
        problem = SplineCost.of(one, probes, (earlier, ceiling), start, settings.smoothness)
        guard = Guard(one, *fine, earlier)
        x, rounds, gain = solved(problem, guard, start, settings)
        x, kept = guard.made_safe(x)
        is_missed = (quotes.weight > 0) & (jnp.abs(one.strays(x)) > _MISSED)
        return (
            x,
            kept,
            rounds,
            gain <= jnp.maximum(settings.tolerance, _SETTLED),
            jnp.sum(is_missed) * ~is_bad,
        )

    def skipped(earlier: Array, *_: Array) -> tuple[Array, ...]:
        return earlier, jnp.ones(()), jnp.zeros(()), jnp.ones((), bool), jnp.zeros((), int)

    def next_expiry(earlier: Array, given: tuple) -> tuple:
        x, *rest = lax.cond(given[0], fitted, skipped, earlier + given[1], *given[2:])
        x = jnp.where(given[0], x - given[1], earlier)
        return x, (x, *rest)

    given = has_quotes, events, quotes, levels, first, ceilings + events, is_bad
    found: tuple[Array, ...] = lax.scan(next_expiry, jnp.zeros(POINTS), given)[1]
    coefficients, kept, rounds, is_settled, missed = found
    verdicts = is_settled, missed.sum() / jnp.maximum(counts.sum(), 1)
    return Found(coefficients, knots.scale, knots.reach, rounds, is_bad, kept, *verdicts)
