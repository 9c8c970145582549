"""Where a model's fit to a chain sets out from."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jaxtree.calibration.svi._cost import first_smiles
from jaxtree.contracts._market import Market
from jaxtree.desk.chains._quotes import forwards_of
from jaxtree.trees._heston import Heston
from jaxtree.trees._jumps import JumpDiffusion
from jaxtree.trees.smiles._svi import SVI

# A chain may well ask for an edge of these, as for a correlation of -1.
HESTON_BOUNDS = {
    "variance": (1e-6, 25.0),
    "reversion": (1e-3, 500.0),
    "long_variance": (1e-6, 25.0),
    "vol_of_vol": (1e-3, 30.0),
    "correlation": (-0.999, 0.999),
}


def _at_the_money(quotes: pd.DataFrame, market: Market, usual: float) -> pd.DataFrame:
    """By expiry: the forward, the `iv` there, and its slope in log strike."""
    rows = {}
    for expiry, own in quotes.groupby("expiry"):
        forward, smile = (
            forwards_of(market, np.array([expiry]))[0],
            own.groupby("strike")["iv"].median().dropna(),
        )
        strikes = forward * np.exp(usual * expiry**0.5 * np.array([-0.5, 0, 0.5]))
        low, vol, high = np.interp(strikes, smile.index, smile) if len(smile) else [usual] * 3
        rows[expiry] = forward, vol, high - low
    return pd.DataFrame.from_dict(rows, "index", columns=["forward", "vol", "skew"])


def first_heston(quotes: pd.DataFrame, market: Market, usual: float, steps: int | None) -> Heston:
    money = _at_the_money(quotes, market, usual)
    (now, later), tilt = money["vol"].iloc[[0, -1]], np.sign(money["skew"].median())
    return Heston(now**2, 2.0, later**2, 3 * usual, 0.5 * tilt, steps)


def first_jumps(
    kind: Any, quotes: pd.DataFrame, market: Market, usual: float, steps: int | None
) -> JumpDiffusion:
    money = _at_the_money(quotes, market, usual)
    vol, tilt = float(money["vol"].median()), 1.0 if money["skew"].median() > 0 else -1.0
    return kind(0.8 * vol, 1.0, *kind.typical_jump(0.5 * vol, tilt), steps)


def first_svi(quotes: pd.DataFrame, market: Market, usual: float) -> SVI:
    money = _at_the_money(quotes, market, usual)
    return first_smiles(*(x.to_numpy(float) for x in (money.index, money["forward"], money["vol"])))
