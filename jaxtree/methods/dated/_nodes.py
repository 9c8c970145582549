"""Where the dated lattice puts its nodes in one segment, and the odds between them.

Nodes are a cell apart in log spot, where cell = vol * sqrt(3 * dt). The odds are then near 1/6,
2/3, 1/6, which match the normal law to its fifth moment. The band spans `DEVIATIONS` on each side
of the forward, so segments near today get closer nodes. Three maps can bend that ruler: cells widen
with a local vol, crowd around the strike near expiry, and shift so that each anchor has a node.
Node 0 stands apart, at a spot of next to nothing, for dividends that take everything.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxtree._pytree import Array
from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.methods._elementary import larger, smaller
from jaxtree.methods._special import log, log1p
from jaxtree.methods.dated._timeline import (
    Segment,
    always_watched,
    drift_ratio,
    has_one_kink,
    least_spread,
)
from jaxtree.runtime._loops import if_any, stored
from jaxtree.trees._trinomial import matching_odds, return_moments

DEVIATIONS = 4.6  # beyond them lies 4e-6 of the chance, and the value there is nearly straight
_LEAST_DEVIATIONS = 4.2  # for the contract that just fits its size of lattice
_WIDTHS = (0.8, 1.6)  # of a local-vol cell, against one that suits all the vol so far
_FAR = 2.0**14  # in cells: where an anchor that does not apply is put
_MOST_DRIFT = 12.0  # of `drift_ratio`; beyond it nodes that stand still could not keep up
_MOST_BEND = 9.0  # of the sinh map: cells at the strike are a third of the usual, outer ones 2.9
_MOST_MOVING = 0.9  # the odds of leaving a node, above which values would ring
_LARGEST_LOG = 75.0  # float32 overflows at 88


def half_width(steps: float) -> int:
    """Nodes on each side of the middle, for up to this many steps."""
    return max(math.ceil(_LEAST_DEVIATIONS * math.sqrt(steps / 3)), 8)


def _arcsinh(x: Array) -> tuple[Array, Array]:
    """The angle, and its cosh. It is far quicker than JAX's own, and as good for these sizes."""
    cosh = jnp.sqrt(1 + x * x)
    return log1p(x + x * x / (1 + cosh)), cosh


def _within(x: Array, reach: Array) -> Array:
    return smaller(larger(x, -reach), reach)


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
        inside = _within(place, self.reach)
        half = jnp.tanh((self.low + (inside + self.reach) * self.turn) / 2)
        beyond = (place - inside) * self.turn * (1 + half**2)
        return self.focus + (2 * half + beyond) / ((1 - half**2) * self.pace)

    def _place(self, cell: Array) -> Array:
        inside = _within(cell, self.reach)
        angle, cosh = _arcsinh((inside - self.focus) * self.pace)
        return (angle + (cell - inside) * self.pace / cosh - self.low) / self.turn - self.reach


class Frame(NamedTuple):
    """The map between log spot, less escrow, and a node's place at one time."""

    knots: Array  # log spots,
    cells: Array  # and their distances from the centre
    anchors: Array  # in cells, rising: levels that must have a node,
    pins: Array  # and the whole numbers that they are pulled to
    bend: Bend | None  # only where there are no anchors

    def log_spot(self, place: Array) -> Array:
        warp = _line(place, self.pins, self.anchors - self.pins, extend=False)
        cell = place + warp if self.bend is None else self.bend.cell(place)
        return _line(cell, self.cells, self.knots, extend=True)

    def place(self, log_spot: Array) -> Array:
        cell = _line(log_spot, self.knots, self.cells, extend=True)
        if self.bend is not None:
            return self.bend.place(cell)
        return cell - _line(cell, self.anchors, self.anchors - self.pins, extend=False)


def _line(x: Array, xs: Array, ys: Array, *, extend: bool) -> Array:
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

    frame: Frame
    risky: Array  # spot less escrow
    escrow: Array
    levels: Array  # the anchors' spots,
    pinned: Array  # and their nodes' numbers

    def anchored(self, spots: Array) -> Array:
        """`spots`, with each anchor's exact, so that it counts as touching its barrier."""
        for level, node in zip(self.levels, self.pinned, strict=True):
            spots = jnp.where(jnp.arange(len(self.risky)) == node, level, spots)
        return spots

    def spots(self) -> Array:
        return self.anchored(self.risky + self.escrow)

    def number_of(self, risky: Array) -> Array:
        """Where spots lie among the nodes' numbers."""
        return self.frame.place(log(larger(self.risky[0], risky))) + len(self.risky) // 2


