"""The fit of a model of a few numbers, on the host.

Heston's model or jumps on many American quotes take few pricings on a grid. The search runs on the
European formula, plus each quote's gap to its true price, which is taken as linear in the fitted
numbers. Each round prices once more, and mends the gap's slopes along its step (Broyden, 1965).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from jaxtree.calibration._fit import Fit, fit_of
from jaxtree.calibration._in_vols import fit_vols
from jaxtree.calibration._pricer import Pricer
from jaxtree.calibration._request import FitInputs
from jaxtree.calibration._sensitivity import SmallOptimum
from jaxtree.calibration._weights import weights_of
from jaxtree.calibration.parameters._search import NO_START, UNSETTLED, Point, Problem, Result
from jaxtree.calibration.parameters._verdict import Verdict, standard_errors
from jaxtree.contracts import _features as has
from jaxtree.contracts._market import VOL_BOUNDS
from jaxtree.core._notes import note
from jaxtree.core._pytree import Array
from jaxtree.trees._heston import Heston
from jaxtree.trees._jumps import JumpDiffusion
from jaxtree.verbs._pricing import price

SMALL_MODEL = 20  # parameters, up to which standard errors are given
TOLERANCE, ROUND_TOLERANCE = 1e-11, 1e-7
_FEW_AMERICANS = 100  # quotes, up to which Heston's grid is worth differentiating
_SAMPLE = 300  # quotes on which a large fit finds its way first
_MOST_ROUNDS = 20
_SETTLED = 0.02  # what a round may still change the scaled prices by, as a share of their errors
_EXACT = 1e-7  # of spot: or by this much, for quotes that can be met


def needs_the_grid(pricer: Pricer) -> bool:
    book = pricer.book
    early = np.any(book.american) or book.features & {has.EXERCISE_DATES, has.SPOT_DROP}
    return isinstance(book.tree, Heston | JumpDiffusion) and bool(early)


class ByFormula(Pricer):
    """The formula's prices, plus the gaps as they are known so far."""

    def __init__(self, exact: Pricer):
        book, paid = exact.book, exact.book.dividends
        if paid is not None and paid.model == "spot_drop":
            paid = paid._with(model="escrowed")
        european = book._with(american=0.0, may_be_american=False, bermudan=None, dividends=paid)
        super().__init__(european, exact.names, exact.market)
        self.known, self.gaps = self.start, np.zeros(len(self.entries))
        self.slopes = np.zeros((len(self.entries), len(self.start)))

    def with_jacobian(
        self, vector: np.ndarray, rows: Array = True
    ) -> tuple[np.ndarray, np.ndarray]:
        prices, jacobian = super().with_jacobian(vector, rows)
        return prices + self.gaps + self.slopes @ (vector - self.known), jacobian + self.slopes

    def learn(self, vector: np.ndarray, surprise: np.ndarray, sizes: np.ndarray | None) -> None:
        """That the prices here are higher by this `surprise`. `sizes` weigh the fitted numbers."""
        step = vector - self.known
        self.known, self.gaps = vector, self.gaps + self.slopes @ step + surprise
        if sizes is not None and step.any():
            self.slopes = self.slopes + np.outer(surprise, step * sizes**2) / np.sum(
                (step * sizes) ** 2
            )


def in_rounds(
    exact: Pricer,
    search: Callable[[Pricer, np.ndarray], Result],
    start: np.ndarray,
    scales: np.ndarray,
) -> Result:
    """The last search's result, with the grid's prices and the count of them."""
    quick = ByFormula(exact)
    result, least = search(quick, start), _EXACT * np.max(exact.book.spot) * np.linalg.norm(scales)
    if result.status == NO_START:
        return result
    for number in range(1, _MOST_ROUNDS + 1):
        x, guessed, errors, slopes = result.point
        surprise = exact.prices(x) - guessed
        if not np.isfinite(surprise).all():
            return result._replace(pricings=number, status=UNSETTLED if number > 1 else NO_START)
        errors = errors + scales * surprise
        last = Result(Point(x, guessed + surprise, errors, slopes), number, result.status)
        quick.learn(x, surprise, np.linalg.norm(slopes, axis=0) if number > 1 else None)
        result = search(quick, x)
        if np.linalg.norm(result.point.errors - errors) < _SETTLED * np.linalg.norm(errors) + least:
            return last
    return last._replace(status=UNSETTLED)


