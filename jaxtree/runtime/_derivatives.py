"""Derivatives of functions that treat each row on its own.

One forward tangent for each input, taken for all rows at once, gives every row's partial
derivatives. Multiplying them into the caller's tangents is linear, so reverse mode follows, and
never has to store a lattice.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxtree.core._pytree import Array
from jaxtree.runtime._loops import Looping, on_accelerator, traced_as
from jaxtree.runtime._plan import ROOM, Bound, Kernel, Layout, Plan

# Beyond it, reverse mode runs faster where a route allows it. It takes twice as long to compile.
_MOST_TANGENTS = 40


def along(function: Callable[..., Any], points: Sequence[Array]) -> tuple[Any, Any]:
    """An elementwise function's value, and its derivative in each argument, stacked."""
    if not points:
        value = function()
        return value, jax.tree.map(lambda x: jnp.zeros((0, *x.shape), x.dtype), value)

    def push(direction: Array) -> Any:
        tangents = [jnp.full_like(point, direction[i]) for i, point in enumerate(points)]
        return jax.jvp(function, list(points), tangents)

    return jax.vmap(push, out_axes=(None, 0))(np.eye(len(points)))


def in_turns(push: Callable[[Array], Any], directions: Array, footprint: int) -> tuple[Any, Any]:
    """A value, and its slope in each direction: from `push`, for as many at once as have room."""
    turns = -(-len(directions) // max(ROOM // max(footprint, 1) - 1, 1))
    if turns == 1:
        return jax.vmap(push, out_axes=(None, 0))(directions)
    padded = np.resize(directions, (turns, -(-len(directions) // turns), directions.shape[1]))
    values, slopes = jax.lax.map(jax.vmap(push, out_axes=(None, 0)), padded)
    slopes = slopes.reshape(-1, *slopes.shape[2:])[: len(directions)]
    return jax.tree.map(lambda x: x[0], values), slopes


def moving(tangents: Sequence[Any]) -> list[int]:
    return [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]


def replaced(items: Sequence[Any], places: Sequence[int], values: Sequence[Any]) -> list[Any]:
    changes = dict(zip(places, values, strict=True))
    return [changes.get(place, item) for place, item in enumerate(items)]


def few_tangents(function: Callable[..., Any]) -> Callable[..., Any]:
    """Carry at most one tangent for each argument through `function`, however many arrive."""
    wrapped = jax.custom_jvp(function)

    def rule(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[Any, Any]:
        places = moving(tangents)
        value, slopes = along(
            lambda *points: function(*replaced(primals, places, points)),
            [primals[place] for place in places],
        )

        def change(slope: Array) -> Array:
            return sum(slope[index] * tangents[place] for index, place in enumerate(places))

        return value, jax.tree.map(change, slopes)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def derivatives_from(function: Callable[..., Any], twin: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, differentiated as `twin`, which has the same value but costs more."""
    wrapped = jax.custom_jvp(function)

    def rule(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[Any, Any]:
        (leaves, structure), tangents = jax.tree.flatten(primals), jax.tree.leaves(tangents)
        places = moving(tangents)
        return jax.jvp(
            lambda *points: twin(*jax.tree.unflatten(structure, replaced(leaves, places, points))),
            [leaves[place] for place in places],
            [tangents[place] for place in places],
        )

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


@jax.custom_jvp
def parabola_in(place: Array, value: Array, slope: Array, bend: Array) -> Array:
    """`value`, with these derivatives in `place`, so that autodiff finds a true gamma.

    A first derivative reads neither `bend` nor the tangent of `slope`, so they are not compiled;
    nor is `slope`, unless `place` moves.
    """
    return value


@functools.partial(parabola_in.defjvp, symbolic_zeros=True)
def _parabola_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    place, _, slope, bend = primals
    moves = moving(tangents)
    # The tangents move with the place too, which a mixed derivative needs.
    others = (tangents[i] if i in moves else jnp.zeros_like(bend) for i in (1, 2, 3))
    change = parabola_in(place, *others)
    if 0 in moves:
        change += parabola_in(place, slope, bend, jnp.zeros_like(bend)) * tangents[0]
    return parabola_in(*primals), change


def taylor_terms(function: Callable[[Array], Array], spot: Array) -> Array:
    """An elementwise function's value and first two derivatives, stacked."""
    one = jnp.ones_like(spot)
    (value, delta), (_, gamma) = jax.jvp(lambda s: jax.jvp(function, (s,), (one,)), (spot,), (one,))
    return jnp.stack([value, delta, gamma])


def _with_partials(
    kernel: Kernel, places: tuple[int, ...], reverse: bool, footprint: int, batch: Any
) -> Array:
    """The kernel's outputs, then for each output its derivative in every number of some leaves."""
    leaves, structure = jax.tree.flatten(batch)
    chosen = Layout(None, tuple(leaves[place].shape[1:] for place in places))
    point = jnp.concatenate([leaves[place].reshape(len(leaves[0]), -1) for place in places], axis=1)

    def function(point: Array) -> Array:
        return kernel(jax.tree.unflatten(structure, replaced(leaves, places, chosen.split(point))))

    if reverse:
        with traced_as(Looping.FIXED_REVERSIBLE if on_accelerator() else Looping.REVERSIBLE):
            value, pull = jax.vjp(function, point)
            (partials,) = pull(jnp.ones_like(value))
    else:
        value, partials = in_turns(
            lambda row: jax.jvp(function, (point,), (jnp.broadcast_to(row, point.shape),)),
            np.eye(chosen.columns, dtype=point.dtype),
            footprint,
        )
        partials = jnp.moveaxis(partials, 0, 2)
    return jnp.concatenate([value, partials.reshape(len(value), -1)], axis=1)


def with_partials(plan: Plan, places: tuple[int, ...], numbers: int) -> Plan:
    """The plan that also gives derivatives in the `numbers` numbers of the leaves at `places`."""
    routes = []
    for route in plan.routes:
        assert route is not None
        reverse = route.reversible and plan.outputs == 1 and numbers > _MOST_TANGENTS
        routes.append(
            route._replace(
                kernel=Bound(
                    _with_partials, (route.kernel, places, reverse, route.footprint * route.is_vast)
                ),
                footprint=route.footprint * (64 if reverse else 1 + numbers),
            )
        )
    return Plan(plan.router, tuple(routes), plan.outputs * (1 + numbers), plan.device_choice)
