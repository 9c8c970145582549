"""A kernel compiled for pieces of one shape, so that one compilation serves a batch of any size."""

from __future__ import annotations

import functools
import math
import threading
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxtree.core._pytree import Array
from jaxtree.runtime._compiler import compiled
from jaxtree.runtime._devices import AXIS, Placement
from jaxtree.runtime._plan import NOTES, Bound, Kernel, Layout, Plan, Shaped
from jaxtree.runtime._tiles import on_a_tile, over_tiles

_TILES = 32  # in a piece, at most
_ALIGNMENT = 64
_NUMBERS = 2**17  # in a piece, unless one tile has more: it should stay in the processor's cache


def as_slice(rows: np.ndarray | range) -> Any:
    """Rows that follow one another as a slice, which is far quicker to index by."""
    if isinstance(rows, range):
        return slice(rows.start, rows.stop)
    in_line = len(rows) and rows[-1] - rows[0] == len(rows) - 1 and (rows[1:] > rows[:-1]).all()
    return slice(rows[0], rows[-1] + 1) if in_line else rows


_thread = threading.local()


def _scratch(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """This thread's buffer: fresh memory is slow to touch, and JAX copies what is unaligned."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if len(vars(_thread).get("memory", ())) < size + _ALIGNMENT:
        _thread.memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -_thread.memory.ctypes.data % _ALIGNMENT
    return _thread.memory[start : start + size].view(dtype).reshape(shape)


def _fill(columns: np.ndarray, layout: Layout, leaves: Sequence[Any], rows: Any) -> None:
    start = 0
    with np.errstate(over="ignore"):  # too large for float32: the caller's checks report it
        for leaf, shape in zip(leaves, layout.shapes, strict=True):
            part = leaf if isinstance(leaf, float) or leaf.ndim == len(shape) else leaf[rows]
            if shape:
                width = math.prod(shape)
                columns[start : start + width], start = part.reshape(-1, width).T, start + width
            else:
                columns[start], start = part, start + 1


class Program:
    """It takes and gives [column, row], with up to `capacity` rows for each device."""

    def __init__(self, kernel: Kernel, layout: Layout, tile: int, placement: Placement, x64: bool):
        self.terms, self.tile, self.shards = (
            (kernel, layout, placement, x64),
            tile,
            len(placement.devices),
        )
        tiles = 1 if placement.accelerator or tile == 1 else _NUMBERS // (tile * layout.columns)
        self.capacity = tile * min(max(tiles, 1), _TILES)
        self.dtype = np.float64 if x64 else np.float32
        self._target = NamedSharding(placement.mesh, PartitionSpec(None, AXIS))
        self._compiled: Any = None
        self._lock = threading.Lock()

    def _over_tiles(self, piece: Array) -> Array:
        """The piece's last column holds its count of rows."""
        (kernel, layout, placement, _), tile = self.terms, self.tile

        def read(start: Array) -> Array:
            return lax.dynamic_slice_in_dim(piece, start, tile, 1)

        def write(out: Array, start: Array, results: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(out, results.T, start, 1)

        def blank(outputs: int) -> Array:
            return jnp.zeros((outputs, self.capacity), piece.dtype)

        apply, first = on_a_tile(kernel, layout, placement.looping, read), np.uint32(0)
        if self.capacity == tile:
            return apply(first).T
        return over_tiles(apply, write, blank, first, piece[0, -1].astype(jnp.uint32))[1]

    def _lower(self) -> Any:
        _, layout, placement, _ = self.terms
        run, spec = self._over_tiles, self._target.spec
        if self.shards > 1:
            run = jax.shard_map(
                run, mesh=placement.mesh, in_specs=spec, out_specs=spec, check_vma=False
            )
        piece = jax.ShapeDtypeStruct(
            (layout.columns, self.shards * (self.capacity + 1)), self.dtype
        )
        whole = NamedSharding(placement.mesh, PartitionSpec())
        return jax.jit(run, in_shardings=self._target, out_shardings=whole).lower(piece)

    @property
    def is_ready(self) -> bool:
        return self._compiled is not None

    def ready(self) -> Any:
        if self._compiled is None:
            with self._lock:  # so that two threads do not both compile it
                kernel, layout, placement, x64 = self.terms
                identity = (kernel, layout, self.tile)
                self._compiled = self._compiled or compiled(identity, self._lower, placement, x64)
        return self._compiled

    def __call__(self, leaves: Sequence[Any], rows: np.ndarray) -> np.ndarray:
        """The results for these rows. A leaf has an axis of rows, or none if all share it."""
        layout = self.terms[1]
        shares = np.array_split(rows, self.shards) if self.shards > 1 else [rows]
        piece = _scratch((layout.columns, self.shards, self.capacity + 1), self.dtype)
        for number, share in enumerate(shares):
            count, shard = len(share), piece[:, number]
            # A short tile is filled with a row of its own, so a kernel sees no other.
            filled = max(count, 1)
            _fill(shard[:, :filled], layout, leaves, as_slice(share if count else rows[-1:]))
            shard[:, filled : -(-filled // self.tile) * self.tile] = shard[:, filled - 1, None]
            shard[0, -1] = count
        placed: Any = piece.reshape(layout.columns, -1)
        code = self.ready()
        # These settings belong to a thread. The guard is lifted as the numbers are our own.
        with jax.enable_x64(self.terms[3]), jax.transfer_guard_host_to_device("allow"):
            if self.shards > 1:
                placed = jax.make_array_from_callback(
                    placed.shape, self._target, placed.__getitem__
                )
            results = np.asarray(code(placed))
        parts = [results[:, n * self.capacity :][:, : len(share)] for n, share in enumerate(shares)]
        return parts[0] if self.shards == 1 else np.concatenate(parts, axis=1)


program = functools.lru_cache(maxsize=128)(Program)


def _all_at_once(plan: Plan, shape: tuple[int, ...], batch: Any) -> tuple[Array, list[Array]]:
    """For a tile of one row: whether it is sound and takes only usual routes; and its outputs."""
    costs, nothing = plan.router(batch)[0], jnp.zeros(plan.outputs, jnp.result_type(float))
    is_done, values = costs[0] == 0, nothing
    for route, cost in zip(plan.routes, costs[NOTES:], strict=True):
        if route is None or route.rare:
            is_done &= cost == 0
        else:
            values += lax.cond(cost > 0, lambda x=route: x.kernel(batch)[0], lambda: nothing)
    return is_done & jnp.isfinite(values).all(), [x.reshape(shape) for x in values]


@functools.lru_cache(maxsize=64)
def lone_program(plan: Plan, shaped: Shaped, placement: Placement, x64: bool) -> Any:
    """From one row's numbers to `_all_at_once`, as its calls would cost more than its arithmetic.

    None if the usual routes are many or costly, so that each is best compiled once a row takes it.
    """
    usual = [route for route in plan.routes if route and not route.rare]
    if len(usual) > 3 or any(route.is_sorted for route in usual):
        return None
    kernel, layout = Bound(_all_at_once, (plan, shaped.shape)), shaped.layout
    apply = on_a_tile(kernel, layout, placement.looping, lambda row: row[:, None])
    row = jax.ShapeDtypeStruct((layout.columns,), np.float64 if x64 else np.float32)
    return compiled((kernel, layout), lambda: apply.lower(row), placement, x64)  # type: ignore[attr-defined]
