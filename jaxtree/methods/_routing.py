"""Which method values which contract, decided from that contract alone."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxtree._pytree import Array, Function
from jaxtree.contracts._book import Book
from jaxtree.contracts._checks import Check, contract_checks
from jaxtree.methods._closed import ClosedForm, spread_of
from jaxtree.methods._formulas import as_good_as_perpetual
from jaxtree.methods._method import Method, step_of
from jaxtree.methods._named import EvenLattice, SummedLattice, UnevenLattice, step_counts
from jaxtree.methods._plain import PlainLattice, grid_of
from jaxtree.methods._premium import PremiumLattice
from jaxtree.methods.dated._mesh import REFINEMENTS, MeshLattice, refinement
from jaxtree.methods.dated._nodes import Size
from jaxtree.trees._auto import Diffusion, LocalVol
from jaxtree.trees._base import MAX_STEPS, EvenTree, NamedTree, VolTree

_PREMIUM_STEPS = 160
_PREMIUM_TIERS = ((1.0, 0.6, 2), (3.2, 1.6, 1), (16.0, math.inf, 1))  # steps, difficulty, stages
_MESH_STEPS = 192
_BANDS = ((0.9, 6), (8.0, 2))  # drift in deviations, stages

UNSOUND = "the tree's odds or moves"  # the field of the check that more steps may cure


class Offer(NamedTuple):
    """A method, and its cost for one contract: 0 or False where it does not apply."""

    method: Method
    cost: Callable[[], Array]


def refuse_unsupported(book: Book) -> None:
    """Raise if the tree cannot price this kind of contract at all."""
    tree = book.tree
    if not isinstance(tree, NamedTree):
        return
    feature, name = None, type(tree).__name__
    exotic = book.payoff is not None or book.barrier is not None
    if book.has_curves:
        feature = "a curve of rates or vols"
    elif book.dividends is not None and not book.escrowed:
        feature = "cash dividends of the spot_drop model, which would stop it recombining"
    elif book.dividends is not None and not isinstance(tree, EvenTree):
        feature = "cash dividends"
    elif exotic and (tree.smooth or tree.extrapolate or tree.control_variate):
        feature = "a barrier or another payoff with smooth, extrapolate or control_variate"
    if feature:
        raise ValueError(f"{name} cannot price {feature}: use jt.Auto (--tree auto)")


def _has_dates(book: Book) -> Array:
    """Whether one contract has Bermudan dates that count."""
    if book.bermudan is None:
        return jnp.array(False)
    times = book.bermudan.times
    return jnp.any((times >= 0) & (times < book.expiry - book.instant))


def _has_dividends(book: Book) -> Array:
    return jnp.any(book.dividends_due()[1] > 0)


def _is_vanilla(book: Book) -> Array:
    """Whether one contract is a call or put on flat rates, once what does not count is left out."""
    flat = book.payoff is None and not book.has_curves
    return flat & ~(book.has_barrier() | _has_dates(book) | _has_dividends(book))


def needs_no_lattice(book: Book) -> Array:
    tree, vanilla = book.tree, _is_vanilla(book)
    closed = (book.expiry == 0) | book.knocked()
    degenerate = (book.spot == 0) | (book.strike == 0)
    if isinstance(tree, NamedTree):
        certain = tree.is_certain()
        return closed | (vanilla & (degenerate | certain))
    if tree.log_spot_knots() is not None or isinstance(book.payoff, Function):
        return closed
    one_date = (book.american == 0) & ~(book.has_barrier() | _has_dates(book))
    closed |= one_date & (book.escrowed | ~_has_dividends(book))
    if book.payoff is not None or book.has_curves:
        return closed
    # Exercising a put early earns the rate and gives up the yield; a call, the reverse.
    earned = jnp.where(book.call > 0, book.carry, book.rate)
    never_early = (earned <= 0) & (book.sign * (book.rate - book.carry) >= 0)
    certain = spread_of(book) < (2e-5 if book.spot.dtype == jnp.float64 else 1e-4)
    endless = as_good_as_perpetual(book.sign, book.expiry, book.rate, book.carry, tree.vol)
    return closed | (vanilla & (degenerate | never_early | certain | endless))


def mesh_size(steps: int | None, refinement: int = 1) -> Size:
    coarse = max(math.ceil((steps or _MESH_STEPS) / 4), 4)
    return Size(min(coarse * refinement**2, MAX_STEPS // 4))


def _diffusion_offers(book: Book) -> Iterator[Offer]:
    steps = book.tree.steps
    tuned = book.payoff is None and not book.has_curves and not isinstance(book.tree, LocalVol)

    def in_tier(tier: PremiumLattice) -> Array:
        return _is_vanilla(book) & (tier.weight(book) > 0)

    needs = functools.cache(lambda: refinement(book))

    def on_mesh(index: int) -> Array:
        needed, segments = needs()
        return jnp.where((needed == index) & ~(tuned & _is_vanilla(book)), segments, 0)

    easiest = 0.0
    for factor, hardest, stages in _PREMIUM_TIERS if tuned else ():
        count = min(max(math.ceil((steps or _PREMIUM_STEPS) * factor / 4), 2) * 4, MAX_STEPS)
        tier = PremiumLattice(count, easiest, hardest, stages if count >= 64 else 1)
        yield Offer(tier, functools.partial(in_tier, tier))
        easiest = hardest
    for index, factor in enumerate(() if tuned and book.is_plain else REFINEMENTS):
        yield Offer(MeshLattice(mesh_size(steps, factor)), functools.partial(on_mesh, index))


def _named_offers(book: Book) -> Iterator[Offer]:
    tree, steps = book.tree, book.tree.level_count
    tuned = book.payoff is None and not book.has_curves and tree.grid_is_formula
    if tuned and isinstance(tree, EvenTree):
        long = steps >= 32  # a short tree is quick anyway, and each method costs a compilation
        quick: list[Any] = [SummedLattice(steps)] if long and tree.branch_count == 2 else []
        quick += [EvenLattice(steps, *band) for band in (_BANDS if long else _BANDS[:1])]

        @functools.cache
        def first_fit() -> Array:
            return jnp.argmax(jnp.array([*(m.holds(book.stripped()) for m in quick), True]))

        def is_first(index: int) -> Array:
            return _is_vanilla(book) & (first_fit() == index)

        for index, method in enumerate([*quick, EvenLattice(steps, math.inf, 2)]):
            yield Offer(method, functools.partial(is_first, index))
    elif tuned:
        yield Offer(UnevenLattice(steps, False), lambda: _is_vanilla(book) & (book.american == 0))
        yield Offer(UnevenLattice(steps, True), lambda: _is_vanilla(book) & (book.american > 0))
    if not (tuned and book.is_plain):
        yield Offer(PlainLattice(steps), lambda: ~(tuned & _is_vanilla(book)))


def _offers(book: Book) -> Iterator[Offer]:
    """The lattices, in order of preference. Listing them computes nothing."""
    return (_diffusion_offers if isinstance(book.tree, Diffusion) else _named_offers)(book)


def methods(book: Book) -> tuple[Method, ...]:
    """The methods that a book of this structure may need, in the order of `survey`'s costs."""
    return (ClosedForm(), *(offer.method for offer in _offers(book)))


