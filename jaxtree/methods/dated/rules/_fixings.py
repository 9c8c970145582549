"""Asians and lookbacks by their plain rules, for any model, dividends and curves.

Each row of values is for one level of the average or the extreme, and a fixing moves between the
rows by interpolation. On an ex-date, a fixing sees spot after its drop.
"""

from __future__ import annotations

import dataclasses
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtree.contracts import _features as has
from jaxtree.contracts._averages import ASIAN, LOOKBACK
from jaxtree.contracts._book import Book
from jaxtree.contracts._market import accrued
from jaxtree.core._numerics import between_states
from jaxtree.core._pytree import Array
from jaxtree.methods._elementary import larger
from jaxtree.methods._exercise import exercised_step
from jaxtree.methods._method import flat_theta, with_least_life
from jaxtree.methods.dated import _resolution as resolution
from jaxtree.methods.dated import _sampling as sampling
from jaxtree.methods.dated._contract import DatedContract, SegmentEnd, StepRule
from jaxtree.methods.dated._hints import Hints
from jaxtree.methods.dated._segment import Level, Rolling, Segment
from jaxtree.methods.dated._today import Today, Window
from jaxtree.runtime._derivatives import taylor_terms
from jaxtree.runtime._loops import stored


class _FixingHints(Hints):
    bulk, narrowing, capacities = 64, 8, (1, 4)

    def need(self) -> Array:
        return jnp.clip(
            resolution.need_for_kinks(self.contract, self.contract.dates(), 6.0), 1.0, 4.0
        )


