"""How a caller describes its work: kernels over tiles of rows, and which row takes which.

A batch is any `Frozen` pytree whose leaves broadcast. Each entry of that shape is a row.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxtree.core._pytree import Array, Leaf, described

Kernel: TypeAlias = Any  # a hashable function from a batch of leaves [tile, ...] to [tile, outputs]

NOTES = 2  # the number of the first check that failed, counted from 1, and the value at fault
ROOM = 2**27  # numbers
_ROUTER_TILE = 128


class Bound(NamedTuple):
    """`functools.partial` that compares by value, so that compiled code is found again."""

    function: Callable[..., Array]
    arguments: tuple[Any, ...] = ()

    def __call__(self, *rest: Any) -> Array:
        return self.function(*self.arguments, *rest)


class Route(NamedTuple):
    """One way to evaluate rows. It is compiled when a row first needs it."""

    kernel: Kernel
    tile: int  # rows in a CPU tile
    footprint: int = 64  # numbers of scratch that one row needs
    is_sorted: bool = False  # whether the cost varies, so that like rows should share a tile
    reversible: bool = False  # whether reverse mode needs little memory
    rare: bool = False  # whether few rows of a usual batch take it
    shortcut: bool = False  # whether the next route would give its rows the same, only more slowly
    is_brief: bool = False  # whether it compiles in a moment, as Black-Scholes does
    is_vast: bool = False  # whether only so many rows and tangents as fit in `ROOM` run at once


class DeviceChoice(NamedTuple):
    """What the user has said with `use_devices`."""

    devices: tuple[Any, ...] | None = None
    plan: str | None = None


@dataclasses.dataclass(frozen=True)
class Plan:
    """A row's result is the sum over the routes that the router sends it down.

    The router gives, for each row, NOTES numbers for the caller and then one for each route:
    0 if the row does not take it, else its relative cost.
    """

    router: Kernel
    routes: tuple[Route | None, ...]  # None for one whose rows are to be left at 0
    outputs: int
    device_choice: DeviceChoice | None = (
        None  # kept when it is traced, as its derivative may be taken later
    )

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def _hash(self) -> int:
        """Kept, as it is asked for in every call."""
        return hash((self.router, self.routes, self.outputs, self.device_choice))

    @property
    def compiles_at_once(self) -> bool:
        return all(route is not None and route.is_brief for route in self.routes)

    @property
    def checks_alone(self) -> Plan:
        return Plan(self.router, (None,) * len(self.routes), self.outputs, self.device_choice)

    @property
    def routing(self) -> Route:
        return Route(self.router, _ROUTER_TILE)


class Layout(NamedTuple):
    """How a batch's leaves lie side by side in a matrix."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @property
    def columns(self) -> int:
        return sum(map(math.prod, self.shapes))

    def split(self, matrix: Array) -> list[Array]:
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(matrix[..., start:stop].reshape(matrix.shape[:-1] + shape))
            start = stop
        return leaves

    def split_columns(self, matrix: Array) -> list[Array]:
        """The same for a matrix [column, row]."""
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(
                matrix[start:stop].T.reshape(matrix.shape[1], *shape) if shape else matrix[start]
            )
            start = stop
        return leaves

    def batch(self, leaves: Sequence[Array]) -> Any:
        return jax.tree.unflatten(self.structure, leaves)


class Shaped(NamedTuple):
    """A batch taken apart: its leaves broadcast to `shape`, followed by each leaf's own axes."""

    layout: Layout
    shape: tuple[int, ...]
    about: tuple[Leaf, ...]

    def places(self, *path: str) -> list[int]:
        """Where, among the leaves, those under this path of fields are."""
        return [i for i, leaf in enumerate(self.about) if leaf.path[: len(path)] == path]


def take_apart(batch: Any) -> tuple[Shaped, list[Array]]:
    leaves, structure = jax.tree.flatten(batch)
    shapes = tuple([() if isinstance(leaf, float | int) else leaf.shape for leaf in leaves])
    return _shaped(structure, shapes), leaves


@functools.lru_cache(maxsize=256)
def _shaped(structure: Any, shapes: tuple[tuple[int, ...], ...]) -> Shaped:
    if any(jax.export.is_symbolic_dim(size) for shape in shapes for size in shape):
        raise ValueError(
            "a batch is cut into tiles, so its size cannot be symbolic: export one size, and pad "
            "a smaller batch with copies of a contract"
        )
    blank = jax.tree.unflatten(structure, [np.broadcast_to(0.0, shape) for shape in shapes])
    about = tuple(described(blank))
    batches = [shape[: len(shape) - leaf.axes] for shape, leaf in zip(shapes, about, strict=True)]
    try:
        shape = np.broadcast_shapes(*set(batches))
    except ValueError:
        given = zip(about, batches, strict=True)
        listed = ", ".join(f"{leaf.shown} {batch}" for leaf, batch in given if batch)
        raise ValueError(f"these shapes do not broadcast together: {listed}") from None
    own = tuple(full[len(batch) :] for full, batch in zip(shapes, batches, strict=True))
    return Shaped(Layout(structure, own), shape, about)


def flat(leaf: Array, shape: tuple[int, ...], own: tuple[int, ...], xp: Any = np) -> Array:
    leaf = xp.asarray(leaf)
    full = leaf if leaf.shape == shape + own else xp.broadcast_to(leaf, shape + own)
    return full.reshape(math.prod(shape), *own)


def flattened(shaped: Shaped, leaves: Sequence[Array], xp: Any = np) -> list[Array]:
    """The leaves, each with one leading axis that runs over all rows."""
    pairs = zip(leaves, shaped.layout.shapes, strict=True)
    return [flat(leaf, shaped.shape, own, xp) for leaf, own in pairs]


def unflattened(shaped: Shaped, results: Sequence[Array]) -> tuple[Array, ...]:
    """From [row, output] to [*batch, output]."""
    return tuple(x.reshape(*shaped.shape, x.shape[-1]) for x in results)
