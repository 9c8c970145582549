"""What an optimiser needs of a tree: its prices, and their Jacobian, as functions of a vector."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import jax
import numpy as np

from jaxtree._pytree import Array
from jaxtree.calibration._forward import Grid, european_prices, lay_out
from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.runtime._derivatives import replaced, with_partials
from jaxtree.runtime._evaluate import run, sound
from jaxtree.runtime._plan import flattened, take_apart
from jaxtree.trees._auto import LocalVol
from jaxtree.trees._base import Tree
from jaxtree.verbs._pricing import price_plan


class Pricer:
    """Each contract's own partial derivatives, from the engine, laid out as a Jacobian."""

    def __init__(self, book: Book, names: Sequence[str]):
        self.book, self.plan = book, price_plan(book)
        self.shaped, self.leaves = take_apart(book)
        own = {place: self.shaped.about[place] for place in self.shaped.places("tree")}
        known = [leaf.name for leaf in own.values()]
        if unknown := [name for name in names if name not in known]:
            kind = type(book.tree).__name__
            raise ValueError(f"{kind} has no {unknown[0]} to fit: choose from {', '.join(known)}")
        self.places = tuple(place for place, leaf in own.items() if leaf.name in names)
        self.names = [own[place].name for place in self.places]
        self.bounds = [own[place].bounds or (-np.inf, np.inf) for place in self.places]
        self.shapes = [np.shape(self.leaves[place]) for place in self.places]
        self.start = np.concatenate([np.ravel(self.leaves[place]) for place in self.places])
        # For each contract, which entry of the vector each of its fitted numbers is.
        numbered = flattened(self.shaped, self._leaves(np.arange(len(self.start))))
        self.entries = np.concatenate(
            [numbered[place].reshape(len(numbered[place]), -1) for place in self.places], axis=1
        ).astype(int)

    def split(self, vector: np.ndarray) -> list[Array]:
        ends = np.cumsum([int(np.prod(shape)) for shape in self.shapes])
        parts = zip(np.split(vector, ends[:-1]), self.shapes, strict=True)
        return [part.reshape(shape) if shape else float(part[0]) for part, shape in parts]

    def _leaves(self, vector: np.ndarray) -> list[Array]:
        return replaced(self.leaves, self.places, self.split(vector))

    def fitted(self, tree: Tree, vector: np.ndarray) -> Tree:
        """The user's `tree` with these numbers."""
        leaves = self._leaves(vector)
        return jax.tree.unflatten(
            jax.tree.structure(tree), [leaves[i] for i in self.shaped.places("tree")]
        )

    def prices(self, vector: np.ndarray, rows: Array = True) -> np.ndarray:
        """NaN where the tree is not valid; 0 outside `rows`."""
        return sound(*run(self.plan, self.shaped, self._leaves(vector), rows)).ravel()

    def jacobian(self, vector: np.ndarray, rows: Array = True) -> np.ndarray:
        count = self.entries.shape[1]
        plan = with_partials(self.plan, self.places, count)
        partials = run(plan, self.shaped, self._leaves(vector), rows)[0].reshape(-1, 1 + count)
        jacobian = np.zeros((len(partials), len(vector)))
        np.put_along_axis(jacobian, self.entries, np.nan_to_num(partials[:, 1:]), axis=1)
        return jacobian


@functools.partial(jax.jit, static_argnums=0)
def _forward(jacobian: bool, vols: Array, tree: LocalVol, grid: Grid) -> Array:
    def prices(vols: Array) -> Array:
        return european_prices(tree._with(vols=vols.reshape(tree.vols.shape)), grid)

    return (jax.jacfwd(prices) if jacobian else prices)(vols)


class ForwardPricer:
    """The European prices of a `Pricer`'s contracts on a local-vol grid, from one forward pass."""

    def __init__(self, pricer: Pricer):
        book = pricer.shaped.layout.batch(flattened(pricer.shaped, pricer.leaves))
        market = jax.tree.map(lambda x: x[0], book)
        self.tree, self.count = market.tree, len(book.strike)
        terms = (market, book.call, book.strike, book.expiry, float(np.median(self.tree.vols)))
        self.fine, self.rough = (lay_out(*terms, rough=rough) for rough in (False, True))

    @staticmethod
    def suits(pricer: Pricer) -> bool:
        """Whether these are calls and puts, of few expiries, in one market."""
        book = pricer.book
        if not isinstance(book.tree, LocalVol) or pricer.names != ["vols"]:
            return False
        flat = flattened(pricer.shaped, pricer.leaves)
        market = ("spot", "rate", "dividend_yield")
        shared = [flat[place] for name in market for place in pricer.shaped.places(name)]
        return (
            book.features <= {has.EARLY_EXERCISE, has.RATE_CURVE, has.LOCAL_VOL}
            and all(np.all(leaf == leaf[0]) for leaf in shared)
            and np.min(book.expiry) > 0
            and len(np.unique(book.expiry)) <= 200
        )

    def prices(self, vector: np.ndarray) -> np.ndarray:
        return np.asarray(_forward(False, vector, self.tree, self.fine))[: self.count]

    def jacobian(self, vector: np.ndarray) -> np.ndarray:
        return np.asarray(_forward(True, vector, self.tree, self.rough))[: self.count]
