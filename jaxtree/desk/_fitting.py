"""From a chain to a market, to the quotes worth fitting, and to a fitted model."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxtree._pickles import public
from jaxtree._pytree import Numbers
from jaxtree.calibration._calibrate import Fit, calibrate
from jaxtree.calibration._parity import paid_by
from jaxtree.contracts._market import Market, flattened_to
from jaxtree.contracts._option import Option
from jaxtree.desk._market import contradiction, market_of, schedules_for, statuses
from jaxtree.desk._recipe import recipe_of
from jaxtree.desk._surfaces import first_surface, summary_of
from jaxtree.io._book import IMPLIES_YIELD
from jaxtree.io._cells import Conventions
from jaxtree.io._model import Model
from jaxtree.io._reader import FilePath
from jaxtree.io._schedules import Source
from jaxtree.reading._exchanges import family
from jaxtree.reading._listing import some
from jaxtree.trees._auto import Auto, LocalVol
from jaxtree.trees._brogi import Brogi
from jaxtree.verbs._implied_vol import implied_vol

MODELS = {"bs": Auto, "brogi": Brogi, "local-vol": LocalVol}
_BASELINE_TOLERANCE = 1e-5
_REFIT_TOLERANCE = 0.15  # a refit follows the market, and leaves the polishing that was done
_LONE_PRICE_SLACK = 0.005  # of spot: a price with no bid and ask is an arbitrage only beyond it


@public
class ChainFit(NamedTuple):
    """`quotes` is the chain with `status`, and for the fitted rows `model`, `iv` and `model_iv`."""

    model: Model
    fit: Fit
    baseline: Fit  # of one Black-Scholes vol
    quotes: pd.DataFrame
    notes: list[str]

    def quote_vega(self, option: Option, quantity: Numbers = 1.0) -> pd.Series:
        """As `Fit.quote_vega`, in the model's market, by the row of each fitted quote."""
        rows, market = self.quotes.index[self.quotes["status"] == "ok"], self.model.market
        if not isinstance(self.model.tree, LocalVol):
            market = _flat_market(market, option.expiry)
        return pd.Series(self.fit.quote_vega(option, market, quantity), rows, name="quote_vega")


def _flat_market(market: Market, expiry: np.ndarray) -> Market:
    rate, carry = (flattened_to(x, expiry) for x in (market.rate, market.dividend_yield))
    return Market(market.spot, rate, carry, market.dividends)


def _forwards(market: Market, expiry: np.ndarray) -> np.ndarray:
    flat = _flat_market(market, expiry)
    growth = flat.rate - flat.dividend_yield + 0 * expiry
    grown, kept = paid_by(market.dividends, expiry, growth)
    return market.spot * kept * np.exp(growth * expiry) - grown


def _out_of_line(strike: np.ndarray, bid: np.ndarray, ask: np.ndarray) -> np.ndarray:
    """Among calls by rising strike, the fewest to drop so that no spread or butterfly is free."""
    keep = np.ones(len(strike), bool)
    while True:
        k, b, a = strike[keep], bid[keep], ask[keep] + 1e-9
        free = (b[None, :] > a[:, None]) & (k[None, :] > k[:, None])
        blame = free.sum(axis=0) + free.sum(axis=1) + 0.0
        share = (k[1:-1] - k[:-2]) / np.maximum(k[2:] - k[:-2], 1e-12)
        dear = (b[1:-1] > (1 - share) * a[:-2] + share * a[2:]) & (
            np.diff(k)[1:] * np.diff(k)[:-1] > 0
        )
        if len(k) > 2:
            blame += np.convolve(dear, [0.6, 1.0, 0.6])
        if not blame.any():
            return ~keep
        keep[np.flatnonzero(keep)[np.argmax(blame)]] = False


def _arbitrageable(quotes: pd.DataFrame, market: Market) -> np.ndarray:
    """Quotes that one could trade at for a sure profit."""
    strike, expiry, price = (quotes[name].to_numpy() for name in ("strike", "expiry", "price"))
    slack = _LONE_PRICE_SLACK * market.spot
    bid = quotes["bid"].fillna(quotes["price"] - slack).to_numpy()
    ask = quotes["ask"].fillna(quotes["price"] + slack).to_numpy()
    flat, call = _flat_market(market, expiry), (quotes["kind"] == "call").to_numpy()
    asset, cash = (
        _forwards(market, expiry) * np.exp(-flat.rate * expiry),
        strike * np.exp(-flat.rate * expiry),
    )
    sign, american = np.where(call, 1, -1), (quotes["exercise"] == "american").to_numpy()
    least = np.maximum(sign * (asset - cash), american * sign * (flat.spot - strike))
    most = np.maximum(np.where(call, asset, cash), american * np.where(call, flat.spot, strike))
    wrong = (ask < least - 1e-9) | (np.maximum(bid, price - slack) > most)
    for (_, kind), rows in quotes.groupby(["expiry", "kind"]).indices.items():
        rows, side = rows[~wrong[rows]], 1 if kind == "call" else -1
        rows = rows[np.argsort(side * strike[rows], kind="stable")]
        wrong[rows] = _out_of_line(side * strike[rows], bid[rows], ask[rows])
    return wrong


