"""A market's forward, for a whole book at once, in NumPy unless an input is JAX's."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxtree.contracts._book import Book
from jaxtree.contracts._market import Curve, accrued_over, namespace
from jaxtree.core._pytree import Array

_FAR = 100.0  # years between the knots that pad a curve


def accrued_to(rate: Array | Curve, time: Array) -> Array:
    xp = namespace(rate, time)
    return accrued_over(rate, xp.asarray(time)[..., None])[..., 0]


def log_forward(book: Book, time: Array) -> Array:
    """The log of spot's mean at `time`, once any dividend then is paid."""
    xp = namespace(book.spot, book.rate, book.carry, book.dividends, time)
    time, left = xp.asarray(time)[..., None], book.spot

    def growth(times: Array) -> Array:
        return accrued_over(book.rate, times) - accrued_over(book.carry, times)

    grown = growth(time)[..., 0]
    if (paid := book.dividends) is not None:
        sizes = paid.amounts, 0.0 if paid.fractions is None else paid.fractions
        due = (paid.times > 0) & (paid.times <= time * (1 + 16 * xp.finfo(time.dtype).eps))
        amounts, fractions = sizes[::-1] if paid.model == "proportional" else sizes
        shrinkage = xp.log1p(-xp.where(due & (fractions < 1), fractions, 0.0))
        then = growth(xp.where(due, paid.times, 0.0)) + xp.cumsum(shrinkage, axis=-1)
        left = left - xp.sum(xp.where(due, amounts, 0.0) * xp.exp(-then), axis=-1)
        grown = grown + xp.sum(shrinkage, axis=-1)
    return xp.log(xp.where(left > 0, left, 1e-30)) + grown


def padded(rate: Array | Curve, least: int = 0) -> Array | Curve:
    """The same rates on 32, 64 or more knots, so that few shapes are compiled."""
    if not isinstance(rate, Curve):
        return rate
    xp, count = namespace(rate), np.shape(rate.times)[-1]
    size = max(32, 1 << (max(count, least) - 1).bit_length())
    times, levels = xp.broadcast_arrays(rate.times, rate.zero_rates)
    far = times[..., -1:] + _FAR * np.arange(1, size - count + 1)
    parts = (times, far), (levels, accrued_over(rate, far) / far)
    times, levels = (xp.concatenate(pair, axis=-1) for pair in parts)
    return rate._with(times=times, zero_rates=levels)


def on_padded_curves(market: Any, least: int = 0) -> Any:
    """A market or a book. A chain's curves have a knot for each expiry."""
    return market._with(**{x: padded(vars(market)[x], least) for x in ("rate", "dividend_yield")})
