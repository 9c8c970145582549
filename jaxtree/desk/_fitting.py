"""From a chain to a market, to the quotes worth fitting, and to a fitted model."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxtree.calibration._calibrate import calibrate
from jaxtree.calibration._fit import LEAVES_OPEN, Fit
from jaxtree.contracts._clock import Clock
from jaxtree.contracts._market import Market
from jaxtree.contracts._option import Option
from jaxtree.core._pickles import public
from jaxtree.core._pytree import Numbers
from jaxtree.desk._clocks import clock_for_a_fit
from jaxtree.desk._filling import contradiction
from jaxtree.desk._market import OWNER, Schedules, markets_of, statuses
from jaxtree.desk._quotes import Filters, Levels, chosen, flat_market, nothing_left, one_underlying
from jaxtree.desk._recipe import Recipe, recipe_of
from jaxtree.desk._starts import HESTON_BOUNDS, first_heston, first_svi
from jaxtree.desk._surfaces import first_surface, summary_of, tame_range
from jaxtree.io._book import IMPLIES_YIELD, PARTS_SETTLEMENTS, SETTLED, reprieved, settled_in
from jaxtree.io._bridge import Frame, as_pandas, like
from jaxtree.io._cells import Conventions
from jaxtree.io._model import Model
from jaxtree.io._reader import FilePath
from jaxtree.io._request import Request
from jaxtree.io._schedules import Source
from jaxtree.io._wording import naming_arguments, told
from jaxtree.reading._frames import chain_of
from jaxtree.trees._auto import Auto
from jaxtree.trees._base import Tree
from jaxtree.trees._brogi import Brogi
from jaxtree.trees._heston import Heston
from jaxtree.trees._local_vol import LocalVol
from jaxtree.trees._svi import SVI
from jaxtree.trees._vol_surface import VolSurface
from jaxtree.verbs._implied_vol import implied_vol

MODELS: dict[str, type[Tree]] = {
    "bs": Auto,
    "brogi": Brogi,
    "local-vol": LocalVol,
    "heston": Heston,
    "svi": SVI,
    "surface": VolSurface,
}
_BASELINE_TOLERANCE, _HESTON_TOLERANCE = 1e-5, 1e-8
_REFIT_TOLERANCE = 0.15  # a refit follows the market, and leaves the polishing that was done


@public
class ChainFit(NamedTuple):
    """What `calibrate_chain` found.

    Attributes:
        model: The tree and the chain's market, ready to price with or to save.
        fit: The `Fit` behind it.
        baseline: The `Fit` of one Black-Scholes vol, to compare with.
        quotes: The chain with `status`, and for the fitted rows `model`, a price, and the annual
            vols `iv` and `model_iv`.
        notes: What was assumed, and any warnings.

    >>> import jaxtree as jt
    >>> chain = jt.read_chain("examples/chain.csv")
    >>> print(jt.calibrate_chain(chain, "bs").quotes.status.mode()[0])
    ok
    """

    model: Model
    fit: Fit
    baseline: Fit
    quotes: pd.DataFrame
    notes: list[str]

    def quote_vega(self, option: Option, quantity: Numbers = 1.0) -> pd.Series:
        """As `Fit.quote_vega`, in the model's market, by the row of each fitted quote."""
        quotes = as_pandas(self.quotes)
        rows, market = quotes.index[quotes["status"] == "ok"], self.model.market
        if not self.model.tree.is_fitted_on_curves:
            market = flat_market(market, option.expiry)
        return pd.Series(self.fit.quote_vega(option, market, quantity), rows, name="quote_vega")


def _option(quotes: pd.DataFrame) -> Option:
    return Option(quotes["kind"], quotes["strike"], quotes["expiry"], quotes["exercise"])


def _vols(prices: Any, quotes: pd.DataFrame, market: Market) -> np.ndarray:
    flat = flat_market(market, quotes["expiry"].to_numpy())
    return np.asarray(implied_vol(prices, _option(quotes), flat).vol)


def _earlier(start: Model | None, model: str) -> Any:
    if start is not None and not isinstance(start.tree, MODELS[model]):
        raise ValueError(
            f"the start is a {type(start.tree).__name__}, and so of no use for {model}"
        )
    return start and start.tree


