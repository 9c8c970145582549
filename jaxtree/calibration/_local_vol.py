"""From quotes to a `LocalVol`."""

from __future__ import annotations

import numpy as np

from jaxtree.calibration._fit import Fit, fit_of
from jaxtree.calibration._request import Request
from jaxtree.calibration._sensitivity import SurfaceOptimum
from jaxtree.calibration._small import bounds_of, fit_small, pricer_of
from jaxtree.calibration._surface import Surface, forward_pass, quoted_strikes, roughness
from jaxtree.calibration._vols import fit_vols
from jaxtree.calibration._weights import vegas_of, vol_point, weights_of
from jaxtree.verbs._pricing import refuse_bad

_SURFACE_TOLERANCE = 1e-2
_STIFFNESS = 0.6  # a second difference of 1 in log vol costs as much as this error, in vol points


def fit_local_vol(request: Request) -> Fit:
    tree, controls, pricer = request.tree, request.controls, pricer_of(request)
    if controls.weights == "vol":
        return fit_vols(fit_local_vol, request, 5 * _SURFACE_TOLERANCE)
    if pricer.names != ["vols"]:
        return fit_small(request)
    low, high = bounds_of(request, pricer)
    inside = pricer.fitted(tree, np.clip(pricer.start, low, high))
    refuse_bad(request.option, pricer.book._with(tree=inside))
    quotes, limits = request.quotes.ravel(), (np.maximum(low, 1e-4), high)
    scales, vegas = np.sqrt(weights_of(request)), vegas_of(request).ravel()
    by_spread, tolerance = controls.weights == "spread", controls.tolerance or _SURFACE_TOLERANCE
    strike, expiry, spot = (
        np.broadcast_to(vars(pricer.book)[name], pricer.shaped.shape).ravel()[scales > 0]
        for name in ("strike", "expiry", "spot")
    )
    unit = vol_point((scales * vegas)[scales > 0])
    penalty = roughness(tree, *quoted_strikes(tree, strike, expiry, np.median(spot)))
    penalty *= (controls.smoothness * unit * _STIFFNESS) ** 2
    surface = Surface(
        pricer, forward_pass(pricer), quotes, scales, limits, penalty, by_spread, unit
    )
    start = np.clip(pricer.start, *limits)
    vols, prices, steps, failure = surface.fit(start, tolerance, controls.most)
    residuals = (prices - quotes).reshape(pricer.shaped.shape)
    optimum = SurfaceOptimum(surface, vols, prices)
    return fit_of(pricer.fitted(tree, vols), request.market, residuals, steps, optimum, failure)
