"""From the values just after a date to those just before it, on the earlier segment's nodes.

Backwards in time: spot drops by any dividend, the holder may exercise, and the barrier is looked
at.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxtree._pytree import Array
from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.contracts._market import accrued
from jaxtree.methods import _rules as rules
from jaxtree.methods._elementary import larger, smaller
from jaxtree.methods.dated import _sampling as sampling
from jaxtree.methods.dated._nodes import Nodes
from jaxtree.methods.dated._timeline import Segment, always_watched
from jaxtree.runtime._loops import if_any, stored

_BREAKS = 5  # kinks or jumps of a payoff function that are looked for in each cell


def _drop(book: Book, segment: Segment, spots: Array) -> Array:
    """How far these spots fall at the segment's end."""
    if has.PROPORTIONAL not in book.features:
        return segment.drop
    return segment.drop + segment.fraction * (spots - segment.escrow)


def _before_falling_to(segment: Segment, spot: Array) -> Array:
    return (spot + segment.drop - segment.fraction * segment.escrow) / (1 - segment.fraction)


def _on_the_date(book: Book, segment: Segment, held: Array, spots: Array) -> Array:
    pays = book.pays(spots)
    if book.payoff is None:  # unfloored, so that a ripple below 0 is left alone
        pays = book.sign * (spots - book.strike)
    values = rules.exercised(book, held, larger(pays, held), segment.may_exercise)
    if book.barrier is None:
        return values
    # An American may exercise an instant before it is knocked out.
    rebate = book.barrier.rebate
    rebate = jnp.where(book.american > 0, jnp.maximum(rebate, book.pays(spots)), rebate)
    return rules.knocked(book, values, spots, segment.watched, rebate)


def _reflected(book: Book, nodes: Nodes, ripples: Array) -> Array:
    """The density is odd about a barrier, so what spills across comes back with its sign turned."""
    if not always_watched(book):
        return ripples
    barrier, place = book.barrier, jnp.arange(len(nodes.risky))
    shared = jnp.where(book.knocks_in, ripples[-1], 0.0)
    own = spill = ripples[0] - shared
    for level, pinned in zip(nodes.levels, nodes.pinned, strict=True):
        mirrored = spill[jnp.clip(2 * pinned - place, 0, len(place) - 1)]
        own -= jnp.where((level == barrier.lower) | (level == barrier.upper), mirrored, 0.0)  # type: ignore[union-attr]
    return ripples.at[0].set(shared + jnp.where(book.beyond_barrier(nodes.spots()), 0.0, own))


def _sampled(
    book: Book,
    segment: Segment,
    nodes: Nodes,
    after: sampling.Function,
    breaks: list[Array],
    rough: bool,
) -> Array:
    """`breaks` are spots where values may kink or jump. If not `rough`, `after` is smooth."""

    def held(spots: Array) -> Array:
        if book.dividends is None:
            return after(spots)
        return rules.before_drop(book, after, spots, _drop(book, segment, spots), nodes.risky[0])

    spots = nodes.spots()
    at_nodes = stored(held(spots))
    values = stored(_on_the_date(book, segment, at_nodes, spots))

    def gap(between: Callable[[Array], Array]) -> Array:
        points = stored(between(spots))
        return _on_the_date(
            book, segment, stored(held(points)) if rough else between(at_nodes), points
        ) - between(values)

    if has.BARRIER_DATES in book.features:
        breaks = [*breaks, book.barrier.lower, book.barrier.upper]  # type: ignore[union-attr]
    low, high = spots[2:-2], spots[3:-1]
    cuts = [(jnp.clip(spot, low, high) - low) / jnp.maximum(high - low, 1e-30) for spot in breaks]
    gain = book.sign * (spots - book.strike) if book.payoff is None else book.pays(spots)
    choice = jnp.where(segment.may_exercise, sampling.crossings(gain - at_nodes[-1]), 0.0)
    if always_watched(book) and book.dividends is not None:
        # A drop can take spot through the lower barrier. That kink is the sharper one in its cell.
        through = _before_falling_to(segment, book.barrier.lower)  # type: ignore[union-attr]
        inside = (through > low) & (through < high)
        choice = jnp.where(inside, (through - low) / jnp.maximum(high - low, 1e-30), choice)
    return values + _reflected(book, nodes, sampling.ripples(gap, spots, [*cuts, choice]))


