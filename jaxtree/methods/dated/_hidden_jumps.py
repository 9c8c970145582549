"""Jumps that a rule's trace does not place: those of a narrow range, a rounding or a table.

The rule is looked at as a black box, in many parts of a cell. Each part is then split where the
rule changes most, which is at its jump if it has one, and else does no harm.
"""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtree.core._pytree import Array

_HALVINGS = 18
_GAUSS = np.array([0.5 - 0.5 / 3**0.5, 0.5 + 0.5 / 3**0.5])

AtShares = Callable[
    [Array], Array
]  # from shares [part, ...] of the way across, to [row, part, ...]


def quadrature(
    values: AtShares, gaps: AtShares, low: Array, high: Array, parts: int
) -> tuple[Array, Array]:
    """Shares of the way between spots, and weights that add up to 1, for the rule's mean there.

    A split moves with any of the `gaps` that is 0 at it, so that a level has its derivative.
    """
    edges = jnp.linspace(0 * lax.stop_gradient(low), 1, parts + 1)

    def halved(number: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        start, before, after = state
        middle = start + (0.5 ** (number + 1.0) / parts).astype(start.dtype)
        here = lax.stop_gradient(values(middle))
        is_later = jnp.abs(after - here).sum(axis=0) > jnp.abs(here - before).sum(axis=0)
        pairs = (middle, start), (here, before), (after, here)
        return tuple(jnp.where(is_later, *pair) for pair in pairs)  # type: ignore[return-value]

    ends = lax.stop_gradient(values(edges))
    found = lax.fori_loop(0, _HALVINGS, halved, (edges[:-1], ends[:, :-1], ends[:, 1:]))[0]
    found = lax.stop_gradient(found)
    gap, slope = jax.jvp(gaps, (found,), (jnp.ones_like(found),))
    slope = lax.stop_gradient(slope)
    is_here = jnp.abs(gap) < 1e-3 / parts * jnp.abs(slope)
    moves = jnp.where(is_here, gap - lax.stop_gradient(gap), 0.0) / jnp.where(is_here, slope, 1.0)
    level = low + found * (high - low)
    stays = (level - lax.stop_gradient(level)) / lax.stop_gradient(jnp.maximum(high - low, 1e-15))
    cuts = found - jnp.where(is_here.any(0), moves.sum(0) / jnp.maximum(is_here.sum(0), 1), stays)
    starts, ends = jnp.concatenate([edges[:-1], cuts]), jnp.concatenate([cuts, edges[1:]])
    shares = [starts + float(x) * (ends - starts) for x in _GAUSS]
    return jnp.concatenate(shares), jnp.concatenate([ends - starts] * 2) / 2
