"""Prices over a grid of spot and vol shocks, with one lattice for a whole ladder where it can."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np

from jaxtree._pytree import Array
from jaxtree.contracts._book import Book
from jaxtree.methods import _routing as routing
from jaxtree.methods._premium import PremiumLattice
from jaxtree.runtime._evaluate import run
from jaxtree.runtime._plan import NOTES, Bound, Plan, Route, take_apart
from jaxtree.verbs._pricing import outcomes, price_plan


def _router(index: int, book: Book) -> Array:
    """Only the contracts that the method at `index` prices alone."""
    found = routing.choose(book)
    alone = (found[:, NOTES + index] > 0) & (jnp.sum(found[:, NOTES:] > 0, axis=1) == 1)
    return jnp.concatenate([found[:, :NOTES], alone[:, None]], axis=1)


def _ladder(method: PremiumLattice, factors: tuple[float, ...], book: Book) -> Array:
    return method.ladder(book, np.array(factors)[:, None]).T


def spot_ladder(book: Book, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For a flat book, prices [contract, factor] at spot times each factor, and each problem."""
    shaped, leaves = take_apart(book)
    prices = np.full((*shaped.shape, len(factors)), np.nan)
    laddered = [
        (i, m) for i, m in enumerate(routing.methods(book)) if isinstance(m, PremiumLattice)
    ]
    for index, method in laddered[:1] if len(factors) > 3 else ():
        route = Route(
            Bound(_ladder, (method, tuple(factors.tolist()))), method.tile, method.footprint
        )
        found = run(Plan(Bound(_router, (index,)), (route,), len(factors)), shaped, leaves)[0]
        prices = np.where(found > 0, found, np.nan).astype(float)
        prices[:, factors == 1] = np.nan  # no shock must give no profit, to the last digit
    problems = np.full(len(prices), "", dtype=object)
    plan = price_plan(book)
    for column, factor in enumerate(factors):
        rows = np.isnan(prices[:, column])
        values, failed = outcomes(plan, book._with(spot=book.spot * factor), rows)
        prices[rows, column] = values[rows, 0]
        problems[failed != ""] = failed[failed != ""]
    return prices, problems
