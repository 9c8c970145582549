"""Small numerical tools: loops, bisection, a tridiagonal solve, and cubic interpolation."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtree.core._pytree import Array

State = TypeVar("State")


def namespace(*inputs: Any) -> Any:
    """NumPy, unless an input is JAX's."""
    return jnp if any(isinstance(x, jax.Array) for x in jax.tree.leaves(inputs)) else np


def repeated(step: Callable[[State], State], count: int, state: State) -> State:
    """So many steps: in one loop for XLA, or in Python's if the state is NumPy's."""
    if namespace(state) is jnp:
        return lax.fori_loop(0, count, lambda _, state: step(state), state)
    return functools.reduce(lambda state, _: step(state), range(count), state)


def bisect(
    is_past: Callable[[Array], Array], low: Array, high: Array, halvings: int
) -> tuple[Array, Array]:
    """A narrower bracket around the point from which `is_past` holds."""

    def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
        past, where = is_past(middle := (ends[0] + ends[1]) / 2), namespace(ends).where
        return where(past, ends[0], middle), where(past, middle, ends[1])

    return repeated(halve, halvings, (low, high))


def solve_tridiagonal(down: Array, up: Array, right: Array) -> Array:
    """x + down * (x - x below) + up * (x - x above) = right along axis 0, by Thomas's algorithm."""

    def forward(last: tuple[Array, Array], row: tuple[Array, Array, Array]) -> tuple:
        down, up, known = row
        inverse = 1 / (1 + down + up - down * last[0])
        found = up * inverse, (known + down * last[1]) * inverse
        return found, found

    def back(above: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return (found := row[1] + row[0] * above), found

    start = jnp.zeros_like(up[0]), jnp.zeros_like(right[0])
    rows: tuple[Array, Array] = lax.scan(forward, start, (down, up, right))[1]
    return lax.scan(back, start[1], rows, reverse=True)[1]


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
