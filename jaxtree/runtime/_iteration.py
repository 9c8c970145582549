"""Iterative algorithms over a batch, written once for both runners.

On the host, rows that have finished are dropped; in one XLA program they are masked. Either way a
hard row costs only its own extra evaluations.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtree.core._numerics import namespace
from jaxtree.core._pytree import Array
from jaxtree.runtime._devices import Placement, Runner, home_of, is_traced, runner_for, with_choice
from jaxtree.runtime._evaluate import run, sound
from jaxtree.runtime._host import run_on_host
from jaxtree.runtime._plan import Bound, Kernel, Plan, Shaped, flattened, take_apart
from jaxtree.runtime._primitive import RowWork, traced

State = TypeVar("State")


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


class OpenRows(NamedTuple):
    """The rows that are still being worked on."""

    batch: Any  # its leaves have one leading axis
    whole: int  # rows at the start
    active: Array = True
    host: Placement | None = None  # where they run, if that is known to be the host

    def evaluate(self, plan: Plan, batch: Any, where: Array = True) -> tuple[Array, Array]:
        """Values, NaN for bad rows, and notes, for a variation on `self.batch`."""
        (shaped, leaves), active = take_apart(batch), where & self.active
        if self.host is None:
            values, notes = run(plan, shaped, leaves, active, self.whole)
        else:
            values, notes = run_on_host(plan, shaped, self.host, active, leaves, self.whole)
        return sound(values, notes), notes

    def repeat(
        self,
        step: Callable[[OpenRows, State, Array], State],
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
    search: Kernel, shaped: Shaped, host: Placement | None, leaves: Sequence[Array]
) -> list[Array]:
    flat = flattened(shaped, leaves, jnp if host is None else np)
    found = search(OpenRows(shaped.layout.batch(flat), len(flat[0]), host=host))
    return [x.reshape(shaped.shape) for x in found]


_in_one_program = jax.jit(_apply, static_argnums=(0, 1, 2))


def _on_host(
    function: Kernel, plan: Plan, shaped: Shaped, placement: Placement, _: Array, leaves: Any
) -> list[Array]:
    with np.errstate(all="ignore"):
        return [x[..., None] for x in _apply(Bound(function, (plan,)), shaped, placement, leaves)]


def _staged(
    function: Kernel, plan: Plan, shaped: Shaped, placement: Placement, _: Array, leaves: Any
) -> list[Array]:
    search = Bound(function, (with_choice(plan, placement.as_choice),))
    return [x[..., None] for x in _in_one_program(search, shaped, None, leaves)]


def _anywhere(
    function: Kernel, count: int, plan: Plan, shaped: Shaped, _: Array, leaves: Any
) -> Any:
    return [x[..., None] for x in solve(function, count, plan, shaped, leaves)]


def solve(
    function: Kernel, count: int, plan: Plan, shaped: Shaped, leaves: Sequence[Array]
) -> tuple[Array, ...]:
    """The `count` numbers that `function(plan, rows)` finds for each row, as JAX arrays."""
    runner, placement = runner_for(leaves, plan.device_choice)
    if math.prod(shaped.shape) == 0:
        return (jnp.zeros(shaped.shape),) * count
    if runner is Runner.HOST:
        found = _on_host(function, plan, shaped, placement, True, leaves)
        return jax.device_put(tuple(x[..., 0] for x in found), home_of(leaves))
    if runner is Runner.TRACED and len(placement.devices) == 1:
        on_host, staged = Bound(_on_host, (function,)), Bound(_staged, (function,))
        anywhere = Bound(_anywhere, (function, count))
        job = RowWork(on_host, staged, anywhere, with_choice(plan), (1,) * count)
        return tuple(x[..., 0] for x in traced(job, shaped, True, leaves))
    if runner is Runner.DEVICE:
        leaves = [x if isinstance(x, jax.Array) else jax.device_put(x) for x in leaves]
    search = Bound(function, (with_choice(plan, placement.as_choice),))
    return tuple(_in_one_program(search, shaped, None, leaves))
