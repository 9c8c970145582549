"""A kernel compiled for pieces of one shape, so that one compilation serves a batch of any size."""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxtree._pytree import Array
from jaxtree.runtime._devices import AXIS, Placement
from jaxtree.runtime._loops import traced_as
from jaxtree.runtime._plan import Kernel, Layout

_TILES = 32  # in a piece, at most
_NUMBERS = 2**16  # in a piece, unless one tile has more: it should stay in the processor's cache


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
        # A piece keeps to its own thread; waking another would take longer than the work.
        "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    }
    on_cpu = placement.devices[0].platform == "cpu"
    return {name: x for name, x in options.items() if on_cpu and _is_known(name, x)}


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

        @functools.partial(jax.jit, inline=True)  # so that it is traced once
        def apply(rows: Array) -> Array:
            with traced_as(placement.looping):
                return kernel(layout.batch(layout.split_columns(rows))).T

        if self.capacity == tile:
            return apply(piece[:, :-1])

        def one_tile(index: Array, out: Array) -> Array:
            rows = lax.dynamic_slice_in_dim(piece, index * tile, tile, 1)
            return lax.dynamic_update_slice_in_dim(out, apply(rows), index * tile, 1)

        outputs = apply.eval_shape(piece[:, :tile]).shape[0]
        tiles = (piece[0, -1].astype(jnp.uint32) + tile - 1) // tile
        return lax.fori_loop(
            jnp.uint32(0), tiles, one_tile, jnp.zeros((outputs, self.capacity), piece.dtype)
        )

    def _compile(self) -> Any:
        _, layout, placement, _ = self.terms
        run, spec = self._over_tiles, self._target.spec
        if self.shards > 1:
            run = jax.shard_map(
                run, mesh=placement.mesh, in_specs=spec, out_specs=spec, check_vma=False
            )
        shape = (layout.columns, self.shards * (self.capacity + 1))
        whole = NamedSharding(placement.mesh, PartitionSpec())
        lowered = jax.jit(run, in_shardings=self._target, out_shardings=whole).lower(
            jax.ShapeDtypeStruct(shape, self.dtype)
        )
        return lowered.compile(_compiler_options(placement))

    @contextlib.contextmanager
    def _settings(self) -> Iterator[None]:
        """These belong to a thread. The guard is lifted as the numbers are our own."""
        with jax.enable_x64(self.terms[3]), jax.transfer_guard_host_to_device("allow"):
            yield

    def __call__(self, matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The results for these rows of `matrix`."""
        shares = np.array_split(rows, self.shards) if self.shards > 1 else [rows]
        piece = np.empty((len(matrix), self.shards, self.capacity + 1), self.dtype)
        for number, share in enumerate(shares):
            count, shard = len(share), piece[:, number]
            in_line = (
                count
                and share[-1] - share[0] == count - 1
                and (count < 3 or (share[1:] > share[:-1]).all())
            )
            shard[:, :count] = (
                matrix[:, share[0] : share[-1] + 1] if in_line else matrix.take(share, 1)
            )
            # A short tile is filled with a row of its own, so a kernel sees none that it was not
            # sent.
            shard[:, count : max(-(-count // self.tile), 1) * self.tile] = matrix[:, rows[-1], None]
            shard[0, -1] = count
        placed: Any = piece.reshape(len(matrix), -1)
        with self._settings():
            if self._compiled is None:
                with self._lock, jax.disable_jit(False):  # so that two threads do not both compile
                    self._compiled = self._compiled or self._compile()
            if self.shards > 1:
                placed = jax.make_array_from_callback(
                    placed.shape, self._target, placed.__getitem__
                )
            results = np.asarray(self._compiled(placed))
        parts = [results[:, n * self.capacity :][:, : len(share)] for n, share in enumerate(shares)]
        return parts[0] if self.shards == 1 else np.concatenate(parts, axis=1)


program = functools.lru_cache(maxsize=128)(Program)
