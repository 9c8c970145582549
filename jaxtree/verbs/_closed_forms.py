"""Prices by formula: Black-Scholes, the binomial sum and the perpetual option."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from jaxtree.contracts._book import Book
from jaxtree.contracts._checks import Check, contract_checks, vol_checks
from jaxtree.contracts._market import Market
from jaxtree.contracts._option import Option
from jaxtree.core._promotion import usual_promotion
from jaxtree.core._pytree import Array, Numbers
from jaxtree.methods import _routing as routing
from jaxtree.methods._elementary import perpetual_value
from jaxtree.methods.formulas._closed import BlackScholes, Limits, european
from jaxtree.methods.named._tuned import SummedLattice
from jaxtree.runtime._plan import Bound, Kernel, Plan, Route
from jaxtree.trees._auto import Auto
from jaxtree.trees._base import EvenTree
from jaxtree.verbs._errors import Checks
from jaxtree.verbs._pricing import book_of, results


def _by_formula(
    kernel: Kernel, checks: Checks, option: Option, book: Book, errors: str, tile: int = 128
) -> jax.Array:
    route = Route(kernel, tile, footprint=2**13 // tile * 64)
    plan = Plan(Bound(routing.one_route, (checks,)), (route,), 1)
    return results(lambda _: plan, option, book, errors, checks)[0]


def _european_checks(book: Book) -> list[Check]:
    rule = "this formula is for European options (1 means American); use jt.price"
    return [*routing.checks(book), Check(book.american == 0, "early exercise", book.american, rule)]


def _black_scholes(book: Book) -> Array:
    return jax.vmap(european)(book)[:, None]


@usual_promotion
def black_scholes(
    option: Option, market: Market, vol: Numbers, *, errors: str = "raise"
) -> jax.Array:
    """The Black-Scholes price of European calls, puts and digitals.

    It takes curves and escrowed dividends too. `errors` is as in `price`.

    >>> import jaxtree as jt
    >>> call = jt.Option("call", strike=110, expiry=0.5)
    >>> print(f"{jt.black_scholes(call, jt.Market(spot=100, rate=0.05), vol=0.3):.4f}")
    5.5871
    """
    book = book_of(option, market, Auto(vol))
    for feature in sorted(book.features - BlackScholes.supports):
        raise ValueError(
            f"black_scholes has no formula for {feature.words}: use jt.price with jt.Auto"
        )
    return _by_formula(_black_scholes, _european_checks, option, book, errors)


def _binomial_sum(book: Book) -> Array:
    closed = jax.vmap(Limits().share)(book)
    one = jnp.ones_like(book.spot)
    stand_in = book._with(spot=one, strike=one, expiry=one, rate=0 * one, dividend_yield=0 * one)
    if book.tree.single_vol is not None:
        stand_in = stand_in._with(tree=book.tree._with(vol=one / 10))
    if book.dividend_yield is None:
        stand_in = stand_in._with(dividend_yield=None)
    safe = jax.tree.map(lambda a, b: jnp.where(closed, a, b), stand_in, book)
    value = SummedLattice(book.tree.level_count).price(safe)
    return jnp.where(closed, Limits().price(book), value)[:, None]


@usual_promotion
def binomial_sum(
    option: Option, market: Market, tree: EvenTree, *, errors: str = "raise"
) -> jax.Array:
    """A binomial tree's price for European calls and puts, as one sum over its last level.

    It equals `price` on the same tree, in time linear in the steps. `errors` is as in `price`.

    >>> import jaxtree as jt
    >>> call, tree = jt.Option("call", strike=100, expiry=1), jt.CRR(vol=0.2, steps=1000)
    >>> print(f"{jt.binomial_sum(call, jt.Market(spot=100, rate=0.05), tree):.2f}")
    10.45
    """
    book = book_of(option, market, tree)
    if not isinstance(tree, EvenTree) or tree.branch_count != 2:
        raise ValueError(
            "binomial_sum needs a binomial tree with the same moves at every node, such as CRR; "
            f"use jt.price for {type(tree).__name__}"
        )
    if not book.is_plain or tree.accelerations:
        raise ValueError(
            "binomial_sum is for plain European calls and puts, with no acceleration: use jt.price"
        )
    tile = 32 if tree.level_count <= 4096 else 1
    return _by_formula(_binomial_sum, _european_checks, option, book, errors, tile)


def _perpetual_checks(book: Book) -> list[Check]:
    earned = jnp.where(book.call > 0, book.carry, book.rate)
    rule = "the formula needs it to be 0 or more; use jt.price with a long expiry"
    check = Check(earned >= 0, "a put's rate, or a call's dividend_yield,", earned, rule)
    return [*contract_checks(book), *vol_checks(book.tree.vol), check]


def _perpetual(book: Book) -> Array:
    terms = (book.sign, book.spot, book.strike, book.rate, book.carry, book.tree.vol)
    return perpetual_value(*terms)[:, None]


@usual_promotion
def perpetual(option: Option, market: Market, vol: Numbers, *, errors: str = "raise") -> jax.Array:
    """The price of an American call or put that never expires (McKean, 1965; Merton, 1973).

    Only the option's kind and strike are read. `errors` is as in `price`.

    >>> import jaxtree as jt
    >>> put = jt.Option("put", strike=100, expiry=float("inf"), exercise="american")
    >>> print(f"{jt.perpetual(put, jt.Market(spot=100, rate=0.02), vol=0.2):.2f}")
    25.00
    """
    book = book_of(option, market, Auto(vol))
    if not book.is_plain:
        raise ValueError("perpetual is for plain calls and puts on flat rates and a flat vol")
    book = book._with(expiry=np.ones(np.shape(book.expiry)))
    return _by_formula(_perpetual, _perpetual_checks, option, book, errors)
