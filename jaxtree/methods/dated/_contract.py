"""What the dated lattice asks of a contract. It knows none of them by name.

As with QuantLib's `DiscretizedAsset`, there is one rollback, and the contract adjusts the values.
A contract has one or more rows of values, such as a knock-in and the option that it turns into.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp

from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.core._pytree import Array, Frozen
from jaxtree.methods.dated._nodes import Anchors, Nodes
from jaxtree.methods.dated._sampling import Function, interpolant
from jaxtree.methods.dated._segment import Level, Rolling, Segment
from jaxtree.methods.dated._time_change import change_of, on_lattice_time
from jaxtree.methods.dated._today import Today, Window


class Date(NamedTuple):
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


class Hints(NamedTuple):
    """What a kind of contract asks of the mesh, whatever its numbers."""

    bulk: int = 1  # its memory on a GPU, against that of two rows
    narrowing: int = 1  # of its tiles, if it has many rows
    capacities: tuple[int, ...] = (1, 4, 16)  # the `need` that each size of lattice holds
    shares_nodes: bool = False  # whether anchors that are close get one between them
    crowds: bool = False  # whether it has one `kink`, around which nodes may crowd


class DatedContract(Frozen):
    """One contract's rules. Only `step_rule` sees a whole tile; the others are under `vmap`."""

    book: Book  # the walk starts at its `expiry`

    supports: ClassVar[frozenset[has.Feature]]
    needs: ClassVar[frozenset[has.Feature]] = frozenset()
    hints: ClassVar[Hints] = Hints()
    has_anchors: ClassVar[bool] = False
    anchors_move: ClassVar[bool] = False  # within a segment

    @classmethod
    def of(cls, book: Book) -> Self:
        return cls(on_lattice_time(book))

    def ready(self) -> Self:
        """With any costly preparation done, which the router has no need of."""
        return self

    # The rules. Every contract states these.

    @property
    def rows(self) -> int:
        return 1

    def dates(self) -> Array:
        """Its own, in any order. Those outside its life are ignored."""
        return jnp.zeros(0)

    def at_expiry(self, spots: Array) -> Array:
        """The values [row, ...] that are left after expiry's own `on_date`."""
        return jnp.zeros((self.rows, *spots.shape), spots.dtype)

    def on_date(self, date: Date) -> Array:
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

    # Hints that depend on its numbers: where the nodes should be, and how many.

    @property
    def usual_steps(self) -> float:
        """The most that it gets unless it is a hard one."""
        return 192.0

    @property
    def has_quick_step(self) -> bool:
        """Whether it pays to ask `may_choose` of each segment."""
        return False

    def may_choose(self, segment: Segment) -> Array:
        """Whether anyone may act between the segment's dates."""
        return jnp.array(True)

    def has_boundary(self) -> Array:
        """Whether someone is likely to."""
        return self.book.american > 0

    def forgone(self, interest: Array, income: Array) -> Array:
        """How much of its size waiting can cost, given the integrals of the rate and the yield."""
        return self.book.american * jnp.maximum(jnp.abs(interest), jnp.abs(income))

    def need(self) -> Array:
        """The multiple of `usual_steps` that every segment needs, for its terms."""
        return jnp.ones_like(self.book.spot)

    def size_at(self, spots: Array) -> Array | None:
        """Of its payoff at some spots, if that may grow faster than spot does."""
        return None

    def anchors(self, segment: Segment) -> Anchors:
        """The spots at which a value is held fixed, so that they need a node."""
        return Anchors(jnp.zeros(0), jnp.zeros(0))

    def kink(self, segment: Segment) -> Array:
        """Its spot at the segment's end, less any escrow."""
        raise NotImplementedError

    # Helpers.

    @property
    def may_stand_still(self) -> bool:
        """Whether nodes may be tied to levels of spot. Else they follow the forward."""
        return self.has_anchors or has.LOCAL_VOL in self.book.features

    @property
    def stops_at_events(self) -> bool:
        """Whether each event needs a segment of its own, in which its rules do not apply."""
        return self.may_stand_still

    def on_lattice(self, times: Array) -> Array:
        """From calendar time, which on a clock is not the lattice's."""
        return change.forward(times) if (change := change_of(self.book)) else times

    def on_calendar(self, time: Array) -> Array:
        return change.back(time) if (change := change_of(self.book)) else time

    def years_in(self, segment: Segment) -> Array:
        return self.on_calendar(segment.end) - self.on_calendar(segment.start)

    def window(self, nodes: Nodes, values: Array) -> Window:
        return Window.of(self.book, nodes, values, not self.may_stand_still)

    def held(self, date: Date) -> Function:
        """From spots just before a date, the values just after any dividend has dropped them."""
        later = interpolant(date.later, date.values)

        def at(spots: Array) -> Array:
            fallen = date.segment.fallen(spots, date.nodes.risky[0])
            return jnp.where(date.is_expiry, self.at_expiry(fallen), later(fallen))

        return at
