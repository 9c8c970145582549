"""What `calibrate` gives."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar

import jax
import numpy as np

from jaxtree.calibration._request import on_host
from jaxtree.contracts._book import Book
from jaxtree.contracts._market import Market
from jaxtree.core._notes import Note
from jaxtree.core._pickles import FormerTuple
from jaxtree.core._pytree import Array, Numbers, as_numbers, static
from jaxtree.runtime._plan import take_apart
from jaxtree.trees._base import Tree
from jaxtree.verbs._pricing import book_of

_TRACED = "it was traced: see `converged`, and call it outside jit for the reason"


Fitted = TypeVar("Fitted", bound=Tree)


class Held(NamedTuple):
    """Contracts of one structure."""

    option: Any
    market: Market
    tree: Any
    book: Book  # with an entry for each,
    sizes: np.ndarray  # as this has


class Optimum(Protocol):
    def gradient(self, held: Held) -> np.ndarray:
        """Of their value, in the fitted numbers."""

    def by_quote(self, gradient: np.ndarray) -> np.ndarray:
        """The same in the quotes."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Fit(FormerTuple, Generic[Fitted]):
    """What `calibrate` found. Look at `converged` before you use `tree`.

    Attributes:
        tree: The fitted tree, of the same class as the start.
        residuals: Each model price less its quote, in money, unweighted.
        mse: Their mean square.
        iterations: How many pricings the search made.
        converged: Whether it reached an optimum.
        message: If not, why. If so, it names any numbers that the quotes leave open.
        standard_errors: By the name of each fitted number, in its own units; None for a model of
            more than 20 numbers. A surface has those of any `moves` that it found.
        market: The market, with any of its numbers that were fitted.

    It is a pytree. From a traced call its numbers and `converged` are arrays, and `message` is
    always the same.

    >>> import jaxtree as jt
    >>> calls, market = jt.Option("call", [90, 100, 110], 1.0), jt.Market(100.0, 0.05)
    >>> fit = jt.calibrate(jt.Auto(vol=0.5), [16.8, 10.4, 6.0], calls, market)
    >>> print(f"vol {fit.tree.vol:.3f} +- {fit.standard_errors['vol']:.3f}")
    vol 0.200 +- 0.001
    """

    tree: Fitted
    residuals: np.ndarray
    mse: float
    iterations: int
    converged: bool
    message: str = static()
    standard_errors: dict[str, Any] | None = None
    market: Any = None

    # What only the process that made it knows.
    _optimum: ClassVar[Optimum | None] = None
    _remarks: ClassVar[Sequence[Note]] = ()  # which its message has in words
    _per_quote: ClassVar[Any] = 1.0  # how what was fitted moves with each quote

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name[0] != "_"}

    def quote_vega(self, option: Any, market: Any, quantity: Numbers = 1.0) -> np.ndarray:
        """The change in a book's value, on the fitted tree, for a rise of 1 in each quote.

        So selling that many of each quoted option hedges the book against any move of the model.
        It has the shape of `residuals`, and holds the market and the fit's weights as they are.
        For contracts of several kinds give a list of them, and a quantity or a market for each.
        """
        if self._optimum is None or not self.converged:
            raise ValueError("quote_vega needs a fit that has converged, as calibrate gave it")
        with jax.enable_x64(True):
            parts = (_held(self.tree, *part) for part in parts_of(option, market, quantity))
            found = self._optimum.by_quote(sum(map(self._optimum.gradient, parts)))  # type: ignore[arg-type]
            return found.reshape(np.shape(self.residuals)) * self._per_quote


def parts_of(option: Any, market: Any, quantity: Any) -> list[tuple[Any, ...]]:
    """Each contract with its market and quantity."""
    if not isinstance(option, list | tuple):
        return [(option, market, quantity)]
    count = len(option)
    markets = [market] * count if isinstance(market, Market) else market
    sizes = quantity if hasattr(quantity, "__len__") else [quantity] * count
    if not count or not count == len(markets) == len(sizes):
        raise ValueError(f"there are {count} contracts: give a quantity and a market for each")
    return list(zip(option, markets, sizes, strict=True))


def _held(tree: Tree, option: Any, market: Market, quantity: Numbers) -> Held:
    option, market = on_host((option, market))
    book, sizes = book_of(option, market, tree), as_numbers(quantity, "quantity")
    shape = take_apart(book._with(quotes=sizes))[0].shape
    strike, sizes = (np.broadcast_to(x, shape) for x in (book.strike, sizes))
    return Held(option, market, tree, book._with(strike=strike), sizes)


def message_of(remarks: Sequence[Note]) -> str:
    return "converged" + f", but {'; '.join(each.words for each in remarks)}" * bool(remarks)


def remarks_of(fit: Fit) -> Sequence[Note]:
    return fit._remarks  # noqa: SLF001


def fit_of(
    tree: Tree,
    market: Market,
    residuals: np.ndarray,
    steps: Array,
    optimum: Optimum | None,
    failure: str | None = None,
    remarks: Sequence[Note] = (),
    errors: dict[str, Any] | None = None,
) -> Fit:
    message = failure or message_of(remarks)
    mse = float(np.mean(residuals**2))
    fit = Fit(tree, residuals, mse, int(steps), failure is None, message, errors, market)
    vars(fit).update(_optimum=optimum, _remarks=tuple(remarks))
    return fit


def traced_fit(
    tree: Tree, market: Market, residuals: Array, steps: Array, converged: Array, errors: Any = None
) -> Fit:
    mse = (residuals**2).mean()
    return Fit(tree, residuals, mse, steps, converged, _TRACED, errors, market)
