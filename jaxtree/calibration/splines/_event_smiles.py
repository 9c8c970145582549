"""Events that are no normal jumps, as where spot will be either up or down by a tenth.

Their variance falls away from the money, where a clock's is the same at every strike. So the clock
keeps only what every strike has, and the smiles after the event the rest. One more smile, just
before the event, keeps that rest out of the days before it.
"""

from __future__ import annotations

import numpy as np

from jaxtree.calibration._black import time_value
from jaxtree.calibration.splines._event_moves import found_moves
from jaxtree.contracts._clock import Clock
from jaxtree.trees.smiles._spline import Knots
from jaxtree.trees.smiles._vol_surface import VolSurface

_KEPT = 0.5  # of the least variance that any quoted strike gains across an event
_MOMENT = 1e-6  # years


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
