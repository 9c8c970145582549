"""What every way of valuing contracts offers to the verbs."""

from __future__ import annotations

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp

from jaxtree._pytree import Array
from jaxtree.contracts._book import Book
from jaxtree.contracts._market import accrued, short_rate
from jaxtree.runtime._plan import Bound, Route
from jaxtree.trees._base import Step


@dataclasses.dataclass(frozen=True)
class Method:
    """`price` and `jet` take a tile of contracts: a `Book` whose leaves have a leading axis."""

    ragged: ClassVar[bool] = False
    reversible: ClassVar[bool] = False

    @property
    def tile(self) -> int:
        """Contracts to a CPU tile."""
        return 32

    @property
    def footprint(self) -> int:
        """Numbers of scratch for one contract."""
        return 64

    def price(self, book: Book) -> Array:
        raise NotImplementedError

    def jet(self, book: Book) -> Array:
        """The price, and a delta and a gamma that are fit to hedge with, stacked."""
        raise NotImplementedError

    def weight(self, book: Book) -> Array:
        """This method's share of each result, where two methods hand over smoothly."""
        return 1.0

    def route(self, kernel: Any, *arguments: Any, tangents: int = 0) -> Route:
        """The route whose kernel is `kernel(self, *arguments, book)`."""
        bound = Bound(kernel, (self, *arguments))
        footprint = self.footprint * (1 + tangents)
        return Route(bound, self.tile, footprint, self.ragged, self.reversible)


def step_of(book: Book, steps: Any = None) -> Step:
    """One of `steps` equal steps, by default the tree's own, for a book on flat rates."""
    steps = book.tree.level_count or 1 if steps is None else steps
    rate = short_rate(book.rate)
    count = steps * jnp.ones_like(book.expiry)
    growth = rate - short_rate(book.carry)
    return Step(book.expiry / count, growth, rate, count, book.spot, book.strike)


def present_values(book: Book) -> tuple[Array, Array]:
    """What the underlying, less any escrow, and one unit of cash at expiry are worth now."""
    spot = book.spot - book.escrow(jnp.zeros_like(book.spot))
    carried, discounted = (accrued(level, book.expiry) for level in (book.carry, book.rate))
    return spot * jnp.exp(-carried), jnp.exp(-discounted)


def parabola(spots: Array, values: Array) -> Array:
    """The value and first two derivatives at the middle of three points."""
    below, above = spots[1] - spots[0], spots[2] - spots[1]
    left, right = (values[1] - values[0]) / below, (values[2] - values[1]) / above
    slope = (left * above + right * below) / (below + above)
    return jnp.stack([values[1], slope, 2 * (right - left) / (below + above)])
