"""Where a segment's nodes are, and how values pass from one segment's to the next.

The axes are not the shares but independent factors, by Cholesky's rule: the first share moves
along the first axis, the second along the first two, and so on. So the nodes are as dense beside
the shares' law at a correlation of 1 as at 0. They follow the forwards, and draw together as today
comes near.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtree.contracts._book import Book
from jaxtree.core._pytree import Array
from jaxtree.methods._elementary import larger, root, within
from jaxtree.methods.dated._contract import DatedContract
from jaxtree.methods.dated._sampling import lagrange
from jaxtree.methods.dated._segment import Segment
from jaxtree.methods.dated._timeline import Timeline
from jaxtree.runtime._loops import stored

# The least deviation that an axis has room for, of a share's own. A local vol or a cash dividend
# parts two shares even at a correlation of 1.
THINNEST, _THINNEST_IF_SKEWED = 0.25, 0.4
_REACH, _POINTS = 4.4, 6


def segments_of(books: Sequence[Book], segment: Segment) -> list[Segment]:
    """The same stretch of time, with each share's own growth and dividends."""

    def own(share: DatedContract) -> Segment:
        timeline = Timeline.of(share)._replace(dates=segment.start[None])
        return timeline.segment(share, segment.end, segment.end)

    return [own(DatedContract(book)) for book in books]


def _factors(correlation: Array, thinnest: float) -> tuple[Array, Array]:
    """Cholesky's, with no axis thinner than asked; and the share of each that the law fills."""
    columns, filled, rest = [], [], correlation
    for axis in range(len(correlation)):
        size = jnp.sqrt(larger(rest[axis, axis], thinnest**2))
        column = (rest[axis] / size * (np.arange(len(rest)) > axis)).at[axis].set(size)
        columns.append(column)
        filled.append(rest[axis, axis] / size**2)
        rest -= jnp.outer(column, column)
    return jnp.stack(columns, axis=1), jnp.stack(filled)


class ShareFrame(NamedTuple):
    """A share's log spot, less escrow, is its centre plus its total vol times a `place`, bent."""

    centres: Array  # [start or end, share]
    escrows: Array  # likewise
    total_vols: Array
    axes: Array  # [share, axis]: the change in place from one node to the next
    filled: Array  # [axis]: the law's variance along it, over that for which it has room
    cell: Array  # in the latter's deviations
    bend: Array | None  # which widens the cells in the wings, where a local vol is high

    @classmethod
    def of(
        cls, books: Sequence[Book], parts: list[Segment], matrix: Array, half: int, is_skewed: bool
    ) -> ShareFrame:
        start, end = parts[0].start, parts[0].end
        times = jnp.append(end * np.linspace(0, 1, 9, dtype=end.dtype), start)
        logs = lax.stop_gradient([jnp.log(book.spot) for book in books])
        totals = jnp.stack(
            [x.tree.variances_until(times, y) for x, y in zip(books, logs, strict=True)]
        )
        # Shares whose vols peak at different times end less alike than their moves are.
        moves = lax.stop_gradient(root(jnp.diff(totals[:, :-1]) / (totals[:, -2:-1] + 1e-30)))
        alike = jnp.sum(moves[:, None] * moves, axis=-1)
        axes, filled = _factors(matrix * alike, _THINNEST_IF_SKEWED if is_skewed else THINNEST)
        total_vols, centres, growths, escrows = (
            jnp.stack([getattr(x, name) for x in parts])
            for name in ("total_vol", "centre", "growth", "escrow")
        )
        widest = lax.stop_gradient(total_vols.max())
        cell = (_REACH + 0.9 * widest) / half  # a call's weight lies further out than the odds do
        return cls(
            jnp.stack([centres - totals[:, -1] / 2, centres + growths - totals[:, -2] / 2]),
            jnp.stack([escrows * jnp.exp(-parts[0].interest), escrows]),
            *(total_vols, axes * cell, filled, cell),
            0.45 / (1 + widest) if is_skewed else None,
        )

    def places(self, half: int) -> list[Array]:
        """Each share's, at every node. It varies only along the axes up to its own."""
        numbers = np.arange(-half, half + 1, dtype=self.cell.dtype)
        along = np.meshgrid(*[numbers] * len(self.axes), indexing="ij", sparse=True)
        return [sum(row[j] * along[j] for j in range(i + 1)) for i, row in enumerate(self.axes)]

    def offset(self, share: int, place: Array) -> Array:
        """Of log spot from its centre."""
        bent = place if self.bend is None else jnp.sinh(self.bend * place) / self.bend
        return within(self.total_vols[share] * bent, 30.0)

    def tables(self, half: int) -> list[Array]:
        return stored([jnp.exp(self.offset(*pair)) for pair in enumerate(self.places(half))])

    def spots(self, tables: list[Array], elapsed: Array) -> list[Array]:
        """Once this share of the segment has gone by."""
        centres, escrows = (x[0] + elapsed * (x[1] - x[0]) for x in (self.centres, self.escrows))
        return [table * jnp.exp(centres[i]) + escrows[i] for i, table in enumerate(tables)]

    def solved(self, places: Sequence[Array]) -> list[Array]:
        """From changes in the shares' places to those in nodes along each axis."""
        found: list[Array] = []
        for i, place in enumerate(places):
            rest = place - sum(self.axes[i, j] * x for j, x in enumerate(found))
            found.append(rest / self.axes[i, i])
        return found

    def read(self, values: Array, spots: list[Array]) -> Array:
        """From values [row, *node] at its start, those at another frame's spots: axis by axis."""
        places = []
        for i, spot in enumerate(spots):
            offset = jnp.log(larger(spot - self.escrows[0, i], 1e-30)) - self.centres[0, i]
            bent = offset / self.total_vols[i]
            places.append(bent if self.bend is None else jnp.arcsinh(self.bend * bent) / self.bend)
        for axis, number in enumerate(stored(self.solved(places)), 1):
            first, weights = stencil(number[None], values.shape[axis])
            take = jax.vmap(jnp.take_along_axis, (None, 0, None, None))
            near = take(values, jnp.stack([first + k for k in range(_POINTS)]), axis, "clip")
            values = stored(sum(x * weight for x, weight in zip(near, weights, strict=True)))
        return values


def stencil(number: Array, count: int) -> tuple[Array, list[Array]]:
    """At a `number` of nodes from the middle: the first to interpolate, and the weights."""
    number = within(number, count // 2) + count // 2
    first = jnp.clip(jnp.floor(lax.stop_gradient(number)) - _POINTS // 2 + 1, 0, count - _POINTS)
    knots = list(map(float, range(_POINTS)))
    return first.astype(jnp.int32), [lagrange(number - first, knots, k) for k in range(_POINTS)]
