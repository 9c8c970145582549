"""What every way of valuing contracts offers to the verbs."""

from __future__ import annotations

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.contracts._checks import Check
from jaxtree.contracts._market import short_rate
from jaxtree.core._pytree import Array
from jaxtree.methods._elementary import larger
from jaxtree.trees._auto import Diffusion
from jaxtree.trees._base import Step, Tree


@dataclasses.dataclass(frozen=True)
class Method:
    """One way to value contracts.

    `price` and `with_spot_greeks` take a tile: a `Book` whose leaves have a leading axis.
    """

    supports: ClassVar[frozenset[has.Feature]] = frozenset({has.EARLY_EXERCISE})
    needs: ClassVar[frozenset[has.Feature]] = frozenset()  # without which it has no use
    fades: ClassVar[bool] = False  # whether `share` can lie between 0 and 1
    is_sorted: ClassVar[bool] = False  # whether its contracts go by their `sort_key`
    reversible: ClassVar[bool] = False  # whether reverse mode beats many tangents
    is_brief: ClassVar[bool] = False  # whether it compiles in a moment
    failure: ClassVar[str] = ""  # what it means if the last of a book's methods gives NaN

    @property
    def name(self) -> str:
        return type(self).__name__

    @property
    def tile(self) -> int:
        """Contracts to a CPU tile."""
        return 32

    @property
    def footprint(self) -> int:
        """Numbers of scratch for one contract."""
        return 64

    @property
    def is_rare(self) -> bool:
        """Whether it is there for hard cases."""
        return False

    @property
    def is_vast(self) -> bool:
        """Whether even a CPU must count how many contracts and tangents it holds at once."""
        return False

    def for_book(self, book: Book) -> Method | None:
        """Sized for a book of this structure; None if that shows it to be of no use."""
        return self

    @property
    def is_shortcut(self) -> bool:
        """Whether the next method would give the same numbers, only more slowly."""
        return False

    @property
    def takes_all(self) -> bool:
        """Whether `share` is always 1."""
        return True

    def takes_every(self, book: Book) -> bool:
        """Whether it takes all the supported contracts of a book of this structure."""
        return self.takes_all

    def is_ruled_out(self, book: Book) -> bool:
        """Whether the inputs that are not traced show that no contract can reach it."""
        return not has.DIVIDENDS & self.supported(book.tree) and book.all_pay_dividends()

    def supported(self, tree: Tree) -> frozenset[has.Feature]:
        """The features that it can price on this tree."""
        return self.supports

    def share(self, book: Book) -> Array:
        """How much of one supported contract it takes, from 0 to 1. Later methods get the rest."""
        return 1.0

    def checks(self, book: Book) -> list[Check]:
        """Its limits, for one contract that it takes."""
        return []

    def refuse_size(self) -> None:
        """Raise if its settings ask for more work than can be done."""

    def sort_key(self, book: Book) -> tuple[Array, ...]:
        """Up to three counts below 128, alike for contracts that had best share a tile."""
        return ()

    def first_date(self, book: Book) -> Array:
        """For a tile: the first on which a contract's value may kink or jump."""
        return book.expiry

    def price(self, book: Book) -> Array:
        raise NotImplementedError

    def error(self, book: Book, price: Array) -> Array:
        """An estimate of that price's, rounding aside. It may cost up to four more."""
        return jnp.zeros_like(price)

    def with_spot_greeks(self, book: Book) -> Array:
        """The price, and a delta and a gamma that are fit to hedge with, stacked.

        Theta follows as a fourth row if the usual pricing equation does not give it.
        """
        raise NotImplementedError


def error_by_steps(price: Array, on_twice: Array, on_half: Array) -> Array:
    """For an error that falls at least as fast as the steps rise.

    Either other price could agree with ours by chance, but seldom both.
    """
    return jnp.maximum(2 * jnp.abs(price - on_twice), jnp.abs(price - on_half) / 2)


def step_of(book: Book, steps: Any = None) -> Step:
    """One of `steps` equal steps, by default the tree's own, for a book on flat rates."""
    steps = book.tree.level_count or 1 if steps is None else steps
    rate = short_rate(book.rate)
    count = steps * jnp.ones_like(book.expiry)
    growth = rate - short_rate(book.carry)
    return Step(book.expiry / count, growth, rate, count, book.spot, book.strike)


def with_least_life(book: Book) -> Book:
    """For a method that has no formula in front of it for a contract that expires now."""
    return book._with(expiry=larger(1e-12 if book.spot.dtype == jnp.float64 else 1e-6, book.expiry))


def with_least_vol(book: Book) -> Book:
    tree = book.tree
    if isinstance(tree.single_vol, jax.Array):
        tree = tree._with(vol=larger(1e-6, tree.single_vol))
    return with_least_life(book)._with(tree=tree)


def earliest(dates: Array, expiry: Array) -> Array:
    """One contract's first date after today, or else its expiry."""
    return jnp.min(jnp.append(jnp.where(dates > 0, dates, jnp.inf), expiry))


def flat_theta(book: Book, terms: Array, ended: Array, owed: Array = 0.0) -> Array:
    """By the pricing equation. `owed` is the interest earned beyond the rate."""
    (price, delta, gamma), rate = terms, short_rate(book.rate)
    tree, risky = book.tree, book.spot - book.escrow(jnp.zeros_like(book.spot))
    theta = rate * (price - book.spot * delta) + owed + short_rate(book.carry) * risky * delta
    variance = tree.variance_now(jnp.log(risky)) if isinstance(tree, Diffusion) else tree.vol**2
    return jnp.where(ended, 0.0, theta - variance * risky**2 * gamma / 2)


def parabola(spots: Array, values: Array) -> Array:
    """The value and first two derivatives at the middle of three points."""
    below, above = spots[1] - spots[0], spots[2] - spots[1]
    left, right = (values[1] - values[0]) / below, (values[2] - values[1]) / above
    slope = (left * above + right * below) / (below + above)
    return jnp.stack([values[1], slope, 2 * (right - left) / (below + above)])
