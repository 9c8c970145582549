"""Calls and puts on the dated lattice: with dividends, exercise dates, curves or a local vol."""

from __future__ import annotations

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from jaxtree.contracts import _features as has
from jaxtree.contracts._market import accrued, pace_range, short_rate
from jaxtree.core._pytree import Array
from jaxtree.methods._elementary import fade_out, larger, smaller
from jaxtree.methods._exercise import beside_boundary, exercised_step, layer_scale
from jaxtree.methods.dated import _sampling as sampling
from jaxtree.methods.dated._contract import DatedContract, SegmentEnd, StepRule
from jaxtree.methods.dated._hints import Hints
from jaxtree.methods.dated._nodes import DEVIATIONS
from jaxtree.methods.dated._resolution import need_for_kinks, total_vol_until
from jaxtree.methods.dated._segment import Level, Rolling, Segment, risky_spot
from jaxtree.methods.dated._time_change import change_of
from jaxtree.methods.dated._today import Today, Window
from jaxtree.runtime._derivatives import taylor_terms
from jaxtree.runtime._loops import either, if_any, stored

_LISTED = 160.0  # steps; nodes that follow the forward have a smaller error than still ones
_SHORTEST = 0.4  # of those: against a rough gamma, where a short life's price would need fewer
_BESIDE_EVENTS = 2.0  # of those: against an error of over 1% in the slope in the events' moves


class CallHints(Hints):
    crowds = True

    def __init__(self, contract: CallOrPut):
        super().__init__(contract)
        self.has_quick_step = self.book.may_be_american
        self.usual_steps = Hints.usual_steps if self.may_stand_still else _LISTED

    def may_choose(self, segment: Segment) -> Array:
        """Whether waiting has a cost at any spot within reach."""
        book, segment = lax.stop_gradient((self.book, segment))
        if self.may_stand_still:
            return book.american > 0
        rate, carry = pace_range(book.rate), pace_range(book.carry)
        reach = segment.total_vol * (DEVIATIONS + segment.total_vol / 2) + larger(
            segment.growth, 0.0
        )
        for_calls = larger(carry[1], 0.0) * jnp.exp(segment.centre + reach) > rate[0] * book.strike
        for_puts = (rate[1] > 0) | (carry[0] < 0)
        return (book.american > 0) & jnp.where(book.call > 0, for_calls, for_puts)

    def has_boundary(self) -> Array:
        """A call needs a yield that rivals the rate."""
        book = self.book
        rivals = 4 * short_rate(book.carry) > short_rate(book.rate)
        return (book.american > 0) & ((book.call == 0) | rivals)

    def forgone(self, interest: Array, income: Array) -> Array:
        """A put forgoes the rate, and a call the yield."""
        sign = self.book.sign
        return self.book.american * jnp.maximum(jnp.maximum(sign * income, -sign * interest), 0.0)

    def _nearness(self) -> Array:
        """1 beside today's exercise boundary or beyond it, and 0 well short of it.

        In deviations, the boundary lies about sqrt(2 log(total vol / interest)) - 0.7 deep.
        """
        book, total_vol = self.book, total_vol_until(self.book, self.book.expiry)
        forgone = self.forgone(*(accrued(x, book.expiry) for x in (book.rate, book.carry)))
        depth = book.sign * jnp.log((book.spot + 1e-30) / (book.strike + 1e-30)) / total_vol
        boundary = jnp.sqrt(2 * jnp.log1p(total_vol / (forgone + 1e-9))) - 0.7
        return self.has_boundary() * fade_out((boundary - depth - 0.15) / 0.6)

    def need(self) -> Array:
        least = jnp.full_like(self.book.spot, 1.0 if self.may_stand_still else _SHORTEST)
        if (change := change_of(self.book)) and change.events.size:
            least = jnp.maximum(least, _BESIDE_EVENTS * self._nearness())
        if self.book.bermudan is None:
            return least
        return jnp.maximum(least, need_for_kinks(self.contract, self.book.bermudan.times))

    def kink(self, segment: Segment) -> Array:
        """It lies above the strike by the dividends to come.

        A put waits for all of them. A call escapes those after its next chance to be exercised.
        """
        book, now = self.book, segment.end - self.book.instant
        chance = jnp.where(book.american > 0, now, jnp.inf)
        if book.bermudan is not None:
            times = jnp.append(book.bermudan.times, book.expiry)
            chance = jnp.min(jnp.where(times >= now, times - book.instant, jnp.inf))
        times, amounts, fractions, _ = book.dividends_due()
        counts = (times >= now) & ((book.call == 0) | (times < chance))
        to_come = jnp.sum(jnp.where(counts, amounts + fractions * book.strike, 0.0))
        return book.strike + to_come - segment.escrow


