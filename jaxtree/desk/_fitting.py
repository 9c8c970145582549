"""From a chain to a market, to the quotes worth fitting, and to a fitted model."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxtree.calibration._calibrate import Fit, calibrate
from jaxtree.contracts._market import Market, flattened_to
from jaxtree.contracts._option import Option
from jaxtree.desk._market import market_of, statuses
from jaxtree.io._book import IMPLIES_YIELD
from jaxtree.io._model import Model
from jaxtree.trees._auto import Auto, LocalVol
from jaxtree.trees._base import Tree
from jaxtree.trees._brogi import Brogi
from jaxtree.verbs._implied_vol import implied_vol

MODELS = ("bs", "brogi", "local-vol")
_LONE_PRICE_SLACK = 0.005  # of spot: a price with no bid and ask is an arbitrage only beyond it


class ChainFit(NamedTuple):
    """`quotes` is the chain with `status`, and for the fitted rows `model`, `iv` and `model_iv`."""

    model: Model
    fit: Fit
    baseline: Fit  # of one Black-Scholes vol
    quotes: pd.DataFrame
    notes: list[str]


def _flat_market(market: Market, expiry: np.ndarray) -> Market:
    return Market(
        market.spot, *(flattened_to(x, expiry) for x in (market.rate, market.dividend_yield))
    )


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
        flat.spot * np.exp(-flat.dividend_yield * expiry),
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


def _first_guess(grid: LocalVol, quotes: pd.DataFrame, vols: np.ndarray) -> np.ndarray:
    """Local vol is about twice as steep as implied vol (Derman, Kani and Zou, 1996)."""
    guess, spot = grid.vols.copy(), quotes["spot"].median()
    for row, time in zip(guess, grid.times, strict=True):
        smile = (
            quotes.assign(iv=vols)[quotes["expiry"] == time]
            .groupby("strike")["iv"]
            .median()
            .dropna()
        )
        if len(smile):
            smile = smile.rolling(3, center=True, min_periods=1).median()
            middle, along = (np.interp(x, smile.index, smile) for x in (spot, grid.spots))
            row[:] = np.clip(2 * along - middle, 0.6 * along, 3.0)
    return guess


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
) -> ChainFit:
    """Fit `"bs"`, `"brogi"` or `"local-vol"` to a chain from `read_chain`, as the command does.

    Args:
        weights: As in `calibrate`. For local vol the default is by spread, or by vega where the
            chain has no bid and ask; for the others it is plain.
        moneyness: The range of spot / strike to keep; `min_expiry` and `max_expiry` are years.
        kind: Keep only `"call"` or only `"put"`.
        out_of_the_money: Leave out a contract in the money. The default for local vol, where the
            chain has both calls and puts.
    """
    if model not in MODELS:
        raise ValueError(f"model is {model!r}: choose from {', '.join(MODELS)}")
    notes, local = list(chain.attrs.get("notes", ())), model == "local-vol"
    chain = chain.reset_index(drop=True)
    with jax.enable_x64(True):
        market, status = (
            market_of(chain, notes, {}, None, bool(chain.attrs.get(IMPLIES_YIELD))),
            statuses(chain),
        )
        expiry, ratio = chain["expiry"].to_numpy(), (market.spot / chain["strike"]).to_numpy()
        wanted = (ratio >= moneyness[0]) & (ratio <= moneyness[1])
        wanted &= (
            (expiry >= min_expiry)
            & (expiry <= max_expiry)
            & (kind is None or chain["kind"] == kind)
        )
        status[(status == "ok") & ~np.asarray(wanted)] = "filtered"
        if out_of_the_money is None:
            out_of_the_money = local and chain["kind"][status == "ok"].nunique() == 2
        if out_of_the_money:
            # Between spot and the forward, both sides count as out of the money.
            flat = _flat_market(market, np.nan_to_num(expiry))
            ahead = ratio * np.exp((flat.rate - flat.dividend_yield) * expiry)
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

        option, flat = _option(used), _flat_market(market, used["expiry"].to_numpy())
        sided = used[["bid", "ask"]].notna().all(axis=None) and (used["ask"] > used["bid"]).any()
        weights = weights or ("plain" if not local else "spread" if sided else "vega")
        controls: dict[str, Any] = {"weights": weights, "bid": used["bid"], "ask": used["ask"]}
        controls["max_iterations"] = max_iterations
        vols = np.asarray(implied_vol(used["price"], option, flat).vol)
        typical = float(np.nanmedian(vols)) if np.isfinite(vols).any() else 0.2
        fit = baseline = calibrate(Auto(typical), used["price"], option, flat, **controls)
        start: Tree
        if model == "brogi":
            previous = (
                float(chain["previous_spot"].median()) if "previous_spot" in chain else np.nan
            )
            if np.isnan(previous):
                notes.append("assumed that the previous spot equals spot; --previous-spot gives it")
            previous = market.spot if np.isnan(previous) else previous
            start = Brogi(baseline.tree.vol, 0.02, previous, steps or 100, probability)  # type: ignore[attr-defined]
            fit = calibrate(start, used["price"], option, flat, **controls)
        elif local:
            start = LocalVol.flat(typical, used["strike"], used["expiry"], market.spot)
            start = LocalVol(start.times, start.spots, _first_guess(start, used, vols), steps)
            fit = calibrate(start, used["price"], option, market, smoothness=smoothness, **controls)
        fitted = used["price"] + fit.residuals
        found = {"model": fitted, "iv": vols}
        for name, values in (
            ("model_iv", fitted),
            ("bid_iv", used["bid"]),
            ("ask_iv", used["ask"]),
        ):
            found[name] = np.asarray(implied_vol(values, option, flat).vol)
    results = pd.DataFrame(found, index=used.index).reindex(chain.index).assign(status=status)
    quotes = chain.rename(columns={name: f"{name}_input" for name in results}).join(results)
    date = (
        f"{chain['quote_date'].max():%Y-%m-%d}"
        if "quote_date" in chain and chain["quote_date"].notna().any()
        else None
    )
    saved = Model(fit.tree, market, date, _record(model, fit, baseline, quotes))
    return ChainFit(saved, fit, baseline, quotes, notes)
