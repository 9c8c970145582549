"""The verb `implied_vol`."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.contracts._checks import Check, contract_checks
from jaxtree.contracts._forwards import present_values
from jaxtree.contracts._market import Market, accrued, pace_range
from jaxtree.contracts._option import Contract
from jaxtree.core._alignment import require_aligned
from jaxtree.core._numerics import namespace
from jaxtree.core._promotion import usual_promotion
from jaxtree.core._pytree import Array, Numbers, as_numbers, known
from jaxtree.methods import _routing as routing
from jaxtree.methods._elementary import best_certain_time, root
from jaxtree.methods._method import step_of
from jaxtree.methods._special import log
from jaxtree.methods.formulas._black import LEAST_TOTAL_VOL, time_value, total_vol_of
from jaxtree.runtime import _meshes as meshes
from jaxtree.runtime._chain_rule import differentiable, spoilt
from jaxtree.runtime._derivatives import moving, replaced
from jaxtree.runtime._devices import is_traced
from jaxtree.runtime._iteration import OpenRows, solve
from jaxtree.runtime._loops import side_by_side
from jaxtree.runtime._plan import Bound, Plan, Route, Shaped, take_apart
from jaxtree.trees._auto import Auto, Diffusion
from jaxtree.trees._base import Tree
from jaxtree.verbs import _roots as roots
from jaxtree.verbs._frames import frame_of
from jaxtree.verbs._pricing import book_of, price_plan
from jaxtree.verbs._roots import Status

# With no other features than these, a price rises with vol.
_RISING = has.EXERCISE | has.DIVIDENDS | has.CURVES | has.CLOCKS
_BOUNDARY_ERROR = 5e-7  # of the larger of spot and strike: `Auto`'s, beside an exercise boundary


class ImpliedVol(NamedTuple):
    """What `implied_vol` gives.

    Attributes:
        vol: Annual, as a decimal; NaN wherever the status is not `Status.OK`.
        status: An array of `Status` codes.

    >>> import jaxtree as jt
    >>> found = jt.implied_vol([10.45, 120], jt.Option("call", 100, 1), jt.Market(100, 0.05))
    >>> print(list(found.to_frame().status), f"{found.vol[0]:.2f}")
    ['OK', 'ABOVE_MAXIMUM'] 0.20
    """

    vol: jax.Array
    status: jax.Array

    def to_frame(self) -> Any:
        """A pandas DataFrame, with a row for each quote and each status by its name."""
        return frame_of({"vol": self.vol, "status": _names(self.status)})

    def __repr__(self) -> str:
        is_concrete = isinstance(self.status, jax.Array) and known(self.status) is not None
        is_codes = is_concrete and self.status.dtype.kind == "i"
        status = _names(self.status) if is_codes else repr(self.status)
        return f"ImpliedVol(vol={self.vol!r}, status={status})"


def _names(codes: Array) -> np.ndarray:
    return np.array([status.name for status in Status])[np.asarray(codes)]


def _quote_checks(book: Book) -> list[Check]:
    """What must hold whatever the vol."""
    tree = book.tree.checks_for(step_of(book))
    found = [*contract_checks(book), *(check for check in tree if not check.on_vol)]
    return [*found, Check(jnp.isfinite(book.quotes), "quote", book.quotes, "")]


def _estimates(book: Book) -> Array:
    """For each contract, the fields of `roots.Estimates`."""

    def one(book: Book) -> roots.Estimates:
        book = book.after_knock_in()
        asset, discount = present_values(book)
        cash, call = book.strike * discount, book.call > 0
        early = (book.american > 0) | (book.bermudan is not None)
        # On a curve, an early date may be worth more than either today or expiry.
        dates = book.expiry * jnp.linspace(0, 1, 17 if book.has_curves else 2)
        worth = jnp.where(call, -accrued(book.carry, dates), -accrued(book.rate, dates))
        most = jnp.where(call, book.spot, book.strike) * jnp.exp(worth.max())
        ceiling = jnp.where(early, most, jnp.where(call, asset, cash))
        times, amounts, fractions, _ = book.dividends_due()
        if has.SPOT_DROP in book.features:
            # An early dividend lowers spot and a late one raises the strike (Bos and Vandermark,
            # 2002).
            worth = amounts * jnp.exp(-accrued(book.rate, times))
            late = jnp.sum(worth * times) / jnp.maximum(book.expiry, 1e-12)
            asset, cash = jnp.maximum(asset - jnp.sum(worth) + late, asset / 100), cash + late
        k, floor = log(cash / asset), jnp.maximum(book.sign * (asset - cash), 0.0)
        total_vol = total_vol_of(k, jnp.maximum(book.quotes - floor, 1e-14 * cash) / asset)
        slope = asset * time_value(k, total_vol)[1]
        fixed = (book.expiry == 0) | book.knocked()  # no vol can change the price
        now = book.pays(book.spot) * book.exercisable_now()
        rises = book.uses_only(_RISING)
        vol, vega = total_vol / root(book.expiry), slope * root(book.expiry)
        has_events = has.EVENTS in book.features and book.uses(has.EVENTS)
        if book.features & has.CLOCKS:
            years = jnp.maximum(book.tree.clock.years(book.expiry), 1e-12)
            fixed |= years <= 1e-12
            variance, events = total_vol**2, book.tree.clock._jumps(book.expiry)  # noqa: SLF001
            own = jnp.maximum(variance - events, variance / 100)
            vol, vega = jnp.sqrt(own / years), slope * jnp.sqrt(own * years) / total_vol
        return roots.Estimates(
            vol=jnp.where(total_vol > LEAST_TOTAL_VOL, vol, 0.2),
            vega=vega,
            intrinsic=now,
            certain=_without_vol(book) if book.is_plain else now,
            near_floor=fixed
            | has_events
            | (book.quotes <= _most_without_vol(book, jnp.sum(amounts + book.spot * fractions))),
            error=_error_near_floor(book) * early,
            inexact=~book.uses_only({has.EARLY_EXERCISE}) & ~fixed,
            ceiling=jnp.where(fixed, -1.0, ceiling),
            scale=jnp.maximum(book.spot, book.strike),
            strike=book.strike,
            expiry=book.expiry,
            smooth=jnp.asarray(rises & isinstance(book.tree, Diffusion)),
            rises=fixed | rises,
        )

    return side_by_side([x.astype(book.spot.dtype) for x in jax.vmap(one)(book)])


def _error_near_floor(book: Book) -> float:
    """A named tree's price is exact, being defined by its steps."""
    if not isinstance(book.tree, Diffusion):
        return 0.0
    return min(_BOUNDARY_ERROR, book.tree.wanted_error or 1.0)


