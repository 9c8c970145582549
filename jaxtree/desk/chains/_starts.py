"""Where a model's fit to a chain sets out from."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxtree.calibration.svi._cost import first_smiles
from jaxtree.contracts._clock import Clock
from jaxtree.contracts._market import Market
from jaxtree.desk.chains._local_vol import first_surface, tame_range
from jaxtree.desk.chains._quotes import flat_market, forwards_of
from jaxtree.desk.chains._stages import Choices
from jaxtree.trees._base import Tree
from jaxtree.trees._brogi import Brogi
from jaxtree.trees._heston import Heston
from jaxtree.trees._jumps import JumpDiffusion
from jaxtree.trees._local_vol import LocalVol
from jaxtree.trees.smiles._svi import SVI
from jaxtree.trees.smiles._vol_surface import VolSurface

_TOLERANCE = 1e-8  # of Heston's model and of jumps
_REFIT_TOLERANCE = 0.15  # a local vol's refit follows the market, and leaves the polishing as it is
# A chain may well ask for an edge of these, as for a correlation of -1.
HESTON_BOUNDS = {
    "variance": (1e-6, 25.0),
    "reversion": (1e-3, 500.0),
    "long_variance": (1e-6, 25.0),
    "vol_of_vol": (1e-3, 30.0),
    "correlation": (-0.999, 0.999),
}


class Outset(NamedTuple):
    """Each method gives a model's keywords of `calibrate`, beyond the usual ones."""

    quotes: pd.DataFrame  # with their `iv`
    market: Market
    typical: float  # of those,
    one_vol: float  # and the one that fits best
    earlier: Any  # a tree to set out from
    choices: Choices
    previous_spot: Callable[[], float]
    clock: Clock | None

    def keywords(self, tree: type[Tree]) -> dict[str, Any]:
        if issubclass(tree, JumpDiffusion):
            return self._jumps(tree)
        ways = {Brogi: self._brogi, Heston: self._heston, SVI: self._svi, LocalVol: self._local_vol}
        return ways.get(tree, self._surface)()

    def _at_the_money(self) -> pd.DataFrame:
        """By expiry: the forward, the `iv` there, and its slope in log strike."""
        rows, usual = {}, self.typical
        for expiry, own in self.quotes.groupby("expiry"):
            forward = forwards_of(self.market, np.array([expiry]))[0]
            smile = own.groupby("strike")["iv"].median().dropna()
            strikes = forward * np.exp(usual * expiry**0.5 * np.array([-0.5, 0, 0.5]))
            low, vol, high = np.interp(strikes, smile.index, smile) if len(smile) else [usual] * 3
            rows[expiry] = forward, vol, high - low
        return pd.DataFrame.from_dict(rows, "index", columns=["forward", "vol", "skew"])

    def _brogi(self) -> dict[str, Any]:
        earlier, choices = self.earlier, self.choices
        vol, alpha = (earlier.vol, earlier.alpha) if earlier else (self.one_vol, 0.02)
        tree = Brogi(vol, alpha, self.previous_spot(), choices.steps or 100, choices.probability)
        return {"tree": tree, "market": flat_market(self.market, self.quotes["expiry"].to_numpy())}

    def _heston(self) -> dict[str, Any]:
        money, steps = self._at_the_money(), self.choices.steps
        (now, later), tilt = money["vol"].iloc[[0, -1]], np.sign(money["skew"].median())
        tree = self.earlier or Heston(now**2, 2.0, later**2, 3 * self.typical, 0.5 * tilt, steps)
        return {"tree": tree, "tolerance": _TOLERANCE, "bounds": HESTON_BOUNDS}

    def _jumps(self, kind: Any) -> dict[str, Any]:
        money = self._at_the_money()
        vol, tilt = float(money["vol"].median()), 1.0 if money["skew"].median() > 0 else -1.0
        first = kind(0.8 * vol, 1.0, *kind.typical_jump(0.5 * vol, tilt), self.choices.steps)
        return {"tree": self.earlier or first, "tolerance": _TOLERANCE}

    def _svi(self) -> dict[str, Any]:
        money = self._at_the_money()
        terms = (x.to_numpy(float) for x in (money.index, money["forward"], money["vol"]))
        return {"tree": first_smiles(*terms)}

    def _local_vol(self) -> dict[str, Any]:
        quotes, earlier = self.quotes, self.earlier
        return {
            "tree": first_surface(
                quotes, self.market.spot, self.typical, self.choices.steps, earlier
            ),
            "tolerance": earlier and _REFIT_TOLERANCE,
            "bounds": {"vols": tame_range(quotes["iv"].to_numpy())},
        }

    def _surface(self) -> dict[str, Any]:
        tree = (self.earlier or VolSurface())._with(clock=self.clock)
        return {"tree": tree, "weights": self.choices.weights or "plain"}
