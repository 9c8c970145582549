"""A book on a `Clock`, restated on a time in which variance builds up evenly.

An event becomes a stretch of that time in which no interest accrues, and a weekend a short one in
which much does. So the dated lattice walks through both as through any curve of rates, and an event
costs it no segment. With no interest to earn, nobody gains by exercising a call or a put within
an event. A contract that can be knocked, or has rules of its own, stops at each end of one.

At the very instant of an event, a dividend and the exercise that would earn it come first. Any
other date comes after the jump.
"""

from __future__ import annotations

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.contracts._calendar import calendar
from jaxtree.contracts._clock import DAY, Clock
from jaxtree.contracts._market import (
    Curve,
    VolCurve,
    accrued,
    knot_times,
    pace_range,
    short_rate,
    total_variance,
)
from jaxtree.core._pytree import Array, Frozen
from jaxtree.methods._elementary import larger, smaller
from jaxtree.trees._auto import Auto, Diffusion

# So that dates stay apart: the least weight of a closed day, and of all the days beside the events.
# The variance to expiry is exact whatever these are.
_LEAST_CLOSED, _LEAST_DIFFUSION = 0.002, 0.01
_NEAR = 12  # days


def _calendar_time(clock: Clock, years: Array) -> Array:
    """The inverse of `Clock.years`, for one contract whose closed days weigh something."""
    if clock.exchange is None:
        return years
    table = calendar(clock.exchange)

    def until(days: Array) -> Array:
        """From the last close, in trading days."""
        return clock.closed * days + (1 - clock.closed) * table.whole_sessions(clock.day, days)

    usual = clock.closed + (1 - clock.closed) * table.usual
    wanted = years / DAY * usual + clock.passed * until(jnp.ones_like(clock.day))
    # An average pace leads near the day, and from there nearer than any exchange stays shut.
    day = jnp.round(lax.stop_gradient(wanted / usual))
    day += jnp.round(lax.stop_gradient((wanted - until(day)) / usual)) - _NEAR
    window = day[..., None] + jnp.arange(1.0, 2 * _NEAR + 1)
    day += jnp.sum(until(window) <= wanted[..., None], axis=-1)
    before, after = until(day), until(day + 1)
    return (day - clock.passed + (wanted - before) / (after - before)) * DAY


class TimeChange(Frozen):
    """From one contract's calendar time to the lattice's, and back. The two agree at expiry."""

    clock: Clock
    expiry: Array
    instant: Array
    scale: Array  # the lattice's years in one of the clock's
    events: Array  # in calendar time; those that do not count are at expiry, and have no length
    starts: Array  # in the lattice's, as are their lengths
    lengths: Array
    pace: Array  # of variance, within an event
    years: Array  # of the user's own clock, in one of the lattice's outside the events

    def __post_init__(self) -> None:
        """The clock has been checked."""

    @classmethod
    def of(cls, book: Book) -> Self:
        clock, expiry = book.tree.clock, larger(book.expiry, 1e-12)
        events = variances = jnp.zeros(0)
        if clock.events is not None:
            due = clock._due(expiry)  # noqa: SLF001
            events = jnp.where(due, smaller(clock.events, expiry), expiry)
            variances = jnp.where(due, clock.moves, 0.0) ** 2
        if clock.exchange is not None:
            clock = clock._with(closed=larger(clock.closed, _LEAST_CLOSED))
        jumps = jnp.sum(variances)
        diffusion = larger(book.tree.diffusion_until(expiry), _LEAST_DIFFUSION * jumps + 1e-12)
        pace = (diffusion + jumps) / expiry
        scale, lengths = diffusion / pace / clock.years(expiry), variances / pace
        starts = scale * clock.years(events) + jnp.cumsum(lengths) - lengths
        years = book.tree.clock.years(expiry) / (diffusion / pace)
        days = clock._with(events=None, moves=None)
        return cls(days, expiry, book.instant, scale, events, starts, lengths, pace, years)

    @jax.jit
    def forward(self, times: Array, is_after: Array = True) -> Array:
        """The lattice's time. One that ties with an event `is_after` it, or else before."""
        counts = (times > 0) & (times <= self.expiry + self.instant)
        own = jnp.where(counts, smaller(times, self.expiry), 0.0)
        limit = own + jnp.where(is_after, self.instant, -self.instant)
        passed = jnp.sum(jnp.where(self.events <= limit[..., None], self.lengths, 0.0), axis=-1)
        return jnp.where(counts, self.scale * self.clock.years(own) + passed, times)

    def in_events(self, times: Array) -> Array:
        """How much of the lattice's time up to these has gone by within events."""
        gone = jnp.asarray(times, self.scale.dtype)[..., None] - self.starts
        return jnp.sum(smaller(larger(gone, 0.0), self.lengths), axis=-1)

    @jax.jit
    def back(self, times: Array) -> Array:
        """Calendar time, which stands still within an event."""
        return _calendar_time(self.clock, (times - self.in_events(times)) / self.scale)

    def edges(self) -> Array:
        """Where each event starts and ends; 0 for those that do not count. Two that tie are one."""
        sides = self.forward(jnp.stack([self.events] * 2), np.array([[False], [True]]))
        return jnp.ravel(sides * (self.lengths > 0))

    def is_event(self, start: Array, end: Array) -> Array:
        """Of a segment that crosses none of the `edges`."""
        middle = (start + end) / 2
        starts, ends = self.edges().reshape(2, -1)
        return jnp.any((middle > starts) & (middle < ends))


