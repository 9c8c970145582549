"""European prices under one market and one vol surface, all from one pass of Dupire's equation.

Let F be the forward with no cash dividends, and B those paid so far, grown like it. Then
Y = (spot + B) / F is a martingale with no jumps, and the price c of a call on Y, struck at y, obeys

    dc/dt = vol(spot, t)**2 * (y - B / F)**2 * d2c/dy2 / 2,   where spot = y * F - B.

It is stepped forward by Crank and Nicolson's rule, after a few implicit steps that smooth the kink.
A fit uses it for its Jacobian and its inner turns, and corrects it by `jt.price`.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtree._pytree import Array
from jaxtree.contracts._book import Book
from jaxtree.contracts._market import flattened_to
from jaxtree.trees._auto import Diffusion

_IMPLICIT_STEPS = 2
_REACH = 6.5  # deviations at the last expiry, at a vol that allows for steep wings
_WING_VOL = 1.6  # times that at the money


class Grid(NamedTuple):
    """Everything that does not depend on the vols. Its sizes are padded, so few are compiled."""

    nodes: Array  # values of Y
    starts: Array  # [step], as are the next four
    ends: Array
    implicit: Array  # the weight of the step's end
    forward: Array  # F and B / F, in the step's middle
    paid: Array
    step: Array  # [quote]: that at whose end it expires
    first: Array  # [quote]: the first of the four nodes that it is read from
    weights: Array  # [quote, 4]
    intrinsic: Array  # [quote]: what it is worth with no vol


def _padded(array: np.ndarray, multiple: int, mode: str = "constant") -> np.ndarray:
    spare = [(0, -len(array) % multiple)] + [(0, 0)] * (array.ndim - 1)
    return np.pad(array, spare, mode)  # type: ignore[call-overload]


def _times(dates: np.ndarray, growth: float) -> np.ndarray:
    """From 0 through each date, in steps of about `growth` times the time so far."""
    edges = np.append(dates[0] * growth**2 / 4, dates)
    counts = np.ceil(np.diff(np.log(edges)) / growth).astype(int)
    parts = [np.geomspace(a, b, n + 1)[1:] for a, b, n in zip(edges, dates, counts, strict=False)]
    return np.concatenate([[0.0, edges[0]], *parts])


def lay_out(
    market: Book,
    call: np.ndarray,
    strike: np.ndarray,
    expiry: np.ndarray,
    vol: float,
    *,
    rough: bool,
) -> Grid:
    """The grid for these quotes, whose vols are near `vol`.

    `market` is one concrete contract, of which the option is not read. A `rough` grid is good to
    about 1%, which is enough for a Jacobian.
    """
    dates = amounts = fractions = np.zeros(0)
    if market.dividends is not None:
        due = (market.dividends.times > 0) & (market.dividends.times <= expiry.max())
        dates, amounts = market.dividends.times[due], market.dividends.amounts[due]
        fractions = (
            0 * amounts if market.dividends.fractions is None else market.dividends.fractions[due]
        )

    def forward(time: np.ndarray) -> np.ndarray:
        left = np.prod(1 - fractions * (dates <= time[:, None] * (1 + 1e-12)), axis=1)
        pace = flattened_to(market.rate, time) - flattened_to(market.carry, time)
        return market.spot * left * np.exp(pace * time)

    def paid(time: np.ndarray) -> np.ndarray:
        return np.sum(amounts / forward(dates) * (dates <= time[:, None] * (1 + 1e-12)), axis=1)

    knots = np.asarray(market.tree.vol_knots())
    events = np.unique(np.concatenate([expiry, dates, knots[(knots > 0) & (knots < expiry.max())]]))
    times = _times(events, 0.5 if rough else 0.12)
    middles, wanted = (times[1:] + times[:-1]) / 2, strike / forward(expiry) + paid(expiry)

    # The nodes crowd at the money, on the scale of the first expiry's spread.
    half, scale = 64 if rough else 256, vol * np.sqrt(expiry.min())
    reach = max(
        _REACH * _WING_VOL * vol * np.sqrt(expiry.max()), 1.3 * np.abs(np.log(wanted + 1e-3)).max()
    )
    nodes = np.exp(scale * np.sinh(np.arcsinh(reach / scale) * np.linspace(-1, 1, 2 * half + 1)))
    first = np.clip(np.searchsorted(nodes, wanted) - 2, 0, len(nodes) - 4)
    around, inside = nodes[first[:, None] + np.arange(4)], np.clip(wanted, nodes[0], nodes[-1])
    weights = np.ones_like(around)
    for k, other in ((k, other) for k in range(4) for other in range(4) if other != k):
        weights[:, k] *= (inside - around[:, other]) / (around[:, k] - around[:, other])
    # The pass carries time values, which kink at Y = 1 as the payoff does.
    kink = np.sum(weights * np.maximum(1 - around, 0), axis=1) - np.maximum(1 - inside, 0)
    worth = forward(expiry) * np.exp(-flattened_to(market.rate, expiry) * expiry)
    intrinsic = worth * (np.maximum(np.where(call > 0, 1, -1) * (1 - wanted), 0) + kink)
    implicit = np.where(np.arange(len(middles)) < _IMPLICIT_STEPS, 1.0, 0.5)
    by_step = [_padded(x, 16) for x in (times[:-1], times[1:], implicit)]
    by_step += [_padded(x, 16, "edge") for x in (forward(middles), paid(middles))]
    step = np.searchsorted(times, expiry * (1 - 1e-12)) - 1
    multiple = max(1 << (len(strike) - 1).bit_length() >> 1, 256)
    by_quote = [_padded(x, multiple) for x in (step, first, weights * worth[:, None], intrinsic)]
    return Grid(nodes, *by_step, *by_quote)


def european_prices(tree: Diffusion, grid: Grid) -> Array:
    """The quotes' prices, and then padding."""
    nodes, gaps = grid.nodes[1:-1], jnp.diff(grid.nodes)
    below, above = (1 / (gap * (gaps[1:] + gaps[:-1])) for gap in (gaps[:-1], gaps[1:]))
    kink = jnp.where(jnp.arange(len(nodes)) == len(nodes) // 2, 1 / (gaps[1:] + gaps[:-1]), 0.0)

    def step(values: Array, terms: tuple[Array, ...]) -> tuple[Array, Array]:
        start, end, implicit, forward, paid = terms
        risky = jnp.maximum(nodes - paid, 1e-12)
        variance = tree.variance_between(start, end, jnp.log(risky * forward)) * risky**2
        wide = jnp.pad(values, 1)
        bend = below * (wide[:-2] - values) + above * (wide[2:] - values) + kink
        lower, upper = (-implicit * variance * side for side in (below, above))
        bands = lower.at[0].set(0.0), 1 - lower - upper, upper.at[-1].set(0.0)
        values += lax.linalg.tridiagonal_solve(*bands, (variance * bend)[:, None])[:, 0]
        return values, jnp.pad(values, 1)

    by_step = lax.scan(step, jnp.zeros_like(nodes), grid[1:6])[1]
    around = by_step[grid.step[:, None], grid.first[:, None] + jnp.arange(4)]
    return grid.intrinsic + jnp.sum(grid.weights * around, axis=1)