def record_of(
    status: np.ndarray, model: np.ndarray, quote: np.ndarray, bid: np.ndarray, ask: np.ndarray
) -> dict[str, Any]:
    """From every row's status, and the prices of those that were fitted."""
    inside = ((model >= bid) & (model <= ask))[~np.isnan(bid + ask)]
    return {
        "quotes": len(model),
        "left_out": dict(Counter(status[status != "ok"]).most_common()),
        "mse": float(np.mean((model - quote) ** 2)),
        "inside_bid_ask": float(inside.mean()) if len(inside) else None,
    }


def _record(name: str, fit: Fit, baseline: Fit, quotes: pd.DataFrame) -> dict[str, Any]:
    """The fit in plain numbers, as the summary and the saved model show it."""
    used = quotes[quotes["status"] == "ok"][["model", "price", "bid", "ask"]].to_numpy(float)
    errors = fit.standard_errors or {}
    errors = {name: np.asarray(x).tolist() for name, x in errors.items() if np.isfinite(x).all()}
    return {
        "model": name,
        "converged": fit.converged,
        "message": fit.message,
        "iterations": int(fit.iterations),
        **record_of(quotes["status"].to_numpy(), *used.T),
        "mse": fit.mse,
        "standard_errors": errors,
        "baseline": {"vol": float(baseline.tree.vol), "mse": baseline.mse},  # type: ignore[attr-defined]
    }


def warnings_on(expiry: np.ndarray, is_missed: np.ndarray) -> list[str]:
    """Where a surface says more than its quotes do, or less."""
    times, dates, counts = np.unique(expiry, return_inverse=True, return_counts=True)
    faults = {
        "there are under three quotes, so the smile's shape is borrowed": counts < 3,
        "over a fifth of the quotes are missed, and may be stale": np.bincount(dates, is_missed)
        > counts / 5,
    }
    return [
        f"warning: at {', '.join(f'{365 * time:.4g}' for time in times[x])} days {words}"
        for words, x in faults.items()
        if x.any()
    ]


def dated(tree: Tree, market: Market, today: Any, record: dict[str, Any]) -> Model:
    if pd.notna(today) and today != today.normalize():
        record = record | {"quote_time": today.isoformat()}
    return Model(tree, market, None if pd.isna(today) else f"{today:%Y-%m-%d}", record)


def prepared(
    chain: Frame, dividends: Source | None, curve: Source | None, dividend_yield: float | str | None
) -> tuple[pd.DataFrame, list[str], bool, dict[str, Any]]:
    """A copy; its notes; whether its yield is to be implied; and what to record of its clock."""
    if not isinstance(chain, pd.DataFrame):  # which `read_chain` never gives: read it as a file
        chain = chain_of(as_pandas(chain), Request())[0]
    notes, settled = list(chain.attrs.get("notes", ())), settled_in(chain)
    implied = dividend_yield == "implied" or (dividend_yield is None and IMPLIES_YIELD in settled)
    clock = {PARTS_SETTLEMENTS: True} if PARTS_SETTLEMENTS in settled else {}
    if not (dividends is None and curve is None and dividend_yield is None):
        chain = reprieved(chain)
    chain = chain.reset_index(drop=True).drop(columns=SETTLED, errors="ignore")
    chain.attrs = {}  # pandas would copy them at every step
    if dividend_yield is not None and not implied:
        chain = chain.assign(dividend_yield=float(dividend_yield))
    return chain, notes, implied, clock


def refuse_clock(model: str, events: Any, clock: Any) -> None:
    if model != "surface" and not (events is None and clock is None):
        flag = "--clock" if events is None else "--events"
        raise ValueError(f"the model {model} cannot honour {flag}: fit a surface")


def _market(
    quotes: pd.DataFrame, name: str, today: Any, recipe: Recipe, implied: bool, notes: list[str]
) -> Market:
    """With a warning if the quotes contradict the rate and yield that were given."""
    given = Schedules(recipe, Conventions(), [name]).of(name, today, quotes["expiry"].to_numpy())
    (found,) = markets_of(quotes.assign(**{OWNER: 0}), [given], implied)
    market, curves = found.market, given.curves
    notes += found.notes
    good = quotes[statuses(quotes) == "ok"]
    if ("rate" in quotes or "rate" in curves) and not implied and not good.empty:
        vols = _vols(good["price"], good, market)
        if warning := contradiction(good.assign(iv=vols), market.spot):
            notes.append(f"warning: {warning}")
    return market


