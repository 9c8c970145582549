"""Heston's mesh for calls and puts: one grid for the whole life, and implicit steps.

Let G(t) be the growth of the forward, and paid(t) the cash dividends so far, each over G at its
date. Then Y = spot / G + paid neither drifts nor jumps, so nodes at fixed Y need no interpolation
at a dividend: only Y - paid, the part that is at risk, changes.

The steps are backward differences of second order, which damp the ripples that exercise makes: each
corrects the straight line through the last two levels (Hundsdorfer and in 't Hout, 2018). Exercise
is by Ikonen and Toivanen's (2009) splitting: what it added in one step pushes the values in the
next.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtree.contracts._book import Book
from jaxtree.contracts._forwards import forward_parts
from jaxtree.contracts._market import accrued
from jaxtree.core._pytree import Array
from jaxtree.methods._elementary import larger, smaller
from jaxtree.methods.dated._contract import DatedContract
from jaxtree.methods.dated._segment import Segment
from jaxtree.methods.dated.rules._calls import CallHints, CallOrPut
from jaxtree.methods.exotic._grids import ramp
from jaxtree.methods.heston._adi import Operator, change_in
from jaxtree.methods.heston._nodes import foresight, nodes_for
from jaxtree.runtime._loops import branches_are_cheap, either, stored

_SHARE = 0.7  # a segment gets its share of the life, to this power, of the steps
_FIRST = 0.3  # today's gets this share at least, since the Greeks are read at its end
_GRADING = 1.1  # within it they grow as this power, from the kink at its end


class Size(NamedTuple):
    half: int  # cells on each side of spot
    cells: int  # of variance
    steps: int
    split: int


class _NoCuts(CallHints):
    crowds = may_stand_still = False

    def has_boundary(self) -> Array:
        return jnp.array(False)


class Exercised(CallOrPut):
    """Its rules, without the cuts that nodes of the dated lattice need."""

    hinting = _NoCuts


class Forward(NamedTuple):
    """In today's money, a node's spot is `shares` * max(Y - `paid`, 0) units, plus `escrow`."""

    paid: Array
    shares: Array
    escrow: Array
    discount: Array

    @classmethod
    def of(cls, book: Book, unit: Array, paid_by: Array, times: Array) -> Forward:
        """At some times, before which no dividend falls after `paid_by`."""
        (cash, grown), interest = forward_parts(book, paid_by), accrued(book.rate, paid_by)
        income = accrued(book.carry, times) - accrued(book.carry, paid_by)
        escrow = book.escrow(paid_by + 2 * book.instant) * jnp.exp(-interest)
        paid, each = cash / unit * (not book.escrowed), jnp.zeros_like(times)
        discount = jnp.exp(-accrued(book.rate, times))
        return cls(paid + each, jnp.exp(grown - interest - income), escrow + each, discount)


def _control(book: Book, unit: Array) -> Forward:
    """Of the European with the same payoff, whose dividends' share of the risk is their mean."""
    times = jnp.append(jnp.sort(book.dividends_due().times), book.expiry)
    each = jax.vmap(lambda time: Forward.of(book, unit, time, time))(times)
    last = Forward(*(x[-1] for x in each))
    paid = smaller(each.paid[:-1] @ jnp.diff(times) / book.expiry, 0.5)
    return last._replace(paid=paid, escrow=unit * last.shares * (paid - last.paid))


def _chosen(gain: Array) -> Array:
    """max(gain, 0), such that a price does not depend on where its kink falls between spots."""
    return ramp(gain, jnp.sqrt(jnp.asarray(jnp.gradient(gain, axis=0)) ** 2 + 1e-24))[0]


def _paired(own: Any, control: Any) -> Any:
    return jax.tree.map(lambda *x: jnp.concatenate(jnp.broadcast_arrays(*x), axis=-1), own, control)


