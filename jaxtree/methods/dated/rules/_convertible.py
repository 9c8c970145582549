"""Convertible bonds, by Tsiveriotis and Fernandes (1998) as Ayache, Forsyth and Vetzal state it.

A bond has two rows: the part of its value that the issuer will pay in cash, which is discounted at
the rate plus the credit spread, and the rest. A call window acts as a barrier, at the trigger or
where the shares are worth the call price. Its anchor moves with the accrued coupon.

The model takes a call's proceeds for riskless, so that a call can seem a favour to the holder. Two
things guard against that. A call at maturity is a redemption, and stays risky. And two more rows
carry the same bond with no call, whose price is about the most that this one can have.
"""

from __future__ import annotations

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.contracts._convertible import CONVERTIBLE, accrual, call_window, coupon_on, rights_on
from jaxtree.core._pytree import Array
from jaxtree.methods._elementary import larger
from jaxtree.methods._exercise import gain_and_survival
from jaxtree.methods._method import with_least_vol
from jaxtree.methods.dated import _resolution as resolution
from jaxtree.methods.dated import _sampling as sampling
from jaxtree.methods.dated._contract import DatedContract, SegmentEnd, StepRule
from jaxtree.methods.dated._hints import Hints
from jaxtree.methods.dated._nodes import Anchors
from jaxtree.methods.dated._segment import Level, Rolling, Segment, nudge, unless_event
from jaxtree.methods.dated._time_change import change_of
from jaxtree.methods.dated._today import Today, Window
from jaxtree.runtime._loops import stored

_NEVER = 1e6  # times the face: the price of a call that does not exist
_MOST_FAVOUR = 1e-3  # of the face. The model's usual answers do lie a few cents above that bound
_APART = 0.95  # of the call price: a trigger nearer than this shares its cell, and needs no anchor


class _Bonds(NamedTuple):
    """Each field is [2, ...]: for the bond, and for the one with no call."""

    value: Array
    cash: Array

    @classmethod
    def of(cls, rows: Array) -> _Bonds:
        return cls(rows[:2] + rows[2:], rows[2:])

    def rows(self) -> Array:
        return jnp.concatenate(stored([self.value - self.cash, self.cash]))

    def may_be_called(self) -> Array:
        return np.array([True, False]).reshape(2, *[1] * (self.value.ndim - 1))

    def ended(self, where: Array, value: Array, cash: Array = 0.0) -> _Bonds:
        return _Bonds(jnp.where(where, value, self.value), jnp.where(where, cash, self.cash))


class _BondHints(Hints):
    bulk, usual_steps = 3, 256.0
    has_anchors = anchors_move = True

    def anchors(self, segment: Segment) -> Anchors:
        terms, (is_open, calls) = self.book.payoff, self.contract.calls_within(segment)
        apart = is_open & (terms.call_trigger * terms.conversion_ratio < _APART * calls[0])
        trigger = jnp.where(apart, terms.call_trigger, 0.0)
        barriers = jnp.where(is_open, self.contract.barrier(calls), jnp.inf)
        return Anchors(*(jnp.stack([trigger, barrier]) for barrier in barriers))

    def forgone(self, interest: Array, income: Array) -> Array:
        return self.book.american * larger(income, 0.0)

    def need(self) -> Array:
        terms = self.book.payoff
        dates = jnp.append(terms.call_times, terms.put_times)
        kinks = resolution.need_for_kinks(self.contract, dates)
        is_tied = call_window(terms)[0] < jnp.inf
        return larger(larger(kinks, is_tied * resolution.need_to_stand_still(self.book)), 1.0)


