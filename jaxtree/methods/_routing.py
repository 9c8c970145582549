"""Which method values which contract, decided from that contract alone.

Each kind of tree has a list of methods, the quickest first. A contract goes to the first that
supports all its features and will take it. Where a method fades out, the next makes up the rest,
so that a price does not jump at the hand-over.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxtree.contracts import _features as has
from jaxtree.contracts._averages import CONTINUOUS
from jaxtree.contracts._book import Book
from jaxtree.contracts._checks import Check, contract_checks
from jaxtree.core._notes import Flag, in_a_command
from jaxtree.core._pytree import Array
from jaxtree.methods._method import Method, step_of
from jaxtree.methods.american._boundary import schemes_for
from jaxtree.methods.american._premium import PremiumLattice
from jaxtree.methods.american._two_boundaries import TwoBoundaries
from jaxtree.methods.dated._contract import DatedContract
from jaxtree.methods.dated._lattice import DatedLattice
from jaxtree.methods.dated._model import DatedModel
from jaxtree.methods.dated.rules._barriers import BarrierOrPayoff
from jaxtree.methods.dated.rules._calls import CallOrPut
from jaxtree.methods.dated.rules._compound import CompoundByRules, OptionOnOption
from jaxtree.methods.dated.rules._convertible import ConvertibleBond
from jaxtree.methods.dated.rules._fixings import AsianByRules, LookbackByRules
from jaxtree.methods.dated.rules._products import OwnRules
from jaxtree.methods.exotic import EXOTIC_METHODS
from jaxtree.methods.formulas._barrier import BarrierFormula
from jaxtree.methods.formulas._closed import BlackScholes, Limits
from jaxtree.methods.named._plain import PlainLattice, grid_of
from jaxtree.methods.named._termed import TermedLattice
from jaxtree.methods.named._tuned import EvenLattice, SummedLattice, UnevenLattice, step_counts
from jaxtree.runtime._devices import current_choice
from jaxtree.runtime._loops import side_by_side
from jaxtree.runtime._plan import Bound, Plan, Route
from jaxtree.trees._auto import Auto, Diffusion
from jaxtree.trees._base import MAX_STEPS, EvenTree, NamedTree, Tree, VolTree
from jaxtree.trees._correlated import Shares
from jaxtree.trees._heston import Heston
from jaxtree.trees._jumps import JumpDiffusion
from jaxtree.trees.smiles._on_nodes import SmileVol

# Of two that take a kind of contract, the tuned one comes first.
DATED_CONTRACTS: tuple[type[DatedContract], ...] = (
    *(CallOrPut, BarrierOrPayoff, OptionOnOption, ConvertibleBond, OwnRules),
    *(CompoundByRules, AsianByRules, LookbackByRules),
)
_USUAL_STEPS = 192  # what `Auto(vol, steps=...)` is measured against
_PREMIUM_TIERS = ((1.0, 0.6, 2), (3.2, 1.6, 1), (16.0, math.inf, 1))  # steps, difficulty, stages
_USUAL_ERROR = 1e-5  # of the strike
_BANDS = ((0.9, 6), (8.0, 2))  # drift in deviations, stages

UNSOUND = "the tree's odds or moves"  # the field of the check that more steps may cure


def _for_diffusions(tree: Diffusion) -> Iterator[Method]:
    steps, tolerance = tree.level_count, tree.wanted_error or _USUAL_ERROR
    scale = min(max(_USUAL_ERROR / tolerance, 1) ** 0.75, 16)  # the error falls as steps**-1.35
    yield from (BlackScholes(), Limits(), BarrierFormula())
    if steps is None:
        yield from (*schemes_for(tolerance), TwoBoundaries.within(tolerance))
    else:
        for factor, hardest, stages in _PREMIUM_TIERS:
            count = min(max(math.ceil(steps * factor / 4), 2) * 4, MAX_STEPS)
            yield PremiumLattice(count, hardest, stages if count >= 64 else 1, factor > 1)
    scale *= (steps or _USUAL_STEPS) / _USUAL_STEPS
    yield from (method(scale) for method in EXOTIC_METHODS)
    # A short tile costs as much as a full one, and on a smile that is a good deal.
    yield from _on_the_walk(DatedModel(lanes=8 if isinstance(tree, SmileVol) else 32), scale)


def _on_the_walk(model: DatedModel, scale: float) -> Iterator[Method]:
    for contract in DATED_CONTRACTS:
        yield from (
            DatedLattice(contract, scale, size, model) for size in contract.hinting.capacities
        )


def _for_named_trees(tree: NamedTree) -> Iterator[Method]:
    steps = tree.level_count
    yield Limits()
    if isinstance(tree, EvenTree):
        long = steps >= 32  # a short tree is quick anyway, and each method costs a compilation
        if long and tree.branch_count == 2:
            yield SummedLattice(steps)
        yield from (EvenLattice(steps, *band) for band in (_BANDS if long else _BANDS[:1]))
        yield EvenLattice(steps, math.inf, 2)
    elif tree.grid_is_formula:
        yield from (UnevenLattice(steps, early) for early in (False, True))
    if tree.grid_is_formula and steps >= 32:
        banded = (True, False) if isinstance(tree, EvenTree) and steps > 100 else (False,)
        yield from (TermedLattice(steps, flag) for flag in banded)
    yield PlainLattice(steps)


def _for_heston(tree: Heston) -> Iterator[Method]:
    # Imported here, so that only its users wait for it.
    from jaxtree.methods.heston._fourier import HestonFormula
    from jaxtree.methods.heston._grid import USUAL_STEPS, HestonGrid
    from jaxtree.methods.heston._layers import HestonLayers

    steps = tree.level_count or USUAL_STEPS
    yield from (HestonFormula(), HestonGrid(steps, is_last=not tree.falls_back))
    yield HestonGrid(steps, for_hard=True, is_last=True)
    yield Limits()
    yield from _on_the_walk(HestonLayers(lanes=4), 1.5 * steps / USUAL_STEPS)


def _for_jumps(tree: JumpDiffusion) -> Iterator[Method]:
    from jaxtree.methods.jumps._formula import JumpFormula
    from jaxtree.methods.jumps._fourier_steps import FourierSteps
    from jaxtree.methods.jumps._step import JumpStep

    yield JumpFormula()
    if tree.level_count is None:
        yield from (FourierSteps(512, 32), FourierSteps(2048, 64, for_hard=True))
    yield Limits()
    yield from _on_the_walk(
        JumpStep(lanes=4), 1.5 * (tree.level_count or _USUAL_STEPS) / _USUAL_STEPS
    )


def _candidates(tree: Tree) -> Iterator[Method]:
    if isinstance(tree, NamedTree):
        return _for_named_trees(tree)
    if isinstance(tree, Shares):
        from jaxtree.methods.several._lattice import lattices_for

        return lattices_for(tree)
    if isinstance(tree, JumpDiffusion):
        return _for_jumps(tree)
    return _for_heston(tree) if isinstance(tree, Heston) else _for_diffusions(tree)  # type: ignore[arg-type]


def _lacking(tree: Tree, features: frozenset[has.Feature]) -> frozenset[has.Feature]:
    """The features beyond the ablest method on this tree; of equals, the most specialised."""
    ablest = [m for m in _candidates(tree) if m.takes_all and m.needs <= features]
    ablest.sort(key=lambda method: not method.needs)
    return min((features - method.supported(tree) for method in ablest), key=len)


def refuse_unsupported(book: Book) -> None:
    """Raise if no method on this tree can price this kind of contract."""
    tree, features = book.tree, book.features
    if not (lacking := _lacking(tree, features)):
        return
    words = " with ".join(feature.words for feature in sorted(lacking - {CONTINUOUS}))
    if tree.accelerations:
        words += f" ({', '.join(tree.accelerations)} being on)"
    if not isinstance(tree, NamedTree) or _lacking(Auto(0.2), features):
        others = sorted(features - lacking - {has.EARLY_EXERCISE, CONTINUOUS})
        others.sort(key=lambda feature: feature in has.ONE_FACTOR)
        words += "".join(f" together with {feature.words}" for feature in others[:1])
        way = "write it as a jt.Product"
        if CONTINUOUS in features and not _lacking(tree, features - {CONTINUOUS}):
            words, way = f"{CONTINUOUS.words} on this tree and market", "give the fixings' times"
        raise ValueError(f"jaxtree has no method for {words}: {way}")
    auto = f" ({Flag('tree', 'auto')})" * in_a_command.get()
    raise ValueError(f"{type(tree).__name__} cannot price {words}: use jt.Auto{auto}")


def methods(book: Book) -> tuple[Method, ...]:
    """The methods that a book of this structure may need, in order of preference."""
    features, listed = book.features, []
    for method in filter(None, (x.for_book(book) for x in _candidates(book.tree))):
        supported = method.supported(book.tree)
        # Only one contract's rules are compiled: the simplest that serve the whole book.
        wanted = features if isinstance(method, DatedLattice) else features - has.OPTIONAL
        if wanted <= supported and method.needs <= features:
            listed.append(method)
        if features <= supported and method.needs <= features and method.takes_every(book):
            break
    return tuple(method for method in listed if book.tree.falls_back or not method.is_rare)


def _share(method: Method, book: Book) -> Array:
    supported = book.uses_only(method.supported(book.tree))
    return jnp.where(supported, method.share(book), 0.0).astype(book.spot.dtype)


class Choice(NamedTuple):
    """A method, and those before it that may have taken a part of its contracts."""

    method: Method
    fading: tuple[Method, ...]

    def weight(self, book: Book) -> Array:
        """The method's share of each result, for a tile of contracts that were sent to it."""

        def one(book: Book) -> Array:
            book = book.after_knock_in()
            weight = _share(self.method, book) if self.method.fades else jnp.ones_like(book.spot)
            for method in self.fading:
                weight *= 1 - _share(method, book)
            return weight

        return jax.vmap(one)(book)

    def route(self, kernel: Any, *arguments: Any, tangents: int = 0) -> Route:
        """The route whose kernel is `kernel(self, *arguments, book)`."""
        method, bound = self.method, Bound(kernel, (self, *arguments))
        footprint = method.footprint * (1 + tangents)
        traits = method.is_sorted, method.reversible, method.is_rare, method.is_shortcut
        return Route(bound, method.tile, footprint, *traits, method.is_brief, method.is_vast)


