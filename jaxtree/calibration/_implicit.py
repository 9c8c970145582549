"""How a fit's optimum moves with what it was fitted to, by the implicit function theorem.

At the optimum the gradient g(x, inputs) of the cost is 0, and it stays 0 as the inputs move. So
dx = -(dg/dx)**-1 dg/dinputs. Both are second derivatives of the cost, and count the curvature of
the residuals. Where the cost has a pricing in it they are differences, in x, of its exact gradient.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtree.core._numerics import namespace
from jaxtree.core._pytree import Array

STEP = 1e-4  # of each number, or of 0.01 if it is smaller


def steps_within(bounds: tuple[Array, Array], x: Array, share: float = STEP) -> Array:
    """For differences. A number that rests on a bound stays there, so its step is 0."""
    xp = namespace(x)
    sizes = xp.maximum(xp.abs(x), 0.01)
    return share * sizes * (xp.minimum(x - bounds[0], bounds[1] - x) > 2 * max(share, 1e-5) * sizes)


def optimum_slopes(gradients: Callable[[Array], tuple[Array, Any]], x: Array, steps: Array) -> Any:
    """dx/dinputs, as [number, entry] for each input. `gradients` are the cost's, in x and those."""
    xp, is_free = namespace(x), steps > 0
    points = xp.vstack([x + xp.diag(steps), x - xp.diag(steps)])
    if xp is np:
        ends = jax.tree.map(lambda *each: np.stack(each), *map(gradients, points))
    else:
        ends = lax.map(gradients, points)

    def across(ends: Array) -> Array:
        ends = ends.reshape(2, len(x), -1)
        return xp.where(is_free[:, None], (ends[0] - ends[1]) / 2, 0.0)

    by_x, by_inputs = jax.tree.map(across, ends)
    hessian = xp.where(is_free, by_x * steps, 0.0)  # in units of the steps
    inverse = xp.linalg.pinv((hessian + hessian.T) / 2, 1e-13, hermitian=True)
    inverse = xp.where(is_free[:, None] & is_free, steps[:, None] * inverse, 0.0)
    return jax.tree.map(lambda rows: -inverse @ rows, by_inputs)


def change_along(function: Callable[[Array], Array], x: Array, direction: Array) -> Array:
    size = STEP / (np.max(np.abs(direction) / np.maximum(np.abs(x), 0.01)) or 1.0)
    return (function(x + size * direction) - function(x - size * direction)) / (2 * size)


def solve_hessian(near: Array, rest: Callable[[Array], Array], right: Array) -> Array:
    """For hundreds of numbers, too many to step in turn: near @ v + rest(v) = right, by GMRES."""
    from scipy.linalg import lu_factor, lu_solve
    from scipy.sparse.linalg import LinearOperator, gmres

    factors = lu_factor(near)
    whole = LinearOperator(near.shape, lambda v: near @ v + rest(v), dtype=float)
    inverse = LinearOperator(near.shape, lambda v: lu_solve(factors, v), dtype=float)
    solved, failed = gmres(whole, right, M=inverse, rtol=1e-4, restart=60, maxiter=3)
    if failed:
        raise ValueError("the fit is not at a clear optimum: refit with a smaller tolerance")
    return solved


def as_optimum(gradient: Callable[[Array], Array], x: Array) -> Array:
    """x, with its derivatives, where JAX can differentiate the cost's gradient itself."""

    def solve(line: Callable[[Array], Array], right: Array) -> Array:
        return jnp.linalg.solve(jax.vmap(line)(jnp.eye(len(x))), right)

    return lax.custom_root(gradient, x, lambda _, x: x, solve)
