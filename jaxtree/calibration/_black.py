"""Black's time value on a forward of 1, and its inverse, in NumPy unless an input is JAX's.

k is log(strike / forward), and a spread is vol * sqrt(expiry).
"""

from __future__ import annotations

import jax.scipy.special
import numpy as np

from jaxtree.contracts._market import namespace
from jaxtree.core._pytree import Array

_LEAST = 1e-100  # so that far quotes have a logarithm and a Newton step


def time_value(k: Array, spread: Array) -> tuple[Array, Array]:
    """With its slope in the spread."""
    from scipy import special

    xp = namespace(k, spread)
    ndtr = special.ndtr if xp is np else jax.scipy.special.ndtr
    score, side = spread / 2 - k / spread, xp.where(k > 0, 1, -1)
    value = side * (ndtr(side * score) - xp.exp(k) * ndtr(side * (score - spread)))
    return xp.maximum(value, _LEAST), xp.exp(-(score**2) / 2) / np.sqrt(2 * np.pi) + _LEAST


def spread_near(k: Array, wanted: Array, spread: Array, steps: int) -> Array:
    """The spread that has this time value, by Newton's steps on its log from one nearby."""
    xp = namespace(k, wanted, spread)
    for _ in range(steps):
        value, vega = time_value(k, spread)
        spread = xp.clip(spread + xp.log(wanted / value) * value / vega, 0.6 * spread, 1.5 * spread)
    return spread
