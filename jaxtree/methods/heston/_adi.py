"""One step back on a grid of spot and variance, by alternating directions.

With R the part of spot that is at risk, and v its variance, values in today's money obey

    -dV/dt = v R**2 V_RR / 2 + correlation vol_of_vol v R V_Rv
             + vol_of_vol**2 v V_vv / 2 + reversion (long_variance - v) V_v.

Douglas's scheme takes all of that explicitly, and then corrects the first term and the last two in
turn, each by one tridiagonal solve. Arrays are [spot, variance, lane].
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxtree._pytree import Array
from jaxtree.runtime._loops import stored
from jaxtree.trees._heston import Heston

_IMPLICIT = 0.5  # the weight of the new level in each correction


class Stencil(NamedTuple):
    """A derivative is `down` * (value below - value here) + `up` * (value above - value here)."""

    down: Array
    up: Array

    def of(self, values: Array, axis: int) -> Array:
        """The weights towards what lies beyond an edge are 0."""
        wide = jnp.pad(values, [(int(n == axis),) * 2 for n in range(values.ndim)])
        below, above = (
            lax.slice_in_dim(wide, n, n + values.shape[axis], axis=axis) for n in (0, 2)
        )
        return self.down * (below - values) + self.up * (above - values)

    def times(self, factor: Array) -> Stencil:
        return Stencil(self.down * factor, self.up * factor)


def _derivatives(nodes: Array) -> tuple[Stencil, Stencil]:
    """The first and the second, for nodes [node, lane]. Beyond each end the values are straight."""
    gaps = jnp.diff(nodes, axis=0)
    below, above, none = gaps[:-1], gaps[1:], jnp.zeros_like(gaps[:1])
    down, up = 1 / (below * (below + above)), 1 / (above * (below + above))
    first = Stencil(
        jnp.concatenate([none, -above * down, -1 / gaps[-1:]]),
        jnp.concatenate([1 / gaps[:1], below * up, none]),
    )
    return first, Stencil(*(jnp.concatenate([none, 2 * x, none]) for x in (down, up)))


class Operator(NamedTuple):
    """The parts of the equation that stay the same at every step."""

    by_spot: Stencil  # [spot, 1, lane], as is the next
    twice_by_spot: Stencil
    variances: Array  # [variance, lane], as are the last two
    mixed: Stencil
    of_variance: Stencil

    @classmethod
    def of(cls, tree: Heston, spots: Array, variances: Array) -> Operator:
        first, second = _derivatives(variances)
        drift = first.times(tree.reversion * (tree.long_variance - variances))
        diffusion = second.times(tree.vol_of_vol**2 * variances / 2)
        inner = second.up > 0
        mixed = first.times(inner * tree.correlation * tree.vol_of_vol * variances)
        slope, bend = (Stencil(x.down[:, None], x.up[:, None]) for x in _derivatives(spots))
        both = Stencil(drift.down + diffusion.down, drift.up + diffusion.up)
        return stored(cls(slope.times(bend.up > 0), bend, variances, mixed, both))


def _solved(stencil: Stencil, right: Array) -> Array:
    """x, where x - stencil.of(x) = right along the first axis, by Thomas's algorithm."""

    def forward(last: tuple[Array, Array], row: tuple[Array, Array, Array]) -> tuple:
        down, up, known = row
        inverse = 1 / (1 + down + up - down * last[0])
        found = up * inverse, (known + down * last[1]) * inverse
        return found, found

    def back(above: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return (found := row[1] + row[0] * above), found

    start = jnp.zeros_like(stencil.up[0]), jnp.zeros_like(right[0])
    rows: tuple[Array, Array] = lax.scan(forward, start, (*stencil, right))[1]
    return lax.scan(back, start[1], rows, reverse=True)[1]


def change_in(operator: Operator, values: Array, risky: Array, length: Array, push: Array) -> Array:
    """Over a step of this `length`, with a further rate of change, `push`."""
    of_spot = operator.twice_by_spot.times(risky**2 / 2).times(operator.variances)
    mixed = operator.mixed.of(stored(risky * operator.by_spot.of(values, 0)), 1)
    change = length * (of_spot.of(values, 0) + operator.of_variance.of(values, 1) + mixed + push)
    change = _solved(of_spot.times(_IMPLICIT * length), change)
    across = operator.of_variance.times(_IMPLICIT * length)
    across = Stencil(across.down[:, None], across.up[:, None])
    return _solved(across, change.swapaxes(0, 1)).swapaxes(0, 1)
