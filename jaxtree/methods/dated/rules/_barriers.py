"""Barriers, digitals and users' payoffs on the dated lattice.

Values have two rows if the book has knock-ins: the contract, and the option that it turns into.
Backwards through a date, spot drops by any dividend, the holder may exercise, and the barrier is
looked at.

An American may be exercised on a peak of a user's payoff, which so needs a node. Peaks are searched
for within four deviations of spot, by halving towards the largest second difference.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.contracts._option import CashOrNothing
from jaxtree.core._pytree import Array
from jaxtree.core._switches import TracedRule
from jaxtree.methods import _rules as rules
from jaxtree.methods._elementary import fade_out, larger
from jaxtree.methods._exercise import corrected
from jaxtree.methods.dated import _resolution as resolution
from jaxtree.methods.dated import _sampling as sampling
from jaxtree.methods.dated._contract import SegmentEnd, StepRule
from jaxtree.methods.dated._hints import Hints
from jaxtree.methods.dated._nodes import Anchors, Nodes
from jaxtree.methods.dated._segment import Level, Rolling, Segment, nudge, unless_event
from jaxtree.methods.dated._time_change import change_of
from jaxtree.methods.dated._timeline import dates
from jaxtree.methods.dated.rules._calls import CallHints, CallOrPut
from jaxtree.runtime._derivatives import taylor_terms
from jaxtree.runtime._loops import either, stored
from jaxtree.trees._trinomial import return_moments

_BREAKS = 5  # kinks or jumps of a payoff function that are looked for in each cell
# In deviations: spot leaves so narrow a corridor for sure, and for a holder's purposes at once.
_SURE_EXIT, _PROMPT_EXIT = 0.3, 0.07
# The next five set a contract's `need`. Against a jump between nodes: the steps that smooth it.
_STEPS_A_JUMP = 16.0
# Against too few cells between two barriers: the corridor, in deviations, that usually has 12,
_CORRIDOR = 1.5
# and the one that has two, which a knock-in needs as it goes on beyond them.
_KNOCK_IN_CORRIDOR = 0.3
# Against a date that meets a barely smoothed payoff: the last share of a life, in which it can.
_LATE = 0.08
# Against a jump within a cell of a kink: times the steps, which halves the cells.
_ROUGH = 4.0
_INTERVALS, _PER_DEVIATION = 160, 20
_OFFSET = 0.37  # of an interval, so that no edge falls on a round number, where peaks tend to be


def peaks(book: Book, total_vol: Array) -> list[Array]:
    """The two sharpest jumps or concave kinks of a user's payoff, or 0 where it has fewer."""
    fixed = lax.stop_gradient(book)
    edges = fixed.spot * jnp.exp(
        total_vol * (jnp.arange(_INTERVALS + 1.0) - _INTERVALS / 2 + _OFFSET) / _PER_DEVIATION
    )
    step = jnp.diff(edges) / 16

    def candidates(size: Callable[[Array], Array]) -> Array:
        found = sampling.find_breaks(fixed.pays, edges[:-1], edges[1:], size)
        # A kink's second difference halves with the step, a smooth curve's quarters.
        wide, close = (
            jnp.diff(fixed.pays(found + h * jnp.arange(-1.5, 2.0)[:, None]), 2, axis=0).min(axis=0)
            for h in (step, step / 8)
        )
        noise = 64 * jnp.finfo(found.dtype).eps * (jnp.abs(fixed.pays(found)) + found)
        return jnp.stack([found, jnp.where((close < wide / 24) & (close < -noise), -close, 0.0)])

    # The first search finds a jump; the second, a peak that lies beside a sharper trough.
    first, second = candidates(jnp.abs), candidates(jnp.negative)
    found, sharpness = jnp.where(first[1] > 0, first, second)
    # A peak at the edge of an interval is seen from the next one too, though less exactly.
    inside = jnp.minimum(found - edges[:-1], edges[1:] - found) > step / 1024
    sharpness *= jnp.where(inside, 1.0, 1e-3)
    best = jnp.argmax(sharpness)
    others = jnp.where(jnp.abs(found - found[best]) > step, sharpness, 0.0)
    sharpness, best = jnp.stack([sharpness[best], others.max()]), jnp.stack([best, others.argmax()])
    at_strike = jnp.abs(found[best] - fixed.strike) < step[best] / 64
    return list(jnp.where(sharpness > 0, jnp.where(at_strike, book.strike, found[best]), 0.0))


