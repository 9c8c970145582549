"""A European option on an arithmetic average, by Vecer's (2001) equation in one dimension.

A trader can deliver the average less the strike by holding q(t) shares, and selling some at each
fixing. Let X be that portfolio's value in shares. Then the option is worth u(X) shares, where

    du/dt + vol**2 * (q(t) - X)**2 * d2u/dX2 / 2 = 0,   and at expiry u = max(X, 0).

A floating strike is the same with one share fewer. We solve for the time value, u - max(X, 0),
which calls and puts share, by Crank and Nicolson's rule on two grids, and extrapolate. Each step
takes the exact mean of (q - X)**2, so steps need not fall on the fixings.
"""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtree._pytree import Array
from jaxtree.methods._formulas import larger
from jaxtree.methods.exotic._grids import read

# From times, to the integrals of q and of q**2 from each until expiry.
Holdings = Callable[[Array], tuple[Array, Array]]
_DEVIATIONS = 5.5
_LAST_STEPS = (0.3, 0.2, 0.1)  # where the last step is cut, as what is left of it
_TABLE = 64  # times at which the variance is looked up, to space the steps


def _solve(diagonal: Array, off: Array, right: Array) -> Array:
    """A symmetric tridiagonal system, by Thomas's rule. `off` has a spare entry at each end."""

    def down(
        carry: tuple[Array, Array], row: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], Array]:
        middle, before, after, value = row
        inverse = 1 / (middle - before * carry[0])
        found = after * inverse, (value - before * carry[1]) * inverse
        return found, jnp.stack(found)

    def up(later: Array, row: Array) -> tuple[Array, Array]:
        return (row[1] - row[0] * later,) * 2

    zero = jnp.zeros_like(right[0])
    rows = lax.scan(down, (zero, zero), (diagonal, off[:-1], off[1:], right))[1]
    return lax.scan(up, zero, rows, reverse=True)[1]


def _time_values(nodes: Array, vol: Array, times: Array, holdings: Holdings) -> Array:
    gaps, inner = jnp.diff(nodes), nodes[1:-1]
    kink = np.arange(len(inner)) == len(inner) // 2

    def step(values: Array, terms: tuple[Array, ...]) -> tuple[Array, None]:
        span, once, squared, implicit = terms
        variance = vol**2 * larger(
            squared - 2 * once * inner + span * inner**2, 1e-9 * span * gaps[len(inner) // 2] ** 2
        )
        stiffness, bend = implicit / gaps, jnp.diff(jnp.diff(jnp.pad(values, 1)) / gaps) + kink
        mass = (gaps[1:] + gaps[:-1]) / variance
        return values + _solve(mass + stiffness[1:] + stiffness[:-1], -stiffness, bend), None

    # The first steps smooth the kink, and the last damp what is left of its ringing.
    number = jnp.arange(len(times) - 1)
    implicit = jnp.where((number < 2) | (number >= len(number) - len(_LAST_STEPS)), 1.0, 0.5)
    by_step = -jnp.diff(times), *map(jnp.diff, holdings(times)), implicit
    return jnp.pad(lax.scan(step, jnp.zeros_like(inner), by_step)[0], 1)


def time_value(
    vol: Array, last: Array, holdings: Holdings, half: int, steps: int
) -> Callable[[Array], Array]:
    """As a function of today's X. From `last` on, no shares are held."""
    shares = jnp.linspace(1, 0, _TABLE + 1)
    squares, spread = holdings(last * shares)[1], vol * jnp.sqrt(last)
    deviation = vol * jnp.sqrt(squares[-1] + 1e-8 * last)
    # X has a lognormal tail. The nodes crowd at the kink, more so the wider that is.
    reach = deviation * jnp.expm1(_DEVIATIONS * spread + spread**2 / 2) / spread
    scale = 0.6 * deviation / (1 + spread**2)
    angle = jnp.arcsinh(reach / scale)
    # Each step adds as much to the deviation of X as the next.
    clock = lax.stop_gradient(jnp.sqrt(0.8 * squares / (squares[-1] + 1e-30) + 0.2 * (1 - shares)))

    def solved(fineness: int) -> tuple[Array, Array]:
        nodes = scale * jnp.sinh(angle * jnp.linspace(-1, 1, 2 * half * fineness + 1))
        count = steps * fineness
        wanted = np.append(np.arange(count), count - np.array(_LAST_STEPS)) / count
        wanted = np.append(wanted, 1).astype(clock.dtype) * clock[-1]
        times = last * jnp.interp(wanted**2, clock**2, shares)
        return _time_values(nodes, vol, times, holdings)[::fineness], nodes[::fineness]

    (coarse, nodes), fine = solved(1), solved(2)[0]
    values = (4 * fine - coarse) / 3

    def at(x: Array) -> Array:
        # The value of the option that is out of the money there has no kink.
        side, place = jnp.where(x < 0, 1.0, -1.0), half * (1 + jnp.arcsinh(x / scale) / angle)
        found = read(values + larger(side * nodes, 0.0), place[None], 6)[0]
        return jnp.where((place > 0) & (place < 2 * half), larger(0.0, found), 0.0)

    return at
