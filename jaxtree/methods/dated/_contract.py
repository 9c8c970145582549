"""What the dated lattice asks of a contract. It knows none of them by name.

As with QuantLib's `DiscretizedAsset`, there is one rollback, and the contract adjusts the values.
A contract has one or more rows of values, such as a knock-in and the option that it turns into.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.core._pytree import Array, Frozen
from jaxtree.methods.dated._hints import Hints
from jaxtree.methods.dated._nodes import Nodes
from jaxtree.methods.dated._sampling import Function, interpolant
from jaxtree.methods.dated._segment import Level, Rolling, Segment
from jaxtree.methods.dated._time_change import change_of, on_lattice_time
from jaxtree.methods.dated._today import Today, Window


class SegmentEnd(NamedTuple):
    """The end of a segment, as the walk comes to it from the later one."""

    segment: Segment
    nodes: Nodes  # the segment's last
    later: Nodes  # the later segment's first,
    values: Array  # and the values [row, node] on them
    is_expiry: Array  # one flag for the whole tile; there is then no later segment


class StepRule(NamedTuple):
    """It works on a whole tile, so that its arrays end in [contract]."""

    shared: Callable[[Level], list[Array]]  # whatever all the nodes of a level have in common
    # From the values [row, node] if nobody acts, what the step's diffusion added to them, and
    # that level's part of `shared`: the values once holder and issuer have acted.
    apply: Callable[[Array, Array, Array], Array]


class DatedContract(Frozen):
    """One contract's rules. `step_rule` sees a whole tile; the others are under `vmap`."""

    book: Book  # the walk starts at its `expiry`

    supports: ClassVar[frozenset[has.Feature]]
    needs: ClassVar[frozenset[has.Feature]] = frozenset()
    hinting: ClassVar[type[Hints]] = Hints

    @classmethod
    def of(cls, book: Book) -> Self:
        return cls(on_lattice_time(book))

    def ready(self) -> Self:
        """With any costly preparation done, which the router has no need of."""
        return self

    # The rules.

    @property
    def rows(self) -> int:
        return 1

    def dates(self) -> Array:
        """Its own, in any order. Those outside its life are ignored."""
        return jnp.zeros(0)

    def at_expiry(self, spots: Array) -> Array:
        """The values [row, ...] that are left after expiry's own `on_date`."""
        return jnp.zeros((self.rows, *spots.shape), spots.dtype)

    def on_date(self, date: SegmentEnd) -> Array:
        """The values [row, node] just before a date."""
        raise NotImplementedError

    def step_rule(self, rolling: Rolling, chooses: bool) -> StepRule:
        """Unless it `chooses`, no contract of the tile is exercised early in this segment."""
        raise NotImplementedError

    def credit_spreads(self) -> Array | None:
        """What each row is discounted at, beyond the rate."""
        return None

    def today(self, window: Window, with_slopes: bool) -> Today:
        raise NotImplementedError

    # Helpers.

    @property
    def hints(self) -> Hints:
        return self.hinting(self)

    def may_choose(self, segments: Segment) -> Array:
        """For a whole tile."""
        return jax.vmap(lambda one, segment: one.hints.may_choose(segment))(self, segments)

    def on_lattice(self, times: Array) -> Array:
        """From calendar time, which on a clock is not the lattice's."""
        return change.forward(times) if (change := change_of(self.book)) else times

    def on_calendar(self, time: Array) -> Array:
        return change.back(time) if (change := change_of(self.book)) else time

    def years_in(self, segment: Segment) -> Array:
        return self.on_calendar(segment.end) - self.on_calendar(segment.start)

    def window(self, nodes: Nodes, values: Array) -> Window:
        return Window.of(self.book, nodes, values, not self.hints.may_stand_still)

    def held(self, date: SegmentEnd) -> Function:
        """From spots just before a date, the values just after any dividend has dropped them."""
        later = interpolant(date.later, date.values)

        def at(spots: Array) -> Array:
            fallen = date.segment.fallen(spots, date.nodes.risky[0])
            return jnp.where(date.is_expiry, self.at_expiry(fallen), later(fallen))

        return at
