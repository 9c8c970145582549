"""What the trees that give each call or put its own vol have in common."""

from __future__ import annotations

from typing import Any, ClassVar, Self

import jax
import numpy as np

from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.contracts._forwards import log_forward, on_padded_curves
from jaxtree.contracts._market import Market
from jaxtree.contracts._option import Option
from jaxtree.core._numerics import namespace
from jaxtree.core._pytree import Array, Numbers, as_numbers, known
from jaxtree.trees._auto import Auto
from jaxtree.trees._base import ModelTree
from jaxtree.trees.smiles._on_nodes import CELL, SmileVol, density_across

_SUPPORTED = has.EXERCISE | has.DIVIDENDS | {has.RATE_CURVE}
SHAPE = 64  # of expiries and of a curve's knots, at least, so that most chains have one shape
_REACH = 4.0  # deviations, beyond which an arbitrage changes no price


class _Dated:
    """Fields that every smile has, each in an order of its own."""

    times: Numbers
    forwards: Numbers
    shift: Numbers
    clock: Any = None


class Smile(ModelTree, _Dated):
    """A total variance in k = log(strike / forward) at each of some times, and a rule between."""

    is_fitted_on_curves = True
    is_by_spot = True
    by_expiry: ClassVar[tuple[str, ...]]  # the fields that have a row for each time

    def _total_variance(self, k: Array, row: Array) -> Array:
        """At the time of this number."""
        raise NotImplementedError

    def _rules(self) -> list[tuple[str, str, Array]]:
        """Each field's name, its rule, and whether each time keeps that."""
        xp = namespace(self)
        return [
            ("times", "they must be above 0, and rise", xp.diff(self.times, prepend=0.0) > 0),
            ("forwards", "it must be above 0", self.forwards > 0),
        ]

    def _refuse_bad_numbers(self) -> None:
        if any(known(leaf) is None for leaf in jax.tree.leaves(self)):
            return
        for name, rule, holds in self._rules():
            if not np.all(holds):
                at, own = int(np.argmin(holds)), type(self).__name__
                value = np.min(np.atleast_1d(vars(self)[name])[at])
                raise ValueError(f"{own}'s {name} at index {at} is {value:g}: {rule}")

    def _around(self, expiry: Array) -> tuple[Array, Array, Array]:
        """The numbers of the two nearest times, and how far `expiry` is from one to the other."""
        xp = namespace(self, expiry)
        times = xp.asarray(self.times)
        is_past = xp.asarray(expiry)[..., None] > times[1:]
        left = xp.sum(is_past & (times[1:] < times[-1]), axis=-1)
        right = xp.minimum(left + 1, len(times) - 1)
        span = times[right] - times[left]
        return left, right, (span > 0) * (expiry - times[left]) / xp.where(span > 0, span, 1.0)

    def _log_forward(self, expiry: Array, book: Book | None) -> Array:
        """From which k is measured: the market's, times the ratio of `forwards` to it nearby."""
        xp = namespace(self, expiry, book)
        times, own = xp.asarray(self.times), xp.log(xp.asarray(self.forwards))
        *ends, share = self._around(expiry)
        if book is None:
            return own[ends[0]] + share * (own[ends[1]] - own[ends[0]])
        with np.errstate(all="ignore"):  # the pricing's own checks name a bad market
            early, late = (own[end] - log_forward(book, times[end]) for end in ends)
            gap = xp.where(
                share <= 0, early, xp.where(share > 1, late, early + share * (late - early))
            )
            return log_forward(book, expiry) + gap

    def variance_at(self, k: Array, expiry: Array) -> Array:
        """vol**2, before any `shift`. On a clock it is for a year of that, and has no events."""
        xp = namespace(self, k, expiry)
        times = xp.asarray(self.times)
        if self.clock is not None:  # expiries stay apart, even with only closed days between
            times, expiry = (self.clock.years(x) + 1e-6 * x for x in (times, expiry))
        time = xp.where(expiry > times[0], expiry, times[0])
        right = xp.sum((time[..., None] > times) & (times < times[-1]), axis=-1)
        left = xp.maximum(right - 1, 0)
        early, late = (self._total_variance(k, side) for side in (left, right))
        money = self._total_variance(xp.zeros((), times.dtype), len(times) - 1) / times[-1]
        pace = (late - early) / xp.where(right > 0, times[right] - times[left], 1.0)
        return (late + xp.where(time > times[-1], money, pace) * (time - times[right])) / time

    def vol_at(self, strike: Numbers, expiry: Numbers, market: Market | None = None) -> Array:
        """The implied vol at each strike and expiry, which broadcast.

        Give the `market` for the vol that `price` uses. Without it the forward grows evenly between
        the `times`, and at that pace beyond them, which is wrong where there is a dividend.
        """
        strike, expiry = as_numbers(strike, "strike"), as_numbers(expiry, "expiry")
        book = None if market is None else Book.of(Option("call", 1.0, 1.0), market, None)
        return self._vol_at(strike, expiry, book)

    def _vol_at(self, strike: Array, expiry: Array, book: Book | None) -> Array:
        xp = namespace(self, strike, expiry, book)
        # The pricing's own checks name a bad strike or expiry.
        strike, expiry = xp.where(strike > 0, strike, 1e-9), xp.where(expiry > 0, expiry, 0.0)
        k = xp.log(strike) - self._log_forward(expiry, book)
        return xp.where(self._is_sound(), self.shifted(self.variance_at(k, expiry)), np.nan)

    def _is_sound(self) -> Array:
        return namespace(self).all(namespace(self).array([rule[2] for rule in self._rules()]))

    def shifted(self, variance: Array) -> Array:
        """The vol. A shift takes none below 1%."""
        xp = namespace(self, variance)
        vol = xp.sqrt(xp.maximum(variance, 1e-16))
        return xp.maximum(vol + self.shift, xp.minimum(vol, 0.01))

    def _arbitrages(self) -> tuple[dict[str, Array], Array, Array]:
        """Where it has each kind, at and between its expiries; and those strikes and times."""
        xp = namespace(self)
        ends = xp.concatenate([xp.zeros(1), xp.asarray(self.times)])
        times = xp.stack([ends[1:], (ends[1:] + ends[:-1]) / 2])[..., None]
        years = times if self.clock is None else self.clock.years(times) + 1e-6 * times
        events = 0.0 if self.clock is None else self.clock._jumps(times)
        total_vol = xp.sqrt(self.variance_at(0 * times, times) * years + events)
        k, step = total_vol * np.linspace(-_REACH, _REACH, 33), CELL * total_vol
        own = self.variance_at(xp.stack([k - step, k, k + step]), times) * years
        faults = {
            "calendar": self.variance_at(k, times[1:]) * years[1:] > own[1] * 1.001,
            "butterfly": ~(density_across(k, step, own + events) > -0.01),
        }
        return faults, xp.exp(k + self._log_forward(times, None)), times + 0 * k

    def as_local_vol(self) -> SmileVol:
        """In one of a few shapes. Under a transformation, an arbitrage gives NaN."""
        xp, (faults, strikes, times) = namespace(self), self._arbitrages()
        is_sound = self._is_sound()
        for kind, places in faults.items():
            if (found := known(places)) is not None and found.any():
                strike, time = (x.flat[np.argmax(found)] for x in map(known, (strikes, times)))  # type: ignore[union-attr]
                raise ValueError(
                    f"the smile has a {kind} arbitrage at a strike of {strike:.6g} and an expiry "
                    f"of {time:.4g}, so no local vol gives it: it prices calls and puts alone"
                )
            is_sound &= ~places.any()
        count = len(self.times)
        rows = np.minimum(np.arange(max(SHAPE, 1 << (count - 1).bit_length())), count - 1)
        by_expiry = {name: xp.asarray(vars(self)[name])[rows] for name in self.by_expiry}
        clock = self.clock and self.clock._for_engine()
        days = clock._with(events=None, moves=None) if clock and clock.exchange else None
        smile = self._with(**by_expiry, shift=self.shift + xp.where(is_sound, 0.0, np.nan))
        smile = smile._with(clock=days) if self.clock else smile
        money = self.variance_at(0 * smile.times, smile.times)
        return SmileVol(smile, money, 0.0, 1.0, clock=clock, fallback=self.fallback)

    def _thinned(self, rows: np.ndarray, shares: np.ndarray) -> Self:
        """Only these smiles, each with a share of its total variance."""
        raise NotImplementedError

    def later(self, years: float) -> Self:
        """Each expiry keeps its vols, as it does for theta. The last smile outlives its own."""
        rows = np.flatnonzero(self.times > years + 1e-9)
        rows = rows if len(rows) else np.array([len(self.times) - 1])
        times, clock = self.times[rows], self.clock and self.clock._later(years)
        left = np.where(times > years + 1e-9, times - years, 1 / 365)
        shares = left / times
        if self.clock is not None and clock is not None:
            shares = (clock.years(left) + 1e-6 * left) / (self.clock.years(times) + 1e-6 * times)
        found = self._thinned(rows, shares)._with(times=left, forwards=self.forwards[rows])
        return found if clock is None else found._with(clock=clock)

    @property
    def looks_ahead_to(self) -> float:
        return float(self.times[-1])

    def on_local_vol(self, book: Book) -> Book:
        return on_padded_curves(book, SHAPE)._with(tree=self.as_local_vol())

    def for_book(self, book: Book) -> Book:
        if book.features - _SUPPORTED:  # it has no one vol
            return self.on_local_vol(book)
        vols = self._vol_at(book.strike, book.expiry, book)
        clock = self.clock and self.clock._for_engine()
        return on_padded_curves(book)._with(tree=Auto(vols, fallback=self.fallback, clock=clock))

    def with_vol_shock(self, amount: Array, expiry: Array, least: float) -> Self:
        return self._with(shift=self.shift + amount)
