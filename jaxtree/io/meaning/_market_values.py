"""Positions against a statement's market values, and its rows against its totals."""

from __future__ import annotations

import itertools

import numpy as np
import pandas as pd

from jaxtree.core._notes import Flag
from jaxtree.io.columns._holdings import Totals, marks
from jaxtree.io.columns._table import Columns
from jaxtree.io.columns._verdicts import contradict, is_trusted

_ROUNDING = 0.0051  # of a price in cents
_SAME_VALUE, _SAME_TOTAL = 0.03, 0.002  # shares of the value, and of all the rows' sizes
_STALE = 3.0  # the factor by which an option's last trade may be off; multipliers differ by more


def is_last_trade(columns: Columns) -> np.ndarray:
    """The options whose only price is their last trade's."""
    others = np.isnan([columns["price"], columns["mark"], columns["bid"] + columns["ask"]])
    return others.all(axis=0) & ~columns.linear & (columns["last"] >= 0)


def is_near(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return (one < _STALE * other) & (other < _STALE * one)


def check_values(columns: Columns) -> None:
    """Quantity times price times multiplier is the market value. A future's may mean anything."""
    if columns.totals is not None:
        _check_totals(columns, columns.totals)
    if "market_value" not in columns:
        return
    value, quantity, size = (columns[name] for name in ("market_value", "quantity", "multiplier"))
    price = np.abs(marks(columns))
    with np.errstate(all="ignore"):
        each = np.abs(value / (quantity * size))
        slack = _SAME_VALUE * each + _ROUNDING + 0.51 / np.abs(quantity * size)
    known = np.isfinite(each + price) & ~columns.bad
    quoted = (each >= columns["bid"] - slack) & (each <= columns["ask"] + slack)
    agrees = (np.abs(each - price) <= slack) | quoted
    if (
        stale := known & ~agrees & is_last_trade(columns) & (is_near(each, price) | (price == 0))
    ).any():
        columns.put("mark", each, stale)
        columns.remark(
            "stale prices",
            "took {count:,} of the prices from the market values, as the last trades differ",
            count=stale.sum(),
        )
    if (
        owed := known & agrees & (value < 0) & (quantity > 0) & (columns["kind"] != "future")
    ).any():
        owed &= columns.blank("side")
        columns.put("quantity", -quantity, owed)
        columns.remark(
            "shorts",
            "took {count:,} positions for short, as their market values are negative",
            count=owed.sum(),
        )
    columns.agreed["market values"] += int(np.sum(known & agrees))

    def words(row: int) -> str:
        return (
            f"quantity {quantity[row]:g} x price {price[row]:g} x multiplier {size[row]:g} is "
            f"{quantity[row] * price[row] * size[row]:,.2f}, but the market value is "
            f"{value[row]:,.2f}: give {Flag('multiplier')}, or {Flag('column', 'HEADING', 'price')}"
        )

    wrong = known & ~agrees & ~stale & (columns["kind"] != "future")
    # The values of an account in several currencies may all be in one of them.
    is_firm = len(set(pd.unique(columns["currency"])) - {""}) <= 1
    contradict(columns, "values", wrong, words, is_firm=is_firm)


def _sums(totals: Totals, row: int) -> list[float]:
    """What a total could be of: its section, above or below it, or all; with or without cash."""
    values, sorts = np.nan_to_num(totals.values), totals.sorts
    ends = np.flatnonzero((sorts == "total") & np.isfinite(totals.values))
    before, after = ends[ends < row], ends[ends > row]
    spans = [(start + 1, row) for start in [*before[::-1][:20], -1]]
    spans += [(row, min(after, default=len(values))), (0, len(values))]
    optional = ("cash", "future", "bond", "text")
    found = []
    for (start, stop), kept in itertools.product(spans, itertools.product((1, 0), repeat=4)):
        counts = np.isin(sorts[start:stop], ["", "stock", *itertools.compress(optional, kept)])
        found += [values[start:stop][counts].sum()] * bool(counts.any())
    return found


def _check_totals(columns: Columns, totals: Totals) -> None:
    is_total = (totals.sorts == "total") & np.isfinite(totals.values)
    slack = _SAME_TOTAL * np.nansum(np.abs(totals.values[~is_total])) + 0.51
    rows, wrong = np.flatnonzero(is_total)[:100], []
    for row in rows:
        sums = _sums(totals, row)
        if any(abs(each - totals.values[row]) <= slack for each in sums):
            columns.agreed["totals"] += 1
        elif sums and not (row and is_total[row - 1]):  # which may restate it in another currency
            wrong.append((sums[0], totals.values[row]))
    if not wrong:
        return
    heading = columns.sources[totals.heading]
    message = (
        f"the rows' '{heading}' add up to {wrong[0][0]:,.2f}, but the file's total is "
        f"{wrong[0][1]:,.2f}, so some row is missing or counts twice"
    )
    is_firm = totals.heading == "market_value" and len(set(columns["currency"]) - {""}) <= 1
    if is_firm and not is_trusted(columns, "totals"):
        columns.refuse(f"{message}: mend the file, or give {Flag('trust', 'totals')}")
    else:
        columns.warn("trusted", "{message}", message=message)