def _option(quotes: pd.DataFrame) -> Option:
    return Option(quotes["kind"], quotes["strike"], quotes["expiry"], quotes["exercise"])


def _vols(prices: Any, quotes: pd.DataFrame, market: Market) -> np.ndarray:
    flat = _flat_market(market, quotes["expiry"].to_numpy())
    return np.asarray(implied_vol(prices, _option(quotes), flat).vol)


def _one_underlying(chain: pd.DataFrame, wanted: str | None) -> tuple[np.ndarray, str]:
    """Its rows, and its name."""
    heading = next((name for name in ("root", "underlying") if name in chain), None)
    if heading is None:
        return np.ones(len(chain), bool), wanted or ""
    names = chain[heading].fillna("").astype(str)
    families = names.map({name: family(name) for name in names.unique()})
    known = set(families[~chain["kind"].isin(["stock", "future"])]) - {""}
    if len(known) <= 1:
        return np.ones(len(chain), bool), wanted or next(iter(known), "")
    if family(wanted or "") not in known:
        raise ValueError(
            f"the chain has options on {some(known, 10)}: choose one with --underlying"
        )
    return (families == family(wanted or "")).to_numpy(), wanted or ""


def _earlier(start: Model | None, model: str) -> Any:
    if start is not None and not isinstance(start.tree, MODELS[model]):
        raise ValueError(
            f"the start is a {type(start.tree).__name__}, and so of no use for {model}"
        )
    return start and start.tree


def _record(name: str, fit: Fit, baseline: Fit, quotes: pd.DataFrame) -> dict[str, Any]:
    """The fit in plain numbers, as the summary and the saved model show it."""
    used = quotes[quotes["status"] == "ok"]
    sided = used.dropna(subset=["bid", "ask"])
    inside = (sided["model"] >= sided["bid"]) & (sided["model"] <= sided["ask"])
    errors = {n: float(e) for n, e in (fit.standard_errors or {}).items() if np.isfinite(e)}
    left_out = quotes["status"][quotes["status"] != "ok"].value_counts()
    return {
        "model": name,
        "converged": fit.converged,
        "message": fit.message,
        "iterations": int(fit.iterations),
        "quotes": len(used),
        "left_out": {str(reason): int(count) for reason, count in left_out.items()},
        "mse": fit.mse,
        "inside_bid_ask": float(inside.mean()) if len(sided) else None,
        "standard_errors": errors,
        "baseline": {"vol": float(baseline.tree.vol), "mse": baseline.mse},  # type: ignore[attr-defined]
    }


