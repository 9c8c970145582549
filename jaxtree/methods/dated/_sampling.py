"""Between functions of spot and values on nodes, in both directions, to high order.

Reading is polynomial interpolation. Writing takes more care. A price is, in effect, the sum over
nodes of value times a smooth density, and that sum equals the integral only if the function is
smooth too. For one with a kink or a jump, node i must get

    the integral of f(x) * w_i(x), over the integral of w_i,

where w_i(x) is the weight of node i in the cubic that interpolates at x. Away from the kink that is
just f at the node. Beside it the values get corrections of either sign, and the price no longer
depends on where the kink falls between nodes.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtree.core._pytree import Array
from jaxtree.methods._elementary import larger, smaller, within
from jaxtree.methods.dated._hidden_jumps import quadrature
from jaxtree.methods.dated._nodes import Nodes, take
from jaxtree.runtime._loops import stored

Function = Callable[[Array], Array]  # spots [...] -> values [layer, ...]

_POINTS, _FEW_ROWS = 6, 8
_GAUSS = (0.5 - 0.5 / 3**0.5, 0.5 + 0.5 / 3**0.5)
_PARTS = 48  # of a cell, in each of which a hidden jump is looked for
_SLIVER = 0.2  # of its neighbour's width


def smooth_interpolant(nodes: Nodes, values: Array) -> Function:
    """As `interpolant`, but quicker: for nodes that are a smooth map of their numbers."""
    risky, top = nodes.risky, len(nodes.risky) - 1
    # Less its upper wing the function is bounded, and a polynomial in the number follows it well.
    wing = (values[:, -1:] - values[:, -2:-1]) / (risky[-1] - risky[-2])
    rest = stored(values - wing * risky)
    lower_wing = (rest[:, 1:2] - rest[:, :1]) / (risky[1] - risky[0])

    def at(spots: Array) -> Array:
        wanted = spots - nodes.escrow
        number = stored(smaller(larger(nodes.number_of(wanted), 1.0), top))
        first = jnp.clip(
            jnp.floor(lax.stop_gradient(number)) - (_POINTS // 2 - 1), 1, top - (_POINTS - 1)
        )
        knots, index = list(map(float, range(_POINTS))), stored(first.astype(jnp.int32))
        total = sum(
            lagrange(number - first, knots, k) * take(rest[0, k:], index) for k in range(_POINTS)
        )
        return total + lower_wing * smaller(wanted - risky[1], 0.0) + wing * wanted

    return at


def interpolant(nodes: Nodes, values: Array) -> Function:
    """The polynomial through the six nearest nodes, or fewer so as not to cross an anchor.

    It is a polynomial in spot, so that the straight wings of a payoff are exact. Beyond the band it
    is a straight line.
    """
    if len(values) > _FEW_ROWS:  # for each of which some code is compiled
        return lambda spots: jax.vmap(lambda row: interpolant(nodes, row[None])(spots)[0])(values)
    risky, top = nodes.risky, len(nodes.risky) - 1
    # Newton's divided differences, in units of the stencil's first spot.
    tables: list[Array] = [values]
    for order in range(1, _POINTS):
        ratios = (risky[:-order] / risky[1 : len(risky) - order + 1]) ** (order - 1)
        widths = jnp.maximum((risky[order:] - risky[:-order]) / risky[:-order], 1e-12)
        tables.append((tables[-1][:, 1:] * ratios - tables[-1][:, :-1]) / widths)
    # Padded alike, so that one index reads them all.
    tables = [jnp.pad(table, ((0, 0), (0, order))) for order, table in enumerate(tables)]
    tables, knots = stored((tables, jnp.pad(risky, (0, _POINTS), mode="edge")))

    def at(spots: Array) -> Array:
        wanted = spots - nodes.escrow
        number = stored(lax.stop_gradient(nodes).number_of(lax.stop_gradient(wanted)))
        cell = jnp.floor(smaller(larger(number + 1e-9, 0.0), top))
        lowest, highest = smaller(cell, 1.0), jnp.where(cell == 0, 1.0, top)
        lowest = jnp.where(cell == top, top - 1, lowest)
        for anchor in nodes.numbers:
            lowest = jnp.where(cell >= anchor, larger(smaller(anchor, top - 1), lowest), lowest)
            highest = jnp.where(cell < anchor, smaller(anchor, highest), highest)
        first = larger(smaller(cell - (_POINTS // 2 - 1), highest - (_POINTS - 1)), lowest)
        first, degree = stored((first.astype(jnp.int32), highest - first))
        inverse, totals = 1 / take(knots, first), [0 * wanted] * len(values)
        for order in range(_POINTS - 1, -1, -1):
            step = (wanted - take(knots[order:], first)) * inverse
            totals = [
                take(row, first) + step * total
                for row, total in zip(tables[order], totals, strict=True)
            ]
            if order > 1:
                totals = [jnp.where(order > degree, 0.0, total) for total in totals]
        return jnp.stack(totals)

    return at


def cubic_weights(shares: Array, knots: list[Array]) -> list[Array]:
    """The weights of four nodes, at `shares` of the way through the cell between the middle two."""
    if isinstance(knots[0], float):
        return [lagrange(shares, knots, k) for k in range(4)]
    # Beside a sliver of a cell, between two anchors, a cubic would swing wildly: a line serves.
    even = (knots[0] < -_SLIVER) & (knots[3] > 1 + _SLIVER)
    line = (0.0, 1 - shares, shares, 0.0)
    return [jnp.where(even, lagrange(shares, knots, k), line[k]) for k in range(4)]


def corrections(
    gap: Callable[[Callable[[Array], Array]], Array], spots: Array | None, cuts: list[Array]
) -> Array:
    """What to add to a function's values at the nodes, for its kinks and jumps between them.

    Args:
        gap: Gives the function less the cubic through its nodes, at points in every cell from node
            2 to the last but one. It gets a function that takes any values to those points.
        spots: The nodes' spots, or None if their numbers will do, being a smooth map of them.
        cuts: Where each cell is split for Gauss's rule, as shares of it.
    """
    width, edges = _cells(spots)[0], [0.0, *stored(_sorted(cuts)), 1.0]
    point = np.arange(len(_GAUSS) * (len(edges) - 1))[:, None]
    shares = weights = jnp.zeros_like(cuts[0])
    for piece, (low, high) in enumerate(itertools.pairwise(edges)):
        own, gauss = point // len(_GAUSS) == piece, np.take(_GAUSS, point % len(_GAUSS))
        shares = jnp.where(own, low + (high - low) * gauss.astype(cuts[0].dtype), shares)
        weights = jnp.where(own, (high - low) * width / len(_GAUSS), weights)
    return _integrated(gap, spots, stored(shares), weights)


def _cells(spots: Array | None) -> tuple[Array, list[Array]]:
    """Each one's width; and its four nodes, in those widths from its start."""
    if spots is None:
        return 1.0, [-1.0, 0.0, 1.0, 2.0]
    stencil = [spots[1 + k : len(spots) - 3 + k] for k in range(4)]
    width = jnp.maximum(stencil[2] - stencil[1], 1e-30)
    return width, [(node - stencil[1]) / width for node in stencil]


