"""Early exercise and cash dividends under Heston's model, by backward induction on a grid.

Each contract is walked back beside a European that the formula can price, and gets that one's
error taken off. Two grids are extrapolated, one with half the nodes and steps.
"""

from __future__ import annotations

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import lax

from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.contracts._market import accrued
from jaxtree.core._pytree import Array
from jaxtree.methods._elementary import fade_out, larger, smaller
from jaxtree.methods._method import Method, earliest, error_by_steps, parabola, with_least_life
from jaxtree.methods.dated._timeline import dates
from jaxtree.methods.dated._walk import walk
from jaxtree.methods.heston._fourier import european
from jaxtree.methods.heston._mesh import Exercised, Forward, HestonMesh, Size
from jaxtree.methods.heston._nodes import at_variance, vol_range
from jaxtree.runtime._derivatives import taylor_terms
from jaxtree.trees._heston import STOCHASTIC_VOL

USUAL_STEPS, MOST_STEPS = 64, 4096
# The coarse grid's cells on each side of spot, thirds of its cells of variance, and steps.
_USUAL, _HARD = (20, 3, 24), (40, 9, 40)
_TRUSTED = 3e-4  # of spot or the strike: the most by which the two grids' gap may correct a price
# An exercised value has no error, so a correction fades in as the time value grows to so many times
# its size: the control's; and the coarse grid's, whose wide cells reach across the boundary.
_ROOM = (4.0, 8.0)


def _moved(terms: Array, factor: Array) -> Array:
    """The value and two derivatives of f(factor * x), from f's, at x = 1."""
    (value, slope, bend), shift = terms, factor - 1
    value = value + shift * (slope + shift * bend / 2)
    return jnp.stack([value, (slope + shift * bend) * factor, bend * factor**2])


def _on_grid(book: Book, unit: Array, size: Size) -> tuple[Array, Array, Forward]:
    """The `parabola` at spot of the contracts and of their controls, and the controls' forward."""
    contracts = jax.vmap(Exercised.of)(book)
    values = walk(contracts, mesh := HestonMesh(contracts, unit, size))
    around, tree, nodes = slice(size.half - 1, size.half + 2), mesh.tree, mesh.nodes
    row = at_variance(values[around], nodes.variances, tree.variance)
    # This is 1, but the nodes do not move with today's variance, and its derivatives count.
    factor = jnp.exp(nodes.shear * (lax.stop_gradient(tree.variance) - tree.variance))
    terms = _moved(parabola(nodes.spots[around], row), factor)
    return terms[:, : len(unit)], terms[:, len(unit) :], mesh.control


def _first_choice(book: Book) -> Array:
    """The first date on which exercise puts a kink in the values; at the latest, expiry."""
    times = dates(Exercised.of(book))
    has_kinks = book.american * book.call > 0 if book.bermudan is None else True
    return jnp.min(jnp.where(has_kinks & (times > 0), times, book.expiry), initial=jnp.inf).clip(
        max=book.expiry
    )


def _hardness(book: Book) -> Array:
    """Of one contract. From 1 on, the usual grid can be 1e-4 of spot off, or 5e-3 in delta."""
    tree, expiry = book.tree, book.expiry
    total_vol = jnp.sqrt(tree.total_variance(expiry)) + 1e-9
    # Where today's vol is low beside its range, the exercise boundary runs steeply across the rows.
    pressure = 1 + jnp.abs(accrued(book.rate, expiry)) / total_vol
    steepness = pressure * vol_range(tree, expiry)[1] / (jnp.sqrt(tree.variance) + 1e-3)
    depth = book.sign * (book.spot / (book.strike + 1e-20) - 1) / total_vol  # in the money
    causes = [
        book.american * fade_out(-20 * depth) * smaller(steepness / 8.5, 2.0),
        fade_out(-5 * depth - 1) * smaller(0.03 * expiry / (_first_choice(book) + 1e-20), 2.0),
        tree.vol_of_vol * tree.memory(expiry) / total_vol / 12,
        tree.wild_total_vol(expiry) / 0.9,
        tree.reversion * expiry / 50,
        expiry / 4,
    ]
    return functools.reduce(larger, causes)


