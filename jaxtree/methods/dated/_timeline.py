"""One contract's life, cut into segments at every date on which something happens."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxtree._pytree import Array
from jaxtree.contracts._book import Book
from jaxtree.contracts._market import accrued, knot_times

_LEAST_FORWARD = 0.05  # a dividend leaves the mesh's centre at least this share of itself


class Segment(NamedTuple):
    """Each field has one entry a segment: the last to happen first, then padding.

    `centre`, `spread` and `variance` only place the nodes, and carry no derivative.
    """

    start: Array
    end: Array  # 0 for padding
    interest: Array  # the integral of the rate
    growth: Array  # the integral of rate less yield
    escrow: Array  # at the end, before any drop
    drop: Array  # what happens at the end
    may_exercise: Array
    watched: Array
    centre: Array  # the log forward at the start
    spread: Array  # the deviation of log spot at the end
    variance: Array  # up to the end, which `spread` exceeds once dividends have stretched it


def _dates(book: Book) -> Array:
    """Expiry, then the distinct dates before it in falling order, then zeros."""
    found = [book.dividends_due()[0], book.tree.vol_knots()]
    found += [knot_times(book.rate), knot_times(book.dividend_yield)]
    found += [
        x.times for x in (book.bermudan, book.barrier) if x is not None and x.times is not None
    ]
    dates = jnp.concatenate(found)
    dates = jnp.where((dates > 0) & (dates < book.expiry - book.instant), dates, 0.0)
    dates = jnp.concatenate([book.expiry[None], -jnp.sort(-dates)])
    repeated = jnp.diff(dates, prepend=jnp.inf) >= -book.instant
    return -jnp.sort(-jnp.where(repeated, 0.0, dates))


def least_spread(like: Array) -> float:
    """Nodes closer than this would lose their differences to rounding."""
    return 2e-5 if like.dtype == jnp.float64 else 1e-3


def risky_spot(book: Book, spot: Array) -> Array:
    """Spot less any escrow, kept above 0 so that it has a logarithm."""
    risky, least = spot - book.escrow(jnp.zeros_like(spot)), 1e-12 * book.strike + 1e-15
    return jnp.where(risky > least, risky, least)


def timeline(book: Book) -> Segment:
    ends = _dates(book)
    starts = jnp.append(ends[1:], 0.0)

    def on_each_end(times: Array) -> Array:
        return (jnp.abs(times - ends[:, None]) <= book.instant) & (ends[:, None] > 0)

    times, amounts = book.dividends_due()
    drop = jnp.sum(jnp.where(on_each_end(times), amounts, 0.0), axis=1)
    may_exercise = jnp.broadcast_to(book.american > 0, ends.shape)
    if book.bermudan is not None:
        may_exercise |= on_each_end(book.bermudan.times).any(axis=1)
    watched = jnp.ones(ends.shape, bool)
    if book.barrier is not None and book.barrier.times is not None:
        watched = on_each_end(book.barrier.times).any(axis=1)
    interest = accrued(book.rate, ends) - accrued(book.rate, starts)
    growth = interest - (accrued(book.carry, ends) - accrued(book.carry, starts))

    tree, log_spot = lax.stop_gradient((book.tree, jnp.log(risky_spot(book, book.spot))))
    steps = (starts, ends, growth, jnp.zeros_like(drop) if book.escrowed else drop)

    def forwards(state: tuple[Array, ...], step: tuple[Array, ...]) -> tuple[Array, Array]:
        (centre, spread, variance), (start, end, growth, drop) = state, step
        gained = tree.variance_between(start, end, centre)
        spread, variance = jnp.sqrt(spread**2 + gained), variance + gained
        # A drop leaves the same doubt in cash about a smaller spot.
        kept = jnp.maximum(1 - drop * jnp.exp(-centre - growth), _LEAST_FORWARD)
        stretched = jnp.minimum(spread / kept, spread + 0.6)
        placed = (centre, jnp.maximum(spread, least_spread(spread)), variance)
        return (centre + growth + jnp.log(kept), stretched, variance), placed

    zero = jnp.zeros_like(log_spot)
    _, placed = lax.scan(forwards, (log_spot, zero, zero), lax.stop_gradient(steps), reverse=True)
    return Segment(
        starts, ends, interest, growth, book.escrow(ends), drop, may_exercise, watched, *placed
    )


def nth(segments: Segment, index: int | slice) -> Segment:
    return jax.tree.map(lambda field: field[index], segments)


def drift_ratio(segments: Segment) -> Array:
    """How many deviations the segment's drift, kept up from today, would carry spot."""
    length = jnp.where(segments.end > 0, segments.end - segments.start, 1.0)
    pace = jnp.abs(lax.stop_gradient(segments.growth)) / length
    return lax.stop_gradient(pace * segments.end / segments.spread + segments.spread / 2)
