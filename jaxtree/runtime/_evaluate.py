"""Apply a plan to a batch of any shape, under any of JAX's transformations."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtree.core._promotion import usual_promotion
from jaxtree.core._pytree import Array
from jaxtree.runtime._devices import Placement, Runner, home_of, runner_for, with_choice
from jaxtree.runtime._host import run_lone, run_on_host
from jaxtree.runtime._plan import NOTES, Plan, Shaped, unflattened
from jaxtree.runtime._primitive import RowWork, traced
from jaxtree.runtime._staged import among_devices, packed, run_on_device, run_staged


@usual_promotion
def run(
    plan: Plan, shaped: Shaped, leaves: Sequence[Array], active: Array = True, whole: int = 0
) -> Any:
    """Values and notes, as NumPy arrays if the host made them. It has no derivative.

    `whole` is the size of the batch that these rows were taken from, if they were.
    """
    if math.prod(shaped.shape) == 0:
        dtype = jnp.result_type(float)
        return tuple(np.zeros((*shaped.shape, width), dtype) for width in (plan.outputs, NOTES))
    runner, placement = runner_for([*leaves, active], plan.device_choice)
    if runner is Runner.HOST:
        return run_on_host(plan, shaped, placement, active, leaves, whole)
    if runner is Runner.DEVICE:
        return run_on_device(plan, shaped, placement, active, leaves)
    if len(placement.devices) > 1:
        return _shared_out(plan, shaped, placement, active, leaves)
    return _in_trace(plan, shaped, active, leaves)


def _anywhere(plan: Plan, shaped: Shaped, active: Array, leaves: Sequence[Array]) -> Any:
    return run(plan, shaped, leaves, active)


def _in_trace(plan: Plan, shaped: Shaped, active: Array, leaves: Sequence[Array]) -> Any:
    job = RowWork(run_on_host, run_staged, _anywhere, with_choice(plan), (plan.outputs, NOTES))
    return traced(job, shaped, active, leaves)


def _shared_out(
    plan: Plan, shaped: Shaped, placement: Placement, active: Array, leaves: Sequence[Array]
) -> Any:
    """The caller's `jit` learns of the devices from the trace, so this cannot wait for lowering."""
    own = with_choice(plan, placement._replace(devices=placement.devices[:1]).as_choice)

    def one_share(matrix: Array, active: Array) -> Any:
        rows = Shaped(shaped.layout, active.shape, ())
        return _in_trace(own, rows, active, shaped.layout.split(matrix))

    found = among_devices(one_share, placement, *packed(*shaped[:2], active, *leaves))
    return unflattened(shaped, found)


def run_if_lone(plan: Plan, shaped: Shaped, leaves: Sequence[Array]) -> list[jax.Array] | None:
    """Each output, if the batch is one sound row that `Runner.LONE` can take."""
    if math.prod(shaped.shape) != 1:
        return None
    runner, placement = runner_for(leaves, plan.device_choice, is_one_row=True)
    return run_lone(plan, shaped, leaves, placement) if runner is Runner.LONE else None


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
