"""How a book's value on a fitted model moves with the fitted numbers, and so with each quote."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxtree.calibration._fit import Held
from jaxtree.calibration._implicit import optimum_slopes, steps_within
from jaxtree.calibration._pricer import Pricer
from jaxtree.contracts._book import Book
from jaxtree.trees.smiles._base import Smile
from jaxtree.trees.smiles._on_nodes import SmileVol
from jaxtree.verbs._greeks import greeks
from jaxtree.verbs._pricing import price


def _weighted(pricer: Pricer, held: Held) -> np.ndarray:
    prices, jacobian = pricer.with_jacobian(pricer.start)
    if np.isnan(prices).any():
        price(*held[:3])  # raises, and names the cause
    return held.sizes.ravel() @ jacobian


def fitted_gradient(fitted: Pricer, held: Held) -> np.ndarray:
    """Of the value of what is held, in the fitted numbers."""
    pricer = Pricer(held.book, fitted.names, held.market)
    if pricer.shapes != fitted.shapes:
        raise ValueError("the market's numbers were fitted: give the Fit's own market")
    return _weighted(pricer, held)


@jax.jit
def _through_own_vols(smile: Smile, book: Book, vegas: np.ndarray) -> Smile:
    return jax.grad(lambda smile: (vegas * smile.for_book(book).tree.vol).sum())(smile)


def smile_gradient(held: Held, names: Sequence[str]) -> list[np.ndarray]:
    """In some fields of a smile, each of which has a row for each expiry."""
    smile = held.tree
    if not isinstance(held.book.tree, SmileVol):
        vegas = held.sizes * np.asarray(greeks(*held[:3]).vega)
        book = Book.of(held.option, held.market, smile)._with(strike=held.book.strike)
        slopes = _through_own_vols(smile, book, vegas)
        return [np.asarray(vars(slopes)[name]) for name in names]
    pricer, last = Pricer(held.book, names), len(smile.times) - 1
    padded = dict(zip(pricer.names, pricer.split(_weighted(pricer, held)), strict=True))
    return [np.add.reduceat(padded[name], np.arange(last + 1)) for name in names]


class SmallOptimum(NamedTuple):
    """Of a plain least-squares fit."""

    pricer: Pricer
    vector: np.ndarray
    scales: np.ndarray
    residuals: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray]
    bends: np.ndarray | float = 0.0  # each error times its second derivative in its price

    def gradient(self, held: Held) -> np.ndarray:
        return fitted_gradient(self.pricer, held)

    def by_quote(self, gradient: np.ndarray) -> np.ndarray:
        best, weights = self.vector, self.scales**2
        slopes, pulls = self.pricer.jacobian(best), weights * self.residuals

        def gradients(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            moved = slopes @ (x - best)  # along a line, as a lattice's price has ripples
            by_x = pulls @ self.pricer.jacobian(x) + ((weights + self.bends) * moved) @ slopes
            return by_x, -weights * moved

        return gradient @ optimum_slopes(gradients, best, steps_within(self.bounds, best))
