"""An option or a product on several shares, as rules at one node."""

from __future__ import annotations

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.contracts._market import knot_times
from jaxtree.contracts._rules import PRODUCT, Rules
from jaxtree.core._pytree import Array
from jaxtree.core._switches import HELD, TracedRule
from jaxtree.methods._elementary import larger, smaller
from jaxtree.methods._method import with_least_life
from jaxtree.methods.dated._contract import DatedContract
from jaxtree.methods.dated._timeline import dates

_STAGES = np.array([1 / 6, 1 / 36])  # of a life: the nodes are fine today, as a level may be near
_EIGHTHS = np.arange(1, 8) / 8  # so that nodes move little against a local vol within a segment


class Terms(DatedContract):
    """Its `book` is the first share's, whose dates the walk finds itself.

    The rules take what the contract sees of the spots, and the end of the segment that they are in.
    """

    contract: Book
    books: tuple[Book, ...]

    flows = False

    def __post_init__(self) -> None:
        """The books have been checked."""

    @classmethod
    def of(cls, book: Book) -> Any:
        book = with_least_life(book)
        books = tuple(x._with(tree=x.tree.in_market(x)) for x in book.tree.until(book.expiry))
        return cls.kind_for(book)(books[0], book, books)

    @staticmethod
    def kind_for(book: Book) -> Any:
        return _Product if isinstance(book.payoff, Rules) else _Option

    @property
    def jumps(self) -> bool:
        """Whether its value may, on a date."""
        return bool(self.contract.features & {PRODUCT, has.BARRIER_DATES})

    def may_act_on_a_ridge(self) -> bool:
        """Whether its rule between dates weighs what is held against anything."""
        life, held = self.book.expiry, jnp.zeros(self.rows)
        reading = TracedRule(functools.partial(self.between, life), life, life, held)
        return any(switch.reads & HELD for switch in reading(life, life, held)[1])

    def hides_jumps(self) -> bool:
        def rules(time: Array, seen: Array, held: Array) -> Array:
            held = self.before(time, seen, seen, held) + self.before(time, seen, seen, None)
            held += self.flow(time, time, seen, held) if self.flows else 0.0
            return self.between(time, time, seen, held) if self.acts else held

        shares, life = self.contract.tree, self.book.expiry
        return TracedRule(rules, life, shares.seen(shares.spots), jnp.zeros(self.rows)).hides_levels

    @property
    def features(self) -> frozenset[has.Feature]:
        """Of the shares."""
        return frozenset().union(*(book.features for book in self.books))

    @property
    def acts(self) -> bool:
        """Whether it has a rule between dates."""
        raise NotImplementedError

    def own_dates(self) -> Array:
        raise NotImplementedError

    def dates(self) -> Array:
        found, life = [self.own_dates()], self.book.expiry
        found += [dates(DatedContract(book)) for book in self.books[1:]]
        if self.acts or self.flows:
            found += [knot_times(x) for book in self.books for x in (book.rate, book.carry)]
            found.append(life * _STAGES.astype(life.dtype))
        if has.LOCAL_VOL in self.features:
            found.append(life * _EIGHTHS.astype(life.dtype))
        return jnp.concatenate(found)

    def before(self, end: Array, seen: Array, fallen: Array, held: Array | None) -> Array:
        """The values just before a date; `fallen` is after its dividends. Expiry holds None."""
        raise NotImplementedError

    def between(self, end: Array, time: Array, seen: Array, held: Array) -> Array:
        raise NotImplementedError

    def flow(self, end: Array, time: Array, seen: Array, held: Array) -> Array:
        raise NotImplementedError

    def now(self, seen: Array, held: Array) -> Array:
        """The price."""
        raise NotImplementedError


