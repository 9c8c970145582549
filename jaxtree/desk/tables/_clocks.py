"""Each row's clock, from its columns, a table of events and an exchange; and the settlement lag."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxtree.contracts._calendar import last_close, moments_of, settlement_days
from jaxtree.contracts._clock import DAY, MOST_EVENTS, Clock
from jaxtree.contracts._market import Curve, accrued_over
from jaxtree.core._notes import Flag, Note, note
from jaxtree.desk._recipe import Recipe
from jaxtree.desk.tables._exotics import horizons, lengths, stacked
from jaxtree.io._definitions import squeezed
from jaxtree.io.columns._table import Columns
from jaxtree.io.columns._vendors import is_our_own
from jaxtree.io.formats._cells import Conventions
from jaxtree.io.meaning._dates import last_day
from jaxtree.io.meaning._schedules import Schedule
from jaxtree.trees._auto import Auto
from jaxtree.trees._base import Tree

_LISTS = ("event_times", "event_moves")
_DAILY_KNOTS = 15  # of a curve that follows settlement; after them only expiry has one


def _today(columns: Columns, flag: str) -> np.ndarray:
    if "quote_date" not in columns:
        raise ValueError(
            f"{flag} counts trading days, so it needs a date: give {Flag('quote_date')}"
        )
    today = columns["quote_date"]
    columns.complain(np.isnat(today) & ~columns.linear, f"quote_date is missing: {flag} needs it")
    return np.where(np.isnat(today), np.datetime64("2026-01-02"), today)


class ClockRows:
    """`by_underlying` gives a table's part for each underlying, as it does for dividends."""

    def __init__(
        self,
        columns: Columns,
        recipe: Recipe,
        by_underlying: Callable[[Schedule], Iterable[tuple[str, np.ndarray, Any]]],
        on_expiry: Callable[[np.ndarray], np.ndarray],
    ):
        self.clock, self.has_events = recipe.clock, np.zeros(columns.count, bool)
        if isinstance(self.clock, str):
            self.today = moments_of(_today(columns, f"{Flag('clock')}"), self.clock, "quote_date")
        listed = [name in columns for name in _LISTS]
        if any(listed) and recipe.model:
            columns.warn(
                "unused events", "the columns of events are not used, as a model has its own clock"
            )
        elif listed == [True, False]:
            columns.warn(
                "unused events", "event_times is not used, as there is no column event_moves"
            )
        if (listed[1] and not recipe.model) or recipe.events is not None:
            self._read_events(columns, recipe, by_underlying, on_expiry)
        if self.clock is not None or self.has_events.any():
            _warn_of_vendors_vols(columns)

    def _read_events(
        self, columns: Columns, recipe: Recipe, by_underlying: Any, on_expiry: Any
    ) -> None:
        self.times, self.moves = (columns.get(name) for name in _LISTS)
        if "event_moves" not in columns:
            self.times = self.moves.copy()
        count, moves = lengths(self.times), lengths(self.moves)
        differ = (moves != count) & ~((moves == 1) & (count > 0))
        columns.complain(differ, "event_times and event_moves differ in length")
        for row in np.flatnonzero((moves == 1) & (count > 1)):
            self.moves[row] = np.repeat(self.moves[row], count[row])
        if recipe.events is not None:
            held = pd.unique(columns["underlying"])
            schedule = Schedule(recipe.events, "events", columns.conventions, held, recipe.close)
            ends = np.nan_to_num(horizons(columns)) + 1e-9
            for _, rows, found in by_underlying(schedule):
                times, sizes = found.get("move", (np.zeros(0),) * 2)
                rows = rows[count[rows] == 0]
                lasts = np.searchsorted(times, ends[rows], "right")
                for last in np.unique(lasts):  # one array serves all the rows with those events
                    due = np.s_[np.sum(times <= 0) : last]
                    lots, own = np.fromiter([times[due], sizes[due]], object), rows[lasts == last]
                    self.times[own], self.moves[own] = lots[:, None]
            for each in schedule.notes:
                columns.note(each)
        self.times = on_expiry(self.times)
        columns.complain(lengths(self.times) > MOST_EVENTS, f"it has over {MOST_EVENTS} events")
        self.has_events = lengths(self.times) > 0

    def attached(self, tree: Tree, rows: np.ndarray) -> Tree:
        """The tree with the clock of these rows, which all have events or have none."""
        clock = self.clock if isinstance(self.clock, Clock) else None
        if self.has_events[rows[0]]:
            bare = clock or getattr(tree, "clock", None) or Clock()
            if bare.events.size:
                raise ValueError("there are events in both the table and the clock: give one")
            times = stacked(self.times[rows], np.inf)
            moves = stacked(self.moves[rows], 0.0, times.shape[1])
            clock = bare._with(events=times, moves=moves)
        if isinstance(self.clock, str):
            own = clock or getattr(tree, "clock", None)
            clock = Clock.trading(self.today[rows], self.clock, events=own)
        if clock is None:
            return tree
        if not isinstance(tree, Auto):
            words = "events" if self.has_events[rows[0]] else "a clock"
            raise ValueError(f"{type(tree).__name__} cannot honour {words}: use jt.Auto")
        return tree._with(clock=clock)


