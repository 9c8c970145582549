"""Lookbacks: by formula, or from fixing to fixing.

Every European is worth a forward on the extreme, less one on spot or on the strike. A fixed strike
just counts as an extreme that has been reached already.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtree.contracts import _features as has
from jaxtree.contracts._averages import CONTINUOUS, LOOKBACK
from jaxtree.contracts._book import Book
from jaxtree.core._pytree import Array
from jaxtree.methods._elementary import black, larger
from jaxtree.methods._special import normal_pdf
from jaxtree.methods.exotic import _fixings as fixings
from jaxtree.methods.exotic._base import European, Exotic, Value, Valuer, or_exercised
from jaxtree.methods.formulas._barrier import weighted_normal

# A path's extreme lies this many of a step's deviations beyond its extreme on the steps (Broadie,
# Glasserman and Kou, 1999). It is -zeta(1/2) / sqrt(2 pi).
_OVERSHOOT = 0.5825971579390107
_HALF, _A_NODES = 48, 24
_PERIODS = {False: 10, True: 20}  # of the coarsest induction, by whether the strike floats
_PLACES, _WEIGHTS = (np.array(np.polynomial.legendre.leggauss(4)) + np.array([[1], [0]])) / 2


def _side(book: Book) -> Array:
    """1 for a maximum, and -1 for a minimum."""
    return -book.sign if book.payoff.floating else book.sign  # type: ignore[union-attr]


def _extreme(book: Book, first: Array) -> Array:
    lookback: Any = book.payoff
    extreme = jnp.where(jnp.isnan(lookback.extreme), first, lookback.extreme)
    if lookback.floating:
        return extreme
    return jnp.where(
        _side(book) * (book.strike - extreme) > 0, larger(book.strike, 1e-9 * extreme), extreme
    )


def _continuous(book: Book) -> Valuer:
    """By the reflection principle (Goldman, Sosin and Gatto, 1979; Conze and Viswanathan, 1991)."""
    side, total_vol = _side(book), book.tree.vol * jnp.sqrt(book.expiry)
    growth = (book.rate - book.carry) * book.expiry
    tilt = 2 * side * growth / total_vol
    small = jnp.abs(tilt) < 0.25

    def value(spot: Array, first: Array) -> Value:
        extreme, forward = _extreme(book, first), spot * jnp.exp(growth)
        distance = side * jnp.log(extreme / spot) / total_vol
        score = distance + (tilt - side * total_vol) / 2

        def tilted(x: Array) -> Array:
            return weighted_normal(tilt * distance + x * (x / 2 - score), x - score)

        # The formula is (tilted(tilt) - tilted(0)) / tilt. Where the rate is near the yield, that
        # is the mean slope of `tilted`.
        safe, places = (
            jnp.where(small, 1.0, tilt),
            jnp.where(small, tilt, 0.0) * _PLACES.astype(tilt.dtype),
        )
        slopes = (places - score) * tilted(places) + normal_pdf(score) * jnp.exp(
            jnp.minimum(tilt * distance, 50.0)
        )
        images = jnp.where(
            small,
            jnp.sum(_WEIGHTS.astype(tilt.dtype) * slopes),
            (tilted(safe) - tilted(0 * safe)) / safe,
        )
        beyond = black(side, forward, extreme, total_vol) + spot * total_vol * images
        against = forward if book.payoff.floating else book.strike  # type: ignore[union-attr]
        return Value(
            jnp.exp(-book.rate * book.expiry) * larger(0.0, side * (extreme - against) + beyond)
        )

    return value


def _path(
    book: Book,
    times: Array,
    exercise: Array | None,
    half: int,
    a_nodes: int,
    overshoot: Array = 0.0,
) -> fixings.Path:
    """With one node of a, a fixed strike is left out of what is paid."""
    side, vol, floating = _side(book), book.tree.vol, book.payoff.floating  # type: ignore[union-attr]
    start = jnp.log(lax.stop_gradient(_extreme(book, book.spot)))
    step = vol * jnp.sqrt(
        book.expiry / (1 + jnp.sum((times < jnp.inf) & (jnp.diff(times, prepend=0.0) > 0)))
    )
    edge = -side * overshoot

    def nodes(date: Array) -> fixings.Axes:
        total_vol = vol * jnp.sqrt(date + 1e-2 * book.expiry)
        reach = (
            total_vol * (fixings.DEVIATIONS + total_vol / 2)
            + jnp.abs(book.rate - book.carry) * date
        )
        farthest = reach + jnp.abs(jnp.log(book.spot) - start)
        scale = jnp.clip(2 * step, farthest / 100, farthest)
        z = edge + scale * jnp.sinh(
            jnp.arcsinh(farthest / scale) * jnp.linspace(-1, 1, 2 * half + 1)
        )
        highest = reach + larger(side * (jnp.log(book.spot) - start), 0.0)
        a = start + side * highest * jnp.linspace(0, 1, a_nodes) if a_nodes > 1 else jnp.zeros(1)
        return fixings.Axes(z, a)

    def shifts(date: Array, z: Array) -> tuple[Array, Array]:
        fixed = jnp.any(jnp.abs(times - date) <= book.instant)
        return (jnp.where(fixed & (side * (z - edge) > 0), z - edge, 0.0),) * 2

    def gain(z: Array, a: Array) -> Array:
        if floating:
            return -side * jnp.exp(a) * jnp.expm1(z)
        return side * (jnp.exp(a) - book.strike) if a_nodes > 1 else jnp.exp(a) + 0 * z

    return fixings.Path(times, exercise, nodes, shifts, gain, half)


def _state(book: Book, spot: Array, first: Array) -> tuple[Array, Array]:
    extreme = _extreme(book, first)
    return jnp.log(spot / extreme), jnp.log(extreme)


@dataclasses.dataclass(frozen=True)
class EuropeanLookback(European):
    supports = frozenset({LOOKBACK, CONTINUOUS, has.EARLY_EXERCISE})
    needs = frozenset({LOOKBACK})
    tile = 8

    @property
    def footprint(self) -> int:
        return 32 * self.sized(_HALF) ** 2

    def needs_grid(self, book: Book) -> bool:
        return book.payoff.times is not None  # type: ignore[union-attr]

    def valuer(self, book: Book) -> Valuer:
        lookback: Any = book.payoff
        if lookback.times is None:
            return _continuous(book)
        path = _path(book, fixings.ahead(book, lookback.times), None, self.sized(_HALF), 1)
        run, cash = fixings.european(book, path), book.strike * jnp.exp(-book.rate * book.expiry)

        def value(spot: Array, first: Array) -> Value:
            found = run(*_state(book, spot, first))
            return Value(larger(0.0, found if lookback.floating else _side(book) * (found - cash)))

        return value


@dataclasses.dataclass(frozen=True)
class EarlyLookback(Exotic):
    """The European's price, plus the induction's premium for early exercise."""

    supports = has.EXERCISE | {LOOKBACK, CONTINUOUS}
    needs = frozenset({LOOKBACK})
    tile = 8

    @property
    def footprint(self) -> int:
        return 64 * self.sized(_HALF) ** 2

    def _path(self, book: Book, parts: Array) -> fixings.Path:
        lookback: Any = book.payoff
        count, overshoot = self.sized(_PERIODS[lookback.floating]), 0.0
        if lookback.times is not None:
            times = fixings.ahead(book, lookback.times)
            exercise = fixings.exercise_dates(book, times, count // 2, parts)
        else:
            times = fixings.cut(book.expiry * jnp.arange(1, count + 1) / count, parts)
            exercise = times
            overshoot = _OVERSHOOT * book.tree.vol * jnp.sqrt(book.expiry / (count * parts))
        sizes = (
            (self.sized(3 * _HALF // 2), 1)
            if lookback.floating
            else (self.sized(_HALF), self.sized(_A_NODES))
        )
        return _path(book, times, exercise, *sizes, overshoot)

    def valuer(self, book: Book) -> Valuer:
        lookback: Any = book.payoff
        european = EuropeanLookback(self.scale).valuer(book)
        exact = lookback.times is not None and book.bermudan is not None
        premium = fixings.premium(book, functools.partial(self._path, book), exact)

        def value(spot: Array, first: Array) -> Value:
            pays = _side(book) * (
                _extreme(book, first) - (spot if lookback.floating else book.strike)
            )
            held = european(spot, first).price + premium(*_state(book, spot, first))
            return or_exercised(held, pays, book.exercisable_now())

        return value
