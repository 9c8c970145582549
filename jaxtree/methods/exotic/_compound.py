"""European options on Europeans, by Geske's (1979) formula."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.contracts._compound import COMPOUND
from jaxtree.core._numerics import bisect
from jaxtree.core._pytree import Array
from jaxtree.methods._elementary import larger
from jaxtree.methods._special import normal_cdf
from jaxtree.methods.dated.rules._compound import inner_european
from jaxtree.methods.exotic._base import European, Value, Valuer

_PLACES, _WEIGHTS = (np.array(np.polynomial.legendre.leggauss(40)) + np.array([[1], [0]])) / 2


def _both_below(x: Array, y: Array, angle: Array) -> Array:
    """The bivariate normal law at the correlation cos(angle), for an angle from 0 to pi / 2.

    It is its value at no correlation plus the integral of its density over the correlation
    (Plackett, 1954), with the points crowded where that is nearest 1.
    """
    span, places = np.pi / 2 - angle, _PLACES.astype(x.dtype)
    angles = angle + span * places**3
    exponent = ((x - y) / jnp.sin(angles)) ** 2 / 2 + x * y / (1 + jnp.cos(angles))
    weights = 3 * span * places**2 * _WEIGHTS.astype(x.dtype) / (2 * np.pi)
    return normal_cdf(x) * normal_cdf(y) + jnp.sum(weights * jnp.exp(-exponent))


def _inner(book: Book) -> tuple[Any, Array, Array]:
    """The inner option, its sign, and the time between the two expiries."""
    inner: Any = book.payoff
    return (
        inner,
        jnp.where(inner.call > 0, 1.0, -1.0),
        larger(inner.expiry - book.expiry, book.instant),
    )


def _critical_log_spot(book: Book) -> Array:
    """Where the inner option will be worth the outer strike. The price is stationary in it."""
    book = lax.stop_gradient(book)
    _, sign, gap = _inner(book)
    total_vol = book.tree.vol * jnp.sqrt(book.expiry)
    centre, reach = (
        jnp.log(book.spot) + (book.rate - book.carry) * book.expiry,
        total_vol * (10 + total_vol),
    )

    def is_past(log_spot: Array) -> Array:
        return sign * (inner_european(book, jnp.exp(log_spot), gap) - book.strike) >= 0

    return sum(bisect(is_past, centre - reach, centre + reach, 44)) / 2


@dataclasses.dataclass(frozen=True)
class Geske(European):
    supports = frozenset({COMPOUND, has.EARLY_EXERCISE})
    needs = frozenset({COMPOUND})
    footprint = 512

    def takes_every(self, book: Book) -> bool:
        return not (book.may_be_american or book.payoff.may_be_american)  # type: ignore[union-attr]

    def needs_grid(self, book: Book) -> bool:
        return False

    def share(self, book: Book) -> Array:
        # A call on a European is never exercised early unless the rate is negative.
        held = (book.american == 0) | ((book.call > 0) & (book.rate >= 0))
        return held & (book.payoff.american == 0)  # type: ignore[union-attr]

    def valuer(self, book: Book) -> Valuer:
        (inner, sign, gap), critical, vol = _inner(book), _critical_log_spot(book), book.tree.vol
        lives = jnp.stack([book.expiry, book.expiry + gap])
        total_vols, angle = vol * jnp.sqrt(lives), jnp.arctan(jnp.sqrt(gap / book.expiry))
        levels = jnp.stack([critical, jnp.log(inner.strike)])
        cash = jnp.stack([book.strike, inner.strike]) * jnp.exp(-book.rate * lives)

        def value(spot: Array, _: Array) -> Value:
            scores = (jnp.log(spot) - levels + (book.rate - book.carry) * lives) / total_vols
            by_share, by_cash = (
                jnp.clip(sign * (scores + x * total_vols), -30, 30) for x in (0.5, -0.5)
            )
            asset = spot * jnp.exp(-book.carry * lives[1])
            call = sign * (
                asset * _both_below(*by_share, angle) - cash[1] * _both_below(*by_cash, angle)  # type: ignore[call-arg]
            )
            call -= cash[0] * normal_cdf(by_cash[0])
            put = call + cash[0] - inner_european(book, spot, lives[1])
            return Value(larger(0.0, jnp.where(book.call > 0, call, put)))

        return value
