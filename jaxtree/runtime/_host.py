"""Run a plan on concrete numbers, in pieces, on all cores.

XLA runs a loop of small arrays on one core, so the pieces go to a thread pool. Only the routes that
some row takes are ever compiled.
"""

from __future__ import annotations

import functools
import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtree.core._functions import require_unchanged
from jaxtree.core._pytree import Array
from jaxtree.runtime import _meshes as meshes
from jaxtree.runtime import _unlisted as unlisted
from jaxtree.runtime._devices import Placement, cores, is_double
from jaxtree.runtime._loops import stored
from jaxtree.runtime._plan import (
    NOTES,
    ROOM,
    Bound,
    Kernel,
    Layout,
    Plan,
    Route,
    Shaped,
    flat,
    unflattened,
)
from jaxtree.runtime._program import Program, as_slice, lone_program, program

_BLOCK = 2**18  # rows that are routed and sorted at once
_CHEAP = 64  # the footprint up to which a piece's own cost outweighs its rows'


@functools.cache
def _apart(placement: Placement, process: int) -> Placement:
    """One CPU's work goes to our own client, whether or not it comes from the caller's `jit`."""
    (first, *others), own = placement.devices, unlisted.second_cpu(process)
    is_one_cpu = first.platform == "cpu" and not others and own is not None
    return Placement((own,) if is_one_cpu else placement.devices, placement.accelerator)


@functools.cache
def _pool(process: int, workers: int) -> ThreadPoolExecutor:
    """Threads do not survive a fork."""
    return ThreadPoolExecutor(workers, thread_name_prefix="jaxtree")


def _each(function: Callable[[Any], Any], items: Sequence[Any], workers: int) -> list:
    """`map` on several threads. The caller's is one, since to wake another takes time.

    So it never waits for a thread that has not started, however busy the pool is.
    """
    if len(items) == 1:
        return [function(items[0])]
    results, queue = [None] * len(items), iter(list(enumerate(items)))

    def work() -> None:
        try:
            for place, item in queue:
                results[place] = function(item)
        finally:
            list(queue)  # after an error or an interrupt, the others stop too

    spare = min(workers, len(items)) - 1
    helpers = [_pool(os.getpid(), workers).submit(work) for _ in range(spare)]
    work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return results


