"""What an optimiser needs of a tree: its prices, and their Jacobian, as functions of a vector."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jaxtree._pytree import Array
from jaxtree.contracts._book import Book
from jaxtree.runtime._derivatives import replaced, with_partials
from jaxtree.runtime._evaluate import run, sound
from jaxtree.runtime._plan import flattened, take_apart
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
        return tree.from_engine(self.shaped.layout.batch(self._leaves(vector)).tree)

    def prices(self, vector: np.ndarray, rows: Array = True) -> np.ndarray:
        """NaN where the tree is not valid; 0 outside `rows`."""
        return sound(*run(self.plan, self.shaped, self._leaves(vector), rows)).ravel()

    def is_valid(self, vector: np.ndarray) -> bool:
        """Whether every contract passes its checks, which takes no pricing."""
        return not run(self.plan.checks_alone, self.shaped, self._leaves(vector))[1][..., 0].any()

    def with_jacobian(
        self, vector: np.ndarray, rows: Array = True
    ) -> tuple[np.ndarray, np.ndarray]:
        count = self.entries.shape[1]
        plan = with_partials(self.plan, self.places, count)
        both, notes = run(plan, self.shaped, self._leaves(vector), rows)
        partials = both.reshape(-1, 1 + count)[:, 1:]
        jacobian = np.zeros((len(partials), len(vector)))
        np.put_along_axis(jacobian, self.entries, np.nan_to_num(partials), axis=1)
        return sound(both[..., :1], notes).ravel(), jacobian

    def jacobian(self, vector: np.ndarray, rows: Array = True) -> np.ndarray:
        return self.with_jacobian(vector, rows)[1]
