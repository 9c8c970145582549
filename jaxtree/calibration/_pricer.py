"""What a search needs of a model: its prices, and their Jacobian, as functions of a vector."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.contracts._market import Curve, Market
from jaxtree.core._numerics import namespace
from jaxtree.core._pytree import Array, Leaf
from jaxtree.methods._routing import for_tracing
from jaxtree.runtime._chain_rule import differentiable
from jaxtree.runtime._derivatives import replaced, with_partials
from jaxtree.runtime._evaluate import run, sound
from jaxtree.runtime._plan import Plan, flat, take_apart
from jaxtree.trees._base import Tree
from jaxtree.verbs._pricing import price_plan

_MARKETS = {  # by their paths in a book
    ("spot",): "market.spot",
    ("rate",): "market.rate",
    ("rate", "zero_rates"): "market.rate",
    ("dividend_yield",): "market.dividend_yield",
    ("dividend_yield", "zero_rates"): "market.dividend_yield",
    ("dividends", "amounts"): "market.dividends",
}
_BOUNDS = dict.fromkeys(("market.spot", "market.dividends"), (0.0, np.inf))


def _name_of(leaf: Leaf, book: Book) -> str | None:
    if has.SEVERAL_SHARES in book.features:
        return "correlation" if leaf.path == ("tree", "correlation") else None
    if "clock" in leaf.path and leaf.name not in ("moves", "closed"):
        return None
    return leaf.name if leaf.path[0] == "tree" else _MARKETS.get(leaf.path)


class Pricer:
    """Each contract's own partial derivatives, from the engine, laid out as a Jacobian.

    It works in NumPy, unless the vector is traced. To fit dividends or moves it needs the user's
    `market` or `clock`, as the book pads them.
    """

    def __init__(
        self, book: Book, names: Sequence[str], market: Market | None = None, clock: Any = None
    ):
        self.book, self.market, self.plan = book, market, price_plan(book)
        self.shaped, self.leaves = take_apart(book)
        about = self.shaped.about
        own = {place: name for place, leaf in enumerate(about) if (name := _name_of(leaf, book))}
        own = dict(sorted(own.items(), key=lambda item: about[item[0]].path[0] != "tree"))
        if unknown := [name for name in names if name not in own.values()]:
            kind, listed = (
                type(book.tree).__name__.replace("Shares", "Correlated"),
                ", ".join(own.values()),
            )
            raise ValueError(f"{kind} has no {unknown[0]} to fit: choose from {listed}")
        self.places = tuple(place for place, name in own.items() if name in names)
        self.names = [own[place] for place in self.places]
        self.bounds = [
            about[place].bounds or _BOUNDS.get(own[place], (-np.inf, np.inf))
            for place in self.places
        ]
        paid = {"market.dividends": x.amounts} if (x := getattr(market, "dividends", None)) else {}
        paid |= {"moves": clock.moves} if clock else {}
        starts: list[Array] = [paid.get(own[place], self.leaves[place]) for place in self.places]
        self.shapes = [np.shape(x) for x in starts]
        self.sizes = [math.prod(shape) for shape in self.shapes]
        xp = namespace(starts)
        self.start = xp.concatenate([xp.ravel(xp.asarray(x)) for x in starts])
        # For each contract, which entry of the vector each of its numbers is; -1 for padding.
        numbered, shape = self._leaves(np.arange(1, len(self.start) + 1)), self.shaped.shape
        columns = [flat(numbered[x], shape, self.shaped.layout.shapes[x]) for x in self.places]
        self.entries = np.hstack([x.reshape(len(x), -1) for x in columns]).astype(int) - 1

    def split(self, vector: Array) -> list[Array]:
        xp = namespace(vector)
        parts = zip(xp.split(vector, np.cumsum(self.sizes)[:-1]), self.shapes, strict=True)
        return [x.reshape(shape) if shape or xp is not np else float(x[0]) for x, shape in parts]

    def _leaves(self, vector: Array) -> list[Array]:
        def padded(place: int, part: Array) -> Array:
            pairs = zip(np.shape(self.leaves[place]), np.shape(part), strict=True)
            pads = [(0, whole - own) for whole, own in pairs]
            return namespace(part).pad(part, pads) if np.any(pads) else part

        return replaced(self.leaves, self.places, [*map(padded, self.places, self.split(vector))])

    def fitted(self, tree: Tree, vector: Array) -> Tree:
        """The user's `tree` with these numbers."""
        return tree.from_engine(self.shaped.layout.batch(self._leaves(vector)).tree)

    def fitted_market(self, market: Market, vector: Array) -> Market:
        for place, name, part in zip(self.places, self.names, self.split(vector), strict=True):
            if self.shaped.about[place].path[0] != "tree":
                old = vars(market)[field := name.removeprefix("market.")]
                if isinstance(old, Curve) or field == "dividends":
                    part = old._with(**{self.shaped.about[place].name: part})
                market = market._with(**{field: part})
        return market

    def _plan(self, leaves: Sequence[Array]) -> Plan:
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return for_tracing(self.plan, self.shaped.layout.batch(leaves))
        return self.plan

    def prices(self, vector: Array) -> Array:
        """NaN where the tree is not valid. Traced, they can be differentiated."""
        plan = self._plan(leaves := self._leaves(vector))
        if namespace(vector) is np:
            return sound(*run(plan, self.shaped, leaves)).ravel()
        return differentiable(plan, self.shaped, *leaves)[0].ravel()

    def is_valid(self, vector: Array) -> Array:
        """Whether every contract passes its checks, which takes no pricing."""
        plan = self._plan(leaves := self._leaves(vector))
        return ~run(plan.checks_alone, self.shaped, leaves)[1][..., 0].any()

    def with_jacobian(self, vector: Array, rows: Array = True) -> tuple[Array, Array]:
        """Both are 0 outside `rows`."""
        (count, own), xp, leaves = self.entries.shape, namespace(vector), self._leaves(vector)
        plan = with_partials(self._plan(leaves), self.places, own)
        both, notes = run(plan, self.shaped, leaves, rows)
        partials = xp.nan_to_num(both.reshape(count, -1)[:, 1:])
        jacobian, places = xp.zeros((count, len(vector) + 1)), np.arange(count)[:, None]
        if xp is np:
            jacobian[places, self.entries] = partials
        else:
            jacobian = jacobian.at[places, self.entries].set(partials)
        return sound(both[..., :1], notes).ravel(), jacobian[:, :-1]

    def jacobian(self, vector: Array, rows: Array = True) -> Array:
        return self.with_jacobian(vector, rows)[1]
