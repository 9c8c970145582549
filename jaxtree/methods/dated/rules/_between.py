"""A product's rules between dates: where they need nodes, one step at one node, and today."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtree.core._pytree import Array
from jaxtree.core._switches import Switch, TracedRule, is_at_a_level, is_barrier
from jaxtree.methods._elementary import larger, smaller
from jaxtree.methods._exercise import corrected
from jaxtree.methods.dated._hidden_jumps import quadrature
from jaxtree.methods.dated._today import Window

_GAUSS = (0.5 - 0.5 / 3**0.5, 0.5 + 0.5 / 3**0.5)
_PARTS = 32  # of two cells, in each of which a flow's jump is looked for
_TIE = 0.002  # of a cell: barriers that near are one
_LOOKED_AT = np.exp(np.sinh(np.linspace(-5, 5, 49)) / 12)  # times spot, in search of levels


class NodeStep(NamedTuple):
    """The step that starts at a node."""

    length: Array
    growth: Array  # over the whole step, as are the next two
    interest: Array
    variance: Array
    cell: Array  # of the nodes, in log spot
    seen: Array  # the time that a rule is told,
    next_seen: Array  # and that of the step's end


def at_spots(function: Callable[[Array, Array], Any], spots: Array, held: Array) -> Any:
    """A function of one spot and its row of values, for spots [...] and values [row, ...]."""
    for _ in range(spots.ndim):
        function = jax.vmap(function, (-1, -1), -1)
    return function(spots, held)


def levels_of(reading: TracedRule, time: Array, spot: Array) -> Array:
    """The spots that need a node, rising, and 0 for each that does not."""
    held, spots = reading.examples[2], lax.stop_gradient(spot) * _LOOKED_AT.astype(spot.dtype)
    switches = filter(is_at_a_level, reading(time, spot, held)[1])
    jumps = np.array([switch.jumps for switch in switches for _ in range(switch.gap.size)])

    @jax.vmap
    def gaps(spot: Array) -> Array:
        switches = filter(is_at_a_level, reading(time, spot, held)[1])
        return jnp.concatenate([jnp.ravel(switch.gap) for switch in switches])

    # Each switch may have two levels, as a corridor can be one comparison.
    crosses = jnp.diff(gaps(spots) > 0, axis=0)
    lowest = jnp.min(jnp.where(crosses, spots[:-1, None], spots[-1]), axis=0)
    highest = jnp.max(jnp.where(crosses, spots[1:, None], spots[0]), axis=0)
    found, counts = jnp.stack([lowest, highest]), crosses.sum(axis=0) > np.array([[1], [0]])
    own = jax.vmap(lambda row: jnp.diagonal(gaps(row)))
    for _ in range(4):  # by Newton. The last step alone gives the derivative.
        found = lax.stop_gradient(found)
        gap, slope = jax.jvp(own, (found,), (jnp.ones_like(found),))
        is_sound = counts & (slope != 0)
        found -= jnp.where(is_sound, gap, 0.0) / lax.stop_gradient(jnp.where(is_sound, slope, 1))
    if not jumps.all():
        counts &= jumps | jnp.vectorize(lambda x: _is_a_peak(reading, time, x))(found)
    return jnp.sort(jnp.where(counts, found, 0.0), axis=None)


def _is_a_peak(reading: TracedRule, time: Array, level: Array) -> Array:
    """Whether a floor under the values turns down there, or a cap turns up.

    Whoever may act does so at such a kink, so it works as a barrier. Others need no node.
    """

    def slopes(spot: Array, side: Array) -> Array:
        held = reading.examples[2] + side * 1e4 * spot
        return side * jax.jvp(lambda x: reading(time, x, held)[0], (spot,), (spot * 0 + 1,))[1]

    spots = lax.stop_gradient(level) * np.array([0.9999, 1.0001] * 2, level.dtype)
    found = jax.vmap(slopes)(spots, np.array([-1, -1, 1, 1], level.dtype))
    return jnp.any(found[1::2] - found[::2] > 0.01 * jnp.abs(found[::2]))


def pasted(reading: TracedRule, step: NodeStep, spot: Array, held: Array, unpaid: Array) -> Array:
    """The values after `at_any_time`, with smooth pasting. Those `unpaid` lack the step's flow."""
    here = reading(step.seen, spot, held, lambda *_: None)[1]

    def as_here(number: int, switch: Switch) -> Array:
        """The pasting is with the piece of the rule that this node is on."""
        if switch.jumps:
            return here[number].gap > 0
        return jnp.where(here[number].gap < 0, -larger(switch.gap, 0.0), smaller(switch.gap, 0.0))

    # A step later, these two spots have the mean and the variance of its move.
    total_vol, grown = jnp.sqrt(step.variance + 1e-30), spot * jnp.exp(step.growth)
    low, high = (
        reading(
            step.next_seen, grown * (1 + x * total_vol), jnp.exp(step.interest) * unpaid, as_here
        )[1]
        for x in (-1, 1)
    )

    def pasting(number: int, gap: Array, holds: Array) -> Array:
        # What waiting adds to the gap. If that is above 0, its first side is the one held.
        cost = (low[number].gap + high[number].gap) / 2 * jnp.exp(-step.interest) - here[number].gap
        is_sound = (jnp.abs(cost) < 1e20) & (holds * cost >= 0)
        excess, cost = (jnp.where(is_sound, x, 0.0) for x in (gap, cost))
        excess = jnp.where(cost > 0, excess, -excess)
        return corrected(excess, 0 * excess, jnp.abs(cost)) - larger(excess, 0.0)

    def correction(number: int, switch: Switch) -> Array | None:
        is_a_choice = not (switch.jumps or is_at_a_level(switch))
        return pasting(number, switch.gap, switch.holds) if is_a_choice else None

    def if_answered(number: int, answer: bool) -> Array:
        def hook(own: int, switch: Switch) -> Array | None:
            return jnp.full(switch.gap.shape, answer) if own == number else None

        return reading(step.seen, spot, held, hook)[0]

    values = reading(step.seen, spot, held, correction)[0]
    for number, switch in enumerate(here):
        # A comparison is a choice too, where its two answers differ by no more than its gap.
        if (
            switch.jumps
            and not is_at_a_level(switch)
            and switch.gap.shape in ((), (1,), held.shape)
        ):
            gain = if_answered(number, True) - if_answered(number, False)
            is_a_choice = jnp.abs(gain) < 2 * jnp.abs(switch.gap)
            size = lax.stop_gradient(is_a_choice * gain / jnp.where(is_a_choice, switch.gap, 1.0))
            values += size * pasting(number, switch.gap, size * switch.holds)
    return values


