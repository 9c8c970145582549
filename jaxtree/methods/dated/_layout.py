"""Where the dated lattice puts its nodes in one segment, and the odds between them.

Nodes are a cell apart in log spot, where cell = vol * sqrt(3 * dt). The odds are then near 1/6,
2/3, 1/6, which match the normal law to its fifth moment. The band spans `DEVIATIONS` on each side
of the forward, so segments near today get closer nodes. They follow the forward, unless something
ties them to levels of spot.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.core._pytree import Array
from jaxtree.methods._elementary import larger, smaller, within
from jaxtree.methods._special import log
from jaxtree.methods.dated._contract import DatedContract
from jaxtree.methods.dated._model import DatedModel, Stretch
from jaxtree.methods.dated._nodes import DEVIATIONS, Anchors, Bend, NodeMap, Nodes, broken_line
from jaxtree.methods.dated._resolution import tail_power
from jaxtree.methods.dated._segment import Segment, least_total_vol
from jaxtree.runtime._loops import stored
from jaxtree.trees._guide import Guide
from jaxtree.trees._trinomial import matching_odds, return_moments

_LEAST_DEVIATIONS = 4.2  # of the band, for the contract that just fits its size of lattice
# Of a local-vol cell, against one that suits all the vol so far. Only a cell as wide as the
# segment's own vol gives a step the right skew, so the limits should seldom bind.
_WIDEST = 1.6
_LOCAL_REACH = 1.35  # times the usual nodes, so that such narrow cells still span the band
_FAR = 2.0**14  # in cells: where an anchor that does not apply is put
_MOST_DRIFT = 12.0  # in deviations; beyond it nodes that stand still could not keep up
_MOST_MOVING = 0.9  # the odds of leaving a node, above which values would ring
_CLOSEST = 0.62  # in cells: nodes that are nearer than this would need such odds
_LARGEST_LOG = 75.0  # float32 overflows at 88


class Strip(NamedTuple):
    """A segment's lattice."""

    first: Nodes
    last: Nodes
    steps: Array  # the last to be taken may be a fraction of one
    odds: tuple[Array, Array]  # of a move down, and up, in a whole step
    follows: Array  # 1.0 if the nodes follow the forward, 0.0 if they stand still
    weights: Any  # the model's own
    haste: Array  # its steps, for each that a diffusion would take


class _Cells(NamedTuple):
    knots: Array  # log spots,
    distances: Array  # and how many cells they are from the band's centre
    variance: Array  # the segment's largest, in square cells

    def of(self, risky: Array) -> Array:
        return broken_line(jnp.log(risky), self.knots, self.distances, extend=True)


def half_width(steps: float, is_local: bool = False) -> int:
    """Nodes on each side of the middle, for up to this many steps."""
    return max(math.ceil(_LEAST_DEVIATIONS * _LOCAL_REACH**is_local * math.sqrt(steps / 3)), 8)


def _band(
    contract: DatedContract, segment: Segment, still: Array, fineness: Array
) -> tuple[Array, Array]:
    """Its centre in log spot, and the width of a cell there."""
    drift = jnp.where(still, segment.growth / 2, 0.0)
    spare = jnp.abs(drift)
    if has.PAYOFF_FUNCTION in contract.book.features:  # it may curve all the way out
        spare += segment.total_vol**2 / 2
    spare += 1.5 * tail_power(contract) * segment.total_vol**2
    widened = 1 + lax.stop_gradient(spare / segment.total_vol) / DEVIATIONS
    return segment.centre + drift, segment.total_vol * widened * jnp.sqrt(3 / fineness)


def _cells(book: Book, segment: Segment, centre: Array, cell: Array) -> _Cells:
    """Under a local vol they are as wide as the segment's, so that the odds are 1/6 at all."""
    tree, start, end = book.tree, segment.start, segment.end
    knots = tree.log_spot_knots(centre, segment.total_vol)
    if isinstance(tree, Guide):
        knots, widths = tree.widening(end, centre, segment.total_vol)
        variance = tree.variance_between(start, end, centre) / cell**2
        return _Cells(knots, _distances(knots, cell * widths, centre), variance)
    if knots is None:
        variance = tree.variance_between(start, end, centre) / cell**2
        return _Cells(centre + jnp.arange(2.0), jnp.arange(2.0) / cell, variance)
    fixed, knots, floor = *lax.stop_gradient((tree, knots)), least_total_vol(cell) ** 2
    knots = jnp.concatenate([knots[:1] - 1, knots, knots[-1:] + 1])
    places = jnp.append((knots[1:] + knots[:-1]) / 2, centre)
    variances = tree.local_variance(start, end, places)
    variances = variances if tree.moves_nodes else lax.stop_gradient(variances)
    own, so_far = (larger(x, floor) for x in (variances, fixed.variance_between(0.0, end, places)))
    own, so_far = (x[:-1] / x[-1] for x in lax.stop_gradient((own, so_far)))
    widths = cell * jnp.sqrt(jnp.clip(own, tree.narrowest_cell**2 * so_far, _WIDEST**2 * so_far))
    return _Cells(knots, _distances(knots, widths, centre), jnp.max(variances[:-1] / widths**2))


