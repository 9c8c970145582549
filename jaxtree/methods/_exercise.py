"""Early exercise on a trinomial lattice, with the boundary placed between nodes.

Near the boundary an option is worth its exercise value plus a parabola in the distance from it,
whose curvature the pricing equation fixes. `max(held, exercise)` treats the exercised neighbour as
if that parabola were 0 there, which is the lattice's leading error and the source of its noise.
Continuing the parabola through the neighbour instead gives, for a node `place` nodes from the
boundary (0 to 1),

    value = held + cost * (1 - place)**2 / 2,

where `cost` is what holding the exercise value for one step loses. `place` follows from
`held - exercise`, by a quadratic equation. The error drops from 1/steps to about steps**-1.4, and
the price becomes smooth in its inputs.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxtree.core._pytree import Array
from jaxtree.methods._elementary import larger, root, smaller
from jaxtree.runtime._loops import stored

_NO_COST = 1e-16
_MOST = 2.1  # half costs that exercise may add in a step: a whole one at the least `layer_scale`


def corrected(held: Array, exercise: Array, cost: Array) -> Array:
    """`exercised_step` with neither guard."""
    return exercised_step(larger(held, exercise - cost), exercise, cost / 2, cost / 2)


def gain_and_survival(excess: Array, cost: Array) -> tuple[Array, Array]:
    """What the right to act adds, given the `excess` of holding over acting; and what share of
    anything that is lost by acting survives the step.

    That is 0 at the boundary and rises in a straight line, which is carried on through the
    neighbour as the parabola is. The gain is at most about the cost, as in `exercised_step`.
    """
    size = larger(cost, 1e-12)
    place = (jnp.sqrt(smaller(larger(6 + 10 * excess / size, 1.0), 36.0)) - 1) / 5
    gain = jnp.where(place > 0, size * (1 - place) ** 2 / 2, smaller(-excess, _MOST / 2 * size))
    return gain, jnp.where(cost > 0, 6 * place / (1 + 5 * place), 1.0)


def layer_scale(drift: Array) -> Array:
    """What a moving boundary gains from the parabola, against a still one; fitted to end the bias.

    `drift` is that of log spot away from the boundary, in deviations. The stronger it is, the
    sooner the boundary settles.
    """
    return jnp.clip(1.07 - 0.17 * drift, 0.96, 1.1)


@jax.custom_jvp
def exercised_step(held: Array, exercise: Array, half_cost: Array, convexity: Array) -> Array:
    """The node's value at odds 1/6, 2/3, 1/6, with two guards for a lattice that meets dates.

    Exercise adds little more than the cost of waiting, so corrections beside a kink do not pass
    for a reason to exercise. And `convexity`, what the step's diffusion added, is at least
    `half_cost` beside a boundary. Where it is less, as when exercise begins to pay at all low spots
    at once, the parabola is that much flatter.
    """
    layer, least, square = _parabola(held, exercise, half_cost, convexity)
    return _from_parts(held, half_cost, layer, least, square, jnp.sqrt(larger(layer * square, 0.0)))


def _parabola(
    held: Array, exercise: Array, half_cost: Array, convexity: Array
) -> tuple[Array, ...]:
    """Its half cost, `layer`; `held`, kept above its foot; and layer * (1 + 5 place)**2 / 5."""
    layer = larger(smaller(convexity, half_cost), 0.0)
    least = larger(held, exercise - layer)
    return layer, least, smaller(least - exercise + 1.2 * layer, 7.2 * layer)


def _from_parts(
    held: Array, half_cost: Array, layer: Array, least: Array, square: Array, root: Array
) -> Array:
    value = least + (0.2 * square + 1.44 * layer) - 0.48 * 5**0.5 * root
    return smaller(value, held + _MOST * larger(half_cost, 0.0))


@exercised_step.defjvp
def _exercised_step_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """One stored array tells every tangent all that it needs to know of a node.

    It is 1 / (1 + 5 place), so 1 where the node is exercised and 1/6 where it is held; negative
    where `convexity` sets the layer; and 2 where the cost is the limit.
    """
    held, exercise, half_cost, convexity = primals
    layer, least, square = _parabola(*primals)
    size = larger(layer, _NO_COST)
    ratio = jnp.sqrt(size / smaller(larger(5 * (held - exercise) + 6 * size, size), 36 * size))
    ratio = jnp.where(convexity < half_cost, -ratio, ratio)
    coded = jnp.where(exercise - held > _MOST * half_cost, 2.0, ratio)
    coded = stored(jnp.where(half_cost > 0, coded, 1 / 6))
    ratio = smaller(jnp.abs(coded), 1.0)
    value = _from_parts(held, half_cost, layer, least, square, 5**0.5 * square * ratio)
    held, exercise, half_cost, convexity = tangents
    layer = jnp.where(coded < 0, convexity, half_cost)
    change = (0.2 - 1.2 * ratio) * (held - exercise) + (6 * ratio - 1) * (
        0.24 - 0.24 * ratio
    ) * layer / ratio
    return value, held + jnp.where(coded > 1, _MOST * half_cost, change)


def beside_boundary(
    here: Array, shifts: Array, excess: Array, curvature: Callable[[Array], Array]
) -> Array:
    """The first two derivatives of the time value, from the nodes on the side that is held.

    Differences across the boundary would smear the jump in gamma. The root of the time value is
    smooth, though, and the pricing equation gives its slope at the boundary; we interpolate that
    slope as a function of the root itself.

    Args:
        here: The time value at spot.
        shifts, excess: For the next three nodes away from the boundary, their distances from spot
            and their time values.
        curvature: Half the second derivative that a boundary at some such distance would have.
    """
    roots, at, side = root(excess), root(here), jnp.sign(shifts[0])
    distance = jnp.minimum(at / jnp.sqrt(curvature(0.0)), jnp.abs(shifts[2]))
    first = jnp.sqrt(curvature(-side * distance))
    places, slopes = (
        (roots[1:] + roots[:-1]) / 2,
        side * jnp.diff(roots, axis=0) / jnp.diff(shifts, axis=0),
    )
    near, far = (slopes - first) / larger(places, 1e-12)
    bend = (far - near) / larger(places[1] - places[0], 1e-12)
    slope = first + at * (near + bend * (at - places[0]))
    change = near + bend * (2 * at - places[0])
    return jnp.stack([2 * at * slope * side, 2 * slope * (slope + at * change)])