def choices(book: Book) -> list[Choice]:
    found: list[Choice] = []
    fading: tuple[Method, ...] = ()
    for method in methods(book):
        found.append(Choice(method, fading))
        # What a method leaves of a contract, the next that takes all such contracts finishes.
        done = method.supported(book.tree) if method.takes_all else frozenset()
        fading = tuple(
            m for m in fading + (method,) * method.fades if not m.supported(book.tree) <= done
        )
    return found


@functools.lru_cache(maxsize=256)
def plan(structure: Any, outputs: int, kernel: Any, *arguments: Any, tangents: int = 0) -> Plan:
    """Send each contract to `kernel(choice, *arguments, book)`, for each choice that takes it.

    `structure` is that of the book as a pytree, which is all that the choices depend on.
    """
    book = jax.tree.unflatten(structure, [0.0] * structure.num_leaves)
    refuse_unsupported(book)
    for method in methods(book):
        method.refuse_size()
    routes = (choice.route(kernel, *arguments, tangents=tangents) for choice in choices(book))
    return Plan(choose, tuple(routes), outputs)


def _unreachable(outputs: int, book: Book) -> Array:
    return jnp.full((len(book.spot), outputs), jnp.nan, book.spot.dtype)


def for_tracing(plan: Plan, book: Book) -> Plan:
    """Without the methods that constant inputs rule out; under `jit` each would be compiled."""
    routes = plan.routes
    if plan.router is choose:
        nothing = Route(Bound(_unreachable, (plan.outputs,)), 1, rare=True)
        pairs = zip(methods(book), routes, strict=True)
        routes = tuple(nothing if method.is_ruled_out(book) else route for method, route in pairs)
    return dataclasses.replace(plan, routes=routes, device_choice=current_choice())


