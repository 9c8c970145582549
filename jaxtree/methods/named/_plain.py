"""Backward induction, plainly: one `scan` over levels for one contract, and `vmap` for many.

It prices every contract that a named tree can, and the tuned paths are tested against it.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.core._pytree import Array
from jaxtree.methods import _rules as rules
from jaxtree.methods._elementary import black
from jaxtree.methods._method import Method, parabola, step_of
from jaxtree.methods.named._tuned import accelerated
from jaxtree.trees._base import EvenTree, Grid, Tree


class TreeLevel(NamedTuple):
    """One level's nodes, the lowest first. Entries past the level's last node mean nothing."""

    spots: Array
    held: Array  # the value if not exercised here
    values: Array
    odds: Array  # [branch, node]


def induct(book: Book, grid: Grid, steps: int) -> TreeLevel:
    """Every level but the last, stacked."""
    branches, dt = book.tree.branch_count, book.expiry / steps
    nodes = jnp.arange(steps * (branches - 1) + 1)

    decay = jnp.broadcast_to(jnp.expm1(grid.log_discount), steps)

    def offsets(level: Array) -> Array:
        top = level * (branches - 1)
        return jnp.minimum(nodes, top) - top / 2

    def one_level(later: Array, level: Array) -> tuple[Array, TreeLevel]:
        odds = [p * jnp.ones(len(nodes)) for p in grid.probabilities(level, offsets(level))]
        gain = sum(p * (jnp.roll(later, -b, axis=1) - later) for b, p in enumerate(odds))
        held = later + (gain + decay[level.astype(int)] * (later + gain))
        spots = node_spots(book, grid, level, offsets(level), dt)
        if "smooth" in book.tree.accelerations:
            held = jnp.where(level == steps - 1, last_step(book, spots, dt), held)
        values = rules.settle(book, held, spots, *dates_at(book, level, steps))
        return values, TreeLevel(spots, held[0], values[0], jnp.stack(odds))

    spots = node_spots(book, grid, steps, offsets(steps), dt)
    levels = jnp.arange(steps, dtype=spots.dtype)
    return lax.scan(one_level, last_values(book, spots, steps), levels, reverse=True)[1]


def node_spots(book: Book, grid: Grid, level: Array, offsets: Array, dt: Array) -> Array:
    """The tree carries spot less any escrowed dividends, which are added back here."""
    risky = book.spot - book.escrow(jnp.zeros_like(dt))
    return risky * jnp.exp(jnp.minimum(grid.log_return(level, offsets), 60.0)) + book.escrow(
        level * dt
    )


def last_values(book: Book, spots: Array, steps: int) -> Array:
    after = rules.before_drop(
        book, lambda s: rules.at_expiry(book, s), spots, book.escrow(book.expiry), 0.0
    )
    return rules.settle(book, after, spots, *dates_at(book, steps, steps))


def dates_at(book: Book, level: Array, steps: int) -> tuple[Array, Array]:
    """Whether this level allows exercise, and watches the barrier. A date takes the nearest."""

    def falls_here(times: Array) -> Array:
        nearest = jnp.maximum(jnp.round(times / book.expiry * steps), 1)
        return jnp.any(jnp.where(times == 0, level == 0, book.ahead(times) & (nearest == level)))

    may_exercise = book.american > 0
    if book.bermudan is not None:
        may_exercise |= falls_here(book.bermudan.times) | (level == steps)
    times = None if book.barrier is None else book.barrier.times
    return may_exercise, True if times is None else falls_here(times)


def last_step(book: Book, spots: Array, dt: Array) -> Array:
    asset = (spots - book.escrow(book.expiry - dt)) * jnp.exp(-book.carry * dt)
    cash = book.strike * jnp.exp(-book.rate * dt)
    return black(book.sign, asset, cash, book.tree.vol * jnp.sqrt(dt))


def grid_of(book: Book, steps: Any) -> Any:
    step = step_of(book, steps)
    return book.tree.grid_for(step._replace(spot=book.spot - book.escrow(jnp.zeros_like(step.dt))))


def _root_value(book: Book, steps: int) -> Array:
    book = book.after_knock_in()
    return induct(book, grid_of(book, steps), steps).values[0, 0]


def _root_greeks(book: Book, steps: int) -> Array:
    """From the prices one node to each side: a smaller bump would find the price linear."""
    grid, escrow = grid_of(book, steps), book.escrow(jnp.zeros_like(book.spot))
    half = (book.tree.branch_count - 1) / 2
    spacing = grid.log_return(1, half) - grid.log_return(1, half - 1)
    spots = book.spot + (book.spot - escrow) * jnp.expm1(spacing * jnp.arange(-1, 2))
    book = book.after_knock_in()
    return parabola(spots, jax.vmap(lambda spot: _root_value(book._with(spot=spot), steps))(spots))


@dataclasses.dataclass(frozen=True)
class PlainLattice(Method):
    steps: int

    def supported(self, tree: Tree) -> frozenset[has.Feature]:
        found = has.EXERCISE | ({has.ESCROW} if isinstance(tree, EvenTree) else set())
        # The accelerations lean on the Black-Scholes price of a call or a put.
        return found if tree.accelerations else found | has.BARRIERS | has.PAYOFFS

    @property
    def tile(self) -> int:
        return 8 if self.steps <= 512 else 1

    @property
    def footprint(self) -> int:
        return 32 * self.steps + 64

    def price(self, book: Book) -> Array:
        def lattice(book: Book, steps: int) -> Array:
            return jax.vmap(lambda one: _root_value(one, steps))(book)

        return accelerated(lattice, book, greeks=False)

    def with_spot_greeks(self, book: Book) -> Array:
        def lattice(book: Book, steps: int) -> Array:
            return jax.vmap(lambda one: _root_greeks(one, steps), out_axes=1)(book)

        return accelerated(lattice, book, greeks=True)
