"""Between functions of spot and values on nodes, in both directions, to high order."""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtree._pytree import Array
from jaxtree.methods.dated._nodes import Nodes

Function = Callable[[Array], Array]  # spots [...] -> values [layer, ...]

_POINTS = 6
_GAUSS = np.array([0.5 - 0.5 / 3**0.5, 0.5 + 0.5 / 3**0.5])


def interpolant(nodes: Nodes, values: Array) -> Function:
    """The polynomial through the six nearest nodes, or fewer so as not to cross an anchor.

    It is a polynomial in spot, so that the straight wings of a payoff are exact. Beyond the band it
    is a straight line.
    """
    risky, top = nodes.risky, len(nodes.risky) - 1
    tables = [values]  # Newton's divided differences, in units of the stencil's first spot
    for order in range(1, _POINTS):
        ratios = (risky[:-order] / risky[1 : len(risky) - order + 1]) ** (order - 1)
        widths = jnp.maximum((risky[order:] - risky[:-order]) / risky[:-order], 1e-12)
        tables.append((tables[-1][:, 1:] * ratios - tables[-1][:, :-1]) / widths)

    def at(spots: Array) -> Array:
        wanted = spots - nodes.escrow
        cell = jnp.clip(nodes.cell_of(jnp.maximum(wanted, risky[0])), 0, top)
        lowest, highest = jnp.minimum(cell, 1), jnp.where(cell == 0, 1, top)
        lowest = jnp.where(cell == top, top - 1, lowest)
        for pinned in nodes.pinned:
            lowest = jnp.where(cell >= pinned, jnp.clip(pinned, lowest, top - 1), lowest)
            highest = jnp.where(cell < pinned, jnp.minimum(pinned, highest), highest)
        first = jnp.maximum(jnp.minimum(cell - (_POINTS // 2 - 1), highest - (_POINTS - 1)), lowest)
        inverse, total = 1 / risky[first], 0.0
        for order in range(_POINTS - 1, -1, -1):
            step = (wanted - risky[jnp.minimum(first + order, top)]) * inverse
            term = tables[order][:, jnp.minimum(first, top - order)]
            if order > 1:
                step, term = (jnp.where(first + order > highest, 0.0, x) for x in (step, term))
            total = term + step * total
        return total

    return at


def sample(
    rule: Callable[[Array, Array], Array], held: Function, nodes: Nodes, breaks: Array, smooth: bool
) -> tuple[Array, Array]:
    """The function `rule(held(spots), spots)` at the nodes, and a correction for what lies between.

    A kink or a jump between nodes is what makes a lattice's error a sawtooth. We integrate the gap
    between the function and its cubic through the nodes, cell by cell and in pieces that end at the
    `breaks`, and share it among the nodes by the same cubic's weights. Against any smooth density
    the corrected values then have the function's own integral, to fourth order.
    `breaks` is [break] or [break, cell], for the cells from node 2 to the last but one. If `held`
    is `smooth` it is only read at the nodes.
    """
    spots = nodes.spots()
    at_nodes = held(spots)
    values = rule(at_nodes, spots)
    count = len(spots) - 4
    stencil = [spots[1 + k : 1 + k + count] for k in range(4)]
    low, high = stencil[1], stencil[2]
    width = jnp.maximum(high - low, 1e-30)
    if len(breaks) == 0:
        cuts = jnp.full((1, count), 0.5)
    else:
        inside = breaks.reshape(len(breaks), -1)
        cuts = jnp.where(inside <= low, low, jnp.where(inside >= high, high, inside))
        cuts = _sorted((cuts - low) / width)
    edges = jnp.concatenate([jnp.zeros((1, count)), cuts, jnp.ones((1, count))])
    lengths = jnp.diff(edges, axis=0)
    shares = jnp.concatenate([edges[:-1] + lengths * x for x in _GAUSS.tolist()])
    weights = jnp.concatenate([lengths, lengths]) * (width / 2)
    knots = [(node - low) / width for node in stencil]
    # Beside a sliver of a cell, between two anchors, a cubic would swing wildly: a line serves.
    even = (knots[0] < -0.2) & (knots[3] > 1.2)
    line = (0.0, 1 - shares, shares, 0.0)
    cubic = [jnp.where(even, lagrange(shares, knots, k), line[k]) for k in range(4)]
    points = low + shares * width

    def between(values: Array) -> Array:
        return sum(c * values[:, None, 1 + k : 1 + k + count] for k, c in enumerate(cubic))

    gap = rule(between(at_nodes) if smooth else held(points), points) - between(values)

    def to_nodes(by_point: Array) -> Array:
        parts = [jnp.sum(by_point * c * weights, axis=-2) for c in cubic]
        edge = [(0, 0)] * (by_point.ndim - 2)
        return sum(jnp.pad(part, [*edge, (1 + k, 3 - k)]) for k, part in enumerate(parts))

    # The same integral of 1, by a formula that stays positive however uneven the cells are.
    gaps = jnp.diff(spots)
    plain = (gaps[1:] + gaps[:-1]) / 2
    reach = jnp.pad(plain - jnp.pad(jnp.diff(plain, 2), 1) / 12, 1, constant_values=1.0)
    reach = jnp.maximum(reach, jnp.pad(plain / 2, 1) + 1e-30)
    interior = (jnp.arange(len(spots)) >= 4) & (jnp.arange(len(spots)) < len(spots) - 3)
    return values, jnp.where(interior, to_nodes(gap) / reach, 0.0)


def lagrange(x: Array, knots: list[Array], chosen: int) -> Array:
    """The polynomial that is 1 at the chosen knot and 0 at the others."""
    above, below = 1.0, 1.0
    for knot in knots[:chosen] + knots[chosen + 1 :]:
        above, below = above * (x - knot), below * (knots[chosen] - knot)
    return above * (1 / jnp.where(jnp.abs(below) > 1e-9, below, 1.0))


def _sorted(rows: Array) -> Array:
    """A few rows sorted by exchanges, which is far quicker here than a general sort."""
    if len(rows) > 6:
        return jnp.sort(rows, axis=0)
    items = list(rows)
    for last in range(len(items) - 1, 0, -1):
        for i in range(last):
            swap = items[i] > items[i + 1]
            items[i : i + 2] = (
                jnp.where(swap, items[i + 1], items[i]),
                jnp.where(swap, *items[i : i + 2]),
            )
    return jnp.stack(items)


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
