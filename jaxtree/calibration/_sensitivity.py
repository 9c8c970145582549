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
from jaxtree.calibration._objective import Pricer
from jaxtree.calibration._smiles import Smiles
from jaxtree.calibration._surface import Surface
from jaxtree.contracts._book import Book
from jaxtree.trees._smile import Smile
from jaxtree.trees._smile_vol import SmileVol
from jaxtree.trees._svi import PARAMETERS
from jaxtree.verbs._greeks import greeks
from jaxtree.verbs._pricing import price

_STEP = 1e-4  # of each number, or of 0.01 if it is smaller


def _change(
    function: Callable[[np.ndarray], np.ndarray], x: np.ndarray, direction: np.ndarray
) -> np.ndarray:
    size = _STEP / (np.max(np.abs(direction) / np.maximum(np.abs(x), 0.01)) or 1.0)
    return (function(x + size * direction) - function(x - size * direction)) / (2 * size)


def _weighted(pricer: Pricer, held: Held) -> np.ndarray:
    prices, jacobian = pricer.with_jacobian(pricer.start)
    if np.isnan(prices).any():
        price(*held[:3])  # raises, and names the cause
    return held.sizes.ravel() @ jacobian


def _gradient(fitted: Pricer, held: Held) -> np.ndarray:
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
        return _gradient(self.pricer, held)

    def by_quote(self, gradient: np.ndarray) -> np.ndarray:
        x, weights = self.vector, self.scales**2
        # A number that rests on a bound stays there.
        free = np.minimum(x - self.bounds[0], self.bounds[1] - x) > 2 * _STEP * np.maximum(
            np.abs(x), 0.01
        )
        slopes = self.pricer.jacobian(x)[:, free]

        def pulled(x: np.ndarray) -> np.ndarray:
            return (weights * self.residuals) @ self.pricer.jacobian(x)[:, free]

        bends = [_change(pulled, x, direction) for direction in np.eye(len(x))[free]]
        hessian = slopes.T @ ((weights + self.bends)[:, None] * slopes)
        hessian += np.reshape(bends, (free.sum(),) * 2)
        return weights * (slopes @ np.linalg.lstsq(hessian, gradient[free])[0])


class SurfaceOptimum(NamedTuple):
    surface: Surface
    vector: np.ndarray
    prices: np.ndarray

    @property
    def pricer(self) -> Pricer:
        return self.surface.pricer

    def gradient(self, held: Held) -> np.ndarray:
        return _gradient(self.pricer, held)

    def by_quote(self, gradient: np.ndarray) -> np.ndarray:
        from scipy.linalg import lu_factor, lu_solve
        from scipy.sparse.linalg import LinearOperator, gmres

        surface, vols = self.surface, self.vector
        loss, x = surface.loss(self.prices), np.log(vols)
        weights = surface.scales**2 * loss.curvature
        # The fit's gradient has the forward pass's Jacobian, but its errors are the lattice's.
        quick = exact = surface.quick(vols)[1] * vols
        if surface.forward:
            exact = self.pricer.jacobian(vols) * vols
        is_held = (vols <= surface.bounds[0]) | (vols >= surface.bounds[1])
        near = (
            exact.T @ (weights[:, None] * quick)
            + surface.penalty
            + np.diag(surface.walls(x)[1] * is_held)
        )

        def pulled(vols: np.ndarray) -> np.ndarray:
            return (surface.scales * loss.slope) @ surface.quick(vols)[1] * vols

        factors, shape = lu_factor(near), near.shape
        whole = LinearOperator(
            shape, lambda v: near @ v + _change(pulled, vols, vols * v), dtype=float
        )
        inverse = LinearOperator(shape, lambda v: lu_solve(factors, v), dtype=float)
        solved, failed = gmres(whole, gradient * vols, M=inverse, rtol=1e-4, restart=60, maxiter=3)
        if failed:
            raise ValueError("the fit is not at a clear optimum: refit with a smaller tolerance")
        return weights * (quick @ solved)


class SmileOptimum(NamedTuple):
    smiles: Smiles
    vector: np.ndarray
    per_quote: Callable[[], np.ndarray]  # how each of its time values moves with its quote

    def gradient(self, held: Held) -> np.ndarray:
        def parameters(x: np.ndarray) -> np.ndarray:
            return np.ravel([vars(self.smiles.tree(x))[name] for name in PARAMETERS])

        slopes = np.array([_change(parameters, self.vector, y) for y in np.eye(len(self.vector))])
        return slopes @ np.ravel(smile_gradient(held, PARAMETERS))

    def by_quote(self, gradient: np.ndarray) -> np.ndarray:
        smiles, x = self.smiles, self.vector
        steps = 1e-7 * np.eye(len(x))  # too small to cross the edge of a penalty
        changes = [smiles.cost(x + step)[1] - smiles.cost(x - step)[1] for step in steps]
        hessian = np.array(changes) / (2 * steps[0, 0])
        solved = np.linalg.solve(hessian + hessian.T, 2 * gradient).reshape(-1, 5)
        loss, slopes = smiles.errors(x)
        pulls = np.sum(slopes * solved[smiles.expiry], axis=1) * loss.curvature
        return pulls * smiles.scales * self.per_quote()
