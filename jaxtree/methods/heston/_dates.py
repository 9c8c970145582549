"""One contract's steps in time, and what the grid's nodes stand for at each.

Let G(t) be the growth of the forward, and paid(t) the cash dividends so far, each over G at its
date. Then Y = spot / G + paid neither drifts nor jumps, so nodes at fixed Y need no interpolation
at a dividend: only Y - paid, the part that is at risk, changes. Steps end on every date.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtree.contracts._book import Book
from jaxtree.contracts._market import accrued
from jaxtree.core._pytree import Array

_SHARE = 0.7  # a period gets its share of the life, to this power, of the steps
_FIRST = 0.3  # today's gets this share at least, since the Greeks are read at its end
_GRADING = 1.1  # within it they grow as this power, from the kink at its end


class Moment(NamedTuple):
    """In today's money, a node's spot is `shares` * max(Y - `paid`, 0) + `escrow`."""

    paid: Array
    shares: Array
    escrow: Array
    cash: Array  # the strike


class Steps(NamedTuple):
    """Each field is [step], from expiry back. Entry 0 is expiry itself, and has no length."""

    count: Array  # of those that are not padding
    length: Array
    after: Moment  # where the step arrives, just after any dividend there,
    before: Moment  # and just before it
    is_date: Array  # whether one may exercise just before
    goes_on: Array  # whether the next step is in the same period


def _moments(book: Book, times: Array) -> tuple[Moment, Moment]:
    due, discount = book.dividends_due(), jnp.exp(-accrued(book.rate, times))
    shrinkage = jnp.log1p(-due.fractions)
    growth = accrued(book.rate, due.times) - accrued(book.carry, due.times) + jnp.cumsum(shrinkage)
    worth = due.amounts * jnp.exp(-accrued(book.rate, due.times) if book.escrowed else -growth)

    def moment(is_past: Array) -> Moment:
        shares = jnp.exp(jnp.sum(is_past * shrinkage, axis=1) - accrued(book.carry, times))
        past, to_come = (jnp.sum(x * worth, axis=1) for x in (is_past, ~is_past))
        paid, escrow = (0 * past, to_come) if book.escrowed else (past, 0 * past)
        return Moment(paid, shares, escrow, book.strike * discount)

    ahead = due.times - times[:, None]
    return moment((ahead <= book.instant) & (times[:, None] > 0)), moment(ahead < -book.instant)


def _edges(book: Book) -> Array:
    """Expiry, each date before it, and today, falling. Dates that do not count are today."""
    dates = book.dividends_due().times
    dates = dates if book.bermudan is None else jnp.append(dates, book.bermudan.times)
    dates = jnp.where((dates > 0) & (dates < book.expiry - book.instant), dates, 0.0)
    return jnp.concatenate([book.expiry[None], -jnp.sort(-dates), jnp.zeros(1)])


def first_choice(book: Book) -> Array:
    """The first date on which exercise puts a kink in the values; at the latest, expiry."""
    edges = _edges(book)
    has_kinks = book.american * book.call > 0 if book.bermudan is None else True
    return jnp.min(jnp.where(has_kinks & (edges > 0), edges, book.expiry))


def counts_of(book: Book, steps: int) -> Array:
    """The steps in each period."""
    edges = lax.stop_gradient(_edges(book))
    lengths = -jnp.diff(edges)
    shares = jnp.where(lengths > book.instant, lengths / book.expiry, 0.0)
    parts = jnp.where(edges[1:] > 0, shares**_SHARE, jnp.maximum(shares**_SHARE, _FIRST))
    return jnp.where(shares > 0, jnp.ceil(steps * parts - 1e-3).clip(1), 0.0)


def steps_of(book: Book, steps: int, split: int) -> Steps:
    """About so many `steps`, each cut in `split`."""
    edges, counts = _edges(book), split * counts_of(book, steps)
    parts = len(counts) ** (1 - _SHARE) + _FIRST * (len(counts) > 1)
    most = split * (math.ceil(steps * parts) + len(counts) - 1)
    taken, number = jnp.cumsum(counts), np.arange(most + 1.0).astype(counts.dtype)
    period = jnp.minimum(jnp.sum(number[:, None] > taken, axis=1), len(counts) - 1)
    done = jnp.clip(1 - (taken[period] - number) / counts[period].clip(1), 0.0, 1.0)
    end, start = edges[period], edges[period + 1]
    share = done**_GRADING
    # The last steps shrink, so that the exercise boundary has settled when the Greeks are read.
    share = jnp.where(start > 0, share, share * (2 - share))
    times = jnp.where(done >= 1, start, end + (start - end) * share).at[0].set(book.expiry)
    after, before = _moments(book, times)
    drops = (
        (after.paid != before.paid)
        | (after.shares != before.shares)
        | (after.escrow != before.escrow)
    )
    is_date = drops & (book.american > 0) & (book.call > 0)
    if book.bermudan is not None:
        dates = jnp.append(book.bermudan.times, book.expiry)
        is_date = jax.vmap(lambda time: jnp.any(jnp.abs(dates - time) <= book.instant))(times)
    lengths = jnp.pad(-jnp.diff(times), (1, 0))
    return Steps(taken[-1], lengths, after, before, is_date & (times > 0), done < 1)
