"""The verb `greeks`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.contracts._clock import DAY
from jaxtree.contracts._market import Markets, shifted, short_rate
from jaxtree.contracts._option import Contract
from jaxtree.core._promotion import usual_promotion
from jaxtree.core._pytree import Array
from jaxtree.methods import _routing as routing
from jaxtree.methods._elementary import root
from jaxtree.methods.named._plain import grid_of
from jaxtree.runtime._derivatives import along
from jaxtree.runtime._loops import side_by_side
from jaxtree.runtime._plan import NOTES, Bound, Kernel, Plan
from jaxtree.trees._auto import Auto, Diffusion, SlidingVol
from jaxtree.trees._base import EvenTree, ModelTree, Tree
from jaxtree.trees._brogi import Brogi
from jaxtree.trees._correlated import Shares
from jaxtree.trees._implied import ImpliedTrinomial
from jaxtree.trees.smiles._on_nodes import SmileVol
from jaxtree.verbs._frames import frame_of
from jaxtree.verbs._pricing import results, unchecked_book
from jaxtree.verbs._share_greeks import plan_on_shares, share_greeks

USUAL = ("price", "delta", "gamma", "theta", "vega", "rho")
EXTRAS = ("dividend_rho", "vanna", "volga", "charm")
_JUMPS = has.BARRIERS | has.PAYOFFS  # with any of these, a contract's value may jump with spot
_SLOPES = ("vega", "rho", "dividend_rho", "vanna", "volga")


class Greeks(NamedTuple):
    """What `greeks` gives: arrays of one shape. The last four are None unless asked for.

    Attributes:
        price: In the currency of spot.
        delta: Its change for a rise of 1 in spot.
        gamma: Delta's change for the same.
        theta: The price's change per year of passing time; divide by 365 for a day. On a
            `Clock` it is at the pace of the next 24 hours, with any event in them.
        vega: Its change per unit of vol; divide by 100 for a point.
        rho: Likewise for the rate.
        dividend_rho: Likewise for the dividend yield.
        vanna: Delta's change per unit of vol.
        volga: Vega's change per unit of vol.
        charm: Delta's change per year of passing time.

    >>> import jaxtree as jt
    >>> found = jt.greeks(jt.Option("call", 100, 1), jt.Market(100, 0.05), jt.Auto(vol=0.2))
    >>> print(f"delta {found.delta:.3f}, theta {found.theta / 365:.4f} a day")
    delta 0.637, theta -0.0176 a day
    """

    price: jax.Array
    delta: jax.Array
    gamma: jax.Array
    theta: jax.Array
    vega: jax.Array
    rho: jax.Array
    dividend_rho: jax.Array | None = None
    vanna: jax.Array | None = None
    volga: jax.Array | None = None
    charm: jax.Array | None = None

    def to_frame(self) -> Any:
        """A pandas DataFrame, with a row for each contract and a column for each Greek."""
        return frame_of(self._asdict())


def _moved(book: Book, moves: dict[str, Array]) -> Book:
    if "time" in moves:
        book = jax.vmap(Book.aged)(book, moves["time"])
    if "vol" in moves:
        if isinstance(book.tree, ImpliedTrinomial) and book.features & _JUMPS:
            book = book._with(tree=book.tree.with_nodes_held(book.spot, book.expiry))
        book = book._with(tree=book.tree.with_vol_shift(moves["vol"], book.expiry))
    if "smile" in moves:
        book = book._with(tree=book.tree._with(moved=book.tree.moved + moves["smile"]))
    if "rate" in moves:
        book = book._with(rate=shifted(book.rate, moves["rate"]))
    if "yield" in moves and book.dividend_yield is not None:
        book = book._with(dividend_yield=shifted(book.dividend_yield, moves["yield"]))
    return book


def _variance_now(book: Book, risky: Array) -> Array:
    tree = book.tree
    if isinstance(tree, Diffusion):
        return tree.in_market(book).variance_now(jnp.log(jnp.maximum(risky, 1e-30)))
    if tree.single_vol is not None:
        return tree.single_vol**2
    grid = grid_of(
        book._with(expiry=jnp.where(book.expiry > 0, book.expiry, 1.0)), tree.level_count
    )
    step_variance = grid.odds[0] * grid.odds[1] * grid.spacing**2  # type: ignore[attr-defined]
    return step_variance * tree.level_count / jnp.where(book.expiry > 0, book.expiry, jnp.inf)


def _theta(book: Book, terms: Array) -> Array:
    """From the pricing equation, which is smoother than the lattice's own change with expiry."""
    price, delta, gamma = terms
    book = book.after_knock_in()
    rate, escrow = short_rate(book.rate), book.escrow(jnp.zeros_like(book.spot))
    risky = book.spot - escrow
    drift = (rate - short_rate(book.carry)) * risky + rate * escrow
    theta = rate * price - drift * delta - _variance_now(book, risky) * risky * (risky * gamma) / 2
    # The equation does not hold where the contract has ended.
    rounding = 16 * jnp.finfo(price.dtype).eps * jnp.maximum(book.spot, book.strike)
    pays = book.pays(book.spot)
    ended = book.exercisable_now() & (pays != 0) & (price <= pays + rounding)
    # Rounding may hide all the time value of one that is held, but then it decays slowly.
    ended &= (theta > 0) | ((book.expiry > 0) & (-theta * book.expiry > 100 * rounding))
    return jnp.where(ended | book.knocked(), 0.0, theta)