class CallOrPut(DatedContract):
    supports = has.ONE_FACTOR - has.BARRIERS - has.PAYOFFS
    hinting = CallHints

    def dates(self) -> Array:
        if self.book.bermudan is not None:
            return self.book.bermudan.times
        if not ((change := change_of(self.book)) and change.events.size):
            return jnp.zeros(0)
        # A step that straddles the end of a near event would make the slope in its move rough.
        ends = jnp.where(change.lengths > 0, change.starts + change.lengths, self.book.expiry)
        return jnp.where(self.hints.has_boundary(), ends.min(), 0.0)[None]

    def may_exercise(self, date: Array) -> Array:
        book = self.book
        if book.bermudan is None:
            return book.american > 0
        return jnp.any(book.falls_on(jnp.append(book.bermudan.times, book.expiry), date))

    def gain(self, spots: Array, discount: Array = 1.0) -> Array:
        """What exercise pays, with no floor. The spots have that `discount` in them already."""
        return self.book.sign * (spots - self.book.strike * discount)

    def choice_on(self, segment: Segment, is_expiry: Array) -> tuple[Array, Array]:
        """Whether it chooses at a segment's end, and whether only after any dividend then."""
        book, may = self.book, self.may_exercise(segment.end)
        escapes = may & (book.call > 0)  # only a call that may be exercised escapes the drop
        # An American's steps see to its exercise, but for a call's last chance before a drop.
        drops = segment.drop + (0.0 if segment.fraction is None else segment.fraction) > 0
        return is_expiry | jnp.where(book.american > 0, escapes & drops, may), is_expiry & ~escapes

    def on_date(self, date: SegmentEnd) -> Array:
        """Expiry is one more date to exercise, with nothing held."""
        book, segment, spots = self.book, date.segment, date.nodes.spots()
        uneven, fallen = has.LOCAL_VOL in book.features, segment.fallen(spots, 0.0)
        read = sampling.interpolant if uneven else sampling.smooth_interpolant
        held = either(
            date.is_expiry,
            lambda: 0 * date.values[0],
            lambda: read(date.later, date.values)(fallen)[0],
        )
        chooses, sees_drop = self.choice_on(segment, date.is_expiry)
        gain = self.gain(jnp.where(sees_drop, fallen, spots))

        def chosen() -> Array:
            excess = stored(jnp.where(chooses, gain - held, -1.0))
            most = None if book.bermudan is None else stored(self._most_gained(date, spots))

            def gained(at: Callable[[Array], Array]) -> Array:
                return larger(at(excess) if most is None else smaller(at(excess), at(most)), 0.0)

            def gap(between: Callable[[Array], Array]) -> Array:
                return (gained(between) - between(at_nodes))[None]

            at_nodes, cuts = gained(lambda values: values), [sampling.crossings(excess)]
            return held + at_nodes + sampling.corrections(gap, spots if uneven else None, cuts)

        return if_any(chooses, chosen, held[None])

    def _most_gained(self, date: SegmentEnd, spots: Array) -> Array:
        """A Bermudan can gain no more than it would lose by waiting for its next date.

        Where that is very near, the bound keeps its corrections from passing for a gain.
        """
        book, now, times = self.book, date.segment.end, self.dates()
        then = jnp.min(jnp.where(times > now + book.instant, times, book.expiry), initial=jnp.inf)
        then, due = smaller(then, book.expiry), book.dividends_due()
        cash, shares = (
            jnp.expm1(accrued(level, now) - accrued(level, then))
            for level in (book.rate, book.carry)
        )
        lost = book.sign * (book.strike * cash - (spots - date.segment.escrow) * shares)
        between = (due.times >= now - book.instant) & (due.times < then - book.instant)
        unbounded = date.is_expiry | jnp.any(due.counts & between)
        return jnp.where(unbounded, 2 * (spots + book.strike), lost)

    def step_rule(self, rolling: Rolling, chooses: bool) -> StepRule:
        if not chooses:
            return StepRule(lambda level: [], lambda held, *_: held)
        apply = functools.partial(self._exercised, rolling, rolling.first)
        return StepRule(self._exercise_terms(rolling), apply)

    def _exercise_terms(self, rolling: Rolling) -> Callable[[Level], list[Array]]:
        """What exercise pays, and half of what waiting costs: each as a line in spot."""
        book, segment = self.book, rolling.segment
        pace = -book.sign * segment.growth / (segment.end - segment.start)
        scale = layer_scale(pace * segment.end / segment.total_vol - segment.total_vol / 2)
        allowed = self.may_choose(segment)
        forgoes = stored(lax.stop_gradient(book.sign * allowed * scale / 2))
        return lambda level: [
            book.sign * (rolling.escrow - book.strike * level.cash),
            book.sign * level.share,
            -forgoes * book.strike * level.interest,
            forgoes * level.income,
        ]

    def _exercised(
        self, rolling: Rolling, table: Array, held: Array, diffusion: Array, shared: Array
    ) -> Array:
        paid, paid_per_spot, cost, cost_per_spot = shared[:4]
        if self.hints.may_stand_still:  # the drift is then in the odds, and is no convexity
            diffusion -= rolling.drift * paid_per_spot * table
        pays, cost = paid + paid_per_spot * table, cost + cost_per_spot * table
        return exercised_step(held, pays, cost, diffusion)

    def today(self, window: Window, with_slopes: bool) -> Today:
        book, values = self.book, window.values[0]
        terms, rounding = window.terms(values), window.rounding(book.strike)
        early, spot = (book.american > 0) & ~book.knocks_in, lax.stop_gradient(book.spot)
        pays = taylor_terms(book.pays, spot) if with_slopes else book.pays(spot)[None]
        if with_slopes and book.payoff is None:
            applies, beside = self._beside_boundary(window, terms[0])
            terms = jnp.where(early & applies, jnp.append(terms[0], beside), terms)
        # A correction can take a worthless price below 0.
        terms = jnp.where((terms[0] < 0) & jnp.logical_not(self._may_owe()), 0.0, terms)
        at_once = early & window.on_both_sides(values - book.pays(window.spots) < rounding)
        exercise = book.exercisable_now() & ((pays[0] > terms[0]) | (at_once & (pays[0] != 0)))
        return Today(jnp.where(exercise & ~jnp.isnan(terms[0]), pays, terms))

    def _may_owe(self) -> Array:
        return False

    def _beside_boundary(self, window: Window, price: Array) -> tuple[Array, Array]:
        """Whether an exercise boundary is within three nodes, and the delta and gamma if so."""
        book, spots, rounding = self.book, window.spots, window.rounding(self.book.strike)
        spot, gains = lax.stop_gradient(book.spot), book.sign * (spots - book.strike)
        excess = window.values[0] - gains
        exercised = (excess < rounding) & (gains > 0)
        below, above = jnp.any(exercised[:3]), jnp.any(exercised[4:])
        applies = (below != above) & (spots[2] < spot) & (spot < spots[4])
        applies &= ~jnp.any(book.beyond_barrier(spots))
        shifts, outward = (
            jnp.where(applies, jnp.where(below, x[4:], x[2::-1]), jnp.arange(2.0, 5.0))
            for x in (spots - spot, excess)
        )

        def curvature(shift: Array) -> Array:
            risky = risky_spot(book, larger(spot / 2, spot + shift))
            cost = short_rate(book.carry) * risky - short_rate(book.rate) * book.strike
            variance = larger(1e-12, book.tree.variance_now(jnp.log(risky)))
            return larger(1e-12 * book.strike, book.sign * cost) / variance / risky / risky

        here = jnp.where(
            applies, larger(rounding / 64, price - book.sign * (spot - book.strike)), 1
        )
        return applies, beside_boundary(here, shifts, outward, curvature).at[0].add(book.sign)
