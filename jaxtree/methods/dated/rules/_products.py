"""A user's `Product` on the dated lattice. All that the walk needs is derived from its rules.

`_switches` tells where a rule jumps or kinks. On a date, the cells are split there. Between dates,
a comparison of spot with a level is a barrier, and gets a node; and a choice between holding and
acting gets the smooth pasting of `_exercise`.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.contracts._market import accrued, short_rate
from jaxtree.contracts._rules import PRODUCT
from jaxtree.core._pytree import Array
from jaxtree.core._switches import TracedRule
from jaxtree.methods._elementary import larger, smaller
from jaxtree.methods._method import with_least_life
from jaxtree.methods.dated import _resolution as resolution
from jaxtree.methods.dated import _sampling as sampling
from jaxtree.methods.dated._contract import DatedContract, SegmentEnd, StepRule
from jaxtree.methods.dated._hints import Hints
from jaxtree.methods.dated._nodes import Anchors, Nodes
from jaxtree.methods.dated._segment import Level, Rolling, Segment, unless_event
from jaxtree.methods.dated._time_change import change_of
from jaxtree.methods.dated._today import Today, Window
from jaxtree.methods.dated.rules import _between as between
from jaxtree.runtime._derivatives import taylor_terms
from jaxtree.runtime._loops import either, stored

Rule = Callable[[Array, Array, Array], Array]  # from time, spot and the values held
_STEPS_A_DATE, _FEWEST_A_DATE, _MOST_NEED = 12.0, 3.0, 4.0


def _fewest(cuts: Array, count: int) -> list[Array]:
    """Of cuts [switch, cell], so many that a cell seldom has more: the last, and the first ones."""
    if len(cuts) <= count:
        return list(cuts)
    kept, passed = [cuts.max(axis=0)], jnp.zeros_like(cuts[0])
    for _ in range(count - 1):
        passed = jnp.min(jnp.where(cuts > passed, cuts, 1.0), axis=0)
        kept.append(passed)
    return kept


class _ProductHints(Hints):
    bulk, shares_nodes, capacities = 16, True, (1, 4, 16, 64)

    def __init__(self, contract: OwnRules):
        super().__init__(contract)
        self.rules = rules = self.book.payoff
        self.has_anchors = bool(rules.levels_move) or (rules.acts and "levels" in rules.used)
        self.anchors_move = any(rules.levels_move)

    @property
    def stops_at_events(self) -> bool:
        return self.may_stand_still or self.rules.acts or self.rules.flows

    def anchors(self, segment: Segment) -> Anchors:
        if not self.has_anchors:
            return super().anchors(segment)
        contract, index = self.contract, self.contract.index(segment.end)
        if not self.rules.levels_move:
            return Anchors(*[jnp.sort(self.rules.levels(index))] * 2)
        reading = contract.read(functools.partial(self.rules.at_any_time, index))
        first, last = (contract.inside(segment, time) for time in (segment.start, segment.end))
        last = between.levels_of(reading, last, self.book.spot)
        first = between.levels_of(reading, first, self.book.spot) if self.anchors_move else last
        ends = jnp.stack([jnp.where(last > 0, last, jnp.inf).min(), last[-1]])
        return Anchors(
            first, last, jnp.where(ends[1] > ends[0] * jnp.exp(segment.total_vol / 2), ends, 0)
        )

    def size_at(self, spots: Array) -> Array:
        return jnp.abs(jax.vmap(self.rules.at_expiry)(spots)).max(axis=1)

    def has_boundary(self) -> Array:
        return jnp.array(self.rules.acts)

    def forgone(self, interest: Array, income: Array) -> Array:
        return self.rules.acts * jnp.maximum(jnp.abs(interest), jnp.abs(income))

    def need(self) -> Array:
        book, rules, contract = self.book, self.rules, self.contract
        needs = [
            jnp.ones_like(book.spot),
            smaller(resolution.need_for_kinks(contract, rules.dates, _STEPS_A_DATE), 16.0),
            resolution.need_for_tails(contract),
        ]
        # Each date's jumps must have spread over a few nodes before the date before it reads them.
        ends = smaller(jnp.append(jnp.sort(contract.dates()), jnp.inf), book.expiry)
        gaps = jnp.diff(ends)
        close = jnp.where(
            (ends[:-1] > 0) & (gaps > book.instant), ends[1:] / larger(gaps, 1e-9), 0.0
        )
        most = self.capacities[-1] if "on_date" in rules.used else _MOST_NEED
        needs.append(smaller(_FEWEST_A_DATE * close.max() / self.usual_steps, most))
        if self.has_anchors:
            needs.append(resolution.need_to_stand_still(book))
        if len(rules.levels_move) > 1:  # levels that are a few cells apart bend the nodes badly
            reading = contract.read(
                functools.partial(rules.at_any_time, contract.index(book.expiry))
            )
            levels = between.levels_of(reading, book.expiry - 4 * book.instant, book.spot)
            apart = jnp.diff(jnp.log(levels + 1e-30)) / resolution.total_vol_until(
                book, book.expiry
            )
            needs.append(_MOST_NEED * jnp.clip(smaller(100 * apart, 3 - 4 * apart), 0, 1).max())
        if rules.flows:  # a step must be short beside the time in which values leak away
            flow = functools.partial(
                rules.flow, contract.index(book.expiry), book.expiry, book.spot
            )
            held = rules.at_expiry(book.spot)
            leak = jnp.abs(jax.jvp(flow, (held,), (jnp.ones_like(held),))[1]).max()
            reading = contract.read(functools.partial(rules.flow, contract.index(book.expiry)))
            needs.append(_MOST_NEED * reading.may_jump_twice + 0 * leak)  # as a narrow range does
            needs.append(20 * leak * book.expiry / self.usual_steps)
        return jnp.max(jnp.stack(needs))


class OwnRules(DatedContract):
    supports = has.CURVES | has.DIVIDENDS | has.CLOCKS | {has.LOCAL_VOL, PRODUCT}
    needs, hinting = frozenset({PRODUCT}), _ProductHints

    @classmethod
    def of(cls, book: Book) -> Self:
        return super().of(with_least_life(book))

    @property
    def _rules(self) -> Any:
        return self.book.payoff

    @property
    def rows(self) -> int:
        return self._rules.states

    def dates(self) -> Array:
        return self.on_lattice(self._rules.all_dates(self.index(jnp.zeros_like(self.book.spot))))

    def read(self, rule: Rule) -> TracedRule:
        zero = jnp.zeros((), self.book.spot.dtype)
        return TracedRule(rule, zero, zero, jnp.zeros(self.rows, zero.dtype))

    def index(self, end: Array) -> Array:
        """Of the first date that does not come before this end of a segment."""
        return jnp.sum(
            self.on_lattice(self._rules.dates) < end - self.book.instant, dtype=jnp.int32
        )

    def inside(self, segment: Segment, time: Array) -> Array:
        """So that a rule which starts or ends on a date holds on the right side of it."""
        hair = smaller(4 * self.book.instant, (segment.end - segment.start) / 2)
        return self.on_calendar(larger(smaller(time, segment.end - hair), segment.start + hair))

    def on_date(self, date: SegmentEnd) -> Array:
        book, rules, segment, spots = self.book, self._rules, date.segment, date.nodes.spots()
        index, floor = self.index(segment.end), date.nodes.risky[0]
        is_date = jnp.any(
            book.falls_on(self.on_lattice(rules.dates), segment.end) & (rules.dates > 0)
        )
        just_before = self.inside(segment, segment.end)

        def before(time: Array, spot: Array, held: Array) -> Array:
            if "on_date" in rules.used:
                held = jnp.where(is_date, rules.on_date(index, time, spot, held), held)
            return rules.at_any_time(index, just_before, spot, held) if self._rules.acts else held

        def at_expiry() -> Array:
            def rule(time: Array, spot: Array, _: Array) -> Array:
                fallen = spot if book.dividends is None else segment.fallen(spot, floor)
                return before(time, spot, rules.at_expiry(fallen))

            return self._sampled(rule, date, None, jnp.zeros((self.rows, len(spots)), spots.dtype))

        def earlier() -> Array:
            later = sampling.interpolant(date.later, date.values)

            def held(spots: Array) -> Array:
                return later(segment.fallen(spots, floor))

            def after_drop(time: Array, spot: Array, held: Array) -> Array:
                """If an event follows at once, no step lets the rule see the drop."""
                now, fallen = segment.end, segment.fallen(spot, floor)
                is_next = change_of(book).is_event(now, now + 4 * book.instant) & (fallen < spot)  # type: ignore[union-attr]
                acted = rules.at_any_time(index, just_before, fallen, held)
                return before(time, spot, jnp.where(is_next, acted, held))

            may_tie = (
                self._rules.acts and segment.is_event is not None and book.dividends is not None
            )
            rule = after_drop if may_tie else before
            return self._sampled(rule, date, held if self.hints.has_anchors else None, held(spots))

        values = either(date.is_expiry, at_expiry, earlier)
        if not self.hints.has_anchors:
            return values
        return unless_event(segment, self._reflected(segment, date.nodes, values), values)

    def _sampled(self, rule: Rule, date: SegmentEnd, held: Any, at_nodes: Array) -> Array:
        reading, time, spots = self.read(rule), date.segment.end, date.nodes.spots()
        at_nodes, kinds, index = stored(at_nodes), list[bool](), self.index(time)
        if change_of(self.book):  # only a date's own rule reads it
            time = jnp.take(self._rules.dates, index, mode="clip")
            time = smaller(time, self.book.expiry)

        def applied(held: Array, spots: Array) -> Array:
            return between.at_spots(lambda spot, row: reading(time, spot, row)[0], spots, held)

        def all_gaps(held: Array, spots: Array) -> Array:
            return between.at_spots(functools.partial(reading.gaps, time), spots, held)

        if reading.hides_jumps:
            return sum(sampling.sampled(applied, held, spots, at_nodes, all_gaps))

        def gaps(spot: Array, held: Array) -> list[Array]:
            switches = reading(time, spot, held)[1]
            kinds[:] = [switch.jumps for switch in switches]
            return [jnp.ravel(switch.gap) for switch in switches]

        found, cuts = between.at_spots(gaps, spots, at_nodes), list[Array]()
        for jumps, most in ((True, 3), (False, 2)):
            if chosen := [gap for gap, kind in zip(found, kinds, strict=True) if kind == jumps]:
                own = jnp.nan_to_num(jnp.concatenate(chosen), posinf=1e30, neginf=-1e30)
                noise = 64 * jnp.finfo(spots.dtype).eps * jnp.abs(at_nodes[:, 2:-2]).max(axis=0)
                terms = (spots, 1e-15) if jumps else (None, noise + 1e-15)
                cuts += _fewest(jax.vmap(lambda x, y=terms: sampling.crossings(x, *y))(own), most)
        if "levels" in self._rules.used:
            levels = self._rules.levels(index)
            stated = _fewest(sampling.cut_at(spots, levels[:, None]), 2)
            cuts += [cut * (sum(cuts[: 3 * any(kinds)]) == 0) for cut in stated]

        if not cuts:
            return applied(at_nodes, spots)
        return sum(sampling.sampled(applied, held, spots, at_nodes, cuts))

    def _step(
        self, segment: Segment, length: Array, variance: Array, haste: Array, time: Array
    ) -> between.NodeStep:
        share = length / (segment.end - segment.start)
        growth, interest = share * segment.growth, share * segment.interest
        seen, next_seen = self.inside(segment, time), self.inside(segment, time + length)
        if change_of(self.book):
            # Of a last step only a part is taken, which ends where the whole one does.
            start, end = larger(time, segment.start), time + length
            whole = length / larger(end - start, 1e-6 * length)
            interest, income, length = (
                (total(end) - total(start)) * whole
                for total in (
                    functools.partial(accrued, self.book.rate),
                    functools.partial(accrued, self.book.carry),
                    self.on_calendar,
                )
            )
            growth = interest - income
        cell = jnp.sqrt(3 * share * variance * haste + 1e-30)
        return between.NodeStep(length, growth, interest, share * variance, cell, seen, next_seen)

    def _reflected(self, segment: Segment, nodes: Nodes, values: Array) -> Array:
        """The density is odd about a barrier, so what spills across comes back, negated."""
        rule = functools.partial(self._rules.at_any_time, self.index(segment.end))
        reading, spots, places = self.read(rule), nodes.spots(), jnp.arange(values.shape[1])
        time = self.inside(segment, segment.end)

        def kept(spots: Array, held: Array) -> Array:
            beyond, weight = between.nearest_barrier(reading, time, spots, held)
            return jnp.where(weight > 0.5, beyond, reading(time, spots[1], held)[0])

        apart = jnp.abs(places - nodes.numbers[:, None])
        spill = values - jax.vmap(kept, (1, 1), 1)(between.with_neighbours(spots), values)
        for number, distance in zip(nodes.numbers, apart, strict=True):
            own = jnp.where((distance <= 3) & (distance == apart.min(axis=0)), spill, 0.0)
            values += (
                jnp.where(distance > 0, sampling.mirrored(own, number), 0.0) * (distance <= 3) - own
            )
            spill -= own
        return values

    def step_rule(self, rolling: Rolling, chooses: bool) -> StepRule:
        flows = self._rules.flows
        if not (flows or self._rules.acts):
            return StepRule(lambda level: [], lambda held, *_: held)
        segments = rolling.segment

        def variances(book: Book, segment: Segment, risky: Array) -> Array:
            return book.tree.local_variance(segment.start, segment.end, jnp.log(risky)) + 0 * risky

        variance = jax.vmap(variances, (0, 0, 1), 1)(self.book, segments, rolling.first)
        variance, lengths = stored((variance, (segments.end - segments.start) / rolling.steps))

        def one(
            self: OwnRules,
            segment: Segment,
            length: Array,
            haste: Array,
            time: Array,
            *by_node: Array,
        ) -> Array:
            index, rules = self.index(segment.end), self._rules
            paying, acting = (
                self.read(functools.partial(x, index)) for x in (rules.flow, rules.at_any_time)
            )
            middle = self.inside(segment, time + length / 2)

            def at_node(spots: Array, variance: Array, held: Array) -> Array:
                spot, step = spots[1], self._step(segment, length, variance, haste, time)
                paid = (
                    between.flowed(paying, step._replace(seen=middle), spot, held)
                    if flows
                    else held
                )
                if not self._rules.acts:
                    return paid
                values = between.pasted(acting, step, spot, paid, held)
                beyond, weight = between.nearest_barrier(acting, step.seen, spots, paid)
                return values + weight * (beyond - values) if acting.has_barrier else values

            return jax.vmap(at_node, (1, 0, 1), 1)(*by_node)

        def apply(held: Array, _: Array, shared: Array) -> Array:
            cash, share, elapsed = shared
            spots = (share * rolling.table(elapsed) + rolling.escrow) / cash
            time = segments.start + elapsed * (segments.end - segments.start)
            by_node = between.with_neighbours(spots), variance, held / cash
            each = jax.vmap(one, (0, 0, 0, 0, 0, 2, 1, 2), 2)
            acted = each(self, segments, lengths, rolling.haste, time, *by_node)
            return unless_event(segments, cash * acted, held)

        def shared(level: Level) -> list[Array]:
            return [level.cash, level.share, level.elapsed]

        return StepRule(shared, apply)

    def _acting_now(self, spot: Array, held: Array) -> Array:
        index = jnp.sum(self._rules.dates <= 0, dtype=jnp.int32)
        return self._rules.at_any_time(index, jnp.zeros_like(spot), spot, held)

    def window(self, nodes: Nodes, values: Array) -> Window:
        """Today's state is smooth across the anchors of the others."""
        own = self._rules.is_todays

        def matters(number: Array, level: Array, side: Array, push: Array) -> Array:
            held = values[:, jnp.maximum(number, 0)] + own * push * level
            return jnp.any(own & (self._acting_now(level * side, held) != held))

        if self.hints.has_anchors:
            tries = np.array([[0.9999, 1.0001] * 2, [-0.01, -0.01, 0.01, 0.01]], values.dtype)
            found = jnp.vectorize(matters)(nodes.numbers, nodes.levels, *tries[..., None])
            nodes = nodes._replace(numbers=jnp.where(found.any(axis=0), nodes.numbers, -1))
        return super().window(nodes, values)

    def today(self, window: Window, with_slopes: bool) -> Today:
        book, rules, spot = self.book, self._rules, window.spot
        index, zero = jnp.sum(rules.dates <= 0, dtype=jnp.int32), jnp.zeros_like(spot)
        is_own = rules.is_todays
        if self._rules.acts:
            terms = between.beside_boundary(self._acting_now, window, is_own)
        else:
            terms = jax.vmap(window.terms)(window.values)
        risky, (price, delta, gamma) = spot - book.escrow(zero), terms.T
        rate, variance = short_rate(book.rate), book.tree.variance_now(jnp.log(risky))
        theta = rate * (price - spot * delta) + short_rate(book.carry) * risky * delta
        theta -= variance * risky * (risky * gamma) / 2 + rules.flow(index, zero, spot, price)

        def value(time: Array, at: Array) -> Array:
            held = price + time * theta + (at - spot) * (delta + (at - spot) * gamma / 2)
            return rules.now(time, at, held)

        if not with_slopes:
            return Today(value(zero, spot)[None])
        ageing = jax.jvp(lambda time: value(time, spot), (zero,), (zero + 1,))[1]
        return Today(taylor_terms(functools.partial(value, zero), spot), theta=ageing)
