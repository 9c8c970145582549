"""Run a plan as one XLA program: under the caller's `jit` or `vmap`, or on device arrays."""

from __future__ import annotations

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import PartitionSpec

from jaxtree._pytree import Array
from jaxtree.runtime._devices import AXIS, Placement
from jaxtree.runtime._plan import NOTES, Kernel, Layout, Plan, Route


def over_rows(
    kernel: Kernel, layout: Layout, tile: int, matrix: Array, order: Array, count: Array
) -> Array:
    """Apply `kernel`, a tile at a time, to the first `count` rows of `order`; others give zeros.

    A short last tile is filled with copies of its last row, so a kernel never sees a row that
    was not sent to it.
    """

    def apply(places: Array) -> Array:
        return kernel(layout.batch(layout.split(matrix[order[jnp.minimum(places, count - 1)]])))

    # Traced once: it gives the output's shape here, and is inlined in the loop below.
    apply = jax.jit(apply, inline=True)
    lanes = jnp.arange(tile, dtype=jnp.int32)
    outputs = apply.eval_shape(lanes).shape[1]  # type: ignore[attr-defined]

    def one_tile(index: Array, out: Array) -> Array:
        places = index * tile + lanes
        rows = jnp.where(places < count, order[places], len(matrix))
        return out.at[rows].set(apply(places), mode="drop")

    out = jnp.zeros((len(matrix), outputs), matrix.dtype)
    return lax.fori_loop(jnp.int32(0), (count + tile - 1) // tile, one_tile, out)


def _run(plan: Plan, layout: Layout, placement: Placement, matrix: Array, active: Array) -> Array:
    def take(route: Route, costs: Array) -> Array:
        chosen = costs > 0
        order = jnp.argsort(-costs) if route.ragged else jnp.flatnonzero(chosen, size=len(costs))
        tile = placement.tile(route, len(matrix), len(matrix))
        return over_rows(route.kernel, layout, tile, matrix, order, chosen.sum(dtype=jnp.int32))

    costs = take(plan.routing, active)
    values = jnp.zeros((len(matrix), plan.outputs), matrix.dtype)
    for index, route in enumerate(plan.routes):
        values += take(route, costs[:, NOTES + index])
    return values, costs[:, :NOTES]


@functools.lru_cache(maxsize=64)
def staged(plan: Plan, layout: Layout, placement: Placement) -> Callable[..., Array]:
    """A function from a matrix of rows, and which are active, to values and notes."""
    shards = len(placement.devices)

    @jax.jit
    def run(matrix: Array, active: Array) -> Array:
        local = functools.partial(_run, plan, layout, placement)
        if shards == 1:
            return local(matrix, active)
        count, spec = len(matrix), PartitionSpec(AXIS)
        spare = -count % shards
        results = jax.shard_map(
            local, mesh=placement.mesh, in_specs=spec, out_specs=spec, check_vma=False
        )(jnp.pad(matrix, ((0, spare), (0, 0))), jnp.pad(active, (0, spare)))
        return tuple(result[:count] for result in results)

    return run
