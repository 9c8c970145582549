"""Black's time value on a forward of 1, and its inverse, in NumPy unless an input is JAX's.

k is log(strike / forward), and a total vol is vol * sqrt(expiry).
"""

from __future__ import annotations

import jax.scipy.special
import numpy as np

from jaxtree.core._numerics import namespace
from jaxtree.core._pytree import Array

_LEAST = 1e-100  # so that far quotes have a logarithm and a Newton step


def time_value(k: Array, total_vol: Array) -> tuple[Array, Array]:
    """With its slope in the total vol."""
    from scipy import special

    xp = namespace(k, total_vol)
    ndtr = special.ndtr if xp is np else jax.scipy.special.ndtr
    score, side = total_vol / 2 - k / total_vol, xp.where(k > 0, 1, -1)
    value = side * (ndtr(side * score) - xp.exp(k) * ndtr(side * (score - total_vol)))
    return xp.maximum(value, _LEAST), xp.exp(-(score**2) / 2) / np.sqrt(2 * np.pi) + _LEAST


def total_vol_near(k: Array, wanted: Array, total_vol: Array, steps: int) -> Array:
    """The total vol that has this time value, by Newton's steps on its log from one nearby."""
    xp = namespace(k, wanted, total_vol)
    for _ in range(steps):
        value, vega = time_value(k, total_vol)
        total_vol = xp.clip(
            total_vol + xp.log(wanted / value) * value / vega, 0.6 * total_vol, 1.5 * total_vol
        )
    return total_vol
