"""An option on an option."""

from __future__ import annotations

from collections.abc import Iterator

import jax.numpy as jnp

from jaxtree.contracts._book import Book
from jaxtree.contracts._checks import Check, positive
from jaxtree.contracts._features import Feature, from_today, time_left
from jaxtree.contracts._option import Bermudan, Option, Payoff
from jaxtree.core._labels import is_label
from jaxtree.core._pytree import Array, label, static

COMPOUND = Feature("a compound payoff")


class Inner(Payoff):
    """The inner option, as the engine sees it."""

    call: Array = label(shown="the inner kind")
    american: Array = label(shown="the inner exercise")
    strike: Array
    expiry: Array
    may_be_american: bool = static()

    @property
    def _features(self) -> set[Feature]:
        return {COMPOUND}

    def _horizon(self, expiry: Array) -> Array:
        return jnp.maximum(self.expiry, expiry)

    def _checks(self, book: Book) -> Iterator[Check]:
        yield Check(jnp.isfinite(self.call), "the inner kind", self.call, "use 'call' or 'put'")
        rule = "use 'european' or 'american'"
        yield Check(jnp.isfinite(self.american), "the inner exercise", self.american, rule)
        yield from (positive("spot", book.spot), positive("the inner strike", self.strike))
        rule = "it counts from today, and must be finite and no sooner than the outer expiry"
        ok = (self.expiry >= book.expiry - book.instant) & (self.expiry < jnp.inf)
        yield Check(ok, "the inner expiry", self.expiry, rule)

    def _aged(self, book: Book, time: Array) -> Inner:
        return self._with(expiry=self.expiry - time)

    def _after_move(self, book: Book, spot: Array, years: Array) -> Inner:
        return self._with(expiry=time_left(self.expiry, years))


class Compound(Payoff):
    """Pays on the price of another option, in place of spot.

    Args:
        inner: A European or American call or put. Its expiry, too, is in years from today.

    >>> import jaxtree as jt
    >>> option = jt.Option("call", 5, 0.5, payoff=jt.Compound(jt.Option("put", 100, 1)))
    >>> print(f"{jt.price(option, jt.Market(spot=100, rate=0.05), jt.Auto(vol=0.2)):.2f}")
    2.44
    """

    inner: Option

    def __post_init__(self) -> None:
        if not isinstance(self.inner, Option):
            raise ValueError(f"inner is {self.inner!r}: give a jt.Option")
        terms = {"a payoff": self.inner.payoff, "a barrier": self.inner.barrier}
        terms["Bermudan exercise"] = isinstance(self.inner.exercise, Bermudan) or None  # type: ignore[assignment]
        for words in (words for words, term in terms.items() if term is not None):
            raise ValueError(f"jaxtree has no method for a compound whose inner option has {words}")

    def _for_engine(self) -> Inner:
        kind, exercise = self.inner.kind, self.inner.exercise
        early = not (isinstance(exercise, str) and exercise == "european")
        labels = is_label(kind, "call"), is_label(exercise, "american")
        return Inner(*labels, self.inner.strike, from_today(self.inner.expiry), early)
