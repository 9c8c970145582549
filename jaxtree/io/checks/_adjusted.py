"""Contracts that a chain lists under an underlying, but that deliver something else.

A split or a merger leaves adjusted contracts, or old quotes, beside the others and with no mark to
tell them by. Their prices tell: they are far dearer than two options that are worth more, or far
below what exercise would pay.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxtree.core._notes import Flag
from jaxtree.io._definitions import QUOTES
from jaxtree.io.columns._table import Columns
from jaxtree.io.columns._verdicts import contradict

_DEARER = 1.5  # times the ask of both, and
_MARGIN = 0.02  # this share of spot more than it
_DEEP = (0.25, 0.15)  # shares of spot in the money, now and for each year, that no carry explains


def _quotes(columns: Columns, listings: pd.DataFrame) -> pd.DataFrame:
    """The plain, two-sided ones, each with its underlying's `level`, where that is known."""
    found = {name: columns[name] for name in ("strike", "expiry", "bid", "ask", "spot")}
    quotes = pd.DataFrame(found).assign(sign=np.where(columns["kind"] == "call", 1, -1))
    keys = {"family": listings["family"].to_numpy(), "day": columns["quote_date"].astype("M8[D]")}
    quotes["owner"] = pd.DataFrame(keys).groupby(list(keys), dropna=False, sort=False).ngroup()
    is_plain = np.isin(columns["payoff"], ("", "vanilla")) & columns.blank("knock")
    is_plain &= ~(columns.bad | columns.linear | listings["on_future"].to_numpy(bool))
    is_plain &= (columns["futures"] != "true") & ~listings["adjusted"].to_numpy(bool)
    quotes = quotes[is_plain].query("ask >= bid > 0 and strike > 0 and expiry > 0")
    quotes = quotes.assign(level=quotes["spot"].where(quotes["spot"] > 0))
    if quotes["level"].isna().any():
        mids = quotes.assign(gap=quotes["sign"] * (quotes["bid"] + quotes["ask"]) / 2)
        pairs = mids.groupby(["owner", "expiry", "strike"])[["gap", "sign"]].agg(["sum", "size"])
        pairs = pairs[(pairs["sign", "sum"] == 0) & (pairs["sign", "size"] == 2)]["gap", "sum"]
        forwards = pairs + pairs.index.get_level_values("strike")
        levels = forwards.groupby("owner").quantile(0.5, interpolation="lower")
        quotes["level"] = quotes["level"].fillna(quotes["owner"].map(levels))
    return quotes[quotes["level"] > 0]


def set_leftovers_aside(columns: Columns, listings: pd.DataFrame) -> None:
    if (quotes := _quotes(columns, listings)).empty:
        return
    quotes["depth"] = quotes["sign"] * (quotes["level"] - quotes["strike"])
    quotes["strip"] = quotes.groupby(["owner", "expiry", "level", "sign"]).ngroup()
    quotes = quotes.iloc[np.lexsort((quotes["ask"], -quotes["depth"], quotes["strip"]))]
    level, strips = quotes["level"], quotes["strip"]
    is_deep = quotes["depth"] > level * (_DEEP[0] + _DEEP[1] * quotes["expiry"])
    is_cheap = is_deep & (quotes["ask"] < quotes["depth"] / 2)
    asks = quotes["ask"].mask(quotes["ask"] < quotes["depth"] / 2, np.inf)
    lowest = asks.groupby(strips).cummin().groupby(strips).shift(fill_value=np.inf)
    second = np.maximum(asks, lowest).groupby(strips).cummin()  # of those that are worth more
    is_dear = quotes["bid"] > np.maximum(_DEARER * second, second + _MARGIN * level)
    # A cheap quote alone may be merely stale, and is told so when its vol is asked for.
    is_left = is_dear | (
        is_cheap & is_dear.groupby([quotes["owner"], quotes["expiry"]]).transform("any")
    )
    is_left &= is_left.groupby(quotes["owner"]).transform("mean") < 0.5
    rows = np.isin(np.arange(columns.count), quotes.index[is_left])

    def words(row: int) -> str:
        bid, ask, spot = quotes.loc[row, ["bid", "ask", "level"]]
        return (
            f"it is quoted at {bid:g} to {ask:g}, which the others rule out at a spot of "
            f"{spot:.4g}, "
            f"so it is adjusted, or left from before a split: give its own {Flag('underlying')}"
        )

    contradict(columns, "strikes", rows, words, through=QUOTES)
