"""Black's time value on a forward of 1, and its inverse, in NumPy unless an input is JAX's.

k is log(strike / forward), and a total vol is vol * sqrt(expiry).
"""

from __future__ import annotations

import math

import numpy as np

from jaxtree.core._numerics import namespace, repeated
from jaxtree.core._pytree import Array
from jaxtree.methods._special import log, normal_cdf
from jaxtree.runtime._loops import stored

LEAST_TOTAL_VOL, _MOST_TOTAL_VOL = 1e-6, 10.0
_LEAST = 1e-100  # so that far quotes have a logarithm and a Newton step


def time_value(k: Array, total_vol: Array) -> tuple[Array, Array]:
    """With its slope in the total vol."""
    xp = namespace(k, total_vol)
    score, side = total_vol / 2 - k / total_vol, xp.where(k > 0, 1, -1)
    scores = side * score, side * (score - total_vol)
    if xp is np:
        from scipy.special import ndtr

        by_share, by_cash = map(ndtr, scores)
    else:
        by_share, by_cash = map(normal_cdf, stored(scores))
    value, vega = side * (by_share - xp.exp(k) * by_cash), xp.exp(-(score**2) / 2)
    return xp.maximum(value, _LEAST), vega / math.sqrt(2 * math.pi) + _LEAST


def total_vol_of(k: Array, wanted: Array, near: Array | None = None, steps: int = 8) -> Array:
    """The total vol that has this time value, by Newton's steps in the logs of both."""
    xp = namespace(k, wanted, near)

    def improved(total_vol: Array) -> Array:
        value, vega = time_value(k, total_vol)
        step = (np.log if xp is np else log)(wanted / value) * value / (vega * total_vol)
        step = xp.where(value > _LEAST, xp.clip(step, -1, 1), 1.0) + 0 * wanted
        found = xp.clip(total_vol * xp.exp(step), LEAST_TOTAL_VOL, _MOST_TOTAL_VOL)
        return found if xp is np else stored(found)

    if near is None:
        near = xp.clip(xp.abs(k) / 2 + 2.5 * wanted / xp.minimum(xp.exp(k), 1), LEAST_TOTAL_VOL, 3)
    return repeated(improved, steps, near + 0 * wanted)
