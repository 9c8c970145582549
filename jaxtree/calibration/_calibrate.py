"""The verb `calibrate`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxtree._alignment import require_aligned
from jaxtree._pytree import Numbers, as_numbers
from jaxtree.calibration._black import time_value
from jaxtree.calibration._objective import Pricer
from jaxtree.calibration._premiums import in_rounds, needs_the_grid
from jaxtree.calibration._search import (
    SMALL_MODEL,
    Problem,
    search,
    standard_errors,
    valid_start,
    verdict,
)
from jaxtree.calibration._sensitivity import SmallOptimum, SmileOptimum, SurfaceOptimum
from jaxtree.calibration._smiles import Smiles
from jaxtree.calibration._spline_fit import Settings
from jaxtree.calibration._surface import Surface, forward_pass, quoted_strikes, roughness
from jaxtree.calibration._vol_surface import SplineOptimum, SurfaceProblem, remarks_on
from jaxtree.calibration._vols import fit_vols
from jaxtree.contracts._market import VOL_BOUNDS, Market, flattened_to
from jaxtree.contracts._option import Option
from jaxtree.runtime._plan import take_apart
from jaxtree.trees._auto import Auto
from jaxtree.trees._base import Tree
from jaxtree.trees._local_vol import LocalVol
from jaxtree.trees._svi import SVI
from jaxtree.trees._vol_surface import VolSurface
from jaxtree.verbs._greeks import greeks
from jaxtree.verbs._implied_vol import implied_vol
from jaxtree.verbs._pricing import book_of, price, refuse_bad

_FEW_AMERICANS = 100  # quotes, up to which Heston's grid is worth differentiating
_TOLERANCE, _ROUND_TOLERANCE, _SURFACE_TOLERANCE, _SMILE_TOLERANCE = 1e-11, 1e-7, 1e-2, 1e-4
_SPLINE_TOLERANCE = 1e-9
_STIFFNESS = (
    0.6  # a second difference of 1 in log vol costs as much as an error of these vol points
)
LEAVES_OPEN = "the quotes leave open"


Fitted = TypeVar("Fitted", bound=Tree)


class _Found(NamedTuple, Generic[Fitted]):
    tree: Fitted
    residuals: np.ndarray
    mse: float
    iterations: int
    converged: bool
    message: str
    standard_errors: dict[str, Any] | None


class Fit(_Found[Fitted]):
    """What `calibrate` found. Look at `converged` before you use `tree`.

    Attributes:
        tree: The fitted tree, of the same class as the start.
        residuals: Each model price less its quote, in money, unweighted.
        mse: Their mean square.
        iterations: How many pricings the search made.
        converged: Whether it reached an optimum.
        message: If not, why. If so, it names any numbers that the quotes leave open.
        standard_errors: By the name of each fitted number, in its own units; None for a model of
            more than 20 numbers.

    >>> import jaxtree as jt
    >>> calls, market = jt.Option("call", [90, 100, 110], 1.0), jt.Market(100.0, 0.05)
    >>> fit = jt.calibrate(jt.Auto(vol=0.5), [16.8, 10.4, 6.0], calls, market)
    >>> print(f"vol {fit.tree.vol:.3f} +- {fit.standard_errors['vol']:.3f}")
    vol 0.200 +- 0.001
    """

    _optimum: SmallOptimum | SurfaceOptimum | SmileOptimum | SplineOptimum | None = None
    _per_quote: Any = 1.0  # how what was fitted moves with each quote

    def __reduce__(self) -> Any:
        return Fit, tuple(self)

    def quote_vega(self, option: Option, market: Market, quantity: Numbers = 1.0) -> np.ndarray:
        """The change in a book's value, on the fitted tree, for a rise of 1 in each quote.

        So selling that many of each quoted option hedges the book against any move of the model.
        It has the shape of `residuals`, and holds the market and the fit's weights as they are.
        """
        if self._optimum is None or not self.converged:
            raise ValueError("quote_vega needs a fit that has converged, as calibrate gave it")
        with jax.enable_x64(True):
            option, market = _concrete((option, market))
            book = book_of(option, market, self.tree)
            shape = take_apart(book._with(quotes=as_numbers(quantity, "quantity")))[0].shape
            strike, sizes = (
                np.broadcast_to(x, shape) for x in (book.strike, as_numbers(quantity, "quantity"))
            )
            if isinstance(self._optimum, SplineOptimum):
                vegas = sizes * np.asarray(greeks(option, market, self.tree).vega)
                return self._optimum.to_quotes(book._with(strike=strike), vegas)
            if isinstance(self._optimum, SmileOptimum):
                vegas = np.ravel(sizes * np.asarray(greeks(option, market, self.tree).vega))
                gradient = self._optimum.vol_slopes(strike, book) @ vegas
            else:
                pricer = Pricer(book._with(strike=strike), self._optimum.pricer.names)
                prices, jacobian = pricer.with_jacobian(pricer.start)
                if np.isnan(prices).any():
                    price(option, market, self.tree)  # raises, and names the cause
                gradient = sizes.ravel() @ jacobian
            found = self._optimum.to_quotes(gradient).reshape(np.shape(self.residuals))
            return found * self._per_quote


def _concrete(inputs: Any) -> Any:
    def on_host(leaf: Any) -> Any:
        is_float = isinstance(leaf, np.ndarray | jax.Array) and jnp.issubdtype(
            leaf.dtype, jnp.floating
        )
        return as_numbers(jax.device_get(leaf), "an input") if is_float else leaf

    return jax.tree.map(on_host, inputs)


def _vegas(quotes: np.ndarray, option: Option, market: Market) -> np.ndarray:
    """Black-Scholes vegas at the quotes' own vols, floored so that no quote rules the fit."""
    european = Option(option.kind, option.strike, option.expiry)
    rates = (flattened_to(level, option.expiry) for level in (market.rate, market.dividend_yield))
    market = market._with(
        dividends=None, **dict(zip(("rate", "dividend_yield"), rates, strict=True))
    )
    vols = np.asarray(implied_vol(quotes, european, market).vol)
    vols = np.where(np.isnan(vols), np.nanmedian(vols) if np.isfinite(vols).any() else 0.2, vols)
    higher, lower = (np.asarray(price(european, market, Auto(vols * x))) for x in (1.001, 0.999))
    vegas = (higher - lower) / (0.002 * vols)
    return np.maximum(vegas, 0.01 * vegas.max() + 1e-12)


