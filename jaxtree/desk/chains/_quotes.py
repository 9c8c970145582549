"""Which of a chain's quotes are worth fitting."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxtree.calibration._stacks import rows_of, stacked_dividends
from jaxtree.contracts._forwards import paid_by
from jaxtree.contracts._market import Market, flattened_to
from jaxtree.core._notes import Flag
from jaxtree.desk.chains._arbitrage import out_of_line
from jaxtree.desk.tables._market import levels_at, statuses
from jaxtree.io.columns._exchanges import family, is_adjusted, is_index
from jaxtree.io.meaning._listing import some

_LONE_PRICE_SLACK = 0.005  # of spot: a price with no bid and ask is an arbitrage only beyond it
_MOMENTS = 20 / (60 * 24 * 365)  # no exchange lists two expiries so close together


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
    wrong[rows] = out_of_line(group[rows], *np.stack([sign * strike, bid, ask])[:, rows])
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


def on_shared_expiries(chain: pd.DataFrame) -> pd.DataFrame:
    """Quotes that were taken moments apart have the same expiry, and so get the same years."""
    if "expiry" not in chain or not (np.diff(np.unique(chain["expiry"])) < _MOMENTS).any():
        return chain
    rows = pd.DataFrame({"name": owners_of(chain).map(family), "years": chain["expiry"]})
    rows = rows.sort_values(["name", "years"])
    starts = ~(rows["years"].diff() < _MOMENTS) | (rows["name"] != rows["name"].shift())
    return chain.assign(expiry=rows["years"].groupby(starts.cumsum()).transform("median"))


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
