"""Iterative algorithms over a batch, written once for both runners.

On the host, rows that have finished are dropped; in one XLA program they are masked. Either way a
hard row costs only its own extra evaluations.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtree.core._pytree import Array
from jaxtree.runtime._devices import Runner, home_of, is_traced, runner_for
from jaxtree.runtime._evaluate import run, sound
from jaxtree.runtime._meshes import on_each_shard
from jaxtree.runtime._plan import Bound, DeviceChoice, Kernel, Plan, Shaped, flattened, take_apart

State = TypeVar("State")


def namespace(array: Array) -> Any:
    """The module whose functions suit this array: NumPy or `jax.numpy`."""
    return np if isinstance(array, np.ndarray) else jnp


def fetched(array: Array) -> Array:
    """In NumPy, unless it is traced."""
    return array if isinstance(array, jax.core.Tracer) else np.asarray(jax.device_get(array))


def loop(goes_on: Callable[[State], Array], step: Callable[[State], State], state: State) -> State:
    """`lax.while_loop` under a trace, and Python's own on concrete numbers."""
    if is_traced(jax.tree.leaves(state)):
        return lax.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state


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


def _apply(xp: Any, function: Kernel, shaped: Shaped, leaves: Sequence[Array]) -> Any:
    flat = flattened(shaped, leaves, xp)
    found = function(Rows(shaped.layout.batch(flat), len(flat[0])))
    return jax.tree.map(lambda x: x.reshape(shaped.shape), found)


_staged = jax.jit(functools.partial(_apply, jnp), static_argnums=(0, 1))


def solve(function: Kernel, plan: Plan, shaped: Shaped, leaves: Sequence[Array]) -> Any:
    """What `function(plan, rows)` finds for each row, as JAX arrays of the batch's shape."""
    runner, placement = runner_for(leaves, plan.device_choice)
    if runner is Runner.HOST:
        with np.errstate(all="ignore"):
            found = _apply(np, Bound(function, (plan,)), shaped, leaves)
        return jax.device_put(found, home_of(leaves))
    if runner is Runner.DEVICE:
        leaves = [x if isinstance(x, jax.Array) else jax.device_put(x) for x in leaves]
    kind = (
        "host" if runner is Runner.CALLBACK else "accelerator" if placement.accelerator else "cpu"
    )
    plan = dataclasses.replace(plan, device_choice=DeviceChoice(placement.devices, kind))
    return on_each_shard(lambda *xs: _staged(Bound(function, (plan,)), shaped, xs), *leaves)