def _fitter(
    used: pd.DataFrame, weights: str | None, has_smile: bool, most: int
) -> Callable[..., Fit]:
    sided = used[["bid", "ask"]].notna().all(axis=None) and (used["ask"] > used["bid"]).any()
    return functools.partial(
        calibrate,
        quotes=used["price"],
        option=_option(used),
        weights=weights or ("plain" if not has_smile else "spread" if sided else "vega"),
        bid=used["bid"],
        ask=used["ask"],
        max_iterations=most,
    )


def _previous_spot(chain: pd.DataFrame, market: Market, notes: list[str]) -> float:
    if "previous_spot" in chain and chain["previous_spot"].notna().any():
        return float(chain["previous_spot"].median())
    notes.append("assumed that the previous spot equals spot; --previous-spot gives it")
    return market.spot


def _with_results(
    chain: pd.DataFrame, status: np.ndarray, vols: np.ndarray, fit: Fit, market: Market
) -> pd.DataFrame:
    used = chain[status == "ok"]
    found = {"model": used["price"] + fit.residuals, "iv": vols}
    others = _vols(np.stack([found["model"], used["bid"], used["ask"]]), used, market)
    found |= dict(zip(("model_iv", "bid_iv", "ask_iv"), others, strict=True))
    results = pd.DataFrame(found, index=used.index).reindex(chain.index).assign(status=status)
    return chain.rename(columns={name: f"{name}_input" for name in results}).join(results)


