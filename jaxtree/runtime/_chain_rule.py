"""`run` under autodiff: the kernels give each row's partials, and tangents are multiplied in."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxtree.core._promotion import usual_promotion
from jaxtree.core._pytree import Array
from jaxtree.runtime._derivatives import moving, with_partials
from jaxtree.runtime._evaluate import run, sound
from jaxtree.runtime._plan import Layout, Plan, Shaped


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
@usual_promotion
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


@usual_promotion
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
