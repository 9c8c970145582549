"""A batch of one row, in one call to XLA.

For one row the calls cost more than the arithmetic. So the router is compiled together with the
route that the plan's last lone row took, and the general runner is needed only if this one differs.
"""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtree.core._pytree import Array
from jaxtree.runtime._compiler import compiled
from jaxtree.runtime._devices import Placement, cores, is_double, place
from jaxtree.runtime._loops import traced_as
from jaxtree.runtime._plan import NOTES, Plan, Shaped

_SEVERAL = -1  # in place of a route's number: the row is bad, or takes more than one


def _guessed(plan: Plan, shaped: Shaped, placement: Placement, guess: int, row: Array) -> Any:
    """The route that the row takes, and the outputs if it is the one guessed."""
    batch = shaped.layout.batch(shaped.layout.split(row[None]))
    with traced_as(placement.looping):
        costs = plan.router(batch)[0]
        taken = costs[NOTES:] > 0
        route = jnp.where((costs[0] == 0) & (taken.sum() == 1), jnp.argmax(taken), _SEVERAL)
        if guess == _SEVERAL:
            return route, []
        kernel, nothing = plan.routes[guess].kernel, jnp.zeros(plan.outputs, row.dtype)  # type: ignore[union-attr]
        values = lax.cond(route == guess, lambda: kernel(batch)[0], lambda: nothing)
    return jnp.where(jnp.isfinite(values).all(), route, _SEVERAL), [
        x.reshape(shaped.shape) for x in values
    ]


class _Guesser:
    def __init__(self, plan: Plan, shaped: Shaped, placement: Placement, x64: bool):
        self.terms, self.x64, self.guess = (plan, shaped, placement), x64, _SEVERAL
        self.programs: dict[int, Any] = {}
        self.patience = 3e-4 if cores() > 1 else 0.0  # seconds

    def _program(self, guess: int) -> Any:
        if guess not in self.programs:
            plan, shaped, placement = self.terms
            row = jax.ShapeDtypeStruct(
                (shaped.layout.columns,), np.float64 if self.x64 else np.float32
            )
            function = jax.jit(functools.partial(_guessed, *self.terms, guess))
            identity = (plan, shaped.layout, shaped.shape, guess)
            self.programs[guess] = compiled(
                identity, lambda: function.lower(row), placement, self.x64
            )
        return self.programs[guess]

    def __call__(self, row: np.ndarray) -> list[jax.Array] | None:
        for _ in range(2):
            guess = self.guess
            with jax.transfer_guard_host_to_device("allow"):
                route, values = self._program(guess)(row)
            # Falling asleep and being woken would take longer than the work.
            deadline = time.perf_counter() + self.patience
            while not route.is_ready() and time.perf_counter() < deadline:
                pass
            route = int(np.asarray(route))
            if route == _SEVERAL or self.terms[0].routes[route].is_sorted:  # type: ignore[union-attr]
                return None
            if route == guess:
                return values
            self.guess = route
        return None


_guesser = functools.lru_cache(maxsize=64)(_Guesser)


def run_alone(plan: Plan, shaped: Shaped, leaves: Sequence[Array]) -> list[jax.Array] | None:
    """Each output for a sound, concrete row of host numbers; None for any other batch."""
    if math.prod(shaped.shape) != 1 or any(isinstance(leaf, jax.Array) for leaf in leaves):
        return None
    placement, x64 = place((), staging=False), is_double()
    if placement.accelerator or placement.devices != (jax.local_devices()[0],):
        return None
    guesser = _guesser(plan, shaped, placement, x64)
    numbers = (
        leaves
        if all(type(x) is float for x in leaves)
        else np.hstack([np.ravel(x) for x in leaves])
    )
    with np.errstate(over="ignore"):
        return guesser(np.array(numbers, np.float64 if x64 else np.float32))
