"""A product's rules between dates, at one node and for one step."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import jax.numpy as jnp

from jaxtree._pytree import Array
from jaxtree._switches import HELD, Reading, Switch, is_barrier
from jaxtree.methods._elementary import larger, smaller
from jaxtree.methods._exercise import corrected

_GAUSS = (0.5 - 0.5 / 3**0.5, 0.5 + 0.5 / 3**0.5)
_TOUCH = 0.02  # of a cell: a node that near a barrier is on it


class Step(NamedTuple):
    """The step that starts at a node."""

    time: Array
    length: Array
    growth: Array  # over the whole step, as are the next two
    interest: Array
    variance: Array
    seen: Array  # the time that a rule is told


def settled(reading: Reading, step: Step, spot: Array, held: Array, pastes: bool = True) -> Array:
    """The values after `at_any_time`."""
    # The gaps a step later, at two spots that have the mean and the variance of its move.
    spread, grown = jnp.sqrt(step.variance + 1e-30), spot * jnp.exp(step.growth)
    later = step.seen + step.length, jnp.exp(step.interest) * held
    low, high = (reading(later[0], grown * (1 + x * spread), later[1])[1] for x in (-1, 1))

    def values(lean: int) -> Array:
        def hook(number: int, switch: Switch) -> Array | None:
            below, above = low[number].gap, high[number].gap
            if is_barrier(switch):
                return switch.gap + lean * _TOUCH * jnp.nan_to_num(jnp.abs(above - below)) > 0
            if switch.jumps or not (switch.reads & HELD and pastes):
                return None
            # What waiting adds to the gap. If that is above 0, its first side is the one held.
            cost = (below + above) / 2 * jnp.exp(-step.interest) - switch.gap
            is_sound = jnp.abs(cost) < 1e20
            excess, cost = (jnp.where(is_sound, x, 0.0) for x in (switch.gap, cost))
            excess = jnp.where(cost > 0, excess, -excess)
            return corrected(excess, 0 * excess, jnp.abs(cost)) - larger(excess, 0.0)

        return reading(step.seen, spot, held, hook)[0]

    if not any(map(is_barrier, low)):
        return values(0)
    # Spot touches the other side of a barrier at once, so on it the side that acts has its way.
    true, false = values(1), values(-1)
    return jnp.where(sum(jnp.abs(true - held)) > sum(jnp.abs(false - held)), true, false)


def flowed(reading: Reading, step: Step, spot: Array, held: Array) -> Array:
    """The values with a step's cash: that of its middle, over where spot may be by then.

    Those spots have a triangular density, a cell wide on each side. So the sum over the nodes is
    the same wherever a kink or a jump falls among them, if the integral is split there.
    """
    cell, middle = jnp.sqrt(3 * step.variance + 1e-30), spot * jnp.exp(step.growth / 2)
    grown = jnp.exp(step.interest / 2)
    (low, below), (high, above) = (
        reading(step.seen, middle * (1 + x * cell), held * grown) for x in (-1, 1)
    )
    later, cut = held * grown + step.length * (low + high) / 4, jnp.ones_like(spot)
    for one, other in zip(below, above, strict=True):
        for a, b in zip(jnp.ravel(one.gap), jnp.ravel(other.gap), strict=True):
            crosses = ((a < 0) != (b < 0)) & (jnp.abs(a - b) > 1e-12) & (jnp.abs(a - b) < 1e20)
            cut = jnp.where(crosses, (a + b) / jnp.where(crosses, a - b, 1.0), cut)
    edges = [-1.0, smaller(cut, 0.0), larger(cut, 0.0), 1.0] if below else [-1.0, 0.0, 1.0]
    total = 0.0
    for (start, end), share in itertools.product(itertools.pairwise(edges), _GAUSS):
        x = start + (end - start) * share
        flow = reading(step.seen, middle * (1 + x * cell), later)[0]
        total += flow * (end - start) / 2 * (1 - jnp.abs(x))
    return held + step.length * total / grown
