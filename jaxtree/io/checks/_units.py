"""Whether a table's numbers make sense together, or some column is in another unit.

A known vendor's unit is corrected. Otherwise nothing is priced, and the message names the flag,
which also overrules each of these checks.
"""

from __future__ import annotations

import numpy as np

from jaxtree.core._notes import Flag
from jaxtree.io._definitions import QUOTES
from jaxtree.io.columns._holdings import marks
from jaxtree.io.columns._record import DEFAULT, step
from jaxtree.io.columns._table import Columns

_ENOUGH = 3  # rows, from which a fault that all share is the file's
_MOST = 0.8  # the share of rows that stands for all
_THOUSANDTHS = (50, 20_000)  # strike over spot
_OVER_QUOTES = 400  # strikes in thousandths are this many times the dearest quote, and no others
_COINS = (3.0, 200.0)  # quotes in coins are below the first, and a coin is worth over the second
_SANE_VOLS = (0.015, 5.0)


def _mostly(holds: np.ndarray, among: np.ndarray, least: int = _ENOUGH) -> bool:
    return bool(among.sum() >= least and holds[among].mean() >= _MOST)


def _check_strikes(columns: Columns, first: bool) -> None:
    strike, spot = columns["strike"], columns["spot"]
    ratio = strike / spot
    large = (ratio > _THOUSANDTHS[0]) & (ratio < _THOUSANDTHS[1])
    if first and columns.layout.vendor.units.get("strike"):
        dearest = np.nanmax(marks(columns), initial=0.0) if np.isnan(ratio).all() else np.inf
        if _mostly(large, ratio > 0, 1) or _mostly(strike > _OVER_QUOTES * dearest, strike > 0, 1):
            columns.units["strike"] = "thousandths"
            columns.put("strike", strike / 1000)
            return
    if _mostly(large, ratio > 0):
        columns.refuse(
            f"the strikes are about {np.nanmedian(ratio):,.0f} times spot: give "
            f"{Flag('unit', 'thousandths', 'strike')} or strike=cents, or strike=money if they are "
            "right"
        )


def _check_prices(columns: Columns, first: bool) -> None:
    quote, spot, strike = marks(columns), columns["spot"], columns["strike"]
    if first and columns.layout.vendor.units.get("price"):
        inverse = (columns["venue"] == "crypto") & (quote > 0)
        if _mostly((quote < _COINS[0]) & (strike > _COINS[1]), inverse, 1):
            columns.units["price"] = "coins"
            return
    gain = np.where(columns["kind"] == "call", 1, -1) * (spot - strike)
    plain = np.isin(columns["payoff"], ("", "vanilla")) & columns.blank("knock")
    live = plain & (quote > 0) & (columns["expiry"] > 1e-3)
    below_gain = _mostly(quote < 0.05 * gain, live & (gain > 0.01 * spot), 2)
    if _mostly(quote < 1e-4 * spot, live & (gain > -0.002 * spot)) or (
        below_gain and _mostly(quote < 0.01 * spot, live)
    ):
        columns.doubt(
            QUOTES,
            "the quotes are far too small for their strikes: give "
            f"{Flag('unit', 'coins', 'price')} if they are in units of the underlying, or "
            "price=money if they are right",
        )


@step
def check_units(columns: Columns, first: bool, uses_quotes: bool) -> None:
    """Only a stream's `first` chunk may settle a unit."""
    with np.errstate(all="ignore"):
        if "strike" not in columns.units and "strike" in columns.sources:
            _check_strikes(columns, first)
        if "price" not in columns.units and any(name in columns for name in QUOTES):
            _check_prices(columns, first)
    if (
        first
        and columns.layout.vendor.units.get("vol")
        and "vol" not in {*columns.units, *columns.given}
    ):
        vols = columns["vol"]
        if _mostly(vols > _SANE_VOLS[1], vols > 0, 1):
            columns.reread("vol", "percent")
    if columns.units.get("price") == "coins":
        columns.require(["spot"])
        for name in (name for name in QUOTES if name in columns):
            options = ~columns.linear & ~np.isnan(columns[name])
            columns.put(name, columns[name] * columns["spot"], options)
    for name in sorted(columns.units.keys() - (columns.request.reading.units or {}).keys()):
        words = f"{columns.layout.vendor.name}'s {name}s in {columns.units[name]}"
        columns.credit(f"{name} unit", "the vendor's layout", words)
    if uses_quotes and "price" not in columns.units and any(name in columns for name in QUOTES):
        columns.credit(
            "price unit",
            DEFAULT,
            f"quotes in the strike's currency ({Flag('unit', 'money', 'price')})",
        )


def check_vols(columns: Columns, vols: np.ndarray) -> None:
    """Implied vols that are absurd across a file come from a wrong unit somewhere."""
    absurd, expiry = (vols < _SANE_VOLS[0]) | (vols > _SANE_VOLS[1]), columns["expiry"]
    if "expiry" not in columns.units:  # a count of days, taken for years, divides a vol by 19
        absurd |= (vols < _SANE_VOLS[1] / 50) & (expiry > 3) & (expiry == np.round(expiry))
    if "vol" in columns.units or not _mostly(absurd, vols > 0):
        return
    if not _mostly(np.abs(columns["vol"] / vols - 1) < 0.5, vols > 0, 1):  # unless the file agrees
        columns.refuse(
            f"the implied vols are about {np.nanmedian(vols):.2%} throughout, so some column is in "
            f"another unit: give {Flag('unit', 'days', 'expiry')}, strike=thousandths or "
            f"price=coins; or {Flag('unit', 'decimal', 'vol')} if they are right"
        )