def _between(cubic: list[Array], values: Array) -> Array:
    count = cubic[0].shape[-1]
    return sum(c * values[..., None, 1 + k : 1 + k + count] for k, c in enumerate(cubic))


def _integrated(
    gap: Callable[[Any], Array], spots: Array | None, shares: Array, weights: Array
) -> Array:
    """The `corrections`, from points [point, cell] and their weights."""
    cubic, count = cubic_weights(shares, _cells(spots)[1]), shares.shape[1]
    cubic = cubic if spots is None else stored(cubic)
    between = functools.partial(_between, cubic)
    weighted = stored(gap(between) * weights)
    # Nodes 4 to the last but three have all four of their cells.
    parts: Array = sum((weighted * c)[..., 3 - k : count - k] for k, c in enumerate(cubic))
    rows = (stored(parts)[:, row] for row in range(len(shares)))
    total = stored(sum(rows) if len(shares) <= 32 else parts.sum(axis=1))
    if spots is not None:
        # The integral of a weight, by a formula that stays positive however uneven the cells are.
        gaps = jnp.diff(spots)
        plain = (gaps[1:] + gaps[:-1]) / 2
        reach = plain[3:-2] - jnp.diff(plain, 2)[2:-1] / 12
        total /= jnp.maximum(reach, plain[3:-2] / 2 + 1e-30)
    return jnp.pad(total, [(0, 0), (4, 3)])


