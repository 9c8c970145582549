"""The few names that we take from outside JAX's documented interface.

Each function gives None if its name is missing, and the engine is then staged.
"""

from __future__ import annotations

import functools
import importlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

_MISSING = (ImportError, AttributeError, TypeError)


class Target(NamedTuple):
    """What a program is being lowered for."""

    platforms: tuple[str, ...]
    is_exported: bool
    devices: int


def target_of(context: Any) -> Target | None:
    try:
        module = context.module_context
        axes = module.axis_context  # it has a mesh within `shard_map`
        devices = axes.mesh.size if hasattr(axes, "mesh") else axes.num_devices
        return Target(tuple(module.platforms), module.lowering_parameters.for_export, devices)
    except _MISSING:
        return None


@functools.cache
def second_cpu(process: int) -> Any:
    """The CPU, through a second client of XLA's, which has threads of its own.

    The caller's programs may hold every thread of the first, each in a callback that waits for us.
    """
    try:
        make = importlib.import_module("jaxlib.xla_client").make_cpu_client
        return make(asynchronous=False).local_devices()[0]  # so a piece runs on its own thread
    except _MISSING:
        return None


def call_to(
    function: Callable[..., Any], context: Any, operands: Sequence[Any], results: Sequence[Any]
) -> Any:
    """The lowered results of a call to Python, on NumPy arrays.

    `jax.pure_callback` would first put each operand on the first client, which takes longer than
    a small book's prices, and can wait for the very threads that are waiting for us.
    """
    try:
        emit = importlib.import_module("jax.interpreters.mlir").emit_python_callback
        typed = context.replace(avals_out=results)
        terms = {"has_side_effect": False, "returns_token": False}
        return emit(typed, function, None, list(operands), context.avals_in, results, **terms)[0]
    except _MISSING:
        return None
