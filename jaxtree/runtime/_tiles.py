"""The one loop that takes a kernel over rows, a tile at a time, in any compiled program."""

from __future__ import annotations

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxtree.core._pytree import Array
from jaxtree.runtime._loops import Looping, traced_as
from jaxtree.runtime._plan import Kernel, Layout


def on_a_tile(
    kernel: Kernel, layout: Layout, looping: Looping, read: Callable[[Array], Array]
) -> Callable[[Array], Array]:
    """The kernel's results on the numbers [column, row] that `read` gives, as from a tile's start.

    It is traced once, however often it is used.
    """

    @functools.partial(jax.jit, inline=True)
    def apply(start: Array) -> Array:
        with traced_as(looping):
            return kernel(layout.batch(layout.split_columns(read(start))))

    return apply


def over_tiles(
    apply: Callable[[Array], Array],
    write: Callable[[Array, Array, Array], Array],
    blank: Callable[[int], Array],
    start: Array,
    stop: Array,
) -> tuple[Array, Array]:
    """The place after the last tile that starts before `stop`, and the results.

    `blank(outputs)` has room for them, and `write(results, start, tile's)` puts one tile's in.
    """
    tile, outputs = apply.eval_shape(start).shape  # type: ignore[attr-defined]

    def one_tile(state: tuple[Array, Array]) -> tuple[Array, Array]:
        place, results = state
        return place + tile, write(results, place, apply(place))

    return lax.while_loop(
        lambda state: state[0] < stop, one_tile, (jnp.asarray(start), blank(outputs))
    )
