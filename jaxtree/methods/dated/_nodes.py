"""Where a mesh puts its nodes in one segment, and the odds between them.

Positions are measured in cells of the coarse lattice; the fine lattice halves each. The band spans
five deviations on each side of the forward, so segments near today get closer nodes. Node 0 stands
apart, at a spot of next to nothing, for dividends that take everything.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxtree._pytree import Array
from jaxtree.contracts._book import Book
from jaxtree.methods.dated._timeline import Segment, drift_ratio, least_spread
from jaxtree.trees._trinomial import matching_odds, return_moments

_DEVIATIONS = 5.0
_FAR = 2.0**14  # in cells: where an anchor that does not apply is put
MOST_DRIFT = 12.0  # of `drift_ratio`; beyond it nodes that stand still could not keep up


class Size(NamedTuple):
    steps: int  # that the coarse lattice takes in a segment that starts today

    @property
    def half(self) -> int:
        """Nodes on each side of the middle."""
        return max(math.ceil(_DEVIATIONS * math.sqrt(4 * self.steps / 3)), 8) + 1


class Frame(NamedTuple):
    """The map between log spot, less escrow, and a node's place at one time."""

    knots: Array  # log spots,
    cells: Array  # and their distances from the centre, before the anchors warp them
    anchors: Array  # in cells, rising: levels that must have a node,
    pins: Array  # and the whole numbers that they are pulled to

    def log_spot(self, place: Array) -> Array:
        warp = _line(place, self.pins, self.anchors - self.pins, extend=False)
        return _line(place + warp, self.cells, self.knots, extend=True)

    def place(self, log_spot: Array) -> Array:
        cell = _line(log_spot, self.knots, self.cells, extend=True)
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
    piece = jnp.sum(inside[..., None] >= xs[1:-1], axis=-1)
    # From the nearer end, as an anchor that does not apply lies far away.
    end = jnp.where(inside - xs[piece] < xs[piece + 1] - inside, piece, piece + 1)
    return ys[end] + slopes[piece] * ((x if extend else inside) - xs[end])


class Nodes(NamedTuple):
    """One segment's nodes at one time."""

    frame: Frame
    risky: Array  # spot less escrow
    escrow: Array
    levels: Array  # the anchors' spots,
    pinned: Array  # and their nodes' numbers
    split: Array  # 1 for the coarse lattice, 2 for the fine

    def spots(self, risky: Array = None, escrow: Array = None) -> Array:
        """Node spots, with each anchor's exact, so that it counts as touching its barrier."""
        spots = self.risky + self.escrow if risky is None else risky + escrow
        for level, node in zip(self.levels, self.pinned, strict=True):
            spots = jnp.where(jnp.arange(len(spots)) == node, level, spots)
        return spots

    def cell_of(self, risky: Array) -> Array:
        """The number of the node at or below each spot."""
        place = self.frame.place(jnp.log(lax.stop_gradient(risky)))
        index = lax.stop_gradient(place) * self.split + len(self.risky) // 2
        return jnp.floor(jnp.clip(index, -_FAR, _FAR) + 1e-9).astype(jnp.int32)


class Strip(NamedTuple):
    """A segment's lattice."""

    first: Nodes
    last: Nodes
    steps: Array
    odds: tuple[Array, Array]  # of a move down, and up


def _ruler(book: Book, segment: Segment, size: Size, centre: Array, cell: Array) -> Array:
    """Log spots and their distances in cells, and the most of the variance that is new."""
    tree, start, end = lax.stop_gradient((book.tree, segment.start, segment.end))
    share = (end - start) / jnp.where(end > 0, end, 1.0)
    floor = least_spread(cell) ** 2
    knots = tree.log_spot_knots()
    if knots is None:
        fresh = tree.variance_between(start, end, centre) / jnp.maximum(segment.variance, floor)
        return centre + jnp.arange(2.0), jnp.arange(2.0) / cell, jnp.maximum(fresh, share)
    # Cells are as wide as the local vol so far, so that one step size suits them all.
    knots = jnp.concatenate([knots[:1] - 1, knots, knots[-1:] + 1])
    knots = jnp.interp(jnp.arange(2 * len(knots) - 1) / 2, jnp.arange(len(knots)), knots)
    middles = (knots[1:] + knots[:-1]) / 2
    so_far = jnp.maximum(tree.variance_between(0.0, end, middles), floor)
    widths = cell * jnp.sqrt(so_far / jnp.maximum(segment.variance, floor))
    cells = jnp.concatenate([jnp.zeros(1), jnp.cumsum(jnp.diff(knots) / widths)])
    cells -= _line(centre, knots, cells, extend=True)
    return (
        knots,
        cells,
        jnp.maximum(jnp.max(tree.variance_between(start, end, middles) / so_far), share),
    )


