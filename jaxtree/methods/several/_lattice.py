"""The walk on several shares as a method: how many nodes it takes, and today's value."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.contracts._checks import Check
from jaxtree.contracts._rules import PRODUCT
from jaxtree.core._pytree import Array
from jaxtree.core._switches import TracedRule
from jaxtree.methods._elementary import dot, larger
from jaxtree.methods._method import Method, earliest
from jaxtree.methods.dated._segment import least_total_vol, risky_spot
from jaxtree.methods.dated._walk import walk
from jaxtree.methods.several._frame import THINNEST
from jaxtree.methods.several._mesh import ExactMesh, SharesMesh, State, SteppedMesh, in_a_row
from jaxtree.methods.several._smoothing import at_nodes, barrier_gaps
from jaxtree.methods.several._terms import Terms
from jaxtree.trees._correlated import Shares

# Nodes on each side, by the count of shares: from date to date, in steps, and for close dates.
_HALVES = {2: (40, 48, 100), 3: (20, 24, 40)}
_CELLS = 5.5  # on each side, for each deviation between two dates that one from today holds
_WIDEST = {2: 0.018, 3: 0.045}  # a life's deviation of log spot, for each node on a side
_MOST_NUMBERS = 2**21  # rows times nodes
_SCRATCH = 24  # numbers for each of those, and for each node


def lattices_for(shares: Shares) -> Iterator[Method]:
    size = len(shares.books)
    exact, stepped, fine = (shares.nodes // 2,) * 3 if shares.nodes else _HALVES[size]
    for mesh, half in ((ExactMesh, exact), (SteppedMesh, stepped)):
        if half < fine:
            yield SharesLattice(mesh, size, half, is_last=False)
        yield SharesLattice(mesh, size, fine, is_last=True)


def _crowding(terms: Terms) -> Array:
    """The largest three of a date's time over that to the next."""
    life, dates = terms.book.expiry, terms.own_dates()
    dates = jnp.sort(jnp.pad(jnp.where(dates < life, dates, life), (0, 4), constant_values=life))
    gaps = jnp.diff(dates)
    ratios = jnp.where(gaps > terms.book.instant, dates[:-1] / larger(gaps, 1e-12), 0.0)
    return lax.top_k(larger(ratios, 0.0), 3)[0]


