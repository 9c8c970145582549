"""The price, delta and gamma, from the values on today's nodes."""

from __future__ import annotations

import jax.numpy as jnp
from jax import lax

from jaxtree._pytree import Array
from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.contracts._market import short_rate
from jaxtree.contracts._option import CashOrNothing
from jaxtree.methods._elementary import larger
from jaxtree.methods._exercise import beside_boundary
from jaxtree.methods.dated._nodes import Nodes
from jaxtree.methods.dated._timeline import may_stand_still, risky_spot
from jaxtree.runtime._derivatives import taylor_terms

_WINDOW = 7  # nodes around spot


def _window(book: Book, nodes: Nodes, values: Array) -> tuple[Array, Array, Array]:
    """The nodes around spot, their values, and which lie on its side of every anchor."""
    middle, spots = len(nodes.risky) // 2, nodes.spots()
    if not may_stand_still(book):  # spot is on the middle node
        around = slice(middle - _WINDOW // 2, middle + _WINDOW // 2 + 1)
        return spots[around], values[around], jnp.ones(_WINDOW, bool)
    number = lax.stop_gradient(nodes.number_of(risky_spot(book, book.spot)))
    lowest, highest = jnp.array([1, 2 * middle])
    for pinned, level in zip(nodes.pinned, nodes.levels, strict=True):
        lowest = jnp.where((pinned > 0) & (book.spot >= level), jnp.maximum(pinned, lowest), lowest)
        highest = jnp.where(
            (pinned > 0) & (book.spot < level), jnp.minimum(pinned, highest), highest
        )
    first = jnp.minimum(jnp.round(number).astype(int) - _WINDOW // 2, highest - (_WINDOW - 1))
    places = jnp.maximum(first, lowest) + jnp.arange(_WINDOW)
    return spots[places], values[places], places <= highest


def _polynomial(spots: Array, values: Array, counts: Array, spot: Array) -> Array:
    """The value and two derivatives at `spot` of the polynomial through the nodes that count."""
    shifts, differences = (spots - spot) / spots[0], [values]
    for order in range(1, _WINDOW):
        widths = larger(shifts[order:] - shifts[:-order], 1e-12)
        differences.append(jnp.diff(differences[-1]) / widths)
    value = slope = bend = 0.0
    for order in reversed(range(_WINDOW)):  # Horner's rule on Newton's form
        term = jnp.where(counts[order], differences[order][0], 0.0)
        value, slope, bend = (
            a - shifts[order] * b for a, b in ((term, value), (value, slope), (2 * slope, bend))
        )
    return jnp.stack([value, slope / spots[0], bend / spots[0] / spots[0]])


def _one_sided(book: Book, spots: Array, values: Array, here: Array, rounding: Array) -> Array:
    """Whether an exercise boundary is within three nodes, and the delta and gamma if so."""
    spot, gains = lax.stop_gradient(book.spot), book.sign * (spots - book.strike)
    exercised = (values - gains < rounding) & (gains > 0)
    below, above = jnp.any(exercised[:3]), jnp.any(exercised[4:])
    applies = (
        (below != above)
        & (spots[2] < spot)
        & (spot < spots[4])
        & ~jnp.any(book.beyond_barrier(spots))
    )
    outward = [jnp.where(below, x[4:], x[2::-1]) for x in (spots - spot, values - gains)]
    outward = [jnp.where(applies, x, jnp.arange(2.0, 5.0)) for x in outward]

    def curvature(shift: Array) -> Array:
        risky = risky_spot(book, larger(spot / 2, spot + shift))
        cost = book.sign * (short_rate(book.carry) * risky - short_rate(book.rate) * book.strike)
        return (
            larger(1e-12 * book.strike, cost)
            / larger(1e-12, book.tree.variance_now(jnp.log(risky)))
            / risky
            / risky
        )

    here = jnp.where(applies, larger(rounding / 64, here - book.sign * (spot - book.strike)), 1.0)
    return applies, beside_boundary(here, outward[0], outward[1], curvature).at[0].add(book.sign)


def read(with_slopes: bool, book: Book, nodes: Nodes, values: Array) -> Array:
    """One contract's price, delta and gamma; the last two mean nothing unless `with_slopes`."""
    fixed, (spots, values, counts) = lax.stop_gradient(book.spot), _window(book, nodes, values[0])
    lowest = risky_spot(book, fixed) + nodes.escrow  # a spot of 0 is read just above it
    terms = _polynomial(spots, values, counts, lowest)
    # An American is exercised if the lattice exercises it at the nodes on both sides of spot.
    rounding = 64 * jnp.finfo(terms.dtype).eps * jnp.maximum(book.spot, book.strike)
    early = (book.american > 0) & ~book.knocks_in
    # Weights of the straight line between the two nodes beside spot.
    passed = jnp.clip((lowest - spots[:-1]) / larger(jnp.diff(spots), 1e-30), 0.0, 1.0)
    weights = -jnp.diff(passed, prepend=1.0, append=0.0)
    at_once = early & jnp.all((weights < 1e-3) | (values - book.pays(spots) < rounding))
    pays = book.pays(fixed)[None]
    if with_slopes:
        pays = taylor_terms(book.pays, fixed)
        if book.payoff is None:
            applies, beside = _one_sided(book, spots, values, terms[0], rounding)
            terms = jnp.where(early & applies, jnp.append(terms[0], beside), terms)
    if has.PAYOFF_FUNCTION not in book.features:  # a ripple can take a worthless price below 0
        owes = isinstance(book.payoff, CashOrNothing) and book.payoff.cash < 0
        owes |= False if book.barrier is None else book.barrier.rebate < 0
        terms = jnp.where((terms[0] < 0) & jnp.logical_not(owes), 0.0, terms)
    exercise = book.exercisable_now() & ((pays[0] > terms[0]) | (at_once & (pays[0] != 0)))
    return jnp.where(exercise & ~jnp.isnan(terms[0]), pays, terms)
