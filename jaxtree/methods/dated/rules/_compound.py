"""Options on options on the dated lattice, where either may be exercised early.

The second row is the inner option. The first is the outer one, until its expiry. From there on it
is the inner option as a European, so that the inner one can be read as Black-Scholes plus the
difference of the rows. That is right even where the two expiries all but meet.
"""

from __future__ import annotations

from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.contracts._compound import COMPOUND
from jaxtree.contracts._product import Product
from jaxtree.contracts._rules import PRODUCT, Rules
from jaxtree.core._pytree import Array, Numbers
from jaxtree.methods._elementary import black, larger, root
from jaxtree.methods._exercise import exercised_step
from jaxtree.methods._method import with_least_vol
from jaxtree.methods.dated import _sampling as sampling
from jaxtree.methods.dated._contract import DatedContract, SegmentEnd, StepRule
from jaxtree.methods.dated._hints import Hints
from jaxtree.methods.dated._segment import Level, Rolling
from jaxtree.methods.dated._today import Today, Window
from jaxtree.methods.dated.rules._products import OwnRules
from jaxtree.runtime._loops import stored

_NEVER = 1e6  # the loss on an exercise that is not allowed


def inner_european(book: Book, spot: Array, life: Array) -> Array:
    inner: Any = book.payoff
    asset, cash = spot * jnp.exp(-book.carry * life), inner.strike * jnp.exp(-book.rate * life)
    return black(2 * inner.call - 1, asset, cash, book.tree.vol * root(life))


class _CompoundHints(Hints):
    usual_steps = 256.0

    def has_boundary(self) -> Array:
        return self.book.payoff.american > 0

    def forgone(self, interest: Array, income: Array) -> Array:
        return jnp.maximum(jnp.abs(interest), jnp.abs(income))


class OptionOnOption(DatedContract):
    outer_expiry: Array

    supports = frozenset({COMPOUND, has.EARLY_EXERCISE})
    needs, hinting = frozenset({COMPOUND}), _CompoundHints

    @classmethod
    def of(cls, book: Book) -> Self:
        book = with_least_vol(book)
        inner: Any = book.payoff
        last = jnp.where(inner.american > 0, larger(inner.expiry, book.expiry), book.expiry)
        return cls(book._with(expiry=last), book.expiry)

    @property
    def _inner(self) -> Any:
        return self.book.payoff

    @property
    def rows(self) -> int:
        return 2

    def dates(self) -> Array:
        return self.outer_expiry[None]

    def on_date(self, date: SegmentEnd) -> Array:
        book, inner, now = self.book, self._inner, date.segment.end
        outer_ends, spots = book.falls_on(self.outer_expiry, now), date.nodes.spots()
        later = self.held(date)

        def held(spots: Array) -> Array:
            """At either expiry, both rows start from the inner option."""
            rows = later(spots)
            value = inner_european(book, spots, inner.expiry - now) + rows[1] - rows[0]
            value = larger(inner.american * (2 * inner.call - 1) * (spots - inner.strike), value)
            return jnp.where(outer_ends | date.is_expiry, value, rows)

        def rule(rows: Array, spots: Array) -> Array:
            pays = larger(book.sign * (rows[1] - book.strike), 0.0)
            return jnp.stack([jnp.where(outer_ends, pays, rows[0]), rows[1]])

        at_nodes = stored(held(spots))
        noise = 64 * jnp.finfo(spots.dtype).eps * (book.spot + inner.strike)
        cuts = [sampling.cut_at(spots, inner.strike)]
        cuts.append(outer_ends * sampling.crossings(at_nodes[1] - book.strike, spots, noise))
        return sum(sampling.sampled(rule, held, spots, at_nodes, cuts))

    def step_rule(self, rolling: Rolling, chooses: bool) -> StepRule:
        book, inner, sign = self.book, self._inner, 2 * self._inner.call - 1
        outer_chooses = book.american * (rolling.segment.end <= self.outer_expiry + book.instant)

        def apply(held: Array, diffusion: Array, shared: Array) -> Array:
            cash, interest, share, income = shared
            pays = sign * (share * rolling.first - inner.strike * cash)
            cost = sign * (income * rolling.first - inner.strike * interest)
            own = exercised_step(held[1], pays, inner.american * cost / 2, diffusion[1])
            # The inner option earns the rate, but for what its own early exercise has just added.
            pays = book.sign * (own - book.strike * cash)
            cost = book.sign * (own - held[1] - book.strike * interest)
            convexity = diffusion[0] - book.sign * diffusion[1]
            return jnp.stack(
                [exercised_step(held[0], pays, outer_chooses * cost / 2, convexity), own]
            )

        def shared(level: Level) -> list[Array]:
            return [level.cash, level.interest, level.share, level.income]

        return StepRule(shared, apply)

    def today(self, window: Window, with_slopes: bool) -> Today:
        book, terms, (outer, inner) = self.book, self._inner, window.values
        gains, rounding = book.sign * (inner - book.strike), window.rounding(terms.strike)
        intrinsic = (2 * terms.call - 1) * (window.spots - terms.strike)
        inner_ends = (terms.american > 0) & (inner - intrinsic < rounding)
        outer_ends = (book.american > 0) & (outer - gains < rounding)
        held, pays = window.terms_beside(outer, outer_ends), window.terms_beside(gains, inner_ends)
        held, at_once = jnp.where(held[0] < 0, 0.0, held), window.on_both_sides(outer_ends)
        now = (book.american > 0) & (pays[0] > 0) & (at_once | (pays[0] >= held[0]))
        # Once exercised it is the inner option less cash, and ages until that is exercised too.
        ended = now & window.on_both_sides(inner_ends)
        return Today(jnp.where(now, pays, held), ended, now * book.sign * book.strike * book.rate)


