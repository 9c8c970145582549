"""What `jaxtree bench` times, in the order in which it is wanted."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxtree as jt
from jaxtree.runtime._devices import current_choice
from jaxtree.verbs._timing import random_book

PIECE = 65_536  # a GPU's largest tile. A larger book goes through `jit(grad)` in pieces of it
BOOKS = ("Listed, with dividends", "CRR 512", "Plain American")
_QUOTES, _NOTE, _NOTES = 2000, "Note on the worse of two", 256
_TRACING = threading.Lock()


class Workload(NamedTuple):
    verb: str
    book: str
    size: int
    precision: str

    def prepared(self, count: int) -> Callable[[], Any]:
        """The call, on the first `count` contracts. It gives arrays with an entry for each."""
        return _VERBS[self.verb](self.book, count)


def _inputs(book: str, count: int) -> tuple[Any, Any, Any]:
    """Every size is the same random contracts, cut short or repeated."""
    inputs = jax.tree.map(lambda x: np.resize(x, count), random_book(PIECE))
    option, market, vols = inputs
    if book == _NOTE:
        note = jt.Autocallable(100, 2, np.arange(1, 9) / 4, 100, 2, 70, 60)
        markets = [market, jt.Market(100.0, market.rate)]
        return (
            jt.WorstOf(note, [100, 100]),
            markets,
            jt.Correlated([jt.Auto(vols), jt.Auto(0.3)], 0.5),
        )
    if book == "Listed, with dividends":
        paid = jt.Dividends(np.arange(8) / 4 + 0.05, np.full(8, 0.75))
        option = jt.Option(option.kind, option.strike, np.minimum(option.expiry, 2), "american")
        market = jt.Market(market.spot, market.rate, 0.0, paid)
    return option, market, jt.CRR(vols, 512) if book == "CRR 512" else jt.Auto(vols)


def _price(book: str, count: int) -> Callable[[], Any]:
    inputs = _inputs(book, count)
    return lambda: [jt.price(*inputs, errors="nan")]


def _greeks(book: str, count: int) -> Callable[[], Any]:
    inputs = _inputs(book, count)
    return lambda: jt.greeks(*inputs, errors="nan")[:6]


def slopes_of(book: str, size: int) -> tuple[Any, Any]:
    """The jitted gradient, and its arguments."""
    option, market, tree = _inputs(book, size)
    # No contract here is a hard one, and a GPU's program compiles in half the time without those.
    kind = functools.partial(jt.Auto, fallback=False) if isinstance(tree, jt.Auto) else jt.CRR
    slopes = jax.jit(
        jax.grad(lambda vols, option, market: jt.price(option, market, kind(vols)).sum())
    )
    return slopes, jax.device_put((tree.vol, option, market))


@functools.cache
def _slopes(book: str, size: int, *_: Any) -> Callable[[], Any]:
    """One function for each device and plan, as `jit` does not tell those apart."""
    slopes, arguments = slopes_of(book, size)
    with _TRACING:  # in turn, so that the first compile while the rest are traced
        lowered = slopes.lower(*arguments)
    return functools.partial(lowered.compile(), *arguments)


def _gradient(book: str, count: int) -> Callable[[], Any]:
    setting = jax.enable_x64.value, jax.default_device.value, current_choice()
    slopes = _slopes(book, min(count, PIECE), *setting)
    return lambda: [np.concatenate([slopes() for _ in range(0, count, PIECE)])[:count]]


def _fit(_: str, count: int) -> Callable[[], Any]:
    expiry = np.resize(np.geomspace(0.05, 2, 20), count)
    deviations = np.linspace(-2.5, 2, count)
    strike, market = 100 * np.exp(0.2 * deviations * expiry**0.5), jt.Market(100.0, 0.03)
    option = jt.Option(np.where(deviations > 0, "call", "put"), strike, expiry)
    quotes = np.asarray(jt.price(option, market, jt.Auto(0.2 - 0.02 * np.tanh(deviations))))
    return lambda: [jt.calibrate(jt.VolSurface(), quotes, option, market).residuals + quotes]


_VERBS = {"price": _price, "Greeks": _greeks, "jit(grad)": _gradient, "fit": _fit}


def in_rounds(sizes: Sequence[int], precisions: Sequence[str]) -> list[list[Workload]]:
    """The programs of one round compile together, and then its rows are timed in peace."""
    sizes = sorted(set(sizes), key=lambda size: (size > PIECE, -size))
    rounds = [
        [Workload(verb, book, n, each) for n in sizes for each in precisions for book in BOOKS]
        for verb in ("price", "Greeks", "jit(grad)")
    ]
    rounds[1] += [Workload("fit", "Surface", _QUOTES, "float64")] * ("float64" in precisions)
    for size in sizes[:1]:
        rounds[2] += [Workload("price", _NOTE, min(size, _NOTES), each) for each in precisions]
    return rounds
