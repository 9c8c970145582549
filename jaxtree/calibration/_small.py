"""The fit of a model of a few numbers."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxtree.calibration._fit import LEAVES_OPEN, Fit, made
from jaxtree.calibration._objective import Pricer
from jaxtree.calibration._premiums import in_rounds, needs_the_grid
from jaxtree.calibration._search import (
    SMALL_MODEL,
    Problem,
    search,
    standard_errors,
    verdict,
)
from jaxtree.calibration._sensitivity import SmallOptimum
from jaxtree.trees._base import Tree

_FEW_AMERICANS = 100  # quotes, up to which Heston's grid is worth differentiating
_ROUND_TOLERANCE = 1e-7


def fit_small(
    tree: Tree, pricer: Pricer, problem: Problem, start: Any, tolerance: float, limited: set[str]
) -> Fit:
    names = np.repeat(pricer.names, [int(np.prod(shape)) for shape in pricer.shapes])
    if needs_the_grid(pricer) and len(start) <= SMALL_MODEL:
        loose = max(tolerance, _ROUND_TOLERANCE)
        result, steps = in_rounds(
            pricer, lambda quick, x: problem.solve(quick, True, x, loose), start, problem.scales
        )
        if len(problem.quotes) <= _FEW_AMERICANS:  # the grid's own Jacobian has the last word
            result = problem.solve(pricer, True, result.x, loose)
            steps += result.njev
    else:
        result, steps = search(problem, pricer, start, tolerance)
    residuals, errors = result.prices - problem.quotes, None
    if len(start) <= SMALL_MODEL:
        found = pricer.split(standard_errors(result, problem.scales > 0))
        errors = dict(zip(pricer.names, found, strict=True))
    optimum = SmallOptimum(pricer, result.x, problem.scales, residuals, problem.bounds)
    failure, loose_ends = verdict(result, problem, pricer, names, limited)
    listed = ", ".join(dict.fromkeys(loose_ends))
    remark = f", but {LEAVES_OPEN} {listed}" * bool(listed)
    return made(optimum, tree, residuals, steps, failure, errors, remark)