class _Option(Terms):
    """With a barrier that may knock in, a second row is the option that it turns into."""

    @property
    def rows(self) -> int:
        return 1 + (self.contract.barrier is not None and self.contract.barrier.knock is not None)

    @property
    def _is_watched(self) -> bool:
        return has.BARRIER in self.contract.features

    @property
    def acts(self) -> bool:
        return self.contract.may_be_american or self._is_watched

    def own_dates(self) -> Array:
        own = (x.times for x in (self.contract.bermudan, self.contract.barrier) if x is not None)
        return jnp.concatenate([jnp.zeros(0), *(x for x in own if x is not None)])

    def _exercised(self, may: Array, seen: Array, held: Array) -> Array:
        book = self.contract
        gain = book.sign * (seen - book.strike) if book.payoff is None else book.pays(seen)
        may &= jnp.stack([~book.knocks_in, True][: self.rows])
        return jnp.where(may, jnp.maximum(held, gain), held)

    def _knocked(self, counts: Array, seen: Array, held: Array, is_a_touch: bool = False) -> Array:
        book, barrier = self.contract, self.contract.barrier
        if barrier is None:
            return held
        lower = jnp.where(barrier.lower > 0, barrier.lower, -1e15)
        upper, paid = smaller(barrier.upper, 1e15), barrier.rebate
        if is_a_touch and book.may_be_american:  # one may exercise just before it
            is_upper = jnp.clip(1e9 * (seen - (lower + upper) / 2), 0, 1)  # with no comparison
            low, high = (
                book.pays(jnp.where(abs(x) < 1e15, x, book.strike)) for x in (lower, upper)
            )
            gain = low + is_upper * (high - low)
            paid = jnp.where(book.american > 0, larger(gain, paid), paid)
        if is_a_touch:  # one comparison, as each costs two rows
            is_hit = lax.min(seen - lower, upper - seen) <= 0
        else:
            is_hit = (seen <= lower) | (seen >= upper)
        first = jnp.where(counts & is_hit, jnp.where(book.knocks_in, held[-1], paid), held[0])
        return jnp.stack([first, held[-1]][: self.rows])

    def before(self, end: Array, seen: Array, fallen: Array, held: Array | None) -> Array:
        book, barrier, is_expiry = self.contract, self.contract.barrier, held is None
        drops = jnp.array(False)
        for share in self.books:
            due = share.dividends_due()
            drops |= jnp.any(share.falls_on(due.times, end) & due.counts)
        if held is None:
            gain = book.sign * (fallen - book.strike)
            pays = jnp.maximum(gain, 0.0) if book.payoff is None else book.pays(fallen)
            unknocked = jnp.where(book.knocks_in, barrier.rebate, pays) if barrier else pays
            held = jnp.stack([unknocked, pays][: self.rows])
        if self._is_watched and self.features & has.DIVIDENDS:
            held = self._knocked(drops, fallen, held)
        if book.bermudan is not None and (not is_expiry or self.features & has.DIVIDENDS):
            may = drops if is_expiry else jnp.any(book.falls_on(book.bermudan.times, end))
            held = self._exercised(may, seen, held)
        if book.may_be_american and self.features & has.DIVIDENDS:
            held = self._exercised(drops & (book.american > 0), seen, held)
        if barrier is not None and barrier.times is not None:
            held = self._knocked(jnp.any(book.falls_on(barrier.times, end)), seen, held)
        return held

    def between(self, end: Array, time: Array, seen: Array, held: Array) -> Array:
        if self.contract.may_be_american:
            held = self._exercised(self.contract.american > 0, seen, held)
        return self._knocked(True, seen, held, is_a_touch=True) if self._is_watched else held

    def now(self, seen: Array, held: Array) -> Array:
        book, barrier = self.contract, self.contract.barrier
        held = self._exercised(book._with(barrier=None).exercisable_now(), seen, held)
        is_watched = barrier is None or barrier.times is None or jnp.any(barrier.times == 0)
        return self._knocked(is_watched, seen, held)[0]


class _Product(Terms):
    @property
    def _rules(self) -> Any:
        return self.contract.payoff

    @property
    def rows(self) -> int:
        return self._rules.states

    @property
    def acts(self) -> bool:
        return self._rules.acts

    @property
    def flows(self) -> bool:  # type: ignore[override]
        return self._rules.flows

    def own_dates(self) -> Array:
        return self._rules.all_dates(0)

    def _index(self, end: Array) -> Array:
        return self._rules.next_index(end - self.book.instant)

    def before(self, end: Array, seen: Array, fallen: Array, held: Array | None) -> Array:
        rules = self._rules
        held = rules.at_expiry(fallen) if held is None else held
        if "on_date" not in rules.used:
            return held
        is_date = jnp.any(self.book.falls_on(rules.dates, end) & (rules.dates > 0))
        return jnp.where(is_date, rules.on_date(self._index(end), end, seen, held), held)

    def between(self, end: Array, time: Array, seen: Array, held: Array) -> Array:
        return self._rules.at_any_time(self._index(end), time, seen, held)

    def flow(self, end: Array, time: Array, seen: Array, held: Array) -> Array:
        return self._rules.flow(self._index(end), time, seen, held)

    def now(self, seen: Array, held: Array) -> Array:
        return self._rules.now(jnp.zeros_like(self.book.spot), seen, held)