class ChangedRate(Curve):
    """A rate or a yield on the lattice's time. Today's is still a rate a calendar year."""

    level: Any = None
    change: Any = None

    def __post_init__(self) -> None:
        """The level has been checked."""

    def _integral(self, time: Array) -> Array:
        return accrued(self.level, self.change.back(time))

    def _pace_now(self) -> Array:
        return short_rate(self.level)

    def _pace_range(self) -> tuple[Array, Array]:
        return pace_range(self.level)

    def _knots(self) -> Array:
        return self.change.forward(knot_times(self.level))


class ChangedVol(Diffusion):
    """Likewise for the variance."""

    tree: Any  # the user's `Auto`
    change: TimeChange

    def __post_init__(self) -> None:
        """The tree has been checked."""

    def diffusion_until(self, date: Array) -> Array:
        return self.tree.diffusion_until(date)

    def vol_knots(self, expiry: Array) -> Array:
        knots = self.change.forward(self.tree.vol_knots(expiry))
        # An event's length suits the average vol, and so not that of a curve's own piece.
        is_curve = isinstance(self.tree.vol, VolCurve)
        return jnp.append(knots, self.change.edges()) if is_curve else knots

    def variance_between(self, start: Array, end: Array, log_spot: Array) -> Array:
        change, clock = self.change, self.tree.clock
        vol = clock._on_own_years(self.tree.vol)  # noqa: SLF001

        def until(time: Array) -> Array:
            jumped = change.in_events(time)
            return total_variance(vol, (time - jumped) * change.years) + change.pace * jumped

        return larger(until(end) - until(start), 0.0)

    def variance_now(self, log_spot: Array) -> Array:
        return self.tree.variance_now(log_spot)


def change_of(book: Book) -> TimeChange | None:
    return vars(book.tree).get("change")


def on_lattice_time(book: Book) -> Book:
    """One contract, with any clock taken into its dates, its rates and its variance."""
    book = book._with(tree=book.tree.in_market(book))
    if not book.features & has.CLOCKS:
        return book
    change, paid = TimeChange.of(book), book.dividends_due()
    is_auto = isinstance(book.tree, Auto)
    tree = ChangedVol(book.tree, change) if is_auto else book.tree.in_market(book, change)
    terms: dict[str, Any] = {"tree": tree}
    for name in ("rate", "dividend_yield"):
        if (level := vars(book)[name]) is not None:
            terms[name] = ChangedRate(None, None, level, change)
    if book.dividends is not None:
        terms["dividends"] = book.dividends._with(times=change.forward(book.dividends.times, False))
    if book.bermudan is not None:
        ties = jnp.abs(book.bermudan.times[:, None] - paid.times) <= book.instant
        times = change.forward(book.bermudan.times, ~jnp.any(ties & paid.counts, axis=1))
        terms["bermudan"] = book.bermudan._with(times=times)
    if book.barrier is not None and book.barrier.times is not None:
        terms["barrier"] = book.barrier._with(times=change.forward(book.barrier.times))
    return book._with(**terms)
