"""Each row's quote, from whichever of a price, a bid and an ask the table has."""

from __future__ import annotations

import numpy as np

from jaxtree.core._notes import Flag
from jaxtree.io.columns._table import Columns


def quotes_of(columns: Columns) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each row's quote (its `price`, else the mid), bid, ask, and "" or why it is no use."""
    sided = "bid" in columns and "ask" in columns
    lone = [name for name in ("price", "mark", "last") if name in columns]
    if not (sided or lone):
        raise columns.lacks(
            "quotes (price, or bid and ask)", f"{Flag('column', 'HEADING', 'price')}"
        )
    bid, ask = columns.get("bid", np.nan), columns.get("ask", np.nan)
    price = columns.get("price" if sided else lone[0], np.nan)
    lacks_ask = (ask == 0) & (bid > 0)
    other = columns.get("mark", np.nan) if (lacks_ask & (columns["mark"] > 0)).any() else np.nan
    quote = np.where(np.isnan(price), np.where(lacks_ask, other, (bid + ask) / 2), price)
    return quote, bid, ask, np.where(lacks_ask & (quote > 0), "", quote_faults(quote, bid, ask))


def quote_faults(quote: np.ndarray, bid: np.ndarray, ask: np.ndarray) -> np.ndarray:
    reasons = np.full(len(quote), "", dtype=object)
    reasons[np.isnan(quote)] = "no_quote"
    reasons[(bid <= 0) | (np.isnan(bid) & np.isnan(quote) & (ask > 0))] = "zero_bid"
    reasons[bid > ask] = "crossed"
    reasons[(ask == 0) & (bid > 0)] = "no_ask"
    return reasons
