"""Loops whose length depends on the data, in the form that suits the device and the derivative."""

from __future__ import annotations

import contextlib
import contextvars
import enum
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtree.core._pytree import Array

_TILE_AXIS = "tile"


class Looping(enum.Enum):
    AS_NEEDED = enum.auto()  # a `while_loop`: the quickest on a CPU, but it has no reverse mode
    REVERSIBLE = enum.auto()  # scans that skip what is not needed, and store few states
    FIXED = enum.auto()  # steps come in runs of fixed length, within which no device waits
    FIXED_REVERSIBLE = enum.auto()  # the same, under reverse mode


_form = contextvars.ContextVar("jaxtree loops", default=Looping.REVERSIBLE)


@contextlib.contextmanager
def traced_as(form: Looping) -> Iterator[None]:
    """The runners say, around each kernel, which form its loops are to take."""
    token = _form.set(form)
    try:
        yield
    finally:
        _form.reset(token)


def form() -> Looping:
    return _form.get()


def on_accelerator() -> bool:
    return _form.get() in (Looping.FIXED, Looping.FIXED_REVERSIBLE)


def branches_are_cheap() -> bool:
    return _form.get() is Looping.AS_NEEDED


def stored(arrays: Any) -> Any:
    """The same arrays, computed once.

    XLA fuses a cheap-looking value into each of its readers, and so computes it for each. On a CPU
    it does so through an optimisation barrier too, but not through a loop, even one that never
    runs. So use it on a value that several others read, and before a stack or a sum, which would
    stop the work that feeds it from being vectorised. It changes no number, and a test fails if
    it stops working.
    """
    if _form.get() is not Looping.AS_NEEDED:
        return lax.optimization_barrier(arrays)
    never = lax.optimization_barrier(False)
    # XLA would write a result over an operand of the same shape, and LLVM, seeing the overlap,
    # would then take the loop one number at a time. A further axis keeps them apart.
    raised = jax.tree.map(lambda x: lax.expand_dims(x, (0,)), arrays)
    # Its body is empty, and so has nothing to compile. The barrier keeps XLA from seeing that.
    kept = lax.while_loop(lambda x: x[0], lax.optimization_barrier, (never, raised))[1]
    return jax.tree.map(lambda x: lax.squeeze(x, (0,)), kept)


def interleaved(arrays: Sequence[Array]) -> Array:
    """`jnp.stack(arrays, axis=1)` for [a, b] arrays, in a form that XLA vectorises."""
    which, result = np.arange(len(arrays))[:, None], arrays[0][:, None]
    for number, array in enumerate(arrays[1:], 1):
        result = jnp.where(which == number, array[:, None], result)
    return result


def side_by_side(columns: Sequence[Array]) -> Array:
    """A kernel's outputs as [row, output]; fused with the stacking, they would not vectorise."""
    return jnp.stack(stored(list(columns)), axis=1)


def either(choice: Array, chosen: Callable[[], Any], other: Callable[[], Any]) -> Any:
    """`lax.cond`, or both branches where a branch would make the device wait."""
    if on_accelerator():
        return jax.tree.map(lambda a, b: jnp.where(choice, a, b), chosen(), other())
    return lax.cond(choice, chosen, other)


def if_any(needed: Array, change: Callable[[], Any], otherwise: Any) -> Any:
    """Within `over_tile`: skip a `change` that gives `otherwise` where it is not `needed`."""
    if not branches_are_cheap():
        return change()
    return lax.cond(lax.pmax(needed.astype(jnp.int32), _TILE_AXIS) > 0, change, lambda: otherwise)


def most_in_tile(number: Array) -> Array:
    """Within `over_tile`: the largest of any row's."""
    return lax.pmax(lax.stop_gradient(number), _TILE_AXIS)


def over_tile(function: Callable[..., Any], in_axes: Any = 0) -> Callable[..., Any]:
    """`jax.vmap` over a tile's rows."""
    return jax.vmap(function, in_axes, axis_name=_TILE_AXIS)


def repeat_while(
    pending: Callable[[Any], Array], change: Callable[[Any], Any], state: Any, most: int
) -> Any:
    """Apply a large `change` while it is `pending`, which is at most `most` times."""
    if _form.get() in (Looping.AS_NEEDED, Looping.FIXED):
        return lax.while_loop(pending, change, state)

    @jax.checkpoint
    def once(state: Any, _: None) -> tuple[Any, None]:
        return lax.cond(pending(state), change, lambda same: same, state), None

    return lax.scan(once, state, length=most)[0]


def walk(
    pending: Callable[[Any], Array], change: Callable[[Any], Any], state: Any, most: int
) -> Any:
    """`repeat_while` for one row, under `vmap`. On an accelerator it waits for no flag."""
    if _form.get() is Looping.AS_NEEDED:
        return lax.while_loop(pending, change, state)

    def once(state: Any, _: None) -> tuple[Any, None]:
        goes_on = pending(state)
        return jax.tree.map(lambda a, b: jnp.where(goes_on, a, b), change(state), state), None

    return lax.scan(once, state, length=most)[0]