def pricer_of(request: FitInputs) -> Pricer:
    names = request.controls.names or request.tree.fitted_fields()
    return Pricer(request.book, names, request.market, getattr(request.tree, "clock", None))


def bounds_of(request: FitInputs, pricer: Pricer) -> tuple[np.ndarray, np.ndarray]:
    for name, pair in (given := dict(request.controls.bounds)).items():
        if name not in pricer.names or len(pair) != 2 or not pair[0] < pair[1]:
            raise ValueError(
                f"bounds for {name} are {pair}: give (low, high) for one of {pricer.names}"
            )
    pairs = [given.get(*usual) for usual in zip(pricer.names, pricer.bounds, strict=True)]
    low, high = np.repeat(np.array(pairs, float), pricer.sizes, axis=0).T
    return low, high


def problem_of(request: FitInputs, pricer: Pricer) -> Problem:
    # A tree that is not valid at its start usually needs more vol, and less of all else.
    retreat = [
        1.0 if name.startswith("market.") else 1.3 if pair == VOL_BOUNDS else 0.5
        for name, pair in zip(pricer.names, pricer.bounds, strict=True)
    ]
    bounds, scales = bounds_of(request, pricer), weights_of(request) ** 0.5
    most, retreats = request.controls.most, np.repeat(retreat, pricer.sizes)
    return Problem(request.quotes.ravel(), scales, bounds, most, retreats)


def verdict_on(result: Result, request: FitInputs, problem: Problem, pricer: Pricer) -> Verdict:
    limited = [name in dict(request.controls.bounds) for name in pricer.names]
    return Verdict.of(result.point, problem, pricer, np.repeat(limited, pricer.sizes))


def _after(first: Result, second: Result) -> Result:
    return second._replace(pricings=first.pricings + second.pricings)


def _searched(problem: Problem, pricer: Pricer, tolerance: float) -> Result:
    def whole(pricer: Pricer, start: Array) -> Result:
        return problem.solve(lambda x, _: pricer.with_jacobian(x), start, tolerance)

    weighted, is_small = problem.scales > 0, len(pricer.start) <= SMALL_MODEL
    if is_small and needs_the_grid(pricer):
        tolerance = max(tolerance, ROUND_TOLERANCE)
        result = in_rounds(pricer, whole, pricer.start, problem.scales)
        if len(weighted) > _FEW_AMERICANS or result.status == NO_START:
            return result
        return _after(result, whole(pricer, result.point.x))  # the grid has the last word
    if is_small and weighted.sum() > 4 * _SAMPLE:
        rows = np.random.default_rng(0).random(len(weighted)) < _SAMPLE / weighted.sum()
        sample, rows = problem._replace(scales=problem.scales * rows), rows & weighted
        rows = rows.reshape(pricer.shaped.shape)
        rough = sample.solve(lambda x, _: pricer.with_jacobian(x, rows), pricer.start, tolerance)
        if pricer.is_valid(rough.point.x):  # for every quote
            return _after(rough, whole(pricer, rough.point.x))
    return whole(pricer, pricer.start)


def fit_small(request: FitInputs) -> Fit:
    if request.controls.weights == "vol":
        return fit_vols(fit_small, request, ROUND_TOLERANCE, goes_on=True)
    pricer = pricer_of(request)
    problem = problem_of(request, pricer)
    result = _searched(problem, pricer, request.controls.tolerance or TOLERANCE)
    if result.status == NO_START:
        price(request.option, request.market, request.tree)  # raises, and names the cause
        raise ValueError("the tree is not valid anywhere near its start, within these bounds")
    x, residuals, errors = result.point.x, result.point.prices - problem.quotes, None
    if len(x) <= SMALL_MODEL:
        found = pricer.split(standard_errors(result.point, problem.scales))
        errors = dict(zip(pricer.names, found, strict=True))
    verdict = verdict_on(result, request, problem, pricer)
    failure, loose_ends = verdict.in_words(result, problem, pricer)
    names = ", ".join(dict.fromkeys(loose_ends))
    remarks = [note("left open", "the quotes leave open {names}", names=names)] * bool(names)
    fitted = pricer.fitted(request.tree, x), pricer.fitted_market(request.market, x)
    optimum = SmallOptimum(pricer, x, problem.scales, residuals, problem.bounds)
    residuals = residuals.reshape(pricer.shaped.shape)
    return fit_of(*fitted, residuals, result.pricings, optimum, failure, remarks, errors)
