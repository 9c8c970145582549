"""The nodes of one segment at one time, and the map between their numbers and spot.

A node's place is its number, counted from the middle. A cell is the usual distance between two
nodes. Three maps take a place to log spot: cells crowd around a kink near expiry, or else shift so
that each anchor has a node; and they widen with a local vol. Node 0 stands apart, at a spot of next
to nothing, for dividends that take everything.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from jaxtree.core._pytree import Array
from jaxtree.methods._elementary import larger, within
from jaxtree.methods._special import log, log1p
from jaxtree.runtime._loops import if_any, stored

DEVIATIONS = 4.6  # of the band: beyond lies 4e-6 of the chance, where the value is nearly straight
_MOST_BEND = 9.0  # of the sinh map: cells at the kink are a third of the usual, outer ones 2.9


class Anchors(NamedTuple):
    """Spots that need a node, rising; 0 or infinity for none.

    Where a value is held fixed all through a segment, as at a barrier, a lattice acts as if that
    happened at the nearest node beyond. The error is then of the first order in the spacing.
    """

    first: Array  # at the segment's start. They move to the `last` in a straight line
    last: Array
    corridor: Array | None = None  # two of them, that should be a whole number of cells apart


def _arcsinh(x: Array) -> tuple[Array, Array]:
    """The angle, and its cosh. It is far quicker than JAX's own, and as good for these sizes."""
    cosh = jnp.sqrt(1 + x * x)
    return log1p(x + x * x / (1 + cosh)), cosh


class Bend(NamedTuple):
    """Cells that crowd around a focus: cell = focus + sinh(angle) / pace, for an even angle.

    Beyond the band's reach it goes on straight, so that spare nodes stay near.
    """

    focus: Array
    pace: Array
    low: Array  # the angle at the band's lower end,
    turn: Array  # and between two nodes
    reach: Array  # in cells, and in places
    applies: Array

    @classmethod
    def of(cls, focus: Array, crowding: Array, reach: Array) -> Bend:
        focus, pace = jnp.clip(focus, -reach, reach), larger(1e-4, crowding * _MOST_BEND) / reach
        low, high = _arcsinh(pace * (-reach - focus))[0], _arcsinh(pace * (reach - focus))[0]
        return cls(focus, pace, low, (high - low) / (2 * reach), reach, crowding > 0)

    def _if_any(self, bent: Callable[[Array], Array], x: Array) -> Array:
        return if_any(self.applies, lambda: jnp.where(self.applies, bent(x), x), x)

    def cell(self, place: Array) -> Array:
        return self._if_any(self._cell, place)

    def place(self, cell: Array) -> Array:
        return self._if_any(self._place, cell)

    def _cell(self, place: Array) -> Array:
        inside = within(place, self.reach)
        half = jnp.tanh((self.low + (inside + self.reach) * self.turn) / 2)
        beyond = (place - inside) * self.turn * (1 + half**2)
        return self.focus + (2 * half + beyond) / ((1 - half**2) * self.pace)

    def _place(self, cell: Array) -> Array:
        inside = within(cell, self.reach)
        angle, cosh = _arcsinh((inside - self.focus) * self.pace)
        return (angle + (cell - inside) * self.pace / cosh - self.low) / self.turn - self.reach


class NodeMap(NamedTuple):
    """The map between log spot, less escrow, and a node's place at one time."""

    knots: Array  # log spots,
    cells: Array  # and their distances from the centre
    anchors: Array  # in cells, rising: levels that must have a node,
    places: Array  # and the whole numbers that they are pulled to
    bend: Bend | None  # only where there are no anchors

    def log_spot(self, place: Array) -> Array:
        warp = broken_line(place, self.places, self.anchors - self.places, extend=False)
        cell = place + warp if self.bend is None else self.bend.cell(place)
        return broken_line(cell, self.cells, self.knots, extend=True)

    def place(self, log_spot: Array) -> Array:
        cell = broken_line(log_spot, self.knots, self.cells, extend=True)
        if self.bend is not None:
            return self.bend.place(cell)
        return cell - broken_line(cell, self.anchors, self.anchors - self.places, extend=False)


def broken_line(x: Array, xs: Array, ys: Array, *, extend: bool) -> Array:
    """The broken line through some points, carried on beyond them or flat."""
    if len(xs) <= 1:
        return ys[0] if len(xs) else 0.0
    gaps = jnp.diff(xs)
    slopes = jnp.diff(ys) / jnp.where(gaps > 0, gaps, 1.0)
    if len(xs) == 2 and extend:
        return ys[0] + slopes[0] * (x - xs[0])
    inside = jnp.clip(x, xs[0], xs[-1])
    if len(xs) == 2:
        return jnp.where(
            inside - xs[0] < xs[1] - inside,
            ys[0] + slopes[0] * (inside - xs[0]),
            ys[1] + slopes[0] * (inside - xs[1]),
        )
    piece = stored(
        sum((inside >= knot).astype(jnp.int32) for knot in xs[1:-1])
        + jnp.zeros(inside.shape, jnp.int32)
    )
    if extend:
        return take(ys[:-1] - slopes * xs[:-1], piece) + take(slopes, piece) * x
    # From the nearer end, as an anchor that does not apply lies far away.
    end = jnp.where(inside - xs[piece] < xs[piece + 1] - inside, piece, piece + 1)
    return ys[end] + slopes[piece] * (inside - xs[end])


def take(row: Array, index: Array) -> Array:
    """`row[index]` for indices that are known to be in range."""
    return row.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Nodes(NamedTuple):
    """One segment's nodes at one time."""

    frame: NodeMap
    risky: Array  # spot less escrow
    escrow: Array
    levels: Array  # the anchors' spots,
    numbers: Array  # and their nodes' numbers; far below 0 for one that has no node

    def spots(self) -> Array:
        """Each anchor's is exact, so that it counts as touching its barrier."""
        spots = self.risky + self.escrow
        for level, number in zip(self.levels, self.numbers, strict=True):
            spots = jnp.where(jnp.arange(len(spots)) == number, level, spots)
        return spots

    def number_of(self, risky: Array) -> Array:
        """Where spots lie among the nodes' numbers."""
        return self.frame.place(log(larger(self.risky[0], risky))) + len(self.risky) // 2
