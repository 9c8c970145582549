"""Columns of numbers as a person would read them."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

_FIGURES, _MOST_DECIMALS = 5, 8


def shown(column: pd.Series, is_money: bool = False) -> list[str]:
    """Numbers share their count of decimals: about five figures of a typical one, and any cents."""
    if not pd.api.types.is_float_dtype(column):
        return [
            "" if cell is None or cell is pd.NA or cell is pd.NaT or cell is np.nan else str(cell)
            for cell in column
        ]
    values = column.to_numpy(float, na_value=np.nan)
    sizes = np.abs(values[np.isfinite(values) & (np.abs(values) > 10.0**-_MOST_DECIMALS)])
    decimals = 2 * is_money
    if not is_money and len(sizes) and sizes.max() < 1e7:
        decimals = min(
            max(_FIGURES - 1 - math.floor(math.log10(np.median(sizes))), 2), _MOST_DECIMALS
        )
        while decimals and np.allclose(sizes, sizes.round(decimals - 1), rtol=0, atol=1e-11):
            decimals -= 1
    form = ".4g" if sizes.max(initial=0) >= 1e15 else f"z,.{decimals}f"
    return ["" if math.isnan(value) else format(value, form) for value in values]
