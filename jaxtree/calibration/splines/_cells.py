"""Least squares on a spline's coefficients, a cell at a time.

Whatever is measured in a cell, such as the smile's slope at a strike, is linear in the four
coefficients that count there. Such a measure is held as its weights, of shape [4, ..., cell]. The
cells come last so that XLA vectorises along them, and the normal equations have four bands.
"""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve

from jaxtree.core._pytree import Array
from jaxtree.trees.smiles._spline import POINTS, Knots

CELLS = POINTS + 1
_WINDOWS = Knots(1.0, 1.0).windows.T  # [4, cell]. At the ends, a coefficient counts more than once
_PLACES = np.arange(CELLS) + np.arange(-2, 2)[:, None]
_FOLD = (_PLACES[:, None] == _WINDOWS).astype(float)  # which gathers its weights into one place
OWN = _WINDOWS[1]  # the coefficient whose knot a cell starts at
PAIRS = [(i, j) for i in range(4) for j in range(i, 5)]  # of four slopes, and the error


def probes(knots: Knots, shares: np.ndarray) -> tuple[Array, Array]:
    """Log strikes [probe, cell]; and the measures of w, dw/dk and d2w/dk2 at them."""
    cells = np.arange(CELLS, dtype=float)

    def weights(k: Array) -> Array:
        place = jnp.arcsinh(k / knots.scale) / jnp.arcsinh(knots.reach / knots.scale)
        return jnp.moveaxis(knots.weights(k, (place + 1) * (POINTS - 1) / 2 + 1 - cells), -1, 0)

    def with_slope(k: Array) -> tuple[Array, Array]:
        return jax.jvp(weights, (k,), (jnp.ones_like(k),))

    k = knots.log_strike(cells + shares[:, None] - 1)
    (value, slope), (_, bend) = jax.jvp(with_slope, (k,), (jnp.ones_like(k),))
    found = jnp.stack([value, slope, bend], axis=1)
    return k, jnp.sum(_FOLD[:, :, None, None] * found, axis=1)


def at_strikes(knots: Knots, k: Array) -> tuple[Array, Array]:
    """Each log strike's cell, and the weights [4, strike] of the total variance there."""
    cells, shares = knots.locate(k)
    fold = jnp.asarray(_FOLD)[:, :, cells]
    return cells, jnp.sum(fold * knots.weights(k, shares).T, axis=1)


def derivative(places: Array, sizes: Array, order: int) -> Array:
    """The measure of a derivative in `places` of the coefficients times their `sizes`.

    It is scaled by the root of the cell's width, so that its squares add up to an integral.
    """
    is_inner, first = np.all(_PLACES == _WINDOWS, axis=0), 1 - order // 2
    places = jnp.where(is_inner, places[_WINDOWS], np.arange(4.0)[:, None])[first:]
    values = np.eye(4)[:, first:, None] * sizes[_WINDOWS][:, None]
    for n in range(1, order + 1):
        values = n * jnp.diff(values, axis=1) / (places[n:] - places[:-n])
    return is_inner * values[:, 0] * jnp.sqrt(places[1] - places[0])


def coefficient() -> np.ndarray:
    """The measure of each cell's own coefficient."""
    return _FOLD[:, 1]


def measured(weights: Array, x: Array) -> Array:
    """A measure's values, for the coefficients `x`."""
    padded = jnp.pad(x, 2)
    return sum(weights[i] * padded[i : i + CELLS] for i in range(4))


def products(slopes: Array, errors: Array, weights: Array = 1.0) -> Array:
    """[pair, ...]: what errors with these slopes [4, ...] each add to the normal equations."""
    both = [*slopes, errors]
    return jnp.stack([weights * both[i] * both[j] for i, j in PAIRS])


def newton_step(sums: Array) -> Array:
    """What to take from the coefficients, given each cell's sums of `products`."""

    def band(gap: int | None) -> Array:
        pairs = [(n, i) for n, (i, j) in enumerate(PAIRS) if (j - i if j < 4 else None) == gap]
        return functools.reduce(jnp.add, (jnp.pad(sums[n], (i, 3 - i)) for n, i in pairs))[2:-2]

    gaps = np.arange(POINTS)[:, None] - np.arange(POINTS)
    lower: Array = sum((gaps == gap) * (1 + 1e-13 * (gap == 0)) * band(gap) for gap in range(4))
    # Cholesky reads only the lower triangle, but its derivative reads the whole matrix.
    whole = lower + jnp.tril(lower, -1).T
    return cho_solve((lax.linalg.cholesky(whole, symmetrize_input=False), True), band(None))