class BarrierHints(CallHints):
    has_anchors, crowds = True, False

    def forgone(self, interest: Array, income: Array) -> Array:
        kind = CallHints if self.book.payoff is None else Hints
        return kind.forgone(self, interest, income)

    def need(self) -> Array:
        book, contract = self.book, self.contract
        american = book.american > 0
        on_a_peak = american & (book.payoff is not None)
        left = 1 - jnp.max(dates(contract), initial=0.0) / book.expiry
        needs = [super().need(), _ROUGH / 2 * fade_out(left / _LATE - 1 / 4), _ROUGH * on_a_peak]
        needs.append(resolution.need_for_tails(contract) + 0 * left)
        tied = (book.has_barrier() & contract.always_watched) | on_a_peak
        needs.append(tied * resolution.need_to_stand_still(book))
        if has.BARRIER_DATES in book.features:
            needs.append(resolution.need_for_kinks(contract, book.barrier.times, _STEPS_A_JUMP))
        if book.barrier is not None:
            needs.append(jnp.minimum((_CORRIDOR / contract.corridor()) ** 2, _ROUGH))
            needs.append(book.knocks_in * (_KNOCK_IN_CORRIDOR / contract.corridor()) ** 2)
            # A barrier puts jumps into a digital's or an American's values, often close to a kink.
            jumpy = (book.payoff is not None) | (american & jnp.any(book.dividends_due().counts))
            needs.append((book.has_barrier() & jumpy) * _ROUGH)
        return jnp.max(jnp.stack(needs))

    def size_at(self, spots: Array) -> Array | None:
        return jnp.abs(self.book.pays(spots)) if has.PAYOFF_FUNCTION in self.book.features else None

    def anchors(self, segment: Segment) -> Anchors:
        barrier, levels = self.book.barrier, self.contract.levels
        watched = self.contract.always_watched
        return Anchors(
            levels, levels, jnp.stack([barrier.lower, barrier.upper]) if watched else None
        )