def checks(book: Book) -> list[Check]:
    """Every condition on one contract, the most basic first."""
    tree = book.tree
    found = [*contract_checks(book), *tree.checks_for(step_of(book))]
    for method in (x for x in methods(book) if x.checks(book)):
        is_spared = _share(method, book) == 0
        found += [check._replace(ok=check.ok | is_spared) for check in method.checks(book)]
    if isinstance(tree, VolTree):
        ok = Limits().share(book.after_knock_in())
        ok |= jnp.all(jnp.array([grid_of(book, n).is_sound() for n in step_counts(tree)]))
        found.append(Check(ok, UNSOUND, tree.vol, ""))
    return found


def first_failure(found: list[Check]) -> tuple[Array, Array]:
    """The number of the first check that fails, from 1, and its value; zeros if none does."""
    code, value = jnp.zeros(()), jnp.zeros(())
    for number, check in reversed(list(enumerate(found, 1))):
        code, value = jnp.where(check.ok, code, number), jnp.where(check.ok, value, check.value)
    return code, value


def one_route(checks: Callable[[Book], list[Check]], book: Book) -> Array:
    """The router of a plan with a single route, which every contract that passes `checks` takes."""
    code, value = jax.vmap(lambda one: first_failure(checks(one)))(book)
    return side_by_side([x.astype(book.spot.dtype) for x in (code, value, code == 0)])


def _packed(key: tuple[Array, ...]) -> Array:
    """As one number above 0, whose digits in base 128 they are. float32 holds it exactly."""
    number: Array = 0.0
    for part in key:
        number = 128 * number + jnp.clip(jnp.round(1.0 * part), 0, 127)
    return 1 + number


def choose(book: Book) -> Array:
    """The router: for a tile of contracts, the notes and the cost by each of `methods`."""

    def one(book: Book) -> list[Array]:
        found = checks(book)
        notes, book = first_failure(found), book.after_knock_in()
        open_, costs = notes[0] == 0, []
        for method in methods(book):
            share = _share(method, book)
            costs.append(jnp.where(open_ & (share > 0), _packed(method.sort_key(book)), 0.0))
            open_ &= ~(share >= 1)
        # Numbers too extreme to classify must fail loudly, not come out as a price of 0.
        code = jnp.where(open_, len(found) + 1, notes[0])
        return [x.astype(book.spot.dtype) for x in (code, notes[1], *costs)]

    return side_by_side(jax.vmap(one)(book))
