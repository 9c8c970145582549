"""An exchange's trading days, from `holidays`, as a table that a compiled program can look up.

A day is known by its count from 1970, and runs from the close of the day before to its own.
"""

from __future__ import annotations

import datetime
import functools
import warnings
import zlib
import zoneinfo
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtree.contracts._market import namespace
from jaxtree.core._pytree import Array

FIRST_YEAR, LAST_YEAR = 1980, 2079
OPEN, CLOSE = np.timedelta64(9 * 60 + 30, "m"), np.timedelta64(16, "h")
# A session is counted in New York's half hours, so that sums are exact. A half day ends at 13:00.
_SESSION, _HALF_DAY = 13, 7
_USUAL_YEARS = ("2022", "2050")  # a whole cycle of weekdays, with today's holidays
_NEW_YORK = ("XNYS", "NYSE", "XNAS")


def _day(date: Any) -> int:
    return int(np.datetime64(date, "D").astype(int))


_FIRST = _day(str(FIRST_YEAR))


def _looked_up(table: np.ndarray, places: Array) -> Array:
    if not isinstance(places, jax.Array):
        return table[np.asarray(places, int)]
    places = places.astype(np.int32)
    return jnp.asarray(table).at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Calendar(NamedTuple):
    hours: np.ndarray  # of trading, in half hours, up to the close of each day
    usual: float  # sessions in an average day
    edition: str  # the exchange and a checksum, by which compiled code is found again

    def whole_sessions(self, day: Array, days: Array) -> Array:
        """Between the close of a `day` and that of so many whole `days` later."""
        xp, last = namespace(day, days), len(self.hours) - 1
        first, then = (xp.fmax(x - _FIRST, 0) for x in (day, day + days))
        before, after = (_looked_up(self.hours, xp.fmin(x, last)) for x in (first, then))
        # Past the table, every day is an average one.
        return (after - before).astype(then.dtype) / _SESSION + xp.fmax(then - last, 0) * self.usual

    def sessions(self, day: Array, days: Array) -> Array:
        """The same for any `days`. A day's session is spread over its 24 hours."""
        whole = namespace(day, days).floor(days)
        passed = self.whole_sessions(day, whole)
        return passed + (days - whole) * self.whole_sessions(day + whole, 1.0)

    def later(self, days: np.ndarray, count: int) -> np.ndarray:
        """So many trading days after each, or after the last one before it if it is closed."""
        is_open = np.diff(self.hours, prepend=0) > 0
        places = np.clip(days - _FIRST, 0, len(is_open) - 1)
        numbers = np.cumsum(is_open)[places] - 1 + count
        return days - places + np.flatnonzero(is_open).take(numbers, mode="clip")


@functools.cache
def calendar(edition: str) -> Calendar:
    """By the exchange's code, or by an `edition`."""
    import holidays

    exchange, known = edition.partition(" ")[0], holidays.list_supported_financial()
    if exchange not in known:
        raise ValueError(f"exchange is {edition!r}: choose from {', '.join(sorted(known))}")
    days = np.arange(str(FIRST_YEAR), str(LAST_YEAR + 1), dtype="M8[D]")

    def listed(**terms: Any) -> tuple[Any, np.ndarray]:
        with warnings.catch_warnings(action="ignore"):  # of years for which it has only weekends
            years = range(FIRST_YEAR, LAST_YEAR + 1)
            found = holidays.financial_holidays(exchange, years=years, **terms)
        return found, np.isin(days, np.array(list(found), "M8[D]"))

    closures, is_holiday = listed()
    is_open = np.is_busday(days, [day not in closures.weekend for day in range(7)]) & ~is_holiday
    is_half = "half_day" in closures.supported_categories and listed(categories="half_day")[1]
    hours = is_open * np.where(is_half, _HALF_DAY, _SESSION)
    usual = hours[slice(*(_day(year) - _FIRST for year in _USUAL_YEARS))].mean()
    hours = np.cumsum(hours, dtype=np.int32)
    return Calendar(hours, float(usual / _SESSION), f"{exchange} {zlib.crc32(hours.tobytes()):x}")


def moments_of(given: Any, exchange: str, name: str) -> np.ndarray:
    """Dates, times or their ISO texts, as the time on the exchange's own clock."""

    def one(value: Any) -> np.datetime64:
        try:
            value = datetime.datetime.fromisoformat(value) if isinstance(value, str) else value
            if not isinstance(value, datetime.date | np.datetime64):
                raise ValueError
        except ValueError:
            words = "write it as 2026-03-16, or as 2026-03-16 15:30"
            raise ValueError(f"{name} is {value!r}: {words}") from None
        if isinstance(value, datetime.datetime) and value.tzinfo is not None:
            if exchange not in _NEW_YORK:
                raise ValueError(f"{name} has a time zone: give the time at {exchange}, with none")
            value = value.astimezone(zoneinfo.ZoneInfo("America/New_York")).replace(tzinfo=None)
        return np.datetime64(value, "us")

    if (array := np.asarray(given)).dtype.kind != "M":
        array = np.array([one(x) for x in array.astype(object).flat], "M8[us]").reshape(array.shape)
    years = array.astype("M8[Y]").astype(int) + 1970
    if np.any(bad := (years < FIRST_YEAR) | (years > LAST_YEAR)):
        words = f"a calendar runs from {FIRST_YEAR} to {LAST_YEAR}"
        raise ValueError(f"{name} is {array[bad][0].astype('M8[D]')}: {words}")
    return array.astype("M8[us]")


def last_close(moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Its day, and the share of a day since. A bare date stands for its close."""
    since = np.where(moments == moments.astype("M8[D]"), moments, moments - CLOSE)
    days = since.astype("M8[D]")
    return days.astype(int), (since - days) / np.timedelta64(1, "D")


def years_to_events(today: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """In whole days, as dividends are counted. One after the close counts with the next day.

    But an event later on the day of a timed quote is still to come, at its own time.
    """
    days, start = moments.astype("M8[D]"), today.astype("M8[D]")
    is_late = moments - days >= CLOSE
    is_today = (days == start) & (today > start) & (moments > today) & ~is_late
    whole = (days - start) / np.timedelta64(1, "D") + is_late
    return np.where(is_today, (moments - today) / np.timedelta64(1, "D"), whole) / 365
