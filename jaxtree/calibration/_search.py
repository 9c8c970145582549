"""The search for a few numbers by bounded least squares, and whether to trust where it ends."""

from __future__ import annotations

import contextlib
import functools
from typing import Any, NamedTuple

import numpy as np

from jaxtree.calibration._objective import Pricer

SMALL_MODEL = 20  # parameters, up to which standard errors are given
_SAMPLE = 300  # quotes on which a large fit finds its way first
# As shares of the quotes: an error that is none, and a number's effect that they cannot show.
_PERFECT, _FAINT = 1e-7, 1e-5
_PROBE = 1e-4  # relative: far beyond the search's last step, and far within any useful fit


class Problem(NamedTuple):
    quotes: np.ndarray
    scales: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray]
    most: int

    def solve(self, pricer: Pricer, rows: Any, start: np.ndarray, tolerance: float) -> Any:
        """By SciPy's bounded least squares, on the quotes that `rows` marks."""
        from scipy.optimize import least_squares

        scales = self.scales * np.ravel(rows)
        # Nearly every trial is taken, so its Jacobian comes in the same pass.
        at = functools.lru_cache(maxsize=4)(
            lambda key: pricer.with_jacobian(np.frombuffer(key), rows)
        )

        def residuals(x: np.ndarray) -> np.ndarray:
            return scales * (at(x.tobytes())[0] - self.quotes)

        def slopes(x: np.ndarray) -> np.ndarray:
            return scales[:, None] * at(x.tobytes())[1]

        if not np.isfinite(residuals(start)).all():
            raise ValueError("the tree gives no finite price at its start: try another")
        arrived = np.all(
            np.abs(np.linalg.lstsq(slopes(start), residuals(start))[0])
            < 10 * tolerance * np.abs(start)
        )
        limits = {"ftol": tolerance, "xtol": 10 * tolerance, "gtol": 1e300 if arrived else 1e-14}
        # A step into the region where the tree is not valid gives NaN, and is cut back.
        result = least_squares(
            residuals, start, slopes, self.bounds, x_scale="jac", max_nfev=self.most, **limits
        )
        result.prices = at(result.x.tobytes())[0]
        return result


def search(
    problem: Problem, pricer: Pricer, start: np.ndarray, tolerance: float
) -> tuple[Any, int]:
    weighted = problem.scales > 0
    if weighted.sum() > 4 * _SAMPLE and len(start) <= SMALL_MODEL:
        rows = weighted & (
            np.random.default_rng(0).random(len(weighted)) < _SAMPLE / weighted.sum()
        )
        rough = problem.solve(pricer, rows.reshape(pricer.shaped.shape), start, tolerance)
        with contextlib.suppress(ValueError):  # the tree may not be valid there for every quote
            result = problem.solve(pricer, True, rough.x, tolerance)
            return result, rough.njev + result.njev
    result = problem.solve(pricer, True, start, tolerance)
    return result, result.njev


def valid_start(pricer: Pricer, low: np.ndarray, high: np.ndarray, is_vol: np.ndarray) -> Any:
    """The given start; or, if the tree is not valid there, one with more vol and less else."""
    start = np.clip(pricer.start, low, high)
    for _ in range(8):
        if pricer.is_valid(start):
            return start
        start = np.clip(start * np.where(is_vol, 1.3, 0.5), low, high)
    return None


def standard_errors(result: Any, weighted: np.ndarray) -> np.ndarray:
    slopes, spare = result.jac[weighted], weighted.sum() - len(result.x)
    if spare <= 0 or np.linalg.matrix_rank(slopes) < len(result.x):
        return np.full(len(result.x), np.nan)
    variance = np.sum(result.fun[weighted] ** 2) / spare
    return np.sqrt(variance * np.sum(np.linalg.pinv(slopes) ** 2, axis=1))


def _is_blocked(result: Any, problem: Problem, pricer: Pricer) -> bool:
    """Whether the search stopped only because the tree is not valid a step further on."""
    step = np.linalg.lstsq(result.jac, -result.fun)[0]
    size = np.max(np.abs(step) / (np.abs(result.x) + _PROBE))
    ahead = np.clip(result.x + step * min(_PROBE / max(size, 1e-300), 1), *problem.bounds)
    return not pricer.is_valid(ahead)


def _is_irrelevant(result: Any, problem: Problem, pricer: Pricer, idle: np.ndarray) -> bool:
    """Whether other values of these numbers change nothing, and so they are not merely stuck."""
    others = [np.where(idle, x * result.x + 0.1 * (x - 1), result.x) for x in (0.5, 2.0)]
    others = [x for other in others if pricer.is_valid(x := np.clip(other, *problem.bounds))]
    slopes = (problem.scales[:, None] * pricer.jacobian(other) for other in others)
    return bool(others) and all(np.allclose(x, result.jac, rtol=1e-6, atol=1e-10) for x in slopes)


def verdict(
    result: Any, problem: Problem, pricer: Pricer, names: np.ndarray, limited: set[str]
) -> tuple[str | None, list[str]]:
    """Why the fit cannot be trusted, if so; and the numbers that the quotes leave open."""
    idle = ~np.any(np.abs(result.jac) > 1e-10, axis=0)
    size = np.linalg.norm(problem.scales * problem.quotes)
    if np.linalg.norm(result.fun) <= _PERFECT * size and not idle.all():
        pulls = np.linalg.norm(result.jac, axis=0) * np.maximum(np.abs(result.x), 0.1)
        return None, names[idle | (pulls < _FAINT * size)].tolist()
    return _failure(result, problem, pricer, names, limited, idle), names[idle].tolist()


def _failure(
    result: Any,
    problem: Problem,
    pricer: Pricer,
    names: np.ndarray,
    limited: set[str],
    idle: np.ndarray,
) -> str | None:
    if not result.success:
        return str(result.message) if result.status else f"it stopped after {problem.most} pricings"
    if idle.all() or (idle.any() and not _is_irrelevant(result, problem, pricer, idle)):
        return f"no quote depends on {names[idle][0]} here; try another start"
    if _is_blocked(result, problem, pricer):
        return (
            "it stopped at the edge of where the tree is valid, as at an arbitrage limit: "
            "use more steps or Auto, or check the quotes"
        )
    for side in problem.bounds:
        # The tree's own bounds only keep the search sane, unless they are a true edge such as 0.
        for name in names[np.isclose(result.x, side, rtol=1e-6, atol=0) & (side != 0)]:
            if name not in limited:
                return f"{name} ran to the end of its range: the quotes cannot be fitted"
    return None
