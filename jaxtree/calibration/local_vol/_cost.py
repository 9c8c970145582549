"""The fit of a local-vol grid: hundreds of numbers, held smooth by a penalty.

It minimises, over x = log(vols),

    sum of loss(scale * (price - quote))  +  x . roughness . x / 2,

by SciPy's trust-region Newton method on the Gauss-Newton Hessian. Prices come from the forward
pass, plus each quote's gap to `jt.price`: its early-exercise premium, and the two grids' errors.
The gaps move little with the vols, so a few rounds of repricing settle them.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from jaxtree.calibration._newton import Loss, descend
from jaxtree.calibration._pricer import Pricer
from jaxtree.calibration.local_vol._dupire_pass import ForwardPass
from jaxtree.contracts import _features as has
from jaxtree.runtime._plan import flattened
from jaxtree.trees._local_vol import LocalVol

_FORWARD = {has.EARLY_EXERCISE, has.RATE_CURVE, has.LOCAL_VOL, has.SPOT_DROP, has.PROPORTIONAL}
_MOST_EXPIRIES = 200
_MOST_ROUNDS = 12
_WALL = 300.0  # the stiffness of the bounds, in units of a typical quote's error of a vol point
_DAMPING = 5.0  # times the tolerance: it keeps vols that no quote sees from taking up a step
_SLOPE, _DRIFT = 0.4, 0.3  # the weights of first differences along spot, and along time
_WING = 6.0  # and of those along spot where there is no quote
# Spots to a deviation. Where there are more, a bend weighs more: only a stale quote would ask for
# one so narrow, and the lattice's nodes would step over it.
_CROWDED = 3.5
_NEAR = 3.0  # in typical scaled errors: a start this good is repriced before it is moved
_SETTLED = 0.15  # the change in the gaps that is left, as a share of the typical error


def quoted_strikes(tree: LocalVol, strike: np.ndarray, expiry: np.ndarray, spot: float) -> Any:
    """For each row of the grid, the lowest and the highest of spot and its quotes' strikes."""
    rows = np.searchsorted(tree.times[:-1], expiry * (1 - 1e-9))
    low, high = np.full((2, len(tree.times)), spot)
    np.minimum.at(low, rows, strike)
    np.maximum.at(high, rows, strike)
    return low[:, None], high[:, None]


