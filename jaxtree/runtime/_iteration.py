"""Iterative algorithms over a batch, written once for both runners.

On the host, rows that have finished are dropped; in one XLA program they are masked. Either way a
hard row costs only its own extra evaluations.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtree._pytree import Array
from jaxtree.runtime._devices import Placement, home_of, place, use_devices
from jaxtree.runtime._evaluate import is_traced, on_host, run, sound
from jaxtree.runtime._plan import Kernel, Plan, Shaped, flattened, take_apart

State = TypeVar("State")


def namespace(array: Array) -> Any:
    """The module whose functions suit this array: NumPy or `jax.numpy`."""
    return np if isinstance(array, np.ndarray) else jnp


class Rows(NamedTuple):
    """The rows that are still being worked on."""

    batch: Any  # its leaves have one leading axis
    whole: int  # rows at the start
    active: Array = True

    def evaluate(self, plan: Plan, batch: Any, where: Array = True) -> tuple[Array, Array]:
        """Values, NaN for bad rows, and notes, for a variation on `self.batch`."""
        values, notes = run(plan, *take_apart(batch), where & self.active, self.whole)
        return sound(values, notes), notes

    def repeat(
        self,
        step: Callable[[Rows, State, Array], State],
        state: State,
        pending: Callable[[State], Array],
    ) -> State:
        """Apply `step(rows, state, number)` to the rows that are `pending`, until none is."""
        if namespace(pending(state)) is np:
            state, number = jax.tree.map(np.array, state), 0
            while len(places := np.flatnonzero(pending(state))):
                batch, part = jax.tree.map(lambda x, i=places: x[i], (self.batch, state))
                part = step(self._replace(batch=batch), part, number)
                for whole, new in zip(jax.tree.leaves(state), jax.tree.leaves(part), strict=True):
                    whole[places] = new
                number += 1
            return state

        def once(carry: tuple[State, Array]) -> tuple[State, Array]:
            state, number = carry
            active = pending(state)
            moved = step(self._replace(active=active), state, number)
            kept = jax.tree.map(lambda a, b: jnp.where(active, a, b).astype(b.dtype), moved, state)
            return kept, number + 1

        return lax.while_loop(lambda carry: jnp.any(pending(carry[0])), once, (state, 0))[0]


def _apply(
    function: Callable[[Rows], Any], shaped: Shaped, leaves: Sequence[Array], xp: Any
) -> Any:
    flat = flattened(shaped, leaves, xp)
    found = function(Rows(shaped.layout.batch(flat), len(flat[0])))
    return jax.tree.map(lambda x: x.reshape(shaped.shape), found)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _staged(function: Any, shaped: Shaped, placement: Placement, leaves: Sequence[Array]) -> Any:
    with use_devices(placement.devices, plan="accelerator" if placement.accelerator else "cpu"):
        return _apply(function, shaped, leaves, jnp)


def solve(function: Kernel, shaped: Shaped, leaves: Sequence[Array]) -> Any:
    """What a hashable `function` finds for each row, as JAX arrays of the batch's shape."""
    if on_host(leaves):
        with np.errstate(all="ignore"):
            return jax.device_put(_apply(function, shaped, leaves, np), home_of(leaves))
    traced = is_traced(leaves)
    inputs = [x if traced or isinstance(x, jax.Array) else jax.device_put(x) for x in leaves]
    return _staged(function, shaped, place(leaves, staging=traced), inputs)