def _distances(knots: Array, widths: Array, centre: Array) -> Array:
    distances = jnp.concatenate([jnp.zeros(1), jnp.cumsum(jnp.diff(knots) / widths)])
    return distances - broken_line(centre, knots, distances, extend=True)


def _fitted(cells: _Cells, corridor: Array, still: Array) -> _Cells:
    """A whole number of cells between two anchors keeps the odds even."""
    fits = still & jnp.all((corridor > 0) & (corridor < jnp.inf))
    width = jnp.diff(cells.of(jnp.where(fits, corridor, 1.0)))[0]
    fits &= width > 0.5
    whole = larger(jnp.round(lax.stop_gradient(width)), 2.0)
    scale = jnp.where(fits, whole / jnp.where(fits, width, 1.0), 1.0)
    return _Cells(cells.knots, cells.distances * scale, cells.variance * scale**2)


def _placed(cells: _Cells, risky: Array, applies: Array, centre: Array) -> Array:
    """Anchors in cells. Those that do not apply are put far out, on their own side."""
    found = jnp.clip(cells.of(jnp.where(applies, risky, 1.0)), -_FAR, _FAR)
    return jnp.where(applies, found, jnp.where(risky > jnp.exp(centre), _FAR, -_FAR))


def _nearest_places(anchors: Array, by_gaps: bool) -> Array:
    """Whole numbers, of which no two distinct anchors share one.

    If rounded `by_gaps`, the cells between two anchors stay as near the usual width as they can.
    """
    if not len(anchors):
        return anchors
    if by_gaps:
        return jnp.cumsum(jnp.round(jnp.diff(lax.stop_gradient(anchors), prepend=0.0)))
    apart = jnp.cumsum(jnp.diff(anchors, prepend=-jnp.inf) > 0)
    return lax.cummax(jnp.round(lax.stop_gradient(anchors)) - apart) + apart


def _nodes(
    frame: NodeMap, half: int, centre: Array, escrow: Array, levels: Array
) -> tuple[Nodes, Array]:
    """The nodes, and their spots less escrow with one more on each side."""
    places = jnp.arange(-half - 1.0, half + 2.0)
    # Each node has its own limit, so that those which reach it stay distinct.
    limits = _LARGEST_LOG + 0.01 * (places - half), -_LARGEST_LOG + 0.01 * (places + half)
    logs = larger(smaller(frame.log_spot(places), limits[0]), limits[1])
    apart = jnp.arange(2 * half + 3) == 1
    wide = stored(jnp.exp(jnp.where(apart, smaller(logs - 2, centre - 20), logs)))
    numbers = frame.places.astype(jnp.int32) + half
    numbers = jnp.where((numbers >= 1) & (numbers <= 2 * half), numbers, -2 * int(_FAR))
    return Nodes(frame, wide[1:-1], escrow, levels, numbers), wide


def _local_moments(
    book: Book, segment: Segment, wide: Array, growth: Array, steps: Array
) -> tuple[Array, Array]:
    """The mean and mean square of one step's return at each node, under a local vol.

    With a = (vol * spot)**2, a step's own move changes a by about a * a'' / 2 + growth * spot * a'.
    Allowing for half of that takes the error from 1 / steps to 1 / steps**2. The derivatives are in
    spot, not its log, so that they hold where a vol grows without bound towards a spot of 0.
    """
    variance = stored(book.tree.local_variance(segment.start, segment.end, stored(log(wide))))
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
    return mean, mean**2 + (1 + mean) * (here + within(change, here / 2)) / steps


