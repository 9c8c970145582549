"""Calls and puts on named trees, by the tuned rollback, and the accelerations.

A step back is value = max(exercise, discount * sum of odds * later values), as in `_plain.py`. Here
each call becomes a put with strike 1, and values are kept discounted to today. Exercise then pays
cash[level] - share[level] * table[node], so the loop has no exponential and no discounting.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtree.contracts._book import Book
from jaxtree.core._pytree import Array
from jaxtree.methods._elementary import black, larger
from jaxtree.methods._method import Method, parabola, step_of
from jaxtree.methods._rollback import Band, Stepper, exp_tables, expectation, powers, rollback
from jaxtree.methods.formulas._closed import european
from jaxtree.methods.named._fused_steps import FEWEST_LEVELS, jump_back
from jaxtree.runtime._derivatives import few_tangents, taylor_terms
from jaxtree.runtime._loops import on_accelerator
from jaxtree.trees._base import EvenGrid, NamedTree

# A walk leaves six deviations with chance 4e-9, and the band's edge is then off by far less than
# the strike, so that the band costs under 1e-9 of the strike.
_DEVIATIONS = 6.0
_SPARE_VARIANCE = 1.05  # a step with this much more than the usual still has 5.85 deviations
_LARGEST_LOG = 60.0  # float32 overflows at 88
_LEAST_ODDS = 1e-6  # for the sum over the last level, which takes their logarithms


def step_counts(tree: NamedTree) -> list[int]:
    """The lattices that make up a price on this tree."""
    half = max(tree.level_count // 2, 1) | tree.odd_steps_only
    if tree.level_count % 2 == 0 and half > 1:
        half -= half % 2  # errors swing between odd and even counts, so keep to one kind
    return [tree.level_count, half] if tree.extrapolate else [tree.level_count]


def accelerated(lattice: Callable[[Book, int], Array], book: Book, *, greeks: bool) -> Array:
    """Apply the tree's control variate and extrapolation to `lattice(book, steps)`."""
    tree = book.tree
    counts = step_counts(tree)
    results = [lattice(book, steps) for steps in counts]
    if tree.control_variate:
        held = book._with(american=jnp.zeros_like(book.american), bermudan=None)
        exact = jax.vmap(european)
        known = (
            taylor_terms(lambda s: exact(held._with(spot=s)), book.spot) if greeks else exact(held)
        )
        results = [x - lattice(held, n) + known for x, n in zip(results, counts, strict=True)]
    result = results[0]
    if tree.extrapolate:
        order = jnp.where(book.american > 0, tree.error_orders[1], tree.error_orders[0])
        if tree.smooth or book.bermudan is not None:
            order = tree.error_orders[1]
        result += (result - results[1]) / ((counts[0] / counts[1]) ** order - 1)
    if book.payoff is None and book.barrier is None and (tree.control_variate or tree.extrapolate):
        # Both can overshoot to below what the option is plainly worth.
        def least(spot: Array) -> Array:
            return book.american * book.pays(spot)

        floor = taylor_terms(least, book.spot) if greeks else least(book.spot)
        result = jnp.where(floor[0] > result[0] if greeks else floor > result, floor, result)
    return result


def _mean_return(grid: EvenGrid) -> Array:
    """Of spot, over one step."""
    return sum(p * jnp.expm1(move) for p, move in zip(grid.odds, grid.moves(), strict=True))


def as_put(book: Book, steps: int) -> tuple[EvenGrid, Array]:
    """The grid and log(spot / strike) of a put with strike 1 that prices each contract.

    A call, counted in shares, is a put on strike / spot. That holds whatever the odds are, and it
    keeps every value below 1, so that far nodes neither matter nor overflow.
    """
    grid = book.tree.grid_for(step_of(book, steps))
    call, moves = book.call > 0, grid.moves()
    excess = _mean_return(grid)
    by_share = [p * jnp.exp(move) / (1 + excess) for p, move in zip(grid.odds, moves, strict=True)]
    return EvenGrid(
        -book.sign * grid.drift,
        grid.spacing,
        tuple(jnp.where(call, *pair) for pair in zip(by_share[::-1], grid.odds, strict=True)),
        grid.log_discount + jnp.where(call, jnp.log1p(excess), 0.0),
    ), -book.sign * jnp.log(book.spot / book.strike)


def _spots(grid: EvenGrid, moneyness: Array, level: Array, offsets: Array) -> Array:
    return jnp.exp(jnp.minimum(moneyness + grid.log_return(level, offsets), _LARGEST_LOG))