class HestonMesh:
    """Its values are [spot, variance, lane], in units. The lanes are the contracts', and then
    those of their controls."""

    def __init__(self, contracts: Exercised, unit: Array, size: Size):
        self.contracts, self.unit, self.size, book = contracts, unit, size, contracts.book
        fixed = lax.stop_gradient((book.tree.model, book.expiry))
        terms = Exercised(Book(book.call, book.american, None, book.strike, None, None, None, None))
        own = book.tree.model, foresight(*fixed), nodes_for(*fixed, size.half, size.cells), terms
        self.tree, self.sight, self.nodes, self.terms = stored(_paired(own, own))
        self.operator, self.control = (
            Operator.of(self.tree, self.nodes),
            jax.vmap(_control)(book, unit),
        )
        self.levels = stored(self.nodes.spots[:, None] * self.nodes.factors)
        self.inverse, self.units = stored((1 / self.levels, jnp.tile(unit, 2)))

    def usual_step(self, contract: DatedContract) -> Array:
        return contract.book.expiry

    def blank(self, segments: Segment) -> Array:
        return jnp.zeros_like(self.levels)

    def _gain(self, forward: Forward) -> Array:
        spots = (
            forward.shares * larger(self.levels - forward.paid, 0.0) + forward.escrow / self.units
        )
        return self.terms.gain(spots, forward.discount / self.units)

    def _steps(self, book: Book, unit: Array, segment: Segment, live: Array) -> tuple[Any, ...]:
        """One contract's count of them; and for each its length, and the forward at its end."""
        start, end, (_, _, steps, split) = segment.start, segment.end, self.size
        part = lax.stop_gradient((end - start) / book.expiry) ** _SHARE
        part = jnp.where(start > 0, part, jnp.maximum(part, _FIRST))
        count = split * jnp.ceil(steps * part - 1e-3).clip(1)
        share = (
            jnp.minimum(np.arange(split * steps + 1.0).astype(count.dtype) / count, 1.0) ** _GRADING
        )
        # The last steps shrink, so that the exercise boundary has settled when the Greeks are read.
        times = end + (start - end) * jnp.where(start > 0, share, share * (2 - share))
        forward = Forward.of(book, unit, (start + end) / 2, times[1:])
        return live * count, -jnp.diff(times) * live, forward

    def _on_date(self, contract: Exercised, unit: Array, segment: Segment, is_expiry: Array) -> Any:
        chooses, sees_drop = contract.choice_on(segment, is_expiry)
        paid_by = jnp.where(sees_drop, segment.end, (segment.start + segment.end) / 2)
        return chooses, Forward.of(contract.book, unit, paid_by, segment.end)

    def step_back(self, segments: Segment, later: Array, is_expiry: Array, live: Array) -> Array:
        contracts, unit = self.contracts, self.unit
        chooses, then = jax.vmap(self._on_date, (0, 0, 0, None))(
            contracts, unit, segments, is_expiry
        )
        chooses, then = stored(_paired((chooses & live, then), (is_expiry, self.control)))
        counts, *own = jax.vmap(self._steps, out_axes=-1)(contracts.book, unit, segments, live)
        steps = stored(_paired(tuple(own), (own[0], self.control)))
        american = jnp.pad(contracts.book.american > 0, (0, len(unit)))

        def on_date() -> Array:
            return later + jnp.where(chooses, _chosen(stored(self._gain(then) - later)), 0.0)

        def one_step(number: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            values, pace, push, last = state
            length, forward = stored(jax.tree.map(lambda x: x[number], steps))
            implicit = stored(length * (last + length) / (last + 2 * length + 1e-30))
            implicit = jnp.where(last > 0, implicit, length)
            ahead, risky = stored(self.sight * length), larger(1 - forward.paid * self.inverse, 0.0)
            guess = stored(values + ahead * pace)
            behind = stored((length - ahead) / larger(implicit, 1e-12) - 1)
            change = change_in(self.operator, guess, risky, implicit, push + behind * pace)
            held, gain = guess + change - implicit * push, self._gain(forward)
            added = jnp.where(american & (gain > 0), larger(gain - held, 0.0), 0.0)
            found = jnp.where(length > 0, held + added, values)
            by_time = [jnp.where(length > 0, 1 / larger(x, 1e-12), 0.0) for x in (length, implicit)]
            by_time = stored(by_time)
            return found, (found - values) * by_time[0], added * by_time[1], length

        count = counts.max().astype(int) if branches_are_cheap() else len(steps[0])
        values, still = either(jnp.any(chooses), on_date, lambda: later), jnp.zeros_like(later)
        return lax.fori_loop(0, count, one_step, (values, still, still, 0 * self.units))[0]