def _shares(rows: np.ndarray, route: Route, program: Program, workers: int) -> Iterator[np.ndarray]:
    """Pieces of whole tiles, such that the workers finish together."""
    tile, most = program.tile, program.capacity * program.shards
    if len(rows) <= tile:
        yield rows
    elif workers == 1 or route.footprint <= _CHEAP:
        yield from (rows[start : start + most] for start in range(0, len(rows), most))
    elif len(rows) <= workers * most:
        # Each piece costs a call. Dealt out to and fro, sorted tiles make one even share for each.
        hands = np.arange(len(rows)) // tile % (2 * workers)
        hands = np.minimum(hands, 2 * workers - 1 - hands)
        yield from (rows[hands == hand] for hand in range(hands.max() + 1))
    else:  # they shrink towards the end
        while len(rows):
            tiles = max(len(rows) // (2 * workers * tile), 1 if route.is_sorted else 8)
            size = min(tiles * tile, most)
            yield rows[:size]
            rows = rows[size:]


def _run_routes(
    routes: Sequence[tuple[Route, np.ndarray]],
    leaves: Sequence[Any],
    layout: Layout,
    placement: Placement,
    whole: int,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Rows, and what a route gives for them, piece by piece."""
    shards, where, double = len(placement.devices), _apart(placement, os.getpid()), is_double()
    workers = cores() if whole > 1 and shards == 1 and not placement.accelerator else 1
    vast = (ROOM // route.footprint for route, rows in routes if route.is_vast and len(rows))
    workers, pieces = max(min([workers, *vast]), 1), []
    for route, rows in routes:
        tile = where.tile(route, -(-len(rows) // shards), whole)
        compiled = program(route.kernel, layout, tile, where, double)
        pieces += [(compiled, share) for share in _shares(rows, route, compiled, workers)]
    if lacking := list({compiled: None for compiled, _ in pieces if not compiled.is_ready}):
        if placement.is_called_back:
            require_unchanged(layout.structure)
        # Side by side, and first, so that no worker is held up waiting for another's.
        _each(Program.ready, lacking, cores() if jax.process_count() == 1 else 1)
    pieces.sort(key=lambda piece: -len(piece[1]) / piece[0].tile)
    results = _each(lambda piece: piece[0](leaves, piece[1]), pieces, workers)
    return zip((rows for _, rows in pieces), results, strict=True)


def _in_one_pass(router: Kernel, kernel: Kernel, batch: Any) -> Array:
    """Notes and values. A formula costs less than leaving out the rows that do not take it."""
    costs = router(batch)
    return jnp.concatenate(
        [costs[:, :NOTES], jnp.where(costs[:, NOTES:] > 0, stored(kernel(batch)), 0.0)], axis=1
    )


def _by_row(leaf: np.ndarray, shape: tuple[int, ...], own: tuple[int, ...]) -> np.ndarray:
    """With one axis of rows, or none if they all share it."""
    return leaf if leaf.ndim == len(own) else flat(leaf, shape, own)


def run_on_host(
    plan: Plan,
    shaped: Shaped,
    placement: Placement,
    active: Array,
    leaves: Sequence[Array],
    whole: int = 0,
) -> tuple[np.ndarray, ...]:
    """Values and notes for the `active` rows, and zeros for the others."""
    (layout, shape, _), dtype = shaped, np.float64 if is_double() else np.float32
    rows = [
        x if isinstance(x, float) else _by_row(np.asarray(x), shape, own)
        for x, own in zip(leaves, layout.shapes, strict=True)
    ]
    count = math.prod(shape)
    active = flat(active, shape, ()) if np.ndim(active) else np.full(count, bool(active))
    with meshes.unset():
        found = _in_blocks(plan, active, dtype, (rows, layout, placement, whole or count))
    return unflattened(shaped, found)


def run_lone(plan: Plan, shaped: Shaped, leaves: Sequence[Array], placement: Placement) -> Any:
    """Each output for one usual row; or None, if it needs `run_on_host` after all."""
    double = is_double()
    if (code := lone_program(plan, shaped, placement, double)) is None:
        return None
    are_floats = all(type(leaf) is float for leaf in leaves)
    numbers = leaves if are_floats else np.hstack([np.ravel(leaf) for leaf in leaves])
    with np.errstate(over="ignore"), jax.transfer_guard_host_to_device("allow"):
        is_done, outputs = code(np.array(numbers, np.float64 if double else np.float32))
    return outputs if np.asarray(is_done) else None


def _in_blocks(
    plan: Plan, active: np.ndarray, dtype: Any, terms: tuple[Any, Layout, Placement, int]
) -> tuple[np.ndarray, np.ndarray]:
    values, notes = (np.zeros((width, len(active)), dtype) for width in (plan.outputs, NOTES))
    for start in range(0, len(active), _BLOCK):
        if not (chosen := active[start : start + _BLOCK]).any():
            continue
        everyone: Any = range(start, start + len(chosen))
        everyone = everyone if chosen.all() else start + np.flatnonzero(chosen)
        if len(plan.routes) == 1 and (only := plan.routes[0]) and only.footprint <= _CHEAP:
            both = only._replace(kernel=Bound(_in_one_pass, (plan.router, only.kernel)))
            for rows, result in _run_routes([(both, everyone)], *terms):
                values[:, as_slice(rows)] = result[NOTES:]
                if result[0].any():
                    notes[:, as_slice(rows)] = result[:NOTES]
            continue
        routed = _by_route(plan, _run_routes([(plan.routing, everyone)], *terms), notes)
        for rows, result in _run_routes(routed, *terms):
            places = as_slice(rows)
            for line, part in zip(values, result, strict=True):
                line[places] += part
    return values.T, notes.T


def _by_route(
    plan: Plan, found: Iterable[tuple[np.ndarray, np.ndarray]], notes: np.ndarray
) -> list[tuple[Route, np.ndarray]]:
    """From the router's results, piece by piece: fill in `notes`, and list each route's rows."""
    taken: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {}
    for rows, result in found:
        used: Any = result.any(axis=1).tolist()
        rows = np.arange(rows.start, rows.stop) if isinstance(rows, range) else rows
        if used[0]:
            notes[:, rows] = result[:NOTES]
        for index in (index for index, on in enumerate(used[NOTES:]) if on):
            taken.setdefault(index, []).append((rows, result[NOTES + index]))
    routed = []
    for index, parts in sorted(taken.items()):
        rows, costs = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
        if (route := plan.routes[index]) is None:
            continue
        chosen = np.flatnonzero(costs)
        rows = rows[chosen]
        routed.append(
            (route, rows[np.argsort(-costs[chosen], kind="stable")] if route.is_sorted else rows)
        )
    return routed
