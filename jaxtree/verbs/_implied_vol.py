"""The verb `implied_vol`."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtree._pytree import Array, Numbers, as_numbers
from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.contracts._checks import Check, contract_checks
from jaxtree.contracts._market import Market, accrued
from jaxtree.contracts._option import Option
from jaxtree.methods import _routing as routing
from jaxtree.methods._formulas import black, root
from jaxtree.methods._method import present_values, step_of
from jaxtree.runtime._derivatives import moving, replaced
from jaxtree.runtime._devices import Placement, home_of, place, use_devices
from jaxtree.runtime._evaluate import (
    Shaped,
    differentiable,
    flattened,
    is_traced,
    on_host,
    run,
    sound,
    take_apart,
)
from jaxtree.runtime._plan import Bound, Plan, Route
from jaxtree.trees._auto import Auto
from jaxtree.trees._base import Tree
from jaxtree.verbs import _roots as roots
from jaxtree.verbs._pricing import book_of, price_plan
from jaxtree.verbs._roots import Status

# With no other features than these, a price rises with vol.
_RISING = has.EXERCISE | has.DIVIDENDS | has.CURVES


class ImpliedVol(NamedTuple):
    """`vol` is NaN wherever `status`, an array of `Status` codes, is not `Status.OK`."""

    vol: jax.Array
    status: jax.Array


def _quote_checks(book: Book) -> list[Check]:
    """What must hold whatever the vol."""
    tree = book.tree.checks_for(step_of(book))
    found = [*contract_checks(book), *(check for check in tree if not check.on_vol)]
    return [*found, Check(jnp.isfinite(book.quotes), "quote", book.quotes, "")]


def _black_spread(time_value: Array, asset: Array, cash: Array) -> tuple[Array, Array]:
    """vol * sqrt(expiry) by Black-Scholes, and the price's slope in it: Newton on the log price."""
    sign, distance = jnp.where(asset < cash, 1.0, -1.0), jnp.log(asset / cash)

    def slope(spread: Array) -> Array:
        return asset * jnp.exp(-((distance / spread + spread / 2) ** 2) / 2) / (2 * math.pi) ** 0.5

    def improve(_: Array, spread: Array) -> Array:
        value = black(sign, asset, cash, spread)
        step = jnp.log(time_value / value) * value / (slope(spread) * spread)
        return jnp.clip(spread * jnp.exp(jnp.clip(jnp.nan_to_num(step, nan=1.0), -1, 1)), 1e-6, 10)

    first = jnp.abs(distance) / 2 + 2.5 * time_value / jnp.minimum(asset, cash)
    spread = lax.fori_loop(0, 10, improve, jnp.clip(first, 1e-6, 3))
    return spread, slope(spread)


def _estimates(book: Book) -> Array:
    """A first vol and vega, the highest price, two scales, the expiry, and 1 if price rises."""

    def one(book: Book) -> Array:
        book = book.after_knock_in()
        asset, discount = present_values(book)
        cash, call = book.strike * discount, book.call > 0
        early = (book.american > 0) | (book.bermudan is not None)
        # On a curve, an early date may be worth more than either today or expiry.
        dates = book.expiry * jnp.linspace(0, 1, 17 if book.has_curves else 2)
        worth = jnp.where(call, -accrued(book.carry, dates), -accrued(book.rate, dates))
        most = jnp.where(call, book.spot, book.strike) * jnp.exp(worth.max())
        ceiling = jnp.where(early, most, jnp.where(call, asset, cash))
        if not book.escrowed:
            times, amounts = book.dividends_due()
            dropped = jnp.sum(amounts * jnp.exp(-accrued(book.rate, times)))
            asset = jnp.maximum(asset - dropped, asset / 100)
        time_value = book.quotes - jnp.maximum(book.sign * (asset - cash), 0.0)
        spread, slope = _black_spread(jnp.maximum(time_value, 1e-14 * cash), asset, cash)
        guess = jnp.where(spread > 1e-6, spread / root(book.expiry), 0.2)
        fixed = (book.expiry == 0) | book.knocked()  # no vol can change the price
        rises = fixed | book.uses_only(_RISING)
        scale = jnp.maximum(book.spot, book.strike)
        ceiling = jnp.where(fixed, -jnp.inf, ceiling)
        found = (guess, slope * root(book.expiry), ceiling, scale, book.strike, book.expiry, rises)
        return jnp.stack(found)

    return jax.vmap(one)(book)


_ESTIMATES = Plan(Bound(routing.one_route, (_quote_checks,)), (Route(_estimates, 128),), 7)


class _Problem(NamedTuple):
    plan: Plan
    priced: Shaped  # the book without its quotes, which are the last leaf of `quoted`
    quoted: Shaped
    vol: int  # the vol's place among the leaves
    scans: bool  # whether some price may not rise with vol


