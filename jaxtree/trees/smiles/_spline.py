"""The curve that a `VolSurface` has at each expiry.

At k = log(strike / forward), total variance is sqrt(1 + k**2) times a cubic B-spline. Its knots are
evenly spaced in asinh(k / scale), out to k = +-reach, and beyond them it is flat. So the wings are
straight in k, as Lee (2004) allows. All expiries share the knots, and so a row of coefficients that
lies above another gives more variance at every strike.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxtree.core._numerics import namespace
from jaxtree.core._pytree import Array

POINTS = 64  # coefficients to an expiry, in a fit


class Knots(NamedTuple):
    scale: Array
    reach: Array
    size: int = POINTS

    @property
    def _half(self) -> Array:
        return namespace(self.scale, self.reach).arcsinh(self.reach / self.scale)

    def log_strike(self, place: Array) -> Array:
        """At a `place`, which counts knots from the first."""
        xp = namespace(self.scale, self.reach, place)
        return self.scale * xp.sinh((2 * place / (self.size - 1) - 1) * self._half)

    def constant(self) -> Array:
        """The coefficients of a total variance of 1 at every strike."""
        return self.through(lambda k: 1 + 0 * k)

    def through(self, variance: Callable[[Array], Array]) -> Array:
        """Those of any smooth total variance, to the fourth order."""
        xp, k = namespace(self.scale, self.reach), self.log_strike(np.arange(-1, self.size + 1))
        samples = variance(k) / xp.sqrt(1 + k**2)
        return samples[..., 1:-1] - xp.diff(samples, 2) / 6

    def locate(self, k: Array) -> tuple[Array, Array]:
        """The cell, of which there is one more than knots, and the share of the way across it."""
        xp = namespace(self.scale, self.reach, k)
        place = (xp.arcsinh(k / self.scale) / self._half + 1) * (self.size - 1) / 2 + 1
        cell = xp.sum(place[..., None] >= np.arange(1, self.size + 1), axis=-1)
        share = place - cell
        return cell, xp.where(share < 0, 0.0, xp.where(share > 1, 1.0, share))

    @property
    def windows(self) -> np.ndarray:
        """[cell, 4]: the coefficients that count in each cell."""
        return np.clip(np.arange(self.size + 1)[:, None] + np.arange(-2, 2), 0, self.size - 1)

    def weights(self, k: Array, share: Array) -> Array:
        """[..., 4]: what a cell's coefficients each add to the total variance at k."""
        xp, t, u = namespace(k, share), share, 1 - share
        parts = u**3, 4 - 3 * t * t * (1 + u), 4 - 3 * u * u * (1 + t), t**3
        return xp.stack(parts, axis=-1) * (xp.sqrt(1 + k * k) / 6)[..., None]