class _OnFixings(DatedContract):
    grid: Array = dataclasses.field(default=None)  # of the state, once it is `ready`

    hinting = _FixingHints
    count: ClassVar[int]  # of its rows

    @classmethod
    def of(cls, book: Book) -> Self:
        return super().of(with_least_life(book))

    # What an Asian and a lookback each say of their state.

    def _grid(self, total_vol: Array) -> Array:
        raise NotImplementedError

    def _today(self, spot: Array) -> Array:
        """Before any fixing today."""
        raise NotImplementedError

    def _branches(self, state: Array, spot: Array, fixings: Array) -> tuple[Array, Array, Array]:
        """After so many fixings at a spot: the state is the first, or else the second where the
        third is above 0."""
        raise NotImplementedError

    def _level(self, state: Array, fixed: Array) -> Array:
        """The average or the extreme, once so many of the fixings to come are past."""
        raise NotImplementedError

    def _has_level(self, fixed: Array) -> Array:
        return jnp.array(True)

    # The rules.

    @property
    def _terms(self) -> Any:
        return self.book.payoff

    @property
    def rows(self) -> int:
        return self.count

    def ready(self) -> Self:
        book = lax.stop_gradient(self.book)
        drift = jnp.abs(accrued(book.rate, book.expiry) - accrued(book.carry, book.expiry))
        drift += jnp.sum(book.dividends_due().amounts / book.spot + book.dividends_due().fractions)
        total_vol = resolution.total_vol_until(book, book.expiry) + drift / 4
        return self._with(grid=lax.stop_gradient(self._grid(larger(total_vol, 0.002))))

    def _times(self) -> Array:
        return self.on_lattice(self._terms.times)

    def dates(self) -> Array:
        bermudan = self.book.bermudan
        return jnp.append(self._times(), jnp.zeros(0) if bermudan is None else bermudan.times)

    def _gain(self, level: Array, spot: Array) -> Array:
        book = self.book
        return book.sign * (spot - level if self._terms.floating else level - book.strike)

    def on_date(self, date: SegmentEnd) -> Array:
        book, now, spots = self.book, date.segment.end, date.nodes.spots()
        fixings = jnp.sum(book.falls_on(self._times(), now)).astype(now.dtype)
        fixed = jnp.sum(self._times() < now - book.instant) + fixings
        fallen, chooses = date.segment.fallen(spots, date.nodes.risky[0]), book.american > 0
        if book.bermudan is not None:
            chooses = jnp.any(book.falls_on(book.bermudan.times, now))
        chooses = date.is_expiry | (chooses & self._has_level(fixed))
        held = stored(self.held(date)(spots))
        first, second, side = self._branches(self.grid[:, None], fallen, fixings)
        read = jax.vmap(between_states, (None, 1, 1), 1)

        def branch(state: Array) -> list[Array]:
            state = jnp.broadcast_to(state, (len(state), len(spots)))
            kept, gain = read(self.grid, held, state), self._gain(self._level(state, fixed), fallen)
            pair = kept, jnp.where(chooses, gain - kept, -1.0)
            return [jnp.broadcast_to(x, held.shape) for x in pair]

        def after(parts: Array) -> Array:
            values = parts[1] + larger(parts[2], 0.0)
            if second is not None:
                values = jnp.where(parts[5] > 0, parts[3] + larger(parts[4], 0.0), values)
            return values

        def rule(parts: Array, _: Array) -> Array:
            return (larger(after(parts), parts[0]) if book.may_be_american else after(parts))[None]

        def one_row(parts: Array) -> Array:
            gaps = [*parts[2::2], *parts[5:], *[parts[0] - after(parts)] * book.may_be_american]
            noise = 64 * jnp.finfo(spots.dtype).eps * book.spot
            cuts = [sampling.crossings(gap, None, noise) for gap in gaps]
            values, corrections = sampling.sampled(rule, None, spots, parts, cuts)
            return (values + corrections)[0]

        # An American may also exercise an instant before the fixing and the drop.
        sooner = self._gain(self._level(self.grid[:, None], fixed - fixings), spots)
        may = (book.american > 0) & self._has_level(fixed - fixings)
        parts = [jnp.where(may, sooner, -book.spot) + 0 * held, *branch(first)]
        parts += [] if second is None else [*branch(second), side]
        return jax.vmap(one_row, 1)(stored(jnp.stack(parts)))

    def step_rule(self, rolling: Rolling, chooses: bool) -> StepRule:
        if not chooses:
            return StepRule(lambda level: [], lambda held, *_: held)

        def terms(self: _OnFixings, segment: Segment) -> tuple[Array, Array]:
            fixed = jnp.sum(self._times() < segment.end - self.book.instant)
            may = (self.book.american > 0) & self._has_level(fixed)
            return self._gain(self._level(self.grid, fixed), 0.0)[:, None], may

        amounts, may = stored(jax.vmap(terms, out_axes=-1)(self, rolling.segment))
        shares = self.book.sign * self._terms.floating

        def apply(held: Array, diffusion: Array, shared: Array) -> Array:
            cash, interest, share, income = shared
            risky = shares * rolling.first
            pays = amounts * cash + risky * share + shares * rolling.escrow
            cost = may * (amounts * interest + risky * income) + 0 * held
            return exercised_step(held, pays, cost / 2, diffusion - rolling.drift * risky * share)

        def shared(level: Level) -> list[Array]:
            return [level.cash, level.interest, level.share, level.income]

        return StepRule(shared, apply)

    def today(self, window: Window, with_slopes: bool) -> Today:
        book, spot = self.book, window.spot
        price, delta, gamma = jax.vmap(window.terms)(window.values).T
        fixings = jnp.sum(self._terms.times == 0).astype(spot.dtype)
        may = book.exercisable_now() & self._has_level(fixings)

        def parts(at: Array, seen: Array) -> tuple[Array, Array]:
            first, second, side = self._branches(self._today(seen), seen, fixings)
            state = first if second is None else jnp.where(side > 0, second, first)
            rows = price + (at - spot) * (delta + (at - spot) * gamma / 2)
            held = larger(between_states(self.grid, rows, state), 0.0)
            return held, jnp.where(may, self._gain(self._level(state, fixings), at), 0.0)

        def value(at: Array, seen: Array) -> Array:
            return larger(*parts(at, seen))

        if not with_slopes:
            return Today(value(spot, spot)[None])
        # As time passes the path so far stays as it is, so the equation holds it still.
        still, (held, gain) = taylor_terms(lambda at: value(at, spot), spot), parts(spot, spot)
        theta = flat_theta(book, still, gain > held)
        return Today(taylor_terms(lambda at: value(at, at), spot), theta=theta)


