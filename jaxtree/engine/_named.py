"""Calls and puts on named trees, by the tuned rollback, and the accelerations."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtree._book import Book
from jaxtree._formulas import black, larger
from jaxtree._pytree import Array
from jaxtree.engine._closed import european
from jaxtree.engine._derivatives import funnel, jet_of
from jaxtree.engine._method import Method, parabola, step_of
from jaxtree.engine._rollback import Band, Stepper, expectation, powers, rollback
from jaxtree.trees._base import EvenGrid, NamedTree

# A walk leaves six deviations with chance 4e-9, and the band's edge is then off by far less than
# the strike, so that the band costs under 1e-9 of the strike.
_DEVIATIONS = 6.0
_LARGEST_LOG = 60.0  # float32 overflows at 88


def step_counts(tree: NamedTree) -> list[int]:
    """The lattices that make up a price on this tree."""
    half = max(tree._levels // 2, 1) | tree._odd_steps
    if tree._levels % 2 == 0 and half > 1:
        half -= half % 2  # errors swing between odd and even counts, so keep to one kind
    return [tree._levels, half] if tree.extrapolate else [tree._levels]


def accelerated(lattice: Callable[[Book, int], Array], book: Book, *, as_jet: bool) -> Array:
    """Apply the tree's control variate and extrapolation to `lattice(book, steps)`."""
    tree = book.tree
    counts = step_counts(tree)
    results = [lattice(book, steps) for steps in counts]
    if tree.control_variate:
        held = book._with(american=jnp.zeros_like(book.american), bermudan=None)
        exact = jax.vmap(european)
        known = jet_of(lambda s: exact(held._with(spot=s)), book.spot) if as_jet else exact(held)
        results = [x - lattice(held, n) + known for x, n in zip(results, counts, strict=True)]
    result = results[0]
    if tree.extrapolate:
        order = jnp.where(book.american > 0, tree._orders[1], tree._orders[0])
        if tree.smooth or book.bermudan is not None:
            order = tree._orders[1]
        result += (result - results[1]) / ((counts[0] / counts[1]) ** order - 1)
    if book.payoff is None and book.barrier is None and (tree.control_variate or tree.extrapolate):
        # Both can overshoot to below what the option is plainly worth.
        def least(spot: Array) -> Array:
            return book.american * book.pays(spot)

        floor = jet_of(least, book.spot) if as_jet else least(book.spot)
        result = jnp.where(floor[0] > result[0] if as_jet else floor > result, floor, result)
    return result


def as_put(book: Book, steps: int) -> tuple[EvenGrid, Array]:
    """The grid and log(spot / strike) of a put with strike 1 that prices each contract.

    A call, counted in shares, is a put on strike / spot. That holds whatever the odds are, and it
    keeps every value below 1, so that far nodes neither matter nor overflow.
    """
    grid = book.tree._grid(step_of(book, steps))
    call, moves = book.call > 0, grid.moves()
    excess = sum(chance * jnp.expm1(move) for chance, move in zip(grid.odds, moves, strict=True))
    by_share = [p * jnp.exp(move) / (1 + excess) for p, move in zip(grid.odds, moves, strict=True)]
    return EvenGrid(
        -book.sign * grid.drift,
        grid.spacing,
        tuple(jnp.where(call, *pair) for pair in zip(by_share[::-1], grid.odds, strict=True)),
        grid.log_discount + jnp.where(call, jnp.log1p(excess), 0.0),
    ), -book.sign * jnp.log(book.spot / book.strike)


@dataclasses.dataclass(frozen=True)
class _Tuned(Method):
    steps: int

    @property
    def tile(self) -> int:
        # A long row keeps the vector units busy by itself, and 32 of them would leave the cache.
        return 32 if self.steps <= 4096 else 1

    @property
    def footprint(self) -> int:
        return 8 * self.steps

    def _nodes(self, book: Book, steps: int, margin: int) -> tuple[Array, Array]:
        """Spots and values at the root, and at `margin` nodes on each side of it."""
        raise NotImplementedError

    def price(self, book: Book) -> Array:
        def lattice(book: Book, steps: int) -> Array:
            return self._nodes(book, steps, margin=0)[1][0]

        return accelerated(lattice, book.stripped(), as_jet=False)

    def jet(self, book: Book) -> Array:
        def lattice(book: Book, steps: int) -> Array:
            return parabola(*self._nodes(book, steps, margin=1))

        return accelerated(lattice, book.stripped(), as_jet=True)


