"""How long an H100's programs for `jaxtree bench` take to trace and to compile, in CPU seconds.

It times those of one size in float32, and supposes the same of each other size and of float64.
Tracing holds Python's lock, and compiling does not. It needs the wheels that `.ci/run` installs.
"""

import time
from typing import Any
from unittest import mock

import jax
import numpy as np
from gpu_compile import H100
from jax.experimental import topologies

from jaxtree.cli import _workloads as workloads
from jaxtree.runtime import _host
from jaxtree.runtime._devices import Placement
from jaxtree.runtime._program import Program

CORES, VARIANTS = 16, 3 * 2  # tiles of three sizes, in two precisions
CARD = topologies.get_topology_desc(platform="cuda", target_config=H100, topology="1x1x1")
ON_CARD = jax.sharding.SingleDeviceSharding(CARD.devices[0])


def programs(verb: str, book: str) -> list[tuple[Any, Any]]:
    """Each function, with its arguments."""
    if verb == "jit(grad)":
        return [workloads.slopes_of(book, workloads.PIECE)]
    with mock.patch.object(_host, "program", wraps=_host.program) as asked:
        workloads.Workload(verb, book, 4096, "float32").prepared(4096)()
    placement, found = Placement(tuple(jax.devices()[:1]), True), []
    for kernel, layout in {call.args[:2] for call in asked.call_args_list}:
        program = Program(kernel, layout, workloads.PIECE, placement, False)
        piece = np.ones((layout.columns, workloads.PIECE + 1), np.float32)
        found.append((jax.jit(program._over_tiles), (piece,)))
    return found


def seconds(function: Any, arguments: Any) -> tuple[float, float]:
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=ON_CARD), arguments
    )
    start = time.process_time()
    lowered = function.lower(*shapes)
    middle = time.process_time()
    lowered.compile()
    return middle - start, time.process_time() - middle


total = 0.0
for verb in ("price", "Greeks", "jit(grad)"):
    spent = np.array([seconds(*x) for book in workloads.BOOKS for x in programs(verb, book)])
    tracing, compiling = VARIANTS * spent.sum(axis=0)
    longest = spent.sum(axis=1).max()
    # Gradients are traced in turn. Of the others, any may be the last.
    traced_by = VARIANTS * spent[:, 0].cumsum() if verb == "jit(grad)" else tracing
    total += (wait := max(np.max(traced_by + spent[:, 1]), (tracing + compiling) / CORES))
    print(
        f"{verb}: {VARIANTS * len(spent)} programs, {tracing:.0f} s to trace and {compiling:.0f} s "
        f"to compile, the longest {longest:.0f} s; at most {wait:.0f} s on {CORES} cores",
        flush=True,
    )
print(f"In all: {total:.0f} s")