class BarrierOrPayoff(CallOrPut):
    levels: Array = dataclasses.field(default=None)  # the anchors, once it is `ready`

    supports = has.ONE_FACTOR
    hinting = BarrierHints

    @property
    def always_watched(self) -> bool:
        return has.BARRIER in self.book.features

    def corridor(self, with_events: bool = True) -> Array:
        """The distance between the barriers, in deviations; infinite unless there are two."""
        book: Any = lax.stop_gradient(self.book)
        width = jnp.log(book.barrier.upper) - jnp.log(book.barrier.lower)
        if change_of(book) and not with_events:
            return width / jnp.sqrt(book.tree.diffusion_until(book.expiry) + 1e-30)
        return width / resolution.total_vol_until(book, book.expiry)

    def ready(self) -> Self:
        book: Any = self.book
        levels, is_sure = [], False
        if self.always_watched:
            chooses = (book.american > 0) | (book.bermudan is not None)
            is_sure = self.corridor(with_events=False) < jnp.where(
                chooses, _PROMPT_EXIT, _SURE_EXIT
            )
        book = book.after_knock_in(also=is_sure)
        if self.always_watched:
            levels += [book.barrier.lower, book.barrier.upper]
        if book.payoff is not None:
            total_vol = resolution.total_vol_until(book, book.expiry)
            found = [book.strike]
            if has.PAYOFF_FUNCTION in book.features:
                at = jnp.stack(peaks(book, total_vol))
                is_own = (at > 0) & (at != book.strike)
                found = list(jnp.where(is_own, _moving(book, at, 1e-4 * total_vol * at), at))
            levels += [jnp.where(book.american > 0, peak, 0.0) for peak in found]
        spots = jnp.array(levels, book.spot.dtype)
        return self._with(book=book, levels=spots if book.payoff is None else jnp.sort(spots))

    @property
    def rows(self) -> int:
        return rules.layers(self.book)

    def dates(self) -> Array:
        barrier = self.book.barrier
        if barrier is None or barrier.times is None:
            return super().dates()
        return jnp.append(super().dates(), barrier.times)

    def at_expiry(self, spots: Array) -> Array:
        return rules.at_expiry(self.book, spots)

    def on_date(self, date: SegmentEnd) -> Array:
        def earlier() -> Array:
            # The strike is a break of what exercise pays, which matters for a digital.
            breaks = [] if self.book.payoff is None else [self.book.strike]
            after = sampling.interpolant(date.later, date.values)
            return self._sampled(date, after, breaks, is_smooth=len(self.levels) == 0)

        def expiry() -> Array:
            return self._sampled(date, self.at_expiry, self._payoff_breaks(date), is_smooth=False)

        return either(date.is_expiry, expiry, earlier)

    def _payoff_breaks(self, date: SegmentEnd) -> list[Array]:
        """At spot as it is, for one who exercises, and as it is after a drop."""
        book, segment, spots = self.book, date.segment, date.nodes.spots()
        views: list[Any] = [(spots, lambda spot: spot)]
        if book.dividends is not None:
            views.append((segment.fallen(spots, -jnp.inf), segment.before_falling_to))
        breaks = [back(book.strike) for _, back in views]

        def pays(spots: Array) -> Array:
            return lax.stop_gradient(book).pays(jnp.abs(spots))

        for seen, back in views if has.PAYOFF_FUNCTION in book.features else ():
            parts = lax.stop_gradient(jnp.linspace(seen[2:-2], seen[3:-1], _BREAKS + 1))
            low, high = parts[:-1].ravel(), parts[1:].ravel()
            found = sampling.find_breaks(pays, low, high, jnp.abs)
            # A break at the strike is known already, and moves with the strike.
            is_strike = jnp.abs(found - book.strike) < (high - low) * 1e-4
            found = jnp.where(is_strike, 0.0, back(_moving(book, found, (high - low) * 1e-4)))
            breaks += list(found.reshape(_BREAKS, -1))
        return breaks

    def _settled(self, date: Array, held: Array, spots: Array) -> Array:
        book, pays = self.book, self.book.pays(spots)
        # A call's or put's gain is unfloored, so that a correction below 0 is left alone.
        gain = book.sign * (spots - book.strike) if book.payoff is None else pays
        values = rules.exercised(book, held, larger(gain, held), self.may_exercise(date))
        if (barrier := book.barrier) is None:
            return values
        watched = self.always_watched or jnp.any(book.falls_on(barrier.times, date))
        # An American may exercise an instant before it is knocked out.
        rebate = jnp.where(book.american > 0, jnp.maximum(barrier.rebate, pays), barrier.rebate)
        return rules.knocked(book, values, spots, watched, rebate)

    def _sampled(
        self, date: SegmentEnd, after: sampling.Function, breaks: list[Array], is_smooth: bool
    ) -> Array:
        """From the values `after` the date. `breaks` are spots where they may kink or jump."""
        book: Any = self.book
        segment, spots = date.segment, date.nodes.spots()

        def held(spots: Array) -> Array:
            if book.dividends is None:
                return after(spots)
            fallen = segment.fallen(spots, date.nodes.risky[0])
            return rules.knocked(book, after(fallen), fallen, self.always_watched)

        at_nodes = stored(held(spots))
        if has.BARRIER_DATES in book.features:
            breaks = [*breaks, book.barrier.lower, book.barrier.upper]
        gain = book.sign * (spots - book.strike) if book.payoff is None else book.pays(spots)
        choice = self.may_exercise(segment.end) * sampling.crossings(gain - at_nodes[-1])
        if self.always_watched and book.dividends is not None:
            # A drop can take spot through the lower barrier, which is the sharper kink in its cell.
            through = sampling.cut_at(spots, segment.before_falling_to(book.barrier.lower))
            choice = sampling.first_of(through, choice)
        values, corrections = sampling.sampled(
            lambda held, spots: self._settled(segment.end, held, spots),
            None if is_smooth else held,
            spots,
            at_nodes,
            [*(sampling.cut_at(spots, level) for level in breaks), choice],
        )
        return values + unless_event(segment, self._reflected(date.nodes, corrections), corrections)

    def _reflected(self, nodes: Nodes, corrections: Array) -> Array:
        if not self.always_watched:
            return corrections
        book: Any = self.book
        shared = jnp.where(book.knocks_in, corrections[-1], 0.0)
        own = spill = corrections[0] - shared
        for level, number in zip(nodes.levels, nodes.numbers, strict=True):
            is_barrier = (level == book.barrier.lower) | (level == book.barrier.upper)
            own += jnp.where(is_barrier, sampling.mirrored(spill, number), 0.0)
        return corrections.at[0].set(shared + jnp.where(book.beyond_barrier(nodes.spots()), 0, own))

    def step_rule(self, rolling: Rolling, chooses: bool) -> StepRule:
        book: Any = self.book
        exercise_terms, american = self._exercise_terms(rolling), book.american > 0
        # [row, 1, contract]. A knock-in may not be exercised until it knocks.
        allowed = jnp.stack([american & ~book.knocks_in, american])[: self.rows, None]

        def shared(level: Level) -> list[Array]:
            return [*exercise_terms(level), level.cash, level.elapsed]

        def apply(values: Array, diffusion: Array, shared: Array) -> Array:
            paid, paid_per_spot, _, _, cash, elapsed = shared
            table = rolling.table(elapsed)
            risky, pays = book.sign * paid_per_spot * table, paid + paid_per_spot * table
            spots = risky + rolling.escrow  # discounted, as is `risky`
            if chooses and book.payoff is None:
                chosen = self._exercised(rolling, table, values, diffusion, shared)
                values, pays = jnp.where(allowed, chosen, values), larger(pays, 0.0)
            elif chooses:
                terms = (book, rolling.segment, rolling.steps, risky / cash, spots / cash)
                pays, cost = (cash * x for x in jax.vmap(_offer, (0, 0, 0, 1, 1), 1)(*terms))
                values = jnp.where(allowed, corrected(values, pays, cost), values)
            if not self.always_watched:
                return values
            rebate = cash * book.barrier.rebate
            if chooses:  # an American may exercise an instant before it is knocked out
                rebate = jnp.where(american, larger(pays, rebate), rebate)
            # The barriers are widened, so that their own nodes surely touch them.
            hit = spots < cash * (book.barrier.lower * (1 + nudge(table)))
            hit |= spots > cash * (book.barrier.upper * (1 - nudge(table)))
            return rules.after_hit(book, values, hit, rebate)

        return StepRule(
            shared, lambda held, *more: unless_event(rolling.segment, apply(held, *more), held)
        )

    def _may_owe(self) -> Array:
        book = self.book
        owes = has.PAYOFF_FUNCTION in book.features
        owes |= isinstance(book.payoff, CashOrNothing) and book.payoff.cash < 0
        return owes | (book.barrier is not None and book.barrier.rebate < 0)


