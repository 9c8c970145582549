"""How variance builds up: on trading days more than on closed ones, and at events all at once."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from jaxtree.contracts import _calendar as calendars
from jaxtree.contracts import _features as has
from jaxtree.contracts._checks import Check, every, in_order
from jaxtree.contracts._market import (
    Curve,
    VolCurve,
    accrued_over,
    aged,
    knots_after,
    later,
    refuse_unpaired,
)
from jaxtree.core._numerics import namespace
from jaxtree.core._pytree import Array, Numbers, as_numbers, known, numbers, static

DAY = 1 / 365
MOST_EVENTS = 256  # of one contract
MOVE_BOUNDS = (1e-4, 1.0)  # beyond 1, a move is more likely a percentage


def _years_to(today: np.ndarray, events: np.ndarray, hours: calendars.Hours) -> np.ndarray:
    """In whole days from a bare date, as its expiries are; from a time of day, exactly."""
    at_the_open = events + calendars.time_of(hours.open)
    exact = np.where(events == events.astype("M8[D]"), at_the_open, events) - today
    whole = calendars.years_to_events(today, events, hours.close)
    return np.where(today == today.astype("M8[D]"), whole, exact / np.timedelta64(365, "D"))


class Clock(has.Term):
    """Earnings and trading time, as the `clock` of `Auto` or of a `VolSurface`.

    The variance to a time is vol**2 times the clock's years so far, plus the square of each move
    whose event has passed. An event is a normal jump in log spot that keeps the forward. Interest
    and dividends stay on calendar time. For trading time, use `Clock.trading`.

    Args:
        events: In years, in order. Those in (0, expiry] count. The last axis runs over events and
            any before it over contracts; lists of unequal length are padded for you.
        moves: The standard deviation of each jump, as a decimal, or one for all. `calibrate` finds
            those that are None.
        closed: What a closed day weighs against a trading day.
        day: The date of the last close, in days from 1970,
        passed: and the share of a day since then.
        exchange: Whose trading days count. `Clock.trading` fills in these four.

    >>> import jaxtree as jt
    >>> tree = jt.Auto(vol=0.25, clock=jt.Clock(events=[10 / 365], moves=[0.06]))
    >>> put = jt.Option("put", strike=100, expiry=30 / 365, exercise="american")
    >>> print(f"{jt.price(put, jt.Market(spot=100, rate=0.04), tree):.2f}")
    3.60
    """

    events: Numbers = numbers(default=(), axes=1, pad=np.inf)
    moves: Numbers = numbers(default=None, axes=1, bounds=MOVE_BOUNDS)
    closed: Numbers = numbers(default=None, bounds=(0.0, 1.0))
    day: Numbers = numbers(default=None)
    passed: Numbers = numbers(default=None)
    exchange: str | None = static(default=None)

    def __post_init__(self) -> None:
        vars(self)["events"] = () if self.events is None else self.events
        refuse_unpaired("Clock", "event", self.events, "move", self.moves)
        vars(self)["moves"] = np.nan if self.moves is None else self.moves
        super().__post_init__()
        count, given = (np.shape(x)[-1] for x in (self.events, self.moves))
        if given not in (1, count):
            raise ValueError(f"Clock has {count} events but {given} moves: give one for each event")
        if count > MOST_EVENTS:
            raise ValueError(f"Clock has {count:,} events, past the limit of {MOST_EVENTS}")
        vars(self)["moves"] = self.moves + np.zeros(count, self.moves.dtype)
        if len({x is None for x in (self.closed, self.day, self.passed, self.exchange)}) > 1:
            raise ValueError("a clock of trading days needs a date: use jt.Clock.trading")
        if self.exchange is not None:
            calendars.calendar(self.exchange)

    @classmethod
    def trading(
        cls,
        quote_date: Any,
        exchange: str = "XNYS",
        closed: Numbers = 0.3,
        events: Clock | Mapping[Any, float | None] | None = None,
    ) -> Clock:
        """A clock that runs slowly while the exchange is closed. An average year comes to 1.

        Args:
            quote_date: From which times count: a date, which means its close, or a date and time.
            exchange: Its code in the `holidays` package, which knows its holidays and half days.
            closed: What a closed day weighs against a trading day, from 0 to 1.
            events: A `Clock` of them, or a mapping from each one's date to its move. A bare date
                means before that day's open; a time from its close on means after it.

        >>> import jaxtree as jt
        >>> friday = jt.Clock.trading("2026-03-13", events={"2026-03-17 16:05": 0.06})
        >>> print(f"{365 * friday.years(3 / 365):.2f} days to Monday's close")
        2.05 days to Monday's close
        """
        today = calendars.moments_of(quote_date, exchange, "quote_date")
        if isinstance(events, Mapping):
            dates = calendars.moments_of(np.array(list(events), object), exchange, "an event")
            order, moves = np.argsort(dates), as_numbers(list(events.values()), "moves", 1)
            events = cls(
                _years_to(today[..., None], dates[order], calendars.hours_of(exchange)),
                moves[order],
            )
        if not isinstance(events, Clock | None):
            raise ValueError(
                f"events is {events!r}: give a mapping from dates to moves, or a jt.Clock"
            )
        events = events or cls()
        return cls(
            events.events, events.moves, closed, *calendars.last_close(today, exchange), exchange
        )

    def years(self, time: Numbers) -> Array:
        """The clock's years that go by in so many calendar years. Events add none."""
        time = as_numbers(time, "time")
        if self.exchange is None:
            return time
        table = calendars.calendar(self.exchange)
        then, now = (table.sessions(self.day, self.passed + x) for x in (time / DAY, 0.0))
        usual = self.closed + (1 - self.closed) * table.usual
        return (self.closed * time + (1 - self.closed) * (then - now) * DAY) / usual

    def _due(self, time: Array) -> Array:
        """Which events fall in (0, time]."""
        time = namespace(self, time).asarray(time)[..., None]
        return (self.events > 0) & (self.events <= time * (1 + 16 * np.finfo(time.dtype).eps))

    def _jumps(self, time: Array) -> Array:
        """The variance of the events up to a time."""
        if self.events is None:
            return 0.0
        xp = namespace(self, time)
        return xp.sum(xp.where(self._due(time), self.moves, 0.0) ** 2, axis=-1)

    def _pace(self) -> Array:
        """The clock's years in a calendar year, at the pace of the next 24 hours."""
        return self.years(DAY) / DAY

    @property
    def _features(self) -> set[has.Feature]:
        terms = {has.EVENTS: self.events, has.TRADING_TIME: self.exchange}
        return {feature for feature, term in terms.items() if term is not None}

    def _uses(self, feature: has.Feature, expiry: Array) -> Array:
        return self._jumps(expiry) > 0 if feature == has.EVENTS else self.closed != 1

    def _for_engine(self) -> Self | None:
        """Padded, and with None for what it lacks."""
        if self.events is None:
            return self
        clock = self._with(exchange=self.exchange and calendars.calendar(self.exchange).edition)
        if np.shape(self.events)[-1]:
            return clock._padded("events", moves=0.0)
        return clock._with(events=None, moves=None) if self.exchange else None

    def _from_engine(self, engines: Clock | None) -> Self:
        """With the numbers that a fit may have changed."""
        if engines is None or engines.moves is None:
            return self._with(closed=engines and engines.closed)
        return self._with(moves=engines.moves[..., : self.moves.shape[-1]], closed=engines.closed)

    def _unknown(self) -> np.ndarray:
        """Which moves are to be found by a fit."""
        moves, events = known(self.moves), known(self.events)
        if moves is None:
            return np.zeros(np.shape(self.moves), bool)
        return np.isnan(moves) & (True if events is None else np.isfinite(events))

    def _checks(self, expiry: Array) -> Iterator[Check]:
        if self.events is not None:
            yield in_order("event times", self.events, (self.events > 0) & (self.events < jnp.inf))
            moves = jnp.where(self._due(expiry), self.moves, 0.0)
            rule = "an event needs its move; to find it from quotes, calibrate a surface"
            yield every(~jnp.isnan(moves), "event moves", moves, rule)
            rule = "they are decimals, from 0 to 1: write 6% as 0.06"
            yield every((moves >= 0) & (moves <= MOVE_BOUNDS[1]), "event moves", moves, rule)
        if self.exchange is not None:
            rule = "a closed day weighs from 0 to 1 of a trading day"
            yield Check((self.closed >= 0) & (self.closed <= 1), "closed", self.closed, rule)

    def _aged(self, time: Array) -> Self:
        """One contract's, once a short `time` has passed."""
        events = None if self.events is None else self.events - time
        return self._with(events=events, passed=self.exchange and self.passed + time / DAY)

    def _later(self, years: float) -> Self:
        """A concrete one, once any `years` have passed. Their events are over."""
        clock = self._with(events=None if self.events is None else has.sooner(self.events, years))
        if self.exchange is None:
            return clock
        days = np.floor(self.passed + years / DAY + 1e-7)
        passed = np.maximum(self.passed + years / DAY - days, 0.0)
        return clock._with(day=self.day + days, passed=passed)

    def _on_own_years(self, vol: Array | VolCurve) -> Array | VolCurve:
        """A curve's knots in the clock's years, in which its variance is linear."""
        if not isinstance(vol, VolCurve) or self.exchange is None:
            return vol
        each = {
            x: namespace(self).expand_dims(vars(self)[x], -1) for x in ("closed", "day", "passed")
        }
        return vol._with(times=self._with(**each).years(vol.times))

    def _aged_vol(self, vol: Array | VolCurve, time: Array) -> Array | VolCurve:
        if not isinstance(vol, VolCurve):
            return vol
        moved = aged(self._on_own_years(vol), self.years(time))
        return moved._with(times=jnp.where(vol.times > 0, vol.times - time, 0.0))

    def _later_vol(self, vol: Array | VolCurve, years: float) -> Array | VolCurve:
        """The forward vols stay."""
        if not isinstance(vol, VolCurve) or self.exchange is None:
            return later(vol, years)
        times, own = knots_after(vol.times, years), self._on_own_years(vol)
        edges = np.concatenate([0 * times[..., :1], times], axis=-1) + years
        ends = self._on_own_years(vol._with(times=edges)).times
        totals = accrued_over(Curve(own.times, own.vols**2), ends)
        spans = np.maximum(ends[..., 1:] - ends[..., :1], 1e-12)
        return VolCurve(times, np.sqrt(np.maximum(totals[..., 1:] - totals[..., :1], 0) / spans))
