"""Run a plan as one XLA program: for an accelerator, for several devices, or for `jax.export`."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec

from jaxtree.core._pytree import Array
from jaxtree.runtime._devices import AXIS, Placement
from jaxtree.runtime._loops import stored
from jaxtree.runtime._notice import expect_a_wait
from jaxtree.runtime._plan import NOTES, Layout, Plan, Route, Shaped, unflattened
from jaxtree.runtime._tiles import on_a_tile, over_tiles

_FEW = 64  # a batch over this is what a rare route, or the end of a costly one, is tiled for
_COSTLY = 4096  # the footprint from which a half-empty tile matters


@jax.jit
def _queue(costs: Array) -> tuple[Array, Array]:
    """The rows whose cost is above 0, in order, and their count.

    Every route's queue is made by the same code, which XLA compiles only once.
    """
    is_taken, size = costs > 0, len(costs)
    ranks = jnp.cumsum(is_taken, dtype=jnp.int32)
    places, rows = jnp.where(is_taken, ranks - 1, size), jnp.arange(size, dtype=jnp.int32)
    return jnp.zeros_like(ranks).at[places].set(rows, mode="drop"), ranks[-1]


def _over_rows(
    route: Route, layout: Layout, placement: Placement, matrix: Array, order: Array, count: Array
) -> Array:
    """Apply a route, a tile at a time, to the first `count` rows of `order`; others give zeros.

    A short last tile is filled with copies of its last row, so a kernel never sees a row that was
    not sent to it.
    """
    size = len(matrix)

    def run(tile: int, start: Array, stop: Array, out: Array) -> tuple[Array, Array]:
        lanes = np.arange(tile, dtype=np.int32)

        def read(start: Array) -> Array:
            return stored(matrix[order[jnp.minimum(start + lanes, count - 1)]].T)

        def write(out: Array, start: Array, results: Array) -> Array:
            rows = jnp.where(start + lanes < count, order[start + lanes], size)
            return out.at[rows].set(results, mode="drop")

        def blank(outputs: int) -> Array:
            return jnp.zeros((size, outputs), matrix.dtype) if out is None else out

        apply = on_a_tile(route.kernel, layout, placement.looping, read)
        return over_tiles(apply, write, blank, start, stop)

    # How many rows take the route is not known until the program runs.
    large, small = (placement.tile(route, expected, size) for expected in (size, size // _FEW))
    start, out = jnp.int32(0), None
    if not route.rare and large > small and route.footprint >= _COSTLY:
        start, out = run(large, start, count - large // 8, out)
    return run(small if route.rare or out is not None else large, start, count, out)[1]


def _run(plan: Plan, layout: Layout, placement: Placement, matrix: Array, active: Array) -> Array:
    expect_a_wait()
    costs = _over_rows(plan.routing, layout, placement, matrix, *_queue(active))
    values, handed_on = jnp.zeros((len(matrix), plan.outputs), matrix.dtype), 0.0
    for route, key in zip(plan.routes, costs[:, NOTES:].T, strict=True):
        key, handed_on = key + handed_on, 0.0
        if route is not None and route.shortcut:  # it would be compiled, taken or not
            handed_on = key
        elif route is not None:
            order, count = _queue(key)
            order = jnp.argsort(-key) if route.is_sorted else order
            values += _over_rows(route, layout, placement, matrix, order, count)
    return values, costs[:, :NOTES]


@functools.partial(jax.jit, static_argnums=(0, 1))
def packed(layout: Layout, shape: tuple[int, ...], active: Array, *leaves: Array) -> Any:
    """A matrix of the batch's rows, and which are active."""
    count, dtype = math.prod(shape), jnp.result_type(float)
    columns = [
        jnp.broadcast_to(leaf, shape + own).reshape(count, -1).astype(dtype)
        for leaf, own in zip(leaves, layout.shapes, strict=True)
    ]
    return jnp.concatenate(columns, axis=1), jnp.broadcast_to(active, shape).ravel() > 0


def among_devices(
    function: Callable[..., Any], placement: Placement, matrix: Array, active: Array
) -> Any:
    """`function(matrix, active)`, with a share of the rows on each device."""
    if (shards := len(placement.devices)) == 1:
        return function(matrix, active)
    count, spec = len(matrix), PartitionSpec(AXIS)
    spare = -count % shards
    results = jax.shard_map(
        function, mesh=placement.mesh, in_specs=spec, out_specs=spec, check_vma=False
    )(jnp.pad(matrix, ((0, spare), (0, 0))), jnp.pad(active, (0, spare)))
    return tuple(result[:count] for result in results)


@functools.lru_cache(maxsize=64)
def _program(plan: Plan, layout: Layout, placement: Placement) -> Callable[..., Array]:
    """From a matrix of rows, and which are active, to values and notes."""
    local = functools.partial(_run, plan, layout, placement)
    return jax.jit(functools.partial(among_devices, local, placement))


def run_staged(
    plan: Plan, shaped: Shaped, placement: Placement, active: Array, leaves: Sequence[Array]
) -> Any:
    """Values and notes, within a trace."""
    inputs = packed(*shaped[:2], active, *leaves)
    return unflattened(shaped, _program(plan, shaped.layout, placement)(*inputs))


def run_on_device(
    plan: Plan, shaped: Shaped, placement: Placement, active: Array, leaves: Sequence[Array]
) -> Any:
    """For concrete arrays. Sizes go up in powers of two, so that few are ever compiled."""
    # Constants go there by name, so that a transfer guard allows it.
    given = [x if isinstance(x, jax.Array) else jax.device_put(x) for x in (active, *leaves)]
    count = math.prod(shaped.shape)
    padded = _resized(max(1 << (count - 1).bit_length(), 256), packed(*shaped[:2], *given))
    found = _program(plan, shaped.layout, placement)(*padded)
    return unflattened(shaped, _resized(count, found))


@functools.partial(jax.jit, static_argnums=0)
def _resized(size: int, arrays: Sequence[Array]) -> list[Array]:
    spare = max(size - len(arrays[0]), 0)
    return [jnp.pad(x[:size], [(0, spare)] + [(0, 0)] * (x.ndim - 1)) for x in arrays]
