"""The engine as one JAX primitive, which decides how to run only when it is lowered.

Staged into the caller's program, the engine must hold every method that any row might take, and
XLA compiles them all again for each function. So a program for this process's CPU calls back to
the host's runner, which compiles only what the rows do take, keeps that on disk, and uses all the
cores. Any other program is staged.
"""

from __future__ import annotations

import _thread
import os
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxtree.core._promotion import usual_promotion
from jaxtree.core._pytree import Array
from jaxtree.runtime import _unlisted as unlisted
from jaxtree.runtime._compiler import is_lowering_a_kernel
from jaxtree.runtime._devices import Placement, place
from jaxtree.runtime._meshes import on_each_shard
from jaxtree.runtime._plan import DeviceChoice, Kernel, Plan, Shaped


class RowWork(NamedTuple):
    """Work on each row of a batch, which gives arrays [*batch, width].

    Both runners take the plan, the batch's `Shaped`, a `Placement`, which rows are active, and the
    leaves. `anywhere` takes no placement, and chooses the runner as a verb does.
    """

    on_host: Kernel
    staged: Kernel
    anywhere: Kernel
    plan: Plan
    widths: tuple[int, ...]


_engine = Primitive("jaxtree")
_engine.multiple_results = True


def traced(job: RowWork, shaped: Shaped, active: Array, leaves: Sequence[Array]) -> list[Array]:
    """The job's results, within whatever is being traced."""
    terms = {"job": job, "shaped": shaped._replace(about=()), "dtype": jnp.result_type(float)}
    return on_each_shard(lambda *arrays: _engine.bind(*arrays, **terms), active, *leaves)


@_engine.def_abstract_eval
def _shapes(*_: Any, job: RowWork, shaped: Shaped, dtype: Any) -> list[Any]:
    return [jax.core.ShapedArray((*shaped.shape, width), dtype) for width in job.widths]


@_engine.def_impl
def _anywhere(
    active: Array, *leaves: Array, job: RowWork, shaped: Shaped, dtype: Any
) -> list[Array]:
    with jax.enable_x64(dtype == np.float64):
        return [jnp.asarray(x) for x in job.anywhere(job.plan, shaped, active, leaves)]


def _as_more_rows(arrays: Sequence[Array], axes: Any, *, shaped: Shaped, **terms: Any) -> Any:
    """`vmap` would turn our loops over tiles into masks, so its axis becomes more rows instead."""
    size = next(x.shape[axis] for x, axis in zip(arrays, axes, strict=True) if axis is not None)

    def in_front(array: Array, axis: int | None, own: tuple[int, ...]) -> Array:
        if axis is None:
            return array
        lacking = 1 + len(shaped.shape) + len(own) - array.ndim
        return jnp.expand_dims(jnp.moveaxis(array, axis, 0), range(1, 1 + lacking))

    arrays = list(map(in_front, arrays, axes, ((), *shaped.layout.shapes)))
    found = _anywhere(*arrays, shaped=shaped._replace(shape=(size, *shaped.shape)), **terms)
    return found, [0] * len(found)


def _calls_back(plan: Plan, target: unlisted.Target | None) -> bool:
    chosen = (plan.device_choice or DeviceChoice()).plan
    if target is None or is_lowering_a_kernel():  # which would wait for its own threads
        return False
    if chosen is not None or target.is_exported:
        return chosen == "host" and not target.is_exported
    # XLA ends the process if some devices wait 40 s for another, as they might while it compiles.
    return target.platforms == ("cpu",) and target.devices == 1 and not plan.compiles_at_once


class _Interrupted(np.ndarray):
    """Stands in for the results of a call that Ctrl-C stopped, and presses it again when let go.

    XLA would turn the exception into an error of its own. This way the caller's program returns,
    and Python raises KeyboardInterrupt before anyone can read what it gave. The method is built in,
    so that no line of Python runs before then.
    """

    __del__ = _thread.interrupt_main  # type: ignore[assignment]


def _called_back(
    context: Any, arrays: Sequence[Any], job: RowWork, shaped: Shaped, dtype: Any
) -> Any:
    """Results cross as integers, since XLA's thread may not share the caller's precision."""
    if (device := unlisted.second_cpu(os.getpid())) is None:
        return None
    placement, double = Placement((device,), False, is_called_back=True), dtype == np.float64
    shape = (sum(job.widths), int(np.prod(shaped.shape)), 1 + double)

    def on_host(active: np.ndarray, *leaves: np.ndarray) -> tuple[np.ndarray]:
        try:
            with jax.enable_x64(double):
                found = job.on_host(job.plan, shaped, placement, active, leaves)
        except KeyboardInterrupt:
            if threading.current_thread() is not threading.main_thread():
                raise
            nothing = _Interrupted(shape, np.uint32)
            nothing.fill(2**32 - 1)  # NaN
            return (nothing,)
        lines = np.concatenate([x.reshape(-1, x.shape[-1]).T for x in found], dtype=dtype)
        return (np.ascontiguousarray(lines).view(np.uint32).reshape(shape),)

    def parted(words: Array) -> list[Array]:
        lines = jnp.split(words.reshape(len(words), -1).view(dtype), np.cumsum(job.widths)[:-1])
        return [x.T.reshape(*shaped.shape, len(x)) for x in lines]

    words = [jax.core.ShapedArray(shape, np.uint32)]
    if (found := unlisted.call_to(on_host, context, arrays, words)) is None:
        return None
    return mlir.lower_fun(parted)(context.replace(avals_in=words), *found)


@usual_promotion
def _lowered(context: Any, *arrays: Any, job: RowWork, shaped: Shaped, dtype: Any) -> Any:
    target, choice = unlisted.target_of(context), job.plan.device_choice or DeviceChoice()
    with jax.enable_x64(dtype == np.float64):
        if _calls_back(job.plan, target) and (
            found := _called_back(context, arrays, job, shaped, dtype)
        ):
            return found
        placement = place((), True, choice._replace(devices=choice.devices and choice.devices[:1]))
        if choice.plan is None and target is not None:
            placement = placement._replace(accelerator=target.platforms != ("cpu",))

        def staged(active: Array, *leaves: Array) -> list[Array]:
            return list(job.staged(job.plan, shaped, placement, active, leaves))

        return mlir.lower_fun(staged)(context, *arrays)


batching.primitive_batchers[_engine] = _as_more_rows
mlir.register_lowering(_engine, _lowered, cacheable=False)
