"""A fit of implied vols, as a few fits of prices.

Near a model's price p, whose implied vol is s, the error in vol is (price - target) / vega(s), with
target = p - vega(s) * (s - the quote's vol). Each round fits those targets, with those weights.
Once they stand still, the squared errors in vol are least.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxtree.calibration._fit import Fit, fit_of, remarks_of
from jaxtree.calibration._request import FitInputs
from jaxtree.calibration._sensitivity import SmallOptimum
from jaxtree.core._numerics import namespace
from jaxtree.core._pytree import Array
from jaxtree.runtime._iteration import fetched, loop
from jaxtree.trees._auto import Auto
from jaxtree.verbs._implied_vol import implied_vol
from jaxtree.verbs._pricing import price

_MOST_ROUNDS = 25
_BUMP = 1e-3  # of a vol


def _vols_and_slopes(prices: Array, request: FitInputs) -> tuple[Array, Array, Array]:
    """The implied vols, and the prices' first two derivatives in them."""
    vols = fetched(implied_vol(prices, request.option, request.market).vol)
    bumped = Auto(namespace(vols).stack([vols * (1 + x) for x in (_BUMP, 0, -_BUMP)]))
    higher, here, lower = fetched(price(request.option, request.market, bumped, errors="nan"))
    step = _BUMP * vols
    return vols, (higher - lower) / (2 * step), (higher - 2 * here + lower) / step**2


class Rounds(NamedTuple):
    found: Any  # by the last fit of prices
    number: Array
    is_settled: Array
    cost: Array
    targets: Array  # for the next round, as are the vegas
    vegas: Array
    prices: Array
    per_quote: Array  # how the last round's targets move with the quotes
    bends: Array  # each error times its second derivative in its price


def in_vols(
    fit_prices: Callable[[Any, Array, Array], tuple[Any, Array]],
    before: Any,
    request: FitInputs,
    usual: float,
) -> Rounds:
    """`fit_prices` takes what it found `before`, targets and weights; it also gives the prices."""
    quotes, tolerance = request.quotes, max(request.controls.tolerance or 0, usual)
    quoted, own_vegas, _ = _vols_and_slopes(quotes, request)
    xp = namespace(quoted)
    if xp is np and (lacking := ~(own_vegas > 0).ravel()).any():
        at = np.argmax(lacking)
        raise ValueError(
            f"quotes at index {at} is {quotes.ravel()[at]:g}, which has no implied vol to fit: "
            "leave it out, or use weights='vega'"
        )

    def once(last: Rounds) -> Rounds:
        found, prices = fit_prices(last.found, last.targets, last.vegas**-2.0)
        vols, slopes, volgas = _vols_and_slopes(prices, request)
        cost = xp.nanmean((vols - quoted) ** 2)
        is_settled = ~(xp.abs(cost - last.cost) > tolerance * cost + 1e-16) & (last.number > 0)
        # Far below a quote's vol the line is too steep to follow, so the quote's own serves.
        is_near = slopes > 1e-6 * own_vegas
        vegas = xp.where(is_near, slopes, own_vegas * xp.where(prices < quotes, 0.1, 1.0))
        targets = xp.where(is_near, prices - vegas * (vols - quoted), quotes)
        rest = prices, last.vegas / own_vegas, xp.nan_to_num((quoted - vols) * volgas / slopes**3)
        return Rounds(found, last.number + 1, is_settled, cost, targets, vegas, *rest)

    # No quote is to rule the first round, which may start far from it.
    vegas, zeros = xp.maximum(own_vegas, 0.01 * own_vegas.max()), xp.zeros(np.shape(quoted))
    start = Rounds(before, 0, np.False_, np.inf, quotes, vegas, *[zeros] * 3)
    with np.errstate(all="ignore"):
        last = loop(lambda x: ~x.is_settled & (x.number < _MOST_ROUNDS), once, start)
    return last._replace(is_settled=last.is_settled & xp.isfinite(last.cost))


def fit_vols(
    fitter: Callable[[FitInputs], Fit], request: FitInputs, usual: float, *, goes_on: bool = False
) -> Fit:
    """On the host. Each round `goes_on` from the last, unless a penalty knows the start."""

    def fit_prices(fits: list[Fit], targets: Array, weights: Array) -> tuple[list[Fit], Array]:
        start = fits[-1].tree if fits and goes_on else request.tree
        fit = fitter(request.weighted(targets, weights)._replace(tree=start))
        return [*fits, fit], targets + fit.residuals

    last = in_vols(fit_prices, [], request, usual)
    fit, steps = last.found[-1], sum(fit.iterations for fit in last.found)
    if isinstance(optimum := fit._optimum, SmallOptimum):  # noqa: SLF001
        optimum = optimum._replace(bends=last.bends.ravel())
    failure = None if last.is_settled else "the errors in vol did not settle"
    failure, remarks = failure if fit.converged else fit.message, remarks_of(fit)
    terms = last.prices - request.quotes, steps, optimum, failure, remarks, fit.standard_errors
    made = fit_of(fit.tree, request.market, *terms)
    vars(made)["_per_quote"] = last.per_quote
    return made