def _theta_with_events(choice: routing.Choice, book: Book, price: Array, usual: Array) -> Array:
    """The next 24 hours lose the variance of their events, and then decay as any others do."""
    clock = book.tree.clock
    is_soon = (clock.events <= DAY * (1 + 1e-5)) & clock._due(book.expiry) & (clock.moves > 0)  # noqa: SLF001
    after = book._with(
        tree=book.tree._with(clock=clock._with(moves=jnp.where(is_soon, 0, clock.moves)))
    )

    def changed() -> Array:
        terms, weight = choice.method.with_spot_greeks(after), choice.weight(book)
        decay = terms[3] if len(terms) > 3 else jax.vmap(_theta, (0, 1))(after, terms)
        return jnp.where(
            is_soon.any(axis=1), weight * decay + (weight * terms[0] - price) / DAY, usual
        )

    return lax.cond(is_soon.any(), changed, lambda: usual)


def _with_sliding_vol(tree: SlidingVol, held: dict[str, Array]) -> dict[str, Array]:
    """By the chain rule, from the Greeks that hold the vol still."""
    vanna = held["vanna"] + held["volga"] * tree.slope
    gamma = held["gamma"] + (held["vanna"] + vanna) * tree.slope + held["vega"] * tree.bend
    return {"delta": held["delta"] + held["vega"] * tree.slope, "gamma": gamma, "vanna": vanna}


def _by_tangents(choice: routing.Choice, extras: tuple[str, ...], book: Book) -> dict[str, Array]:
    on_a_smile = isinstance(book.tree, SmileVol)
    by_equation = isinstance(book.tree, Diffusion | EvenTree) and not on_a_smile
    names = ["vol", "rate"] + ["yield"] * ("dividend_rho" in extras) + ["smile"] * on_a_smile
    names += ["time"] * ("charm" in extras or not by_equation)
    zero = jnp.zeros_like(book.spot)

    def weighted(*amounts: Array) -> Any:
        moved = _moved(book, dict(zip(names, amounts, strict=True)))
        terms = choice.method.with_spot_greeks(moved)
        return [choice.weight(moved) * part for part in terms], terms

    def with_slopes(vol: Array) -> Any:
        return along(weighted, [vol] + [zero] * (len(names) - 1))

    found = {}
    if "volga" in extras or isinstance(book.tree, SlidingVol):
        (both, slopes), (_, bends) = jax.jvp(with_slopes, (zero,), (jnp.ones_like(zero),))
        found["volga"] = bends[0][0][0]
    else:
        both, slopes = with_slopes(zero)
    by = {name: [slope[i] for slope in slopes[0]] for i, name in enumerate(names)}
    found |= dict(zip(USUAL[:4], both[0], strict=False))
    found |= {"vega": by["vol"][0], "vanna": by["vol"][1], "rho": by["rate"][0]}
    if "yield" in by:
        found["dividend_rho"] = by["yield"][0]
    if "time" in by:
        found = {"theta": by["time"][0], "charm": by["time"][1]} | found
    if isinstance(book.tree, ModelTree) and not by_equation:  # which a contract may have used
        found["theta"] = by["time"][0]
    if on_a_smile:
        found["delta"] += by["smile"][0]
    if by_equation and len(both[0]) == 3:
        found["theta"] = choice.weight(book) * jax.vmap(_theta, (0, 1))(book, both[1])
    if has.EVENTS in book.features & choice.method.supported(book.tree):
        found["theta"] = _theta_with_events(choice, book, found["price"], found["theta"])
    return found


def _with_refitted_vol(choice: routing.Choice, extras: tuple[str, ...], book: Book) -> Any:
    """On a smile, another spot has another local vol.

    That one's own gamma has all the spikes of the smile's density, which the change in local vol
    only just cancels. So the slopes in spot are differences. Where a step passes a barrier or an
    exercise boundary, van Albada's mean of the two sides follows the other.
    """
    total_vols = (
        jax.vmap(SmileVol.diffusion_until)(book.tree, time) ** 0.5
        for time in (choice.method.first_date(book), book.expiry)
    )
    step = lax.stop_gradient(
        book.spot * (jnp.minimum(next(total_vols), next(total_vols) / 2) / 10 + 1e-5)
    )
    found = lax.map(
        lambda move: _by_tangents(choice, extras, book._with(spot=book.spot + move)),
        jnp.stack([-step, 0 * step, step]),
    )

    def slope(name: str) -> Array:
        left, right = jnp.diff(found[name], axis=0)
        size = jnp.abs(left) + jnp.abs(right) + 1e-15
        left, right = left / size, right / size
        return size * left * right * (left + right) / (left**2 + right**2 + 1e-15) / step

    slopes = {"gamma": slope("delta"), "vanna": slope("vega"), "charm": slope("theta")}
    return {name: x[1] for name, x in found.items()} | slopes


