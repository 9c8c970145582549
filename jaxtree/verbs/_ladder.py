"""Prices over a ladder of spots, with one exercise boundary for all of them where it can."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np

from jaxtree.contracts._book import Book
from jaxtree.core._pytree import Array
from jaxtree.methods import _routing as routing
from jaxtree.methods.american._boundary import ExerciseBoundary
from jaxtree.runtime._evaluate import run
from jaxtree.runtime._plan import Plan, take_apart
from jaxtree.verbs._pricing import outcomes, price_plan


def _ladder(choice: routing.Choice, factors: tuple[float, ...], book: Book) -> Array:
    method, column = choice.method, jnp.asarray(factors, book.spot.dtype)
    assert isinstance(method, ExerciseBoundary)
    # Under negative rates, which method takes a contract can depend on its spot.
    sound = (book.rate >= 0) | (book.carry >= 0)
    weight = jnp.where(sound, choice.weight(book), 0.0)
    return jnp.concatenate([weight * method.ladder(book, column), weight[None]]).T


def spot_ladder(book: Book, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For a flat book, prices [contract, factor] at spot times each factor, and each problem."""
    shaped, leaves = take_apart(book)
    routes = [
        choice.route(_ladder, tuple(factors.tolist()))
        if type(choice.method) is ExerciseBoundary
        else None
        for choice in routing.choices(book)
    ]
    found = np.asarray(
        run(Plan(routing.choose, tuple(routes), len(factors) + 1), shaped, leaves)[0], float
    )
    prices = np.where(found[:, -1:] > 1 - 1e-6, found[:, :-1], np.nan)
    # The other contracts are priced at every spot, in one call.
    problems, rows = np.full(len(prices), "", dtype=object), np.isnan(prices).any(axis=1)
    if rows.any():
        moved = book.after_move(book.spot * factors[:, None])
        values, failed = outcomes(price_plan(moved), moved, rows)
        prices[rows] = values[..., 0].T[rows]
        problems = failed[np.argmax(failed != "", axis=0), np.arange(len(prices))]
    return prices, problems
