"""What `calibrate` gives."""

from __future__ import annotations

from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxtree._pytree import Numbers, as_numbers
from jaxtree.calibration._objective import Pricer
from jaxtree.calibration._sensitivity import SmallOptimum, SmileOptimum, SurfaceOptimum
from jaxtree.calibration._vol_surface import SplineOptimum
from jaxtree.contracts._market import Market
from jaxtree.contracts._option import Option
from jaxtree.runtime._plan import take_apart
from jaxtree.trees._base import Tree
from jaxtree.verbs._greeks import greeks
from jaxtree.verbs._pricing import book_of, price

LEAVES_OPEN = "the quotes leave open"


Fitted = TypeVar("Fitted", bound=Tree)


class _Found(NamedTuple, Generic[Fitted]):
    tree: Fitted
    residuals: np.ndarray
    mse: float
    iterations: int
    converged: bool
    message: str
    standard_errors: dict[str, Any] | None


class Fit(_Found[Fitted]):
    """What `calibrate` found. Look at `converged` before you use `tree`.

    Attributes:
        tree: The fitted tree, of the same class as the start.
        residuals: Each model price less its quote, in money, unweighted.
        mse: Their mean square.
        iterations: How many pricings the search made.
        converged: Whether it reached an optimum.
        message: If not, why. If so, it names any numbers that the quotes leave open.
        standard_errors: By the name of each fitted number, in its own units; None for a model of
            more than 20 numbers.

    >>> import jaxtree as jt
    >>> calls, market = jt.Option("call", [90, 100, 110], 1.0), jt.Market(100.0, 0.05)
    >>> fit = jt.calibrate(jt.Auto(vol=0.5), [16.8, 10.4, 6.0], calls, market)
    >>> print(f"vol {fit.tree.vol:.3f} +- {fit.standard_errors['vol']:.3f}")
    vol 0.200 +- 0.001
    """

    _optimum: SmallOptimum | SurfaceOptimum | SmileOptimum | SplineOptimum | None = None
    _per_quote: Any = 1.0  # how what was fitted moves with each quote

    def __reduce__(self) -> Any:
        return Fit, tuple(self)

    def quote_vega(self, option: Option, market: Market, quantity: Numbers = 1.0) -> np.ndarray:
        """The change in a book's value, on the fitted tree, for a rise of 1 in each quote.

        So selling that many of each quoted option hedges the book against any move of the model.
        It has the shape of `residuals`, and holds the market and the fit's weights as they are.
        """
        if self._optimum is None or not self.converged:
            raise ValueError("quote_vega needs a fit that has converged, as calibrate gave it")
        with jax.enable_x64(True):
            option, market = concrete((option, market))
            book = book_of(option, market, self.tree)
            shape = take_apart(book._with(quotes=as_numbers(quantity, "quantity")))[0].shape
            strike, sizes = (
                np.broadcast_to(x, shape) for x in (book.strike, as_numbers(quantity, "quantity"))
            )
            if isinstance(self._optimum, SplineOptimum):
                vegas = sizes * np.asarray(greeks(option, market, self.tree).vega)
                return self._optimum.to_quotes(book._with(strike=strike), vegas)
            if isinstance(self._optimum, SmileOptimum):
                vegas = np.ravel(sizes * np.asarray(greeks(option, market, self.tree).vega))
                gradient = self._optimum.vol_slopes(strike, book) @ vegas
            else:
                pricer = Pricer(book._with(strike=strike), self._optimum.pricer.names)
                prices, jacobian = pricer.with_jacobian(pricer.start)
                if np.isnan(prices).any():
                    price(option, market, self.tree)  # raises, and names the cause
                gradient = sizes.ravel() @ jacobian
            found = self._optimum.to_quotes(gradient).reshape(np.shape(self.residuals))
            return found * self._per_quote


def concrete(inputs: Any) -> Any:
    def on_host(leaf: Any) -> Any:
        is_float = isinstance(leaf, np.ndarray | jax.Array) and jnp.issubdtype(
            leaf.dtype, jnp.floating
        )
        return as_numbers(jax.device_get(leaf), "an input") if is_float else leaf

    return jax.tree.map(on_host, inputs)


def made(
    optimum: SmallOptimum | SurfaceOptimum,
    tree: Tree,
    residuals: np.ndarray,
    steps: int,
    failure: str | None,
    errors: Any = None,
    remark: str = "",
) -> Fit:
    fitted, mse = optimum.pricer.fitted(tree, optimum.vector), float(np.mean(residuals**2))
    residuals = residuals.reshape(optimum.pricer.shaped.shape)
    message = failure or f"converged{remark}"
    fit = Fit(fitted, residuals, mse, steps, failure is None, message, errors)
    vars(fit)["_optimum"] = optimum
    return fit
