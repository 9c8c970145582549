"""Asians: by formula, by Vecer's equation, or with early exercise from fixing to fixing."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtree.contracts import _features as has
from jaxtree.contracts._averages import ASIAN, CONTINUOUS
from jaxtree.contracts._book import Book
from jaxtree.core._pytree import Array
from jaxtree.methods._elementary import black, larger, root, smaller
from jaxtree.methods.exotic import _fixings as fixings
from jaxtree.methods.exotic._base import European, Exotic, Value, Valuer, or_exercised
from jaxtree.methods.exotic._grids import snapped
from jaxtree.methods.exotic._vecer import average_time_value
from jaxtree.runtime._loops import stored

_HALF, _STEPS = 40, 16  # of the coarser of Vecer's grids
_Z_NODES, _A_NODES = 32, 112  # z gets more where dates stand for continuous time, or a drops out
_PERIODS = {False: 12, True: 24}  # of the coarsest induction, by whether the strike floats
_PLACES, _WEIGHTS = (np.array(np.polynomial.legendre.leggauss(10)) + np.array([[1], [0]])) / 2


def _past(book: Book) -> tuple[Array, Array]:
    """The weight of the average so far, and that average; spot stands in if there is none."""
    asian: Any = book.payoff
    weight = asian.past_time if asian.times is None else lax.stop_gradient(asian.past_count)
    return weight, jnp.where(
        jnp.isnan(asian.past_average) | (asian.past_average == 0), book.spot, asian.past_average
    )


def _periods(book: Book) -> tuple[Array, Array, Array, Array]:
    """The fixings, which of them count, the time up to each, and the whole average's weight."""
    given = fixings.ahead(book, book.payoff.times)  # type: ignore[union-attr]
    counts = (given < jnp.inf).astype(given.dtype)
    times = lax.cummax(jnp.where(counts > 0, given, 0.0))
    return times, counts, jnp.diff(times, prepend=0.0), _past(book)[0] + counts.sum()


def _from_each(weights: Array) -> Array:
    return jnp.cumsum(weights[::-1])[::-1]


def _geometric(book: Book) -> Valuer:
    """The log of the average is normal (Kemna and Vorst, 1990)."""
    asian: Any = book.payoff
    (weight, average), vol, expiry = _past(book), book.tree.vol, book.expiry
    if asian.times is None:
        ahead = expiry / (weight + expiry)
        once, squared = ahead * expiry / 2, ahead**2 * expiry / 3
    else:
        _, counts, spans, total = _periods(book)
        left = _from_each(counts) / total  # the share of the average that is still to be fixed
        ahead, once, squared = counts.sum() / total, jnp.sum(spans * left), jnp.sum(spans * left**2)
    growth = (book.rate - book.carry - vol**2 / 2) * once + vol**2 * squared / 2

    def value(spot: Array, _: Array) -> Value:
        mean = average * jnp.exp(ahead * jnp.log(spot / average) + growth - book.rate * expiry)
        if asian.floating:
            terms = (
                spot * jnp.exp(-book.carry * expiry),
                mean,
                vol * root(expiry - 2 * once + squared),
            )
        else:
            terms = mean, book.strike * jnp.exp(-book.rate * expiry), vol * root(squared)
        return Value(larger(0.0, black(book.sign, *terms)))

    return value


