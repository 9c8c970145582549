"""One contract's life, cut into segments at every date on which something happens.

The lattice walks back from expiry, and each segment is found from the one after it, so nothing is
sorted and a short schedule costs no more for being padded.

A date shortly before expiry meets a payoff whose kink has barely been smoothed. The nodes then
crowd around the kink, from expiry or from that date, until it has spread over the usual spacing;
one more cut ends that stretch. Before a date that is very near, further cuts let the nodes draw
together by stages.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.contracts._market import accrued, knot_times
from jaxtree.core._pytree import Array
from jaxtree.methods._elementary import fade_out, larger, root
from jaxtree.methods.dated._contract import DatedContract
from jaxtree.methods.dated._segment import Segment, least_total_vol, risky_spot
from jaxtree.methods.dated._time_change import TimeChange, change_of

_LEAST_FORWARD = 0.05  # dividends leave the nodes' centre at least this share of the forward
_MOST_STRETCH = 1.0  # of the deviation of log spot, by dividends that take nearly everything
_CROWDED_LIFE = 7.5  # in steps before expiry: by then the kink is three nodes wide
_CROWDED_RUN = 1.5  # steps after which the usual nodes see under 1e-4 of a kink's aliasing
_STEEPEST, _STAGES = 6.0, 3  # the most that a segment's end may be of its start, and how often


def _events_to_stop_at(contract: DatedContract) -> TimeChange | None:
    change = change_of(contract.book)
    return change if change and len(change.events) and contract.hints.stops_at_events else None


def dates(contract: DatedContract) -> Array:
    """Every date that ends a segment, in any order, with 0 for those that do not count."""
    book = contract.book
    found = [book.dividends_due().times, book.tree.vol_knots(book.expiry), contract.dates()]
    if contract.hints.may_stand_still:  # the drift is then in the odds
        found += [knot_times(book.rate), knot_times(book.dividend_yield)]
    if change := _events_to_stop_at(contract):
        found.append(change.edges())
    times = jnp.concatenate(found)
    return jnp.where((times > 0) & (times < book.expiry - book.instant), times, 0.0)


def most_segments(contract: DatedContract) -> int:
    """A bound for any contract of this structure."""
    count = len(dates(contract))
    crowded = contract.hints.crowds * min(count + 1, int(_CROWDED_LIFE / _CROWDED_RUN))
    return count + 1 + crowded + _STAGES * _draws_together(contract)


def _draws_together(contract: DatedContract) -> bool:
    """Whether it can have both an exercise boundary, and a date that is much nearer than most."""
    return contract.book.dividends is not None or bool(contract.needs - has.ONE_FACTOR)


def _log_growth(book: Book, time: Array) -> Array:
    return accrued(book.rate, time) - accrued(book.carry, time)


class Timeline(NamedTuple):
    """What all of one contract's segments share. The nodes do not move with any of it."""

    dates: Array
    log_spot: Array  # less any escrow
    kept: Array  # [dividend + 1]: the share of the forward that is left before each, and after all
    variances: Array  # [dividend]: of log spot, up to each
    shrinkage: Array  # [dividend]: the log of what a proportional one leaves

    @classmethod
    def of(cls, contract: DatedContract) -> Timeline:
        book = lax.stop_gradient(contract.book)
        spot, (times, amounts, fractions, _) = risky_spot(book, book.spot), book.dividends_due()
        shrinkage, growth = jnp.log1p(-fractions), _log_growth(book, times)
        growth += jnp.cumsum(shrinkage) if has.PROPORTIONAL in book.features else 0.0
        worth = amounts * jnp.exp(-growth) * (not book.escrowed)
        kept = larger(_LEAST_FORWARD, 1 - jnp.cumsum(jnp.pad(worth, (1, 0))) / spot)
        variances = book.tree.variances_until(times, jnp.log(spot))
        return cls(dates(contract), jnp.log(spot), kept, variances, shrinkage)

    def last_before(self, book: Book, end: Array) -> Array:
        return jnp.max(jnp.where(self.dates < end - book.instant, self.dates, 0.0), initial=0.0)

    def stretch(self, book: Book, end: Array) -> tuple[Array, Array, Array]:
        """The share of the forward that is left just before `end`; the deviation of log spot then;
        and by what factor the dividends widen that.

        A drop leaves the same deviation in cash about a smaller spot, which is more in log spot.
        """
        paid = book.dividends_due().times < end - book.instant
        kept = 1 + jnp.sum(jnp.where(paid, jnp.diff(self.kept), 0.0))
        added = jnp.sum(jnp.where(paid, -jnp.diff(self.kept**2) * self.variances, 0.0)) / kept**2
        total_vol = root(book.tree.variance_between(0.0, end, self.log_spot))
        total_vol = larger(least_total_vol(end), total_vol)
        stretched = jnp.minimum(jnp.sqrt(total_vol**2 + added), total_vol + _MOST_STRETCH)
        return kept, total_vol, lax.stop_gradient(stretched / total_vol)

    def _crowded(self, book: Book, start: Array, end: Array, step: Array) -> tuple[Array, Array]:
        """The segment's start, if the end of a crowded stretch comes first; and its crowding."""

        def crowding(date: Array) -> Array:
            return fade_out((book.expiry - date) / (_CROWDED_LIFE * step))

        later = jnp.where(self.dates >= end - book.instant, self.dates, book.expiry)
        next_date = jnp.min(jnp.append(later, book.expiry))
        until = next_date - _CROWDED_RUN * step
        runs = (until < end - book.instant) & (crowding(next_date) > 0)
        cut = jnp.where(runs & (until > start + book.instant), until, start)
        # Past that stretch, the nodes stay as fine as an earlier date is about to need.
        return cut, crowding(jnp.where(runs, next_date, start))

    def segment(self, contract: DatedContract, end: Array, step: Array) -> Segment:
        """The segment that ends at `end`. `step` is the years in a usual step near expiry."""
        book = contract.book
        start, crowding = self.last_before(book, end), jnp.zeros_like(end)
        change = _events_to_stop_at(contract)
        is_event = change.is_event(start, end) if change else None
        if contract.hints.crowds:
            start, crowding = self._crowded(book, start, end, step)
        if _draws_together(contract):
            # Gamma jumps at an exercise boundary, which far finer nodes could not read from these.
            steep = (start > 0) & (start < end / _STEEPEST)
            steep &= (end > book.expiry / _STEEPEST**_STAGES) & contract.hints.has_boundary()
            steep = steep if is_event is None else steep & ~is_event
            start = jnp.where(steep, end / _STEEPEST, start)

        times, amounts, fractions, _ = book.dividends_due()
        (kept, total_vol, factor), now = self.stretch(book, end), book.falls_on(times, end)
        centre, fraction = self.log_spot + _log_growth(book, start) + jnp.log(kept), None
        if has.PROPORTIONAL in book.features:
            centre += jnp.sum(jnp.where(times < end - book.instant, self.shrinkage, 0.0))
            fraction = 1 - jnp.prod(1 - jnp.where(now, fractions, 0.0))
        return Segment(
            start=start,
            end=end,
            interest=accrued(book.rate, end) - accrued(book.rate, start),
            growth=_log_growth(book, end) - _log_growth(book, start),
            escrow=book.escrow(end),
            drop=jnp.sum(jnp.where(now, amounts, 0.0)),
            fraction=fraction,
            centre=centre,
            total_vol=total_vol * factor,
            crowding=crowding,
            is_event=is_event,
        )
