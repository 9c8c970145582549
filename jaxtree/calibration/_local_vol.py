"""From quotes to a `LocalVol`."""

from __future__ import annotations

import numpy as np

from jaxtree.calibration._fit import Fit, made
from jaxtree.calibration._objective import Pricer
from jaxtree.calibration._search import (
    Problem,
)
from jaxtree.calibration._sensitivity import SurfaceOptimum
from jaxtree.calibration._surface import Surface, forward_pass, quoted_strikes, roughness
from jaxtree.trees._local_vol import LocalVol

_SURFACE_TOLERANCE = 1e-2
_STIFFNESS = 0.6  # a second difference of 1 in log vol costs as much as this error, in vol points


def fit_surface(
    tree: LocalVol,
    pricer: Pricer,
    problem: Problem,
    vegas: np.ndarray,
    by_spread: bool,
    smoothness: float,
    tolerance: float | None,
) -> Fit:
    quotes, scales, limits, most = problem
    strike, expiry, spot = (
        np.broadcast_to(vars(pricer.book)[name], pricer.shaped.shape).ravel()[scales > 0]
        for name in ("strike", "expiry", "spot")
    )
    # In units of what a vol point costs a typical quote, so that it suits any weights.
    unit = 0.01 * np.median((scales * vegas)[scales > 0])
    penalty = roughness(tree, *quoted_strikes(tree, strike, expiry, np.median(spot)))
    penalty *= (smoothness * unit * _STIFFNESS) ** 2
    surface = Surface(
        pricer, forward_pass(pricer), quotes, scales, limits, penalty, by_spread, unit
    )
    start = np.clip(pricer.start, *limits)
    vols, prices, steps, failure = surface.fit(start, tolerance or _SURFACE_TOLERANCE, most)
    return made(SurfaceOptimum(surface, vols, prices), tree, prices - quotes, steps, failure)
