"""Convertible bonds, by Tsiveriotis and Fernandes (1998) as Ayache, Forsyth and Vetzal state it.

A trinomial lattice carries two rows: the bond's value, and the part of it that will be paid in cash
by the issuer. That part is discounted at the rate plus the credit spread, and the rest at the rate.
Life is cut at every date, and each segment has nodes that follow the forward and span where spot
can be by then. A date's kinks and jumps are averaged over a cell.

A call window acts as a barrier at the spot where the shares are worth the call price, or at the
trigger. It moves with the accrued coupon, so no node can stay on it. The node just below it is
instead kept on the parabola through the barrier's value and the next two nodes.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxtree._pytree import Array
from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.contracts._convertible import CONVERTIBLE
from jaxtree.contracts._market import accrued, knot_times
from jaxtree.methods._elementary import larger, smaller
from jaxtree.methods.exotic._base import Exotic, Value, Valuer
from jaxtree.methods.exotic._grids import diffused, ramp, read, snapped, width_of
from jaxtree.runtime._loops import stored, walk

_STEPS = 384  # that a segment would take if it ran from today
_DEVIATIONS = 5.0
_LEAST_FORWARD = 0.3  # dividends leave the nodes' centre at least this share of the forward
_NEVER = 1e6  # times the face: the price of a call that does not exist


class _Segment(NamedTuple):
    start: Array
    end: Array
    cell: Array
    centre: Array  # the log forward at the start
    drift: Array  # of the nodes, over the whole of it
    steps: Array
    odds: Array


def bond_floor(book: Book) -> Array:
    """The coupons to come and the face, at the risky rate."""
    bond: Any = book.payoff
    due = book.ahead(bond.coupon_times)
    times = jnp.append(jnp.where(due, bond.coupon_times, 0.0), book.expiry)
    sizes = jnp.append(jnp.where(due, bond.coupon_amounts, 0.0), bond.face)
    return jnp.sum(sizes * jnp.exp(-accrued(book.rate, times) - bond.credit_spread * times))


def _accrual(book: Book, end: Array) -> tuple[Array, Array]:
    """For the coupon that is running just before `end`: when it began, and its pace."""
    bond: Any = book.payoff
    times = bond.coupon_times
    coming = jnp.min(jnp.where(times >= end - book.instant, times, jnp.inf))
    began = jnp.max(jnp.where(times < end - book.instant, times, -jnp.inf))
    size, following = (
        jnp.sum(jnp.where(times == coming, bond.coupon_amounts, 0.0)),
        jnp.min(jnp.where(times > coming, times, jnp.inf)),
    )
    coming = jnp.where(coming < jnp.inf, coming, 2 * book.expiry)
    # With no date before it, the first period is as long as the second, but has begun by today.
    first = smaller(2 * coming - jnp.where(following < jnp.inf, following, 2 * coming), 0.0)
    began = jnp.where(began > -jnp.inf, began, first)
    return began, size / larger(coming - began, 1e-30)


def _coupon_on(book: Book, date: Array) -> Array:
    bond: Any = book.payoff
    return jnp.sum(
        jnp.where(jnp.abs(bond.coupon_times - date) <= book.instant, bond.coupon_amounts, 0.0)
    )


def _window(book: Book) -> tuple[Array, Array]:
    bond: Any = book.payoff
    neither = jnp.isnan(bond.call_start) & jnp.isnan(bond.call_end)
    start = jnp.where(
        jnp.isnan(bond.call_start), jnp.where(neither, jnp.inf, -1.0), bond.call_start
    )
    return start, jnp.where(jnp.isnan(bond.call_end), jnp.inf, bond.call_end)


def _call_price(book: Book, allowed: Array, interest: Array) -> Array:
    bond: Any = book.payoff
    return jnp.where(
        allowed, jnp.where(allowed, bond.call_price, 0.0) + interest, _NEVER * bond.face
    )


def _rights(book: Book, date: Array) -> tuple[Array, Array]:
    """The prices of a call and of a put on a date, once any coupon is paid."""
    bond: Any = book.payoff
    last = date >= book.expiry - book.instant  # the last coupon is part of the redemption
    began, pace = _accrual(book, jnp.where(last, date, date + 3 * book.instant))
    interest, (opens, closes) = pace * (date - began), _window(book)
    called = jnp.any(jnp.abs(bond.call_times - date) <= book.instant)
    called |= (date >= opens - book.instant) & (date <= closes + book.instant) & (opens < closes)
    puts = jnp.where(
        jnp.abs(bond.put_times - date) <= book.instant, bond.put_prices + interest, 0.0
    )
    return _call_price(book, called, interest), puts.max()


def _replaced(both: Array, gain: Array, sign: float, cash: Array, share: Array = 1.0) -> Array:
    """Where `gain` is positive someone acts: the value moves by it, and its cash part is `cash`."""
    gained, acts = ramp(gain, width_of(gain))
    return both + share * jnp.stack([sign * gained, acts * (cash - both[1])])


def _on_a_date(book: Book, date: Array, both: Array, spots: Array, cell: Array) -> Array:
    """From just after a date, and any drop in spot, to just before it."""
    bond: Any = book.payoff
    (call, put), shares = _rights(book, date), bond.conversion_ratio * spots
    last = date >= book.expiry - book.instant
    triggered = ramp(jnp.log(spots / larger(bond.call_trigger, 1e-30)), cell)[1]
    called = _replaced(both, both[0] - call, -1, 0.0)
    called = _replaced(
        called, shares - called[0], 1, 0.0, (call < _NEVER * bond.face) | last | (book.american > 0)
    )
    left = _replaced(both, shares - both[0], 1, 0.0, last | (book.american > 0))
    # A holder who may not convert unless called is not called where that would be a favour.
    called = jnp.where((book.american == 0) & ~last & (called[0] > both[0]), both, called)
    both = stored(left + triggered * (called - left))
    both = _replaced(both, put - both[0], 1, put, put > 0)
    return both + jnp.where(last, 0.0, _coupon_on(book, date))


def _at_any_time(
    book: Book, both: Array, spots: Array, call: Array, cell: Array, centre: Array
) -> Array:
    """Conversion, and a call within its window."""
    bond: Any = book.payoff
    half, shares = len(spots) // 2, bond.conversion_ratio * spots
    most = jnp.where(spots >= bond.call_trigger, larger(call, shares), jnp.inf)
    least = jnp.where(book.american > 0, shares, 0.0)
    value = smaller(larger(least, both[0]), most)
    both = jnp.stack([value, jnp.where((least > both[0]) | (most < both[0]), 0.0, both[1])])
    level = _barrier(book, call)
    beyond = half + (jnp.log(level) - centre) / cell - jnp.arange(len(spots))
    x, edge = (
        smaller(larger(beyond, 0.0), 1.0),
        jnp.stack([larger(call, bond.conversion_ratio * level), 0 * level])[:, None],
    )
    wide = jnp.pad(both, ((0, 0), (2, 0)), mode="edge")
    parabola = (2 * edge + x * (2 * (x + 2) * wide[:, 1:-1] - (x + 1) * wide[:, :-2])) / (
        (x + 1) * (x + 2)
    )
    return jnp.where(
        (beyond > 0) & (beyond <= 1) & (parabola[0] < value),
        larger(parabola, jnp.stack([least, 0 * least])),
        both,
    )


def _barrier(book: Book, call: Array) -> Array:
    bond: Any = book.payoff
    return jnp.where(
        bond.call_trigger > 0, bond.call_trigger, call / larger(bond.conversion_ratio, 1e-9)
    )


@dataclasses.dataclass(frozen=True)
class ConvertibleLattice(Exotic):
    supports = frozenset(
        {CONVERTIBLE, has.EARLY_EXERCISE, has.SPOT_DROP, has.PROPORTIONAL, has.RATE_CURVE}
    )
    needs = frozenset({CONVERTIBLE})

    @property
    def tile(self) -> int:
        return 16

    @property
    def footprint(self) -> int:
        return 16 * self.sized(_STEPS, 1)

    def _segment(self, book: Book, dates: Array, end: Array) -> _Segment:
        steps, vol, due = self.sized(_STEPS, 1), book.tree.vol, book.dividends_due()
        start = jnp.max(jnp.where(dates < end - book.instant, dates, 0.0), initial=0.0)

        def growth(time: Array) -> Array:
            return accrued(book.rate, time) - accrued(book.carry, time)

        paid = due.times < end - book.instant
        kept = larger(
            1 - jnp.sum(paid * due.amounts * jnp.exp(-growth(due.times))) / book.spot,
            _LEAST_FORWARD,
        )
        centre = (
            jnp.log(book.spot * kept * jnp.prod(1 - paid * due.fractions))
            + growth(start)
            - vol**2 * start / 2
        )
        cell, count = (
            vol * jnp.sqrt(3 * end / steps * jnp.ceil(4 / kept - 0.5) / 4),
            jnp.ceil(lax.stop_gradient(steps * (end - start) / end) - 1e-6),
        )
        odds = vol**2 * (end - start) / larger(count, 1.0) / (2 * cell**2)
        drift = growth(end) - growth(start) - count * jnp.log1p(4 * odds * jnp.sinh(cell / 2) ** 2)
        bond: Any = book.payoff
        parity = jnp.log(bond.face / larger(bond.conversion_ratio, bond.face / book.spot / 100))
        centre = snapped(centre + drift, parity, cell) - drift
        return _Segment(start, end, cell, centre, drift, larger(count, 1.0), odds)

    def _through(self, book: Book, segment: _Segment, both: Array, table: Array) -> Array:
        bond: Any = book.payoff
        start, end, cell, centre, drift, steps, odds = segment
        (began, pace), (opens, closes) = _accrual(book, end), _window(book)
        is_open = (start >= opens - book.instant) & (end <= closes + book.instant)
        discount = jnp.exp((accrued(book.rate, start) - accrued(book.rate, end)) / steps)
        lost = jnp.expm1(-bond.credit_spread * (end - start) / steps)
        terms = stored((began, pace, is_open, discount, lost))

        def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
            level, (began, pace, is_open, discount, lost) = state[0] - 1, terms
            both = diffused(state[1], odds)
            share = level / steps
            call = _call_price(book, is_open, pace * (start + (end - start) * share - began))
            moved, call = stored((jnp.exp(drift * share), call))
            both = stored(discount * (both + lost * both[1]))
            return level, _at_any_time(
                book, both, table * moved, call, cell, centre + drift * share
            )

        return walk(lambda state: state[0] > 0, step, (steps, both), self.sized(_STEPS, 1))[1]

    def valuer(self, book: Book) -> Valuer:
        bond: Any = book.payoff
        half, due = (
            math.ceil(_DEVIATIONS * math.sqrt(self.sized(_STEPS, 1) / 3)),
            book.dividends_due(),
        )
        places = jnp.arange(-half, half + 1.0)
        own = [
            bond.coupon_times,
            bond.call_times,
            bond.put_times,
            due.times,
            jnp.stack(_window(book)),
        ]
        dates = jnp.concatenate([*own, knot_times(book.rate), knot_times(book.dividend_yield)])

        def one_segment(state: tuple[_Segment, Array]) -> tuple[_Segment, Array]:
            later, both = state
            end = jnp.where(later.start > 0, later.start, book.expiry)
            segment = stored(self._segment(book, dates, end))
            table = stored(jnp.exp(segment.centre + places * segment.cell))
            spots, now = table * jnp.exp(segment.drift), jnp.abs(due.times - end) <= book.instant
            fallen = spots * jnp.prod(1 - now * due.fractions) - jnp.sum(now * due.amounts)
            place = half + (jnp.log(larger(fallen, 1e-3 * spots)) - later.centre) / later.cell
            both = stored(read(both, stored(larger(place, 0.0)), 4))
            both = stored(_on_a_date(book, end, both, spots, segment.cell))
            return segment, self._through(book, segment, both, table)

        after = self._segment(book, dates, book.expiry)._replace(start=book.expiry)
        state = after, jnp.full((2, len(places)), bond.face + _coupon_on(book, book.expiry))
        today, both = walk(lambda state: state[0].start > 0, one_segment, state, len(dates) + 1)
        call, put = _rights(book, jnp.zeros_like(book.expiry))
        # Only the nodes on this side of a call's barrier are read.
        edge = half + (jnp.log(_barrier(book, call)) - today.centre) / today.cell
        last = lax.stop_gradient(
            jnp.where(
                _barrier(book, call) > book.spot, smaller(jnp.floor(edge), 2 * half), 2 * half
            )
        )

        def bounds(spot: Array) -> tuple[Array, Array]:
            shares = bond.conversion_ratio * spot
            least = larger(put, jnp.where(book.american > 0, shares, 0.0))
            return least, jnp.where(
                spot >= bond.call_trigger, larger(larger(call, shares), least), jnp.inf
            )

        least, most = bounds(jnp.exp(today.centre + places * today.cell))
        rounding = 64 * jnp.finfo(both.dtype).eps * both[0]
        # 1 at the nodes where the holder waits, and at those where the issuer does.
        waits = jnp.stack([both[0] > least + rounding, both[0] < most - rounding]).astype(
            both.dtype
        )

        def value(spot: Array, _: Array) -> Value:
            place = half + (jnp.log(spot)[None] - today.centre) / today.cell
            (held, cash), (least, most) = read(both, place, 6, last)[:, 0], bounds(spot)
            holder, issuer = read(waits, place, 2)[:, 0]
            leaves, is_called = (
                (held <= least) | (holder == 0),
                (held >= most) | (issuer == 0) | (most <= least),
            )
            price = jnp.where(leaves, least, jnp.where(is_called, most, held))
            return Value(price, leaves | is_called, bond.credit_spread * cash)

        return value
