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

from jaxtree.core._numerics import namespace
from jaxtree.core._pytree import Array

FIRST_YEAR, LAST_YEAR = 1980, 2079
# A session is counted in New York's half hours, so that sums are exact. A half day ends at 13:00.
_SESSION, _HALF_DAY = 13, 7
_USUAL_YEARS = ("2022", "2050")  # a whole cycle of weekdays, with today's holidays


class Hours(NamedTuple):
    """An exchange's regular session, on its own clock."""

    zone: str
    open: str
    close: str


_SESSIONS = {
    "XNYS NYSE XNAS": Hours("America/New_York", "09:30", "16:00"),
    "XTSE TSX": Hours("America/Toronto", "09:30", "16:00"),
    "XETR XFRA XSWX SIX XMAD BME ENX XAMS XBRU XMIL XPAR": Hours("Europe/Berlin", "09:00", "17:30"),
    "XLON LSE": Hours("Europe/London", "08:00", "16:30"),
    "XJPX JPX TSE": Hours("Asia/Tokyo", "09:00", "15:30"),
    "OSE": Hours("Asia/Tokyo", "08:45", "15:45"),
    "XKRX KRX": Hours("Asia/Seoul", "09:00", "15:30"),
    "XHKG HKEX SEHK": Hours("Asia/Hong_Kong", "09:30", "16:00"),
    "XSHG SSE XSHE SZSE": Hours("Asia/Shanghai", "09:30", "15:00"),
    "XNSE NSE XBOM BSE": Hours("Asia/Kolkata", "09:15", "15:30"),
    "XASX ASX": Hours("Australia/Sydney", "10:00", "16:00"),
}
HOURS = {code: hours for codes, hours in _SESSIONS.items() for code in codes.split()}
_UNKNOWN = Hours("", "09:30", "16:00")  # which serves only bare dates


def hours_of(edition: str) -> Hours:
    return HOURS.get(edition.partition(" ")[0], _UNKNOWN)


def time_of(hour: str) -> np.timedelta64:
    """From HH:MM."""
    return np.timedelta64(60 * int(hour[:-3]) + int(hour[-2:]), "m")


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
    first_year: int  # for which its holidays are known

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
    edition, first = f"{exchange} {zlib.crc32(hours.tobytes()):x}", closures.start_year
    return Calendar(hours, float(usual / _SESSION), edition, max(first, FIRST_YEAR))


@functools.cache
def _bank_holidays() -> np.ndarray:
    """Those on which New York's exchanges are open, and its banks are not."""
    years = np.arange(str(FIRST_YEAR), str(LAST_YEAR + 1), dtype="M8[Y]").astype("M8[M]")
    columbus = np.busday_offset(
        (years + np.timedelta64(9, "M")).astype("M8[D]"), 1, "forward", "Mon"
    )
    veterans = (years + np.timedelta64(10, "M")).astype("M8[D]") + np.timedelta64(10, "D")
    return np.append(columbus, np.busday_offset(veterans, 0, "forward", "1111110")).astype(int)


def settlement_days(edition: str, days: np.ndarray, lag: int) -> np.ndarray:
    """When the cash moves, for a trade on each of these days or on the last trading day before."""
    table = calendar(edition)
    days = table.later(days, 0)
    for _ in range(lag):
        days = table.later(days, 1)
        if hours_of(edition).zone == HOURS["XNYS"].zone:
            days = np.where(np.isin(days, _bank_holidays()), table.later(days, 1), days)
    return days


def moments_of(given: Any, exchange: str, name: str) -> np.ndarray:
    """Dates, times or their ISO texts, as the time on the exchange's own clock."""

    zone, first = hours_of(exchange).zone, calendar(exchange).first_year

    def one(value: Any) -> np.datetime64:
        try:
            value = datetime.datetime.fromisoformat(value) if isinstance(value, str) else value
            if not isinstance(value, datetime.date | np.datetime64):
                raise ValueError
        except ValueError:
            words = "write it as 2026-03-16, or as 2026-03-16 15:30"
            raise ValueError(f"{name} is {value!r}: {words}") from None
        if isinstance(value, datetime.datetime) and value.tzinfo is not None:
            if not zone:
                raise ValueError(f"{name} has a time zone: give the time at {exchange}, with none")
            value = value.astimezone(zoneinfo.ZoneInfo(zone)).replace(tzinfo=None)
        return np.datetime64(value, "us")

    if (array := np.asarray(given)).dtype.kind != "M":
        array = np.array([one(x) for x in array.astype(object).flat], "M8[us]").reshape(array.shape)
    years = array.astype("M8[Y]").astype(int) + 1970
    if np.any(bad := (years < first) | (years > LAST_YEAR)):
        words = f"the calendar of {exchange} runs from {first} to {LAST_YEAR}"
        raise ValueError(f"{name} is {array[bad][0].astype('M8[D]')}: {words}")
    if not zone and np.any(array != array.astype("M8[D]")):
        raise ValueError(
            f"{name} has a time of day, and the hours of {exchange} are not known: give a bare date"
        )
    return array.astype("M8[us]")


def last_close(moments: np.ndarray, exchange: str) -> tuple[np.ndarray, np.ndarray]:
    """Its day, and the share of a day since. A bare date stands for its close."""
    close = time_of(hours_of(exchange).close)
    since = np.where(moments == moments.astype("M8[D]"), moments, moments - close)
    days = since.astype("M8[D]")
    return days.astype(int), (since - days) / np.timedelta64(1, "D")


def years_to_events(today: np.ndarray, moments: np.ndarray, close: str) -> np.ndarray:
    """In whole days, as dividends are counted. One after the close counts with the next day.

    But an event later on the day of a timed quote is still to come, at its own time.
    """
    days, start = moments.astype("M8[D]"), today.astype("M8[D]")
    is_late = moments - days >= time_of(close)
    is_today = (days == start) & (today > start) & (moments > today) & ~is_late
    whole = (days - start) / np.timedelta64(1, "D") + is_late
    return np.where(is_today, (moments - today) / np.timedelta64(1, "D"), whole) / 365