def _without_vol(book: Book) -> Array:
    """A plain call's or put's price at no vol."""
    best = best_certain_time(book.spot, book.strike, book.rate, book.carry, book.expiry)
    gains = [
        book.sign
        * (book.spot * jnp.exp(-book.carry * time) - book.strike * jnp.exp(-book.rate * time))
        for time in (book.expiry, best)
    ]
    early = jnp.where(book.american > 0, jnp.maximum(gains[1], book.pays(book.spot)), 0.0)
    return jnp.maximum(gains[0], early)


def _most_without_vol(book: Book, dividends: Array) -> Array:
    """A bound on a call's or put's price at no vol, with room for a method's error."""
    rate, carry = (
        jnp.exp(-jnp.array(pace_range(x)) * book.expiry) for x in (book.rate, book.carry)
    )
    cash, shares = (jnp.array([jnp.maximum(x[0], 1), jnp.minimum(x[1], 1)]) for x in (rate, carry))
    call = book.spot * shares[0] - book.strike * cash[1]
    put = (book.strike + dividends * shares[0]) * cash[0] - book.spot * shares[1]
    scale = jnp.maximum(book.spot, book.strike)
    return jnp.maximum(jnp.where(book.call > 0, call, put) + 1e-4 * scale, 1e-11 * scale)


_ESTIMATES = Plan(
    Bound(routing.one_route, (_quote_checks,)),
    (Route(_estimates, 256),),
    len(roots.Estimates._fields),
)


def _price(plan: Plan, rows: OpenRows, vol: Array, where: Array = True) -> Array:
    return rows.evaluate(plan, at_vol(rows.batch, vol), where)[0][:, 0]


def at_vol(book: Book, vol: Array) -> Book:
    return book._with(quotes=None, tree=book.tree._with(vol=vol))


def run_phase(
    plan: Plan, rows: OpenRows, phase: int, step: Any, search: roots.Search
) -> roots.Search:
    """Take steps until no row is in this phase."""

    def once(rows: OpenRows, search: roots.Search, number: Array) -> roots.Search:
        return step(search, _price(plan, rows, search.vol), number)

    return rows.repeat(once, search, lambda search: search.status == phase)


