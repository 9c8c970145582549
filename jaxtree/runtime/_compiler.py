"""From a function to compiled code, by way of the cache on disk."""

from __future__ import annotations

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax

from jaxtree.core._promotion import usual_promotion
from jaxtree.runtime import _cache as cache
from jaxtree.runtime._devices import Placement
from jaxtree.runtime._notice import if_slow

_OPTIMISATION = 1  # LLVM's higher levels take a fifth longer, for code that is no faster

# Called with 1 when a compilation starts and -1 when it ends, so that a terminal can say so.
watchers: list[Callable[[int], None]] = []
_is_lowering = contextvars.ContextVar("jaxtree is lowering a kernel", default=False)


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    """Whether this release of XLA takes this setting."""
    try:
        jax.jit(lambda: 0).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _compiler_options(placement: Placement) -> dict[str, Any]:
    options = {
        # JAX 0.10 still has an older code generator, which compiles our kernels a quarter sooner.
        "xla_cpu_use_fusion_emitters": False,
        "xla_backend_optimization_level": _OPTIMISATION,
        "xla_cpu_prefer_vector_width": 512,  # where the processor has it
        # A piece keeps to its own thread; waking another would take longer than the work.
        "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    }
    on_cpu = placement.devices[0].platform == "cpu"
    return {name: x for name, x in options.items() if on_cpu and _is_known(name, x)}


@contextlib.contextmanager
def _watched() -> Iterator[None]:
    for watcher in watchers:
        watcher(1)
    try:
        with contextlib.nullcontext() if watchers else if_slow():
            yield
    finally:
        for watcher in watchers:
            watcher(-1)


def is_lowering_a_kernel() -> bool:
    return _is_lowering.get()


def _lowered(lower: Callable[[], Any]) -> Any:
    token = _is_lowering.set(True)
    try:
        return lower()
    finally:
        _is_lowering.reset(token)


@usual_promotion
def compiled(identity: Any, lower: Callable[[], Any], placement: Placement, x64: bool) -> Any:
    """What `lower()` compiles to. `identity` must hold all that it depends on."""
    key = cache.key_for((identity, x64), placement)
    if key and (found := cache.load(key, placement)):
        return found
    with _watched(), cache.apart_from_jax(), jax.enable_x64(x64), jax.disable_jit(False):
        code = _lowered(lower).compile(_compiler_options(placement))
    if key:
        cache.store(key, code)
    return code
