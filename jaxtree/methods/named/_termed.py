"""Named trees with a barrier, dates or another payoff, by the tuned rollback.

It gives the plain induction's number. Arrays are [node, layer, contract], and what a level shares
(its growth, escrow and dates) is tabulated beforehand.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.core._pytree import Array
from jaxtree.methods._elementary import larger
from jaxtree.methods._method import Method, parabola
from jaxtree.methods._rollback import Band, Stepper, expectation, rollback
from jaxtree.methods.named._plain import (
    PlainLattice,
    dates_at,
    grid_of,
    last_step,
    last_values,
    node_spots,
)
from jaxtree.methods.named._tuned import accelerated, step_counts
from jaxtree.runtime._loops import interleaved, stored
from jaxtree.trees._base import EvenGrid, EvenTree, Tree

_DEVIATIONS = 6.0  # as for plain calls and puts
_DRIFT = 2.0  # room in the band for the mean, under either measure
_LARGEST_LOG = 60.0


@dataclasses.dataclass(frozen=True)
class TermedLattice(Method):
    steps: int
    banded: bool  # which needs even odds, and a payoff that grows no faster than spot

    @property
    def tile(self) -> int:
        return 16 if self.steps <= 4096 else 1

    @property
    def footprint(self) -> int:
        return 16 * self.steps

    takes_all = False

    def supported(self, tree: Tree) -> frozenset[has.Feature]:
        features = PlainLattice(self.steps).supported(tree)
        return features - {has.PAYOFF_FUNCTION} if self.banded else features

    def share(self, book: Book) -> Array:
        """Whether the tables are within range, and the walk within any band."""
        ok = jnp.array(True)
        for steps in step_counts(book.tree) if isinstance(book.tree, EvenTree) else ():
            grid, wide = grid_of(book, steps), (book.tree.branch_count - 1) / 2
            ok &= (jnp.abs(grid.drift) + wide * grid.spacing) * steps < _LARGEST_LOG
            if self.banded:
                deviation = Band(book.tree.branch_count, steps).deviation
                mean = jnp.abs(grid.odds[-1] - grid.odds[0]) * wide / deviation
                ok &= (mean + grid.spacing * deviation) * steps**0.5 <= _DRIFT
                ok &= (grid.odds[-1] + grid.odds[0]) * wide**2 <= 1.05 * deviation**2
        return ok

    def _nodes(self, book: Book, steps: int, margin: int) -> tuple[Array, Array]:
        """Spots and values at the root, and at `margin` nodes on each side of it."""
        book = jax.vmap(Book.after_knock_in)(book)
        reach = (_DEVIATIONS, _DRIFT) if self.banded else (math.inf, 0.0)
        band = Band(book.tree.branch_count, steps, *reach, min(max(steps // 64, 1), 4), margin)
        grid, dt, numbers = (
            jax.vmap(lambda one: grid_of(one, steps))(book),
            book.expiry / steps,
            jnp.arange(steps + 1.0),
        )
        decay, even = stored(jnp.expm1(grid.log_discount)), isinstance(grid, EvenGrid)

        def shared(book: Book, level: Array) -> list[Array]:
            flags = [1.0 * flag for flag in dates_at(book, level, steps)]
            return [*flags, book.escrow(level * book.expiry / steps)]

        may_exercise, watched, escrow = jax.vmap(jax.vmap(shared, (0, None)), (None, 0))(
            book, numbers
        )
        growth = jnp.exp(numbers[:, None] * grid.drift) if even else numbers[:, None] + 0 * dt
        by_level, risky = stored(
            (interleaved([growth, may_exercise, watched, escrow]), book.spot - escrow[0])
        )

        def at(level: int) -> Array:
            offsets = band.offsets(level)[:, 0]
            return jax.vmap(
                lambda book, grid, dt: node_spots(book, grid, level, offsets, dt), out_axes=1
            )(book, grid, dt)

        def settled(held: Array, spots: Array, row: Array) -> Array:
            """As `rules.settle`."""
            pays, allowed = jax.vmap(Book.pays, (0, 1), 1)(book, spots)[:, None], row[1] > 0
            first = np.arange(held.shape[1])[:, None] == 0
            values = jnp.where(
                allowed & ~(first & book.knocks_in), larger(pays, held) + 0 * pays, held
            )
            if book.barrier is None:
                return values
            hit = first & (row[2] > 0) & book.beyond_barrier(spots)[:, None]
            return jnp.where(
                hit, jnp.where(book.knocks_in, values[:, -1:], book.barrier.rebate), values
            )

        def stepper(offsets: np.ndarray) -> Stepper:
            table = stored(risky * jnp.exp(offsets * grid.spacing)) if even else None

            def step(later: Array, row: Array) -> tuple[Array, Any]:
                if even:
                    odds, spots = grid.odds, table * row[0] + row[3]
                else:
                    odds = [p[:, None] for p in grid.probabilities(row[0], offsets)]
                    spots = risky * jnp.exp(
                        jnp.minimum(grid.log_return(row[0], offsets), _LARGEST_LOG)
                    )
                held = expectation(later, odds)
                return settled(held + decay * held, spots, row), () if even else (odds[-1], spots)

            return step

        last = steps - book.tree.smooth
        if book.tree.smooth:
            held = jax.vmap(last_step, (0, 1, 0), 1)(book, at(last), dt)[:, None]
            values = settled(held, at(last), by_level[last])
        else:
            values = jax.vmap(lambda one, spots: last_values(one, spots, steps).T, (0, 1), 2)(
                book, at(steps)
            )
        return at(0), rollback(band, values, last, stepper, by_level)[:, 0]

    def price(self, book: Book) -> Array:
        return accelerated(
            lambda book, steps: self._nodes(book, steps, 0)[1][0], book, greeks=False
        )

    def with_spot_greeks(self, book: Book) -> Array:
        return accelerated(
            lambda book, steps: parabola(*self._nodes(book, steps, 1)), book, greeks=True
        )
