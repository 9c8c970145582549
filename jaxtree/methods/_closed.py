"""Contracts that need no lattice."""

from __future__ import annotations

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax

from jaxtree._pytree import Array, Function
from jaxtree.contracts._book import Book
from jaxtree.contracts._market import VolCurve, total_variance
from jaxtree.contracts._option import CashOrNothing
from jaxtree.methods._formulas import (
    as_good_as_perpetual,
    best_certain_time,
    black,
    black_odds,
    larger,
    perpetual_value,
    root,
)
from jaxtree.methods._method import Method, present_values
from jaxtree.runtime._derivatives import jet_of


def spread_of(book: Book) -> Array:
    """vol * sqrt(expiry), or 0 on a tree that has no vol."""
    vol = 0.0 if book.tree.single_vol is None else book.tree.single_vol
    if isinstance(vol, VolCurve):
        return root(total_variance(vol, book.expiry))
    return vol * root(book.expiry)


def european(book: Book) -> Array:
    """Black-Scholes for one call, put or digital, on curves and escrowed dividends too."""
    asset, discount = present_values(book)
    terms = (book.sign, asset, book.strike * discount, spread_of(book))
    if book.payoff is None:
        return larger(0.0, black(*terms))
    by_share, by_cash = black_odds(*terms)
    if isinstance(book.payoff, CashOrNothing):
        return book.payoff.cash * discount * by_cash
    return asset * by_share


def _value(book: Book) -> Array:
    book = book.after_knock_in()
    now = book.pays(book.spot)
    value = now if isinstance(book.payoff, Function) else european(book)
    if book.payoff is None and not book.has_curves:
        # With next to no vol, the best time to exercise is known today.
        plain = book.stripped()
        time = best_certain_time(book.spot, book.strike, book.rate, book.carry, book.expiry)
        early = european(plain._with(expiry=lax.stop_gradient(time)))
        best = larger(larger(early, now), value)
        if book.tree.single_vol is not None:
            terms = (book.rate, book.carry, book.tree.vol)
            endless = as_good_as_perpetual(book.sign, book.expiry, *terms) & (book.spot > 0)
            best = jnp.where(
                endless, perpetual_value(book.sign, book.spot, book.strike, *terms), best
            )
        value = jnp.where(book.american > 0, best, value)
    if book.barrier is None:
        return value
    return jnp.where(book.knocked() | book.knocks_in, book.barrier.rebate, value)


@dataclasses.dataclass(frozen=True)
class ClosedForm(Method):
    """For contracts that are European, certain, endless, expired or knocked out."""

    @property
    def tile(self) -> int:
        return 128

    def price(self, book: Book) -> Array:
        return jax.vmap(_value)(book)

    def jet(self, book: Book) -> Array:
        return jet_of(lambda spot: self.price(book._with(spot=spot)), book.spot)
