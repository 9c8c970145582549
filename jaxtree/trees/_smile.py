"""What the trees that give each call or put its own vol have in common."""

from __future__ import annotations

from typing import Any, Self

import jax
import numpy as np

from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.contracts._forwards import log_forward, on_padded_curves
from jaxtree.contracts._market import Market, namespace
from jaxtree.contracts._option import Option
from jaxtree.core._pytree import Array, Numbers, as_numbers, known
from jaxtree.trees._auto import Auto
from jaxtree.trees._base import ModelTree

_SUPPORTED = has.EXERCISE | has.DIVIDENDS | {has.RATE_CURVE}


def density_factor(k: Array, variance: Array, slope: Array, bend: Array) -> Array:
    """From a total variance and its two derivatives in k. Below 0, a butterfly is free."""
    return (1 - k * slope / (2 * variance)) ** 2 - slope**2 * (1 / variance + 0.25) / 4 + bend / 2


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
        vol = xp.sqrt(xp.maximum(self.variance_at(k, expiry), 1e-16))
        vol = xp.maximum(vol + self.shift, xp.minimum(vol, 0.01))
        return xp.where(xp.all(xp.array([rule[2] for rule in self._rules()])), vol, np.nan)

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

    def for_book(self, book: Book) -> Book:
        for feature in sorted(book.features - _SUPPORTED):
            raise ValueError(
                f"{type(self).__name__} cannot price {feature.words}, which has no one vol: "
                "use jt.LocalVol.from_implied"
            )
        vols = self._vol_at(book.strike, book.expiry, book)
        clock = self.clock and self.clock._for_engine()
        return on_padded_curves(book)._with(tree=Auto(vols, fallback=self.fallback, clock=clock))

    def with_vol_shock(self, amount: Array, expiry: Array, least: float) -> Self:
        return self._with(shift=self.shift + amount)
