"""What sets a contract apart from a European call or put on flat rates and one vol.

A book says which features it has, and a method says which it supports. Nothing is defined by what
it lacks, so a new kind of term is refused until some method names it.
"""

from __future__ import annotations

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxtree.core._pytree import Array, Frozen


class Feature(NamedTuple):
    words: str  # as a refusal names it


EARLY_EXERCISE = Feature("American exercise")
EXERCISE_DATES = Feature("Bermudan exercise")
DIGITAL = Feature("a digital payoff")
PAYOFF_FUNCTION = Feature("a payoff function")
BARRIER = Feature("a barrier")
BARRIER_DATES = Feature("a barrier that is watched on dates")
SPOT_DROP = Feature("cash dividends of the spot_drop model")
ESCROW = Feature("escrowed cash dividends")
PROPORTIONAL = Feature("proportional dividends")
RATE_CURVE = Feature("a curve of rates or yields")
VOL_CURVE = Feature("a curve of vols")
LOCAL_VOL = Feature("local vol")
EVENTS = Feature("a clock with events")
TRADING_TIME = Feature("a clock of trading days")
SEVERAL_SHARES = Feature("several shares")

CURVES = frozenset({RATE_CURVE, VOL_CURVE})
BARRIERS = frozenset({BARRIER, BARRIER_DATES})
PAYOFFS = frozenset({DIGITAL, PAYOFF_FUNCTION})
EXERCISE = frozenset({EARLY_EXERCISE, EXERCISE_DATES})
DIVIDENDS = frozenset({SPOT_DROP, ESCROW, PROPORTIONAL})
CLOCKS = frozenset({EVENTS, TRADING_TIME})
# With any of these, a contract's value is still a function of spot and time alone.
ONE_FACTOR = CURVES | BARRIERS | PAYOFFS | EXERCISE | DIVIDENDS | CLOCKS | {LOCAL_VOL}
# A book that has one of these may hold contracts for which it does not count.
OPTIONAL = EXERCISE | BARRIERS | DIVIDENDS | CLOCKS

# In years, in float32 and in float64: the last digits of a life of decades.
_ROUNDING = (4e-6, 1e-12)


def _snapped(times: Array, rounding: float) -> Array:
    xp: Any = jnp if isinstance(times, jax.Array) else np
    return xp.where((times < 0) & (times > -rounding), 0.0, times)


_snapped_on_device = jax.jit(_snapped, static_argnums=1)


def from_today(times: Array) -> Array:
    """A time that only rounding has put below 0, as in `n * dt - i * dt`, is today."""
    if isinstance(times, jax.Array):
        return _snapped_on_device(times, _ROUNDING[times.dtype == np.float64])
    rounding = _ROUNDING[bool(jax.enable_x64.value)]
    if isinstance(times, float):
        return 0.0 if -rounding < times < 0 else times
    return times if np.min(times, initial=0.0) >= 0 else _snapped(times, rounding)


def time_left(time: Array, years: Array) -> np.ndarray:
    """Until a concrete date, once `years` have passed. Within rounding, that is 0."""
    left = np.subtract(time, years)
    return np.where((np.abs(left) < 1e-9) & (years > 0), 0.0, left)


def sooner(times: Array, years: Array) -> np.ndarray:
    """Likewise for schedules."""
    return time_left(times, np.asarray(years)[..., None])


class Term(Frozen):
    """A part of a contract or a market that a method must know about."""

    @property
    def _features(self) -> set[Feature]:
        return {Feature(f"a {type(self).__name__}")}

    def _padded(self, dates: str = "times", **fills: float) -> Self:
        """With a schedule padded to 4, 16, 32, 64... dates, so that few lengths are compiled."""
        length, changes = np.shape(vars(self)[dates])[-1], {}
        spare = (4 if length <= 4 else max(1 << (length - 1).bit_length(), 16)) - length
        for name, fill in {dates: np.inf, **fills}.items():
            if (values := vars(self)[name]) is not None:
                pad: Any = np.pad if isinstance(values, np.ndarray) else jnp.pad
                widths = [(0, 0)] * (values.ndim - 1) + [(0, spare)]
                changes[name] = pad(values, widths, constant_values=fill)
        return self._with(**changes | {dates: from_today(changes[dates])})