def roughness(tree: LocalVol, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The sum of squared differences of a grid, as a matrix.

    They are second ones along spot and, more lightly, first ones along spot and along time. Beyond
    a row's strikes, from `low` to `high`, those along spot weigh so much that its wings are flat.
    """
    from scipy.linalg import block_diag

    def squares(size: int, order: int, weights: Any = 1.0) -> np.ndarray:
        differences = np.diff(np.eye(size), order, axis=0)
        return (differences.T * weights**2) @ differences

    spots, count, logs = tree.spots, len(tree.spots), np.log(tree.spots)
    beyond = (spots[1:] <= low) | (spots[:-1] >= high)
    total_vols = np.sqrt(np.cumsum(np.diff(tree.times, prepend=0) * np.min(tree.vols, axis=1) ** 2))
    crowding = np.maximum(2 * total_vols[:, None] / (logs[2:] - logs[:-2]) / _CROWDED, 1)
    bends = [squares(count, 2, row) for row in crowding**2 * ~(beyond[:, 1:] | beyond[:, :-1])]
    slopes = [squares(count, 1, np.where(row, _WING, _SLOPE)) for row in beyond]
    along_time = _DRIFT**2 * np.kron(squares(len(beyond), 1), np.eye(count))
    return block_diag(*np.add(bends, slopes)) + along_time


def _gram(jacobian: np.ndarray, weights: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """jacobian.T @ diag(weights**2) @ jacobian, where a quote sees only the first `reach` vols."""
    # By SciPy's BLAS, as the optimiser is: NumPy's threads would fight with its own.
    from scipy.linalg.blas import dsyrk

    upper = np.zeros((jacobian.shape[1],) * 2, order="F")
    for rows in np.array_split(np.argsort(reach), min(len(reach) // 500 + 1, 8)):
        seen = reach[rows[-1]]
        scaled = jacobian[rows, :seen]
        scaled *= weights[rows, None]
        upper[:seen, :seen] += dsyrk(1.0, scaled.T)
    upper[np.diag_indices(len(upper))] /= 2
    return upper + upper.T


def forward_pass(pricer: Pricer) -> ForwardPass | None:
    """None unless these are calls and puts, of few expiries, in one market."""
    if not isinstance(pricer.book.tree, LocalVol) or not pricer.book.features <= _FORWARD:
        return None
    flat = flattened(pricer.shaped, pricer.leaves)
    fields = ("spot", "rate", "dividend_yield", "dividends")
    shared = [flat[place] for name in fields for place in pricer.shaped.places(name)]
    book = pricer.shaped.layout.batch(flat)
    if not all(np.all(leaf == leaf[0]) for leaf in shared) or np.min(book.expiry) <= 0:
        return None
    if len(np.unique(book.expiry)) > _MOST_EXPIRIES:
        return None
    market = pricer.shaped.layout.batch([leaf[0] for leaf in flat])
    return ForwardPass(market, book.call, book.strike, book.expiry)


class Surface(NamedTuple):
    pricer: Pricer
    forward: ForwardPass | None
    quotes: np.ndarray
    scales: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray]
    penalty: np.ndarray
    by_spread: bool
    unit: float  # the scaled error of a typical quote that is one vol point off

    def quick(self, vols: np.ndarray, slopes: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Prices and their Jacobian, by the forward pass if it suits."""
        return self.forward(vols, slopes) if self.forward else self.pricer.with_jacobian(vols)

    def loss(self, prices: np.ndarray) -> Loss:
        return Loss.of(self.scales * (prices - self.quotes), self.by_spread)

    def walls(self, x: np.ndarray) -> tuple[np.ndarray, float]:
        """How far each log vol is out of bounds, and the stiffness there."""
        return x - np.clip(x, *np.log(self.bounds)), _WALL * self.unit**2

    def _descend(
        self, vols: np.ndarray, gaps: Any, tolerance: float, most: int
    ) -> tuple[np.ndarray, int, bool]:
        """The vols where a step gains less than `tolerance` of the cost; the steps; and success."""
        reach = self.forward.reach if self.forward else np.full(len(self.quotes), len(vols))
        damping = _DAMPING * min(tolerance, 0.01) * self.unit**2

        def cost(x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            prices, jacobian = self.quick(np.exp(x))
            loss, (outside, wall) = self.loss(prices + gaps), self.walls(x)
            pulled = np.einsum("ij,j->i", self.penalty, x) + wall * outside
            value = loss.value.sum() + (x @ pulled - wall * outside @ (x - outside)) / 2
            slope = np.einsum("q,qv->v", self.scales * loss.slope, jacobian) * np.exp(x) + pulled
            hessian = _gram(jacobian, self.scales * np.sqrt(loss.weight), reach)
            hessian *= np.outer(np.exp(x), np.exp(x))
            hessian += self.penalty
            hessian[np.diag_indices(len(x))] += wall * (outside != 0) + damping
            return value, slope, hessian

        least = 1e-6 * len(self.quotes) * self.unit**2
        x, steps, done = descend(cost, np.log(vols), tolerance, least, most, len(vols) ** 0.5)
        return np.clip(np.exp(x), *self.bounds), steps, done

    def fit(
        self, vols: np.ndarray, tolerance: float, most: int
    ) -> tuple[np.ndarray, np.ndarray, int, str | None]:
        """The vols, their prices, the count of steps, and why it failed, if it did."""
        weighted, gaps, steps = self.scales > 0, 0.0, 0

        def typical(errors: np.ndarray) -> float:
            return float(
                np.mean(np.minimum(np.abs(self.scales * errors), 10 * self.unit)[weighted])
            )

        early = self.forward and np.any(self.pricer.book.american)
        rough = self.quick(vols, False)[0] if early else None
        if rough is not None and typical(rough - self.quotes) < _NEAR * (
            1 if self.by_spread else self.unit / 10
        ):
            gaps = np.nan_to_num(self.pricer.prices(vols) - rough)
        for _ in range(_MOST_ROUNDS):
            vols, taken, done = self._descend(vols, gaps, tolerance, most)
            prices, steps, before = self.pricer.prices(vols), steps + taken, gaps
            if not done:
                return vols, prices, steps, f"it stopped after {most} pricings"
            gaps = prices - self.quick(vols, False)[0] if self.forward else 0 * prices
            least = 0.2 if self.by_spread else 1e-3 * self.unit
            wanted = _SETTLED * (tolerance * 100) ** 0.5 * (typical(prices - self.quotes) + least)
            if typical(gaps - before) <= wanted:
                return vols, prices, steps, None
        return vols, prices, steps, "the early-exercise premiums did not settle"
