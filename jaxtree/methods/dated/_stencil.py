"""A three-point step, repeated, in the form that suits the device and the derivative."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxtree.core._pytree import Array
from jaxtree.runtime._loops import Looping, form

_RUN = 16  # steps between two looks at whether a reversible loop is done
_UNROLLED = 8  # steps to a pass of an accelerator's loop
_TWELFTHS = (1, 2, 3, 5, 8, 12)  # of the most steps: the runs that an accelerator chooses from


def run_lengths(most: int) -> list[int]:
    return sorted({_UNROLLED * math.ceil(most * share / 12 / _UNROLLED) for share in _TWELFTHS})


def repeat_pairs(
    step: Callable[[Array, Any], Array],
    levels: Callable[[Array], Array],
    values: Array,
    count: Array,
    most: int,
) -> Array:
    """Apply a three-point `step` at least `count` times; any beyond that must change nothing.

    `values` is [..., node, row]. `step(values, level)` gets them between two spare nodes, with one
    row of `levels(numbers)`.
    """
    spare = [(0, 0)] * (values.ndim - 2) + [(1, 1), (0, 0)]

    def pair(index: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Two buffers, each written in place from the other, so that no level is copied."""
        one, other, rows = state
        other = lax.dynamic_update_slice_in_dim(other, step(one, rows[0]), 1, -2)
        one = lax.dynamic_update_slice_in_dim(one, step(other, rows[1]), 1, -2)
        # The rows come a turn ahead: XLA does not vectorise a step that looks up its own.
        return one, other, levels(2 * index + jnp.arange(2))

    def plain(values: Array, level: Any) -> tuple[Array, None]:
        return step(jnp.pad(values, spare), level), None

    def several(values: Array, first: Array, length: int) -> Array:
        if length <= _RUN:
            return lax.scan(plain, values, levels(first + jnp.arange(_RUN)))[0]
        part = _RUN if length <= 32 * _RUN else 16 * _RUN

        @jax.checkpoint
        def one_part(values: Array, start: Array) -> tuple[Array, None]:
            return lax.cond(
                start < count, lambda x: several(x, start, part), lambda x: x, values
            ), None

        return lax.scan(one_part, values, first + jnp.arange(0, length, part))[0]

    def fixed(length: int, values: Array) -> Array:
        def run(unroll: int, values: Array, rows: Array) -> Array:
            return lax.scan(plain, values, rows, unroll=unroll)[0]

        # On a CPU, XLA would fuse the unrolled steps into one expression of 3**8 terms.
        ways = {"cpu": functools.partial(run, 1), "default": functools.partial(run, _UNROLLED)}
        return lax.platform_dependent(values, levels(jnp.arange(length)), **ways)

    if form() is Looping.FIXED_REVERSIBLE:
        return fixed(most, values)
    if form() is Looping.FIXED:  # one wait, for the shortest run that is enough
        lengths = run_lengths(most)
        runs = [functools.partial(fixed, length) for length in lengths]
        return lax.switch(jnp.sum(count > jnp.array(lengths[:-1])), runs, values)
    if form() is Looping.REVERSIBLE:
        return several(values, 0, most)

    padded = jnp.pad(values, spare)
    state = padded, jnp.zeros_like(padded), levels(jnp.arange(2))
    return lax.fori_loop(1, (count.astype(int) + 3) // 2, pair, state)[0][..., 1:-1, :]