def _most_gained(book: Book, segment: Segment, spots: Array, at_expiry: Array) -> Array:
    """A Bermudan can gain no more than it would lose by waiting for its next date.

    Where that is very near, the bound keeps the next date's ripples from passing for a gain.
    """
    now, times, due = segment.end, book.bermudan.times, book.dividends_due()  # type: ignore[union-attr]
    then = jnp.min(jnp.where(times > now + book.instant, times, book.expiry), initial=jnp.inf)
    then = smaller(then, book.expiry)
    cash, shares = (jnp.expm1(accrued(x, now) - accrued(x, then)) for x in (book.rate, book.carry))
    lost = book.sign * (book.strike * cash - (spots - segment.escrow) * shares)
    pays_out = jnp.any(
        due.counts & (due.times >= now - book.instant) & (due.times < then - book.instant)
    )
    return jnp.where(at_expiry | pays_out, 2 * (spots + book.strike), lost)


def with_one_kink(
    book: Book, segment: Segment, nodes: Nodes, held: Array, at_expiry: Array
) -> Array:
    """For a call or put with no barrier, expiry is one more date to exercise, with nothing held."""
    spots, held = nodes.spots(), held[0]
    # At expiry, only a call that may be exercised first escapes the drop.
    falls = at_expiry & ~(segment.may_exercise & (book.call > 0))
    gain = book.sign * (
        larger(spots - jnp.where(falls, _drop(book, segment, spots), 0.0), 0.0) - book.strike
    )
    # An American's steps see to its exercise, but for a call's last chance before a drop.
    chooses = segment.may_exercise & (
        (book.american == 0) | ((book.call > 0) & (segment.drop + segment.fraction > 0))
    )

    def chosen() -> Array:
        excess = stored(jnp.where(chooses | at_expiry, gain - held, -1.0))

        most = (
            None if book.bermudan is None else stored(_most_gained(book, segment, spots, at_expiry))
        )

        def gained(read: Callable[[Array], Array]) -> Array:
            return larger(read(excess) if most is None else smaller(read(excess), read(most)), 0.0)

        def gap(between: Callable[[Array], Array]) -> Array:
            return (gained(between) - between(at_nodes))[None]

        at_nodes = gained(lambda values: values)
        ruler = spots if has.LOCAL_VOL in book.features else None
        return held + at_nodes + sampling.ripples(gap, ruler, [sampling.crossings(excess)])

    return if_any(chooses | at_expiry, chosen, held[None])


def held_over(book: Book, segment: Segment, nodes: Nodes, later: Nodes, values: Array) -> Array:
    """What such a call or put is worth on a date if it is not exercised then."""
    read = sampling.interpolant if has.LOCAL_VOL in book.features else sampling.smooth_interpolant
    spots = nodes.spots()
    return rules.before_drop(book, read(later, values), spots, _drop(book, segment, spots), 0.0)


def before_date(book: Book, segment: Segment, nodes: Nodes, later: Nodes, values: Array) -> Array:
    """Values on a segment's last `nodes`, from `values` on the first nodes of the `later` one."""
    # The strike is a break of what exercise pays, which matters for a digital.
    breaks = [] if book.payoff is None else [book.strike]
    after = sampling.interpolant(later, values)
    return _sampled(book, segment, nodes, after, breaks, rough=len(nodes.levels) > 0)


def before_expiry(book: Book, segment: Segment, nodes: Nodes) -> Array:
    """Values on the last segment's last `nodes`."""
    # The payoff counts at spot as it is, for one who exercises, and as it is after a drop.
    maps: list[Any] = [(lambda spot: spot, lambda spot: spot)]
    if book.dividends is not None:
        maps.append(
            (lambda spot: spot - _drop(book, segment, spot), partial(_before_falling_to, segment))
        )
    breaks = [back(book.strike) for _, back in maps]

    def pays(spots: Array) -> Array:
        return lax.stop_gradient(book).pays(jnp.abs(spots))

    for forth, back in maps if has.PAYOFF_FUNCTION in book.features else ():
        spots = lax.stop_gradient(forth(nodes.spots()))
        parts = jnp.linspace(spots[2:-2], spots[3:-1], _BREAKS + 1)
        low, high = parts[:-1].ravel(), parts[1:].ravel()
        found = sampling.find_breaks(pays, low, high, jnp.abs)
        # A break at the strike is known already, and moves with the strike.
        found = jnp.where(jnp.abs(found - book.strike) < (high - low) * 1e-4, 0.0, back(found))
        breaks += list(found.reshape(_BREAKS, -1))
    return _sampled(book, segment, nodes, lambda spots: rules.at_expiry(book, spots), breaks, True)
