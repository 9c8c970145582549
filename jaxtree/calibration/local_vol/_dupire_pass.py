"""European prices under one market and one local-vol grid, from one pass of Dupire's equation.

Let F be the forward with no cash dividends, and B those paid so far, grown like it. Then
Y = (spot + B) / F is a martingale with no jumps, and the price c of a call on Y, struck at y, obeys

    dc/dt = vol(spot, t)**2 * (y - B / F)**2 * d2c/dy2 / 2,   where spot = y * F - B.

It is stepped forward by Crank and Nicolson's rule, after two implicit steps that smooth the kink.
The derivatives in the vols obey the same equation with a source, so one tridiagonal solve a step
carries all of them, and only for the rows of vols that time has reached.

A fit uses it for its inner turns, and corrects it by `jt.price`. It is in NumPy because its shapes
change with every chain, and compiling it would take longer than the fit.
"""

from __future__ import annotations

import numpy as np

from jaxtree.contracts._book import Book
from jaxtree.contracts._forwards import forward_parts
from jaxtree.contracts._market import flattened_to

_IMPLICIT_STEPS = 2
_GROWTH = 0.25  # of a step, in the log of time
_HALF = 96  # nodes on each side of the money
_REACH = 10.0  # deviations at the last expiry and the median vol, which allows for steep wings


def _times(dates: np.ndarray) -> np.ndarray:
    """From 0 through each date, in steps that grow with the time so far."""
    edges = np.append(dates[0] * _GROWTH**2 / 4, dates)
    counts = np.ceil(np.diff(np.log(edges)) / _GROWTH).astype(int)
    parts = [np.geomspace(a, b, n + 1)[1:] for a, b, n in zip(edges, dates, counts, strict=False)]
    return np.concatenate([[0.0, edges[0]], *parts])


def _carried(market: Book, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """F and B / F at these times, after any dividend then."""
    cash, grown = forward_parts(market, times * (1 + 1e-12))
    return market.spot * np.exp(grown), cash / market.spot + 0 * times


def _cubic(nodes: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each point, the four nodes that it is read from and their weights."""
    places = np.clip(np.searchsorted(nodes, wanted) - 2, 0, len(nodes) - 4)[:, None] + np.arange(4)
    around, weights = nodes[places], np.ones(places.shape)
    for k, other in ((k, other) for k in range(4) for other in range(4) if other != k):
        weights[:, k] *= (wanted - around[:, other]) / (around[:, k] - around[:, other])
    return places, weights


class ForwardPass:
    """`market` is one concrete contract on a `LocalVol`; its option is not read."""

    def __init__(self, market: Book, call: np.ndarray, strike: np.ndarray, expiry: np.ndarray):
        tree, last = market.tree, expiry.max()
        self.shape, vol = np.shape(tree.vols), float(np.median(tree.vols))
        dates = np.append(
            tree.times[:-1], [] if market.dividends is None else market.dividends.times
        )
        times = _times(np.unique(np.append(expiry, dates[(dates > 0) & (dates < last)])))
        middles, (forward, paid) = (times[1:] + times[:-1]) / 2, _carried(market, expiry)
        wanted = strike / forward + paid

        # The nodes crowd at the money, on the scale of the first expiry's total vol.
        scale = vol * np.sqrt(expiry.min())
        reach = max(_REACH * vol * np.sqrt(last), 1.3 * np.abs(np.log(wanted + 1e-3)).max())
        nodes = np.exp(
            scale * np.sinh(np.arcsinh(reach / scale) * np.linspace(-1, 1, 2 * _HALF + 1))
        )
        gaps = np.diff(nodes)
        self.stiffness, self.widths = 1 / gaps, gaps[1:] + gaps[:-1]
        level, cash = (x[:, None] for x in _carried(market, middles))
        risky, knots = np.maximum(nodes[1:-1] - cash, 1e-12), np.log(tree.spots)
        self.spans = np.diff(times)[:, None] * risky**2  # [step, node], as are the next two
        place = np.interp(np.log(risky * level), knots, np.arange(len(knots)))
        rows = np.searchsorted(tree.times[:-1], middles)[:, None] * len(knots)
        self.left, self.share = rows + place.astype(int), place % 1
        self.right = np.minimum(self.left + 1, rows + len(knots) - 1)
        self.reached = rows[:, 0] + len(knots)  # the count of vols that matter by each step

        inside = np.clip(wanted, nodes[0], nodes[-1])
        self.places, weights = _cubic(nodes, inside)
        kink = np.sum(weights * np.maximum(1 - nodes[self.places], 0), axis=1) - np.maximum(
            1 - inside, 0
        )
        worth = forward * np.exp(-flattened_to(market.rate, expiry) * expiry)
        self.intrinsic = worth * (np.maximum(np.where(call > 0, 1, -1) * (1 - wanted), 0) + kink)
        ends = (self.places > 0) & (self.places < 2 * _HALF)  # the outermost have no time value
        self.weights, self.places = (
            weights * worth[:, None] * ends,
            np.where(ends, self.places - 1, 0),
        )
        steps = np.searchsorted(times, expiry * (1 - 1e-12)) - 1
        self.reach = self.reached[steps]  # and for each quote
        self.expiring = [np.flatnonzero(steps == step) for step in range(len(middles))]

    def _bend(self, values: np.ndarray) -> np.ndarray:
        """The change in slope at each node. The payoff's own, at the money, is the source."""
        slopes = np.diff(np.concatenate([[0.0], values, [0.0]])) * self.stiffness
        bend = slopes[1:] - slopes[:-1]
        bend[_HALF - 1] += 1
        return bend

    def __call__(self, vols: np.ndarray, slopes: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """From the vols, row after row: the prices, and their Jacobian if it is wanted."""
        from scipy.linalg.lapack import dpttrf, dpttrs

        local = vols[self.left] * (1 - self.share) + vols[self.right] * self.share
        masses = self.widths / (local**2 * self.spans)  # which makes each step's matrix symmetric
        values, nodes = np.zeros(len(self.widths)), np.arange(len(self.widths))  # time values
        tangents = np.zeros((len(nodes), len(vols) * slopes), order="F")
        prices, jacobian = self.intrinsic.copy(), np.zeros((len(self.intrinsic), tangents.shape[1]))
        for step, quotes in enumerate(self.expiring):
            implicit, mass = 1.0 if step < _IMPLICIT_STEPS else 0.5, masses[step]
            stiffness = implicit * self.stiffness
            factors = dpttrf(mass + stiffness[1:] + stiffness[:-1], -stiffness[1:-1])[:2]
            change = dpttrs(*factors, self._bend(values))[0]
            if slopes:
                source, known = 2 * mass * change / local[step], tangents[:, : self.reached[step]]
                right = known * (mass / implicit)[:, None]
                right[nodes, self.left[step]] += source * (1 - self.share[step])
                right[nodes, self.right[step]] += source * self.share[step]
                solved = dpttrs(*factors, right, overwrite_b=True)[0]
                np.subtract(solved, known if implicit < 1 else 0.0, out=known)
            values += change
            if len(quotes):
                places, weights = self.places[quotes], self.weights[quotes]
                prices[quotes] += np.sum(weights * values[places], axis=1)
                if slopes:
                    rows = np.ascontiguousarray(known)[places]
                    jacobian[quotes, : self.reached[step]] = np.einsum("qk,qkv->qv", weights, rows)
        return prices, jacobian
