"""Two or three shares, each with its own market and vol, whose moves are correlated."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.contracts._checks import Check, contract_checks, every, positive
from jaxtree.contracts._market import Market, accrued
from jaxtree.contracts._option import Option
from jaxtree.contracts._product import Product
from jaxtree.contracts._several import Basket, OnShares
from jaxtree.contracts._stepped import with_steps
from jaxtree.core._numerics import namespace
from jaxtree.core._pytree import Array, Numbers, known, numbers, part, static
from jaxtree.trees._auto import Diffusion
from jaxtree.trees._base import ModelTree, Step, whole_steps
from jaxtree.trees.smiles._base import Smile

_ROUNDING = 1e-6
_MOST_NODES = {2: 401, 3: 97}


class Correlated(ModelTree):
    """Two or three shares whose moves are correlated. Give `price` a market for each.

    Args:
        trees: For each share an `Auto`, a `LocalVol`, a `VolSurface` or an `SVI`.
        correlation: A matrix, or one number for every pair. Any further axes run over contracts.
        nodes: Asks for so many along each axis: up to 401 for two shares, and 97 for three.

    >>> import jaxtree as jt
    >>> call = jt.Option("call", 100, 3, jt.Bermudan([n / 3 for n in range(1, 10)]))
    >>> markets, trees = [jt.Market(100, 0.05, 0.1)] * 2, [jt.Auto(0.2)] * 2
    >>> print(f"{jt.price(jt.BestOf(call, [100, 100]), markets, jt.Correlated(trees, 0)):.2f}")
    13.90
    """

    trees: Any = part()
    correlation: Numbers = numbers()
    nodes: int | None = static(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        trees = tuple(self.trees) if isinstance(self.trees, list | tuple) else (self.trees,)
        vars(self)["trees"], count = trees, len(trees)
        if count not in _MOST_NODES:
            raise ValueError(f"Correlated has {count} trees: a lattice takes two or three shares")
        for tree in trees:
            if not isinstance(tree, Diffusion | Smile):
                given = type(tree).__name__
                raise ValueError(
                    f"a share's tree is {given}: use Auto, LocalVol, VolSurface or SVI"
                )
            if (clock := vars(tree).get("clock")) is not None and clock.events is not None:
                raise ValueError("a share's clock has events: put their variance in a jt.VolCurve")
        if self.nodes is not None:
            vars(self)["nodes"] = whole_steps(self.nodes, 25, _MOST_NODES[count], "nodes")
        shape = np.shape(self.correlation)[-2:]
        if len(shape) == 2 and 1 < shape[0] == shape[1] != count:
            raise ValueError(f"the correlation is {shape[0]} by {shape[0]}, for {count} shares")
        matrix = known(self.correlation) if self._is_matrix else None
        if matrix is not None and not np.all(_is_symmetric(np.nan_to_num(matrix))):
            raise ValueError("a correlation matrix must be symmetric, with 1 on its diagonal")

    @property
    def _is_matrix(self) -> bool:
        return np.shape(self.correlation)[-2:] == (len(self.trees),) * 2

    def _pairs(self) -> Array:
        """Those above the diagonal, or one for all."""
        xp, (rows, columns) = namespace(self.correlation), np.triu_indices(len(self.trees), 1)
        given = xp.asarray(self.correlation)
        if not self._is_matrix:
            return given[..., None]
        pairs = (given[..., rows, columns] + given[..., columns, rows]) / 2
        return xp.where(_is_symmetric(given)[..., None], pairs, np.nan)

    def fitted_fields(self) -> list[str]:
        return ["correlation"]

    def from_engine(self, engines: Any) -> Self:
        pairs = engines.correlation
        fitted = _matrix(pairs, len(self.trees)) if self._is_matrix else pairs[..., 0][()]
        return self._with(correlation=fitted)

    def book_of(self, contract: Any, markets: Any) -> Book:
        count, is_listed = len(self.trees), isinstance(markets, list | tuple)
        if not is_listed or len(markets) != count:
            given = len(markets) if is_listed else 1
            raise ValueError(f"Correlated has {count} shares: give {count} markets, not {given}")
        if isinstance(contract, OnShares):
            name = "weights" if isinstance(contract, Basket) else "initials"
            if (given := np.shape(vars(contract)[name])[-1]) != count:
                raise ValueError(f"there are {given} {name} for {count} shares: give one for each")
            option, wrapper = with_steps(contract.contract), contract._with(contract=None)
        elif isinstance(contract, Product) and not type(contract).__module__.startswith("jaxtree"):
            option, wrapper = contract._as_option(count), None
        else:
            raise ValueError(
                f"{type(contract).__name__} is on one share: wrap it in WorstOf, BestOf or Basket"
            )
        books = tuple(map(_share, markets, self.trees))
        shares = Shares(books, self._pairs(), wrapper, self.nodes, fallback=self.fallback)
        return Book.of(option, Market(1.0, 0.0), shares)


def _is_symmetric(matrix: Array) -> Array:
    xp, ones = namespace(matrix), np.eye(matrix.shape[-1])
    gaps = xp.abs(matrix - xp.where(ones, 1.0, xp.swapaxes(matrix, -1, -2)))
    return gaps.max(axis=(-2, -1)) <= _ROUNDING


def _matrix(pairs: Array, count: int) -> Array:
    places = np.minimum(np.add.outer(range(count), range(count)) - 1, pairs.shape[-1] - 1)
    return namespace(pairs).where(np.eye(count), 1.0, pairs[..., places])


def _share(market: Market, tree: Any) -> Book:
    book = Book.of(Option("call", 0.0, 0.0), market, tree.for_engine())
    return tree.on_local_vol(book) if isinstance(tree, Smile) else tree.for_book(book)


class Shares(ModelTree):
    """As the engine sees them. The book that holds this has only the contract's terms."""

    books: Any = part()  # a market and a tree in each
    correlation: Array = numbers(axes=1, bounds=(-1.0, 1.0))
    wrapper: Any = part(default=None)
    nodes: int | None = static(default=None)

    def __post_init__(self) -> None:
        """The parts have checked themselves."""

    def model_features(self) -> set[has.Feature]:
        return {has.SEVERAL_SHARES}

    @property
    def spots(self) -> Array:
        return jnp.stack([book.spot for book in self.books], axis=-1)

    @property
    def matrix(self) -> Array:
        return _matrix(self.correlation, len(self.books))

    def seen(self, spots: Array) -> Array:
        return spots if self.wrapper is None else self.wrapper._seen(spots)

    def spots_seen(self, multiples: Array) -> Array:
        return jax.vmap(self.seen)(multiples[:, None] * self.spots)

    def until(self, expiry: Array) -> tuple[Book, ...]:
        return tuple(book._with(expiry=expiry) for book in self.books)

    def after_time(self, time: Array) -> Self:
        return self._with(books=tuple(book.aged(time) for book in self.books))

    def checks_for(self, step: Step) -> Iterator[Check]:
        expiry, pairs = step.dt * step.steps, self.correlation
        times = expiry * np.linspace(0.125, 1, 8, dtype=expiry.dtype)
        for number, book in enumerate(self.until(expiry), 1):
            own = *contract_checks(book), positive("spot", book.spot), *book.tree.checks_for(step)
            yield from (x._replace(field=f"share {number}'s {x.field}") for x in own)
            gaps = accrued(book.rate, times) - accrued(self.books[0].rate, times)
            rule = "the markets' rates differ, but all must be in one currency, at one rate"
            field = f"share {number}'s rate less the first's"
            yield every(jnp.abs(gaps) <= _ROUNDING * (1 + times), field, gaps / times, rule)
        yield every(jnp.abs(pairs) <= 1, "correlation", pairs, "it must be from -1 to 1")
        if len(self.books) == 3:
            each = jnp.broadcast_to(pairs, 3)
            volume = 1 + 2 * each[0] * each[1] * each[2] - jnp.sum(each**2)
            rule = "no three shares can have those correlations"
            yield Check(volume >= -_ROUNDING, "the correlation's determinant", volume, rule)
        yield from self.wrapper._checks() if self.wrapper else ()