def _moving(book: Book, breaks: Array, near: Array) -> Array:
    """The same spots. One at which the payoff compares two numbers moves as they do."""
    zero = jnp.zeros_like(book.spot)
    reading = TracedRule(lambda time, spot, held: book.pays(spot), zero, zero, zero)

    def gaps(spot: Array) -> Array:
        found = [jnp.ravel(x.gap) for x in reading(zero, spot, zero)[1] if x.jumps]
        return jnp.concatenate([jnp.ones(1, zero.dtype), *found])

    def one(spot: Array, near: Array) -> Array:
        gap, slope = jax.jvp(gaps, (jnp.abs(spot),), (jnp.ones_like(spot),))
        slope = lax.stop_gradient(slope)
        is_here = jnp.abs(gap) < (near + 1e-5 * jnp.abs(spot)) * jnp.abs(slope)
        moves = jnp.where(is_here, gap - lax.stop_gradient(gap), 0.0) / jnp.where(
            is_here, slope, 1.0
        )
        return spot - jnp.sum(moves) / jnp.maximum(is_here.sum(), 1)

    return jax.vmap(one)(breaks, near)


def _offer(
    book: Book, segment: Segment, steps: Array, risky: Array, spots: Array
) -> tuple[Array, Array]:
    """What exercise pays; and what holding that for a whole step loses, where it is smooth."""
    variance = book.tree.local_variance(segment.start, segment.end, jnp.log(risky))
    mean, square = return_moments(segment.growth / steps, variance / steps)
    terms = lax.stop_gradient(taylor_terms(book.pays, spots))
    pays, slope, bend = jnp.where(jnp.isfinite(terms), terms, 0.0)
    gain = slope * (risky * mean + (spots - risky) * jnp.expm1(segment.interest / steps))
    gain += bend * risky**2 * square / 2
    # At a jump it pays the better side, which spot touches at once.
    best = jnp.maximum(*(book.pays(spots * (1 + side * nudge(spots))) for side in (-1, 1)))
    return best, -jnp.expm1(-segment.interest / steps) * (pays + gain) - gain
