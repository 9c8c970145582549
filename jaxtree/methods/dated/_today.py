"""The price, delta and gamma, from the values on today's nodes."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtree.contracts._book import Book
from jaxtree.core._pytree import Array
from jaxtree.methods._elementary import larger, smaller
from jaxtree.methods.dated._nodes import Nodes
from jaxtree.methods.dated._segment import risky_spot

_WINDOW = 7  # nodes around spot
# Before a near date the nodes are so close that float32 would lose gamma in their rounding. Where
# third differences over a stride are under this share of the value, it is safe to skip nodes.
_STRIDES, _FAINT = (4, 8), 2e-5


class Today(NamedTuple):
    terms: Array  # the price, and if slopes were asked for the delta and the gamma
    # Where the option's own terms do not give theta: whether it has ended, and the interest that it
    # earns beyond the rate.
    ended: Array | None = None
    owed: Array = 0.0
    theta: Array | None = None  # where the contract works it out itself


class Window(NamedTuple):
    """The nodes around spot."""

    spot: Array  # it has no derivative, and 0 is read just above it
    spots: Array
    values: Array  # [row, node]
    counts: Array  # which nodes lie on spot's side of every anchor

    @classmethod
    def of(cls, book: Book, nodes: Nodes, values: Array, is_centred: bool) -> Window:
        middle, spots, around = len(nodes.risky) // 2, nodes.spots(), np.arange(_WINDOW)
        risky = risky_spot(book, lax.stop_gradient(book.spot))
        lowest, highest = np.array([1, 2 * middle])
        for number, level in zip(nodes.numbers, nodes.levels, strict=True):
            lowest = jnp.where((number > lowest) & (book.spot >= level), number, lowest)
            highest = jnp.where(
                (number > 0) & (number < highest) & (book.spot < level), number, highest
            )
        nearest: Array = middle
        if not is_centred:
            nearest = jnp.round(lax.stop_gradient(nodes.number_of(risky))).astype(int)
        places = larger(smaller(nearest - _WINDOW // 2, highest - (_WINDOW - 1)), lowest) + around
        for stride in _STRIDES if values.dtype == jnp.float32 else ():
            wide = nearest + stride * (around - _WINDOW // 2)
            thirds = jnp.abs(jnp.diff(values[:, wide], 3))
            is_faint = thirds.max() < _FAINT * values[:, nearest].max()
            places = jnp.where(is_faint & (wide[0] >= lowest) & (wide[-1] <= highest), wide, places)
        return cls(risky + nodes.escrow, spots[places], values[:, places], places <= highest)

    def terms(self, values: Array) -> Array:
        """The value and two derivatives at spot of the polynomial through the nodes that count."""
        unit = self.spots[0]
        shifts, differences = (self.spots - self.spot) / unit, [values]
        for order in range(1, _WINDOW):
            widths = shifts[order:] - shifts[:-order]
            differences.append(jnp.diff(differences[-1]) / jnp.where(widths == 0, 1.0, widths))
        value = slope = bend = 0.0
        for order in reversed(range(_WINDOW)):  # Horner's rule on Newton's form
            term = jnp.where(self.counts[order], differences[order][0], 0.0)
            value, slope, bend = (
                a - shifts[order] * b for a, b in ((term, value), (value, slope), (2 * slope, bend))
            )
        return jnp.stack([value, slope / unit, bend / unit / unit])

    def terms_beside(self, values: Array, ended: Array) -> Array:
        """The same, but from spot's side of a boundary, across which gamma jumps."""
        middle, flips = _WINDOW // 2, jnp.any(ended[: _WINDOW // 2])
        spots, turned, over = (jnp.where(flips, x[::-1], x) for x in (self.spots, values, ended))
        counts = jnp.cumsum(over) == 0
        applies = counts[middle] & ~counts[-1] & jnp.all(self.counts)
        pairs = (spots, self.spots), (turned, values), (counts, self.counts)
        spots, values, counts = (jnp.where(applies, *pair) for pair in pairs)
        return self._replace(spots=spots, counts=counts).terms(values)

    def on_both_sides(self, holds: Array) -> Array:
        """Whether something holds at the two nodes beside spot, or at the one that it is on."""
        gaps = larger(jnp.diff(self.spots), 1e-30)
        passed = jnp.clip((self.spot - self.spots[:-1]) / gaps, 0.0, 1.0)
        weights = -jnp.diff(passed, prepend=1.0, append=0.0)
        return jnp.all((weights < 1e-3) | holds)

    def rounding(self, size: Array) -> Array:
        """What a walk may have left in values of this size."""
        return 64 * jnp.finfo(self.values.dtype).eps * jnp.maximum(self.spot, size)
