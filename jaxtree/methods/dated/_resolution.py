"""How fine a lattice each contract gets.

The measure is the steps that a segment would take if it ran from today, which need not be a whole
number. It moves continuously with the contract, so a price never jumps with it. A smooth value's
error is about vol * sqrt(expiry) / steps**2 of the strike, and early exercise adds about
0.03 * interest forgone / steps**1.35. Each rule below holds one source of error near 5e-6 of spot;
`benchmarks/accuracy.py corners` prices books that lean on them, and shows what is left.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import lax

from jaxtree._pytree import Array
from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.contracts._market import accrued
from jaxtree.methods._elementary import fade_out
from jaxtree.methods.dated._timeline import (
    always_watched,
    dates,
    has_one_kink,
    least_spread,
    may_stand_still,
)

USUAL_STEPS = 192  # what `Auto(vol, steps=...)` is measured against

_LISTED = 160.0  # the most steps for a usual call or put
_OTHER = 192.0  # the steps where barriers, payoffs or local vol make the error larger
_SHORTEST = 0.4  # of `_LISTED`: what any segment needs, for gamma's sake
_SPREAD = 1.6  # the vol * sqrt(expiry) at which a smooth value needs all the usual steps
_INTEREST = 0.13  # the interest, forgone over a life, at which early exercise needs them
_PLATEAU = 1.9  # needs up to this get the usual steps, which spares listed books a compilation
_STEPS_A_DATE = {has.EXERCISE_DATES: 9.0, has.BARRIER_DATES: 16.0}  # to smooth a kink, and a jump
_DRIFT = 1.5  # in deviations, beyond which nodes that stand still skew the odds
_NARROWEST_LAYER = 8.0  # of drift, in deviations: beyond it early exercise is worth next to nothing
_CORRIDOR = 1.5  # in deviations, below which there would be under 12 cells between two barriers
_KNOCK_IN_CORRIDOR = 0.3  # below which there would be under two
_LATE = 0.08  # the last share of a life, in which a date meets a payoff that is barely smoothed
_ROUGH = 4.0  # times the steps halve the cells, for values with jumps close to kinks


def usual_steps(book: Book) -> float:
    """The most steps that a contract of this structure gets unless it is a hard one."""
    return _OTHER if may_stand_still(book) else _LISTED


def spread_until(book: Book, time: Array) -> Array:
    variance = book.tree.variance_between(0.0, time, jnp.log(book.spot + 1e-30))
    return lax.stop_gradient(jnp.maximum(jnp.sqrt(variance), least_spread(variance)))


def corridor(book: Book) -> Array:
    """The distance between the barriers, in deviations at expiry; infinite unless there are two."""
    lower, upper = lax.stop_gradient((book.barrier.lower, book.barrier.upper))  # type: ignore[union-attr]
    return (jnp.log(upper) - jnp.log(lower)) / spread_until(book, book.expiry)


@jax.jit
def need_until(book: Book, time: Array) -> Array:
    """The multiple of `usual_steps` that a segment needs if it ends at `time`."""
    book, time = lax.stop_gradient((book, time))
    spread = spread_until(book, time)
    rate, carry = (accrued(level, time) for level in (book.rate, book.carry))
    # A put forgoes the rate and a call the yield. A strong drift narrows the boundary's layer.
    forgone = jnp.where(book.call > 0, jnp.maximum(carry, -rate), jnp.maximum(rate, -carry))
    if book.payoff is not None:
        forgone = jnp.maximum(jnp.abs(rate), jnp.abs(carry))
    forgone = (
        book.american
        * jnp.maximum(forgone, 0.0)
        * jnp.clip(jnp.abs(rate - carry) / spread, 1.0, _NARROWEST_LAYER)
    )
    need = jnp.maximum(
        jnp.sqrt(forgone / _INTEREST),
        jnp.sqrt(spread / _SPREAD) * jnp.maximum(spread / _SPREAD, 1.0),
    )
    need = jnp.maximum(jnp.minimum(need, 1.0), need + 1 - _PLATEAU)
    return jnp.maximum(need, _SHORTEST if usual_steps(book) == _LISTED else 1.0)


def need_throughout(book: Book) -> Array:
    """The multiple of `usual_steps` that every segment needs, for the contract's terms."""
    book, usual = lax.stop_gradient(book), usual_steps(book)
    spread, american = spread_until(book, book.expiry), book.american > 0
    drift = (
        jnp.abs(accrued(book.rate, book.expiry) - accrued(book.carry, book.expiry)) / spread
        + spread / 2
    )
    needs = [jnp.zeros_like(spread)]
    for feature, dated in ((has.EXERCISE_DATES, book.bermudan), (has.BARRIER_DATES, book.barrier)):
        if feature in book.features:
            times = dated.times  # type: ignore[union-attr]
            # A date fades in from today and from expiry, so that the count does not jump.
            inside = jnp.clip(
                jnp.minimum(times, book.expiry - times) / book.expiry * len(times), 0, 1
            )
            needs.append(jnp.sum(inside) * _STEPS_A_DATE[feature] / usual)

    if not has_one_kink(book):
        left = 1 - jnp.max(dates(book), initial=0.0) / book.expiry
        needs.append(_ROUGH / 2 * fade_out(left / _LATE - 1 / 4))
        tied = book.has_barrier() & always_watched(book) | american & (book.payoff is not None)
        needs.append(_ROUGH * (american & (book.payoff is not None)))
        needs.append(tied * (drift / _DRIFT) ** 2)
    if book.barrier is not None:
        width = corridor(book)
        # A knock-in goes on beyond its barriers, so the cell between them must be a whole one.
        needs += [
            jnp.minimum((_CORRIDOR / width) ** 2, _ROUGH),
            book.knocks_in * (_KNOCK_IN_CORRIDOR / width) ** 2,
        ]
        # A barrier puts jumps into a digital's or an American's values, often close to a kink.
        jumpy = (book.payoff is not None) | (american & jnp.any(book.dividends_due().counts))
        needs.append((book.has_barrier() & jumpy) * _ROUGH)
    return jnp.max(jnp.stack(needs))


@jax.jit
def need(book: Book) -> Array:
    return jnp.maximum(need_throughout(book), need_until(book, book.expiry))