def _last_values(book: Book, grid: EvenGrid, moneyness: Array, steps: int, offsets: Array) -> Array:
    """Of the puts of `as_put`, on the last level; or on the one before, if the tree is `smooth`."""
    ends = _spots(grid, moneyness, steps - book.tree.smooth, offsets)
    values = larger(1 - ends, 0.0)
    if not book.tree.smooth:
        return values
    dt, call = book.expiry / steps, book.call > 0
    rate, carry = jnp.where(call, book.carry, book.rate), jnp.where(call, book.rate, book.carry)
    total_vol = book.tree.vol * jnp.sqrt(dt)
    held = black(-1.0, ends * jnp.exp(-carry * dt), jnp.exp(-rate * dt), total_vol)
    return larger(lax.stop_gradient(book.american) * values, held)


def _in_money(book: Book, grid: EvenGrid, values: Array) -> tuple[Array, Array]:
    """From those puts' values around the root, the contracts' own spots and values there."""
    places = np.arange(len(values), dtype=float)[:, None] - len(values) // 2
    around = book.spot * jnp.exp(-book.sign * places * grid.spacing)
    values *= jnp.where(book.call > 0, around, book.strike)
    # Rounding must not leave an American below its exercise value.
    shortfall = lax.stop_gradient(book.american * book.pays(around) - values)
    return around, values + larger(shortfall, 0.0)


@dataclasses.dataclass(frozen=True)
class _Tuned(Method):
    steps: int

    @property
    def tile(self) -> int:
        # A long row fills the vector units by itself, and a tile of them would leave the cache.
        return 24 if self.steps <= 4096 else 1

    @property
    def footprint(self) -> int:
        return 8 * self.steps + 128

    def _nodes(self, book: Book, steps: int, margin: int) -> tuple[Array, Array]:
        """Spots and values at the root, and at `margin` nodes on each side of it."""
        raise NotImplementedError

    def price(self, book: Book) -> Array:
        def lattice(book: Book, steps: int) -> Array:
            return self._nodes(book, steps, margin=0)[1][0]

        return accelerated(lattice, book.stripped(), greeks=False)

    def with_spot_greeks(self, book: Book) -> Array:
        def lattice(book: Book, steps: int) -> Array:
            return parabola(*self._nodes(book, steps, margin=1))

        return accelerated(lattice, book.stripped(), greeks=True)


