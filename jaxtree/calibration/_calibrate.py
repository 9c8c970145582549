"""The verb `calibrate`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxtree._alignment import require_aligned
from jaxtree._pytree import Numbers, as_numbers
from jaxtree.calibration._fit import Fit, Fitted, concrete
from jaxtree.calibration._local_vol import fit_surface
from jaxtree.calibration._objective import Pricer
from jaxtree.calibration._one_expiry import Settings
from jaxtree.calibration._search import (
    Problem,
    valid_start,
)
from jaxtree.calibration._small import fit_small
from jaxtree.calibration._svi import fit_smiles
from jaxtree.calibration._vol_surface import SplineOptimum, SurfaceProblem, remarks_on
from jaxtree.calibration._vols import fit_vols
from jaxtree.calibration._weights import scales_of, vegas_of
from jaxtree.contracts._market import VOL_BOUNDS, Market
from jaxtree.contracts._option import Option
from jaxtree.runtime._plan import take_apart
from jaxtree.trees._auto import Auto
from jaxtree.trees._local_vol import LocalVol
from jaxtree.trees._svi import SVI
from jaxtree.trees._vol_surface import VolSurface
from jaxtree.verbs._implied_vol import implied_vol
from jaxtree.verbs._pricing import book_of, price, refuse_bad

_SPLINE_TOLERANCE = 1e-9
_TOLERANCE, _SURFACE_TOLERANCE = 1e-11, 1e-2
_ROUND_TOLERANCE = 1e-7


def _fit_vol_surface(problem: SurfaceProblem, quotes: np.ndarray) -> Fit:
    vols = np.asarray(implied_vol(quotes, problem.option, problem.market).vol)
    if not (is_used := (vols.ravel() > 0) & (problem.weights > 0)).any():
        price(problem.option, problem.market, Auto(0.2))  # raises, if a contract is the cause
        raise ValueError("no quote has an implied vol")
    surface, found, _ = problem.fitted(vols)
    residuals = np.asarray(price(problem.option, problem.market, surface)) - quotes
    remarks = remarks_on(found, surface.times)
    if lacking := np.sum(~is_used & (problem.weights > 0)):
        remarks.append(f"{lacking:,} of the quotes have no implied vol, and had no say")
    message = f"converged, but {'; '.join(remarks)}" if remarks else "converged"
    mse, rounds = float(np.mean(residuals**2)), int(found.rounds.max())
    fit = Fit(surface, residuals, mse, rounds, True, message, None)
    vars(fit)["_optimum"] = SplineOptimum(problem, vols)
    return fit


def calibrate(
    tree: Fitted,
    quotes: Numbers,
    option: Option,
    market: Market,
    *,
    fit: Sequence[str] | str | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    weights: str | Numbers = "plain",
    bid: Numbers = None,
    ask: Numbers = None,
    smoothness: float = 1.0,
    max_iterations: int = 100,
    tolerance: float | None = None,
) -> Fit[Fitted]:
    """Fit a tree's numbers to quoted prices by least squares, starting from its own. In float64.

    Args:
        fit: The names of the numbers to fit. The default is `vol`, with `alpha` on Brogi's tree,
            the `vols` of a `VolCurve` or a `LocalVol`, and all of `Heston`'s. An `SVI` has each
            expiry's five fitted, free of arbitrage. A `VolSurface` is made anew from the quotes.
        bounds: The lowest and highest value, by name.
        weights: `"plain"`; `"vol"`, which fits implied vols; `"vega"`, which divides each error in
            price by its quote's vega, taken as 1% of the largest at least; `"spread"`, which
            measures it in half-spreads and needs `bid` and `ask`; or a weight for each square.
            A `VolSurface` is always fitted in vols: by spread where it has a `bid` and an `ask`,
            unless the weights are `"vol"` or `"vega"`.
        smoothness: Scales the penalty on the roughness of a `VolSurface`, a `LocalVol` or an `SVI`.
        max_iterations: How many pricings the search may make.
        tolerance: The search stops when a step gains less than this share of the cost. The
            default is 1e-11, or 0.01 for a `LocalVol`, 1e-9 for a `VolSurface` and 1e-4 for an
            `SVI`.

    >>> import jaxtree as jt
    >>> calls, market = jt.Option("call", [90, 100, 110], 1.0), jt.Market(100.0, 0.05)
    >>> fit = jt.calibrate(jt.Auto(vol=0.5), [16.70, 10.45, 6.04], calls, market)
    >>> print(fit.converged, f"{fit.tree.vol:.3f}")
    True 0.200
    """
    others = {"quotes": quotes, "weights": weights, "bid": bid, "ask": ask}
    require_aligned(option, market, tree, others=others)
    with jax.enable_x64(True):
        tree, option, market, quotes = concrete(
            (tree, option, market, as_numbers(quotes, "quotes"))
        )
        book = book_of(option, market, tree)
        shape = take_apart(book._with(quotes=quotes))[0].shape
        book = book._with(strike=np.broadcast_to(book.strike, shape))
        quotes = np.broadcast_to(quotes, shape)
        if quotes.size == 0:
            raise ValueError("there are no quotes to fit")
        if (bad := ~np.isfinite(quotes.ravel())).any():
            raise ValueError(
                f"quotes at index {np.argmax(bad)} is {quotes.ravel()[bad][0]}: leave it out"
            )
        if isinstance(tree, VolSurface):
            if fit or bounds:
                raise ValueError("a VolSurface is fitted whole: leave out fit and bounds")
            in_vols = isinstance(weights, str) and weights in ("vol", "vega")
            says = scales_of("plain" if in_vols else weights, quotes, bid, ask) ** 2
            says = np.ones(shape) if isinstance(weights, str) else says / says[says > 0].mean()
            sides = [np.nan if x is None or in_vols else as_numbers(x, "bid") for x in (bid, ask)]
            gaps = np.stack([(side - quotes).ravel() for side in sides])
            settings = Settings(smoothness, tolerance or _SPLINE_TOLERANCE, max_iterations)
            wanted = SurfaceProblem(tree, option, market, gaps, says.ravel(), settings)
            return _fit_vol_surface(wanted, quotes)
        if isinstance(weights, str) and weights == "vol":
            is_small = not isinstance(tree, SVI | LocalVol)  # the others' penalties know the start
            terms: dict[str, Any] = {"fit": fit, "bounds": bounds, "smoothness": smoothness}
            terms |= {"tolerance": tolerance, "max_iterations": max_iterations}

            def fit_prices(last: Fit | None, targets: np.ndarray, by: np.ndarray) -> Fit:
                start = last.tree if last and is_small else tree
                return calibrate(start, targets, option, market, weights=by, **terms)

            usual = _ROUND_TOLERANCE if is_small else 5 * _SURFACE_TOLERANCE
            return fit_vols(fit_prices, quotes, option, market, max(tolerance or 0, usual))
        by_spread = isinstance(weights, str) and weights == "spread"
        if isinstance(tree, SVI):
            if fit or bounds:
                raise ValueError(
                    "an SVI is fitted whole, within no arbitrage: leave out fit and bounds"
                )
            scales = scales_of(weights, quotes, bid, ask, option, market).ravel()
            problem = Problem(quotes, scales, (np.zeros(0),) * 2, max_iterations)
            return fit_smiles(tree, option, market, problem, by_spread, smoothness, tolerance)
        pricer = Pricer(book, [fit] if isinstance(fit, str) else list(fit or tree.fitted_fields()))
        bounds = dict(bounds or {})
        for name, pair in bounds.items():
            if name not in pricer.names or not pair[0] < pair[1]:
                raise ValueError(
                    f"bounds for {name} are {pair}: give (low, high) for one of {pricer.names}"
                )
        sizes = [int(np.prod(shape)) for shape in pricer.shapes]
        pairs = [bounds.get(*usual) for usual in zip(pricer.names, pricer.bounds, strict=True)]
        low, high = np.repeat(np.array(pairs, float), sizes, axis=0).T
        if isinstance(tree, LocalVol) and pricer.names == ["vols"]:
            inside = pricer.fitted(tree, np.clip(pricer.start, low, high))
            refuse_bad(option, book._with(tree=inside))
            scales = scales_of(weights, quotes, bid, ask, option, market).ravel()
            problem = Problem(quotes.ravel(), scales, (np.maximum(low, 1e-4), high), max_iterations)
            vegas = vegas_of(quotes, option, market)
            return fit_surface(
                tree, pricer, problem, vegas.ravel(), by_spread, smoothness, tolerance
            )
        is_vol = np.repeat([pair == VOL_BOUNDS for pair in pricer.bounds], sizes)
        start = valid_start(pricer, low, high, is_vol)
        if start is None:
            price(option, market, tree)  # raises, and names the cause
            raise ValueError("the tree is not valid anywhere near its start, within these bounds")
        scales = scales_of(weights, quotes, bid, ask, option, market).ravel()
        problem = Problem(quotes.ravel(), scales, (low, high), max_iterations)
        return fit_small(tree, pricer, problem, start, tolerance or _TOLERANCE, set(bounds))
