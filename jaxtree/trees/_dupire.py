"""Local vol from a smile, by Dupire's formula in Gatheral's (2006) form.

With w(k, t) the total implied variance at k = log(strike / forward), the local variance there is
dw/dt over `density_factor`. Autodiff gives the derivatives in k. Each row of the grid takes the
mean over its period, in parts across which w's change is exact, even where its pace jumps.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtree._promotion import usual_promotion
from jaxtree._pytree import Array, known
from jaxtree.contracts._book import Book
from jaxtree.contracts._market import Market, accrued
from jaxtree.contracts._option import Option
from jaxtree.trees._svi import SVI, density_factor

_PARTS = 8  # of a period
_REACH = 6.0  # deviations, beyond which a fault in the smile changes no price, and is passed over
_RANGE = (1e-3, 5.0)  # of the local vols


def forward(book: Book, time: Array) -> Array:
    """Of one market."""
    due = book._with(expiry=time).dividends_due()
    shrinkage = jnp.log1p(-due.fractions)
    growth = accrued(book.rate, due.times) - accrued(book.carry, due.times) + jnp.cumsum(shrinkage)
    left = book.spot - jnp.sum(due.amounts * jnp.exp(-growth))
    return left * jnp.exp(accrued(book.rate, time) - accrued(book.carry, time) + shrinkage.sum())


def _total_variance(smile: Any, book: Book) -> Callable[[Array, Array], Array]:
    if not isinstance(smile, SVI):
        return lambda k, time: smile(forward(book, time) * jnp.exp(k), time) ** 2 * time
    # Its k is taken as it is between expiries, where its own forwards do not know of dividends.
    gaps = jnp.log(jax.vmap(forward, (None, 0))(book, jnp.asarray(smile.times)) / smile.forwards)

    def variance(k: Array, time: Array) -> Array:
        own = k + smile.between(gaps, time)
        return (jnp.sqrt(smile.variance_at(own, time)) + smile.shift) ** 2 * time

    return variance


def _report(faults: dict[str, Array], middles: Array, spots: Array) -> None:
    for words, places in faults.items():
        if (found := known(places)) is not None and found.any():
            row, part, column = np.unravel_index(np.argmax(found), found.shape)
            raise ValueError(
                f"the smile has {words} at a strike of {spots[column]:.6g} and an expiry of "
                f"{middles[row, part]:.4g}, the first of {found.any(axis=1).sum()} such places"
            )


@usual_promotion
def local_vols(smile: Any, market: Market, times: Array, spots: Array) -> Array:
    """[time, spot]. Under a transformation, an arbitrage gives NaN."""
    book = Book.of(Option("call", 1.0, 1.0), market, None)
    if not (isinstance(smile, SVI) or callable(smile)):
        raise ValueError(f"smile is {smile!r}: give a jt.SVI, or a function of strike and expiry")
    if market.shape or book.escrowed:
        raise ValueError(
            "a surface needs one market, whose cash dividends are of the spot_drop model"
        )
    book = jax.tree.map(jnp.asarray, book)
    variance = _total_variance(smile, book)

    def at(spot: Array, start: Array, end: Array) -> tuple[Array, ...]:
        middle = (start + end) / 2
        k = jnp.log(spot / forward(book, middle))
        (here, slope), (_, bend) = jax.jvp(
            lambda k: jax.jvp(lambda k: variance(k, middle), (k,), (jnp.ones_like(k),)),
            (k,),
            (jnp.ones_like(k),),
        )
        before = jnp.where(start > 0, variance(k, jnp.where(start > 0, start, end)), 0.0)
        is_near = k**2 < _REACH**2 * jnp.fmax(here, variance(0 * k, middle))
        return variance(k, end) - before, here, density_factor(k, here, slope, bend), is_near

    lengths = jnp.diff(jnp.asarray(times), prepend=0.0)[:, None]
    edges = jnp.asarray(times)[:, None] - lengths * np.linspace(1, 0, _PARTS + 1)
    grid = jnp.broadcast_arrays(jnp.asarray(spots), edges[:, :-1, None], edges[:, 1:, None])
    found = jax.jit(jax.vmap(at))(*(x.ravel() for x in grid))
    gain, here, density, is_near = (x.reshape(grid[0].shape) for x in found)
    faults = {
        "no vol above 0": ~(here > 0) | ~jnp.isfinite(gain + density),
        "a calendar arbitrage": gain < -64 * jnp.finfo(gain.dtype).eps * here,
        "a butterfly arbitrage": density <= 0,
    }
    _report(
        {name: x & is_near for name, x in faults.items()},
        edges[:, 1:] - lengths / _PARTS / 2,
        spots,
    )
    is_faulty = jnp.any(jnp.array(list(faults.values())), axis=0)
    parts = jnp.where(is_faulty, 0.0, gain) / jnp.where(is_faulty, 1.0, density)
    vols = jnp.sqrt(jnp.clip(parts.sum(axis=1) / lengths, *np.square(_RANGE)))
    # Far out, a faulty place takes the nearest sound one's vol.
    apart = np.abs(np.arange(len(spots))[:, None] - np.arange(len(spots)))
    nearest = jnp.argmin(apart + len(spots) * is_faulty.any(axis=1)[:, None], axis=-1)
    return jnp.where(
        (is_faulty & is_near).any(axis=1), jnp.nan, jnp.take_along_axis(vols, nearest, 1)
    )
