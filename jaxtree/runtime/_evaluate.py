"""Apply a plan to a batch of any shape, under any of JAX's transformations."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtree._pytree import Array
from jaxtree.runtime import _meshes as meshes
from jaxtree.runtime._derivatives import moving, with_partials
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


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def differentiable(plan: Plan, shaped: Shaped, *leaves: Array) -> tuple[Array, Array]:
    """`run`, with derivatives of any order in either mode, and NaN for bad rows."""
    values, notes = run(plan, shaped, leaves)
    return jnp.asarray(sound(values, notes)), jnp.asarray(notes)


def _nan_if_moved(bad: Array, change: Array) -> Array:
    """NaN where a bad row's tangent, or its cotangent, is not zero; else zero.

    A product with NaN would also spoil a zero cotangent, as `nansum` or a mask sends.
    """

    def mark(_: Any, x: Array) -> Array:
        return jnp.where(bad & (x != 0), jnp.nan, 0.0).astype(x.dtype)

    return lax.custom_linear_solve(lambda x: x, change, mark, mark)


def _rule(plan: Plan, shaped: Shaped, leaves: Sequence[Array], tangents: Sequence[Any]) -> Any:
    places = tuple(place for place in moving(tangents) if not shaped.about[place].is_label)
    if not places:
        results = differentiable(plan, shaped, *leaves)
        return results, tuple(map(jnp.zeros_like, results))
    moved = Layout(None, tuple(shaped.layout.shapes[place] for place in places))
    both, notes = differentiable(with_partials(plan, places, moved.columns), shaped, *leaves)
    values, bad, partials = _unpacked(plan.outputs, moved, both, notes)
    change = _chained(values, bad, partials, [tangents[place] for place in places])
    return (values, notes), (change, jnp.zeros_like(notes))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _unpacked(outputs: int, moved: Layout, both: Array, notes: Array) -> Any:
    values = both[..., :outputs]
    bad = (notes[..., 0] > 0) | jnp.isnan(values[..., 0])
    partials = jnp.where(bad[..., None], 0.0, both[..., outputs:])
    return values, bad, moved.split(partials.reshape(*values.shape, moved.columns))


def spoilt(bad: Array, tangents: Sequence[Array], axes: Sequence[int]) -> Array:
    """The tangent of bad rows: NaN if an input moves that serves only bad rows, and else 0.

    So an input that rows share does not hear of a bad one among them. The last `axes` axes of each
    tangent are its own.
    """
    change = jnp.zeros(bad.shape, jnp.result_type(float))
    for tangent, own in zip(tangents, axes, strict=True):
        tangent = jnp.sum(tangent, axis=tuple(range(-own, 0))).astype(change.dtype)
        tangent = jnp.expand_dims(tangent, range(bad.ndim - tangent.ndim))
        shared = tuple(axis for axis, size in enumerate(tangent.shape) if size == 1)
        change += jnp.where(jnp.all(bad, axis=shared, keepdims=True), tangent, 0.0)
    return _nan_if_moved(bad, change)


@jax.jit
def _chained(values: Array, bad: Array, partials: list[Array], tangents: list[Array]) -> Array:
    change, axes = jnp.zeros_like(values), [partial.ndim - values.ndim for partial in partials]
    for partial, tangent, own in zip(partials, tangents, axes, strict=True):
        spread = jnp.expand_dims(jnp.asarray(tangent, values.dtype), jnp.ndim(tangent) - own)
        change += jnp.sum(partial * spread, axis=tuple(range(values.ndim, partial.ndim)))
    return change + spoilt(bad, tangents, axes)[..., None]


differentiable.defjvp(_rule, symbolic_zeros=True)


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