class AsianByRules(_OnFixings):
    """The state is what the average, or its log, would come to if spot stayed where it is today."""

    supports = has.ONE_FACTOR - has.BARRIERS - has.PAYOFFS | {ASIAN}
    needs, count = frozenset({ASIAN}), 160

    def _term(self, spot: Array) -> Array:
        """Of the sum, against today's spot."""
        ratio = spot / lax.stop_gradient(self.book.spot)
        return jnp.log(ratio) if self._terms.average == "geometric" else ratio - 1

    def _counts(self) -> tuple[Array, Array]:
        """Of the fixings to come, and of all."""
        to_come = jnp.sum(self._terms.times < jnp.inf).astype(self.book.spot.dtype)
        return to_come, to_come + self._terms.past_count

    def _grid(self, total_vol: Array) -> Array:
        (to_come, count), spot = self._counts(), self.book.spot
        places = (np.sinh(np.linspace(-2.2, 2.2, self.count)) / np.sinh(2.2)).astype(spot.dtype)
        moved = self._term(spot * jnp.exp(jnp.minimum(4.5 * total_vol, 4.0) * places))
        return self._today(spot) + larger(to_come, 1.0) / count * moved

    def _today(self, spot: Array) -> Array:
        terms = self._terms
        past = self._term(jnp.where(terms.past_count > 0, terms.past_average, self.book.spot))
        return past * terms.past_count / self._counts()[1]

    def _branches(self, state: Array, spot: Array, fixings: Array) -> tuple[Array, Array, Array]:
        return state + fixings * self._term(spot) / self._counts()[1], None, None

    def _level(self, state: Array, fixed: Array) -> Array:
        mean = state * self._counts()[1] / larger(self._terms.past_count + fixed, 1.0)
        ratio = jnp.exp(jnp.minimum(mean, 20)) if self._terms.average == "geometric" else 1 + mean
        return lax.stop_gradient(self.book.spot) * ratio

    def _has_level(self, fixed: Array) -> Array:
        return self._terms.past_count + fixed > 0


class LookbackByRules(_OnFixings):
    """The state is the maximum, or minus the minimum. A fixed strike counts as one so far."""

    supports = has.ONE_FACTOR - has.BARRIERS - has.PAYOFFS | {LOOKBACK}
    needs, count = frozenset({LOOKBACK}), 96

    @property
    def _side(self) -> Array:
        return self._terms._side(self.book)  # noqa: SLF001

    def _grid(self, total_vol: Array) -> Array:
        spot, side = self.book.spot, self._side
        first = side * self._today(spot)
        ahead = larger(side * jnp.log(spot / first), 0.0)
        # One row lies behind today's, so that its slope is the cubic's.
        places = (np.sinh(np.arange(-1, self.count - 1) / 48) / np.sinh(2)).astype(spot.dtype)
        return side * first * jnp.exp(side * (jnp.minimum(6 * total_vol, 5.0) + ahead) * places)

    def _today(self, spot: Array) -> Array:
        terms, side = self._terms, self._side
        state = side * jnp.where(jnp.isnan(terms.extreme), spot, terms.extreme)
        return state if terms.floating else larger(state, side * larger(self.book.strike, 1e-9))

    def _branches(self, state: Array, spot: Array, fixings: Array) -> tuple[Array, Array, Array]:
        own = self._side * spot + jnp.zeros_like(state)[:1] if state.ndim else self._side * spot
        return state, own, jnp.where(fixings > 0, own - state, -1.0)

    def _level(self, state: Array, fixed: Array) -> Array:
        return self._side * state
