"""`Auto`'s dated lattice: dividends, exercise dates, barriers, any payoff, curves and local vol.

Life is cut into segments at every date that matters, and each segment has its own trinomial
lattice. Walking back from expiry, each turn of one loop

1. finds the segment (`_timeline`) and lays out its nodes (`_nodes`),
2. reads the later segment's values at those nodes and applies the date's rules (`_crossing`),
3. takes value = discount * (down * below + middle * here + up * above), with early exercise,
   back to the segment's start (`_steps`).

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

from jaxtree._pytree import Array
from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.methods import _rules as rules
from jaxtree.methods._method import Method
from jaxtree.methods.dated import _crossing as crossing
from jaxtree.methods.dated import _resolution as resolution
from jaxtree.methods.dated._anchors import anchor_levels
from jaxtree.methods.dated._nodes import Nodes, Strip, half_width, strip
from jaxtree.methods.dated._steps import may_pay_early, roll
from jaxtree.methods.dated._timeline import (
    Segment,
    Timeline,
    always_watched,
    dates,
    has_one_kink,
    may_stand_still,
    most_segments,
)
from jaxtree.methods.dated._today import read
from jaxtree.runtime._derivatives import derivatives_from
from jaxtree.runtime._loops import either, over_tile, repeat_while, stored
from jaxtree.trees._base import MAX_STEPS

# The most refinement that each size of lattice has nodes for. A contract gets the same number from
# any that can hold it, so they need no fading.
CAPACITIES = (1, 4, 16)
_CROWDED_SHARE = 0.11  # of a life: about how late a date must be to have a crowded stretch
_FEWEST = 16  # steps, whatever the user asks
# In deviations: spot leaves so narrow a corridor for sure, and for a holder's purposes at once.
_PINCHED, _PINCHED_WITH_CHOICE = 0.3, 0.07


def _unpinched(book: Book) -> Book:
    pinched = False
    if always_watched(book):
        chooses = (book.american > 0) | (book.bermudan is not None)
        pinched = resolution.corridor(book) < jnp.where(chooses, _PINCHED_WITH_CHOICE, _PINCHED)
    return book.after_knock_in(also=pinched)


@jax.jit
def _likeness(book: Book) -> Array:
    """By the kind of step, then the count of segments, then where the first date falls."""
    times, whole = dates(book), Timeline.of(book, _FEWEST).segment(book, book.expiry, crowds=False)
    early = book.american * (may_stand_still(book) or may_pay_early(book, whole))
    count = jnp.sum(times > 0) + (whole.start > book.expiry * (1 - _CROWDED_SHARE)) / 2
    first = jnp.min(jnp.where(times > 0, times, book.expiry), initial=jnp.inf) / book.expiry
    return (
        1
        + early * (len(times) + 1)
        + count
        + 0.03 * jnp.round(12 * jnp.minimum(resolution.need(book), 1))
        + 0.029 * (1 - jnp.minimum(first, 1))
    )


@dataclasses.dataclass(frozen=True)
class DatedLattice(Method):
    scale: float  # of the steps, as the user asked
    capacity: int

    supports = has.ONE_FACTOR
    ragged = True
    reversible = True

    @property
    def tile(self) -> int:
        return 32

    @property
    def footprint(self) -> int:
        return 256 * half_width(256 * self.scale * self.capacity)

    @property
    def takes_all(self) -> bool:
        return self.capacity == CAPACITIES[-1]

    @property
    def is_rare(self) -> bool:
        return self.capacity > 1

    def share(self, book: Book) -> Array:
        return self.takes_all or resolution.need(book) <= self.capacity

    def cost(self, book: Book) -> Array:
        return _likeness(book)

    def _first_values(self, book: Book) -> tuple[Nodes, Array]:
        """Today's nodes and the values on them."""
        usual = resolution.usual_steps(book) * self.scale
        finest = min(max(usual * self.capacity, _FEWEST), MAX_STEPS)
        half, most = half_width(finest), 16 * math.ceil(1.2 * finest / 16)

        def steps(need: Array) -> Array:
            return jnp.clip(usual * need, _FEWEST, finest)

        def shared(book: Book) -> tuple[Timeline, Array, Array]:
            levels = anchor_levels(book, resolution.spread_until(book, book.expiry))
            return (
                Timeline.of(book, steps(resolution.need(book))),
                levels,
                resolution.need_throughout(book),
            )

        @jax.jit
        @over_tile
        def lay_out(book: Book, common: Any, end: Array) -> tuple[Segment, Strip]:
            timeline, levels, need = common
            segment = stored(timeline.segment(book, end))
            return segment, strip(
                book,
                segment,
                levels,
                steps(jnp.maximum(need, resolution.need_until(book, end))),
                half,
                most,
            )

        def one_segment(state: tuple[Array, Array, Nodes, Array]) -> Any:
            number, end, later, values = state
            live = end > 0
            segment, lattice = lay_out(book, common, jnp.where(live, end, book.expiry))
            terms = (book, segment, lattice.last)
            if has_one_kink(book):
                held = either(
                    number == 0,
                    lambda: 0 * values,
                    lambda: over_tile(crossing.held_over)(*terms, later, values),
                )
                values = over_tile(crossing.with_one_kink, (0, 0, 0, 0, None))(
                    *terms, held, number == 0
                )
            else:
                values = either(
                    number == 0,
                    lambda: over_tile(crossing.before_expiry)(*terms),
                    lambda: over_tile(crossing.before_date)(*terms, later, values),
                )
            values = roll(book, segment, lattice, stored(values), live, most)
            moved = jax.tree.map(
                functools.partial(_where, live), (segment.start, lattice.first, values), state[1:]
            )
            return number + 1, *moved

        common = jax.vmap(shared)(book)
        shapes = lay_out.eval_shape(book, common, book.expiry)[1].first  # type: ignore[attr-defined]
        nodes = jax.tree.map(lambda x: jnp.ones(x.shape, x.dtype), shapes)
        values = jnp.zeros((len(book.spot), rules.layers(book), 2 * half + 1))
        bound = most_segments(jax.tree.map(lambda x: x[0], book))
        state = (0, book.expiry, nodes, values)
        return repeat_while(lambda state: jnp.any(state[1] > 0), one_segment, state, bound)[2:]

    def price(self, book: Book) -> Array:
        def value(book: Book, *today: Any) -> Array:
            return over_tile(functools.partial(read, False))(book, *today)[:, 0]

        def curved(book: Book, *today: Any) -> Array:
            return _near_spot(book, *today)[0]

        book = jax.vmap(_unpinched)(book)
        return derivatives_from(value, curved)(book, *self._first_values(book))

    def with_spot_greeks(self, book: Book) -> Array:
        book = jax.vmap(_unpinched)(book)
        return _near_spot(book, *self._first_values(book))


def _near_spot(book: Book, nodes: Nodes, values: Array) -> Array:
    """The nodes do not move with spot, so its derivatives are put in by hand."""
    price, delta, gamma = over_tile(functools.partial(read, True))(book, nodes, values).T
    shift = book.spot - lax.stop_gradient(book.spot)
    return jnp.stack([price + shift * (delta + shift * gamma / 2), delta + shift * gamma, gamma])


def _where(chosen: Array, new: Array, old: Array) -> Array:
    return jnp.where(chosen.reshape(-1, *[1] * (new.ndim - 1)), new, old)
