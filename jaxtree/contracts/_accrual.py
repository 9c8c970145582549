"""What a convertible's terms come to on a given date. Each function serves one bond."""

from __future__ import annotations

import jax.numpy as jnp

from jaxtree.contracts._book import Book
from jaxtree.contracts._convertible import Convertible
from jaxtree.core._pytree import Array


def call_window(bond: Convertible) -> tuple[Array, Array]:
    """When the call window opens and closes; it never opens if there is none."""
    opens = jnp.where(jnp.isnan(bond.call_start), -1.0, bond.call_start)
    closes = jnp.where(jnp.isnan(bond.call_end), jnp.inf, bond.call_end)
    return jnp.where(bond._has_window, opens, jnp.inf), closes


def coupon_on(bond: Convertible, book: Book, date: Array) -> Array:
    return jnp.sum(jnp.where(book.falls_on(bond.coupon_times, date), bond.coupon_amounts, 0.0))


def accrual(bond: Convertible, book: Book, date: Array, paid: Array = False) -> tuple[Array, Array]:
    """When the running coupon began, and its pace. One on `date` runs until it is `paid`."""
    times = bond.coupon_times
    past = jnp.where(paid, times <= date, times < date - book.instant)
    coming = jnp.min(jnp.where(past, jnp.inf, times))
    began = jnp.max(jnp.where(past, times, -jnp.inf))
    size = jnp.sum(jnp.where(times == coming, bond.coupon_amounts, 0.0))
    following = jnp.min(jnp.where(times > coming, times, jnp.inf))
    coming = jnp.where(coming < jnp.inf, coming, 2 * book.expiry)
    # With no date before it, the first period is as long as the second, but has begun by today.
    first = jnp.where(following < jnp.inf, 2 * coming - following, 0.0)
    began = jnp.where(began > -jnp.inf, began, jnp.where(first < 0, first, 0.0))
    return began, size / jnp.maximum(coming - began, 1e-9)


def rights_on(bond: Convertible, book: Book, date: Array, never: Array) -> tuple[Array, Array]:
    """The prices of a call and of a put, once any coupon is paid; else `never` and 0."""
    last = date >= book.expiry - book.instant  # the last coupon is part of the redemption
    began, pace = accrual(bond, book, date, paid=~last)
    accrued, (opens, closes) = pace * (date - began), call_window(bond)
    called = (date >= opens - book.instant) & (date <= closes + book.instant) & (opens < closes)
    called |= jnp.any(book.falls_on(bond.call_times, date))
    puts = book.falls_on(bond.put_times, date)
    put = jnp.max(jnp.where(puts, bond.put_prices + accrued, 0.0))
    return jnp.where(called, bond.call_price + accrued, never), put
