"""The tuned backward induction: a band of nodes, in stages, two levels to a scan step.

Arrays are [node, ..., contract]. docs/performance.md says what each device here buys.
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

from jaxtree.core._pytree import Array
from jaxtree.runtime._loops import on_accelerator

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

    def at_level(step: Stepper) -> Stepper:
        return lambda later, level: step(later, jax.tree.map(lambda x: x[level], by_level))

    shrink = band.branches - 1
    offsets = band.offsets(level)
    if level % 2:
        level, offsets = level - 1, offsets[:-shrink] + shrink / 2
        values, _ = at_level(stepper(offsets))(values, level)
    # A band's width grows as the root of its level, so the stages are shorter near the root.
    power = 1.0 if math.isinf(band.deviations) else 1.4
    ends = {2 * round(level / 2 * (s / band.stages) ** power) for s in range(band.stages + 1)}
    for last, first in itertools.pairwise(sorted(ends, reverse=True)):
        trim = max((len(offsets) - len(band.offsets(last))) // 2, 0)
        offsets, values = (x[trim : len(x) - trim] for x in (offsets, values))
        odd, even = stepper(offsets[:-shrink] + shrink / 2), stepper(offsets[shrink:-shrink])
        levels = np.arange(last - 2, first - 1, -2, dtype=np.uint32)
        values = _stage(values, levels, at_level(odd), at_level(even), shrink)
    trim = len(values) // 2 - band.margin
    return values[trim : len(values) - trim]


def _stage(values: Array, levels: Array, odd: Stepper, even: Stepper, shrink: int) -> Array:
    """Roll back to each of the even `levels` in turn, through the odd one above it."""

    def two_levels(values: Array, level: Array) -> tuple[Array, Any]:
        between, first = odd(values, level + 1)
        between = lax.optimization_barrier(between)
        inner, second = even(between, level)
        return lax.dynamic_update_slice_in_dim(values, inner, shrink, 0), (between, first, second)

    if on_accelerator():
        return _fused_stage(values, levels, odd, even, shrink)

    # XLA would fuse the two levels, and then need a copy to write the second over its own input.
    # It stores the level between, and the steppers' extras, only if they are carried and read.
    shapes = jax.eval_shape(two_levels, values, levels[0])[1]
    stored = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    (values, stored), _ = lax.scan(
        lambda carry, level: (two_levels(carry[0], level), None), (values, stored), levels
    )
    return values + 0.0 * sum(x[0] for x in jax.tree.leaves(stored))


def _fused_stage(values: Array, levels: Array, odd: Stepper, even: Stepper, shrink: int) -> Array:
    """For an accelerator, where a launch costs more than computing a level twice."""

    def two_levels(values: Array, level: Array) -> tuple[Array, None]:
        inner, _ = even(odd(values, level + 1)[0], level)
        return jnp.concatenate([values[:shrink], inner, values[-shrink:]]), None

    return lax.scan(two_levels, values, levels, unroll=8)[0]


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
    """exp(start + pace * n) for n below `count`, as products, since exp costs ten nodes' work."""
    fine = np.arange(math.isqrt(count) + 1.0)[:, None]
    coarse = np.arange(0.0, count, len(fine))[:, None, None]
    products = jnp.exp(start + pace * coarse) * jnp.exp(pace * fine)
    return products.reshape(-1, products.shape[-1])[:count]


def exp_tables(band: Band, spacing: Array) -> Callable[[np.ndarray], Array]:
    """A function that gives exp(offsets * spacing) for any level, cut from the widest's table."""
    reach = math.ceil(band.offsets(band.steps)[-1, 0]) + 1
    whole = jnp.exp(np.arange(-reach, reach + 1.0)[:, None] * spacing)

    def table(offsets: np.ndarray) -> Array:
        first, between = divmod(offsets[0, 0].item() + reach, 1)
        cut = whole[int(first) : int(first) + len(offsets)]
        return cut * jnp.exp(spacing / 2) if between else cut

    return table
