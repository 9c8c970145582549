"""SciPy's trust-region Newton method, for a cost that comes with its gradient and a Hessian."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

Cost = Callable[[np.ndarray], tuple[float, np.ndarray, np.ndarray]]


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
