"""A plain American in its four essential numbers."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp

from jaxtree.contracts._book import Book
from jaxtree.core._pytree import Array
from jaxtree.methods._special import inverse_of, log, normal_pdf, normal_tail


class UnitPut(NamedTuple):
    """A put with strike 1 and expiry 1."""

    moneyness: Array  # log(spot / strike)
    total_vol: Array  # vol * sqrt(expiry)
    rate: Array  # times expiry, as is `carry`
    carry: Array

    @classmethod
    def of(cls, book: Book) -> UnitPut:
        """A call is the put with spot and strike, and rate and yield, exchanged."""
        call, vol = book.call > 0, book.tree.vol
        rate = jnp.where(call, book.carry, book.rate)
        carry = jnp.where(call, book.rate, book.carry)
        moneyness = -book.sign * log(book.spot / book.strike)
        return cls(moneyness, vol * jnp.sqrt(book.expiry), rate * book.expiry, carry * book.expiry)

    @property
    def per_total_vol(self) -> Array:
        return inverse_of(self.total_vol)

    @property
    def drift(self) -> Array:
        """Of log spot, in deviations."""
        return (self.rate - self.carry) * self.per_total_vol - self.total_vol / 2

    def european(self) -> tuple[Array, Array, Array]:
        """Black-Scholes, and its first two derivatives in moneyness."""
        score = self.moneyness * self.per_total_vol + self.drift
        slope = -jnp.exp(self.moneyness - self.carry) * normal_tail(score + self.total_vol)
        discount = jnp.exp(-self.rate)
        return (
            discount * normal_tail(score) + slope,
            slope,
            slope + discount * normal_pdf(score) * self.per_total_vol,
        )


def spot_slopes(book: Book, value: Array, slope: Array, bend: Array) -> tuple[Array, Array]:
    """A contract's delta and gamma, from its unit put's value and derivatives in moneyness."""
    ratio = jnp.where(book.call > 0, 1.0, book.strike / book.spot)
    return jnp.where(book.call > 0, value - slope, slope * ratio), (
        bend - slope
    ) * ratio / book.spot
