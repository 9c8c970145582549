"""What each error of a fit is multiplied by."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxtree._pytree import as_numbers
from jaxtree.contracts._market import Market, flattened_to
from jaxtree.contracts._option import Option
from jaxtree.trees._auto import Auto
from jaxtree.verbs._implied_vol import implied_vol
from jaxtree.verbs._pricing import price


def vegas_of(quotes: np.ndarray, option: Option, market: Market) -> np.ndarray:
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


def scales_of(weights: Any, quotes: np.ndarray, bid: Any, ask: Any, *contracts: Any) -> np.ndarray:
    """What each residual is multiplied by."""
    if not isinstance(weights, str):
        given = np.broadcast_to(as_numbers(weights, "weights"), quotes.shape)
        if not (np.all(np.isfinite(given) & (given >= 0)) and given.any()):
            raise ValueError("weights must be finite, 0 or more, and not all 0")
        return np.sqrt(given)
    if weights == "plain":
        return np.ones_like(quotes)
    if weights == "vega":
        return 1 / vegas_of(quotes, *contracts)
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
