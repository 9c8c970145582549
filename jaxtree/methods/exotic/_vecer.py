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

from jaxtree.core._numerics import solve_tridiagonal
from jaxtree.core._pytree import Array
from jaxtree.methods._elementary import larger, root
from jaxtree.methods.exotic._grids import interpolated

# From times, to the integrals of q and of q**2 from each until expiry.
Holdings = Callable[[Array], tuple[Array, Array]]
_DEVIATIONS = 5.5
_LAST_STEPS = (0.3, 0.2, 0.1)  # where the last step is cut, as what is left of it
_CROWDING = 0.6  # in deviations: within this of the kink, the nodes are about evenly spaced
_TABLE = 64  # times at which the variance is looked up, to space the steps


def _time_values(nodes: Array, gaps: Array, vol: Array, times: Array, holdings: Holdings) -> Array:
    inner = nodes[1:-1]
    kink, per_gap = np.arange(len(inner)) == len(inner) // 2, 1 / gaps
    per_cell = vol**2 / (gaps[1:] + gaps[:-1])

    def step(values: Array, terms: tuple[Array, ...]) -> tuple[Array, None]:
        span, once, squared, implicit = terms
        # Never a divisor: it can be 0, and its square would underflow in float32's derivatives.
        spreading = per_cell * larger(squared - 2 * once * inner + span * inner**2, 0.0)
        bend = jnp.diff(jnp.diff(jnp.pad(values, 1)) * per_gap) + kink
        below, above = (implicit * spreading * x for x in (per_gap[:-1], per_gap[1:]))
        return values + solve_tridiagonal(below, above, spreading * bend), None

    # The first steps smooth the kink, and the last damp what is left of its ringing.
    number = jnp.arange(len(times) - 1)
    implicit = jnp.where((number < 2) | (number >= len(number) - len(_LAST_STEPS)), 1.0, 0.5)
    by_step = -jnp.diff(times), *map(jnp.diff, holdings(times)), implicit
    return jnp.pad(lax.scan(step, jnp.zeros_like(inner), by_step)[0], 1)


def average_time_value(
    vol: Array, last: Array, holdings: Holdings, pole: Array, half: int, steps: int
) -> Callable[[Array], Array]:
    """As a function of today's X. From `last` on, no shares are held.

    Once X is beyond the `pole`, the most that is ever held or owed, it cannot come back to 0. Its
    distance from there is nearly lognormal, so the nodes are spread in the log of that distance.
    """

    def in_poles(times: Array) -> tuple[Array, Array]:
        once, squared = holdings(times)
        return once / pole, squared / pole**2

    shares = jnp.linspace(1, 0, _TABLE + 1)
    squares, total_vol = in_poles(last * shares)[1], vol * jnp.sqrt(last)
    deviation = vol * jnp.sqrt(squares[-1] + 1e-8 * last)
    reach = jnp.log1p(deviation * jnp.expm1(_DEVIATIONS * total_vol + total_vol**2 / 2) / total_vol)
    scale = _CROWDING * deviation / (1 + total_vol**2)
    angle = jnp.arcsinh(reach / scale)
    # Each step adds as much to the deviation of X as the next.
    clock = lax.stop_gradient(root(0.8 * squares / (squares[-1] + 1e-30) + 0.2 * (1 - shares)))

    def solved(fineness: int) -> tuple[Array, Array]:
        logs = scale * jnp.sinh(angle * jnp.linspace(-1, 1, 2 * half * fineness + 1))
        nodes, gaps = -jnp.expm1(-logs), -jnp.exp(-logs[:-1]) * jnp.expm1(-jnp.diff(logs))
        count = steps * fineness
        wanted = np.append(np.arange(count), count - np.array(_LAST_STEPS)) / count
        wanted = np.append(wanted, 1).astype(clock.dtype) * clock[-1]
        times = last * jnp.interp(wanted**2, clock**2, shares)
        return _time_values(nodes, gaps, vol, times, in_poles)[::fineness], nodes[::fineness]

    (coarse, nodes), fine = solved(1), solved(2)[0]
    values = (4 * fine - coarse) / 3

    def at(x: Array) -> Array:
        # The value of the option that is out of the money there has no kink.
        side, x = jnp.where(x < 0, 1.0, -1.0) * jnp.sign(pole), x / pole
        logs = -jnp.log1p(-jnp.where(x < 1, x, 0.0))
        place = half * (1 + jnp.arcsinh(logs / scale) / angle)
        found = jnp.abs(pole) * interpolated(values + larger(side * nodes, 0.0), place[None], 6)[0]
        return jnp.where((x < 1) & (place > 0) & (place < 2 * half), larger(0.0, found), 0.0)

    return at
