"""The verb `calibrate`."""

from __future__ import annotations

import contextvars
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtree._pytree import Numbers, as_numbers
from jaxtree.calibration._objective import ForwardPricer, Pricer
from jaxtree.contracts._market import VOL_BOUNDS, Market, flattened_to
from jaxtree.contracts._option import Option
from jaxtree.runtime._plan import take_apart
from jaxtree.trees._auto import Auto, LocalVol
from jaxtree.trees._base import Tree
from jaxtree.verbs._implied_vol import implied_vol
from jaxtree.verbs._pricing import book_of, price

Vector = Callable[[np.ndarray], np.ndarray]

_SMALL_MODEL = 20  # parameters, up to which standard errors are given
_SAMPLE = 300  # quotes on which a large fit finds its way first
_PROBE = 1e-4  # relative: far beyond the search's last step, and far within any useful fit


class Fit(NamedTuple):
    """What `calibrate` found. Look at `converged` before you use `tree`."""

    tree: Tree
    residuals: np.ndarray  # model price less quote, unweighted
    mse: float
    iterations: int
    converged: bool
    message: str
    standard_errors: dict[str, Any] | None  # by the name of each fitted number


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
        raise ValueError(f"weights is {weights!r}: use 'plain', 'vega', 'spread' or an array")
    if bid is None or ask is None:
        raise ValueError("weights='spread' needs bid and ask")
    spread = np.broadcast_to(as_numbers(ask, "ask") - as_numbers(bid, "bid"), quotes.shape)
    if not (np.all(spread >= 0) and spread.any()):
        raise ValueError("weights='spread' needs every bid and ask, with no ask below its bid")
    return 2 / np.maximum(spread, spread[spread > 0].min())


def _roughness(shape: tuple[int, ...]) -> np.ndarray:
    """Differences of a grid: second ones along spot and, more lightly, first ones in both ways."""
    times, spots = (np.eye(size) for size in shape)
    return np.concatenate(
        [
            np.kron(times, np.diff(spots, 2, axis=0)),
            0.15 * np.kron(times, np.diff(spots, axis=0)),
            0.3 * np.kron(np.diff(times, axis=0), spots),
        ]
    )


class _Problem(NamedTuple):
    quotes: np.ndarray
    scales: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray]
    penalty: np.ndarray | None  # acts on the log of the vector, which is then what is searched
    loss: str
    most: int

    def solve(self, prices: Vector, jacobian: Vector, start: np.ndarray, tolerance: float) -> Any:
        from scipy.optimize import least_squares

        penalty = self.penalty
        inward, outward = (np.array, np.array) if penalty is None else (np.log, np.exp)

        def residuals(x: np.ndarray) -> np.ndarray:
            found = self.scales * (prices(outward(x)) - self.quotes)
            return found if penalty is None else np.concatenate([found, penalty @ x])

        def slopes(x: np.ndarray) -> np.ndarray:
            found = self.scales[:, None] * jacobian(outward(x))
            return found if penalty is None else np.concatenate([found * np.exp(x), penalty])

        # A step into the region where the tree is not valid gives NaN, and is cut back.
        low, high = (inward(bound) for bound in self.bounds)
        result = least_squares(
            residuals,
            np.clip(inward(start), low, high),
            slopes,
            (low, high),
            x_scale="jac" if penalty is None else 1.0,
            loss=self.loss,
            ftol=tolerance,
            xtol=1e-10,
            gtol=1e-14,
            max_nfev=self.most,
        )
        result.x = outward(result.x)
        return result


def _fit_small(problem: _Problem, pricer: Pricer, start: np.ndarray) -> tuple[Any, int]:
    weighted, steps = problem.scales > 0, 0
    count = weighted.sum()
    if count > 4 * _SAMPLE and len(start) <= _SMALL_MODEL:
        rows = weighted & (np.random.default_rng(0).random(len(weighted)) < _SAMPLE / count)
        chosen = rows.reshape(pricer.shaped.shape)
        rough = problem._replace(scales=problem.scales * rows).solve(
            lambda x: pricer.prices(x, chosen), lambda x: pricer.jacobian(x, chosen), start, 1e-8
        )
        if np.isfinite(pricer.prices(rough.x)).all():
            start, steps = rough.x, rough.njev
    result = problem.solve(
        pricer.prices, pricer.jacobian, start, 1e-4 if problem.penalty is not None else 1e-11
    )
    return result, steps + result.njev


