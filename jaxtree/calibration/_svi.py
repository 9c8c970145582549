"""From quotes to an `SVI`."""

from __future__ import annotations

import numpy as np

from jaxtree.calibration._black import time_value
from jaxtree.calibration._fit import Fit
from jaxtree.calibration._search import (
    Problem,
)
from jaxtree.calibration._sensitivity import SmileOptimum
from jaxtree.calibration._smiles import Smiles
from jaxtree.contracts._market import Market, flattened_to
from jaxtree.contracts._option import Option
from jaxtree.trees._auto import Auto
from jaxtree.trees._svi import SVI
from jaxtree.verbs._greeks import greeks
from jaxtree.verbs._implied_vol import implied_vol
from jaxtree.verbs._pricing import price

_SMILE_TOLERANCE = 1e-4


def fit_smiles(
    tree: SVI,
    option: Option,
    market: Market,
    problem: Problem,
    by_spread: bool,
    smoothness: float,
    tolerance: float | None,
) -> Fit:
    quotes, scales, _, most = problem
    vols = np.asarray(implied_vol(quotes, option, market).vol)
    strike, expiry = (
        np.broadcast_to(x, quotes.shape).ravel() for x in (option.strike, option.expiry)
    )
    number = np.argmin(np.abs(expiry[:, None] - tree.times), axis=1)
    if not np.allclose(tree.times[number], expiry, rtol=1e-9, atol=0):
        raise ValueError("each quote's expiry must be one of the SVI's times")
    if not (has_vol := np.isfinite(vols.ravel()) & (scales > 0)).any():
        raise ValueError("no quote has an implied vol")
    rate = np.broadcast_to(
        flattened_to(market.rate, np.reshape(expiry, quotes.shape)), quotes.shape
    )
    worth, k = (
        tree.forwards[number] * np.exp(-rate.ravel() * expiry),
        np.log(strike / tree.forwards[number]),
    )
    values, vegas = time_value(k, np.where(has_vol, vols.ravel(), 0.2) * np.sqrt(expiry))
    scales, vegas = scales * worth * has_vol, vegas * np.sqrt(expiry)
    unit = 0.01 * np.median((scales * vegas)[has_vol])
    smiles = Smiles(tree._with(shift=0.0), number, k, values, scales, by_spread, unit, smoothness)
    smiles, x, steps, failure = smiles.fit(tolerance or _SMILE_TOLERANCE, most)

    def per_quote() -> np.ndarray:
        own = np.ravel(greeks(option, market, Auto(vols), errors="nan").vega)
        return np.where(has_vol, vegas / own, 0.0)

    residuals = np.asarray(price(option, market, fitted := smiles.tree(x))) - quotes
    mse, message = float(np.mean(residuals**2)), failure or "converged"
    fit = Fit(fitted, residuals, mse, steps, failure is None, message, None)
    vars(fit)["_optimum"] = SmileOptimum(smiles, x, per_quote)
    return fit
