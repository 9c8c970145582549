"""The cash that positions receive as days pass, which no later price holds."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jaxtree.contracts._convertible import Convertible
from jaxtree.desk._recipe import Recipe
from jaxtree.desk.reports._positions import Positions
from jaxtree.io.columns._table import Columns
from jaxtree.io.meaning._dates import last_day
from jaxtree.io.meaning._schedules import Schedule

_Paid = tuple[np.ndarray, np.ndarray]  # times, and the cash at each


def _dividends(columns: Columns, recipe: Recipe, table: Schedule | None, rows: np.ndarray) -> _Paid:
    """One underlying's: by its rows' own columns, else by the table, else by its model."""
    name, today = columns["underlying"][rows[0]], columns["quote_date"][rows[0]]
    times, cash, shares = np.zeros((3, 0))
    is_proportional = (columns["dividend_model"][rows] == "proportional").any()
    if "dividend_times" in columns:
        fullest = rows[np.argmax([len(x) for x in columns["dividend_times"][rows]])]
        parts = ("times", "amounts", "fractions")
        times, cash, shares = (columns[f"dividend_{part}"][fullest] for part in parts)
    if not len(times) and table is not None:
        found = table.of(name, None if np.isnat(today) else today.astype("M8[D]"))
        times = next(iter(found.values()), (times,))[0]
        cash, shares = (found.get(x, (None, cash))[1] for x in ("amount", "fraction"))
    model = recipe.model_of(name)
    if not len(times) and model and model.market.dividends is not None:
        paid: Any = (model if np.isnat(today) else model.on(today)).market.dividends
        times, cash, is_proportional = paid.times, paid.amounts, paid.model == "proportional"
        shares = shares if paid.fractions is None else paid.fractions
    cash, shares = (x if len(x) == len(times) else 0 * times for x in (cash, shares))
    cash, shares = (0 * cash, cash) if is_proportional else (cash, shares)
    return times, cash + shares * np.nanmedian(columns["spot"][rows])


def income_of(held: Positions, recipe: Recipe, years: np.ndarray) -> np.ndarray:
    """[span, row]: a share's dividends and a bond's coupons, for one unit, within each span."""
    columns = held.columns
    found, is_share = np.zeros((len(years), columns.count)), columns["kind"] == "stock"
    if not years.any():
        return found
    names, table = pd.Series(columns["underlying"]), None
    if recipe.dividends is not None:
        table = Schedule(recipe.dividends, "dividends", columns.conventions, names.unique())
    for rows in names.groupby(names).indices.values():
        if len(shares := rows[is_share[rows] & ~columns.bad[rows]]):
            times, cash = _dividends(columns, recipe, table, rows)
            ends = last_day(columns["quote_date"][shares[0]], years)[:, None] + 1e-9
            found[:, shares] = np.sum(np.where((times > 0) & (times <= ends), cash, 0), 1)[:, None]
    for rows, bond, *_ in held.groups:
        if isinstance(bond, Convertible) and bond.coupon_times is not None:
            is_paid = (bond.coupon_times >= 0) & (bond.coupon_times < years[:, None, None] - 1e-9)
            is_paid &= bond.coupon_times < bond.expiry[:, None] - 1e-9  # the last is in its payoff
            found[:, rows] = np.sum(np.where(is_paid, bond.coupon_amounts, 0.0), axis=-1)
    return found