def _scales(weights: Any, quotes: np.ndarray, bid: Any, ask: Any, *contracts: Any) -> np.ndarray:
    """What each residual is multiplied by."""
    if not isinstance(weights, str):
        given = np.broadcast_to(as_numbers(weights, "weights"), quotes.shape)
        if not (np.all(np.isfinite(given) & (given >= 0)) and given.any()):
            raise ValueError("weights must be finite, 0 or more, and not all 0")
        return np.sqrt(given)
    if weights == "plain":
        return np.ones_like(quotes)
    if weights == "vega":
        return 1 / _vegas(quotes, *contracts)
    if weights != "spread":
        raise ValueError(
            f"weights is {weights!r}: use 'plain', 'vol', 'vega', 'spread' or an array"
        )
    if bid is None or ask is None:
        raise ValueError("weights='spread' needs bid and ask")
    spread = np.broadcast_to(as_numbers(ask, "ask") - as_numbers(bid, "bid"), quotes.shape)
    if not (np.all(spread >= 0) and spread.any()):
        raise ValueError("weights='spread' needs every bid and ask, with no ask below its bid")
    return 2 / np.maximum(spread, spread[spread > 0].min())


def _fit(
    optimum: SmallOptimum | SurfaceOptimum,
    tree: Tree,
    residuals: np.ndarray,
    steps: int,
    failure: str | None,
    errors: Any = None,
    remark: str = "",
) -> Fit:
    fitted, mse = optimum.pricer.fitted(tree, optimum.vector), float(np.mean(residuals**2))
    residuals = residuals.reshape(optimum.pricer.shaped.shape)
    message = failure or f"converged{remark}"
    fit = Fit(fitted, residuals, mse, steps, failure is None, message, errors)
    vars(fit)["_optimum"] = optimum
    return fit


