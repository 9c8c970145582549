"""A rule at the nodes, so that a price does not depend on where its jumps and kinks fall.

Each of the rule's switches (`core/_switches.py`) is spread over the nodes beside it, by a kernel
with no second moment. So the error is of fourth order.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtree.core._pytree import Array
from jaxtree.core._switches import Switch, TracedRule, is_barrier
from jaxtree.methods._elementary import larger, root, smaller, within
from jaxtree.runtime._loops import stored

_UPWARD = (1.0, 0.37, 0.13)  # a direction that lies along few switches
_FEW = 6  # comparisons, for each of which some code is compiled


def at_nodes(function: Callable[..., Any], *arrays: Any) -> Any:
    """All have the nodes in a row, as their last axis."""
    return jax.vmap(function, -1, -1)(*arrays)


def _tail(cells: Array) -> Array:
    """What a jump of 1 lends to a node so far away, by the kernel of cubic interpolation."""
    far, near = larger(2 - cells, 0.0), larger(1 - cells, 0.0)
    return (far**4 - 4 * near**4) / 24 - (far**2 - 4 * near**2) / 12


def _rounding(cells: Array) -> Array:
    """Likewise for a kink: Euler and Maclaurin's terms, shared between its two nodes."""
    near = larger(1 - cells, 0.0)
    return near**3 / 6 - near / 12


def _finite(gap: Array) -> Array:
    return within(jnp.asarray(gap, jnp.result_type(float)), 1e15)


def _width(gap: Array, filled: Array, count: int) -> Array:
    """By how much a gap changes in a cell, and with the sign of its change upward."""
    squares, upward = 0.0, 0.0
    for axis in range(len(filled)):
        stride = count ** (len(filled) - 1 - axis)
        above, below = shifted(gap, stride) - gap, gap - shifted(gap, -stride)
        # A jump, as at the end of a row, is no slope.
        slope = within((above + below) / 2, 2 * smaller(jnp.abs(above), jnp.abs(below)))
        squares, upward = squares + filled[axis] * slope**2, upward + _UPWARD[axis] * slope
    return (root(squares) + 1e-12) * jnp.where(upward < 0, -1.0, 1.0)


def shifted(values: Array, by: int) -> Array:
    """The value so many nodes further along the row, or 0."""
    return lax.pad(values, values.dtype.type(0), [(0, 0, 0)] * (values.ndim - 1) + [(-by, by, 0)])


def smoothed(reading: TracedRule, time: Array, spots: Array, held: Array, filled: Array) -> Array:
    """`filled` is the frame's: along an axis that the shares never leave, nothing is spread."""
    count, kinds = round(spots.shape[-1] ** (1 / len(filled))), list[bool]()

    def gaps(spot: Array, held: Array) -> list[Array]:
        switches = reading(time, spot, held, lambda *_: None)[1]
        kinds[:] = [switch.jumps for switch in switches]
        return [_finite(switch.gap) for switch in switches]

    found, filled = lax.stop_gradient((stored(at_nodes(gaps, spots, held)), filled))
    widths = stored([_width(gap, filled, count) for gap in found])
    jumps = [number for number, kind in enumerate(kinds) if kind]

    def answered(spot: Array, held: Array, widths: list[Array], answers: Any) -> Any:
        def hook(number: int, switch: Switch) -> Array:
            gap, width = _finite(switch.gap), jnp.abs(widths[number])
            if switch.jumps:
                return answers.get(number)
            return width * _rounding(smaller(jnp.where(gap < 0, -gap, gap), width) / width)

        return reading(time, spot, held, hook)

    def one(spot: Array, held: Array, widths: list[Array]) -> Array:
        values, switches = answered(spot, held, widths, {})
        if not jumps:
            return values
        # Levels may be close or equal. So each jump is taken with the other comparisons as they
        # are at its level, and not as they are at this node.
        gaps = [jnp.ravel(_finite(switches[number].gap)) for number in jumps]
        width = jnp.concatenate([jnp.ravel(widths[number]) for number in jumps])
        cells = within(jnp.concatenate(gaps), 8 * jnp.abs(width)) / width
        order, ends = np.arange(len(cells)), np.cumsum([len(gap) for gap in gaps])[:-1]

        def corrected(total: Array, own: Array) -> tuple[Array, None]:
            here, sides = cells[own], []
            for passed in (order < own, order <= own):
                is_up = (cells > here) | ((cells == here) & passed)
                parts = zip(jumps, jnp.split(is_up == (width > 0), ends), strict=True)
                answers = {number: x.reshape(widths[number].shape) for number, x in parts}
                sides.append(answered(spot, held, widths, answers)[0])
            side = jnp.where((here > 0) | ((here == 0) & (width[own] > 0)), 1.0, -1.0)
            change = (sides[0] - sides[1]) * side * _tail(side * here)
            return total + jnp.where(side * here < 2, change, 0.0), None

        if len(order) > _FEW:
            return lax.scan(corrected, values, order)[0]
        for own in order:
            values = corrected(values, own)[0]
        return values

    return at_nodes(one, spots, held, widths)


def barrier_gaps(reading: TracedRule, time: Array, spot: Array, held: Array) -> Array:
    gaps = (jnp.ravel(_finite(x.gap)) for x in reading(time, spot, held)[1] if is_barrier(x))
    return jnp.concatenate([jnp.zeros(0, held.dtype), *gaps])


def _chances(gaps: Array, step: Callable[[Array], Array], sides: int) -> Array:
    """Of touching a level within a step, given each node's gap from it.

    Near one, a value is a straight line in the gap. A step cuts that line off, or with two `sides`
    folds it back, and so adds the mean overshoot. This weight on the level's own value undoes that.
    """
    below, above = jnp.split(step(larger(jnp.concatenate([-gaps, gaps]), 0.0)), 2)
    overshoots = sides * larger(jnp.where(gaps >= 0, below, above), 0.0)
    return stored(overshoots / (jnp.where(gaps >= 0, gaps, -gaps) + overshoots + 1e-12))


def beside_barriers(
    reading: TracedRule, time: Array, spots: Array, held: Array, step: Callable[[Array], Array]
) -> Array:
    """What is held, given that a barrier between two nodes may be touched within a step."""
    if not reading.has_barrier:
        return held
    gaps = stored(at_nodes(lambda *x: barrier_gaps(reading, time, *x), spots, held))

    def one(spot: Array, held: Array, chances: Array) -> Array:
        for own in range(len(chances)):
            passed = [0]

            def flipped(_: int, switch: Switch, own: int = own, passed: Any = passed) -> Any:
                if not is_barrier(switch):
                    return None
                first, passed[0] = passed[0], passed[0] + switch.gap.size
                is_own = first + np.arange(switch.gap.size).reshape(switch.gap.shape) == own
                return (switch.gap >= 0) != is_own

            held += chances[own] * (reading(time, spot, held, flipped)[0] - held)
        return held

    return at_nodes(one, spots, held, _chances(gaps, step, sides=1))


def beside_ridges(
    rule: Callable[[Array, Array], Array],
    ridges: Callable[[Array], Any],
    spots: Array,
    held: Array,
    step: Callable[[Array], Array],
) -> Array:
    """Likewise where two shares tie: a call on the worse is exercised there, between the nodes."""
    gaps, seen = stored(tuple(map(jnp.stack, zip(*at_nodes(ridges, spots), strict=True))))
    for chance, there in zip(_chances(gaps, step, sides=2), seen, strict=True):
        held += chance * (at_nodes(rule, there, held) - held)
    return held
