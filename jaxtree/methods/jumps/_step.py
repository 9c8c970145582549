"""Jumps on the walk, for any contract and any law of a jump.

With the drift that keeps the forward, jumps add nothing to a value that is straight in spot. What
they add to any other is a weighted sum of its gammas, at all the spots that a jump may pass. So a
step is the trinomial one, and then a matrix times the gammas. A barrier can be jumped over, as the
nodes beyond it have their values too.
"""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxtree.contracts._book import Book
from jaxtree.core._pytree import Array
from jaxtree.methods.dated._model import DatedModel, Stretch
from jaxtree.runtime._loops import stored
from jaxtree.trees._jumps import JUMPS

_STEPS_A_JUMP = 12.0


def _applied(weights: tuple[Array, Array], values: Array) -> Array:
    """Of three points, along the last axis but one."""
    wide = jnp.pad(values, [(0, 0)] * (values.ndim - 2) + [(1, 1), (0, 0)])
    return weights[0] * (wide[..., :-2, :] - values) + weights[1] * (wide[..., 2:, :] - values)


def _by_gamma(tree: Any, spots: Array) -> Array:
    """[cell, node]: what one jump adds at a node, for half of spot**2 * gamma in a cell."""
    logs = jnp.log(spots)
    levels = ((logs[1:] + logs[:-1]) / 2)[:, None] - logs[1:-1]
    side, zero = jnp.where(levels > 0, 1.0, -1.0).astype(logs.dtype), 0 * logs[0]
    whole = tree.beyond(zero, zero + 1) + tree.beyond(zero, zero - 1)
    cells = 2 * jnp.diff(stored(whole * (side > 0) - side * tree.beyond(levels, side)), axis=0)
    # A node's gamma is a mean over two cells, and stands for a whole one: this takes out both.
    eighths = jnp.diff(cells / jnp.diff(logs[1:] + logs[:-1])[:, None].clip(1e-9), axis=0) / 8
    eighths *= jnp.minimum(*(jnp.diff(logs[1:] + logs[:-1])[x] for x in (jnp.s_[1:], jnp.s_[:-1])))[
        :, None
    ]
    return cells - jnp.diff(eighths, axis=0, prepend=0.0, append=0.0)


class JumpStep(DatedModel):
    features = frozenset({JUMPS})
    haste, bulk = 32, 16
    failure = "the jumps are too many or too large for this contract's lattice, beside so low a vol"

    def prepared(self, book: Book, stretch: Stretch) -> tuple[Array, Any]:
        tree, (slope, bend) = book.tree.model, stretch.derivatives()
        jumps, inverse_cell = tree.intensity * stretch.years, stretch.usual(2 * slope[1])
        steps = jumps * jnp.maximum(_STEPS_A_JUMP, 2 * jnp.abs(tree.moment(1.0) - 1) * inverse_cell)
        steps = jnp.maximum(stretch.steps, lax.stop_gradient(steps))
        slowed = 1 / jnp.maximum(sum(bend) / (4 * inverse_cell**2), 1.0)
        bend = bend[0] * slowed, bend[1] * slowed
        mean = jnp.expm1(stretch.growth / steps)
        square = mean**2 + (1 + mean) ** 2 * jnp.expm1(tree.vol**2 * stretch.years / steps)
        odds = tuple(mean * a + square * b for a, b in zip(slope, bend, strict=True))
        pace = 0.9 / jnp.maximum(sum(odds), 0.9)
        one = stretch.if_enough(steps, jumps / steps) * _by_gamma(tree, stretch.spots).T
        # A step may hold two jumps.
        again = one @ _applied((bend[0][:, None], bend[1][:, None]), one)
        weights = (odds[0] * pace, odds[1] * pace), bend, (one + again / 2).T
        return jnp.minimum(steps, stretch.most), weights

    def for_tile(self, weights: Any) -> Any:
        return *super().for_tile(weights[:2]), weights[2]

    def step(self, weights: Any, later: Array, trinomial: Array) -> tuple[Array, Array | None]:
        (down, up), bend, matrix = weights
        here = later[..., 1:-1, :]
        diffusion = down * (later[..., :-2, :] - here) + up * (later[..., 2:, :] - here)
        gammas = stored(_applied(bend, here + diffusion))
        return diffusion, jnp.einsum("rjc,cji->ric", gammas, matrix)