class _Compound(Product):
    """One state is the outer option, and the other the inner one."""

    sign: Numbers
    strike: Numbers
    american: Numbers
    inner_sign: Numbers
    inner_strike: Numbers
    inner_american: Numbers

    def _inner(self, spot: Array, held: Array) -> Array:
        gain = self.inner_sign * (spot - self.inner_strike)
        return jnp.maximum(held[1], jnp.where(self.inner_american, gain, -_NEVER))

    def at_expiry(self, spot: Array) -> Array:
        return jnp.maximum(self.inner_sign * (spot - self.inner_strike), 0) * jnp.array([0, 1])

    def on_date(self, date: Any, spot: Array, held: Array) -> Array:
        inner = self._inner(spot, held)
        return jnp.stack([jnp.maximum(self.sign * (inner - self.strike), 0), inner])

    def at_any_time(self, time: Array, spot: Array, held: Array) -> Array:
        inner, may = self._inner(spot, held), (self.american > 0) & (time <= self.dates[0])
        gain = jnp.where(may, self.sign * (inner - self.strike), -_NEVER)
        return jnp.stack([jnp.maximum(held[0], gain), inner])


class CompoundByRules(OwnRules):
    """As a product, for any model, dividends and curves."""

    supports = OwnRules.supports - {PRODUCT} | {COMPOUND, has.EARLY_EXERCISE}
    needs = frozenset({COMPOUND})

    @classmethod
    def of(cls, book: Book) -> Self:
        inner: Any = book.payoff
        last = larger(inner.expiry, book.expiry)
        own, its = (book.sign, book.strike, book.american), (inner.strike, inner.american)
        product = _Compound(*own, 2 * inner.call - 1, *its, expiry=last, dates=book.expiry[None])
        used = ["on_date"] + ["at_any_time"] * (book.may_be_american or inner.may_be_american)
        rules = jax.tree.map(jnp.asarray, Rules.of(product, used))
        return super().of(book._with(expiry=last, payoff=rules))