def strip(book: Book, segment: Segment, levels: Array, size: Size, split: Array) -> Strip:
    """Lay out one segment. `levels` are the spots that need a node: 0 or infinity for none."""
    growth = lax.stop_gradient(segment.growth)
    # Nodes follow the forward, unless something is tied to a level of spot.
    applies = (levels > segment.escrow) & (levels < jnp.inf)
    tied = jnp.any(applies) | (book.tree.log_spot_knots() is not None)
    still = tied & (drift_ratio(segment) <= MOST_DRIFT)
    applies &= still
    centre = segment.centre + jnp.where(still, growth / 2, 0.0)
    reach = segment.spread**2 / 2 + jnp.where(still, jnp.abs(growth) / 2, 0.0)
    cell = (segment.spread + reach / _DEVIATIONS) * (3 / size.steps) ** 0.5
    knots, cells, share = _ruler(book, segment, size, centre, cell)
    steps = jnp.clip(jnp.ceil(size.steps * share - 1e-4), 1, size.steps) * split**2
    steps = jnp.where(segment.end > 0, steps, 0)

    def in_cells(escrow: Array) -> Array:
        found = _line(jnp.log(jnp.where(applies, levels - escrow, 1.0)), knots, cells, extend=True)
        return jnp.where(applies, jnp.clip(found, -_FAR, _FAR), jnp.where(levels > 0, _FAR, -_FAR))

    escrows = (segment.escrow * jnp.exp(-segment.interest), segment.escrow)
    anchors = [in_cells(escrow) for escrow in escrows]
    if len(levels):
        order = jnp.argsort(anchors[0])
        anchors, levels = [x[order] for x in anchors], jnp.where(applies, levels, 1.0)[order]
    rank = jnp.arange(len(levels))
    apart = jnp.cumsum(jnp.diff(anchors[0], prepend=-jnp.inf) > 0) if len(levels) else rank
    pins = (
        lax.cummax(jnp.round(lax.stop_gradient(anchors[0])) - apart) + apart
        if len(levels)
        else rank
    )
    places = jnp.arange(-size.half, size.half + 1.0) / split

    def nodes(anchors: Array, escrow: Array, moved: Array) -> tuple[Nodes, Array]:
        frame = Frame(knots + moved, cells, anchors, pins)
        logs = jnp.clip(frame.log_spot(places), -75.0, 75.0)
        logs = logs.at[0].set(jnp.minimum(logs[1] - 2, segment.centre - 20))
        pinned = (pins * split).astype(jnp.int32) + size.half
        pinned = jnp.where((pinned >= 1) & (pinned <= 2 * size.half), pinned, -2 * int(_FAR))
        return Nodes(frame, jnp.exp(logs), escrow, levels, pinned, split), logs

    first, before = nodes(anchors[0], escrows[0], 0.0)
    last, after = nodes(anchors[1], escrows[1], jnp.where(still, 0.0, growth))

    count, middle = jnp.maximum(steps, 1), (before + after) / 2
    variance = book.tree.variance_between(segment.start, segment.end, middle[2:-1])
    moments = return_moments((segment.growth - (after - before)[2:-1]) / count, variance / count)
    gaps = jnp.maximum(jnp.diff(middle[1:]), 1e-12)
    down, up = matching_odds(jnp.expm1(gaps[1:]), jnp.expm1(-gaps[:-1]), *moments)
    # Between anchors closer than a cell the walk is slowed, which keeps its odds of each exit.
    pace = jnp.where(down + up > 0.9, 0.9 / jnp.where(down + up > 0.9, down + up, 1.0), 1.0)
    return Strip(first, last, steps, (jnp.pad(down * pace, (2, 1)), jnp.pad(up * pace, (2, 1))))
