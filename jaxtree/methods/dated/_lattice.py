"""The walk as a method: one kind of contract, on one model, with nodes for so much refinement."""

from __future__ import annotations

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax

from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.core._pytree import Array
from jaxtree.methods._method import Method, earliest, error_by_steps, flat_theta
from jaxtree.methods.dated import _resolution as resolution
from jaxtree.methods.dated._contract import DatedContract
from jaxtree.methods.dated._layout import half_width
from jaxtree.methods.dated._mesh import SpotMesh
from jaxtree.methods.dated._model import DatedModel
from jaxtree.methods.dated._timeline import Timeline
from jaxtree.methods.dated._today import Window
from jaxtree.methods.dated._walk import walk
from jaxtree.runtime._derivatives import derivatives_from, parabola_in
from jaxtree.runtime._loops import over_tile
from jaxtree.trees._base import Tree

_MANY_STATES = 16
_CROWDED_SHARE = 0.11  # of a life: about how late a date must be to have a crowded stretch


@dataclasses.dataclass(frozen=True)
class DatedLattice(Method):
    contract: type[DatedContract]
    scale: float  # of the steps, as the user asked
    capacity: int  # a contract gets the same number from any that holds it, so none need fade
    model: DatedModel

    is_sorted = True

    @property
    def reversible(self) -> bool:  # type: ignore[override]
        return not self.model.features

    @property
    def failure(self) -> str:  # type: ignore[override]
        return self.model.failure

    @property
    def name(self) -> str:
        return self.contract.__name__

    @property
    def needs(self) -> frozenset[has.Feature]:  # type: ignore[override]
        return self.contract.needs

    def supported(self, tree: Tree) -> frozenset[has.Feature]:
        is_general = has.LOCAL_VOL in self.contract.supports
        return self.contract.supports | (self.model.features if is_general else set())

    def for_book(self, book: Book) -> Method:
        """A short tile costs as much as a full one, and with many states that is a good deal."""
        if getattr(book.payoff, "states", 1) <= _MANY_STATES or self.model.lanes <= 8:
            return self
        return dataclasses.replace(self, model=dataclasses.replace(self.model, lanes=8))

    @property
    def tile(self) -> int:
        return max(self.model.lanes // self.contract.hinting.narrowing, 1)

    @property
    def footprint(self) -> int:
        widest = half_width(256 * self.scale * self.capacity, is_local=True)
        return 256 * self.contract.hinting.bulk * widest * self.model.bulk

    @property
    def takes_all(self) -> bool:
        return self.capacity == self.contract.hinting.capacities[-1]

    @property
    def is_rare(self) -> bool:
        return self.capacity > 1

    @property
    def is_shortcut(self) -> bool:
        return self.is_rare and not self.takes_all

    def _routed(self, book: Book) -> DatedContract:
        """On a clock it keeps its plain rates, which compile far sooner and agree at expiry."""
        contract = self.contract.of(book)
        if not book.features & has.CLOCKS:
            return contract
        rates = {"rate": book.rate, "dividend_yield": book.dividend_yield}
        return contract._with(book=contract.book._with(**rates))

    def share(self, book: Book) -> Array:
        return self.takes_all or resolution.need(self._routed(book)) <= self.capacity

    def sort_key(self, book: Book) -> tuple[Array, ...]:
        return _sort_key(self._routed(book))

    def first_date(self, book: Book) -> Array:
        def one(book: Book) -> Array:
            contract = self.contract.of(book)
            return contract.on_calendar(earliest(contract.dates(), book.expiry))

        return jax.vmap(one)(book)

    def _today(self, book: Book) -> tuple[DatedContract, Window]:
        contracts = jax.vmap(lambda one: self.contract.of(one).ready())(book)
        nodes, values = walk(contracts, SpotMesh(contracts, self.model, self.scale, self.capacity))
        values = jax.vmap(self.model.read_off)(contracts.book, values)
        return contracts, over_tile(self.contract.window)(contracts, nodes, values)

    def price(self, book: Book) -> Array:
        def value(contract: DatedContract, window: Window) -> Array:
            return contract.today(window, with_slopes=False).terms[0]

        def curved(contract: DatedContract, window: Window) -> Array:
            slopes = contract.today(window, with_slopes=True).terms[1:3]
            return parabola_in(contract.book.spot, value(contract, window), *slopes)

        return derivatives_from(jax.vmap(value), jax.vmap(curved))(*self._today(book))

    def error(self, book: Book, price: Array) -> Array:
        finer, coarser = (dataclasses.replace(self, scale=self.scale * x) for x in (2, 0.5))
        on_twice = finer.price(book._with(tree=book.tree.refined()))
        return error_by_steps(price, on_twice, coarser.price(book))

    def with_spot_greeks(self, book: Book) -> Array:
        return jax.vmap(_near_spot, out_axes=1)(*self._today(book))


def _near_spot(contract: DatedContract, window: Window) -> Array:
    """The nodes do not move with spot, so its derivatives are put in by hand."""
    book, ((price, delta, gamma), ended, owed, theta) = contract.book, contract.today(window, True)
    shift = book.spot - lax.stop_gradient(book.spot)
    terms = jnp.stack([price + shift * (delta + shift * gamma / 2), delta + shift * gamma, gamma])
    theta = theta if ended is None else flat_theta(book, terms, ended, owed)
    return terms if theta is None else jnp.append(terms, theta)


@jax.jit
def _sort_key(contract: DatedContract) -> tuple[Array, ...]:
    """By the count of segments, the kind of step, their steps, and where the first date falls."""
    book, timeline = contract.book, Timeline.of(contract)
    times, last = timeline.dates, timeline.last_before(book, book.expiry)
    chooses = contract.hints.may_choose(timeline.segment(contract, book.expiry, 0 * book.expiry))
    halves = 2 * jnp.sum(times > 0) + (last > book.expiry * (1 - _CROWDED_SHARE))
    need, first = resolution.need(contract), earliest(times, book.expiry) / book.expiry
    return jnp.minimum(halves, 63) * 2 + chooses, 12 * jnp.minimum(need, 1), 100 * (1 - first)