def sampled(
    rule: Callable[[Array, Array], Array],
    held: Function | None,
    spots: Array,
    at_nodes: Array,
    cuts: list[Array] | Callable[[Array, Array], Array],
) -> tuple[Array, Array]:
    """`rule(held values, spots)` at the nodes, and its `corrections`.

    `held` gives those values at any spot; without it, they are smooth enough to be interpolated.
    To have the jumps searched for, give in place of `cuts` a function like `rule`, of any gaps.
    """
    values = stored(rule(at_nodes, spots))

    def inputs(between: Callable[[Array], Array]) -> tuple[Array, Array]:
        points = stored(between(spots))
        return stored(held(points)) if held else between(at_nodes), points

    def gap(between: Callable[[Array], Array]) -> Array:
        return rule(*inputs(between)) - between(values)

    if not callable(cuts):
        return values, corrections(gap, spots, cuts)
    width, knots = _cells(spots)

    def at_shares(function: Callable[[Array, Array], Array]) -> Callable[[Array], Array]:
        return lambda x: function(*inputs(functools.partial(_between, cubic_weights(x, knots))))

    ends = spots[2:-2], spots[3:-1]
    shares, weights = quadrature(at_shares(rule), at_shares(cuts), *ends, _PARTS)
    return values, _integrated(gap, spots, shares, weights * width)


def mirrored(corrections: Array, number: Array) -> Array:
    """The density is odd about a barrier, so what spills across comes back with its sign turned."""
    nodes = jnp.arange(corrections.shape[-1])
    return -corrections[..., jnp.clip(2 * number - nodes, 0, len(nodes) - 1)]


def cut_at(spots: Array, level: Array) -> Array:
    """Where a level of spot lies in each cell that has `corrections`; 0 in the others."""
    low, high = spots[2:-2], spots[3:-1]
    inside = (level > low) & (level < high)
    return (jnp.where(inside, level, low) - low) / jnp.maximum(high - low, 1e-30)


def crossings(values: Array, spots: Array | None = None, noise: Array = 1e-15) -> Array:
    """Likewise where values cross 0: by a straight line, or given `spots` by a parabola.

    A change of no more than `noise` is rounding, whose crossing would have a wild derivative.
    """
    low, high = values[2:-2], values[3:-1]
    crosses = ((low < 0) != (high < 0)) & (jnp.abs(high - low) > noise)
    rise = jnp.where(crosses, high - low, 1.0)
    share = jnp.where(crosses, -low / rise, 0.0)
    if spots is None:
        return share
    share, rise = stored((share, rise))
    gaps = jnp.maximum(jnp.diff(spots[1:]), 1e-15)
    slopes = jnp.diff(values[1:]) / gaps
    bend = (slopes[2:] - slopes[:-2]) * gaps[1:-1] ** 2 / (gaps[2:] + 2 * gaps[1:-1] + gaps[:-2])
    return share + share * (1 - share) * within(bend / rise, 0.5)


def first_of(*cuts: Array) -> Array:
    """Cuts that seldom fall in one cell, as one. Where they do, the first is kept."""
    return functools.reduce(lambda kept, other: jnp.where(kept > 0, kept, other), cuts)


def lagrange(x: Array, knots: list[Array], chosen: int) -> Array:
    """The polynomial that is 1 at the chosen knot and 0 at the others."""
    above, below = 1.0, 1.0
    for knot in knots[:chosen] + knots[chosen + 1 :]:
        above, below = above * (x - knot), below * (knots[chosen] - knot)
    if isinstance(below, float):
        return above * (1 / below)
    return above * (1 / jnp.where(jnp.abs(below) > 1e-9, below, 1.0))


def _sorted(rows: list[Array]) -> list[Array]:
    """A few rows sorted by exchanges, which is far quicker here than a general sort."""
    if len(rows) > 6:
        return list(jnp.sort(jnp.stack(rows), axis=0))
    items = list(rows)
    for last in range(len(items) - 1, 0, -1):
        for i in range(last):
            swap = items[i] > items[i + 1]
            items[i : i + 2] = (
                jnp.where(swap, items[i + 1], items[i]),
                jnp.where(swap, *items[i : i + 2]),
            )
    return items


def find_breaks(
    function: Callable[[Array], Array], low: Array, high: Array, size: Callable[[Array], Array]
) -> Array:
    """Within each interval, where a function's kink or jump is, if it has one. No derivative.

    Of several, it finds the one whose second difference has the largest `size`.
    """

    def narrow(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        quarter = (high - low) / 4
        bends = size(jnp.diff(function(low + quarter * jnp.arange(5.0)[:, None]), 2, axis=0))
        low = low + quarter * jnp.argmax(bends, axis=0)
        return low, low + 2 * quarter

    low, high = lax.fori_loop(0, 30, narrow, lax.stop_gradient((low, high)))
    return lax.stop_gradient((low + high) / 2)
