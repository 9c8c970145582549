"""The dividends and curves of many underlyings as one batch, with a row for each."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxtree.contracts._forwards import padded
from jaxtree.contracts._market import Curve, Dividends


def stacked_dividends(each: Sequence[Dividends | None]) -> Dividends | None:
    """They must share one model."""
    paying = {name: paid for name, paid in enumerate(each) if paid is not None}
    if not paying:
        return None
    times, amounts, shares = np.zeros((3, len(each), max(len(x.times) for x in paying.values())))
    times[:] = np.inf
    for name, paid in paying.items():
        own = np.s_[name, : len(paid.times)]
        times[own], amounts[own] = paid.times, paid.amounts
        shares[own] = 0.0 if paid.fractions is None else paid.fractions
    return Dividends(times, amounts, paid.model, shares if shares.any() else None)


def stacked_levels(each: Sequence[Curve | float]) -> Curve | np.ndarray:
    """Rates or yields."""
    if not any(isinstance(level, Curve) for level in each):
        return np.array(each, float)
    curves = [x if isinstance(x, Curve) else Curve([1.0], [x]) for x in each]
    longest = max(len(curve.times) for curve in curves)
    return jax.tree.map(lambda *x: np.stack(x), *(padded(curve, longest) for curve in curves))


def rows_of(stacked: Any, owner: np.ndarray) -> Any:
    return jax.tree.map(lambda x: x[owner], stacked)
