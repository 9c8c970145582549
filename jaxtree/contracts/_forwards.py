"""A market's forward, for a whole book at once, in NumPy unless an input is JAX's."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.contracts._market import Curve, Dividends, accrued, accrued_over
from jaxtree.core._numerics import namespace
from jaxtree.core._pytree import Array

_FAR = 100.0  # years between the knots that pad a curve


def accrued_to(rate: Array | Curve, time: Array) -> Array:
    xp = namespace(rate, time)
    return accrued_over(rate, xp.asarray(time)[..., None])[..., 0]


def _paid(
    dividends: Dividends, time: Array, growth: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Up to times [..., 1]: the part of today's spot that goes in cash dividends, and the log of
    what proportional ones leave of the rest. `growth` is the log of the carry to any times."""
    xp = namespace(dividends, time)
    sizes = dividends.amounts, 0.0 if dividends.fractions is None else dividends.fractions
    amounts, fractions = sizes[::-1] if dividends.model == "proportional" else sizes
    due = (dividends.times > 0) & (dividends.times <= time * (1 + 16 * xp.finfo(time.dtype).eps))
    shrinkage = xp.log1p(-xp.where(due & (fractions < 1), fractions, 0.0))
    then = growth(xp.where(due, dividends.times, 0.0)) + xp.cumsum(shrinkage, axis=-1)
    xp = namespace(dividends, then)
    return xp.sum(xp.where(due, amounts, 0.0) * xp.exp(-then), axis=-1), xp.sum(shrinkage, axis=-1)


def forward_parts(book: Book, time: Array) -> tuple[Array, Array]:
    """The forward is (spot - the first) * exp(the second), once any dividend at `time` is paid."""
    time = namespace(book.spot, book.rate, book.carry, book.dividends, time).asarray(time)[
        ..., None
    ]

    def growth(times: Array) -> Array:
        return accrued_over(book.rate, times) - accrued_over(book.carry, times)

    cash, shrinkage = (0.0, 0.0) if book.dividends is None else _paid(book.dividends, time, growth)
    return cash, growth(time)[..., 0] + shrinkage


def log_forward(book: Book, time: Array) -> Array:
    """The log of spot's mean at `time`."""
    cash, grown = forward_parts(book, time)
    xp, left = namespace(book.spot, cash, grown), book.spot - cash
    return xp.log(xp.where(left > 0, left, 1e-30)) + grown


def present_values(book: Book) -> tuple[Array, Array]:
    """What the underlying, less any escrow, and one unit of cash at expiry are worth now."""
    spot = book.spot - book.escrow(jnp.zeros_like(book.spot))
    if has.PROPORTIONAL in book.features:
        spot *= jnp.prod(1 - book.dividends_due().fractions)
    carried, discounted = (accrued(level, book.expiry) for level in (book.carry, book.rate))
    return spot * jnp.exp(-carried), jnp.exp(-discounted)


def paid_by(
    dividends: Dividends | None, expiries: np.ndarray, growth: np.ndarray
) -> tuple[Any, Any]:
    """The same on a flat `growth` to each expiry, as spot * the second * its carry - the first."""
    if dividends is None:
        return 0.0, 1.0
    cash, shrinkage = _paid(dividends, expiries[:, None] + 1e-12, lambda x: growth[:, None] * x)
    return cash * np.exp(shrinkage + growth * expiries), np.exp(shrinkage)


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
