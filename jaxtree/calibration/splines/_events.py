"""The moves of events, from the term structure of variance at the money.

Between two expiries, variance grows by the forward variance times the clock's years, plus the
square of each move in between. The forward variance is taken to be smooth in log time, with some
noise, as a Gaussian process; an event is what stands out from it. How smooth and how noisy is not
known, so the estimates of a grid of them are averaged by their likelihood.

Events that are no normal jumps, as where spot will be either up or down by a tenth.

Their variance falls away from the money, where a clock's is the same at every strike. So the clock
keeps only what every strike has, and the smiles after the event the rest. One more smile, just
before the event, keeps that rest out of the days before it.
"""

from __future__ import annotations

import numpy as np

from jaxtree.contracts._clock import Clock
from jaxtree.core._numerics import namespace
from jaxtree.core._pytree import Array
from jaxtree.methods.formulas._black import time_value
from jaxtree.trees.smiles._spline import Knots
from jaxtree.trees.smiles._vol_surface import VolSurface

# As shares of the usual forward variance: how far it wanders, and one week's noise in it. Then the
# error in each expiry's variance, as a share of that.
_WANDERS, _NOISES, _ERRORS = (
    x.reshape(-1, 1, 1)
    for x in np.meshgrid(*np.geomspace([0.01, 0.002, 0.001], [1.0, 0.3, 0.05], 5).T)
)
_MEMORY, _WEEK = 3.0, 7 / 365  # the first in log time
# In years of that variance: the deviation of what each event adds, and of how they differ.
_COMMON, _OWN = 1.0, 0.03
_KEPT = 0.5  # of the least variance that any quoted strike gains across an event
_MOMENT = 1e-6  # years


def found_moves(clock: Clock, times: Array, variances: Array, counts: Array) -> tuple[Array, Array]:
    """All the moves, with those that were not known filled in; and each one's standard error.

    `variances` are the total ones at the money, at rising `times`. Only those that `counts` marks
    are expiries, and they come first.
    """
    xp, is_open = namespace(clock, times, variances), clock._unknown()  # noqa: SLF001
    given = xp.where(is_open | xp.isnan(clock.moves), 0.0, clock.moves)
    falls = xp.diff(1.0 * clock._due(times), axis=0, prepend=0.0)  # noqa: SLF001
    spans = xp.maximum(xp.diff(clock.years(times), prepend=0.0), 1e-5)
    gains = xp.diff(variances, prepend=0.0) - falls @ given**2
    usual = xp.maximum(xp.sum(gains * counts) / xp.sum(spans * counts), 1e-6)
    paces, loads = (
        counts * gains / spans / usual,
        counts[:, None] * falls * is_open / spans[:, None],
    )

    place = xp.log(xp.cumsum(spans) - spans / 2 + 2 * _WEEK)
    apart, both = 5**0.5 * xp.abs(place[:, None] - place) / _MEMORY, counts[:, None] * counts
    smooth = (1 + apart + apart**2 / 3) * xp.exp(-apart)  # Matern's, of order 5/2
    # An error in one expiry's variance shows in the gains on both of its sides.
    steps = (np.eye(len(times)) - np.eye(len(times), k=-1)) * variances / usual / spans[:, None]
    noise = _NOISES**2 * xp.diag(_WEEK / spans) + _ERRORS**2 * (steps @ steps.T)
    prior = _COMMON**2 + _OWN**2 * np.eye(len(given))
    around = both * (100 + _WANDERS**2 * smooth + noise) + xp.diag(1.0 - counts)
    whole = around + loads @ prior @ loads.T

    inverse = xp.linalg.inv(whole)
    likelihood = -(paces @ inverse @ paces + xp.linalg.slogdet(whole)[1]) / 2
    weights = xp.exp(likelihood - likelihood.max())[:, None]
    weights, gain = weights / weights.sum(), prior @ loads.T @ inverse
    means = gain @ paces
    squares = np.diag(prior) - xp.sum(gain * (prior @ loads.T), axis=-1)
    mean = xp.sum(weights * means, axis=0)
    error = usual * xp.sqrt(xp.sum(weights * (xp.abs(squares) + (means - mean) ** 2), axis=0))

    # No event can take more than the variance that the quotes leave for it.
    room = xp.where(counts, 0.98 * gains / xp.maximum(falls @ (1.0 * is_open), 1), np.inf)
    most = xp.min(xp.where(falls > 0, room[:, None], 1.0), axis=0)
    square = xp.maximum(xp.minimum(usual * mean, most), 1e-12)
    moves = xp.where(is_open, xp.sqrt(square), clock.moves)
    return moves, xp.where(is_open, xp.sqrt(square + error) - xp.sqrt(square), 0.0)


def _totals(whole: VolSurface, k: np.ndarray) -> np.ndarray:
    times = whole.times[:, None]
    return whole.variance_at(k, times) * whole.clock.years(times)  # type: ignore[union-attr]


def parted(whole: VolSurface, clock: Clock, quoted: np.ndarray) -> tuple[np.ndarray, float]:
    """The clock's moves, and vol**2 between events, from a surface that was fitted without them.

    A variance swap's variances add up whatever the jump's law, as those at the money do not.
    `quoted` is each expiry's range of log(strike / forward).
    """
    k = np.sqrt(_totals(whole, np.zeros(1))) * np.linspace(-8, 8, 801)
    swaps = 2 * np.trapezoid(time_value(k, np.sqrt(_totals(whole, k)))[0] * np.exp(-k), k)
    moves = found_moves(clock, whole.times, swaps, np.ones(len(swaps), bool))[0]
    is_due = clock._due(whole.times)  # noqa: SLF001
    between = (swaps[-1] - is_due[-1] @ moves**2) / clock.years(whole.times[-1])
    k = np.linspace(quoted[:, 0], quoted[:, 1], 33).T
    before = np.vstack([0 * k[:1], _totals(whole, np.roll(k, -1, axis=0))[:-1]])
    falls = np.diff(1.0 * is_due, axis=0, prepend=0.0)
    room = _KEPT * (_totals(whole, k) - before).min(axis=1) / np.maximum(falls.sum(axis=1), 1)
    most = np.sqrt(np.min(np.where(falls > 0, room[:, None], 1.0), axis=0).clip(1e-8))
    return np.where(clock._unknown(), np.minimum(moves, most), moves), max(between, 1e-4)  # noqa: SLF001


def with_eves(surface: VolSurface, between: float) -> tuple[VolSurface, np.ndarray]:
    """With a smile just before each event; and which of its rows were fitted."""
    times, rows, clock = surface.times, surface.coefficients, surface.clock
    assert clock is not None
    eves = clock.events[(clock.events > 2 * _MOMENT) & (clock.events <= times[-1])] - _MOMENT
    after, firsts = np.unique(np.searchsorted(times, eves), return_index=True)
    eves, starts = eves[firsts], np.append(0.0, times)[after]
    after, eves, starts = (x[eves > starts + _MOMENT] for x in (after, eves, starts))
    gains = between * (clock.years(eves) - clock.years(starts))
    flat = Knots(surface.scale, surface.reach).constant()
    added = np.vstack([0 * flat, rows])[after] + gains[:, None] * flat
    new = {"times": eves, "forwards": np.exp(surface._log_forward(eves, None))}  # noqa: SLF001
    new["coefficients"] = np.minimum(added, rows[after])
    changes = {name: np.insert(vars(surface)[name], after, x, 0) for name, x in new.items()}
    return surface._with(**changes), np.insert(np.ones(len(times), bool), after, False)
