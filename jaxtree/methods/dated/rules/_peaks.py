"""Where an American is exercised on a peak of a user's payoff, which needs an anchor.

A user's payoff is a black box, so its peaks are searched for: over four deviations around spot, in
intervals of a twentieth of one, by halving towards the largest second difference.
"""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from jaxtree.contracts._book import Book
from jaxtree.core._pytree import Array
from jaxtree.methods.dated import _sampling as sampling

_INTERVALS, _PER_DEVIATION = 160, 20
_OFFSET = 0.37  # of an interval, so that no edge falls on a round number, where peaks tend to be


def peaks(book: Book, spread: Array) -> list[Array]:
    """The two sharpest jumps or concave kinks of a user's payoff, or 0 where it has fewer."""
    fixed = lax.stop_gradient(book)
    edges = fixed.spot * jnp.exp(
        spread * (jnp.arange(_INTERVALS + 1.0) - _INTERVALS / 2 + _OFFSET) / _PER_DEVIATION
    )
    step = jnp.diff(edges) / 16

    def candidates(size: Callable[[Array], Array]) -> Array:
        found = sampling.find_breaks(fixed.pays, edges[:-1], edges[1:], size)
        # A kink's second difference halves with the step, a smooth curve's quarters.
        wide, close = (
            jnp.diff(fixed.pays(found + h * jnp.arange(-1.5, 2.0)[:, None]), 2, axis=0).min(axis=0)
            for h in (step, step / 8)
        )
        noise = 64 * jnp.finfo(found.dtype).eps * (jnp.abs(fixed.pays(found)) + found)
        return jnp.stack([found, jnp.where((close < wide / 24) & (close < -noise), -close, 0.0)])

    # The first search finds a jump; the second, a peak that lies beside a sharper trough.
    first, second = candidates(jnp.abs), candidates(jnp.negative)
    found, sharpness = jnp.where(first[1] > 0, first, second)
    # A peak at the edge of an interval is seen from the next one too, though less exactly.
    inside = jnp.minimum(found - edges[:-1], edges[1:] - found) > step / 1024
    sharpness *= jnp.where(inside, 1.0, 1e-3)
    best = jnp.argmax(sharpness)
    others = jnp.where(jnp.abs(found - found[best]) > step, sharpness, 0.0)
    sharpness, best = jnp.stack([sharpness[best], others.max()]), jnp.stack([best, others.argmax()])
    at_strike = jnp.abs(found[best] - fixed.strike) < step[best] / 64
    return list(jnp.where(sharpness > 0, jnp.where(at_strike, book.strike, found[best]), 0.0))