def _fit_small(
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
    return _fit(optimum, tree, residuals, steps, failure, errors, remark)


def _fit_surface(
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
    return _fit(SurfaceOptimum(surface, vols, prices), tree, prices - quotes, steps, failure)


def _fit_smiles(
    tree: SVI,
    option: Option,
    market: Market,
    problem: Problem,
    by_spread: bool,
    smoothness: float,
    tolerance: float | None,
) -> Fit:
    quotes, scales, _, most = problem
    vols = np.asarray(implied_vol(quotes, option, market).vol)
    strike, expiry = (
        np.broadcast_to(x, quotes.shape).ravel() for x in (option.strike, option.expiry)
    )
    number = np.argmin(np.abs(expiry[:, None] - tree.times), axis=1)
    if not np.allclose(tree.times[number], expiry, rtol=1e-9, atol=0):
        raise ValueError("each quote's expiry must be one of the SVI's times")
    if not (has_vol := np.isfinite(vols.ravel()) & (scales > 0)).any():
        raise ValueError("no quote has an implied vol")
    rate = np.broadcast_to(
        flattened_to(market.rate, np.reshape(expiry, quotes.shape)), quotes.shape
    )
    worth, k = (
        tree.forwards[number] * np.exp(-rate.ravel() * expiry),
        np.log(strike / tree.forwards[number]),
    )
    values, vegas = time_value(k, np.where(has_vol, vols.ravel(), 0.2) * np.sqrt(expiry))
    scales, vegas = scales * worth * has_vol, vegas * np.sqrt(expiry)
    unit = 0.01 * np.median((scales * vegas)[has_vol])
    smiles = Smiles(tree._with(shift=0.0), number, k, values, scales, by_spread, unit, smoothness)
    smiles, x, steps, failure = smiles.fit(tolerance or _SMILE_TOLERANCE, most)

    def per_quote() -> np.ndarray:
        own = np.ravel(greeks(option, market, Auto(vols), errors="nan").vega)
        return np.where(has_vol, vegas / own, 0.0)

    residuals = np.asarray(price(option, market, fitted := smiles.tree(x))) - quotes
    mse, message = float(np.mean(residuals**2)), failure or "converged"
    fit = Fit(fitted, residuals, mse, steps, failure is None, message, None)
    vars(fit)["_optimum"] = SmileOptimum(smiles, x, per_quote)
    return fit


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
        tree, option, market, quotes = _concrete(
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
            says = _scales("plain" if in_vols else weights, quotes, bid, ask) ** 2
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
            scales = _scales(weights, quotes, bid, ask, option, market).ravel()
            problem = Problem(quotes, scales, (np.zeros(0),) * 2, max_iterations)
            return _fit_smiles(tree, option, market, problem, by_spread, smoothness, tolerance)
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
            scales = _scales(weights, quotes, bid, ask, option, market).ravel()
            problem = Problem(quotes.ravel(), scales, (np.maximum(low, 1e-4), high), max_iterations)
            vegas = _vegas(quotes, option, market)
            return _fit_surface(
                tree, pricer, problem, vegas.ravel(), by_spread, smoothness, tolerance
            )
        is_vol = np.repeat([pair == VOL_BOUNDS for pair in pricer.bounds], sizes)
        start = valid_start(pricer, low, high, is_vol)
        if start is None:
            price(option, market, tree)  # raises, and names the cause
            raise ValueError("the tree is not valid anywhere near its start, within these bounds")
        scales = _scales(weights, quotes, bid, ask, option, market).ravel()
        problem = Problem(quotes.ravel(), scales, (low, high), max_iterations)
        return _fit_small(tree, pricer, problem, start, tolerance or _TOLERANCE, set(bounds))