def _odds(
    book: Book, segment: Segment, wide: Array, growth: Array, steps: Array, bend: Bend | None
) -> tuple[Array, Array]:
    """Of a move down and up, which give a step's return its mean and mean square."""
    if has.LOCAL_VOL in book.features and not isinstance(book.tree, Guide):
        mean, square = _local_moments(book, segment, wide, growth, steps)
    else:
        variance = book.tree.variance_between(segment.start, segment.end, segment.centre)
        mean, square = return_moments(growth / steps, variance / steps)
    if bend is not None:  # uneven cells lose this share of the variance, to the second order
        square += (square - mean**2) * bend.turn**2 / 6
    inverse, numbers = 1 / wide[1:-1], jnp.arange(len(wide) - 2)
    rise, fall = larger(wide[2:] * inverse - 1, 1e-12), smaller(wide[:-2] * inverse - 1, -1e-12)
    down, up = matching_odds(rise, fall, *stored((mean, square)))
    # Between anchors closer than a cell the walk is slowed, which keeps its odds of each exit.
    pace = _MOST_MOVING / larger(_MOST_MOVING, (down + up) * smaller(steps, 1.0))
    pace = jnp.where((numbers >= 2) & (numbers < len(numbers) - 1), pace, 0.0)
    return stored((down * pace, up * pace))


def nodes_shift(contract: DatedContract) -> bool:
    """Whether anchors move within a segment, against spot less escrow, and take nodes along."""
    return contract.hints.has_anchors and (contract.hints.anchors_move or contract.book.escrowed)


def lay_out(
    contract: DatedContract,
    model: DatedModel,
    segment: Segment,
    fineness: Array,
    half: int,
    most: int,
) -> Strip:
    """One segment's lattice.

    Args:
        fineness: The steps that the segment would take if it started today.
        half, most: The nodes on each side of the middle, and a limit on the steps.
    """
    book, anchors = contract.book, contract.hints.anchors(segment)
    applies = (anchors.last > segment.escrow) & (anchors.last < jnp.inf)
    still = (jnp.any(applies) | (has.LOCAL_VOL in book.features)) & (segment.drift <= _MOST_DRIFT)
    moved, applies = jnp.where(still, 0.0, segment.growth), applies & still

    centre, cell = _band(contract, segment, still, fineness)
    cells = _cells(book, segment, centre, cell)
    if anchors.corridor is not None:
        cells = _fitted(cells, anchors.corridor - segment.escrow, still)
    escrows = segment.escrow * jnp.exp(-segment.interest), segment.escrow
    at_ends = zip(anchors[:2], escrows, strict=True)
    early, late = (_placed(cells, level - escrow, applies, centre) for level, escrow in at_ends)
    if contract.hints.shares_nodes and len(late) > 1:
        apart = smaller(jnp.diff(early), jnp.diff(late)) > _CLOSEST
        kept = lax.cummax(jnp.pad(apart, (1, 0)) * jnp.arange(len(late)))
        early, late, applies = early[kept], late[kept], applies[kept]
        anchors = Anchors(anchors.first[kept], anchors.last[kept])
    variance, bend = cells.variance, None
    if contract.hints.crowds:
        focus = cells.of(larger(1e-30, contract.hints.kink(segment)) * jnp.exp(-moved))
        reach = DEVIATIONS * jnp.sqrt(fineness / 3)
        bend = Bend.of(*lax.stop_gradient((focus, segment.crowding, reach)))
        variance *= jnp.where(bend.applies, (bend.pace / bend.turn) ** 2, 1.0)
    # Early exercise needs steps even where there is no variance.
    fewest = fineness * (segment.end - segment.start) / segment.end / 4
    steps = jnp.minimum(larger(fewest, 3 * variance), most // model.haste)
    places = _nearest_places(early, contract.hints.shares_nodes)
    frame = NodeMap(cells.knots, cells.distances, early, places, bend)
    steps, moved, frame = stored((steps, moved, frame))

    levels = Anchors(*(jnp.where(applies, level, 1.0) for level in anchors[:2]))
    first, wide = _nodes(frame, half, centre, escrows[0], levels.first)
    last, growth = first._replace(escrow=escrows[1]), segment.growth - moved
    if nodes_shift(contract):
        last, later = _nodes(frame._replace(anchors=late), half, centre, escrows[1], levels.last)
        wide, growth = jnp.sqrt(wide) * jnp.sqrt(later), growth - jnp.log(last.risky / first.risky)
    last = last._replace(
        frame=last.frame._replace(knots=frame.knots + moved), risky=last.risky * jnp.exp(moved)
    )
    own, weights = model.prepared(
        book, Stretch(segment.end - segment.start, wide, growth, steps, most)
    )
    odds = _odds(book, segment, wide, growth, own, bend)
    return Strip(first, last, own, odds, 1 - still.astype(steps.dtype), weights, own / steps)
