"""Gatheral's (2004) SVI: a smile of five numbers at each expiry."""

from __future__ import annotations

from typing import Self

import numpy as np

from jaxtree._pytree import WHOLE, Array, Numbers, as_numbers, known, numbers
from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.contracts._forwards import log_forward, namespace
from jaxtree.contracts._market import Market
from jaxtree.contracts._option import Option
from jaxtree.trees._auto import Auto
from jaxtree.trees._base import ModelTree

PARAMETERS = ("a", "b", "rho", "m", "sigma")
_SUPPORTED = has.EXERCISE | has.DIVIDENDS | {has.RATE_CURVE}


def raw_variance(k: Array, a: Array, b: Array, rho: Array, m: Array, sigma: Array) -> Array:
    return a + b * (rho * (k - m) + ((k - m) ** 2 + sigma**2) ** 0.5)


def density_factor(k: Array, variance: Array, slope: Array, bend: Array) -> Array:
    """From a total variance and its two derivatives in k. Below 0, a butterfly is free."""
    return (1 - k * slope / (2 * variance)) ** 2 - slope**2 * (1 / variance + 0.25) / 4 + bend / 2


class SVI(ModelTree):
    """A smile for each expiry. Each call or put is priced by `Auto` at its own vol.

    With k = log(strike / forward), an expiry's total variance, vol**2 * time, is

        a + b * (rho * (k - m) + sqrt((k - m)**2 + sigma**2)).

    Between expiries that is linear in time at each k. Before the first the vols stay the same, and
    after the last every k gains variance as the money does. Away from the expiries, the forward
    grows and drops as the market's does. The smile stays with the strikes, so the Greeks but vega
    hold an option's own vol still. For other contracts use `LocalVol.from_implied`.

    Args:
        times: The expiries, in years, in order. Each other argument has a number for each.
        forwards: From which k is measured.
        a: The level.
        b: The wings' steepness, 0 or more.
        rho: Their tilt, from -1 to 1.
        m: Where they meet.
        sigma: How roundly, above 0.
        shift: Added to every vol.
        fallback: As in `Auto`.

    >>> import jaxtree as jt
    >>> smile = jt.SVI([1.0], [105.0], a=[0.02], b=[0.1], rho=[-0.5], m=[0.0], sigma=[0.2])
    >>> print(smile.vol_at([90, 105], 1.0).round(3))
    [0.23 0.2 ]
    """

    times: Numbers = numbers(axes=WHOLE)
    forwards: Numbers = numbers(axes=WHOLE)
    a: Numbers = numbers(axes=WHOLE)
    b: Numbers = numbers(axes=WHOLE)
    rho: Numbers = numbers(axes=WHOLE)
    m: Numbers = numbers(axes=WHOLE)
    sigma: Numbers = numbers(axes=WHOLE)
    shift: Numbers = numbers(default=0.0)

    is_fitted_on_curves = True

    def __post_init__(self) -> None:
        super().__post_init__()
        names = ("times", "forwards", *PARAMETERS)
        for name in (name for name in names if np.ndim(vars(self)[name]) == 0):
            vars(self)[name] = vars(self)[name] * np.ones(np.size(self.times))
        shapes = {name: np.shape(vars(self)[name]) for name in names}
        if set(shapes.values()) != {(np.size(self.times) or 1,)}:
            raise ValueError(f"SVI has the shapes {shapes}: give one of each for each time")
        if any(known(vars(self)[name]) is None for name in names):
            return
        for name, rule, holds in self._rules():
            if not np.all(holds):
                at = int(np.argmin(holds))
                raise ValueError(f"SVI's {name} at index {at} is {vars(self)[name][at]:g}: {rule}")

    def _rules(self) -> list[tuple[str, str, Array]]:
        xp = namespace(self)
        least = self.a + self.b * self.sigma * xp.sqrt(xp.maximum(1 - self.rho**2, 0))
        return [
            ("times", "they must be above 0, and rise", xp.diff(self.times, prepend=0.0) > 0),
            ("forwards", "they must be above 0", self.forwards > 0),
            ("b", "it must be 0 or more", self.b >= 0),
            ("rho", "it must be from -1 to 1", xp.abs(self.rho) <= 1),
            ("m", "it must be finite", xp.isfinite(self.m)),
            ("sigma", "it must be above 0", self.sigma > 0),
            ("a", "with it the least variance is below 0", least >= -1e-9),
        ]

    def _around(self, expiry: Array) -> tuple[Array, Array, Array]:
        """The numbers of the two nearest times, and how far `expiry` is from one to the other."""
        xp = namespace(self, expiry)
        times = xp.asarray(self.times)
        left = xp.sum(xp.asarray(expiry)[..., None] > times[1:-1], axis=-1)
        if len(times) == 1:
            return left, left, 0 * expiry
        return left, left + 1, (expiry - times[left]) / (times[left + 1] - times[left])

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
        """vol**2, before any `shift`."""
        xp = namespace(self, k, expiry)
        times, *rows = (xp.asarray(vars(self)[name]) for name in ("times", *PARAMETERS))
        time = xp.where(expiry > times[0], expiry, times[0])
        right = xp.sum(time[..., None] > times[:-1], axis=-1)
        left = xp.maximum(right - 1, 0)
        early, late = (raw_variance(k, *(row[side] for row in rows)) for side in (left, right))
        money = raw_variance(0.0, *(row[-1] for row in rows)) / times[-1]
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

    @property
    def looks_ahead_to(self) -> float:
        return float(self.times[-1])

    def for_book(self, book: Book) -> Book:
        for feature in sorted(book.features - _SUPPORTED):
            raise ValueError(
                f"SVI cannot price {feature.words}, which has no one vol: "
                "use jt.LocalVol.from_implied"
            )
        vols = self._vol_at(book.strike, book.expiry, book)
        return book._with(tree=Auto(vols, fallback=self.fallback))

    def with_vol_shock(self, amount: Array, expiry: Array, least: float) -> Self:
        return self._with(shift=self.shift + amount)
