"""From quotes as they are, American or not, to a `VolSurface`.

Only the quote itself is inverted on the lattice. Its bid and ask are taken to lie as far from
Black's price at that vol as they do from the quote.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtree._pytree import Array
from jaxtree.calibration._smiles import time_value
from jaxtree.calibration._spline_fit import Found, Quotes, fit_splines
from jaxtree.contracts._book import Book
from jaxtree.contracts._forwards import accrued_to, log_forward, namespace
from jaxtree.contracts._market import Market
from jaxtree.contracts._option import Option
from jaxtree.trees._auto import Auto
from jaxtree.trees._vol_surface import VolSurface
from jaxtree.verbs._greeks import greeks

MOST_EXPIRIES, MOST_QUOTES = 256, 8192  # the latter to an expiry
# The doubt in a quote with no spread: in vol, and as a share of the forward.
_LONE_VOL, _LONE_PRICE = 0.002, 1e-5
_TIGHTEST = 2e-4  # a half-spread, as a share of its total variance


class Layout(NamedTuple):
    """Where each quote goes in an array [expiry, quote] of one of a few shapes."""

    times: np.ndarray
    places: np.ndarray  # the flat number of the quote there; -1 for padding

    @classmethod
    def of(cls, expiry: np.ndarray, is_used: np.ndarray) -> Layout:
        rows = np.flatnonzero(is_used)
        rows = rows[np.argsort(expiry[rows], kind="stable")]
        times, starts, counts = np.unique(expiry[rows], return_index=True, return_counts=True)
        if len(times) > MOST_EXPIRIES or counts.max() > MOST_QUOTES:
            raise ValueError(
                f"there are {len(times):,} expiries, with up to {counts.max():,} quotes: a surface "
                f"takes up to {MOST_EXPIRIES} expiries, of {MOST_QUOTES:,} quotes each"
            )
        height = next(size for size in (64, MOST_EXPIRIES) if size >= len(times))
        width = next(size for size in (128, 512, MOST_QUOTES) if size >= counts.max())
        places, number = np.full((height, width), -1), np.repeat(np.arange(len(times)), counts)
        places[number, np.arange(len(rows)) - starts[number]] = rows
        return cls(times, places)


def _time_value(k: Array, spread: Array) -> tuple[Array, Array]:
    """Kept above 0, so that far quotes have a logarithm and a Newton step."""
    value, vega = time_value(k, spread)
    return jnp.maximum(value, 1e-200), vega + 1e-200


@jax.jit
def _as_variances(k: Array, vol: Array, expiry: Array, gaps: Array, weight: Array) -> Quotes:
    """`gaps` are the bid and the ask less the quote, as shares of the forward; NaN if unknown."""
    spread = vol * jnp.sqrt(expiry)
    value, vega = _time_value(k, spread)
    doubt = vega * _LONE_VOL * jnp.sqrt(expiry) + _LONE_PRICE
    gaps = jnp.where(gaps[1] > gaps[0], gaps, jnp.stack([-doubt, doubt]))
    wanted = jnp.log(jnp.maximum(value + gaps, value / 50))

    def closer(found: Array, _: None) -> tuple[Array, None]:
        value, vega = _time_value(k, found)
        step = (wanted - jnp.log(value)) * value / vega
        return jnp.clip(found + step, 0.6 * found, 1.5 * found), None

    low, high = lax.scan(closer, jnp.stack([spread, spread]), length=5)[0] ** 2
    lacking = jnp.maximum(_TIGHTEST * spread**2 - (high - low) / 2, 0.0)
    return Quotes(k, spread**2, low - lacking, high + lacking, weight)


class SurfaceProblem(NamedTuple):
    """All that a fit needs but the quotes. `gaps` and `weights` are flat."""

    start: VolSurface
    option: Option
    market: Market
    gaps: np.ndarray  # [2, quote]: the bid and the ask, less the quote
    weights: np.ndarray
    settings: tuple[float, float, int]  # smoothness, tolerance, and the most rounds

    def fitted(self, vols: Array, layout: Layout) -> tuple[VolSurface, Found]:
        """It can be differentiated in the `vols`."""
        book, xp = Book.of(self.option, self.market, None), namespace(vols)
        is_quote, count = layout.places >= 0, len(layout.times)

        def laid_out(numbers: Array, padding: float) -> Array:
            flat = namespace(numbers).broadcast_to(numbers, np.shape(vols)).ravel()
            return xp.where(is_quote, flat[layout.places], padding)

        forward = np.exp(log_forward(book, book.expiry))
        worth = laid_out(forward * np.exp(-accrued_to(book.rate, book.expiry)), 1.0)
        forwards = np.broadcast_to(forward, np.shape(vols)).ravel()[layout.places[:, 0]]
        k = xp.log(laid_out(book.strike, 1.0) / np.where(is_quote, forwards[:, None], 1.0))
        gaps = self.gaps[:, layout.places] / worth
        weights = np.where(is_quote, self.weights[layout.places], 0.0)
        quotes = _as_variances(k, laid_out(vols, 0.2), laid_out(book.expiry, 1.0), gaps, weights)
        times = np.pad(layout.times, (0, len(is_quote) - count), constant_values=1.0)
        found = fit_splines(quotes, times, *self.settings)
        found = found if xp is jnp else jax.device_get(found)
        numbers = {
            "coefficients": found.coefficients[:count],
            "scale": found.scale,
            "reach": found.reach,
        }
        numbers |= {"spot": np.median(book.spot), "shift": np.zeros(())}
        return self.start._with(times=layout.times, forwards=forwards[:count], **numbers), found


class SplineOptimum(NamedTuple):
    """For the vega to the quotes. A bid and an ask move with their quote."""

    problem: SurfaceProblem
    vols: np.ndarray
    layout: Layout

    def to_quotes(self, book: Book, vegas: np.ndarray) -> np.ndarray:
        """From each contract's vega. `book` is what the surface is to see, not the engine."""

        def value(vols: Array) -> Array:
            surface = self.problem.fitted(vols, self.layout)[0]
            return jnp.sum(vegas * surface.for_book(book).tree.vol)

        option, market = self.problem.option, self.problem.market
        own = np.asarray(greeks(option, market, Auto(self.vols), errors="nan").vega)
        by_vol = np.asarray(jax.grad(value)(jnp.nan_to_num(self.vols)))
        return np.where(by_vol != 0, by_vol / own, 0.0)


def remarks_on(found: Found, times: np.ndarray) -> list[str]:
    """What a user should know of a fit that has ended."""

    def listed(chosen: np.ndarray) -> str:
        return ", ".join(f"{365 * time:.4g}" for time in times[chosen[: len(times)]])

    doubts = {
        "are out of order with other expiries, and were given little say": found.is_out_of_line,
        "hold an arbitrage, so the smile is flatter than they are": found.kept < 0.97,
    }
    return [f"the quotes at {listed(x)} days {words}" for words, x in doubts.items() if x.any()]
