"""Apply a plan to a batch of any shape, under any of JAX's transformations."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtree._pytree import Array
from jaxtree.runtime import _meshes as meshes
from jaxtree.runtime._devices import Placement, home_of, place
from jaxtree.runtime._host import run_on_host
from jaxtree.runtime._plan import NOTES, Layout, Plan, Shaped, flat
from jaxtree.runtime._staged import staged


@jax.jit
def _probe() -> Array:
    return jnp.zeros(())


def is_traced(leaves: Sequence[Array]) -> bool:
    """Whether a transformation is watching: through these leaves, or as an enclosing `jit`."""
    return any(isinstance(x, jax.core.Tracer) for x in (*leaves, _probe()))


def on_host(leaves: Sequence[Array]) -> bool:
    """Whether these leaves are concrete and go through NumPy, as all do on one CPU device."""
    if is_traced(leaves):
        return False
    arrays = [leaf for leaf in leaves if isinstance(leaf, jax.Array)]
    if arrays and place(leaves, staging=False).accelerator:
        return False
    return all(len(array.devices()) == 1 for array in arrays)


def _run_matrix(
    plan: Plan, layout: Layout, placement: Placement, matrix: Array, active: Array
) -> tuple[Array, Array]:
    count = len(matrix)
    if not is_traced([matrix, active]):
        if on_host([matrix]):
            host = layout.split(np.asarray(matrix))
            results = run_on_host(plan, layout, host, np.asarray(active) > 0, placement, count)
            return jax.device_put(results)
        # Sizes go up in powers of two, so that few are ever compiled.
        padded = _padded(max(1 << (count - 1).bit_length(), 256), matrix, active)
        return _cut(count, staged(plan, layout, placement)(*padded))

    # vmap would turn our loops over tiles into masks, so its axis becomes more rows instead.
    run = jax.custom_batching.custom_vmap(lambda *inputs: staged(plan, layout, placement)(*inputs))

    @run.def_vmap
    def as_more_contracts(size: int, batched: Sequence[bool], *inputs: Array) -> Any:
        full = [
            x if mapped else jnp.broadcast_to(x, (size, *x.shape))
            for x, mapped in zip(inputs, batched, strict=True)
        ]
        rows = [x.reshape(size * count, *x.shape[2:]) for x in full]
        results = _run_matrix(plan, layout, placement, *rows)
        return tuple(x.reshape(size, count, x.shape[-1]) for x in results), (True, True)

    return run(matrix, active)


@functools.partial(jax.jit, static_argnums=0)
def _padded(size: int, *arrays: Array) -> list[Array]:
    return [jnp.pad(x, [(0, size - len(x))] + [(0, 0)] * (x.ndim - 1)) for x in arrays]


@functools.partial(jax.jit, static_argnums=0)
def _cut(size: int, arrays: Sequence[Array]) -> Any:
    return tuple(x[:size] for x in arrays)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _packed(layout: Layout, shape: tuple[int, ...], leaves: Sequence[Array], active: Array) -> Any:
    count, dtype = math.prod(shape), jnp.result_type(float)
    columns = [
        jnp.broadcast_to(leaf, shape + own).reshape(count, -1).astype(dtype)
        for leaf, own in zip(leaves, layout.shapes, strict=True)
    ]
    return jnp.concatenate(columns, axis=1), jnp.broadcast_to(active, shape).ravel().astype(dtype)


def run(
    plan: Plan, shaped: Shaped, leaves: Sequence[Array], active: Array = True, whole: int = 0
) -> Any:
    """Values and notes, as NumPy arrays if the leaves are `on_host`. It has no derivative.

    `whole` is the size of the batch that these rows were taken from, if they were.
    """
    layout, shape, _ = shaped
    count = math.prod(shape)
    if count == 0:
        dtype = jnp.result_type(float)
        return np.zeros((*shape, plan.outputs), dtype), np.zeros((*shape, NOTES), dtype)
    inputs = [*leaves, active]
    if on_host(inputs):
        pairs = zip(leaves, layout.shapes, strict=True)
        rows = [x if isinstance(x, float) else flat(x, shape, own) for x, own in pairs]
        chosen = np.ones(count, bool) if active is True else flat(active, shape, ())
        with meshes.unset():
            results = run_on_host(
                plan, layout, rows, chosen, place(inputs, staging=False), whole or count
            )
    else:
        traced = is_traced(inputs)
        placement = place(inputs, staging=traced)
        if not traced:  # constants go to the device by name, so that a transfer guard allows it
            inputs = [x if isinstance(x, jax.Array) else jax.device_put(x) for x in inputs]
        packed = _packed(layout, shape, inputs[:-1], inputs[-1])
        results = _run_matrix(plan, layout, placement, *packed)
    return tuple(x.reshape(*shape, x.shape[-1]) for x in results)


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