@dataclasses.dataclass(frozen=True)
class EvenLattice(_Tuned):
    """For trees with even spacing and odds. An infinite `drift` means the whole tree."""

    drift: float
    stages: int

    def _band(self, tree: NamedTree, steps: int, margin: int = 0) -> Band:
        stages = min(self.stages, max(steps // 64, 1))
        if math.isinf(self.drift):
            return Band(tree.branch_count, steps, stages=stages, margin=margin)
        return Band(tree.branch_count, steps, _DEVIATIONS, self.drift, stages, margin)

    @property
    def takes_all(self) -> bool:
        return math.isinf(self.drift)

    @property
    def is_rare(self) -> bool:
        return self.drift > 1

    @property
    def is_shortcut(self) -> bool:
        return self.is_rare and not self.takes_all

    def share(self, book: Book) -> Array:
        """Whether one contract's walk stays in the band, and its tables within range."""
        ok, book = jnp.array(True), book.stripped()
        if self.takes_all:
            return ok
        for steps in step_counts(book.tree):
            band = self._band(book.tree, steps)
            grid, moneyness = as_put(book, steps)
            mean = (grid.odds[-1] - grid.odds[0]) * (band.branches - 1) / 2
            square = (grid.odds[-1] + grid.odds[0]) * (band.branches - 1) ** 2 / 4
            reach = band.offsets(steps)[-1, 0]
            inside = jnp.abs(mean) * steps**0.5 <= self.drift * band.deviation
            inside &= (square <= _SPARE_VARIANCE * band.deviation**2) & (
                grid.log_discount * steps < 1
            )
            span = (jnp.abs(grid.drift) + jnp.abs(grid.log_discount)) * steps + grid.spacing * reach
            whole = reach == steps * (band.branches - 1) / 2 and band.stages == 1
            ok &= (inside | whole) & (span + jnp.abs(moneyness) < _LARGEST_LOG)
        return ok

    def price(self, book: Book) -> Array:
        if not book.tree.is_scale_free:
            return super().price(book)
        # The price depends on the six inputs only through these four, so four tangents will do.
        one, structure = jnp.ones_like(book.spot), jax.tree.structure(book.tree)

        def scaled(call: Array, american: Array, *inputs: Array) -> Array:
            ratio, rate, carry, total_vol = inputs
            tree, one = jax.tree.unflatten(structure, [total_vol]), jnp.ones_like(ratio)
            unit = Book(call, american, ratio, one, one, rate, carry, tree)
            return super(EvenLattice, self).price(unit)

        labels = lax.stop_gradient((book.call, book.american * one))
        rates = (book.rate * book.expiry, book.carry * book.expiry)
        total_vol = book.tree.vol * jnp.sqrt(book.expiry)
        return book.strike * few_tangents(scaled)(
            *labels, book.spot / book.strike, *rates, total_vol
        )

    def _nodes(self, book: Book, steps: int, margin: int) -> tuple[Array, Array]:
        grid, moneyness = as_put(book, steps)
        band = self._band(book.tree, steps, margin)
        american, last = lax.stop_gradient(book.american), steps - book.tree.smooth
        values_at = functools.partial(_last_values, book, grid, moneyness, steps)
        if on_accelerator() and not self.is_rare and last >= FEWEST_LEVELS:
            return _in_money(
                book, grid, jump_back(band, grid, moneyness, american, last, values_at)
            )

        # Values are kept discounted to today, so that exercise pays cash - share * table[node].
        # A European's cash and share are 0, which no value falls below.
        def by_table(offsets: np.ndarray) -> Stepper:
            table = tables(offsets)

            def step(later: Array, row: Any) -> tuple[Array, Any]:
                return larger(row[0] - row[1] * table, expectation(later, grid.odds)), ()

            return step

        # Far outside the usual range the two factors could overflow, and no single factor can
        # hold the discounting.
        def by_node(offsets: np.ndarray) -> Stepper:
            def step(later: Array, level: Array) -> tuple[Array, Any]:
                held = expectation(later, grid.odds)
                held += jnp.expm1(grid.log_discount) * held
                return larger(american * (1 - _spots(grid, moneyness, level, offsets)), held), ()

            return step

        values = values_at(band.offsets(last))
        if math.isinf(self.drift):
            values = rollback(band, values, last, by_node, jnp.arange(steps, dtype=values.dtype))
        else:
            tables = exp_tables(band, grid.spacing)
            cash = american * powers(0.0, grid.log_discount, steps)
            share = american * powers(moneyness, grid.log_discount + grid.drift, steps)
            values *= jnp.exp(last * grid.log_discount)
            values = rollback(band, values, last, by_table, (cash, share))
        return _in_money(book, grid, values)


@dataclasses.dataclass(frozen=True)
class SummedLattice(_Tuned):
    """A binomial tree's price as one sum over its last level, if nothing is exercised early."""

    takes_all = False

    def share(self, book: Book) -> Array:
        """Whether one contract is European, or worth holding at every node."""
        ok, book = jnp.array(True), book.stripped()
        for steps in step_counts(book.tree):
            grid, _ = as_put(book, steps)
            growth = _mean_return(grid)
            # Waiting costs nothing if the strike earns no interest and spot does not outgrow it.
            loss = jnp.maximum(-grid.log_discount, jnp.log1p(growth) + grid.log_discount)
            ok &= (book.american == 0) | (loss <= 4 * jnp.finfo(loss.dtype).eps * grid.spacing)
            ok &= jnp.minimum(*grid.odds) > _LEAST_ODDS
        return ok

    def _nodes(self, book: Book, steps: int, margin: int) -> tuple[Array, Array]:
        grid, moneyness = as_put(book, steps)
        last = steps - book.tree.smooth
        offsets = Band(2, steps, margin=margin).offsets(last)
        values = _last_values(book, grid, moneyness, steps, offsets)
        # The log of each node's chance is its log at even odds, taken once in float64, plus a tilt.
        # Both are small where the chance is not, so nothing large cancels.
        down, up = (jnp.log(larger(2 * p, jnp.finfo(values.dtype).tiny)) for p in grid.odds)
        tilt = (np.arange(last + 1.0)[:, None] - last / 2) * (up - down)
        chances = jax.nn.softmax(_even_log_odds(last)[:, None] + tilt, axis=0)
        means = [jnp.sum(chances * values[k : k + last + 1], axis=0) for k in range(2 * margin + 1)]
        return _in_money(book, grid, jnp.stack(means) * jnp.exp(last * grid.log_discount))


def _even_log_odds(steps: int) -> np.ndarray:
    """log(steps choose k), less its largest value, summed outwards from the middle."""
    ups = np.arange((steps + 1) // 2, steps)
    upper = np.concatenate([[0.0], np.cumsum(np.log((steps - ups) / (ups + 1)))])
    return np.concatenate([upper[::-1], upper[1 - steps % 2 :]])


@dataclasses.dataclass(frozen=True)
class UnevenLattice(_Tuned):
    """For trees whose grid is a formula that varies from node to node."""

    early: bool  # whether the contracts are American; the others need no spots before expiry

    @property
    def takes_all(self) -> bool:
        return self.early

    def share(self, book: Book) -> Array:
        return self.early | (book.american == 0)

    def _nodes(self, book: Book, steps: int, margin: int) -> tuple[Array, Array]:
        grid = book.tree.grid_for(step_of(book, steps))
        band = Band(book.tree.branch_count, steps, stages=4 if steps >= 32 else 1, margin=margin)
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