def nearest_barrier(
    reading: TracedRule, time: Array, spots: Array, held: Array
) -> tuple[Array, Array]:
    """For the middle of three nodes: the values beyond a barrier within a cell, and their weight.

    A barrier `place` cells away leaves 6 * place / (1 + 5 * place) of a node's own value. That
    keeps the values on a straight line to the barrier, so one with no node acts where it is.
    """
    (_, below), (plain, here), (_, above) = (reading(time, x, held, lambda *_: None) for x in spots)
    places: dict[int, Any] = {}  # of each barrier, with the sign of its side; 2 if it is not near
    for number in (n for n, switch in enumerate(here) if is_barrier(switch)):
        gap, places[number] = here[number].gap, 2.0
        for side, other in ((-1, below[number].gap), (1, above[number].gap)):
            crosses = ((gap > 0) != (other > 0)) & (jnp.abs(gap - other) < 1e30)
            place = jnp.where(crosses, gap, 0.0) / jnp.where(crosses, gap - other, 1.0)
            places[number] = jnp.where(crosses, side * (place + 1e-9), places[number])
    beyond, weight = plain, jnp.zeros_like(plain)
    for place in (x for each in places.values() for x in jnp.ravel(each)):

        def passed(number: int, switch: Switch, place: Array = place) -> Array | None:
            if number not in places:
                return None
            is_passed = (places[number] * place > 0) & (abs(places[number]) < abs(place) + _TIE)
            return (switch.gap > 0) != is_passed

        other, own = (
            reading(time, spots[1], held, passed)[0],
            (1 - abs(place)) / (1 + 5 * abs(place)),
        )
        acts = (jnp.abs(other - held) > jnp.abs(plain - held)) & (own > weight)
        beyond, weight = jnp.where(acts, other, beyond), jnp.where(acts, own, weight)
    return beyond, weight


