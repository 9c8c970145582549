"""A grid of local vols that suits a smile, and what any other grid would cost in implied vol."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtree.contracts._book import Book
from jaxtree.contracts._forwards import log_forward
from jaxtree.core._pytree import Array
from jaxtree.trees.smiles._on_nodes import CELL, SmileVol, density_across

_TIMES = 1.115 ** np.arange(96.0) / 730  # from half a day to 40 years
_SPOTS, _EX_DATES = 193, 16
_NEAR, _FAR = 0.04, 3.0  # years: the spots crowd on the scale of the one, and reach for the other
_STEEPEST = 1.4  # the most that a vol may be of its neighbour
_PARTS, _CHECKED = 4, 16  # of a period; and how many of the grid's times are looked at

Variance = Callable[[Array, Array], Array]  # the total, from log(strike / forward) and a time


def own_grid(variance: Variance, book: Book, expiries: Array) -> tuple[Array, Array]:
    """Its times end at each expiry and ex-date. Most smiles get one shape."""
    paid = jnp.zeros(0) if book.dividends is None else book.dividends.times
    paid = jnp.pad(paid, (0, max(_EX_DATES - len(paid), 0)))
    times = jnp.sort(jnp.concatenate([_TIMES, expiries, paid]))
    is_spare = ~(jnp.diff(times, prepend=0.0) > 1e-5) | ~(times > 1e-5) | (times > _TIMES[-1])
    times = jnp.sort(jnp.where(is_spare, 50.0 + np.arange(len(times)), times))
    near, far = (jnp.sqrt(variance(0 * book.spot, x + 0 * book.spot)) for x in (_NEAR, _FAR))
    ends = jnp.arcsinh(jnp.array([-10, 5]) * jnp.minimum(far, 2.0) / near)
    spots = book.spot * jnp.exp(near * jnp.sinh(jnp.linspace(ends[0], ends[1], _SPOTS)))
    return lax.stop_gradient((times, spots))


@jax.jit
def tabulated(smile: SmileVol, book: Book) -> tuple[Array, Array, Array]:
    """The times, spots and vols."""
    smile = smile.in_market(book)
    times, spots = own_grid(smile.total_variance, book, smile.smile.times)
    starts = jnp.pad(times[:-1], (1, 0))
    variances = jax.vmap(smile.local_variance, (0, 0, None))(starts, times, jnp.log(spots))
    vols = jnp.sqrt(jnp.maximum(variances / (times - starts)[:, None], 1e-6))
    # A spike at one spot would spread over two cells, and be crossed in no time for all its size.
    wide = jnp.pad(vols, [(0, 0), (1, 1)], mode="edge")
    vols = jnp.minimum(vols, _STEEPEST * jnp.minimum(wide[:, :-2], wide[:, 2:]))
    return times, spots, vols * jnp.where(jnp.isnan(smile.smile.shift), jnp.nan, 1.0)


def misses(
    variance: Variance, book: Book, times: Array, spots: Array, vols: Array
) -> tuple[Array, Array, Array]:
    """By how much Europeans within two deviations would miss their vols; their strikes and times.

    To the first order, that is what the grid leaves of Dupire's equation, summed over a bridge from
    spot to the strike.
    """
    edges = jnp.interp(
        np.arange(_PARTS * len(times) + 1) / _PARTS,
        np.arange(len(times) + 1),
        jnp.pad(times, (1, 0)),
    )
    total = jnp.vectorize(variance)

    def left_over(start: Array, end: Array, row: Array) -> tuple[Array, Array, Array]:
        money = variance(0 * end, middle := (start + end) / 2)
        k, step = jnp.sqrt(money) * np.linspace(-5, 5, 101), CELL * jnp.sqrt(money)
        density = density_across(k, step, total(jnp.stack([k - step, k, k + step]), middle))
        gain = total(k, end) - jnp.where(start > 0, total(k, jnp.where(start > 0, start, end)), 0)
        own = jnp.interp(k + log_forward(book, middle), jnp.log(spots), row) ** 2
        return jnp.nan_to_num(own * (end - start) * density - gain), k, money

    left, places, so_far = jax.vmap(left_over)(edges[:-1], edges[1:], jnp.repeat(vols, _PARTS, 0))

    def at(expiry: Array, deviations: Array) -> tuple[Array, Array, Array]:
        money = variance(0 * expiry, expiry)
        k, share = deviations * jnp.sqrt(money), jnp.minimum(so_far / money, 0.999)[:, None]
        own = variance(k, expiry)
        odds = jax.nn.softmax(-((places - share * k) ** 2) / (2 * own * share * (1 - share)))
        missed = jnp.sum(jnp.where(edges[:-1, None] < expiry * (1 - 1e-6), odds * left, 0.0))
        return missed / (2 * jnp.sqrt(own * expiry)), jnp.exp(k + log_forward(book, expiry)), expiry

    rows = np.unique(np.linspace(0, len(times) - 1, _CHECKED).round().astype(int))
    return jax.vmap(jax.vmap(at, (None, 0)), (0, None))(times[rows], jnp.arange(-2.0, 3.0))
