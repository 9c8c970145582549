"""Which of a chain's quotes are worth fitting."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxtree.calibration._parity import paid_by
from jaxtree.calibration._stacks import rows_of, stacked_dividends
from jaxtree.contracts._market import Market, flattened_to
from jaxtree.core._notes import Flag
from jaxtree.desk._market import levels_at, statuses
from jaxtree.io._exchanges import family, is_adjusted, is_index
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


class Levels(NamedTuple):
    """For each row of a chain."""

    owner: np.ndarray  # the number of its underlying
    spot: np.ndarray
    forward: np.ndarray
    discount: np.ndarray

    @classmethod
    def of(cls, markets: Sequence[Market], owner: np.ndarray, expiry: np.ndarray) -> Levels:
        expiry = np.nan_to_num(expiry)
        groups = pd.DataFrame({"owner": owner, "expiry": expiry}).groupby(["owner", "expiry"])
        dates = groups.ngroup().to_numpy()
        firsts = np.unique(dates, return_index=True)[1]
        names, times = owner[firsts], expiry[firsts]
        rate = levels_at([market.rate for market in markets], names, times)
        growth = rate - levels_at([market.dividend_yield for market in markets], names, times)
        paid = rows_of(stacked_dividends([market.dividends for market in markets]), names)
        (grown, kept), spot = paid_by(paid, times, growth), np.array([x.spot for x in markets])
        forward = spot[names] * kept * np.exp(growth * times) - grown
        return cls(owner, spot[owner], forward[dates], np.exp(-rate * times)[dates])

    def take(self, rows: np.ndarray) -> Levels:
        return Levels(*(column[rows] for column in self))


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


def _may_be_out_of_line(
    group: np.ndarray, k: np.ndarray, b: np.ndarray, a: np.ndarray
) -> np.ndarray:
    """Of groups that are in order, those in which `_out_of_line` may find something."""
    share = (k[1:-1] - k[:-2]) / np.maximum(k[2:] - k[:-2], 1e-12)
    is_dear = (b[1:-1] > (1 - share) * a[:-2] + share * a[2:]) & (group[2:] == group[:-2])
    is_free = b > pd.Series(a).groupby(group).cummin().to_numpy()
    return np.union1d(group[1:-1][is_dear], group[is_free])


def _arbitrageable(quotes: pd.DataFrame, levels: Levels) -> np.ndarray:
    """Quotes that one could trade at for a sure profit."""
    strike, price, bid, ask = (quotes[x].to_numpy(float) for x in ("strike", "price", "bid", "ask"))
    spot, call = levels.spot, (quotes["kind"] == "call").to_numpy()
    slack = _LONE_PRICE_SLACK * spot
    bid, ask = (np.where(np.isnan(x), price + y, x) for x, y in ((bid, -slack), (ask, slack)))
    asset, cash = levels.forward * levels.discount, strike * levels.discount
    sign, american = np.where(call, 1, -1), (quotes["exercise"] == "american").to_numpy()
    least = np.maximum(sign * (asset - cash), american * sign * (spot - strike))
    most = np.maximum(np.where(call, asset, cash), american * np.where(call, spot, strike))
    wrong = (ask < least - 1e-9) | (np.maximum(bid, price - slack) > most)
    group = quotes.groupby([levels.owner, "expiry", call]).ngroup().to_numpy()
    rows = np.lexsort((sign * strike, group))
    rows = rows[~wrong[rows]]
    group, terms = group[rows], np.stack([sign * strike, bid, ask])[:, rows]
    for number in _may_be_out_of_line(group, *terms):
        own = slice(*np.searchsorted(group, [number, number + 1]))
        wrong[rows[own]] = _out_of_line(*terms[:, own])
    return wrong


def owners_of(chain: pd.DataFrame) -> pd.Series:
    """Each row's underlying, as the file spells it; "" if it has none."""
    heading = next((name for name in ("root", "underlying") if name in chain), None)
    if heading is None:
        return pd.Series("", chain.index)
    names = chain[heading].fillna("").astype(str)
    if heading == "root" and "underlying" in chain:
        # Until 2010 one share had many roots. Only an index's, or an adjusted one, is apart.
        apart = {name: is_index(name) or is_adjusted(name, "us") for name in names.unique()}
        owners = chain["underlying"].fillna("").astype(str)
        names = names.where(names.map(apart) | (owners == ""), owners)
    return names


def one_underlying(chain: pd.DataFrame, wanted: str | None) -> tuple[np.ndarray, str]:
    """Its rows, and its name."""
    names = owners_of(chain)
    families = names.map({name: family(name) for name in names.unique()})
    known = set(families[~chain["kind"].isin(["stock", "future"])]) - {""}
    if len(known) <= 1:
        return np.ones(len(chain), bool), wanted or next(iter(known), "")
    if family(wanted or "") not in known:
        raise ValueError(
            f"the chain has options on {some(known, 10)}: choose one with {Flag('underlying')}"
        )
    return (families == family(wanted or "")).to_numpy(), wanted or ""


def chosen(chain: pd.DataFrame, own: np.ndarray, levels: Levels, filters: Filters) -> np.ndarray:
    """For each row "ok", or why it is left out. `own` are the rows that may be fitted."""
    status, strike = statuses(chain), chain["strike"].to_numpy()
    is_call = (chain["kind"] == "call").to_numpy()
    wanted = own & (levels.spot / chain["strike"]).between(*filters.moneyness)
    wanted &= chain["expiry"].between(*filters.expiries)
    if filters.kind is not None:
        wanted &= chain["kind"] == filters.kind
    status[(status == "ok") & ~wanted.to_numpy()] = "filtered"
    is_ok = status == "ok"
    calls, puts = (np.bincount(levels.owner, is_ok & x)[levels.owner] for x in (is_call, ~is_call))
    only_out = calls * puts > 0 if filters.out_of_the_money is None else filters.out_of_the_money
    # Between spot and the forward, both sides count as out of the money.
    low, high = np.minimum(levels.spot, levels.forward), np.maximum(levels.spot, levels.forward)
    status[is_ok & only_out & np.where(is_call, strike < low, strike > high)] = "in_the_money"
    rows = np.flatnonzero(status == "ok")
    status[rows[_arbitrageable(chain.iloc[rows], levels.take(rows))]] = "arbitrage"
    return status


def nothing_left(status: np.ndarray) -> str:
    counts = ", ".join(f"{n} {why}" for why, n in pd.Series(status).value_counts().items())
    return f"no quote is left to fit: {counts}"