def with_neighbours(spots: Array) -> Array:
    """[3, node, ...]: each node's spot, between those of the two beside it."""
    wide = jnp.concatenate([spots[:1], spots, spots[-1:]])
    return jnp.stack([wide[:-2], spots, wide[2:]])


def flowed(reading: TracedRule, step: NodeStep, spot: Array, held: Array) -> Array:
    """The values with a step's cash: that of its middle, over where spot may be by then.

    Those spots have a triangular density, a cell wide on each side. So the sum over the nodes is
    the same wherever a kink or a jump falls among them, if the integral is split there.
    """
    cell, middle = step.cell, spot * jnp.exp(step.growth / 2)
    grown = jnp.exp(step.interest / 2)
    (low, below), (high, above) = (
        reading(step.seen, middle * (1 + x * cell), held * grown) for x in (-1, 1)
    )
    later, cut = held * grown + step.length * (low + high) / 4, jnp.ones_like(spot)
    if reading.may_jump_twice:
        return held + step.length * _mean_flow(reading, step, middle, later) / grown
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


def _mean_flow(reading: TracedRule, step: NodeStep, middle: Array, held: Array) -> Array:
    """The same mean, for a flow that may jump more than once within those cells."""
    low, high = middle * (1 - step.cell), middle * (1 + step.cell)

    def across(function: Callable[..., Array]) -> Callable[[Array], Array]:
        return jax.vmap(lambda x: function(step.seen, low + x * (high - low), held), out_axes=1)

    flows = across(lambda *inputs: reading(*inputs)[0])
    shares, weights = quadrature(flows, across(reading.gaps), low, high, _PARTS)
    return flows(shares) @ (weights * 2 * (1 - jnp.abs(2 * shares - 1)))


def beside_boundary(acting: Callable[[Array, Array], Array], window: Window, own: Array) -> Array:
    """The terms [row, 3] of holding on, with the `own` row's price pushed where someone acts."""
    values, rounding = window.values, window.rounding(jnp.abs(window.values).max())
    lower, higher = (
        side * (values - at_spots(acting, window.spots, values + side * rounding)) > -rounding / 2
        for side in (-1, 1)
    )
    # A node beyond a barrier that has none of its own is no guide either.
    inward, large = (
        window.spots + 1e-3 * (window.spot - window.spots),
        own[:, None] * (window.spot + jnp.abs(values)),
    )
    less, more = (at_spots(acting, inward, values + side * large) for side in (-1, 1))
    terms = jax.vmap(window.terms_beside)(
        values, (lower != higher) | (own[:, None] & (less == more))
    )
    (price, delta, _), push = lax.stop_gradient(terms.T), jnp.zeros(len(own))
    size = own * 0.01 * (window.spot + jnp.abs(price))
    for side, acted, other in ((-1, lower, higher), (1, higher, lower)):
        # The value of holding on is a parabola that touches that of acting, and then parts from it.
        inputs = (window.spot, price + side * size), (jnp.ones_like(window.spot), delta)
        parting = side * (jax.jvp(acting, *inputs)[1] - delta)
        towards = jnp.sum((acted & ~other) * (window.spots - window.spot), axis=1)
        is_near = ~jax.vmap(window.on_both_sides)(~acted | other)
        push += side * (jax.vmap(window.on_both_sides)(acted) | (is_near & (parting * towards > 0)))
    return terms.at[:, 0].add(push * size)
