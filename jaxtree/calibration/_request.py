"""All that a user has asked of one fit."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtree.contracts._book import Book
from jaxtree.contracts._market import Market
from jaxtree.contracts._option import Option
from jaxtree.core._numerics import namespace
from jaxtree.core._pytree import Array, as_numbers
from jaxtree.verbs._pricing import book_of


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Controls:
    """What is fixed when a fit is compiled."""

    names: tuple[str, ...]  # none, for the tree's own choice
    bounds: tuple[tuple[str, tuple[float, ...]], ...]
    weights: str | None  # None if they are numbers
    smoothness: float
    most: int
    tolerance: float | None


class FitInputs(NamedTuple):
    tree: Any
    quotes: Array  # with an entry for every contract
    option: Option
    market: Market
    weights: Array
    bid: Array
    ask: Array
    controls: Controls

    @property
    def book(self) -> Book:
        book = book_of(self.option, self.market, self.tree)
        return book._with(strike=self.for_each(book.strike))

    def for_each(self, numbers: Array) -> Array:
        return namespace(numbers).broadcast_to(numbers, np.shape(self.quotes))

    def weighted(self, quotes: Array, weights: Array) -> FitInputs:
        controls = dataclasses.replace(self.controls, weights=None)
        return self._replace(quotes=quotes, weights=weights, controls=controls)

    def refuse_choices(self, words: str) -> None:
        if self.controls.names or self.controls.bounds:
            raise ValueError(f"{words}: leave out fit and bounds")


def on_host(inputs: Any) -> Any:
    """With NumPy's float64 for every number that is not traced."""

    def one(leaf: Any) -> Any:
        if not isinstance(leaf, np.ndarray | jax.Array) or isinstance(leaf, jax.core.Tracer):
            return leaf
        leaf = jax.device_get(leaf)
        return as_numbers(leaf, "an input") if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(one, inputs)
