"""A fit of implied vols, as a few fits of prices.

Near a model's price p, whose implied vol is s, the error in vol is (price - target) / vega(s), with
target = p - vega(s) * (s - the quote's vol). Each round fits those targets, with those weights.
Once they stand still, the squared errors in vol are least.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxtree.calibration._sensitivity import SmallOptimum
from jaxtree.contracts._market import Market
from jaxtree.contracts._option import Option
from jaxtree.trees._auto import Auto
from jaxtree.verbs._implied_vol import implied_vol
from jaxtree.verbs._pricing import price

_MOST_ROUNDS = 25
_BUMP = 1e-3  # of a vol


def _vols_and_slopes(prices: np.ndarray, option: Option, market: Market) -> tuple[Any, Any, Any]:
    """The implied vols, and the prices' first two derivatives in them."""
    vols = np.asarray(implied_vol(prices, option, market).vol)
    higher, here, lower = (
        np.asarray(price(option, market, Auto(vols * (1 + x)), errors="nan"))
        for x in (_BUMP, 0, -_BUMP)
    )
    step = _BUMP * vols
    return vols, (higher - lower) / (2 * step), (higher - 2 * here + lower) / step**2


def fit_vols(
    fit_prices: Callable[[Any, np.ndarray, np.ndarray], Any],
    quotes: np.ndarray,
    option: Option,
    market: Market,
    tolerance: float,
) -> Any:
    """`fit_prices` takes the last fit or None, the targets and their weights, and gives a `Fit`."""
    quoted, own_vegas, _ = _vols_and_slopes(quotes, option, market)
    if (lacking := ~(own_vegas > 0).ravel()).any():
        at = np.argmax(lacking)
        raise ValueError(
            f"quotes at index {at} is {quotes.ravel()[at]:g}, which has no implied vol to fit: "
            "leave it out, or use weights='vega'"
        )
    fit, steps, cost, is_settled = None, 0, np.inf, False
    # No quote is to rule the first round, which may start far from it.
    targets, vegas = quotes, np.maximum(own_vegas, 0.01 * own_vegas.max())
    for _ in range(_MOST_ROUNDS):
        fit = fit_prices(fit, targets, vegas**-2.0)
        prices, steps, per_quote = (
            targets + fit.residuals,
            steps + fit.iterations,
            vegas / own_vegas,
        )
        vols, found, volgas = _vols_and_slopes(prices, option, market)
        cost, before = np.nanmean((vols - quoted) ** 2), cost
        if is_settled := abs(cost - before) <= max(tolerance, 1e-9) * cost + 1e-16:
            break
        # Far below a quote's vol the line is too steep to follow, so the quote's own serves.
        is_near = found > 1e-6 * own_vegas
        vegas = np.where(is_near, found, own_vegas * np.where(prices < quotes, 0.1, 1.0))
        targets = np.where(is_near, prices - vegas * (vols - quoted), quotes)
    assert fit is not None
    residuals = prices - quotes
    made = fit._replace(residuals=residuals, mse=float(np.mean(residuals**2)), iterations=steps)
    if fit.converged and not is_settled:
        made = made._replace(converged=False, message="the errors in vol did not settle")
    if isinstance(optimum := fit._optimum, SmallOptimum):  # noqa: SLF001
        optimum = optimum._replace(bends=np.nan_to_num((quoted - vols) * volgas / found**3).ravel())
    vars(made).update(_optimum=optimum, _per_quote=per_quote)
    return made