@dataclasses.dataclass(frozen=True)
class HestonGrid(Method):
    steps: float = USUAL_STEPS
    for_hard: bool = False
    is_last: bool = False

    supports = frozenset({STOCHASTIC_VOL, has.RATE_CURVE, *has.EXERCISE, *has.DIVIDENDS})
    is_sorted = fades = True
    failure = "Heston's grids disagree on so long or wild a contract: give Heston more steps"

    @property
    def is_rare(self) -> bool:
        return self.for_hard

    @property
    def takes_all(self) -> bool:
        return self.is_last

    @property
    def tile(self) -> int:
        return 4 if self.for_hard else 8

    @property
    def sizes(self) -> tuple[Size, Size]:
        """The fine and the coarse. The error falls as the square of the steps and the cells."""
        half, thirds, steps = _HARD if self.for_hard else _USUAL
        scale = self.steps / USUAL_STEPS
        half, thirds = max(round(half * scale**0.5), 3), max(round(thirds * scale**0.5), 1)
        steps = max(round(steps * scale), 1)
        return Size(2 * half, 6 * thirds, steps, 2), Size(half, 3 * thirds, steps, 1)

    @property
    def footprint(self) -> int:
        return 160 * self.sizes[0].half * self.sizes[0].cells + 4096

    def refuse_size(self) -> None:
        if self.steps > MOST_STEPS:
            raise ValueError(
                f"steps is {self.steps:,}: Heston's grid takes up to {MOST_STEPS:,}, "
                "as its work grows with their square"
            )

    def share(self, book: Book) -> Array:
        return 1.0 if self.is_last else fade_out((_hardness(book) - 0.9) / 0.1)

    def sort_key(self, book: Book) -> tuple[Array, ...]:
        times = dates(Exercised.of(book))
        return jnp.sum(times > 0), 100 * earliest(times, book.expiry) / book.expiry

    def with_spot_greeks(self, book: Book) -> Array:
        book = with_least_life(book)
        risky = book.spot - jax.vmap(lambda one: one.escrow(jnp.zeros(())))(book)
        unit = lax.stop_gradient(larger(risky, 1e-9 * book.strike + 1e-20))
        (fine, control, end), (coarse, rough, _) = (
            _on_grid(book, unit, size) for size in self.sizes
        )
        cash = (book.strike * end.discount - end.escrow) / unit
        exact = european(book.tree, book.expiry, book.sign, end.shares * (1 - end.paid), cash)
        exact *= jnp.stack([jnp.ones_like(unit), end.shares, end.shares**2])
        pays, allowed = taylor_terms(book.pays, book.spot), jax.vmap(Book.exercisable_now)(book)
        ends = (book.american > 0) & (pays[0] > 0)
        excess = lax.stop_gradient(larger(fine[0] - pays[0] / unit, 0.0))

        def faded(correction: Array, room: float) -> Array:
            share = 1 - fade_out(excess / (room * lax.stop_gradient(jnp.abs(correction[0])) + 1e-7))
            return correction * jnp.where(ends, share, 1.0)

        by_coarse, controls_by_coarse = (fine - coarse) / 3, (control - rough) / 3
        by_control = exact - control - controls_by_coarse
        value, delta, gamma = fine + faded(by_control, _ROOM[0]) + faded(by_coarse, _ROOM[1])
        # With no dividend in cash, the control is the contract's own European.
        value = jnp.where((book.american > 0) & (end.paid == 0), larger(value, exact[0]), value)
        # Only a put whose dividends could take all of spot can bend the other way.
        gamma = jnp.where((book.sign < 0) & (end.paid > 0.2), gamma, larger(gamma, 0.0))
        # The nodes do not move with spot, so its derivatives are put in by hand.
        shift = (risky - lax.stop_gradient(risky)) / unit
        value = unit * (value + shift * (delta + shift * gamma / 2))
        terms = jnp.stack([value, delta + shift * gamma, gamma / unit])
        terms, rounding = jnp.where(value < 0, 0.0, terms), 4 * jnp.finfo(unit.dtype).eps + 1e-9
        terms = jnp.where(allowed & ((pays[0] > value) | (ends & (excess < rounding))), pays, terms)
        if not self.for_hard or self.steps < USUAL_STEPS:
            return terms
        error = unit * jnp.abs(by_coarse[0] - controls_by_coarse[0])
        return terms * jnp.where(error < _TRUSTED * larger(book.spot, book.strike), 1.0, jnp.nan)

    def price(self, book: Book) -> Array:
        return self.with_spot_greeks(book)[0]

    def error(self, book: Book, price: Array) -> Array:
        others = (dataclasses.replace(self, steps=self.steps * x).price(book) for x in (1.7, 0.5))
        return error_by_steps(price, *others)