def _side_by_side(functions: list[Vector], vector: np.ndarray) -> list[np.ndarray]:
    """First calls are mostly compilation, which can use a core each."""
    context = contextvars.copy_context()

    def call(function: Vector) -> np.ndarray:
        with jax.enable_x64(True):
            return context.copy().run(function, vector)

    with ThreadPoolExecutor(len(functions) if jax.process_count() == 1 else 1) as pool:
        return list(pool.map(call, functions))


def _fit_surface(problem: _Problem, pricer: Pricer, start: np.ndarray) -> tuple[Any, int]:
    """Fit by the forward pass, correcting it by each quote's early-exercise premium in turn."""
    forward, steps = ForwardPricer(pricer), 0
    premium = np.subtract(
        *_side_by_side([pricer.prices, forward.prices, forward.jacobian], start)[:2]
    )
    scales = problem.scales
    for turn in range(12):
        result = problem._replace(quotes=problem.quotes - premium, scales=scales).solve(
            forward.prices, forward.jacobian, start, 2e-2
        )
        start, steps, before = result.x, steps + result.njev, premium
        prices = pricer.prices(start)
        premium, misses = prices - forward.prices(start), problem.scales * (prices - problem.quotes)
        change = np.sqrt(np.mean((problem.scales * (premium - before)) ** 2))
        typical = np.sqrt(np.mean(misses**2)) + 1e-5 * np.mean(problem.scales * problem.quotes)
        if problem.loss != "linear" and turn < 2 and np.mean(np.abs(misses) > 1) > 0.01:
            # Quotes at the edge of their bid-ask get a stronger pull; those far beyond it, none.
            scales = scales * np.where((np.abs(misses) > 0.8) & (np.abs(misses) < 4), 2.0, 1.0)
        elif not change > 0.1 * typical:
            return result, steps
    result.success, result.message = False, "the early-exercise premiums did not settle"
    return result, steps


def _valid_start(pricer: Pricer, low: np.ndarray, high: np.ndarray, is_vol: np.ndarray) -> Any:
    """The given start; or, if the tree is not valid there, one with more vol and less else."""
    start = np.clip(pricer.start, low, high)
    for _ in range(8):
        if np.isfinite(pricer.prices(start)).all():
            return start
        start = np.clip(start * np.where(is_vol, 1.3, 0.5), low, high)
    return None


def _standard_errors(result: Any, weighted: np.ndarray) -> np.ndarray:
    slopes, spare = result.jac[weighted], weighted.sum() - len(result.x)
    if spare <= 0 or np.linalg.matrix_rank(slopes) < len(result.x):
        return np.full(len(result.x), np.nan)
    variance = np.sum(result.fun[weighted] ** 2) / spare
    return np.sqrt(variance * np.sum(np.linalg.pinv(slopes) ** 2, axis=1))


def _is_blocked(result: Any, problem: _Problem, pricer: Pricer) -> bool:
    """Whether the search stopped only because the tree is not valid a step further on."""
    step = np.linalg.lstsq(result.jac, -result.fun)[0]
    size = np.max(np.abs(step) / (np.abs(result.x) + _PROBE))
    ahead = np.clip(result.x + step * min(_PROBE / max(size, 1e-300), 1), *problem.bounds)
    return not np.isfinite(pricer.prices(ahead)).all()


def _verdict(
    result: Any, problem: _Problem, pricer: Pricer, names: np.ndarray, limited: set[str]
) -> str | None:
    """Why the fit cannot be trusted, if so."""
    if not result.success:
        return str(result.message) if result.status else f"it stopped after {problem.most} pricings"
    if problem.penalty is not None:
        return None
    if (idle := ~np.any(np.abs(result.jac) > 1e-10, axis=0)).any():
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


