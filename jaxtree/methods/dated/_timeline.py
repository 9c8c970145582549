"""One contract's life, cut into segments at every date on which something happens.

The lattice walks back from expiry, and each segment is found from the one after it, so nothing is
sorted and a short schedule costs no more for being padded.

A date shortly before expiry meets a payoff whose kink has barely been smoothed. The nodes then
crowd around the strike, from expiry or from that date, until the kink has spread over the usual
spacing; one more cut ends that stretch. Before a date that is very near, further cuts let the nodes
draw together by stages.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxtree._pytree import Array
from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.contracts._market import accrued, knot_times, short_rate
from jaxtree.methods._elementary import fade_out, larger, root

_LEAST_FORWARD = 0.05  # dividends leave the nodes' centre at least this share of the forward
_MOST_STRETCH = 0.6  # of the deviation of log spot, by dividends that take nearly everything
_CROWDED_LIFE = 7.5  # in steps before expiry: by then the kink is three nodes wide
_CROWDED_RUN = 1.5  # steps after which the usual nodes see under 1e-4 of a kink's aliasing
_STEEPEST = 6.0  # the most that a segment's end may be of its start, for an American


class Segment(NamedTuple):
    start: Array
    end: Array
    interest: Array  # the integral of the rate
    growth: Array  # the integral of rate less yield
    escrow: Array  # at the end, before any drop
    drop: Array  # at the end, as are the next three
    fraction: Array
    may_exercise: Array
    watched: Array
    centre: Array  # the log forward at the start
    variance: Array  # of log spot, from today to the end
    spread: Array  # its root, stretched by the dividends paid so far
    crowding: Array  # of the nodes around the strike, from 0 to 1
    focus: Array  # where that kink lies, less any escrow


def least_spread(like: Array) -> float:
    """Nodes closer than this would lose their differences to rounding."""
    return 2e-5 if like.dtype == jnp.float64 else 1e-3


def risky_spot(book: Book, spot: Array) -> Array:
    """Spot less any escrow, kept above 0 so that it has a logarithm."""
    return larger(1e-12 * book.strike + 1e-15, spot - book.escrow(jnp.zeros_like(spot)))


def always_watched(book: Book) -> bool:
    return has.BARRIER in book.features


def has_one_kink(book: Book) -> bool:
    """Whether the payoff is smooth but at the strike, and nothing ties a node to any spot."""
    return not book.features & (has.BARRIERS | has.PAYOFFS)


def may_stand_still(book: Book) -> bool:
    """Whether nodes may be tied to levels of spot. Else they follow the forward, on any curve."""
    return not has_one_kink(book) or has.LOCAL_VOL in book.features


def dates(book: Book) -> Array:
    """Every date that ends a segment, in any order, with 0 for those that do not count."""
    found = [book.dividends_due().times, book.tree.vol_knots(book.expiry)]
    if may_stand_still(book):  # the drift is then in the odds
        found += [knot_times(book.rate), knot_times(book.dividend_yield)]
    found += [x.times for x in (book.bermudan, book.barrier) if x and x.times is not None]
    times = jnp.concatenate(found)
    return jnp.where((times > 0) & (times < book.expiry - book.instant), times, 0.0)


def most_segments(book: Book) -> int:
    """A bound for any contract of this structure."""
    count = len(dates(book))
    crowded = has_one_kink(book) * min(count + 1, int(_CROWDED_LIFE / _CROWDED_RUN))
    return count + 1 + crowded + 3 * (book.dividends is not None)


def _log_growth(book: Book, time: Array) -> Array:
    return accrued(book.rate, time) - accrued(book.carry, time)


def _has_boundary(book: Book) -> Array:
    """Whether exercise between dates is likely: a call needs a yield that rivals the rate."""
    return (book.american > 0) & (
        (book.call == 0) | (4 * short_rate(book.carry) > short_rate(book.rate))
    )


def _deciding_date(book: Book, now: Array) -> Array:
    """The kink lies above the strike by the dividends before this date.

    A put waits for all of them. A call escapes those after its next chance to be exercised.
    """
    chance = jnp.where(book.american > 0, now, jnp.inf)
    if book.bermudan is not None:
        times = jnp.append(book.bermudan.times, book.expiry)
        chance = jnp.min(jnp.where(times >= now - book.instant, times, jnp.inf))
    return jnp.where(book.call > 0, chance, jnp.inf)


class Timeline(NamedTuple):
    """What all of one contract's segments share."""

    dates: Array
    log_spot: Array  # less any escrow; the nodes do not move with it
    kept: Array  # [dividend + 1]: the share of the forward that is left before each, and after all
    variances: Array  # [dividend]: of log spot, up to each
    shrinkage: Array  # [dividend]: the log of what a proportional one leaves
    step: Array  # the years in a usual step near expiry

    @classmethod
    def of(cls, book: Book, steps: Array) -> Timeline:
        spot = lax.stop_gradient(risky_spot(book, book.spot))
        times, amounts, fractions, _ = lax.stop_gradient(book.dividends_due())
        shrinkage = jnp.log1p(-fractions)
        growth = _log_growth(lax.stop_gradient(book), times)
        growth += jnp.cumsum(shrinkage) if has.PROPORTIONAL in book.features else 0.0
        worth = amounts * jnp.exp(-growth) * (not book.escrowed)
        kept = larger(_LEAST_FORWARD, 1 - jnp.cumsum(jnp.pad(worth, (1, 0))) / spot)
        variances = lax.stop_gradient(book.tree).variances_until(times, jnp.log(spot))
        return cls(dates(book), jnp.log(spot), kept, variances, shrinkage, book.expiry / steps)

    def _crowded(self, book: Book, start: Array, end: Array) -> tuple[Array, Array]:
        """The segment's start, if the end of a crowded stretch comes first; and its crowding."""

        def crowding(date: Array) -> Array:
            return fade_out((book.expiry - date) / (_CROWDED_LIFE * self.step))

        later = jnp.where(self.dates >= end - book.instant, self.dates, book.expiry)
        next_date = jnp.min(jnp.append(later, book.expiry))
        until = next_date - _CROWDED_RUN * self.step
        runs = (until < end - book.instant) & (crowding(next_date) > 0)
        cut = jnp.where(runs & (until > start + book.instant), until, start)
        # Past that stretch, the nodes stay as fine as an earlier date is about to need.
        return cut, crowding(jnp.where(runs, next_date, start))

    def segment(self, book: Book, end: Array, crowds: bool = True) -> Segment:
        """The segment that ends at `end`."""
        instant, (times, amounts, fractions, _) = book.instant, book.dividends_due()
        start = jnp.max(jnp.where(self.dates < end - instant, self.dates, 0.0), initial=0.0)
        crowding = jnp.zeros_like(end)
        if crowds and has_one_kink(book):
            start, crowding = self._crowded(book, start, end)
        if crowds and book.dividends is not None:
            # Gamma jumps at an exercise boundary, which far finer nodes could not read from these.
            steep = (start > 0) & (start < end / _STEEPEST) & (end > book.expiry / _STEEPEST**3)
            start = jnp.where(steep & _has_boundary(book), end / _STEEPEST, start)

        def on_end(times: Array) -> Array:
            return jnp.abs(times - end) <= instant

        may_exercise = book.american > 0
        if book.bermudan is not None:
            may_exercise |= jnp.any(on_end(book.bermudan.times)) | on_end(book.expiry)
        watched = jnp.array(True)
        if book.barrier is not None and book.barrier.times is not None:
            watched = jnp.any(on_end(book.barrier.times))

        # A drop leaves the same doubt in cash about a smaller spot, which widens it in log spot.
        paid, variance = times < end - instant, book.tree.variance_between(0.0, end, self.log_spot)
        kept = 1 + jnp.sum(jnp.where(paid, jnp.diff(self.kept), 0.0))
        stretch = jnp.sum(jnp.where(paid, -jnp.diff(self.kept**2) * self.variances, 0.0)) / kept**2
        spread = larger(least_spread(end), root(variance))
        stretched = jnp.minimum(jnp.sqrt(spread**2 + stretch), spread + _MOST_STRETCH)
        escrow, growth = book.escrow(end), _log_growth(book, start)
        shrinks, centre = has.PROPORTIONAL in book.features, self.log_spot + growth + jnp.log(kept)
        if shrinks:
            centre += jnp.sum(jnp.where(paid, self.shrinkage, 0.0))
            amounts_in_cash = amounts + fractions * book.strike
        ahead = ~paid & (times < _deciding_date(book, end) - instant)
        to_come = jnp.sum(jnp.where(ahead, amounts_in_cash if shrinks else amounts, 0.0))
        return Segment(
            start=start,
            end=end,
            interest=accrued(book.rate, end) - accrued(book.rate, start),
            growth=_log_growth(book, end) - growth,
            escrow=escrow,
            drop=jnp.sum(jnp.where(on_end(times), amounts, 0.0)),
            fraction=1 - jnp.prod(1 - jnp.where(on_end(times), fractions, 0.0))
            if shrinks
            else 0.0 * end,
            may_exercise=may_exercise,
            watched=watched,
            centre=centre,
            variance=variance,
            spread=spread * lax.stop_gradient(stretched / spread),
            crowding=crowding,
            focus=book.strike + to_come - escrow,
        )


def drift_ratio(segment: Segment) -> Array:
    """How many deviations the segment's drift, kept up from today, would carry spot."""
    pace = jnp.abs(segment.growth) / (segment.end - segment.start)
    return lax.stop_gradient(pace * segment.end / segment.spread + segment.spread / 2)