@dataclasses.dataclass(frozen=True)
class EvenLattice(_Tuned):
    """For trees with even spacing and odds. An infinite `drift` means the whole tree."""

    drift: float
    stages: int

    def _band(self, tree: NamedTree, steps: int, margin: int = 0) -> Band:
        stages = self.stages if steps >= 128 else 1
        if math.isinf(self.drift):
            return Band(tree._branches, steps, stages=stages, margin=margin)
        return Band(tree._branches, steps, _DEVIATIONS, self.drift, stages, margin)

    def holds(self, book: Book) -> Array:
        """Whether one contract's walk stays in the band, and its tables within range."""
        ok = jnp.array(True)
        for steps in step_counts(book.tree):
            band = self._band(book.tree, steps)
            grid, moneyness = as_put(book, steps)
            mean = (grid.odds[-1] - grid.odds[0]) * (band.branches - 1) / 2
            square = (grid.odds[-1] + grid.odds[0]) * (band.branches - 1) ** 2 / 4
            reach = band.offsets(steps)[-1, 0]
            inside = jnp.abs(mean) * steps**0.5 <= self.drift * band.deviation
            inside &= (square <= 1.05 * band.deviation**2) & (grid.log_discount * steps < 1)
            span = (jnp.abs(grid.drift) + jnp.abs(grid.log_discount)) * steps + grid.spacing * reach
            whole = reach == steps * (band.branches - 1) / 2 and band.stages == 1
            ok &= (inside | whole) & (span + jnp.abs(moneyness) < _LARGEST_LOG)
        return ok

    def price(self, book: Book) -> Array:
        if not book.tree._scale_free:
            return super().price(book)
        # The price depends on the six inputs only through these four, so four tangents will do.
        one, structure = jnp.ones_like(book.spot), jax.tree.structure(book.tree)

        def scaled(call: Array, american: Array, *inputs: Array) -> Array:
            ratio, rate, carry, spread = inputs
            tree, one = jax.tree.unflatten(structure, [spread]), jnp.ones_like(ratio)
            unit = Book(call, american, ratio, one, one, rate, carry, tree)
            return super(EvenLattice, self).price(unit)

        labels = lax.stop_gradient((book.call, book.american * one))
        rates = (book.rate * book.expiry, book.carry * book.expiry)
        spread = book.tree.vol * jnp.sqrt(book.expiry)
        return book.strike * funnel(scaled)(*labels, book.spot / book.strike, *rates, spread)

    def _nodes(self, book: Book, steps: int, margin: int) -> tuple[Array, Array]:
        grid, moneyness = as_put(book, steps)
        band = self._band(book.tree, steps, margin)
        american = lax.stop_gradient(book.american)

        def spots(level: Array, offsets: Array) -> Array:
            return jnp.exp(jnp.minimum(moneyness + grid.log_return(level, offsets), _LARGEST_LOG))

        # Values are kept discounted to today, so that exercise pays cash - share * table[node].
        # A European's cash and share are 0, which no value falls below.
        def by_table(offsets: np.ndarray) -> Stepper:
            table = jnp.exp(offsets * grid.spacing)

            def step(later: Array, row: Any) -> tuple[Array, Any]:
                return larger(row[0] - row[1] * table, expectation(later, grid.odds)), ()

            return step

        # Far outside the usual range the two factors could overflow, and no single factor can
        # hold the discounting.
        def by_node(offsets: np.ndarray) -> Stepper:
            def step(later: Array, level: Array) -> tuple[Array, Any]:
                held = expectation(later, grid.odds)
                held += jnp.expm1(grid.log_discount) * held
                return larger(american * (1 - spots(level, offsets)), held), ()

            return step

        last = steps - 1 if book.tree.smooth else steps
        ends = spots(last, band.offsets(last))
        values = larger(1 - ends, 0.0)
        if book.tree.smooth:
            dt, call = book.expiry / steps, book.call > 0
            rate, carry = (
                jnp.where(call, *x) for x in [(book.carry, book.rate), (book.rate, book.carry)]
            )
            spread = book.tree.vol * jnp.sqrt(dt)
            held = black(-1.0, ends * jnp.exp(-carry * dt), jnp.exp(-rate * dt), spread)
            values = larger(american * values, held)
        if math.isinf(self.drift):
            values = rollback(band, values, last, by_node, jnp.arange(steps, dtype=values.dtype))
        else:
            cash = american * powers(0.0, grid.log_discount, steps)
            share = american * powers(moneyness, grid.log_discount + grid.drift, steps)
            values *= jnp.exp(last * grid.log_discount)
            values = rollback(band, values, last, by_table, (cash, share))
        places = np.arange(-margin, margin + 1.0)[:, None]
        around = book.spot * jnp.exp(-book.sign * places * grid.spacing)
        return around, values * jnp.where(book.call > 0, around, book.strike)


@dataclasses.dataclass(frozen=True)
class UnevenLattice(_Tuned):
    """For trees whose grid is a formula that varies from node to node."""

    early: bool  # whether the contracts are American; the others need no spots before expiry

    def _nodes(self, book: Book, steps: int, margin: int) -> tuple[Array, Array]:
        grid = book.tree._grid(step_of(book, steps))
        band = Band(book.tree._branches, steps, stages=4 if steps >= 32 else 1, margin=margin)
        decay = jnp.expm1(grid.log_discount)

        def spots(level: Array, offsets: Array) -> Array:
            return book.spot * jnp.exp(jnp.minimum(grid.log_return(level, offsets), _LARGEST_LOG))

        def stepper(offsets: np.ndarray) -> Stepper:
            def step(later: Array, level: Array) -> tuple[Array, Any]:
                odds = grid.probabilities(level, offsets)
                held = expectation(later, odds)
                held += decay * held
                if not self.early:
                    return held, odds[-1]
                pays = book.pays(spots(level, offsets))
                return larger(pays, held), (odds[-1], pays)

            return step

        values = book.pays(spots(steps, band.offsets(steps)))
        values = rollback(band, values, steps, stepper, jnp.arange(steps, dtype=values.dtype))
        return spots(0, band.offsets(0)), values
