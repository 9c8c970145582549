"""The vega of a contract that has no one vol, to each strike and expiry of a surface.

Its tree is restated as a `VolSurface`, with an expiry on each side of every bucket's edge. One
gradient in the coefficients then gives its vega to each, and those add up to that of a shift.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import ndtr

from jaxtree.calibration._pricer import Pricer
from jaxtree.contracts._option import Option
from jaxtree.desk.tables._groups import Group
from jaxtree.trees.smiles._base import Smile
from jaxtree.trees.smiles._spline import POINTS, Knots
from jaxtree.trees.smiles._vol_surface import VolSurface
from jaxtree.verbs._implied_vol import implied_vol
from jaxtree.verbs._pricing import book_of, price

_USUAL_VOL = 0.2  # of a flat surface, which each contract's `shift` takes to its own


def _surface(smile: Smile | None, edges: np.ndarray, spot: float) -> VolSurface:
    """It moves with spot, and its forwards are shares of that."""
    times = np.concatenate([edges, edges + 0.5 / 365, [2 * edges[-1]]])
    knots = Knots(smile.scale, smile.reach) if isinstance(smile, VolSurface) else Knots(0.1, 3.0)
    times = np.unique(times if smile is None else np.append(times, smile.times))
    clock, forwards = getattr(smile, "clock", None), np.ones(len(times))
    years = (times if clock is None else clock.years(times) + 1e-6 * times)[:, None]
    rows = _USUAL_VOL**2 * years * knots.constant()
    if smile is not None:
        rows = knots.through(lambda k: smile.variance_at(k, times[:, None]) * years).clip(1e-12)
        forwards = np.exp(smile._log_forward(times, None)) / spot  # noqa: SLF001
    return VolSurface(times, forwards, rows, *knots[:2], spot=1.0, stickiness=0, clock=clock)


def _one_vol(group: Group) -> Any:
    """That of an option at the money which ends with each contract."""
    _, contract, market, tree = group
    option = Option("call", market.spot, np.maximum(contract.expiry, 1 / 365))
    found = implied_vol(price(option, market, tree, errors="nan"), option, market).vol
    return np.nan_to_num(np.asarray(found), nan=_USUAL_VOL)


def vega_map(group: Group, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
    """Vegas [contract, expiry, strike]; those expiries; and each place's moneyness and delta."""
    rows, contract, market, tree = group
    smile = tree if isinstance(tree, Smile) else None
    surface = _surface(smile, edges, float(np.median(market.spot)))
    shift = smile.shift if smile else _one_vol(group) - _USUAL_VOL
    book = book_of(contract, market, surface._with(shift=shift + np.zeros(len(rows))))
    pricer, times = Pricer(book, ["coefficients"]), surface.times
    slopes = pricer.jacobian(pricer.start).reshape(len(rows), -1, POINTS)
    slopes = np.add.reduceat(slopes, np.arange(len(times)), axis=1)
    k = Knots(surface.scale, surface.reach).log_strike(np.arange(POINTS))
    vols = np.sqrt(surface.variance_at(k, times[:, None]))
    spreads = (vols + np.reshape(shift, (-1, 1, 1))).clip(0.01) * np.sqrt(times)[:, None]
    places = {"moneyness": surface.forwards[:, None] * np.exp(k)}
    places["delta"] = ndtr(k / spreads - spreads / 2)  # of the put, less its sign
    return slopes * 2 * surface.coefficients / vols, times, places
