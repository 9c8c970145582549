"""What each squared error of a fit is multiplied by."""

from __future__ import annotations

import numpy as np

from jaxtree.calibration._request import FitInputs
from jaxtree.contracts._forwards import accrued_to
from jaxtree.contracts._market import Curve
from jaxtree.contracts._option import Option
from jaxtree.core._numerics import namespace
from jaxtree.core._pytree import Array, known
from jaxtree.runtime._iteration import fetched
from jaxtree.trees._auto import Auto
from jaxtree.verbs._implied_vol import implied_vol
from jaxtree.verbs._pricing import price

WAYS = ("plain", "vol", "vega", "spread")


def vegas_of(request: FitInputs) -> Array:
    """Black-Scholes vegas at the quotes' own vols, floored so that no quote rules the fit."""
    option, market = request.option, request.market
    european, years = Option(option.kind, option.strike, option.expiry), option.expiry + 1e-12
    rates = {
        name: accrued_to(level, years) / years
        for name in ("rate", "dividend_yield")
        if isinstance(level := vars(market)[name], Curve)
    }
    market = market._with(dividends=None, **rates)
    vols = fetched(implied_vol(request.quotes, european, market).vol)
    xp = namespace(vols)
    usual = xp.nanmedian(xp.where(xp.isnan(vols).all(), 0.2, vols))
    vols = xp.where(xp.isnan(vols), usual, vols)
    higher, lower = fetched(price(european, market, Auto(xp.stack([1.001 * vols, 0.999 * vols]))))
    vegas = (higher - lower) / (0.002 * vols)
    return xp.maximum(vegas, 0.01 * vegas.max() + 1e-12)


def _require(numbers: Array, words: str) -> None:
    seen = known(numbers)
    if seen is not None and not (np.all(np.isfinite(seen) & (seen >= 0)) and seen.any()):
        raise ValueError(words)


def weights_of(request: FitInputs) -> Array:
    """They are flat. A fit of vols has its own, which change from round to round."""
    if (way := request.controls.weights) is None:
        _require(request.weights, "weights must be finite, 0 or more, and not all 0")
        return request.for_each(request.weights).ravel()
    if way == "vega":
        return vegas_of(request).ravel() ** -2.0
    if way != "spread":
        return np.ones(np.size(request.quotes))
    if request.bid is None or request.ask is None:
        raise ValueError("weights='spread' needs bid and ask")
    spread = request.for_each(request.ask - request.bid).ravel()
    _require(spread, "weights='spread' needs every bid and ask, with no ask below its bid")
    xp = namespace(spread)
    least = xp.min(xp.where(spread > 0, spread, np.inf))
    return xp.where(spread >= 0, 4 / xp.maximum(spread, least) ** 2, np.nan)


def vol_point(scaled_vegas: np.ndarray) -> float:
    """The scaled error of a typical quote that is one vol point off, by which penalties are sized.

    It is rounded, so that a small move in one quote does not move them all.
    """
    return 2 ** (np.round(8 * np.log2(0.01 * np.median(scaled_vegas))) / 8)