class Strip(NamedTuple):
    """A segment's lattice."""

    first: Nodes
    last: Nodes
    steps: Array  # the last to be taken may be a fraction of one
    odds: tuple[Array, Array]  # of a move down, and up, in a whole step
    follows: Array  # 1.0 if the nodes follow the forward, 0.0 if they stand still


def _ruler(book: Book, segment: Segment, centre: Array, cell: Array) -> tuple[Array, Array, Array]:
    """Log spots, their distances in cells, and the segment's largest variance in square cells."""
    tree, start, end = book.tree, segment.start, segment.end
    knots = tree.log_spot_knots(centre, segment.spread)
    if knots is None:
        variance = tree.variance_between(start, end, centre) / cell**2
        return centre + jnp.arange(2.0), jnp.arange(2.0) / cell, variance
    # Cells are as wide as the segment's local vol, so that the odds are 1/6 at all of them.
    fixed, knots, floor = *lax.stop_gradient((tree, knots)), least_spread(cell) ** 2
    knots = jnp.concatenate([knots[:1] - 1, knots, knots[-1:] + 1])
    places = jnp.append((knots[1:] + knots[:-1]) / 2, centre)
    own, so_far = (
        larger(fixed.variance_between(since, end, places), floor) for since in (start, 0.0)
    )
    own, so_far = (x[:-1] / x[-1] for x in lax.stop_gradient((own, so_far)))
    widths = cell * jnp.sqrt(jnp.clip(own, *(limit**2 * so_far for limit in _WIDTHS)))
    cells = jnp.concatenate([jnp.zeros(1), jnp.cumsum(jnp.diff(knots) / widths)])
    cells -= _line(centre, knots, cells, extend=True)
    return knots, cells, jnp.max(tree.variance_between(start, end, places[:-1]) / widths**2)


def _local_moments(
    book: Book, segment: Segment, wide: Array, growth: Array, steps: Array
) -> tuple[Array, Array]:
    """The mean and mean square of one step's return at each node, under a local vol.

    With a = (vol * spot)**2, a step's own move changes a by about a * a'' / 2 + growth * spot * a'.
    Allowing for half of that takes the error from 1 / steps to 1 / steps**2. The derivatives are in
    spot, not its log, so that they hold where a vol grows without bound towards a spot of 0.
    """
    variance = stored(book.tree.variance_between(segment.start, segment.end, stored(log(wide))))
    below, above = (
        smaller(wide[:-2] / wide[1:-1], 1 - 1e-6),
        larger(wide[2:] / wide[1:-1], 1 + 1e-6),
    )
    here = variance[1:-1]
    left = (here - variance[:-2] * below**2) / (1 - below)
    right = (variance[2:] * above**2 - here) / (above - 1)
    change = (here * (right - left) + growth * (left * (above - 1) + right * (1 - below))) / (
        2 * (above - below) * larger(steps, 1.0)
    )
    mean = jnp.expm1(growth / steps)
    return mean, mean**2 + (1 + mean) * (here + _within(change, here / 2)) / steps