class ConvertibleBond(DatedContract):
    supports = (
        has.CURVES | has.DIVIDENDS | has.CLOCKS | {CONVERTIBLE, has.EARLY_EXERCISE, has.LOCAL_VOL}
    )
    needs, hinting = frozenset({CONVERTIBLE}), _BondHints

    @classmethod
    def of(cls, book: Book) -> Self:
        return super().of(with_least_vol(book))

    @property
    def _terms(self) -> Any:
        return self.book.payoff

    @property
    def rows(self) -> int:
        return 4

    def credit_spreads(self) -> Array:
        return self._terms.credit_spread * jnp.array([0, 0, 1, 1])

    def dates(self) -> Array:
        return self.on_lattice(self._own_dates())

    def _date_of(self, time: Array) -> Array:
        """On the calendar, which its terms keep; exactly, if it is one of theirs."""
        if not change_of(self.book):
            return time
        own = jnp.append(self._own_dates(), self.book.expiry)
        found = jnp.max(jnp.where(self.book.falls_on(self.on_lattice(own), time), own, -1.0))
        return jnp.where(found > 0, found, self.on_calendar(time))

    def _own_dates(self) -> Array:
        terms = self._terms
        # Within each coupon's period, the accrued coupon may lift the call price past the trigger.
        began, pace = jax.vmap(accrual, (None, None, 0))(terms, self.book, terms.coupon_times)
        shortfall = terms.call_trigger * terms.conversion_ratio - terms.call_price
        meets = began + shortfall / larger(pace, 1e-9)
        counts = (meets > call_window(terms)[0]) & (meets < terms.coupon_times)
        counts &= shortfall > 1e-4 * terms.call_price
        own = (terms.coupon_times, terms.call_times, terms.put_times, jnp.stack(call_window(terms)))
        return jnp.concatenate([*own, jax.lax.stop_gradient(jnp.where(counts, meets, 0.0))])

    def calls_within(self, segment: Segment) -> tuple[Array, Array]:
        """Whether the window is open, and the call's price at the segment's start and end."""
        book, terms, (opens, closes) = self.book, self._terms, call_window(self._terms)
        start, end = self._date_of(segment.start), self._date_of(segment.end)
        is_open = (start >= opens - book.instant) & (end <= closes + book.instant)
        is_open = unless_event(segment, is_open, False)
        began, pace = accrual(terms, book, end)
        prices = terms.call_price + pace * (jnp.stack([start, end]) - began)
        return is_open, jnp.where(is_open, prices, _NEVER * terms.face)

    def barrier(self, call: Array) -> Array:
        """The spot from which a called holder converts."""
        return larger(self._terms.call_trigger, call / larger(self._terms.conversion_ratio, 1e-9))

    def at_expiry(self, spots: Array) -> Array:
        owed = self._terms.face + coupon_on(self._terms, self.book, self.book.expiry)
        return jnp.tensordot(owed * jnp.array([0, 0, 1, 1]), jnp.ones_like(spots), 0)

    def on_date(self, date: SegmentEnd) -> Array:
        book, terms, spots = self.book, self._terms, date.nodes.spots()
        is_open, (_, call_before) = self.calls_within(date.segment)
        now = self._date_of(date.segment.end)
        if change_of(book):  # an event's start has the date of its end, whose turn comes first
            is_own = jnp.any(book.falls_on(jnp.append(self.dates(), book.expiry), date.segment.end))
            now -= 4 * book.instant * ~is_own
        call, put = rights_on(terms, book, now, _NEVER * terms.face)
        coupon = jnp.where(date.is_expiry, 0.0, coupon_on(terms, book, now))
        call, call_before, put, coupon = stored((call, call_before, put, coupon))

        def rule(held: Array, spots: Array) -> Array:
            bonds, shares = _Bonds.of(held), terms.conversion_ratio * spots
            triggered = bonds.may_be_called() & (spots >= terms.call_trigger)

            def called(bonds: _Bonds, call: Array) -> _Bonds:
                # At a tie, as with a put at the same price, the issuer has nothing to gain.
                most, redeemed = larger(call, shares), date.is_expiry & (call >= shares)
                gains = triggered & (bonds.value > most * (1 + nudge(spots)))
                return bonds.ended(gains, most, jnp.where(redeemed, call, 0.0))

            bonds, may_convert = called(bonds, call), date.is_expiry | (book.american > 0)
            bonds = bonds.ended(may_convert & (shares > bonds.value), shares)
            bonds = bonds.ended(put > bonds.value, put, put)
            # An open window lets the issuer call an instant before the coupon or the put, too.
            return called(_Bonds(bonds.value + coupon, bonds.cash + coupon), call_before).rows()

        held = self.held(date)
        at_nodes = stored(held(spots))
        cuts = self._cuts(spots, _Bonds.of(at_nodes).value, call, put)
        values, corrections = sampling.sampled(rule, held, spots, at_nodes, cuts)
        barrier, is_called = date.nodes.numbers[1], np.array([[True], [False]] * 2)
        reflected = corrections + sampling.mirrored(corrections, barrier)
        reflected *= jnp.arange(len(spots)) < barrier
        return values + jnp.where(is_called & is_open & (barrier > 0), reflected, corrections)

    def _cuts(self, spots: Array, held: Array, call: Array, put: Array) -> list[Array]:
        """Where someone's choice changes on a date, and the cash part jumps."""
        terms, ratio = self._terms, self._terms.conversion_ratio
        levels = jnp.stack([self.barrier(call), terms.call_trigger, put / larger(ratio, 1e-9)])
        gaps = stored(jnp.concatenate([held[:1] - call, held - put, held - ratio * spots]))
        crossed = jax.vmap(sampling.crossings, (0, None, None))(gaps, spots, 1e-5 * terms.face)
        at_levels, crossed = stored((sampling.cut_at(spots, levels[:, None]), crossed))
        return [sampling.first_of(*cuts) for cuts in (at_levels, crossed[:3], crossed[3:])]

    def step_rule(self, rolling: Rolling, chooses: bool) -> StepRule:
        book, terms, segment = self.book, self._terms, rolling.segment
        is_open, calls = stored(jax.vmap(ConvertibleBond.calls_within)(self, segment))
        rise, american = calls[:, 1] - calls[:, 0], book.american > 0
        years = jax.vmap(ConvertibleBond.years_in)(self, segment)
        lost = stored(jnp.expm1(terms.credit_spread * years / rolling.steps))

        def shared(level: Level) -> list[Array]:
            call = calls[:, 0] + rise * level.elapsed
            dearer = (
                level.cash * rise / rolling.steps - (call + rise / rolling.steps) * level.interest
            )
            touch = level.cash * (1 - nudge(call))
            levels = [touch * self.barrier(call), touch * terms.call_trigger]
            return [level.share, level.income, level.elapsed, level.cash * call, dearer, *levels]

        def apply(held: Array, diffusion: Array, shared: Array) -> Array:
            share, income, elapsed, call, dearer, barrier, trigger = shared
            table, (value, cash) = rolling.table(elapsed), (bonds := _Bonds.of(held))
            spots = share * table + rolling.escrow
            forgone = terms.conversion_ratio * income * table
            shares, may_call = terms.conversion_ratio * spots, is_open & (spots >= trigger)
            may_call &= bonds.may_be_called()
            # Of the holder and the issuer, only the one who is nearer to acting is asked.
            calls = may_call & (spots < barrier) & (~american | (call - value < value - shares))
            excess = jnp.where(calls, call - value, value - shares)
            cost = jnp.where(calls, dearer - lost * cash, american * (forgone + lost * cash))
            gain, survives = gain_and_survival(excess, cost)
            bonds = _Bonds(value + jnp.where(calls, -gain, gain), cash * survives)
            # At an anchor the call's price has a kink, and the issuer has no cost to weigh.
            at_anchor = (spots >= barrier) | (spots <= trigger * (1 + 2 * nudge(call)))
            most = larger(call, shares)
            forced = (value > most) | (american & (shares >= call * (1 - nudge(call))))
            return bonds.ended(may_call & at_anchor & forced, most).rows()

        return StepRule(shared, apply)

    def today(self, window: Window, with_slopes: bool) -> Today:
        book, terms, spots = self.book, self._terms, window.spots
        call, put = rights_on(terms, book, jnp.zeros_like(book.expiry), _NEVER * terms.face)
        ratio, rounding = terms.conversion_ratio, window.rounding(terms.face)
        shares, flat = ratio * jnp.array([window.spot, 1, 0]), jnp.array([1.0, 0, 0])

        def priced(bond: _Bonds, call: Array) -> Today:
            is_shares = (book.american > 0) & (jnp.abs(bond.value - ratio * spots) < rounding)
            held, cash = window.terms_beside(bond.value, is_shares), window.terms(bond.cash)[0]
            most = jnp.where(shares[0] > call, shares, call * flat)
            at_most = window.on_both_sides(bond.value > larger(call, ratio * spots) - rounding)
            called = (window.spot >= terms.call_trigger) & ((held[0] >= most[0]) | at_most)
            found = jnp.where(called, most, held)
            converts = ((book.american > 0) & (shares[0] >= found[0])) | window.on_both_sides(
                is_shares
            )
            found = jnp.where(converts, shares, found)
            ended = called | converts | (put > found[0])
            return Today(
                jnp.where(put > found[0], put * flat, found), ended, terms.credit_spread * cash
            )

        both = jax.vmap(priced)(_Bonds.of(window.values), jnp.array([call, _NEVER * terms.face]))
        both = both._replace(terms=both.terms.at[1, 0].add(_MOST_FAVOUR * terms.face))
        binds = both.terms[1, 0] < both.terms[0, 0]
        return jax.tree.map(lambda pair: jnp.where(binds, pair[1], pair[0]), both)
