"""Whether to trust where a search has ended."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxtree.calibration._pricer import Pricer
from jaxtree.calibration.parameters._search import ARRIVED, TIRED, UNSETTLED, Point, Problem, Result
from jaxtree.core._numerics import namespace
from jaxtree.core._pytree import Array

# As shares of the quotes: an error that is none, one that is wide, and an effect too faint to show.
_PERFECT, _WIDE, _FAINT = 1e-7, 0.01, 1e-5
_PROBE = 1e-4  # relative: far beyond the search's last step, and far within any useful fit


def standard_errors(point: Point, scales: Array) -> Array:
    xp, count = namespace(point), len(point.x)
    _, sizes, right = xp.linalg.svd(point.slopes, full_matrices=False)
    spare = xp.sum(scales > 0) - count
    is_settled = (spare > 0) & (sizes[-1] > sizes[0] * len(scales) * np.finfo(float).eps)
    variance = xp.sum(point.errors**2) / xp.where(is_settled, spare, np.nan)
    return xp.sqrt(variance * xp.sum((right.T / (sizes + 1e-100)) ** 2, axis=1))


class Verdict(NamedTuple):
    """Each is a flag, or one for each number."""

    is_perfect: Array
    idle: Array  # on which no quote depends
    faint: Array
    is_blocked: Array  # it stopped only because the tree is not valid a step further on
    ran_out: Array
    is_short: Array  # it has a number to each quote, and still misses them widely

    @classmethod
    def of(cls, point: Point, problem: Problem, pricer: Pricer, limited: np.ndarray) -> Verdict:
        """The user has given bounds for the numbers that are `limited`."""
        xp, (x, _, errors, slopes) = namespace(point), point
        idle = ~xp.any(xp.abs(slopes) > 1e-10, axis=0)
        size = xp.linalg.norm(problem.scales * problem.quotes)
        is_perfect = (xp.linalg.norm(errors) <= _PERFECT * size) & ~idle.all()
        faint = xp.linalg.norm(slopes, axis=0) * xp.maximum(xp.abs(x), 0.1) < _FAINT * size
        step = xp.linalg.lstsq(slopes, -errors)[0]
        reach = xp.max(xp.abs(step) / (xp.abs(x) + _PROBE))
        ahead = xp.clip(x + step * _PROBE / xp.maximum(reach, _PROBE), *problem.bounds)
        # The tree's own bounds only keep the search sane, unless they are a true edge such as 0.
        low, high = (xp.isclose(x, y, rtol=2e-6, atol=0) & (y != 0) for y in problem.bounds)
        is_short = (xp.sum(problem.scales > 0) <= len(x)) & (xp.linalg.norm(errors) > _WIDE * size)
        stops = ~pricer.is_valid(ahead), (low | high) & ~limited, is_short & ~limited.any()
        return cls(is_perfect, idle, faint, *stops)

    def is_good(self, status: Array) -> Array:
        """Under a trace, a number that nothing depends on is taken to be stuck."""
        is_clear = ~(self.idle.any() | self.is_blocked | self.ran_out.any() | self.is_short)
        return self.is_perfect | ((status == ARRIVED) & is_clear)

    def in_words(
        self, result: Result, problem: Problem, pricer: Pricer
    ) -> tuple[str | None, list[str]]:
        """Why the fit cannot be trusted, if so; and the numbers that the quotes leave open."""
        names, idle, failure = np.repeat(pricer.names, pricer.sizes), self.idle, None
        if self.is_perfect:
            return None, names[idle | self.faint].tolist()
        if result.status == TIRED:
            failure = f"it stopped after {problem.most} pricings"
        elif result.status == UNSETTLED:
            failure = "the early-exercise premiums did not settle"
        elif idle.all() or (idle.any() and not _is_irrelevant(result.point, problem, pricer, idle)):
            failure = f"no quote depends on {names[idle][0]} here; try another start"
        elif self.is_blocked:
            failure = (
                "it stopped at the edge of where the tree is valid, as at an arbitrage limit: "
                "use more steps or Auto, or check the quotes"
            )
        elif self.ran_out.any():
            name = names[self.ran_out][0]
            failure = f"{name} ran to the end of its range: the quotes cannot be fitted"
        elif self.is_short:
            failure = "its best values miss the quotes by over 1%: check them, or try another start"
        return failure, names[idle].tolist()


def _is_irrelevant(point: Point, problem: Problem, pricer: Pricer, idle: np.ndarray) -> bool:
    """Whether other values of these numbers change nothing, and so they are not merely stuck."""
    others = [np.where(idle, x * point.x + 0.1 * (x - 1), point.x) for x in (0.5, 2.0)]
    others = [x for other in others if pricer.is_valid(x := np.clip(other, *problem.bounds))]
    slopes = (problem.scales[:, None] * pricer.jacobian(other) for other in others)
    return bool(others) and all(np.allclose(x, point.slopes, rtol=1e-6, atol=1e-10) for x in slopes)