@dataclasses.dataclass(frozen=True)
class SharesLattice(Method):
    mesh: type[SharesMesh]
    size: int  # of shares
    half: int
    is_last: bool  # of its mesh
    rows: int = 1

    supports = has.ONE_FACTOR | {PRODUCT, has.SEVERAL_SHARES}
    needs, is_sorted, reversible = frozenset({has.SEVERAL_SHARES}), True, True
    failure = "a share's local vol is too uneven for the lattice, or a rule gave NaN"

    @property
    def name(self) -> str:
        return self.mesh.__name__

    @property
    def tile(self) -> int:
        return 1

    @property
    def footprint(self) -> int:
        return _SCRATCH * (self.rows + 1) * (2 * self.half + 1) ** self.size

    @property
    def is_vast(self) -> bool:
        return True

    @property
    def takes_all(self) -> bool:
        return self.is_last and self.mesh is SteppedMesh

    def for_book(self, book: Book) -> Method | None:
        terms = Terms.kind_for(book)(None, book, book.tree.books)
        needs_steps = terms.acts or terms.flows or terms.features - {has.RATE_CURVE}
        sized = dataclasses.replace(self, rows=terms.rows)
        return None if needs_steps and self.mesh is ExactMesh else sized

    def _fits(self) -> bool:
        return self.rows * (2 * self.half + 1) ** self.size <= _MOST_NUMBERS

    def share(self, book: Book) -> Array:
        terms, takes = Terms.of(book), jnp.array(self._fits() or self.takes_all)
        if not self.is_last:
            takes &= _crowding(terms)[0] <= (self.half / _CELLS) ** 2 * (1 if terms.jumps else 2)
            if terms.jumps:  # opposed shares are both above a level only in a narrow wedge
                takes &= book.tree.correlation.min() > -0.7
            variances = (
                x.tree.variance_between(0.0, x.expiry, jnp.log(x.spot)) for x in terms.books
            )
            takes &= jnp.max(jnp.stack(list(variances))) <= (self.half * _WIDEST[self.size]) ** 2
        if self.mesh is ExactMesh:  # whose axes must be the factors' own
            first, matrix = earliest(terms.dates(), book.expiry), book.tree.matrix
            least = jnp.min(jnp.stack([share.tree.vol for share in terms.books]))
            takes &= least**2 * first > least_total_vol(first) ** 2
            if self.size == 3:
                is_apart = jnp.abs(matrix[1, 2] - matrix[0, 1] * matrix[0, 2]) < 1e-6
                takes &= is_apart | (1 - matrix[0, 1] ** 2 >= THINNEST**2)
        return takes

    def checks(self, book: Book) -> list[Check]:
        if not self.takes_all:
            return []
        terms, most = Terms.of(book), round(1.5 * (self.half / _CELLS) ** 2)
        if terms.hides_jumps():
            raise ValueError(
                "on several shares a rule may compare spot with levels, and take max and min; not "
                "round it, sort it, look it up, or compare its abs or its square: compare each side"
            )
        crowding, usual = _crowding(terms)[-1], _HALVES[self.size][1]
        rule = f"{self.size} shares take {most}: use fewer dates, or a rule that holds at any time"
        has_room = self._fits() or (
            self.rows * (2 * usual + 1) ** self.size <= _MOST_NUMBERS and book.tree.nodes is None
        ) & (_crowding(terms)[0] <= (usual / _CELLS) ** 2)
        return [
            Check(
                (crowding <= most) | (not terms.jumps),
                "its life, in gaps between dates",
                crowding,
                rule,
            ),
            Check(
                jnp.array(has_room),
                "the count of states",
                0 * crowding + self.rows,
                "use fewer, or fewer nodes",
            ),
        ]

    def first_date(self, book: Book) -> Array:
        return jax.vmap(lambda one: earliest(Terms.of(one).own_dates(), one.expiry))(book)

    def read_off(self, book: Book, reader: Callable[..., Any]) -> Any:
        """`reader(price, spots)` for each contract, whose price near its spots is that function."""
        contracts = jax.vmap(Terms.of)(book)
        mesh = self.mesh(contracts, self.half)

        def one(terms: Terms, state: State) -> Any:
            return reader(_near_today(terms, state, mesh.today(state)), terms.contract.tree.spots)

        return jax.vmap(one)(contracts, walk(contracts, mesh))

    def price(self, book: Book) -> Array:
        return self.read_off(book, lambda price, spots: price(spots))

    def error(self, book: Book, price: Array) -> Array:
        others = (dataclasses.replace(self, half=round(self.half * x)) for x in (0.7, 0.85))
        coarse, nearer = (jnp.abs(method.price(book) - price) for method in others)
        return jnp.maximum(coarse, 2 * nearer)


def _near_today(terms: Terms, state: State, window: Array) -> Callable[[Array], Array]:
    """A parabola through the middle node, fitted to those around it on its side of any barrier."""
    frame, shares, zero = state.frame, terms.contract.tree, jnp.zeros_like(terms.book.spot)
    values, middle = window.reshape(len(window), -1), window[0].size // 2

    def powers(returns: Array) -> Array:
        cells = frame.solved([x / y for x, y in zip(returns, frame.total_vols, strict=True)])
        squares = (x * y for x, y in itertools.combinations_with_replacement(cells, 2))
        return jnp.stack([*cells, *squares])

    known = powers(
        in_a_row(
            window.shape[1:], [jnp.expm1(frame.offset(*x)) for x in enumerate(frame.places(2))]
        )
    )
    distances = np.sum((np.indices(window.shape[1:]) - 2) ** 2, axis=0).ravel()
    weights = jnp.asarray(np.maximum(distances, 1.0) ** -5.0, values.dtype)
    if terms.acts:
        spots = in_a_row(window.shape[1:], frame.spots(frame.tables(2), 0.0))
        reading = TracedRule(
            lambda t, x, held: terms.between(t, t, shares.seen(x), held),
            zero,
            shares.spots,
            values[:, 0],
        )
        first = 4 * terms.book.instant
        sides = at_nodes(lambda *x: barrier_gaps(reading, first, *x), spots, values) > 0
        weights *= 1e-9 + jnp.all(sides == sides[:, middle, None], axis=0)
    changes, ridge = values - values[:, middle, None], 1e-9 * jnp.eye(len(known))
    fitted = jnp.linalg.solve(
        dot(known * weights, known.T) + ridge, dot(known * weights, changes.T)
    )
    risky = lax.stop_gradient(jnp.stack([risky_spot(book, book.spot) for book in terms.books]))

    def price(spots: Array) -> Array:
        ahead = spots - frame.escrows[0]
        returns = (ahead - lax.stop_gradient(ahead)) / risky
        held = values[:, middle] + sum(x * y for x, y in zip(powers(returns), fitted, strict=True))
        return terms.now(shares.seen(spots), held)

    return price