def _arithmetic(book: Book, half: int, steps: int) -> Valuer:
    asian: Any = book.payoff
    (weight, average), expiry, pace = _past(book), book.expiry, book.rate - book.carry
    short = float(asian.floating)  # a floating strike's trader owes one share at expiry
    if asian.times is None:
        total, last = weight + expiry, expiry

        def held(left: Array) -> Array:
            x = pace * left
            small = jnp.abs(x) < 1e-2
            mean = jnp.where(
                small,
                1 - x / 2 * (1 - x / 3 * (1 - x / 4 * (1 - x / 5))),
                -jnp.expm1(-x) / jnp.where(small, 1.0, x),
            )
            return left * mean / total - short

        def holdings(times: Array) -> tuple[Array, Array]:
            left = (expiry - times)[:, None]
            shares, spans = (
                held(left * _PLACES.astype(left.dtype)),
                left * _WEIGHTS.astype(left.dtype),
            )
            return jnp.sum(spans * shares, axis=1), jnp.sum(spans * shares**2, axis=1)

        start, first = held(expiry), jnp.zeros_like(expiry)
    else:
        dates, counts, spans, total = _periods(book)
        shares = _from_each(counts * jnp.exp(-pace * (expiry - dates))) / total - short
        start, last = shares[0], expiry if asian.floating else larger(dates[-1], 4 * book.instant)
        # With no strike and no past, the trader has only shares until the first fixing: X is still.
        first = jnp.where(asian.floating & (weight == 0), larger(dates[0] - 4 * book.instant, 0), 0)

        def holdings(times: Array) -> tuple[Array, Array]:
            left = larger(smaller(dates - times[:, None], spans), 0.0)
            after = short * (expiry - larger(times, dates[-1]))
            return jnp.sum(left * shares, axis=1) - after, jnp.sum(left * shares**2, axis=1) + after

    pole = -jnp.ones_like(start) if asian.floating else larger(start, 1e-6)
    extra = average_time_value(
        book.tree.vol, last - first, lambda t: holdings(first + t), pole, half, steps
    )
    cash = (weight * average / total - book.strike) * jnp.exp(-pace * expiry)

    def value(spot: Array, _: Array) -> Value:
        x = stored(start + cash / spot)  # at 0, both terms below must see it rounded alike
        pays = jnp.where(
            (x < 0) == ((book.call > 0) == asian.floating), jnp.where(x < 0, -x, x), 0.0
        )
        return Value(spot * jnp.exp(-book.carry * expiry) * (pays + extra(x)))

    return value


@dataclasses.dataclass(frozen=True)
class EuropeanAsian(European):
    supports = frozenset({ASIAN, CONTINUOUS, has.EARLY_EXERCISE})
    needs = frozenset({ASIAN})
    tile = 64

    @property
    def footprint(self) -> int:
        return 64 * self.sized(_HALF)

    def needs_grid(self, book: Book) -> bool:
        return book.payoff.average == "arithmetic"  # type: ignore[union-attr]

    def valuer(self, book: Book) -> Valuer:
        if not self.needs_grid(book):
            return _geometric(book)
        return _arithmetic(book, self.sized(_HALF), self.sized(_STEPS))


