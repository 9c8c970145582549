"""What a convertible has besides its price and Greeks."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtree.contracts._book import Book
from jaxtree.contracts._checks import Check, contract_checks
from jaxtree.contracts._convertible import Convertible
from jaxtree.contracts._market import Market, accrued
from jaxtree.core._promotion import usual_promotion
from jaxtree.core._pytree import Array
from jaxtree.methods import _routing as routing
from jaxtree.runtime._plan import Bound, Plan, Route
from jaxtree.trees._auto import Auto
from jaxtree.trees._base import Tree
from jaxtree.verbs._pricing import book_of, results


def _book(convertible: Convertible, market: Market, tree: Tree) -> Book:
    if not isinstance(convertible, Convertible):
        raise TypeError(f"this is for a jt.Convertible, not a {type(convertible).__name__}")
    return book_of(convertible, market, tree)


def _checks(book: Book) -> list[Check]:
    return list(contract_checks(book))


def _floor(book: Book) -> Array:
    def one(book: Book) -> Array:
        bond: Any = book.payoff
        due = book.ahead(bond.coupon_times)
        times = jnp.append(jnp.where(due, bond.coupon_times, 0.0), book.expiry)
        sizes = jnp.append(jnp.where(due, bond.coupon_amounts, 0.0), bond.face)
        return jnp.sum(sizes * jnp.exp(-accrued(book.rate, times) - bond.credit_spread * times))

    return jax.vmap(one)(book)[:, None]


@usual_promotion
def bond_floor(convertible: Convertible, market: Market, *, errors: str = "raise") -> jax.Array:
    """The coupons and the face alone, at the rate plus the credit spread.

    >>> import jaxtree as jt
    >>> bond = jt.Convertible(face=100, conversion_ratio=1, expiry=5, credit_spread=0.02)
    >>> print(f"{jt.bond_floor(bond, jt.Market(spot=80, rate=0.04)):.2f}")
    74.08
    """
    plan = Plan(Bound(routing.one_route, (_checks,)), (Route(_floor, 128),), 1)
    return results(
        lambda _: plan, convertible, _book(convertible, market, Auto(0.2)), errors, _checks
    )[0]


def _by_spread(choice: routing.Choice, book: Book) -> Array:
    def price(spread: Array) -> Array:
        return choice.method.price(book._with(payoff=book.payoff._with(credit_spread=spread)))  # type: ignore[union-attr]

    spread = book.payoff.credit_spread  # type: ignore[union-attr]
    return jax.jvp(price, (spread,), (np.ones(spread.shape, spread.dtype),))[1][:, None]


@usual_promotion
def spread_rho(
    convertible: Convertible, market: Market, tree: Tree, *, errors: str = "raise"
) -> jax.Array:
    """The derivative of the price in the credit spread, per unit as rho is.

    >>> import jaxtree as jt
    >>> bond = jt.Convertible(face=100, conversion_ratio=1, expiry=5, credit_spread=0.02)
    >>> print(f"{jt.spread_rho(bond, jt.Market(80, 0.04), jt.Auto(0.3)) / 100:.1f} a point")
    -2.4 a point
    """
    book = _book(convertible, market, tree)
    return results(
        lambda shape: routing.plan(shape, 1, _by_spread, tangents=1), convertible, book, errors
    )[0]
