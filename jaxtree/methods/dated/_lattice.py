"""`Auto`'s dated lattice: one walk back, for every contract whose value depends on spot and time.

Life is cut into segments at every date that matters, and each segment has its own trinomial
lattice. Walking back from expiry, each turn of one loop

1. finds the segment (`_timeline`) and lays out its nodes (`_layout`),
2. has the contract apply the date's rules to the later segment's values (`_contract`),
3. takes value = discount * (down * below + middle * here + up * above), with the contract's rule at
   each step, back to the segment's start (`_steps`).

The first two are written for one contract. The third is the inner loop, on a whole tile.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.core._pytree import Array
from jaxtree.methods._method import Method, error_by_steps, flat_theta
from jaxtree.methods.dated import _resolution as resolution
from jaxtree.methods.dated._contract import Date, DatedContract
from jaxtree.methods.dated._layout import Strip, half_width, lay_out
from jaxtree.methods.dated._nodes import Nodes
from jaxtree.methods.dated._segment import Segment
from jaxtree.methods.dated._steps import roll
from jaxtree.methods.dated._time_change import change_of
from jaxtree.methods.dated._timeline import Timeline, most_segments
from jaxtree.methods.dated._today import Window
from jaxtree.runtime._derivatives import derivatives_from, parabola_in
from jaxtree.runtime._loops import over_tile, repeat_while, stored
from jaxtree.trees._base import MAX_STEPS, Tree

# The most refinement that each size of lattice has nodes for. A contract gets the same number from
# any that can hold it, so they need no fading.
CAPACITIES = (1, 4, 16)
_CROWDED_SHARE = 0.11  # of a life: about how late a date must be to have a crowded stretch
_FEWEST = 16  # steps, whatever the user asks


@dataclasses.dataclass(frozen=True)
class DatedLattice(Method):
    contract: type[DatedContract]
    scale: float  # of the steps, as the user asked
    capacity: int
    lanes: int = 32  # contracts to a tile

    is_sorted = True
    reversible = True

    @property
    def name(self) -> str:
        return self.contract.__name__

    @property
    def needs(self) -> frozenset[has.Feature]:  # type: ignore[override]
        return self.contract.needs

    def supported(self, tree: Tree) -> frozenset[has.Feature]:
        return self.contract.supports

    @property
    def tile(self) -> int:
        return self.lanes

    @property
    def footprint(self) -> int:
        widest = half_width(256 * self.scale * self.capacity, is_local=True)
        return 256 * self.contract.bulk * widest

    @property
    def takes_all(self) -> bool:
        return self.capacity == CAPACITIES[-1]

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
            dates, change = (contract := self.contract.of(book)).dates(), change_of(contract.book)
            first = jnp.min(jnp.where(dates > 0, dates, jnp.inf), initial=jnp.inf)
            first = jnp.minimum(first, book.expiry)
            return change.back(first) if change else first

        return jax.vmap(one)(book)

    def _walked(self, contracts: DatedContract) -> tuple[Nodes, Array]:
        """Today's nodes, and the values [contract, row, node] on them."""
        usual = contracts.usual_steps * self.scale
        finest = min(max(usual * self.capacity, _FEWEST), MAX_STEPS)
        half = half_width(finest, has.LOCAL_VOL in contracts.book.features)
        most = 16 * math.ceil(1.2 * finest / 16)

        def steps(need: Array) -> Array:
            return jnp.clip(usual * need, _FEWEST, finest)

        def for_all_segments(contract: DatedContract) -> tuple[Timeline, Array, Array]:
            step = contract.book.expiry / steps(resolution.need(contract))
            return Timeline.of(contract), step, resolution.need_throughout(contract)

        @jax.jit
        @over_tile
        def strip_until(contract: DatedContract, common: Any, end: Array) -> tuple[Segment, Strip]:
            timeline, step, need = common
            segment = stored(timeline.segment(contract, end, step))
            fineness = steps(jnp.maximum(need, resolution.need_until(contract, end)))
            return segment, lay_out(contract, segment, fineness, half, most)

        def one_segment(state: tuple[Array, Array, Nodes, Array]) -> Any:
            is_expiry, end, later, values = state
            live = end > 0  # a contract that has reached today waits for the rest of its tile
            segment, strip = strip_until(contracts, common, jnp.where(live, end, expiry))
            # The segment from today has the most steps, so the whole tile takes it together.
            live &= (segment.start > 0) | is_expiry | ~jnp.any(live & (segment.start > 0))
            date = Date(segment, strip.last, later, values, is_expiry)
            values = over_tile(self.contract.on_date, (0, Date(0, 0, 0, 0, None)))(contracts, date)  # type: ignore[arg-type]
            values = roll(contracts, segment, strip, stored(values), live, most)
            moved = (segment.start, strip.first, values)
            return False, *jax.tree.map(functools.partial(_where, live), moved, state[1:])

        common, expiry = jax.vmap(for_all_segments)(contracts), contracts.book.expiry
        shapes = strip_until.eval_shape(contracts, common, expiry)[1].first  # type: ignore[attr-defined]
        nodes = jax.tree.map(lambda x: jnp.ones(x.shape, x.dtype), shapes)
        state = True, expiry, nodes, jnp.zeros((len(expiry), contracts.rows, 2 * half + 1))
        bound = most_segments(jax.tree.map(lambda x: x[0], contracts))
        return repeat_while(lambda state: jnp.any(state[1] > 0), one_segment, state, bound)[2:]

    def _today(self, book: Book) -> tuple[DatedContract, Window]:
        contracts = jax.vmap(lambda one: self.contract.of(one).ready())(book)
        return contracts, over_tile(self.contract.window)(contracts, *self._walked(contracts))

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
    chooses = contract.may_choose(timeline.segment(contract, book.expiry, 0 * book.expiry))
    halves = 2 * jnp.sum(times > 0) + (last > book.expiry * (1 - _CROWDED_SHARE))
    first = jnp.min(jnp.where(times > 0, times, book.expiry), initial=jnp.inf) / book.expiry
    return (
        jnp.minimum(halves, 63) * 2 + chooses,
        12 * jnp.minimum(resolution.need(contract), 1),
        100 * (1 - first),
    )


def _where(chosen: Array, new: Array, old: Array) -> Array:
    return jnp.where(chosen.reshape(-1, *[1] * (new.ndim - 1)), new, old)