def _path(book: Book, dates: int, z_nodes: int, a_nodes: int, parts: Array) -> fixings.Path:
    asian: Any = book.payoff
    (past, average), vol, arithmetic = _past(book), book.tree.vol, asian.average == "arithmetic"
    if asian.times is None:
        # The trapezoid rule. Exercise on a date pays on the half of its weight that lies before it.
        ends = fixings.spread_over(book.expiry, dates)
        if book.bermudan is not None:
            ends = jnp.sort(jnp.append(ends, jnp.clip(book.bermudan.times, 0, book.expiry)))
        times = larger(jnp.append(0.0, fixings.cut(ends, parts)), 4 * book.instant)
        spans = jnp.diff(times, prepend=0.0)
        paid, weights = spans / 2, (spans + jnp.append(spans[1:], 0.0)) / 2
        listed = times
        exercise = times if book.bermudan is None else fixings.exercise_dates(book, times, 0, parts)
    else:
        times, weights, spans, _ = _periods(book)
        paid, listed = weights, jnp.where(weights > 0, times, jnp.inf)
        exercise = fixings.exercise_dates(book, listed, dates // 2 if asian.floating else 1, parts)
        if book.bermudan is None:  # an American may see a fixing coming, and leave just before it
            exercise = jnp.append(exercise, listed - 3 * book.instant)
        exercise = jnp.where(
            (past > 0) | (exercise >= listed.min() - book.instant), exercise, jnp.inf
        )
    pace = book.rate - book.carry - vol**2 / 2

    def shifts(date: Array, z: Array) -> tuple[Array, Array]:
        before = past + jnp.sum(weights * (times < date - book.instant))
        now = jnp.abs(times - date) <= book.instant

        def shift(weight: Array) -> Array:
            share = weight / larger(before + weight, 1e-30)
            return jnp.log1p(share * jnp.expm1(z)) if arithmetic else share * z

        return shift(jnp.sum(paid * now)), shift(jnp.sum(weights * now))

    def nodes(date: Array) -> fixings.Axes:
        """By the normal law that the state would have if the average were geometric."""
        counted = weights * (times < date - book.instant)
        logs, total = (
            jnp.log(book.spot / average) + pace * times,
            larger(past + counted.sum(), 1e-30),
        )
        mean, shares = jnp.sum(counted * logs) / total, counted / total
        if arithmetic:
            worth = (past + jnp.sum(counted * jnp.exp(logs))) / total
            worth = jnp.where(total > 1e-30, worth, 1.0)
            mean, shares = jnp.log(worth), shares * jnp.exp(logs) / worth
        left = _from_each(shares)
        once, squared = jnp.sum(spans * left), jnp.sum(spans * left**2)
        if arithmetic:  # where spot rises, the fixings to come gain weight
            squared = larger(squared, jnp.minimum(vol**2 * date, 1.0) * once**2 / date)
        floor = 1e-3 * book.expiry
        total_vols = vol * jnp.sqrt(
            jnp.stack([date - 2 * once + jnp.sum(spans * left**2), squared]) + floor
        )
        reach = total_vols * (fixings.DEVIATIONS + vol * jnp.sqrt(date) / 2)
        z = (
            jnp.log(book.spot / average)
            + pace * date
            - mean
            + total_vols[0] ** 2 / 2
            + reach[0] * _crowded(z_nodes)
        )
        cell, middle = 2 * reach[1] / a_nodes, mean + total_vols[1] ** 2 / 2
        anchor = jnp.log(larger(book.strike / average, 0.01))
        a = snapped(middle, anchor, cell) + cell * (jnp.arange(a_nodes) - (a_nodes - 1) / 2)
        return fixings.Axes(z, jnp.zeros(1) if asian.floating else a)

    def gain(z: Array, a: Array) -> Array:
        """`a` counts from today's average, so that float32 can tell its nodes apart."""
        if asian.floating:
            return book.sign * average * jnp.exp(a) * jnp.expm1(z)
        return book.sign * (average * jnp.expm1(a) + (average - book.strike))

    return fixings.Path(listed, exercise, nodes, shifts, gain)


def _crowded(count: int) -> Array:
    """From -1 to 1, closer in the middle."""
    return jnp.sinh(1.5 * jnp.linspace(-1, 1, count)) / np.sinh(1.5).item()


@dataclasses.dataclass(frozen=True)
class EarlyAsian(Exotic):
    """The European's price, plus the induction's premium for early exercise."""

    supports = has.EXERCISE | {ASIAN, CONTINUOUS}
    needs = frozenset({ASIAN})
    tile = 8

    @property
    def footprint(self) -> int:
        return 128 * self.sized(_Z_NODES) ** 2

    def valuer(self, book: Book) -> Valuer:
        asian: Any = book.payoff
        european, (past, average) = EuropeanAsian(self.scale).valuer(book), _past(book)
        exact = asian.times is not None and book.bermudan is not None
        dates, finer = (
            self.sized(_PERIODS[asian.floating]),
            3 if asian.floating else 1 if exact else 2,
        )
        sizes = finer * self.sized(_Z_NODES), 2 * self.sized(_A_NODES // 2)
        premium = fixings.premium(book, functools.partial(_path, book, dates, *sizes), exact)

        def value(spot: Array, first: Array) -> Value:
            so_far = jnp.where(past > 0, average, spot)
            pays = book.sign * (spot - so_far if asian.floating else so_far - book.strike)
            begun = (past > 0) | (asian.times is None)
            held = european(spot, first).price + premium(jnp.log(spot / average), 0 * average)
            return or_exercised(held, pays, begun & book.exercisable_now())

        return value