def strip(
    book: Book, segment: Segment, levels: Array, fineness: Array, half: int, most: int
) -> Strip:
    """Lay out one segment.

    Args:
        levels: The spots that need a node: 0 or infinity for none.
        fineness: The steps that the segment would take if it started today.
        half, most: The nodes on each side of the middle, and a limit on the steps.
    """
    # Nodes follow the forward, unless something is tied to a level of spot.
    applies = (levels > segment.escrow) & (levels < jnp.inf)
    tied = jnp.any(applies) | (has.LOCAL_VOL in book.features)
    still = tied & (drift_ratio(segment) <= _MOST_DRIFT)
    applies &= still
    above = (levels > 0) & ~(always_watched(book) & (jnp.arange(len(levels)) == 0))
    centre = segment.centre + jnp.where(still, segment.growth / 2, 0.0)
    spare = jnp.where(still, jnp.abs(segment.growth) / 2, 0.0)
    if has.PAYOFF_FUNCTION in book.features:  # it may curve all the way out
        spare += segment.spread**2 / 2
    widened = 1 + lax.stop_gradient(spare / segment.spread) / DEVIATIONS
    cell = segment.spread * widened * jnp.sqrt(3 / fineness)
    knots, cells, variance = _ruler(book, segment, centre, cell)

    def in_cells(risky: Array) -> Array:
        return _line(jnp.log(risky), knots, cells, extend=True)

    def anchors_at(escrow: Array) -> Array:
        found = jnp.clip(in_cells(jnp.where(applies, levels - escrow, 1.0)), -_FAR, _FAR)
        return jnp.where(applies, found, jnp.where(above, _FAR, -_FAR))

    if always_watched(book):  # a whole number of cells between two barriers keeps the odds even
        width = jnp.diff(anchors_at(segment.escrow)[:2])[0]
        fits = applies[0] & applies[1] & (width > 0.5)
        scale = jnp.where(
            fits, larger(jnp.round(lax.stop_gradient(width)), 2.0) / jnp.where(fits, width, 1), 1
        )
        cells, variance = cells * scale, variance * scale**2

    escrows = (segment.escrow * jnp.exp(-segment.interest), segment.escrow)
    anchors, pins = [levels, levels], levels
    if len(levels):
        anchors = [anchors_at(escrow) for escrow in escrows]
        levels = jnp.where(applies, levels, 1.0)
        if book.payoff is not None:  # barriers alone are in order
            order = jnp.argsort(anchors[0])
            anchors, levels = [x[order] for x in anchors], levels[order]
        apart = jnp.cumsum(jnp.diff(anchors[0], prepend=-jnp.inf) > 0)
        pins = lax.cummax(jnp.round(lax.stop_gradient(anchors[0])) - apart) + apart
    moved, bend = jnp.where(still, 0.0, segment.growth), None
    if has_one_kink(book):
        focus = in_cells(larger(1e-30, segment.focus) * jnp.exp(-moved))
        bend = Bend.of(
            *lax.stop_gradient((focus, segment.crowding, DEVIATIONS * jnp.sqrt(fineness / 3)))
        )
        variance *= jnp.where(bend.applies, (bend.pace / bend.turn) ** 2, 1.0)
    # Early exercise needs steps even where there is no variance.
    fewest = fineness * (segment.end - segment.start) / segment.end / 4
    steps = jnp.minimum(larger(fewest, 3 * variance), most)
    numbers = jnp.arange(2 * half + 1)
    steps, moved, knots, cells, bend, anchors, pins = stored(
        (steps, moved, knots, cells, bend, anchors, pins)
    )

    def nodes(anchors: Array, escrow: Array) -> tuple[Nodes, Array]:
        """The nodes, and their spots with one more on each side."""
        frame = Frame(knots, cells, anchors, pins, bend)
        logs = _within(frame.log_spot(jnp.arange(-half - 1.0, half + 2.0)), _LARGEST_LOG)
        apart = jnp.arange(2 * half + 3) == 1
        wide = stored(jnp.exp(jnp.where(apart, smaller(logs - 2, centre - 20), logs)))
        pinned = pins.astype(jnp.int32) + half
        pinned = jnp.where((pinned >= 1) & (pinned <= 2 * half), pinned, -2 * int(_FAR))
        return Nodes(frame, wide[1:-1], escrow, levels, pinned), wide

    (first, wide), growth = nodes(anchors[0], escrows[0]), segment.growth - moved
    last = first._replace(escrow=escrows[1])
    if book.escrowed and len(levels):  # anchors then move among the nodes, very slightly
        last, later = nodes(anchors[1], escrows[1])
        wide, growth = jnp.sqrt(wide * later), growth - jnp.log(last.risky / first.risky)
    last = last._replace(
        frame=last.frame._replace(knots=knots + moved), risky=last.risky * jnp.exp(moved)
    )

    if has.LOCAL_VOL in book.features:
        mean, square = _local_moments(book, segment, wide, growth, steps)
    else:
        variance = book.tree.variance_between(segment.start, segment.end, centre)
        mean, square = return_moments(growth / steps, variance / steps)
    if bend is not None:  # uneven cells lose this share of the variance, to the second order
        square += (square - mean**2) * bend.turn**2 / 6
    moments = stored((mean, square))
    inverse = 1 / wide[1:-1]
    rise, fall = larger(wide[2:] * inverse - 1, 1e-12), smaller(wide[:-2] * inverse - 1, -1e-12)
    down, up = matching_odds(rise, fall, *moments)
    # Between anchors closer than a cell the walk is slowed, which keeps its odds of each exit.
    pace = _MOST_MOVING / larger(_MOST_MOVING, (down + up) * smaller(steps, 1.0))
    pace = jnp.where((numbers >= 2) & (numbers < 2 * half), pace, 0.0)
    return Strip(
        first, last, steps, stored((down * pace, up * pace)), 1 - still.astype(steps.dtype)
    )
