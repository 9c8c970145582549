"""The tuned backward induction: a band of nodes, in stages, two levels to a scan step.

Arrays are [node, contract]. docs/performance.md says what each device here buys.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtree._pytree import Array
from jaxtree.engine._devices import LARGE_TILE

# From the next level's values and this level's row of `by_level`, to this level's values and
# anything else that should be computed once and stored, not again by each of its readers.
Stepper = Callable[[Array, Any], tuple[Array, Any]]


class Band(NamedTuple):
    """Which nodes of a lattice are kept."""

    branches: int
    steps: int
    deviations: float = math.inf  # of the walk, on each side of the middle
    drift: float = 0.0  # room for the walk's mean, in deviations at the last level
    stages: int = 1
    margin: int = 0  # nodes on each side of the root

    @property
    def deviation(self) -> float:
        """Of one step, in nodes, at the usual odds."""
        return 0.5 if self.branches == 2 else 3**-0.5

    def offsets(self, level: int) -> np.ndarray:
        """A column of the level's nodes, by their place above its middle."""
        full = level * (self.branches - 1) / 2 + self.margin
        reach = self.deviations * max(level, 1) ** 0.5 + self.drift * level / self.steps**0.5
        # The outermost nodes are never updated, so they do not count as reach.
        spare = full - max(self.deviation * reach + self.branches - 2, self.margin + 2)
        half = full - (math.floor(spare) if spare > 0 else 0)
        return np.arange(-half, half + 1)[:, None]


def rollback(
    band: Band, values: Array, level: int, stepper: Callable[[np.ndarray], Stepper], by_level: Any
) -> Array:
    """Take `values`, at `band.offsets(level)`, back to the root's level.

    `stepper(offsets)` is called outside the loops, and may build tables for those nodes.
    """
    shrink = band.branches - 1
    offsets = band.offsets(level)
    if level % 2:
        level, offsets = level - 1, offsets[:-shrink] + shrink / 2
        values, _ = stepper(offsets)(values, jax.tree.map(lambda x: x[level], by_level))
    # A band's width grows as the root of its level, so the stages are shorter near the root.
    power = 1.0 if math.isinf(band.deviations) else 1.4
    ends = {2 * round(level / 2 * (s / band.stages) ** power) for s in range(band.stages + 1)}
    for last, first in itertools.pairwise(sorted(ends, reverse=True)):
        trim = max((len(offsets) - len(band.offsets(last))) // 2, 0)
        offsets, values = (x[trim : len(x) - trim] for x in (offsets, values))
        pairs = jax.tree.map(
            lambda x, span=slice(first, last): x[span].reshape(-1, 2, *x.shape[1:]), by_level
        )
        odd, even = stepper(offsets[:-shrink] + shrink / 2), stepper(offsets[shrink:-shrink])
        values = _stage(values, pairs, odd, even, shrink)
    trim = len(values) // 2 - band.margin
    return values[trim : len(values) - trim]


def _stage(values: Array, pairs: Any, odd: Stepper, even: Stepper, shrink: int) -> Array:
    def two_levels(values: Array, pair: Any) -> tuple[Array, Any]:
        between, first = odd(values, jax.tree.map(lambda x: x[1], pair))
        between = lax.optimization_barrier(between)
        inner, second = even(between, jax.tree.map(lambda x: x[0], pair))
        return lax.dynamic_update_slice(values, inner, (shrink, 0)), (between, first, second)

    if values.shape[1] >= LARGE_TILE:
        return _fused_stage(values, pairs, odd, even, shrink)

    # XLA would fuse the two levels, and then need a copy to write the second over its own input.
    # It stores the level between, and the steppers' extras, only if they are carried and read.
    shapes = jax.eval_shape(two_levels, values, jax.tree.map(lambda x: x[0], pairs))[1]
    stored = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    (values, stored), _ = lax.scan(
        lambda carry, pair: (two_levels(carry[0], pair), None),
        (values, stored),
        pairs,
        reverse=True,
    )
    return values + 0.0 * sum(x[0] for x in jax.tree.leaves(stored))


def _fused_stage(values: Array, pairs: Any, odd: Stepper, even: Stepper, shrink: int) -> Array:
    """For an accelerator, where a launch costs more than computing a level twice."""

    def two_levels(values: Array, pair: Any) -> tuple[Array, None]:
        between, _ = odd(values, jax.tree.map(lambda x: x[1], pair))
        inner, _ = even(between, jax.tree.map(lambda x: x[0], pair))
        return jnp.concatenate([values[:shrink], inner, values[-shrink:]]), None

    return lax.scan(two_levels, values, pairs, reverse=True, unroll=2)[0]


def expectation(values: Array, odds: Any) -> Array:
    """The mean over the branches out of each node.

    Written as one node plus differences, the odds sum to exactly 1, so that float32 does not
    gather a bias step by step.
    """
    if len(odds) == 2:
        return values[:-1] + odds[1] * (values[1:] - values[:-1])
    middle = values[1:-1]
    return middle + (odds[0] * (values[:-2] - middle) + odds[2] * (values[2:] - middle))


def powers(start: Array, pace: Array, count: int) -> Array:
    """exp(start + pace * n) for n below `count`."""
    return jnp.exp(start + pace * np.arange(count, dtype=float)[:, None])
