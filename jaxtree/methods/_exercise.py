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

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxtree._pytree import Array
from jaxtree.methods._formulas import larger

_NO_COST = 1e-16


def corrected(held: Array, exercise: Array, cost: Array) -> tuple[Array, Any]:
    """The node's value at odds 1/6, 2/3, 1/6, with one square root and no division."""
    cost, gain = larger(cost, _NO_COST), held - exercise
    root = jnp.sqrt(cost * larger(6 * cost + 10 * gain, cost))
    near = jnp.where(
        gain > -0.5 * cost, exercise + 0.12 * (7 * cost + 10 * gain - 2 * root), exercise
    )
    return jnp.where(gain < 3 * cost, near, held), ()


def corrected_for_tangents(held: Array, exercise: Array, cost: Array) -> tuple[Array, Any]:
    """The same, with the costly terms split out so that all tangents share them."""
    size, gain = larger(cost, _NO_COST), held - exercise
    inverse = jnp.sqrt(size / larger(6 * size + 10 * gain, size))
    inverse = jnp.where(gain < 3 * size, jnp.where(gain > -0.5 * size, inverse, 1.0), 1 / 6)
    root = 1 / inverse
    return _from_root(held, exercise, cost, root, inverse), lax.stop_gradient((root, inverse))


@jax.custom_jvp
def _from_root(held: Array, exercise: Array, cost: Array, root: Array, inverse: Array) -> Array:
    return jnp.where(root > 1, held + larger(cost, 0.0) * (6 - root) ** 2 * 0.02, exercise)


@_from_root.defjvp
def _from_root_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # The root is a function of the first three arguments, and these are the total derivatives.
    (*_, root, inverse), (held, exercise, cost, _, _) = primals, tangents
    change = (1.2 - 0.2 * root) * (inverse * (exercise - held) + 0.6 * (1 - inverse) * cost)
    return _from_root(*primals), held + change