def calibrate_chain(
    chain: pd.DataFrame,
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
) -> ChainFit:
    """Fit `"bs"`, `"brogi"` or `"local-vol"` to a chain from `read_chain`, as the command does.

    Args:
        weights: As in `calibrate`. For local vol the default is by spread, or by vega where the
            chain has no bid and ask; for the others it is plain.
        moneyness: The range of spot / strike to keep; `min_expiry` and `max_expiry` are years.
        kind: Keep only `"call"` or only `"put"`.
        out_of_the_money: Leave out a contract in the money. The default for local vol, where the
            chain has both calls and puts.
        dividends, curve: Tables or files, as in `price_table`.
        dividend_yield: In place of the chain's; `"implied"` fits each expiry's by parity.
        underlying: Which to fit, of a chain that has several.
        start: An earlier fit of the same kind, to set out from.
    """
    if model not in MODELS:
        raise ValueError(f"model is {model!r}: choose from {', '.join(MODELS)}")
    notes, local = list(chain.attrs.get("notes", ())), model == "local-vol"
    recipe = recipe_of("auto", dividends, curve, start, {})
    implied = dividend_yield == "implied" or (
        dividend_yield is None and bool(chain.attrs.get(IMPLIES_YIELD))
    )
    chain = chain.reset_index(drop=True)
    chain.attrs = {}  # pandas would copy them at every step
    if dividend_yield is not None and not implied:
        chain = chain.assign(dividend_yield=float(dividend_yield))
    own, name = _one_underlying(chain, underlying)
    today, expiry = (
        chain["quote_date"].max() if "quote_date" in chain else pd.NaT,
        chain["expiry"].to_numpy(),
    )
    with jax.enable_x64(True):
        curves, paid = schedules_for(recipe, name, today, expiry[own], Conventions())
        market, status = (
            market_of(
                chain[own], notes, curves, paid, implied, recipe.model and recipe.model.market
            ),
            statuses(chain),
        )
        status[(status == "ok") & ~own] = "filtered"
        usable, ratio = status == "ok", (market.spot / chain["strike"]).to_numpy()
        wanted = (ratio >= moneyness[0]) & (ratio <= moneyness[1])
        wanted &= (
            (expiry >= min_expiry)
            & (expiry <= max_expiry)
            & (kind is None or chain["kind"] == kind)
        )
        status[usable & ~np.asarray(wanted)] = "filtered"
        if out_of_the_money is None:
            out_of_the_money = local and chain["kind"][status == "ok"].nunique() == 2
        if out_of_the_money:
            # Between spot and the forward, both sides count as out of the money.
            ahead = ratio * _forwards(market, np.nan_to_num(expiry)) / market.spot
            inside = np.where(
                chain["kind"] == "call", np.minimum(ratio, ahead) > 1, np.maximum(ratio, ahead) < 1
            )
            status[(status == "ok") & inside] = "in_the_money"
        rows = np.flatnonzero(status == "ok")
        status[rows[_arbitrageable(chain.iloc[rows], market)]] = "arbitrage"
        used = chain[status == "ok"]
        if used.empty:
            counts = ", ".join(f"{n} {why}" for why, n in pd.Series(status).value_counts().items())
            raise ValueError(f"no quote is left to fit: {counts}")
        if ("rate" in chain or "rate" in curves) and not implied:
            quoted = chain[usable].assign(iv=_vols(chain["price"][usable], chain[usable], market))
            notes += [
                f"warning: {found}" for found in [contradiction(quoted, market.spot)] if found
            ]
        option, flat = _option(used), _flat_market(market, used["expiry"].to_numpy())
        sided = used[["bid", "ask"]].notna().all(axis=None) and (used["ask"] > used["bid"]).any()
        weights = weights or ("plain" if not local else "spread" if sided else "vega")
        controls: dict[str, Any] = {"weights": weights, "bid": used["bid"], "ask": used["ask"]}
        controls["max_iterations"] = max_iterations
        vols = _vols(used["price"], used, market)
        typical = float(np.nanmedian(vols)) if np.isfinite(vols).any() else 0.2
        earlier = _earlier(recipe.model, model)
        one_vol = recipe.model and (recipe.model.fit or {}).get("baseline", {}).get("vol")
        # Beside another model, the one vol is only for comparison, and needs few digits.
        digits = tolerance if model == "bs" else _BASELINE_TOLERANCE
        fit = baseline = calibrate(
            Auto(one_vol or typical), used["price"], option, flat, tolerance=digits, **controls
        )
        if model == "brogi":
            previous = (
                float(chain["previous_spot"].median()) if "previous_spot" in chain else np.nan
            )
            if np.isnan(previous):
                notes.append("assumed that the previous spot equals spot; --previous-spot gives it")
            previous = market.spot if np.isnan(previous) else previous
            vol = baseline.tree.single_vol if earlier is None else earlier.vol
            alpha = 0.02 if earlier is None else earlier.alpha
            tree = Brogi(vol, alpha, previous, steps or 100, probability)
            fit = calibrate(tree, used["price"], option, flat, tolerance=tolerance, **controls)
        elif local:
            tolerance = tolerance or (earlier and _REFIT_TOLERANCE)
            surface = first_surface(used.assign(iv=vols), market.spot, typical, steps, earlier)
            fit = calibrate(
                surface,
                used["price"],
                option,
                market,
                smoothness=smoothness,
                tolerance=tolerance,
                **controls,
            )
        fitted = used["price"] + fit.residuals
        others = _vols(np.stack([fitted, used["bid"], used["ask"]]), used, market)
        found = {
            "model": fitted,
            "iv": vols,
            **dict(zip(("model_iv", "bid_iv", "ask_iv"), others, strict=True)),
        }
    results = pd.DataFrame(found, index=used.index).reindex(chain.index).assign(status=status)
    quotes = chain.rename(columns={name: f"{name}_input" for name in results}).join(results)
    record = _record(model, fit, baseline, quotes)
    if isinstance(fit.tree, LocalVol):
        record["surface"] = summary_of(fit.tree, used, market.spot, notes)
    if pd.notna(today) and today != today.normalize():
        record["quote_time"] = today.isoformat()
    saved = Model(fit.tree, market, None if pd.isna(today) else f"{today:%Y-%m-%d}", record)
    return ChainFit(saved, fit, baseline, quotes, notes)