def _solve(problem: _Problem, leaves: Sequence[Array]) -> tuple[Array, Array]:
    """Vols, which mean nothing where the search failed, and statuses."""
    shape, host = problem.quoted.shape, on_host(leaves)
    xp: Any = np if host else jnp
    estimates, notes = (x.reshape(-1, x.shape[-1]) for x in run(_ESTIMATES, problem.quoted, leaves))
    *flat, quote = flattened(problem.quoted, leaves, xp)
    valid = notes[:, 0] == 0

    def price_at(vol: Array, which: Array) -> Array:
        if host and len(vol) == 1 < len(quote):  # a lone contract would have its own compilation
            return price_at(vol.repeat(2), np.arange(len(quote))[which].repeat(2))[:1]
        inputs = replaced([x[which] for x in flat] if host else flat, [problem.vol], [vol])
        book = problem.priced._replace(shape=vol.shape)
        return sound(*run(problem.plan, book, inputs, True if host else which))[:, 0]

    bounded = valid & (estimates[:, -1] > 0)
    floor = xp.zeros_like(estimates[:, 0])
    if host:
        floor[bounded] = price_at(floor[bounded], bounded)
    else:
        floor = price_at(floor, bounded)
    with np.errstate(all="ignore"):
        search = roots.start(quote.astype(floor.dtype), floor, estimates, valid)
    if problem.scans:
        search = roots.iterate(roots.scan_step, roots.SCANNING, search, price_at)
    search = roots.iterate(roots.search_step, roots.SEARCHING, search, price_at)
    return search.vol.reshape(shape), search.status.reshape(shape)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _solve_staged(problem: _Problem, placement: Placement, leaves: Sequence[Array]) -> Any:
    with use_devices(placement.devices, plan="accelerator" if placement.accelerator else "cpu"):
        vol, status = _solve(problem, leaves)
    return jnp.where(status == Status.OK, vol, jnp.nan), status


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _implied(problem: _Problem, *leaves: Array) -> tuple[Array, Array]:
    if on_host(leaves):
        vol, status = _solve(problem, leaves)
        return jax.device_put((np.where(status == Status.OK, vol, np.nan), status), home_of(leaves))
    traced = is_traced(leaves)
    inputs = [x if traced or isinstance(x, jax.Array) else jax.device_put(x) for x in leaves]
    return _solve_staged(problem, place(leaves, staging=traced), inputs)


def _implicit_rule(problem: _Problem, leaves: Sequence[Array], tangents: Sequence[Any]) -> Any:
    """The implicit function theorem: the vol moves so as to keep price equal to quote."""
    vol, status = _implied(problem, *leaves)
    solved, places = status == Status.OK, moving(tangents[:-1])
    fixed = replaced(leaves[:-1], [problem.vol], [jnp.where(solved, vol, 0.2)])

    def price(places: Sequence[int], *points: Array) -> Array:
        book = problem.priced._replace(shape=vol.shape)
        return differentiable(problem.plan, book, *replaced(fixed, places, points))[0][..., 0]

    def change(places: Sequence[int], tangents: Sequence[Array]) -> Array:
        points = [jnp.asarray(fixed[place]) for place in places]
        return jax.jvp(functools.partial(price, places), points, list(tangents))[1]

    vega = change([problem.vol], [solved.astype(vol.dtype)])
    shortfall = tangents[-1] if moving(tangents[-1:]) else jnp.zeros_like(vol)
    if places:
        shortfall -= change(places, [tangents[place] for place in places])
    moved = jnp.where(solved, shortfall / jnp.where(solved, vega, 1.0), 0.0)
    return (vol, status), (moved, np.zeros(status.shape, jax.dtypes.float0))


_implied.defjvp(_implicit_rule, symbolic_zeros=True)


def implied_vol(
    quotes: Numbers, option: Option, market: Market, tree: Tree | None = None
) -> ImpliedVol:
    """The vol at which `tree`, by default `Auto`, reprices each quote. The tree's own is ignored.

    It never raises for a quote; see each one's `status`. Where price may fall as vol rises
    (digitals, barriers, payoff functions) it gives the lowest root from 2% up, else one below.
    It works under `jax.jit`, `vmap` and `grad`.

    >>> import jaxtree as jt
    >>> put = jt.Option("put", strike=100, expiry=1, exercise="american")
    >>> print(f"{jt.implied_vol(6.09, put, jt.Market(spot=100, rate=0.05)).vol:.3f}")
    0.200
    """
    tree = Auto(vol=0.2) if tree is None else tree
    if isinstance(tree, Tree):
        if tree.single_vol is None:
            raise ValueError(f"{type(tree).__name__} has no one vol to imply: use Auto or CRR")
        tree = tree._with(vol=0.2)
    book = book_of(option, market, tree)
    quoted, leaves = take_apart(book._with(quotes=as_numbers(quotes, "quotes")))
    scans = not book.features <= _RISING
    problem = _Problem(
        price_plan(book), take_apart(book)[0], quoted, *quoted.places("tree", "vol"), scans
    )
    return ImpliedVol(*_implied(problem, *leaves))
