"""European prices under one market and one vol surface, all from one pass of state prices.

It is the mesh's backward induction transposed, so it gives the mesh's own prices.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxtree._pytree import Array
from jaxtree.contracts._book import Book
from jaxtree.contracts._option import Bermudan
from jaxtree.methods import _rules as rules
from jaxtree.methods.dated._lattice import SPLITS, extrapolated, last_values
from jaxtree.methods.dated._nodes import Nodes, Size, Strip, strip
from jaxtree.methods.dated._sampling import interpolant
from jaxtree.methods.dated._timeline import Segment, timeline


def _onto(nodes: Nodes, spots: Array, masses: Array) -> Array:
    """Share masses at any spots among the nodes: the transpose of reading the nodes there."""
    _, pull = jax.vjp(lambda values: interpolant(nodes, values[None])(spots)[0], nodes.risky)
    return pull(masses)[0]


def european_prices(
    book: Book, size: Size, rough: bool, expiries: Array, which: Array, call: Array, strike: Array
) -> Array:
    """Prices of calls and puts that expire at `expiries[which]`; `expiries` rise.

    `book` is one plain contract, of which only the market and the tree are read. `rough` takes
    the coarse mesh alone, which is good to about 1% and enough for a Jacobian.
    """
    dated = book._with(expiry=expiries[-1], bermudan=Bermudan(expiries))
    segments = timeline(dated)
    own = jnp.argmin(jnp.abs(segments.end - expiries[:, None]), axis=1)[which]

    def one_mesh(split: Array) -> Array:
        lattices = jax.vmap(lambda part: strip(book, part, jnp.zeros(0), size, split))(segments)

        def one_segment(state: Any, inputs: tuple[Segment, Strip]) -> tuple[Any, Array]:
            segment, (first, last, steps, (down, up)) = inputs

            def step(_: Array, prices: Array) -> Array:
                fall, rise = prices * down, prices * up
                return prices - fall - rise + jnp.pad(fall[1:], (0, 1)) + jnp.pad(rise[:-1], (1, 0))

            prices = lax.fori_loop(0, steps.astype(int), step, _onto(first, *state))
            later = (last.risky, prices * jnp.exp(-segment.interest))
            state = jax.tree.map(
                lambda new, old: jnp.where(segment.end > 0, new, old), later, state
            )
            return state, state[1]

        count = 2 * size.half + 1
        today = jnp.full(count, book.spot), jnp.zeros(count).at[0].set(1.0)
        _, state_prices = lax.scan(one_segment, today, (segments, lattices), reverse=True)

        def pays(index: Array, call: Array, strike: Array) -> Array:
            segment, nodes = jax.tree.map(lambda x: x[index], (segments, lattices.last))
            option = book._with(call=call, strike=strike)
            segment = segment._replace(may_exercise=False)
            return last_values(option, segment, nodes, lambda s: rules.at_expiry(option, s))[0]

        return jnp.sum(state_prices[own] * jax.vmap(pays)(own, call, strike), axis=1)

    if rough:
        return one_mesh(jnp.array(SPLITS[0]))
    return extrapolated(lax.map(one_mesh, jnp.array(SPLITS)))
