"""What a contract does at a node: pay, be exercised, or be knocked. It serves any lattice.

Values have one row, or two if the book has knock-ins: the contract as it stands, and the plain
option that it turns into. Everything here is for one contract.
"""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp

from jaxtree.contracts._book import Book
from jaxtree.core._pytree import Array


def layers(book: Book) -> int:
    return 1 if book.barrier is None or book.barrier.knock is None else 2


def at_expiry(book: Book, spots: Array) -> Array:
    """Values at expiry, before the barrier is looked at."""
    pays = book.pays(spots)
    if layers(book) == 1:
        return pays[None]
    return jnp.stack([jnp.where(book.knocks_in, book.barrier.rebate, pays), pays])  # type: ignore[union-attr]


def exercised(book: Book, held: Array, chosen: Array, allowed: Array) -> Array:
    """`chosen`, the better of holding and exercise, wherever exercise is allowed."""
    if layers(book) == 2:  # a knock-in has no right to exercise until it knocks
        allowed = jnp.stack([allowed & ~book.knocks_in, allowed])
        allowed = allowed.reshape(2, *[1] * (held.ndim - 1))
    return jnp.where(allowed, chosen, held)


def knocked(book: Book, values: Array, spots: Array, watched: Array, rebate: Array = None) -> Array:
    """Values once the barrier has been looked at. A knock-out gets `rebate`, or the contract's."""
    if book.barrier is None:
        return values
    rebate = book.barrier.rebate if rebate is None else rebate
    return after_hit(book, values, watched & book.beyond_barrier(spots), rebate)


def after_hit(book: Book, values: Array, hit: Array, rebate: Array) -> Array:
    if layers(book) == 1:
        return jnp.where(hit, rebate, values)
    first = (jnp.arange(2) == 0).reshape(2, *[1] * (values.ndim - 1))
    return jnp.where(hit & first, jnp.where(book.knocks_in, values[1], rebate), values)


def settle(book: Book, held: Array, spots: Array, may_exercise: Array, watched: Array) -> Array:
    """One date, backwards: on the day the barrier is looked at first, then the holder chooses."""
    values = exercised(book, held, jnp.maximum(held, book.pays(spots)), may_exercise)
    return knocked(book, values, spots, watched)


def before_drop(
    book: Book, after: Callable[[Array], Array], spots: Array, amount: Array, floor: Array
) -> Array:
    """Values just before spot falls by `amount`, from the function that gives them just after."""
    fallen = jnp.where(spots - amount > floor, spots - amount, floor)
    always = book.barrier is not None and book.barrier.times is None
    return knocked(book, after(fallen), fallen, always)
