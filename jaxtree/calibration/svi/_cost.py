"""The fit of an SVI smile to each expiry, all at once, so that they are free of arbitrage.

Each quote becomes Black's price at its own implied vol, which takes out early exercise and
dividends. A smile's five numbers x are the logs of its least variance and of its wings' slopes, m,
and the log of sigma, each in units of the money's deviation; so its variance is always positive.
Butterflies, calendar spreads and the wings' slopes are held by a penalty on a grid of strikes.
It stiffens, and the grid thickens, until a far finer and wider one finds no arbitrage.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxtree.calibration._newton import Loss, descend
from jaxtree.methods.formulas._black import time_value
from jaxtree.trees.smiles._on_nodes import density_factor
from jaxtree.trees.smiles._svi import PARAMETERS, SVI, raw_variance

_FINE_POINTS = 8001
_REACH, _FINE_REACH = 8.0, 30.0  # in log strike
# What the penalty asks for beyond no arbitrage, so that what it leaves is none: of the density's
# factor, and of the log of one expiry's variance over the last's.
_MARGINS = (0.01, 5e-4)
_LOWEST, _FIRM = 0.1, 100.0  # a smile's least variance, over the money's; and that limit's weight
_STEEPEST, _SHARPEST = 1.9, 0.05  # a wing's slope, which Lee (2004) bounds by 2; and sigma
# Each round's stiffness, in vol points for a breach of 1, and its count of strikes.
_ROUNDS = ((1.0, 101), (10.0, 151), (100.0, 301), (1e3, 601), (1e4, 1201), (1e5, 2401))
# Likewise, for a change of 1 in x between expiries, or from the start.
_LIKENESS, _RIDGE = 0.03, 0.003
_STARTS, _TRAPPED = 4, 5.0
_STEP = 1e-30  # imaginary, which gives a derivative with no rounding (Squire and Trapp, 1998)


def first_smiles(times: np.ndarray, forwards: np.ndarray, vols: np.ndarray) -> SVI:
    """Gatheral and Jacquier's (2014) SSVI through these vols at the money. It has no arbitrage."""
    money = np.maximum.accumulate(vols**2 * times) * (1 + 0.002 * np.arange(len(times)))
    rho, steepness = -0.5, 0.8 / np.sqrt(money * (1 + money))
    level, sigma = money * (1 - rho**2) / 2, np.sqrt(1 - rho**2) / steepness
    return SVI(times, forwards, level, money * steepness / 2, rho, -rho / steepness, sigma)


def _parameters(x: np.ndarray, total_vols: np.ndarray) -> list[np.ndarray]:
    """SVI's own, from x [5, expiry]."""
    left, right, sigma = (total_vols * np.exp(x[i]) for i in (1, 2, 4))
    a = total_vols**2 * np.exp(x[0]) - sigma * np.sqrt(left * right)
    return [a, (left + right) / 2, (right - left) / (right + left), total_vols * x[3], sigma]


def _numbers(tree: SVI, total_vols: np.ndarray) -> np.ndarray:
    left, right = (
        np.maximum(tree.b * (1 + side * tree.rho), 0.01 * total_vols) for side in (-1, 1)
    )
    least = np.maximum(
        tree.a + tree.b * tree.sigma * np.sqrt(1 - tree.rho**2), 0.01 * total_vols**2
    )
    logs = np.log([least / total_vols, left, right, tree.sigma] / total_vols)
    return np.insert(logs, 3, tree.m / total_vols, axis=0)


def _density(k: np.ndarray, *smile: np.ndarray) -> np.ndarray:
    _, b, rho, m, sigma = smile
    root = np.sqrt((k - m) ** 2 + sigma**2)
    return density_factor(
        k, raw_variance(k, *smile), b * (rho + (k - m) / root), b * sigma**2 / root**3
    )


def _strikes(total_vols: np.ndarray, points: int, reach: float) -> np.ndarray:
    """[point, expiry], crowding at the money."""
    return total_vols * np.sinh(
        np.linspace(-1, 1, points)[:, None] * np.arcsinh(reach / total_vols)
    )


def _is_free_of_arbitrage(smiles: list[np.ndarray], total_vols: np.ndarray) -> bool:
    k = _strikes(total_vols, _FINE_POINTS, _FINE_REACH)
    early, late = (
        raw_variance(k[:, 1:], *(x[part] for x in smiles)) for part in (np.s_[:-1], np.s_[1:])
    )
    return bool(np.all(_density(k, *smiles) > 0) and np.all(late >= early))