def checks(book: Book) -> list[Check]:
    """Every condition on one contract, the most basic first."""
    tree = book.tree
    found = [*contract_checks(book), *tree.checks_for(step_of(book))]
    if isinstance(tree, VolTree):
        ok = needs_no_lattice(book.after_knock_in())
        ok |= jnp.all(jnp.array([grid_of(book, n).is_sound() for n in step_counts(tree)]))
        found.append(Check(ok, UNSOUND, tree.vol, ""))
    return found


def first_failure(found: list[Check]) -> Array:
    """The number of the first check that fails, from 1, and its value; zeros if none does."""
    code, value = jnp.zeros(()), jnp.zeros(())
    for number, check in reversed(list(enumerate(found, 1))):
        code, value = jnp.where(check.ok, code, number), jnp.where(check.ok, value, check.value)
    return jnp.stack([code, value])


def one_route(checks: Callable[[Book], list[Check]], book: Book) -> Array:
    """The survey of a plan with a single route, which every contract that passes `checks` takes."""
    notes = jax.vmap(lambda one: first_failure(checks(one)))(book)
    return jnp.concatenate([notes, notes[:, :1] == 0], axis=1).astype(book.spot.dtype)


def survey(book: Book) -> Array:
    """For a tile of contracts, the notes and the cost by each of `methods`."""

    def one(book: Book) -> Array:
        notes = first_failure(checks(book))
        book = book.after_knock_in()
        closed = needs_no_lattice(book)
        listed = [closed, *(jnp.where(closed, 0, offer.cost()) for offer in _offers(book))]
        costs = jnp.where(
            notes[0] == 0, jnp.stack([cost.astype(notes.dtype) for cost in listed]), 0
        )
        # Numbers too extreme to classify must fail loudly, not come out as a price of 0.
        lost = (notes[0] == 0) & ~jnp.any(costs > 0)
        return jnp.concatenate([notes.at[0].add(lost * len(checks(book)) + lost), costs])

    return jax.vmap(one)(book).astype(book.spot.dtype)
