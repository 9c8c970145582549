"""A diffusion as one plain trinomial tree, for looking at."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import lax

from jaxtree.contracts._book import Book
from jaxtree.contracts._market import accrued
from jaxtree.core._pytree import Array
from jaxtree.trees._base import TabulatedGrid
from jaxtree.trees._trinomial import matching_odds


def unrolled_grid(book: Book, steps: int) -> TabulatedGrid:
    """Rows are spaced by the highest vol that they meet."""
    times = book.expiry * jnp.arange(steps + 1) / steps
    interest = accrued(book.rate, times)
    forward = interest - accrued(book.carry, times)
    logs = jnp.log(book.spot - book.escrow(jnp.zeros_like(book.spot))) + forward[:-1]

    def variances(place: Array) -> Array:
        return jax.vmap(book.tree.in_market(book).local_variance)(
            times[:-1], times[1:], logs + place
        )

    def outwards(places: Array, _: None) -> tuple[Array, Array]:
        highest = jax.vmap(variances)(places).max(axis=1)
        places += jnp.array([-1, 1]) * jnp.sqrt(2 * highest)
        return places, places

    _, rows = lax.scan(outwards, jnp.zeros(2), length=steps + 1)
    places = jnp.concatenate([rows[::-1, 0], jnp.zeros(1), rows[:, 1]])
    gaps, square = jnp.diff(places), jnp.expm1(jax.vmap(variances, out_axes=1)(places[1:-1]))
    down, up = matching_odds(jnp.expm1(gaps[1:]), jnp.expm1(-gaps[:-1]), 0.0, square)
    moving = jnp.maximum(down + up, 1.0)
    odds = jnp.stack([down / moving, 1 - (down + up) / moving, up / moving], axis=1)
    return TabulatedGrid(forward, places[1:-1], odds, moving > 1, -jnp.diff(interest))
