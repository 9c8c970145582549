"""How a book's value on a fitted model moves with each quote, by the implicit function theorem.

At the optimum the gradient g(x, quotes) of the fit's cost is 0, and it stays 0 as the quotes move.
So dx/dquotes = -(dg/dx)**-1 dg/dquotes, and one linear solve turns the book's gradient in x, which
autodiff gives, into its gradient in every quote. Here g = J' pull(prices - quotes) plus any
penalty's, with J the prices' Jacobian. dg/dx includes the change in J, taken by differences.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxtree.calibration._fit import Held
from jaxtree.calibration._pricer import Pricer
from jaxtree.contracts._book import Book
from jaxtree.trees.smiles._base import Smile
from jaxtree.trees.smiles._on_nodes import SmileVol
from jaxtree.verbs._greeks import greeks
from jaxtree.verbs._pricing import price

_STEP = 1e-4  # of each number, or of 0.01 if it is smaller


def change_along(
    function: Callable[[np.ndarray], np.ndarray], x: np.ndarray, direction: np.ndarray
) -> np.ndarray:
    size = _STEP / (np.max(np.abs(direction) / np.maximum(np.abs(x), 0.01)) or 1.0)
    return (function(x + size * direction) - function(x - size * direction)) / (2 * size)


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
        x, weights = self.vector, self.scales**2
        # A number that rests on a bound stays there.
        free = np.minimum(x - self.bounds[0], self.bounds[1] - x) > 2 * _STEP * np.maximum(
            np.abs(x), 0.01
        )
        slopes = self.pricer.jacobian(x)[:, free]

        def pulled(x: np.ndarray) -> np.ndarray:
            return (weights * self.residuals) @ self.pricer.jacobian(x)[:, free]

        bends = [change_along(pulled, x, direction) for direction in np.eye(len(x))[free]]
        hessian = slopes.T @ ((weights + self.bends)[:, None] * slopes)
        hessian += np.reshape(bends, (free.sum(),) * 2)
        return weights * (slopes @ np.linalg.lstsq(hessian, gradient[free])[0])
