"""Bounded least squares in a trust region, in NumPy on the host and in JAX under a trace.

It follows Branch, Coleman and Li (1999): each number is scaled by its effect on the errors, and by
the root of its distance to the bound that it is heading for. So it nears a bound, but never sits
on one, where a vol would have no slope. optimistix's Levenberg-Marquardt took 1.6 times as long as
a Python loop over Heston chains, takes no bounds, and would compile a plain call's whole search.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxtree.core._numerics import namespace
from jaxtree.core._pytree import Array
from jaxtree.runtime._iteration import loop

SEARCHING, ARRIVED, TIRED, NO_START, UNSETTLED = range(5)
_STARTS = 8  # that are tried, until the tree is valid at one
_NEAR = 0.995  # of the way to a bound, in one step


class Point(NamedTuple):
    x: Array
    prices: Array
    errors: Array  # scaled, as are their slopes [quote, number]
    slopes: Array


class Result(NamedTuple):
    point: Point
    pricings: Array
    status: Array

    @classmethod
    def before(cls, start: Array, quotes: int) -> Result:
        xp = namespace(start)
        point = Point(start, xp.zeros(quotes), xp.zeros(quotes), xp.zeros((quotes, len(start))))
        return cls(point, xp.zeros((), int), xp.full((), SEARCHING, int))


class _State(NamedTuple):
    result: Result
    cost: Array  # infinite until a valid start is found
    effects: Array  # the most that each number has had on the errors
    radius: Array
    next: Array  # the trial
    promise: Array  # what it should save
    length: Array  # its distance, in the units of `radius`


def _within(radius: Array, slopes: Array, errors: Array) -> Array:
    """The best step of at most this length, by Newton's method on its damping (Moré, 1978)."""
    xp = namespace(slopes, errors)
    left, sizes, right = xp.linalg.svd(slopes, full_matrices=False)
    pulls, damping = sizes * (errors @ left), 1e-26 * sizes[0] ** 2 + 1e-60
    for _ in range(8):
        step = pulls / (sizes**2 + damping)
        length, bend = xp.linalg.norm(step), xp.sum(step**2 / (sizes**2 + damping))
        damping += xp.maximum(length / radius - 1, 0) * length**2 / (bend + 1e-300)
    return -(step * xp.minimum(radius / (length + 1e-300), 1.0)) @ right


class Problem(NamedTuple):
    """All flat. The search makes sum((scales * (prices - quotes))**2) least."""

    quotes: Array
    scales: Array
    bounds: tuple[np.ndarray, np.ndarray]
    most: int
    retreat: np.ndarray | float = 1.0  # what a start is multiplied by, if the tree is not valid

    def _inside(self, x: Array) -> Array:
        low, high = (1e-10 * np.where(np.isinf(y), 0, np.maximum(abs(y), 1)) for y in self.bounds)
        return namespace(x).clip(x, self.bounds[0] + low, self.bounds[1] - high)

    def _proposal(self, point: Point, effects: Array, radius: Array) -> tuple[Array, ...]:
        """The trial, its promise and its length; and the radius, which is chosen here if 0."""
        xp, (x, _, errors, slopes), (low, high) = namespace(point), point, self.bounds
        gradient, effects = errors @ slopes, xp.where(effects > 0, effects, 1.0)
        room = xp.where(gradient < 0, high - x, x - low)
        is_bounded = xp.isfinite(room) & (gradient != 0)
        units = xp.sqrt(xp.where(is_bounded, room * effects, 1.0)) / effects + 1e-300
        first = xp.linalg.norm(x / units)
        radius = xp.where(radius > 0, radius, xp.where(first > 0, xp.minimum(first, 1e100), 1.0))
        brakes = xp.diag(xp.sqrt(is_bounded * xp.abs(gradient) / effects))
        slopes, errors = xp.vstack([slopes * units, brakes]), xp.append(errors, 0 * x)
        edges = [_NEAR * (bound - x) / units for bound in (low, high)]
        free = _within(radius, slopes, errors)
        cut = xp.clip(free, *edges)
        # The numbers that met no bound may make up for those that did.
        held = xp.where(cut != free, cut, 0.0)
        others = _within(radius, slopes * (cut == free), errors + slopes @ held)
        steps = xp.stack([cut, xp.clip(held + others, *edges)])
        changes = steps @ slopes.T
        gains = -xp.sum(changes * (2 * errors + changes), axis=1)
        step = xp.where(gains[1] > gains[0], steps[1], steps[0])
        return x + units * step, gains.max(), xp.linalg.norm(step), radius

    def solve(
        self,
        with_jacobian: Callable[[Array, Array], tuple[Array, Array]],
        start: Array,
        tolerance: float,
    ) -> Result:
        """`with_jacobian` also hears whether it is needed: under `vmap`, others may go on."""
        xp = namespace(start)

        def once(state: _State) -> _State:
            (point, count, status), cost, effects, radius, x, promise, length = state
            # Nearly every trial is taken, so its Jacobian comes in the same pass.
            prices, slopes = with_jacobian(x, status == SEARCHING)
            errors = self.scales * (prices - self.quotes)
            trial, count = Point(x, prices, errors, self.scales[:, None] * slopes), count + 1
            found = xp.sum(errors**2) + 0 * xp.sum(trial.slopes)
            is_better = found < cost  # not so if NaN, where the tree is not valid
            ratio = xp.where(is_better & (promise > 0), (cost - found) / promise, 0.0)
            has_arrived = (cost - found < tolerance * cost) & (ratio > 0.25)
            is_tight = (ratio > 0.75) & (length > 0.95 * radius)
            radius = xp.where(ratio < 0.25, length / 4, xp.where(is_tight, 2 * radius, radius))
            point = Point(*(xp.where(is_better, *pair) for pair in zip(trial, point, strict=True)))
            cost = xp.where(is_better, found, cost)
            effects = xp.maximum(effects, xp.linalg.norm(point.slopes, axis=0))

            x, promise, length, radius = self._proposal(point, effects, radius)
            size = 10 * tolerance * (10 * tolerance + xp.linalg.norm(point.x))
            has_arrived |= (xp.linalg.norm(x - point.x) < size) | (xp.abs(promise) <= 1e-16 * cost)
            status = xp.where(has_arrived, ARRIVED, xp.where(count >= self.most, TIRED, SEARCHING))
            is_lost = xp.isinf(cost)
            status = xp.where(is_lost, xp.where(count >= _STARTS, NO_START, SEARCHING), status)
            x = xp.where(is_lost, self._inside(trial.x * self.retreat), x)
            return _State(Result(point, count, status), cost, effects, radius, x, promise, length)

        start, zero = self._inside(start), xp.zeros(())
        blank = Result.before(xp.nan_to_num(start), len(self.quotes))
        state = _State(blank, zero + np.inf, xp.zeros(len(start)), zero, start, zero, zero)
        with np.errstate(all="ignore"):
            return loop(lambda state: state.result.status == SEARCHING, once, state).result
