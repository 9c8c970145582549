"""One step back on a grid of spot and variance, by alternating directions.

A node stands for Y = y * exp(shear * v), of which a share a is at risk. With s the vol of vol,
c the correlation and b = shear * s, values in today's money obey

    -dV/dt = v (a**2 - 2 a b c + b**2) y**2 V_yy / 2 + drift y V_y + (a c - b) s v y V_yv
             + s**2 v V_vv / 2 + reversion (long_variance - v) V_v.

The drift is the one with which Y itself has none on this very grid. A step takes all of that
explicitly, and then corrects the terms in y and those in v in turn, each by one tridiagonal solve.
Arrays are [spot, variance, lane].
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxtree.core._numerics import solve_tridiagonal
from jaxtree.core._pytree import Array
from jaxtree.methods._elementary import larger
from jaxtree.methods.heston._nodes import HestonNodes
from jaxtree.runtime._loops import stored
from jaxtree.trees._heston import Heston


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

    def plus(self, other: Stencil) -> Stencil:
        return Stencil(self.down + other.down, self.up + other.up)


def derivatives(nodes: Array) -> tuple[Stencil, Stencil]:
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

    by_spot: Stencil  # [spot, 1, lane], as are the next two
    twice_by_spot: Stencil
    inside: Array  # 0 at the ends of spot, where the values stand still
    variances: Array  # [variance, lane], as are the next four
    mixed: Stencil
    of_variance: Stencil
    drift: Array
    drift_by_mixed: Array
    correlation: Array  # [lane], as is the next
    shear: Array

    @classmethod
    def of(cls, tree: Heston, nodes: HestonNodes) -> Operator:
        variances, factors, spots = nodes.variances, nodes.factors, nodes.spots[:, None]
        first, second = derivatives(variances)
        pull = first.times(tree.reversion * (tree.long_variance - variances))
        of_variance = pull.plus(second.times(tree.vol_of_vol**2 * variances / 2))
        # Where the pull outruns the diffusion a weight is negative. This much more would mend it.
        below, above = (-x / (y + 1e-30) for x, y in zip(of_variance, second, strict=True))
        lacking = jnp.where(second.up > 0, larger(larger(below, above), 0.0), 0.0)
        of_variance = of_variance.plus(second.times(nodes.upwind * lacking))
        mixed = first.times((second.up > 0) * tree.vol_of_vol * variances)
        slope, bend = derivatives(spots)
        inside = (bend.up > 0).astype(spots.dtype)
        by_spot = slope.times(inside * spots), bend.times(spots**2), inside
        drifts = [-part.of(factors, 0) / factors for part in (of_variance, mixed)]
        numbers = tree.correlation, nodes.shear * tree.vol_of_vol
        return stored(cls(*by_spot, variances, mixed, of_variance, drifts[0], drifts[1], *numbers))


def change_in(operator: Operator, values: Array, risky: Array, length: Array, push: Array) -> Array:
    """Over an implicit step of this `length`, with a further rate of change, `push`."""
    correlation, shear = operator.correlation, operator.shear
    twist = risky * correlation - shear
    diffusion = operator.variances / 2 * (twist**2 + risky**2 * (1 - correlation**2))
    drift = operator.drift + twist * operator.drift_by_mixed
    of_spot = operator.twice_by_spot.times(diffusion).plus(operator.by_spot.times(drift))
    mixed = twist * operator.mixed.of(stored(operator.by_spot.of(values, 0)), 1)
    rate = of_spot.of(values, 0) + operator.inside * operator.of_variance.of(values, 1) + mixed
    change = solve_tridiagonal(*of_spot.times(length), length * (rate + push))
    across = operator.of_variance.times(length)
    change = solve_tridiagonal(across.down[:, None], across.up[:, None], change.swapaxes(0, 1))
    return change.swapaxes(0, 1)
