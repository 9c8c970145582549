"""A value between the points of a row of states."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from jaxtree.core._pytree import Array


@jax.jit
def between_states(grid: Array, values: Array, wanted: Array) -> Array:
    """By the cubic through the four nearest points of a rising `grid`, and beyond it by a line."""
    inside = jnp.where(wanted < grid[0], grid[0], jnp.where(wanted > grid[-1], grid[-1], wanted))
    cell = jnp.searchsorted(grid, inside, side="right", method="compare_all")
    first = jnp.clip(cell - 2, 0, len(grid) - 4)
    knots, terms = ([x[first + n] for n in range(4)] for x in (grid, values))
    for order in (1, 2, 3):  # Newton's divided differences
        terms[order:] = [
            (terms[n] - terms[n - 1]) / (knots[n] - knots[n - order]) for n in range(order, 4)
        ]
    found = terms[3]
    for knot, term in zip(knots[2::-1], terms[2::-1], strict=True):
        found = term + (inside - knot) * found
    slopes = jnp.diff(values) / jnp.diff(grid)
    return found + (wanted - inside) * jnp.where(wanted < grid[0], slopes[0], slopes[-1])
