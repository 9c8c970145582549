"""Functions on nodes: reading them, averaging them over a normal law, and taking a maximum."""

from __future__ import annotations

import jax.numpy as jnp
from jax import lax

from jaxtree.core._pytree import Array
from jaxtree.methods._elementary import dot, larger, smaller
from jaxtree.methods._special import mills_ratio, normal_pdf
from jaxtree.methods.dated._nodes import take
from jaxtree.methods.dated._sampling import lagrange
from jaxtree.runtime._loops import stored


def interpolated(values: Array, place: Array, points: int) -> Array:
    """Values [..., node] at fractional node numbers [..., n], from the nearest `points` nodes.

    It goes on straight beyond the ends.
    """
    top = values.shape[-1] - 1
    inside = smaller(larger(place, 0.0), top)
    first = jnp.floor(lax.stop_gradient(inside)) - (points // 2 - 1)
    first = larger(smaller(first, top - (points - 1)), 0.0)
    knots, index = list(map(float, range(points))), first.astype(jnp.uint32)
    index = jnp.broadcast_to(index, (*values.shape[:-1], index.shape[-1]))
    total = sum(
        lagrange(inside - first, knots, k)
        * jnp.take_along_axis(values[..., k:], index, -1, mode="promise_in_bounds")
        for k in range(points)
    )
    slopes = values[..., 1:2] - values[..., :1], values[..., -1:] - values[..., -2:-1]
    return total + (place - inside) * jnp.where(place < 0, *slopes)


def normal_means(
    nodes: Array, values: Array, means: Array, total_vol: Array, kink: int | None = None
) -> Array:
    """From values [node, ...] to their means [mean, ...] under normal laws of one `total_vol`.

    The function is a cubic between nodes, with second differences for its curvature. Its mean is
    that of the cubic at the law's centre, plus a tail moment for each jump in the first and third
    derivatives. That is as good for a law far narrower than a cell as for a wide one. At the node
    `kink` the slope may truly jump, so the curvature there is its neighbours'.
    """
    shape, values = values.shape[1:], values.reshape(len(nodes), -1)
    gaps = jnp.diff(nodes)[:, None]

    def kinks(rows: Array) -> Array:
        return jnp.diff(jnp.diff(rows, axis=0) / gaps, axis=0)

    turns = stored(kinks(values))
    bends = jnp.pad(turns * (2 / (gaps[1:] + gaps[:-1])), ((1, 1), (0, 0)))
    if kink is not None:
        bends = jnp.where(
            jnp.arange(len(nodes))[:, None] == kink, (bends[kink - 1] + bends[kink + 1]) / 2, bends
        )
    bends = stored(bends)
    by_bends = gaps[:-1] * (bends[:-2] + 2 * bends[1:-1]) + gaps[1:] * (bends[2:] + 2 * bends[1:-1])
    jumps = stored((turns - by_bends / 6, kinks(bends)))

    offset = means[:, None] - nodes[1:-1]
    score = smaller(jnp.where(offset >= 0, offset, -offset) / total_vol, 9.0)
    first, density = stored(
        (normal_pdf(score) * (1 - score * mills_ratio(score, 14)), normal_pdf(score))
    )
    third = (score**2 + 3) * first - density
    tails = total_vol * dot(first, jumps[0]) + total_vol**3 / 6 * dot(third, jumps[1])

    cell = stored(jnp.sum(offset >= 0, axis=1, dtype=jnp.int32))
    gap, share = gaps[cell], stored((means - nodes[cell])[:, None] / gaps[cell])

    def from_node(index: Array, share: Array) -> Array:
        inside = smaller(larger(share, 0.0), 1.0)  # beyond the ends it goes on straight
        return share * take(values, index) + inside * (
            (inside**2 - 1) * gap**2 / 6 + total_vol**2 / 2
        ) * take(bends, index)

    return (from_node(cell, 1 - share) + from_node(cell + 1, share) + tails).reshape(
        len(means), *shape
    )


def snapped(centre: Array, anchor: Array, cell: Array) -> Array:
    """The nearest point to `centre` that is a whole number of cells from `anchor`.

    Nodes that are placed so do not slide with spot, and the price is then smooth in it.
    """
    return anchor + cell * jnp.round(lax.stop_gradient((centre - anchor) / cell))


def ramp(gain: Array, width: Array) -> tuple[Array, Array]:
    """max(gain, 0) and whether it is positive, where `gain` changes by `width` from node to node.

    Each is averaged with the weight that cubic interpolation gives the node. A sum over nodes then
    does not depend on where the kink falls between them.
    """
    width = width + 1e-30
    x = smaller(jnp.where(gain < 0, -gain, gain), 2 * width) / width
    far, near = 2 - x, larger(1 - x, 0.0)
    # The weight is (y**3 - y) / 6 at y = far, less four times that at y = near.
    twice, once = (
        (far**n * (far**2 / a - 1 / b) - 4 * near**n * (near**2 / a - 1 / b))
        for n, a, b in ((3, 120, 36), (2, 24, 12))
    )
    return jnp.where(gain < 0, 0.0, gain) + width * twice, jnp.where(gain < 0, once, 1 - once)


def width_of(gain: Array, axes: int = 1) -> Array:
    """For `ramp`: how fast a function changes across its last `axes` axes."""
    squares = sum(jnp.asarray(jnp.gradient(gain, axis=-n)) ** 2 for n in range(1, axes + 1))
    return jnp.sqrt(squares + 1e-24)
