"""From quotes to a `LocalVol`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxtree.calibration._fit import Fit, Held, fit_of
from jaxtree.calibration._implicit import change_along, solve_hessian
from jaxtree.calibration._in_vols import fit_vols
from jaxtree.calibration._pricer import Pricer
from jaxtree.calibration._request import FitInputs
from jaxtree.calibration._sensitivity import fitted_gradient
from jaxtree.calibration._weights import vegas_of, vol_point, weights_of
from jaxtree.calibration.local_vol._cost import Surface, forward_pass, quoted_strikes, roughness
from jaxtree.calibration.parameters._on_host import bounds_of, fit_small, pricer_of
from jaxtree.verbs._pricing import refuse_bad

_SURFACE_TOLERANCE = 1e-2
_STIFFNESS = 0.6  # a second difference of 1 in log vol costs as much as this error, in vol points


class SurfaceOptimum(NamedTuple):
    surface: Surface
    vector: np.ndarray
    prices: np.ndarray

    @property
    def pricer(self) -> Pricer:
        return self.surface.pricer

    def gradient(self, held: Held) -> np.ndarray:
        return fitted_gradient(self.pricer, held)

    def by_quote(self, gradient: np.ndarray) -> np.ndarray:
        surface, vols = self.surface, self.vector
        loss, x = surface.loss(self.prices), np.log(vols)
        weights = surface.scales**2 * loss.curvature
        # The fit's gradient has the forward pass's Jacobian, but its errors are the lattice's.
        quick = exact = surface.quick(vols)[1] * vols
        if surface.forward:
            exact = self.pricer.jacobian(vols) * vols
        is_held = (vols <= surface.bounds[0]) | (vols >= surface.bounds[1])
        near = (
            exact.T @ (weights[:, None] * quick)
            + surface.penalty
            + np.diag(surface.walls(x)[1] * is_held)
        )

        def pulled(vols: np.ndarray) -> np.ndarray:
            return (surface.scales * loss.slope) @ surface.quick(vols)[1] * vols

        solved = solve_hessian(
            near, lambda v: change_along(pulled, vols, vols * v), gradient * vols
        )
        return weights * (quick @ solved)


def fit_local_vol(request: FitInputs) -> Fit:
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
