"""Run a plan on concrete numbers, in pieces of one fixed shape, on all cores.

XLA runs a loop of small levels on one core, so the pieces go to a thread pool. Their fixed shape
lets one compilation serve a batch of any size.
"""

from __future__ import annotations

import functools
import math
import os
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from jaxtree._pytree import Array
from jaxtree.runtime._devices import AXIS, Placement, cores, is_double
from jaxtree.runtime._plan import NOTES, Kernel, Layout, Plan, Route
from jaxtree.runtime._staged import over_rows

_PIECE = 1024  # rows in one call, at most
_BLOCK = 2**20  # input numbers held at once


@functools.cache
def _pool(process: int, workers: int) -> ThreadPoolExecutor:
    """Keyed by process, since threads do not survive a fork."""
    return ThreadPoolExecutor(workers, thread_name_prefix="jaxtree")


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    """Whether this release of XLA takes this setting."""
    try:
        jax.jit(lambda: 0).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _compiler_options(placement: Placement, tile: int) -> dict[str, Any] | None:
    # JAX 0.10 still has an older code generator, which compiles our kernels a quarter sooner.
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    if tile == 1:  # it keeps to one thread; waking another would take longer than the work
        options["xla_cpu_scheduler_type"] = "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"
    on_cpu = placement.devices[0].platform == "cpu"
    return {name: x for name, x in options.items() if on_cpu and _is_known(name, x)} or None


class _Program:
    """A kernel compiled for a piece of `capacity` rows on each device."""

    def __init__(self, kernel: Kernel, layout: Layout, tile: int, placement: Placement, x64: bool):
        self.capacity = max(min(32, _PIECE // tile), 1) * tile
        self.tile, self.shards, self.x64 = tile, len(placement.devices), x64
        self.compiling: Any = threading.Lock()

        def run(piece: Array) -> Array:
            count = piece[-1, 0].astype(jnp.int32)
            rows = jnp.arange(self.capacity)
            return over_rows(kernel, layout, tile, piece[:-1], rows, count)

        mesh, spec = placement.mesh, PartitionSpec(AXIS)
        self.target, whole = NamedSharding(mesh, spec), NamedSharding(mesh, PartitionSpec())
        if self.shards > 1:
            run = jax.shard_map(run, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
        options = _compiler_options(placement, tile)
        self.run = jax.jit(
            run, in_shardings=self.target, out_shardings=whole, compiler_options=options
        )

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        shares = np.array_split(rows, self.shards) if self.shards > 1 else [rows]
        # Each device's rows are followed by one that holds their count.
        piece = np.zeros((self.shards, self.capacity + 1, rows.shape[1]), rows.dtype)
        for shard, share in zip(piece, shares, strict=True):
            shard[: len(share)], shard[-1, 0] = share, len(share)
        piece = piece.reshape(-1, rows.shape[1])
        # These settings belong to a thread. The guard is lifted as the numbers are ours, not the
        # caller's device arrays, and a plain call sends them faster than `device_put` does.
        with (
            jax.enable_x64(self.x64),
            jax.disable_jit(False),
            jax.transfer_guard_host_to_device("allow"),
        ):
            placed: Any = piece
            if self.shards > 1:
                placed = jax.make_array_from_callback(piece.shape, self.target, piece.__getitem__)
            if (lock := self.compiling) is not None:
                with lock:  # so that two threads do not both compile it
                    result = self.run(placed)
                    self.compiling = None
            else:
                result = self.run(placed)
        results = np.asarray(result).reshape(self.shards, self.capacity, -1)
        return np.concatenate([r[: len(share)] for r, share in zip(results, shares, strict=True)])


_program = functools.lru_cache(maxsize=128)(_Program)


def _shares(rows: np.ndarray, tile: int, most: int, workers: int) -> Iterator[np.ndarray]:
    """Pieces of whole tiles that shrink towards the end, so that the workers finish together."""
    least = min(4, math.ceil(len(rows) / (workers * tile)))
    while len(rows):
        tiles = max(len(rows) // (3 * workers * tile), least)
        size = most if workers == 1 else min(tiles * tile, most)
        yield rows[:size]
        rows = rows[size:]


def _run_routes(
    routes: Sequence[Route],
    chosen: Sequence[np.ndarray],
    matrix: np.ndarray,
    out: np.ndarray,
    layout: Layout,
    placement: Placement,
    whole: int,
) -> None:
    """Add to `out` what each route gives for its chosen rows of `matrix`."""
    threaded = len(matrix) > 1 and len(placement.devices) == 1 and not placement.accelerator
    workers = cores() if threaded else 1
    pieces = []
    for route, rows in zip(routes, chosen, strict=True):
        if len(rows) == 0:
            continue
        tile = placement.tile(route, len(rows), whole)
        program = _program(route.kernel, layout, tile, placement, matrix.dtype == np.float64)
        shares = _shares(rows, tile, program.capacity * program.shards, workers)
        pieces += [(number, program, share) for number, share in enumerate(shares)]
    # Each route's first piece leads, so that they compile side by side; the smallest come last.
    pieces.sort(key=lambda piece: (piece[0] > 0, -len(piece[2])))

    def work(piece: tuple[int, _Program, np.ndarray]) -> np.ndarray:
        return piece[1](matrix[piece[2]])

    parallel = workers > 1 and len(pieces) > 1
    results = _pool(os.getpid(), workers).map(work, pieces) if parallel else map(work, pieces)
    for (_, _, rows), result in zip(pieces, results, strict=True):
        out[rows] += result


def run_on_host(
    plan: Plan,
    layout: Layout,
    leaves: Sequence[np.ndarray],
    active: np.ndarray,
    placement: Placement,
    whole: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Values and notes for the `active` rows of flat `leaves`, and zeros for the others."""
    dtype = np.float64 if is_double() else np.float32
    values, notes = (np.zeros((len(active), width), dtype) for width in (plan.outputs, NOTES))
    block = max(_BLOCK // layout.columns, 4 * _PIECE)
    for start in range(0, len(active), block):
        span = slice(start, start + block)
        columns = [leaf[span].reshape(len(active[span]), -1) for leaf in leaves]
        with np.errstate(over="ignore"):  # too large for float32: the checks report it
            matrix = np.concatenate(columns, axis=1, dtype=dtype)
        costs = np.zeros((len(matrix), NOTES + len(plan.routes)), dtype)
        everyone = [np.flatnonzero(active[span])]
        _run_routes([plan.routing], everyone, matrix, costs, layout, placement, whole)
        chosen = []
        for route, cost in zip(plan.routes, costs[:, NOTES:].T, strict=True):
            rows = np.flatnonzero(cost)
            chosen.append(rows[np.argsort(-cost[rows], kind="stable")] if route.ragged else rows)
        _run_routes(plan.routes, chosen, matrix, values[span], layout, placement, whole)
        notes[span] = costs[:, :NOTES]
    return values, notes
