"""Amounts in different currencies are never added."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxtree.io.columns._table import Columns
from jaxtree.io.formats._cells import mapped

COUNTS = ["positions", "failed"]


def currencies_of(columns: Columns) -> np.ndarray:
    """Each row's. A blank one is the book's, if that has only one."""
    found = mapped(lambda x: "USD" if x in ("$", "US$") else x.upper(), columns["currency"])
    named = set(pd.unique(found)) - {""}
    return np.full(len(found), named.pop(), object) if len(named) == 1 else found


def totals_of(by_currency: pd.DataFrame) -> pd.Series:
    """Of the whole book. With several currencies, only the counts are numbers."""
    total = by_currency.sum(min_count=1).astype(float)
    return total if len(by_currency) < 2 else total.where(total.index.isin(COUNTS))
