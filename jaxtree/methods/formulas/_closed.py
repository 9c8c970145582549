"""Contracts that need no lattice."""

from __future__ import annotations

import dataclasses
from collections.abc import Set

import jax
import jax.numpy as jnp
from jax import lax

from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.contracts._forwards import present_values
from jaxtree.contracts._option import CashOrNothing
from jaxtree.core._functions import Function
from jaxtree.core._pytree import Array
from jaxtree.methods._elementary import (
    as_good_as_perpetual,
    best_certain_time,
    black,
    black_odds,
    larger,
    perpetual_value,
    root,
    smaller,
)
from jaxtree.methods._method import Method
from jaxtree.runtime._derivatives import taylor_terms
from jaxtree.trees._auto import Diffusion
from jaxtree.trees._base import Tree

# Below this vol * sqrt(expiry), rounding would cost a lattice more than ignoring the vol does.
_CERTAIN = {"float64": 2e-5, "float32": 1e-4}
# Under a drift into the money, vol moves the exercise boundary by variance / (2 drift), and the
# price by under 0.37 of that. It is ignored beyond so many deviations, or within so many roundings.
_SWAMPED, _ROUNDINGS = 1000, 64
# Of the strike: early exercise that could earn no more is ignored, as when a rate is only rounding.
_NO_INTEREST = 1e-9


def spread_of(book: Book) -> Array:
    """The deviation of log spot at expiry, or 0 on a tree that has no vol."""
    if book.features & {has.VOL_CURVE, *has.CLOCKS}:
        return root(book.tree.variance_until(book.expiry))
    vol = 0.0 if book.tree.single_vol is None else book.tree.single_vol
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


def is_never_early(book: Book, model: Set[has.Feature] = frozenset()) -> Array:
    """Whether a plain American is best held to expiry, under any of the `model`'s features."""
    if book.features - has.OPTIONAL - model:
        return False
    # Exercising a put early earns the rate and gives up the yield; a call, the reverse.
    earned = jnp.where(book.call > 0, book.carry, book.rate)
    most = larger(earned, book.sign * (book.carry - book.rate))
    never_early = most * larger(book.expiry, 1.0) <= _NO_INTEREST
    return never_early & book.uses_only({has.EARLY_EXERCISE, *model})


def _without_variance(book: Book) -> Array:
    """What a call, a put or a digital pays at its forward, discounted."""
    asset, discount = present_values(book)
    gain = book.sign * (asset - book.strike * discount)
    if isinstance(book.payoff, CashOrNothing):
        return jnp.where(gain > 0, book.payoff.cash * discount, 0.0)
    return jnp.where(gain > 0, gain if book.payoff is None else asset, 0.0)


def _value(book: Book) -> Array:
    book = book.after_knock_in()
    now, is_plain = book.pays(book.spot), book.payoff is None and not book.has_curves
    # On a named tree, only a contract with no variance at all comes here.
    has_variance = isinstance(book.tree, Diffusion) and not book.features - has.OPTIONAL
    held = european if has_variance else _without_variance
    if isinstance(book.payoff, Function):
        value = now
    elif not (is_plain and book.may_be_american):
        value = held(book)
    else:  # with next to no vol, the best time to exercise is known today
        time = best_certain_time(book.spot, book.strike, book.rate, book.carry, book.expiry)
        times = jnp.stack([book.expiry, time])
        value, early = jax.vmap(lambda time: held(book._with(expiry=time)))(times)
        best = larger(larger(early, now), value)
        if has_variance:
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
class Formula(Method):
    """A method whose price is a smooth enough function of spot to be differentiated twice."""

    tile = 512
    takes_all = False

    def with_spot_greeks(self, book: Book) -> Array:
        return taylor_terms(lambda spot: self.price(book._with(spot=spot)), book.spot)


@dataclasses.dataclass(frozen=True)
class BlackScholes(Formula):
    """For Europeans, and for Americans that are never exercised early."""

    is_brief = True

    supports = has.CURVES | has.CLOCKS | {has.EARLY_EXERCISE, has.DIGITAL}
    supports |= {has.ESCROW, has.PROPORTIONAL}

    def takes_every(self, book: Book) -> bool:
        return not book.may_be_american

    def share(self, book: Book) -> Array:
        return (book.american == 0) | is_never_early(book, has.CLOCKS)

    def price(self, book: Book) -> Array:
        floor = lax.stop_gradient(book.american) * book.pays(book.spot)
        value = jax.vmap(european)(book)
        return larger(floor, value) if book.payoff is None else value


@dataclasses.dataclass(frozen=True)
class Limits(Formula):
    """For contracts that have ended, and plain ones with no variance left or no end in sight."""

    def supported(self, tree: Tree) -> frozenset[has.Feature]:
        return has.ONE_FACTOR | tree.model_features()

    def share(self, book: Book) -> Array:
        ended, tree = (book.expiry == 0) | book.knocked(), book.tree
        if book.features - has.OPTIONAL:
            return ended
        known = (book.spot == 0) | (book.strike == 0) | tree.is_certain()
        if isinstance(tree, Diffusion):
            total_vol, dtype = spread_of(book), book.spot.dtype
            known |= total_vol < _CERTAIN[dtype.name]
            drift = book.sign * (book.rate - book.carry) * book.expiry
            known |= drift > total_vol * smaller(
                _SWAMPED, total_vol / (_ROUNDINGS * jnp.finfo(dtype).eps)
            )
            known |= as_good_as_perpetual(
                book.sign, book.expiry, book.rate, book.carry, tree.single_vol
            )
        return ended | (known & book.uses_only({has.EARLY_EXERCISE}))

    def is_ruled_out(self, book: Book) -> bool:
        return book.barrier is None and book.all_pay_dividends()

    def price(self, book: Book) -> Array:
        return jax.vmap(_value)(book)

    def error(self, book: Book, price: Array) -> Array:
        """What an American's boundary could gain from a vol that is ignored."""
        if book.features - has.OPTIONAL:
            return jnp.zeros_like(price)
        ignored = smaller(jax.vmap(spread_of)(book), 1e-3) / (5 * _SWAMPED)
        return book.american * ignored * book.strike
