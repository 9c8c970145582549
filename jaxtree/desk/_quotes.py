"""Which of a chain's quotes are worth fitting."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxtree.calibration._parity import paid_by
from jaxtree.contracts._market import Market, flattened_to
from jaxtree.desk._market import statuses
from jaxtree.reading._exchanges import family, is_adjusted, is_index
from jaxtree.reading._listing import some

_LONE_PRICE_SLACK = 0.005  # of spot: a price with no bid and ask is an arbitrage only beyond it


class Filters(NamedTuple):
    moneyness: tuple[float, float]
    expiries: tuple[float, float]
    kind: str | None
    out_of_the_money: bool | None  # None: if both calls and puts are left


def flat_market(market: Market, expiry: np.ndarray) -> Market:
    rate, carry = (flattened_to(x, expiry) for x in (market.rate, market.dividend_yield))
    return Market(market.spot, rate, carry, market.dividends)


def forwards_of(market: Market, expiry: np.ndarray) -> np.ndarray:
    flat = flat_market(market, expiry)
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
    flat, call = flat_market(market, expiry), (quotes["kind"] == "call").to_numpy()
    asset, cash = (
        forwards_of(market, expiry) * np.exp(-flat.rate * expiry),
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


def one_underlying(chain: pd.DataFrame, wanted: str | None) -> tuple[np.ndarray, str]:
    """Its rows, and its name."""
    heading = next((name for name in ("root", "underlying") if name in chain), None)
    if heading is None:
        return np.ones(len(chain), bool), wanted or ""
    names = chain[heading].fillna("").astype(str)
    if heading == "root" and "underlying" in chain:
        # Until 2010 one share had many roots. Only an index's, or an adjusted one, is apart.
        apart = {name: is_index(name) or is_adjusted(name, "us") for name in names.unique()}
        owners = chain["underlying"].fillna("").astype(str)
        names = names.where(names.map(apart) | (owners == ""), owners)
    families = names.map({name: family(name) for name in names.unique()})
    known = set(families[~chain["kind"].isin(["stock", "future"])]) - {""}
    if len(known) <= 1:
        return np.ones(len(chain), bool), wanted or next(iter(known), "")
    if family(wanted or "") not in known:
        raise ValueError(
            f"the chain has options on {some(known, 10)}: choose one with --underlying"
        )
    return (families == family(wanted or "")).to_numpy(), wanted or ""


def _in_the_money(chain: pd.DataFrame, market: Market) -> np.ndarray:
    """Between spot and the forward, both sides count as out of the money."""
    forward, strike = (
        forwards_of(market, np.nan_to_num(chain["expiry"])),
        chain["strike"].to_numpy(),
    )
    low, high = np.minimum(market.spot, forward), np.maximum(market.spot, forward)
    return np.where(chain["kind"] == "call", strike < low, strike > high)


def chosen(chain: pd.DataFrame, own: np.ndarray, market: Market, filters: Filters) -> np.ndarray:
    """For each row "ok", or why it is left out. `own` are the rows of the underlying."""
    status = statuses(chain)
    wanted = own & (market.spot / chain["strike"]).between(*filters.moneyness)
    wanted &= chain["expiry"].between(*filters.expiries)
    if filters.kind is not None:
        wanted &= chain["kind"] == filters.kind
    status[(status == "ok") & ~wanted.to_numpy()] = "filtered"
    has_both = chain["kind"][status == "ok"].nunique() == 2
    if filters.out_of_the_money or (filters.out_of_the_money is None and has_both):
        status[(status == "ok") & _in_the_money(chain, market)] = "in_the_money"
    rows = np.flatnonzero(status == "ok")
    status[rows[_arbitrageable(chain.iloc[rows], market)]] = "arbitrage"
    if not np.any(status == "ok"):
        counts = ", ".join(f"{n} {why}" for why, n in pd.Series(status).value_counts().items())
        raise ValueError(f"no quote is left to fit: {counts}")
    return status
