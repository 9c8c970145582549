"""From quotes to an `SVI`."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxtree.calibration._fit import Fit, Held, fit_of
from jaxtree.calibration._implicit import change_along, optimum_slopes
from jaxtree.calibration._in_vols import fit_vols
from jaxtree.calibration._request import FitInputs
from jaxtree.calibration._sensitivity import smile_gradient
from jaxtree.calibration._weights import vol_point, weights_of
from jaxtree.calibration.svi._cost import Smiles
from jaxtree.contracts._market import flattened_to
from jaxtree.methods.formulas._black import time_value
from jaxtree.trees._auto import Auto
from jaxtree.trees.smiles._svi import PARAMETERS
from jaxtree.verbs._greeks import greeks
from jaxtree.verbs._implied_vol import implied_vol
from jaxtree.verbs._pricing import price

_SMILE_TOLERANCE, _ROUND_TOLERANCE = 1e-4, 0.05


class SmileOptimum(NamedTuple):
    smiles: Smiles
    vector: np.ndarray
    per_quote: Callable[[], np.ndarray]  # how each of its time values moves with its quote

    def gradient(self, held: Held) -> np.ndarray:
        def parameters(x: np.ndarray) -> np.ndarray:
            return np.ravel([vars(self.smiles.tree(x))[name] for name in PARAMETERS])

        slopes = np.array(
            [change_along(parameters, self.vector, y) for y in np.eye(len(self.vector))]
        )
        return slopes @ np.ravel(smile_gradient(held, PARAMETERS))

    def by_quote(self, gradient: np.ndarray) -> np.ndarray:
        def gradients(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return self.smiles.cost(x)[1], -self.smiles.scales * self.smiles.errors(x)[0].slope

        steps = np.full(len(self.vector), 1e-7)  # too small to cross the edge of a penalty
        return gradient @ optimum_slopes(gradients, self.vector, steps) * self.per_quote()


def fit_svi(request: FitInputs) -> Fit:
    request.refuse_choices("an SVI is fitted whole, within no arbitrage")
    (tree, quotes, option, market), controls = request[:4], request.controls
    if controls.weights == "vol":
        return fit_vols(fit_svi, request, _ROUND_TOLERANCE)
    scales, by_spread = np.sqrt(weights_of(request)), controls.weights == "spread"
    smoothness, tolerance, most = controls.smoothness, controls.tolerance, controls.most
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
    unit = vol_point((scales * vegas)[has_vol])
    smiles = Smiles(tree._with(shift=0.0), number, k, values, scales, by_spread, unit, smoothness)
    smiles, x, steps, failure = smiles.fit(tolerance or _SMILE_TOLERANCE, most)

    def per_quote() -> np.ndarray:
        own = np.ravel(greeks(option, market, Auto(vols), errors="nan").vega)
        return np.where(has_vol, vegas / own, 0.0)

    residuals = np.asarray(price(option, market, fitted := smiles.tree(x))) - quotes
    return fit_of(fitted, market, residuals, steps, SmileOptimum(smiles, x, per_quote), failure)
