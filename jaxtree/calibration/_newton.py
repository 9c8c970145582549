"""For models of many numbers: what a quote's error costs, and SciPy's Newton method."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Cost = Callable[[np.ndarray], tuple[float, np.ndarray, np.ndarray]]

# In half-spreads: a quote pulls this much harder from here on, so that it stays inside its bid-ask;
# but no harder once it is this far beyond, where it is more likely stale than informative.
_EDGE, _EDGE_PULL, _STALE = 0.7, 20.0, 0.5


def _soft(x: np.ndarray, bend: float) -> tuple[np.ndarray, np.ndarray]:
    """x**2 / 2, turning straight beyond `bend`; and its slope over x."""
    root = np.sqrt(1 + (x / bend) ** 2)
    return bend**2 * (root - 1), 1 / root


class Loss(NamedTuple):
    """For each scaled error."""

    value: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray
    weight: np.ndarray  # a larger curvature, with which Newton's steps do not overshoot

    @classmethod
    def of(cls, errors: np.ndarray, by_spread: bool) -> Loss:
        if not by_spread:
            return cls(errors**2 / 2, errors, np.ones_like(errors), np.ones_like(errors))
        beyond = errors - np.clip(errors, -_EDGE, _EDGE)
        (inner, one), (outer, other) = _soft(errors, 1.0), _soft(beyond, _STALE)
        pull = _EDGE_PULL * (beyond != 0)
        slope, curvature = one * errors + pull * other * beyond, one**3 + pull * other**3
        return cls(inner + pull * outer, slope, curvature, one + pull * other)


def descend(
    cost: Cost, start: np.ndarray, tolerance: float, least: float, most: int, radius: float
) -> tuple[np.ndarray, int, bool]:
    """Where a step gains under `tolerance` of the cost plus `least`; the steps; and success."""
    from scipy.optimize import minimize

    @functools.lru_cache(maxsize=2)
    def at(key: bytes) -> tuple[float, np.ndarray, np.ndarray]:
        value, slope, hessian = cost(np.frombuffer(key))
        is_finite = np.isfinite(value + slope.sum() + hessian.trace())
        return (value, slope, hessian) if is_finite else (np.inf, 0 * start, np.eye(len(start)))

    costs = [at(start.tobytes())[0]]

    def stop(intermediate_result: Any) -> None:
        before, now = costs[-1], intermediate_result.fun
        costs.append(now)
        if 0 < before - now < tolerance * (now + least):
            raise StopIteration

    found = minimize(
        lambda x: at(x.tobytes())[:2],
        start,
        jac=True,
        hess=lambda x: at(x.tobytes())[2],
        method="trust-exact",
        callback=stop,
        options={"maxiter": most, "gtol": 1e-6 * least, "initial_trust_radius": radius},
    )
    return found.x, found.nit, found.status != 1