def _greeks(choice: routing.Choice, extras: tuple[str, ...], book: Book) -> Array:
    way = _with_refitted_vol if isinstance(book.tree, SmileVol) else _by_tangents
    found = way(choice, extras, book)
    if isinstance(book.tree, SlidingVol):
        found |= _with_sliding_vol(book.tree, found)
    return side_by_side([found[name] for name in USUAL + extras])


def _limit_of(book: Book) -> Book:
    """The same contracts on `Auto`, at the vol of the named tree's first step."""
    variance = jax.vmap(lambda one: _variance_now(one, one.spot))(book)
    return book._with(tree=Auto(0.2)._with(vol=root(variance)))


def _jumps(book: Book) -> Array:
    return jax.vmap(lambda one: ~one.after_knock_in().uses_only(one.features - _JUMPS))(book)


def _choose_both(book: Book) -> Array:
    """Where a value jumps, a named tree's own slopes miss the nodes that cross the jump.

    They can then have the wrong sign at any number of steps, so `Auto` gives those.
    """
    own, limit = routing.choose(book), routing.choose(_limit_of(book))
    is_needed = (_jumps(book) & (own[:, 0] == 0))[:, None]
    unclaimed = len(routing.checks(jax.tree.map(lambda x: x[0], book))) + 1
    code = jnp.where(is_needed & (limit[:, :1] > 0), unclaimed, own[:, :1])
    return jnp.hstack([code, own[:, 1:], is_needed * limit[:, NOTES:]])


def _on_the_tree(kernel: Kernel, are_slopes: tuple[bool, ...], book: Book) -> Array:
    return jnp.where(_jumps(book)[:, None] & np.array(are_slopes), 0.0, kernel(book))


def _in_the_limit(kernel: Kernel, are_slopes: tuple[bool, ...], book: Book) -> Array:
    return jnp.where(np.array(are_slopes), kernel(_limit_of(book)), 0.0)


def chosen_extras(extras: Sequence[str] | str) -> tuple[str, ...]:
    names = EXTRAS if extras == "all" else [extras] if isinstance(extras, str) else extras
    for name in names:
        if name not in EXTRAS:
            raise ValueError(f"extras has {name!r}: choose from {', '.join(EXTRAS)}, or 'all'")
    return tuple(name for name in EXTRAS if name in names)


def greeks_plan(book: Book, extras: tuple[str, ...]) -> Plan:
    if isinstance(book.tree, Shares):
        return plan_on_shares(book, USUAL + extras)
    if "charm" in extras and isinstance(book.tree, SlidingVol):
        raise ValueError("charm needs a stickiness of 1: leave it out of the extra Greeks")
    terms = len(USUAL + extras), _greeks, extras
    plan = routing.plan(jax.tree.structure(book), *terms, tangents=3 + 2 * len(extras))
    if not (isinstance(book.tree, EvenTree | Brogi) and book.features & _JUMPS):
        return plan
    in_the_limit = book._with(tree=Auto(0.2))
    limit = routing.plan(jax.tree.structure(in_the_limit), *terms, tangents=3 + 2 * len(extras))
    are_slopes = tuple(name in _SLOPES for name in USUAL + extras)
    routes = [
        route and route._replace(kernel=Bound(part, (route.kernel, are_slopes)))
        for part, each in ((_on_the_tree, plan), (_in_the_limit, limit))
        for route in each.routes
    ]
    return Plan(_choose_both, tuple(routes), plan.outputs)


@usual_promotion
def greeks(
    option: Contract,
    market: Markets,
    tree: Tree,
    *,
    extras: Sequence[str] | str = (),
    errors: str = "raise",
) -> Greeks:
    """Price, delta, gamma, theta, vega and rho in one pass, on any tree.

    Delta and gamma are read from the nodes beside the root, so they are smoother than a named
    tree's own derivatives. Its vega and rho are `Auto`'s where there is a barrier, a digital or a
    payoff function. Vega and rho move a curve or a surface in parallel.

    Args:
        extras: Any of `"dividend_rho"`, `"vanna"`, `"volga"` and `"charm"`, or `"all"`.
        errors: As in `price`.

    >>> import jaxtree as jt
    >>> put = jt.Option("put", strike=100, expiry=1, exercise="american")
    >>> print(f"{jt.greeks(put, jt.Market(spot=100, rate=0.05), jt.Auto(vol=0.2)).delta:.3f}")
    -0.411
    """
    book, chosen = unchecked_book(option, market, tree), chosen_extras(extras)
    if isinstance(book.tree, Shares):
        return Greeks(**share_greeks(option, book, USUAL + chosen, errors))
    columns = results(lambda _: greeks_plan(book, chosen), option, book, errors)
    return Greeks(**dict(zip(USUAL + chosen, columns, strict=True)))