def _with_slopes(function: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> Any:
    """A function of each expiry's own five numbers, and its derivatives in them, last."""
    moved = [function(x + 1j * _STEP * np.eye(5)[:, i, None]) for i in range(5)]
    return moved[0].real, np.stack([each.imag / _STEP for each in moved], axis=-1)


class Smiles(NamedTuple):
    """The quotes, and the cost of any smiles for them."""

    start: SVI
    expiry: np.ndarray  # each quote's, by its number
    k: np.ndarray
    quotes: np.ndarray  # time values, on a forward of 1
    scales: np.ndarray
    by_spread: bool
    unit: float  # the scaled error of a typical quote that is one vol point off
    smoothness: float
    stiffness: float = 0.0
    points: int = 0

    @property
    def total_vols(self) -> np.ndarray:
        money = raw_variance(0.0, *(vars(self.start)[name] for name in PARAMETERS))
        return np.sqrt(np.maximum(money, 1e-4 * self.start.times))

    def tree(self, x: np.ndarray) -> SVI:
        found = _parameters(x.reshape(-1, 5).T, self.total_vols)
        return self.start._with(**dict(zip(PARAMETERS, found, strict=True)))

    def errors(self, x: np.ndarray) -> tuple[Loss, np.ndarray]:
        """Each quote's loss, and its scaled error's slopes in its own expiry's numbers."""

        def total_vol(x: np.ndarray) -> np.ndarray:
            smiles = _parameters(x, self.total_vols)
            return np.sqrt(raw_variance(self.k, *(each[self.expiry] for each in smiles)))

        total_vols, slopes = _with_slopes(total_vol, x.reshape(-1, 5).T)
        values, vegas = time_value(self.k, total_vols)
        loss = Loss.of(self.scales * (values - self.quotes), self.by_spread)
        return loss, slopes * (self.scales * vegas)[:, None]

    def _breaches(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[point, expiry]: by how much each limit is passed; and the slopes, in the numbers of the
        expiry before and then in its own."""
        total_vols, x = self.total_vols, x.reshape(-1, 5).T
        k = _strikes(total_vols, self.points, _REACH)

        def alone(x: np.ndarray) -> np.ndarray:
            limits = [*(np.log(_STEEPEST / total_vols) - x[1:3]), x[4] - np.log(_SHARPEST)]
            limits += [_FIRM * (x[0] - np.log(_LOWEST))]
            return np.vstack([_density(k, *_parameters(x, total_vols)) - _MARGINS[0], *limits])

        def levels(k: np.ndarray, x: np.ndarray) -> np.ndarray:
            return np.vstack(
                [np.log(raw_variance(k, *_parameters(x, total_vols))), x[1:3] + np.log(total_vols)]
            )

        (room, slopes), (late, own) = (
            _with_slopes(alone, x),
            _with_slopes(functools.partial(levels, k), x),
        )
        early, others = (
            np.roll(y, 1, 1) for y in _with_slopes(functools.partial(levels, np.roll(k, -1, 1)), x)
        )
        gaps = np.where(np.arange(len(total_vols)) > 0, late - early - _MARGINS[1], 1.0)
        room = np.minimum(np.vstack([room, gaps]), 0.0)
        slopes = np.vstack([np.dstack([0 * slopes, slopes]), np.dstack([-others, own])])
        return room, slopes * (room < 0)[..., None]

    def cost(self, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """With its gradient, and Gauss and Newton's Hessian."""
        count = len(x) // 5
        (loss, slopes), (room, pulls) = self.errors(x), self._breaches(x)
        room, pulls = (self.stiffness * self.unit * y for y in (room, pulls))
        gradient, hessian = np.zeros(len(x) + 5), np.zeros((len(x) + 5,) * 2)
        for n in range(count):
            both, own, rows = (
                np.s_[5 * n : 5 * n + 10],
                np.s_[5 * n + 5 : 5 * n + 10],
                self.expiry == n,
            )
            gradient[both] += room[:, n] @ pulls[:, n]
            hessian[both, both] += pulls[:, n].T @ pulls[:, n]
            gradient[own] += loss.slope[rows] @ slopes[rows]
            hessian[own, own] += (slopes[rows].T * loss.weight[rows]) @ slopes[rows]
        changes, moved = (
            np.diff(np.eye(count), axis=0),
            x - _numbers(self.start, self.total_vols).T.ravel(),
        )
        penalty = (self.smoothness * _LIKENESS) ** 2 * changes.T @ changes + _RIDGE**2 * np.eye(
            count
        )
        penalty = self.unit**2 * np.kron(penalty, np.eye(5))
        value = loss.value.sum() + (np.sum(room**2) + moved @ penalty @ moved) / 2
        return value, gradient[5:] + penalty @ moved, hessian[5:, 5:] + penalty

    def fit(self, tolerance: float, most: int) -> tuple[Smiles, np.ndarray, int, str | None]:
        """Itself at the last stiffness, the numbers, the count of steps, and any failure."""
        least, steps = 1e-6 * len(self.k) * self.unit**2, 0
        # A slack penalty can let a smile into a butterfly that no small step mends. The cost then
        # grows with the stiffness, and the fit starts again from a stiffer one.
        for first in range(_STARTS):
            x, before = _numbers(self.start, self.total_vols).T.ravel(), np.inf
            for stiffness, points in _ROUNDS[first:]:
                stiff = self._replace(stiffness=stiffness, points=points)
                with np.errstate(all="ignore"):
                    x, taken, done = descend(stiff.cost, x, tolerance, least, 4 * most, 1.0)
                steps += taken
                if _is_free_of_arbitrage(
                    _parameters(x.reshape(-1, 5).T, self.total_vols), self.total_vols
                ):
                    return stiff, x, steps, None if done else f"it stopped after {4 * most} steps"
                if (now := stiff.cost(x)[0]) > _TRAPPED * before and first < _STARTS - 1:
                    break
                before = now + least
        return stiff, x, steps, "no smiles near these quotes are free of arbitrage"