def bracketed(plan: Plan, rows: OpenRows) -> roots.Search:
    """The search, with each quote either settled or ready for `roots.search_step`."""
    found, notes = rows.evaluate(
        dataclasses.replace(_ESTIMATES, device_choice=plan.device_choice), rows.batch
    )
    estimates = roots.Estimates(*found.T)
    xp, valid = namespace(notes), notes[:, 0] == 0
    # Only a quote that may be near it needs the price at no vol.
    near_floor = valid & (estimates.rises > 0) & (estimates.near_floor > 0)
    without_vol = estimates.certain
    if not rows.batch.is_plain:
        without_vol = _price(plan, rows, xp.zeros_like(estimates.vol), near_floor)
    floor = xp.where(near_floor, without_vol, estimates.intrinsic)
    search = roots.start(rows.batch.quotes.astype(floor.dtype), floor, estimates, valid)
    if rows.batch.features <= _RISING:
        return search
    return run_phase(plan, rows, roots.SCANNING, roots.scan_step, search)


def _solve(plan: Plan, rows: OpenRows) -> tuple[Array, Array]:
    search = run_phase(plan, rows, roots.SEARCHING, roots.search_step, bracketed(plan, rows))
    vol = namespace(search.vol).where(search.status == int(Status.OK), search.vol, np.nan)
    return vol, search.status.astype(vol.dtype)  # so that it has a tangent as any other number


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _implied(plan: Plan, shaped: Shaped, *leaves: Array) -> tuple[Array, Array]:
    return solve(_solve, 2, plan, shaped, leaves)


@usual_promotion
def _implicit_rule(
    plan: Plan, shaped: Shaped, leaves: Sequence[Array], tangents: Sequence[Any]
) -> Any:
    """The implicit function theorem: the vol moves so as to keep price equal to quote."""
    vol, status = _implied(plan, shaped, *leaves)
    solved, (vol_place,) = status == Status.OK, shaped.places("tree", "vol")
    fixed = replaced(leaves, [vol_place], [jnp.where(solved, vol, 0.2)])

    def excess(places: Sequence[int], *points: Array) -> Array:
        book = shaped.layout.batch(replaced(fixed, places, points))
        priced, inputs = take_apart(book._with(quotes=None))
        return differentiable(plan, priced, *inputs)[0][..., 0] - book.quotes

    def change(places: Sequence[int], tangents: Sequence[Array]) -> Array:
        points = [jnp.asarray(fixed[place]) for place in places]
        return jax.jvp(functools.partial(excess, places), points, list(tangents))[1]

    vega, places = change([vol_place], [solved.astype(vol.dtype)]), moving(tangents)
    shortfall = -change(places, [tangents[place] for place in places])
    moved = jnp.where(solved, shortfall / jnp.where(solved, vega, 1.0), 0.0)
    axes = [shaped.about[place].axes for place in places]
    moved += spoilt(status == Status.INVALID_INPUT, [tangents[place] for place in places], axes)
    return (vol, status), (moved, jnp.zeros_like(status))


_implied.defjvp(_implicit_rule, symbolic_zeros=True)


def _found(plan: Plan, shaped: Shaped, leaves: Sequence[Array]) -> ImpliedVol:
    vol, status = _implied(plan, shaped, *leaves)
    return ImpliedVol(vol, status.astype(np.int32))


def quoted_book(quotes: Numbers, option: Contract, market: Market, tree: Tree | None) -> Book:
    tree = Auto(vol=0.2) if tree is None else tree
    if isinstance(tree, Tree):
        if tree.single_vol is None:
            raise ValueError(f"{type(tree).__name__} has no one vol to imply: use Auto or CRR")
        tree = tree._with(vol=0.2)
    book = book_of(option, market, tree)
    require_aligned(option, market, tree, others={"quotes": quotes})
    return book._with(quotes=as_numbers(quotes, "quotes"))


@usual_promotion
def implied_vol(
    quotes: Numbers, option: Contract, market: Market, tree: Tree | None = None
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
    book = quoted_book(quotes, option, market, tree)
    (quoted, leaves), book = take_apart(book), book._with(quotes=None)
    plan, traced = price_plan(book), is_traced(leaves)
    search: Any = Bound(_found, (routing.for_tracing(plan, book) if traced else plan, quoted))
    if not meshes.are_in_play(leaves):
        return search(leaves)
    return (meshes.on_traced if traced else meshes.on_concrete)(search, quoted.shape, leaves)
