"""How a verb describes its work: kernels over tiles of contracts, and who takes which."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax

from jaxtree._pytree import Array
from jaxtree.contracts._book import Book

Kernel: TypeAlias = Any  # a hashable function from a Book of leaves [tile, ...] to [tile, outputs]


class Bound(NamedTuple):
    """`functools.partial` that compares by value, so that compiled code is found again."""

    function: Callable[..., Array]
    arguments: tuple[Any, ...] = ()

    def __call__(self, book: Book) -> Array:
        return self.function(*self.arguments, book)


class Route(NamedTuple):
    """One way to value contracts. It is compiled when a contract first needs it."""

    kernel: Kernel
    tile: int  # contracts in a CPU tile
    footprint: int = 64  # numbers of scratch that one contract needs
    ragged: bool = False  # whether the cost varies, so that like contracts should share a tile
    reversible: bool = False  # whether reverse mode needs little memory


class Plan(NamedTuple):
    """A contract's result is the sum over the routes that the router sends it down.

    The router gives, for each contract, NOTES numbers for the verb and then one for each route:
    0 if the contract does not take it, else its relative cost.
    """

    router: Kernel
    routes: tuple[Route, ...]
    outputs: int


NOTES = 2  # the number of the first check that failed, counted from 1, and the value at fault


class Layout(NamedTuple):
    """How a book's leaves lie side by side in a matrix with one row a contract."""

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

    def book(self, matrix: Array) -> Book:
        return jax.tree.unflatten(self.structure, self.split(matrix))
