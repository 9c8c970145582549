"""Options on options: by Geske's (1979) formula, or on a trinomial lattice of two rows.

The lattice first takes the inner option back to the outer expiry. From there, on closer nodes, it
takes both back side by side, so that the outer one can be exercised into the inner one at any step.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtree._pytree import Array
from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.contracts._compound import COMPOUND
from jaxtree.methods._elementary import black, larger, root
from jaxtree.methods._exercise import corrected
from jaxtree.methods._special import normal_cdf
from jaxtree.methods.exotic._base import European, Exotic, Value, Valuer, or_exercised
from jaxtree.methods.exotic._grids import diffused, ramp, read, snapped, width_of
from jaxtree.runtime._loops import stored

_STEPS = 256  # in each of the two stretches
_DEVIATIONS = 6.0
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


def _black(book: Book, spot: Array, life: Array) -> Array:
    inner, sign, _ = _inner(book)
    cash = inner.strike * jnp.exp(-book.rate * life)
    return black(sign, spot * jnp.exp(-book.carry * life), cash, book.tree.vol * root(life))


def _critical_log_spot(book: Book) -> Array:
    """Where the inner option will be worth the outer strike. The price is stationary in it."""
    book = lax.stop_gradient(book)
    _, sign, gap = _inner(book)
    spread = book.tree.vol * jnp.sqrt(book.expiry)
    centre, reach = (
        jnp.log(book.spot) + (book.rate - book.carry) * book.expiry,
        spread * (10 + spread),
    )

    def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = sum(bounds) / 2
        below = sign * (_black(book, jnp.exp(middle), gap) - book.strike) < 0
        return jnp.where(below, middle, bounds[0]), jnp.where(below, bounds[1], middle)

    return sum(lax.fori_loop(0, 44, halve, (centre - reach, centre + reach))) / 2


@dataclasses.dataclass(frozen=True)
class Geske(European):
    supports = frozenset({COMPOUND, has.EARLY_EXERCISE})
    needs = frozenset({COMPOUND})

    @property
    def footprint(self) -> int:
        return 512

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
        spreads, angle = vol * jnp.sqrt(lives), jnp.arctan(jnp.sqrt(gap / book.expiry))
        levels = jnp.stack([critical, jnp.log(inner.strike)])
        cash = jnp.stack([book.strike, inner.strike]) * jnp.exp(-book.rate * lives)

        def value(spot: Array, _: Array) -> Value:
            scores = (jnp.log(spot) - levels + (book.rate - book.carry) * lives) / spreads
            by_share, by_cash = (
                jnp.clip(sign * (scores + x * spreads), -30, 30) for x in (0.5, -0.5)
            )
            asset = spot * jnp.exp(-book.carry * lives[1])
            call = sign * (
                asset * _both_below(*by_share, angle) - cash[1] * _both_below(*by_cash, angle)  # type: ignore[call-arg]
            )
            call -= cash[0] * normal_cdf(by_cash[0])
            put = call + cash[0] - _black(book, spot, lives[1])
            return Value(larger(0.0, jnp.where(book.call > 0, call, put)))

        return value


@dataclasses.dataclass(frozen=True)
class CompoundLattice(Exotic):
    supports = frozenset({COMPOUND, has.EARLY_EXERCISE})
    needs = frozenset({COMPOUND})

    @property
    def tile(self) -> int:
        return 16

    @property
    def footprint(self) -> int:
        return 8 * self.sized(_STEPS, 1)

    def life(self, book: Book) -> Array:
        return book.payoff.expiry  # type: ignore[union-attr]

    def valuer(self, book: Book) -> Valuer:
        (inner, sign, gap), vol, steps = _inner(book), book.tree.vol, self.sized(_STEPS, 1)
        half = math.ceil(_DEVIATIONS * math.sqrt(steps / 3))
        places = jnp.arange(-half, half + 1.0)

        def stretch(span: Array, end: Array) -> tuple[Array, ...]:
            """For the last `span` before `end`: the cell, the odds, and each step's drift."""
            cell, odds = vol * jnp.sqrt(3 * end / steps), span / end / 6
            return (
                cell,
                odds,
                (book.rate - book.carry) * span / steps
                - jnp.log1p(4 * odds * jnp.sinh(cell / 2) ** 2),
            )

        def better(
            later: Array, pays: Array, paid_later: Array, odds: Array, span: Array, allowed: Array
        ) -> Array:
            held, waited = jnp.exp(-book.rate * span / steps) * diffused(
                jnp.stack([later, paid_later]), odds
            )
            return jnp.where(allowed > 0, corrected(held, pays, pays - waited)[0], held)

        def inner_step(values: Array, spots: Array, drift: Array, *terms: Array) -> Array:
            pays, later = (sign * (x - inner.strike) for x in (spots, spots * jnp.exp(drift)))
            return better(values, pays, later, *terms, inner.american)  # type: ignore[call-arg]

        (cell, odds, drift), (wide, inner_odds, inner_drift) = (
            stretch(book.expiry, book.expiry),
            stretch(gap, book.expiry + gap),
        )
        centre, levels = jnp.log(book.spot) + drift * steps, jnp.arange(steps - 1.0, -1, -1)
        broad, close = (snapped(centre, jnp.log(inner.strike), size) for size in (wide, cell))
        table = stored(jnp.exp(broad + places * wide))
        gain = sign * (table * jnp.exp(inner_drift * steps) - inner.strike)
        both = jnp.stack([ramp(gain, width_of(gain))[0]] * 2)

        def alone(both: Array, level: Array) -> tuple[Array, None]:
            early = inner_step(
                both[0], table * jnp.exp(inner_drift * level), inner_drift, inner_odds, gap
            )
            return jnp.stack(
                [early, jnp.exp(-book.rate * gap / steps) * diffused(both[1], inner_odds)]
            ), None

        spots = stored(jnp.exp(close + places * cell))
        values = _black(book, spots, gap)
        if inner.may_be_american:  # the lattice gives only the premium
            premium = read(
                jnp.subtract(*lax.scan(alone, both, levels)[0]),
                half + (close - broad + places * cell) / wide,
                6,
            )
            values = jnp.where(
                inner.american > 0, larger(values + premium, sign * (spots - inner.strike)), values
            )

        def together(both: Array, level: Array) -> tuple[Array, None]:
            now = stored(
                inner_step(
                    both[0], spots * jnp.exp(drift * (level - steps)), drift, odds, book.expiry
                )
            )
            pays, later = (book.sign * (x - book.strike) for x in (now, both[0]))
            return jnp.stack(
                [now, better(both[1], pays, later, odds, book.expiry, book.american)]
            ), None

        gain = book.sign * (values - book.strike)
        both = lax.scan(together, jnp.stack([values, ramp(gain, width_of(gain))[0]]), levels)[0]

        excess = (
            both[1]
            - book.sign * (both[0] - book.strike)
            - 64 * jnp.finfo(both.dtype).eps * book.spot
        )

        def value(spot: Array, _: Array) -> Value:
            place = half + (jnp.log(spot)[None] + drift * steps - close) / cell
            price, held = read(both, place, 6)[:, 0]
            pays = book.sign * (price - book.strike)
            now = (book.american > 0) & (read(excess, place, 2)[0] <= 0)
            return or_exercised(jnp.where(now, pays, larger(0.0, held)), pays, book.american > 0)

        return value
