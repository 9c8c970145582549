"""Quotes as total variances, in arrays [expiry, quote] of a few shapes, ready for `fit_splines`.

Only the quote itself is inverted on the lattice. Its bid and ask are taken to lie as far from
Black's price at that vol as they do from the quote.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxtree.calibration.splines._one_expiry import Quotes
from jaxtree.core._numerics import namespace
from jaxtree.core._pytree import Array, known
from jaxtree.methods.formulas._black import time_value, total_vol_of

_HEIGHTS, _WIDTHS = (64, 256), (128, 512, 8192)  # expiries, and quotes to an expiry
# The half-spread of a quote that has none: in vol, and as a share of the forward.
_LONE_VOL, _LONE_PRICE = 0.002, 1e-5
_TIGHTEST = 2e-4  # a half-spread, as a share of its total variance
_PADDING = Quotes(k=0.0, variance=0.04, low=0.03, high=0.05, weight=0.0)


def as_variances(k: Array, vol: Array, expiry: Array, gaps: Array, weight: Array) -> Quotes:
    """`gaps` are the bid and the ask less the quote, as shares of the forward; NaN if unknown."""
    xp = namespace(k, vol, expiry, gaps)
    total_vol = vol * xp.sqrt(expiry)
    value, vega = time_value(k, total_vol)
    half_spread = vega * _LONE_VOL * xp.sqrt(expiry) + _LONE_PRICE
    gaps = xp.where(gaps[1] > gaps[0], gaps, xp.stack([-half_spread, half_spread]))
    low, high = total_vol_of(k, xp.maximum(value + gaps, value / 50), total_vol, 5) ** 2
    lacking = xp.maximum(_TIGHTEST * total_vol**2 - (high - low) / 2, 0.0)
    return Quotes(k, total_vol**2, low - lacking, high + lacking, weight)


class Packing(NamedTuple):
    """Where each quote goes. The expiries that have quotes come first."""

    places: Array  # [expiry, quote]: the flat number of the quote there; -1 for padding
    count: Array  # of those expiries

    @classmethod
    def of(cls, rows: np.ndarray, expiry: np.ndarray) -> Packing:
        """For these `rows` of the quotes."""
        rows = rows[np.argsort(expiry[rows], kind="stable")]
        _, starts, counts = np.unique(expiry[rows], return_index=True, return_counts=True)
        _refuse_too_many(counts)
        height = next(size for size in _HEIGHTS if size >= len(counts))
        width = next(size for size in _WIDTHS if size >= counts.max())
        places, number = np.full((height, width), -1), np.repeat(np.arange(len(counts)), counts)
        places[number, np.arange(len(rows)) - starts[number]] = rows
        return cls(places, len(counts))

    @classmethod
    def traced(cls, is_used: Array, expiry: Array) -> Packing:
        """If the expiries are traced too, there is room for 64, and `count` may be more."""
        shape = min(len(expiry), _HEIGHTS[0]), len(expiry)
        if (seen := known(expiry)) is not None:
            _refuse_too_many(counts := np.unique(seen, return_counts=True)[1])
            shape = len(counts), counts.max()
        _refuse_too_many(np.array(shape[1:]))
        rows = jnp.argsort(keys := jnp.where(is_used, expiry, jnp.inf))
        keys, is_used = keys[rows], is_used[rows]
        number = jnp.cumsum(jnp.diff(keys, prepend=-jnp.inf) > 0) - 1
        place = jnp.arange(len(rows)) - jnp.searchsorted(keys, keys)
        places = jnp.full(shape, -1).at[jnp.where(is_used, number, shape[0]), place]
        return cls(places.set(rows, mode="drop"), jnp.max(is_used * (number + 1)))

    def quotes(self, flat: Quotes) -> Quotes:
        xp, is_quote = namespace(self.places, flat), self.places >= 0
        pairs = zip(flat, _PADDING, strict=True)
        return Quotes(*(xp.where(is_quote, xp.asarray(x)[self.places], y) for x, y in pairs))

    def by_expiry(self, flat: Array) -> Array:
        """A number of each expiry's first quote. The padding repeats the last."""
        xp = namespace(self.places, flat)
        numbers = xp.minimum(np.arange(len(self.places)), self.count - 1)
        return xp.asarray(flat)[self.places[numbers, 0]]


def _refuse_too_many(counts: np.ndarray) -> None:
    if len(counts) > _HEIGHTS[-1] or counts.max() > _WIDTHS[-1]:
        raise ValueError(
            f"there are {len(counts):,} expiries, with up to {counts.max():,} quotes: a surface "
            f"takes up to {_HEIGHTS[-1]} expiries, of {_WIDTHS[-1]:,} quotes each"
        )