def _calibrate(tree: Tree, pricer: Pricer, problem: _Problem, start: Any, limited: set[str]) -> Fit:
    names = np.repeat(pricer.names, [int(np.prod(shape)) for shape in pricer.shapes])
    search = _fit_surface if ForwardPricer.suits(pricer) else _fit_small
    result, steps = search(problem, pricer, start)
    residuals = (pricer.prices(result.x) - problem.quotes).reshape(pricer.shaped.shape)
    failure = _verdict(result, problem, pricer, names, limited)
    errors = None
    if len(start) <= _SMALL_MODEL and problem.penalty is None:
        found = pricer.split(_standard_errors(result, problem.scales > 0))
        errors = dict(zip(pricer.names, found, strict=True))
    fitted = pricer.fitted(tree, result.x)
    mse = float(np.mean(residuals**2))
    return Fit(fitted, residuals, mse, steps, failure is None, failure or "converged", errors)


def calibrate(
    tree: Tree,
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
) -> Fit:
    """Fit a tree's numbers to quoted prices by least squares, starting from its own. In float64.

    Args:
        fit: The names of the numbers to fit. The default is `vol`, with `alpha` on Brogi's tree,
            and the `vols` of a `VolCurve` or a `LocalVol`.
        bounds: The lowest and highest value, by name.
        weights: `"plain"`; `"vega"`, which fits vols; `"spread"`, which measures each error in
            half-spreads and needs `bid` and `ask`; or a weight for each squared error.
        smoothness: Scales the penalty on the roughness of a `LocalVol`.
        max_iterations: How many pricings the search may make.

    >>> import jaxtree as jt
    >>> calls, market = jt.Option("call", [90, 100, 110], 1.0), jt.Market(100.0, 0.05)
    >>> fit = jt.calibrate(jt.Auto(vol=0.5), [16.70, 10.45, 6.04], calls, market)
    >>> print(fit.converged, f"{fit.tree.vol:.3f}")
    True 0.200
    """
    with jax.enable_x64(True):
        tree, option, market, quotes = jax.tree.map(
            lambda x: as_numbers(jax.device_get(x), "an input"),
            (tree, option, market, as_numbers(quotes, "quotes")),
        )
        book = book_of(option, market, tree)
        shape = take_apart(book._with(quotes=quotes))[0].shape
        book = book._with(strike=np.broadcast_to(book.strike, shape))
        pricer = Pricer(book, [fit] if isinstance(fit, str) else list(fit or tree.fitted_fields()))
        quotes = np.broadcast_to(quotes, pricer.shaped.shape)
        if quotes.size == 0:
            raise ValueError("there are no quotes to fit")
        if (bad := ~np.isfinite(quotes.ravel())).any():
            raise ValueError(
                f"quotes at index {np.argmax(bad)} is {quotes.ravel()[bad][0]}: leave it out"
            )
        bounds = dict(bounds or {})
        for name, pair in bounds.items():
            if name not in pricer.names or not pair[0] < pair[1]:
                raise ValueError(
                    f"bounds for {name} are {pair}: give (low, high) for one of {pricer.names}"
                )
        sizes = [int(np.prod(shape)) for shape in pricer.shapes]
        pairs = [bounds.get(*usual) for usual in zip(pricer.names, pricer.bounds, strict=True)]
        low, high = np.repeat(np.array(pairs, float), sizes, axis=0).T
        is_vol = np.repeat([pair == VOL_BOUNDS for pair in pricer.bounds], sizes)
        start = _valid_start(pricer, low, high, is_vol)
        if start is None:
            price(option, market, tree)  # raises, and names the cause
            raise ValueError("the tree is not valid anywhere near its start, within these bounds")
        scales = _scales(weights, quotes, bid, ask, option, market).ravel()
        penalty, loss = None, "linear"
        if isinstance(tree, LocalVol) and pricer.names == ["vols"]:
            # In units of what a vol point costs a typical quote, so that it suits any weights.
            unit = 0.01 * np.median((scales * _vegas(quotes, option, market).ravel())[scales > 0])
            penalty, low = (
                smoothness * unit * 0.6 * _roughness(np.shape(tree.vols)),
                np.maximum(low, 1e-4),
            )
            # Many half-spreads away, a quote is more likely stale than informative.
            loss = "soft_l1" if isinstance(weights, str) and weights == "spread" else loss
        problem = _Problem(quotes.ravel(), scales, (low, high), penalty, loss, max_iterations)
        return _calibrate(tree, pricer, problem, start, set(bounds))