@naming_arguments
def calibrate_chain(
    chain: Frame,
    model: str = "local-vol",
    *,
    weights: str | None = None,
    moneyness: tuple[float, float] = (0.0, np.inf),
    min_expiry: float = 0.0,
    max_expiry: float = np.inf,
    kind: str | None = None,
    out_of_the_money: bool | None = None,
    steps: int | None = None,
    probability: str = "exact",
    smoothness: float = 1.0,
    max_iterations: int = 100,
    tolerance: float | None = None,
    dividends: Source | None = None,
    curve: Source | None = None,
    dividend_yield: float | str | None = None,
    underlying: str | None = None,
    start: Model | FilePath | None = None,
    events: Source | None = None,
    clock: str | Clock | None = None,
) -> ChainFit:
    """Fit a model to a chain from `read_chain`, as the command does.

    Args:
        model: `"bs"`, `"brogi"`, `"local-vol"`, `"heston"`, `"svi"` or `"surface"`.
        weights: As in `calibrate`. For the last four the default is by spread, or by vega where
            the chain has no bid and ask; for the others it is plain.
        moneyness: The range of spot / strike to keep; `min_expiry` and `max_expiry` are years.
        kind: Keep only `"call"` or only `"put"`.
        out_of_the_money: Leave out a contract in the money. The default for those four, where the
            chain has both calls and puts.
        dividends: A table or a file, as in `price_table`.
        curve: Likewise.
        dividend_yield: In place of the chain's; `"implied"` fits each expiry's by parity.
        underlying: Which to fit, of a chain that has several.
        start: An earlier fit of the same kind, to set out from. A smile sets out from the quotes.
        events: For a surface, as in `price_table`. The fit finds the moves that are left blank.
        clock: Likewise.

    >>> import jaxtree as jt
    >>> chain = jt.read_chain("examples/chain.csv")
    >>> print(f"{jt.calibrate_chain(chain, 'bs').model.tree.vol:.2f}")
    0.21
    """
    if model not in MODELS:
        raise ValueError(f"model is {model!r}: choose from {', '.join(MODELS)}")
    given, has_smile = chain, MODELS[model].is_fitted_on_curves
    refuse_clock(model, events, clock)
    chain, notes, implied, hours = prepared(chain, dividends, curve, dividend_yield)
    recipe = recipe_of("auto", dividends, curve, start, {"events": events, "clock": clock})
    own, name = one_underlying(chain, underlying)
    if recipe.models:
        if (number := recipe.model_numbers([name])[0]) < 0:
            raise ValueError(
                f"the start has many models, and none for {name or 'a nameless chain'}"
            )
        recipe = recipe._replace(model=recipe.all_models[number], models={})
    today = chain["quote_date"].max() if "quote_date" in chain else pd.NaT
    if not has_smile:
        out_of_the_money = bool(out_of_the_money)
    filters = Filters(moneyness, (min_expiry, max_expiry), kind, out_of_the_money)

    with jax.enable_x64(True):
        market = _market(chain[own], name, today, recipe, implied, notes)
        levels = Levels.of([market], np.zeros(len(chain), int), chain["expiry"].to_numpy())
        status = chosen(chain, own, levels, filters)
        if not len(rows := np.flatnonzero(status == "ok")):
            raise ValueError(nothing_left(status))
        vols = _vols(chain["price"].iloc[rows], chain.iloc[rows], market)
        if weights == "vol" or model == "surface":
            status[rows[np.isnan(vols)]], vols = "no_vol", vols[~np.isnan(vols)]
            if not len(vols):
                raise ValueError("no quote has an implied vol")
        used, earlier = chain[status == "ok"], _earlier(recipe.model, model)
        fitted = _fitter(used, weights, has_smile, max_iterations)
        typical = float(np.nanmedian(vols)) if np.isfinite(vols).any() else 0.2
        one_vol = recipe.model and (recipe.model.fit or {}).get("baseline", {}).get("vol")
        flat = flat_market(market, used["expiry"].to_numpy())
        # Beside another model, the one vol is only for comparison, and needs few digits.
        digits = tolerance if model == "bs" else _BASELINE_TOLERANCE
        fit = baseline = fitted(Auto(one_vol or typical), market=flat, tolerance=digits)
        if model == "brogi":
            vol, alpha = (earlier.vol, earlier.alpha) if earlier else (fit.tree.single_vol, 0.02)
            tree = Brogi(
                vol, alpha, _previous_spot(chain, market, notes), steps or 100, probability
            )
            fit = fitted(tree, market=flat, tolerance=tolerance)
        elif model == "heston":
            heston = earlier or first_heston(used.assign(iv=vols), market, typical, steps)
            digits = tolerance or _HESTON_TOLERANCE
            fit = fitted(heston, market=market, bounds=HESTON_BOUNDS, tolerance=digits)
        elif model == "svi":
            smiles = first_svi(used.assign(iv=vols), market, typical)
            fit = fitted(smiles, market=market, smoothness=smoothness, tolerance=tolerance)
        elif model == "surface":
            terms = {
                "weights": weights or "plain",
                "smoothness": smoothness,
                "tolerance": tolerance,
            }
            own_clock = clock_for_a_fit(recipe, used, name, today, notes)
            fit = fitted((earlier or VolSurface())._with(clock=own_clock), market=market, **terms)
        elif model == "local-vol":
            tolerance = tolerance or (earlier and _REFIT_TOLERANCE)
            surface = first_surface(used.assign(iv=vols), market.spot, typical, steps, earlier)
            bounds = {"vols": tame_range(vols)}
            fit = fitted(
                surface, market=market, bounds=bounds, smoothness=smoothness, tolerance=tolerance
            )
        quotes = _with_results(chain, status, vols, fit, market)

    if model != "surface" and "event_times" in chain:
        notes.append(f"warning: {model} has no clock, so event_times is not used; surface has one")
    if LEAVES_OPEN in fit.message:
        notes.append(f"the fit has {fit.message}: other values fit them as well")
    if model == "surface":
        prices = used["price"] + fit.residuals
        notes += [f"warning: {remark}" for remark in fit.message.split(", but ")[1:]]
        notes += warnings_on(used["expiry"], (prices < used["bid"]) | (prices > used["ask"]))
    record = _record(model, fit, baseline, quotes) | hours
    if isinstance(fit.tree, LocalVol):
        record["surface"] = summary_of(fit.tree, used.assign(iv=vols), market.spot, notes)
    return ChainFit(
        dated(fit.tree, market, today, record), fit, baseline, like(given, quotes), told(notes)
    )
