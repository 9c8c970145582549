"""Apply a plan to a batch of any shape, under any of JAX's transformations."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtree.core._promotion import usual_promotion
from jaxtree.core._pytree import Array
from jaxtree.runtime._devices import Placement, Runner, home_of, runner_for
from jaxtree.runtime._host import called_back, run_lone, run_on_host
from jaxtree.runtime._meshes import on_each_shard
from jaxtree.runtime._plan import NOTES, Layout, Plan, Shaped
from jaxtree.runtime._staged import run_on_device, staged


@usual_promotion
def run(
    plan: Plan, shaped: Shaped, leaves: Sequence[Array], active: Array = True, whole: int = 0
) -> Any:
    """Values and notes, as NumPy arrays if the host made them. It has no derivative.

    `whole` is the size of the batch that these rows were taken from, if they were.
    """
    layout, shape, _ = shaped
    if math.prod(shape) == 0:
        dtype = jnp.result_type(float)
        return np.zeros((*shape, plan.outputs), dtype), np.zeros((*shape, NOTES), dtype)
    runner, placement = runner_for([*leaves, active], plan.device_choice)
    if runner is Runner.HOST:
        results = run_on_host(plan, shaped, leaves, active, placement, whole)
    elif runner is Runner.DEVICE:  # constants go there by name, so that a transfer guard allows it
        inputs = [x if isinstance(x, jax.Array) else jax.device_put(x) for x in (active, *leaves)]
        results = run_on_device(plan, layout, placement, *_packed(layout, shape, *inputs))
    else:
        program = staged if runner is Runner.STAGED else called_back
        function = _traced(program, plan, layout, placement)
        results = on_each_shard(function, *_packed(layout, shape, active, *leaves))
    return tuple(x.reshape(*shape, x.shape[-1]) for x in results)


def run_if_lone(plan: Plan, shaped: Shaped, leaves: Sequence[Array]) -> list[jax.Array] | None:
    """Each output, if the batch is one sound row that `Runner.LONE` can take."""
    if math.prod(shaped.shape) != 1:
        return None
    runner, placement = runner_for(leaves, plan.device_choice, is_one_row=True)
    return run_lone(plan, shaped, leaves, placement) if runner is Runner.LONE else None


@functools.partial(jax.jit, static_argnums=(0, 1))
def _packed(layout: Layout, shape: tuple[int, ...], active: Array, *leaves: Array) -> Any:
    count, dtype = math.prod(shape), jnp.result_type(float)
    columns = [
        jnp.broadcast_to(leaf, shape + own).reshape(count, -1).astype(dtype)
        for leaf, own in zip(leaves, layout.shapes, strict=True)
    ]
    return jnp.concatenate(columns, axis=1), jnp.broadcast_to(active, shape).ravel() > 0


_unpacked = jax.jit(Layout.split, static_argnums=0)


def _traced(program: Any, plan: Plan, layout: Layout, placement: Placement) -> Any:
    """`vmap` would turn our loops over tiles into masks, so its axis becomes more rows instead."""
    function = jax.custom_batching.custom_vmap(program(plan, layout, placement))

    @function.def_vmap
    def as_more_rows(size: int, _: Any, matrix: Array, active: Array) -> Any:
        shaped = Shaped(layout, (size, active.shape[-1]), ())
        results = run(plan, shaped, _unpacked(layout, matrix), active)
        return tuple(map(jnp.asarray, results)), (True, True)

    return function


def sound(values: Array, notes: Array) -> Array:
    """Values with NaN for each row that failed a check, and in place of an overflow."""
    if not isinstance(values, np.ndarray):
        return _sound_on_device(values, notes)
    bad = (notes[..., :1] > 0) | np.isinf(values)
    return np.where(bad, np.nan, values) if bad.any() else values


@jax.jit
def _sound_on_device(values: Array, notes: Array) -> Array:
    return jnp.where((notes[..., :1] > 0) | jnp.isinf(values), jnp.nan, values)


def any_nan(values: Array) -> bool:
    return bool(
        np.isnan(values).any()
        if isinstance(values, np.ndarray)
        else jax.device_get(jnp.isnan(values).any())
    )


@jax.jit
def _unstacked(values: Array) -> Any:
    return list(jnp.unstack(values, axis=-1))


def columns(values: Array, leaves: Sequence[Array]) -> list[jax.Array]:
    """Each output as a JAX array, on the device of the leaves that it was computed from."""
    if not isinstance(values, np.ndarray):
        return _unstacked(values)
    home, outputs = home_of(leaves), values.shape[-1]
    # `_unstacked` is quicker than `device_put`, but compiles for each shape.
    if home is not None or values.size != outputs:
        return [jax.device_put(values[..., i], home) for i in range(outputs)]
    with jax.transfer_guard_host_to_device("allow"):
        return _unstacked(values)