def _warn_of_vendors_vols(columns: Columns) -> None:
    heading = columns.sources.get("vol") if "vol" in columns.used - columns.given.keys() else None
    if re.search("impl|iv", squeezed(heading or "")) and not is_our_own(columns.frame.columns):
        columns.warn(
            "vendor's vols",
            "the vols in '{heading}' are taken to be without the events, and for a year of "
            "the clock, which a vendor's seldom are; {} leaves them out",
            Flag("column", "", "vol"),
            heading=heading,
        )


def clock_for_a_fit(
    recipe: Recipe, chain: pd.DataFrame, name: str, today: Any, notes: list[Note]
) -> Clock | None:
    """One underlying's, from the recipe's events, or else from those of its longest option."""
    table, clock = recipe.events, recipe.clock if isinstance(recipe.clock, Clock) else None
    if table is None and clock is None and _LISTS[0] in chain:
        longest = chain.loc[chain["expiry"].idxmax()].reindex(_LISTS).fillna("")
        dates, sizes = ([x for x in re.split("[;|]", str(cell)) if x.strip()] for cell in longest)
        if len(sizes) not in (0, 1, len(dates)):
            raise ValueError("event_times and event_moves differ in length")
        table = pd.DataFrame({"date": dates, "move": np.resize(sizes or [""], len(dates))})
    today = None if pd.isna(today) else today
    if table is not None and len(table):
        schedule, expiries = (
            Schedule(table, "events", Conventions(), [name], recipe.close),
            chain["expiry"],
        )
        times, moves = schedule.of(name, today).get("move", (np.zeros(0),) * 2)
        expiries = np.unique(expiries[expiries > 0])
        ends = last_day(np.array(today or "NaT", "M8[us]"), expiries)
        for expiry, end in zip(expiries, ends, strict=True):  # one on its day counts for it
            times = np.where((times > expiry) & (times <= end + 1e-9), expiry, times)
        due = (times > 0) & (times <= expiries.max(initial=0.0))
        notes += (
            schedule.notes
            if due.any()
            else [note("no events", "no event falls before the last expiry")]
        )
        clock = (
            (clock or Clock())._with(events=times[due], moves=moves[due]) if due.any() else clock
        )
    if not isinstance(recipe.clock, str):
        return clock
    if today is None:
        raise ValueError(
            f"{Flag('clock')} counts trading days, so it needs a date: give {Flag('quote_date')}"
        )
    return Clock.trading(today, recipe.clock, events=clock)


def exchange_of(recipe: Recipe) -> str:
    return (recipe.clock.exchange if isinstance(recipe.clock, Clock) else recipe.clock) or "XNYS"


class Settlement:
    """Cash moves so many trading days after a trade or an exercise, and earns interest from then.

    So on a lag of one day, to wait from Thursday to Friday costs three days' interest.
    """

    def __init__(self, columns: Columns, recipe: Recipe):
        exchange, today = exchange_of(recipe), _today(columns, f"{Flag('settlement')}")
        self.exchange, self.lag = exchange, recipe.settlement or 0
        today = moments_of(today, exchange, "quote_date")
        day, passed = last_close(today, exchange)
        self.day, self.expiry = today.astype("M8[D]").astype(int), np.nan_to_num(columns["expiry"])
        self.to_close = self.day - day - passed  # today's, in days

    def level(self, level: Any, rows: np.ndarray) -> Any:
        """A rate or a yield as a curve for each row, with a knot at each of the next closes."""
        if not isinstance(level, Curve) and not np.any(level):
            return level
        expiry, to_close = self.expiry[rows, None] / DAY, self.to_close[rows, None]
        last = np.ceil(expiry - to_close - 0.3)  # the day of expiry, counted from today
        days = np.arange(_DAILY_KNOTS) + (to_close <= 0)
        days = np.hstack([days, np.maximum(last, days[:, -1:] + 1)])
        times = np.where((days == last) & (expiry > 0), expiry, days + to_close) * DAY
        paid = settlement_days(self.exchange, (self.day[rows, None] + days).astype(int), self.lag)
        waits = (paid - settlement_days(self.exchange, self.day[rows, None], self.lag)) * DAY
        return Curve(times, accrued_over(level, waits) / times)
