"""Heston's model or jumps on many American quotes, with few pricings on a grid.

The search runs on the European formula, plus each quote's gap to its true price. That gap is taken
as linear in the fitted numbers. Each round prices once more, and mends the gap's slopes along the
step just taken (Broyden, 1965).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from jaxtree.calibration._pricer import Pricer
from jaxtree.calibration.parameters._search import NO_START, UNSETTLED, Point, Result
from jaxtree.contracts import _features as has
from jaxtree.core._pytree import Array
from jaxtree.trees._heston import Heston
from jaxtree.trees._jumps import JumpDiffusion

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
