"""The verb `price_error`."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from jaxtree.contracts._book import Book
from jaxtree.contracts._market import Markets
from jaxtree.contracts._option import Contract
from jaxtree.core._promotion import usual_promotion
from jaxtree.core._pytree import Array
from jaxtree.methods import _routing as routing
from jaxtree.trees._auto import Auto
from jaxtree.trees._base import ModelTree, NamedTree, Tree, VolTree
from jaxtree.trees._implied import ImpliedTrinomial
from jaxtree.verbs._pricing import price, results, unchecked_book

_ROUNDINGS = 4  # of the largest number in play: what rounding leaves in 19 prices of 20
_YARDSTICK_STEPS = 96  # of `Auto`'s lattice, when it is to judge a named tree with terms
_PLAIN_ERROR, _LATTICE_ERROR = 2e-7, 5e-6  # of the strike: its own usual errors, without and with


def _rounding(book: Book, value: Array) -> Array:
    size = jnp.maximum(jnp.maximum(book.spot, book.strike), jnp.abs(value))
    return _ROUNDINGS * jnp.finfo(value.dtype).eps * size


def _error(choice: routing.Choice, book: Book) -> Array:
    value = choice.method.price(book)
    error = choice.method.error(book, value) + _rounding(book, value)
    return (choice.weight(book) * error)[:, None]


def _yardsticks(tree: NamedTree, is_plain: bool) -> list[Tree]:
    """Trees whose distance from this one tells its error; none if its steps are its model."""
    if isinstance(tree, ImpliedTrinomial):  # two, as on its sawtooth one may agree by chance
        return [tree._with(steps=tree.steps // part or 2) for part in (2, 3)]
    if isinstance(tree, VolTree) and not tree.why_no_limit:
        return [Auto(tree.vol, None if is_plain else _YARDSTICK_STEPS)]
    return []


@jax.jit
def _distance(book: Book, value: Array, others: list[Array]) -> Array:
    if not others:
        return _rounding(book, value)
    own_error = _PLAIN_ERROR * book.american if book.is_plain else _LATTICE_ERROR
    farthest = jnp.abs(value - jnp.stack(others)).max(axis=0)
    return farthest + own_error * book.strike + _rounding(book, value)


@usual_promotion
def price_error(
    option: Contract, market: Markets, tree: Tree, *, errors: str = "raise"
) -> jax.Array:
    """An estimate of the size of each price's numerical error, in money.

    It is no bound: about 19 errors in 20 are under three times their estimate. It costs up to five
    prices. On `Auto` and the vol models it compares the method with a finer and a coarser one. A
    named tree is compared with the price that it tends to as its steps grow. `Binomial` and `Brogi`
    tend to none, and have only their rounding. The arguments are as in `price`.

    >>> import jaxtree as jt
    >>> put = jt.Option("put", strike=100, expiry=1, exercise="american")
    >>> print(f"{jt.price_error(put, jt.Market(spot=100, rate=0.05), jt.CRR(0.2, 50)):.3f}")
    0.017
    """
    book = unchecked_book(option, market, tree)
    if isinstance(tree, ModelTree):
        return results(lambda structure: routing.plan(structure, 1, _error), option, book, errors)[
            0
        ]
    value = price(option, market, tree, errors=errors)
    others = _yardsticks(tree, book.is_plain)  # type: ignore[arg-type]
    return _distance(book, value, [price(option, market, each, errors=errors) for each in others])
