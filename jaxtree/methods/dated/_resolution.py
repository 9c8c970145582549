"""How fine a lattice each contract gets.

The measure is the steps that a segment would take if it ran from today, which need not be a whole
number. It moves continuously with the contract, so a price never jumps with it. A smooth value's
error is about vol * sqrt(expiry) / steps**2 of the strike, and early exercise adds about
0.03 * interest forgone / steps**1.35. Each rule here, and in a contract's `need`, holds one source
of error near 5e-6 of spot; `benchmarks/accuracy.py corners` prices books that lean on them.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import lax

from jaxtree.contracts._book import Book
from jaxtree.contracts._market import accrued
from jaxtree.core._pytree import Array
from jaxtree.methods.dated._contract import DatedContract
from jaxtree.methods.dated._segment import least_total_vol
from jaxtree.methods.dated._timeline import Timeline

# Against the error of a smooth value: the vol * sqrt(expiry) at which it needs the usual steps.
_TOTAL_VOL = 1.6
# Against the error of early exercise: the interest, forgone over a life, at which it needs them.
_INTEREST = 0.13
# A drift narrows the layer beside the boundary. Beyond so many deviations, exercise gains nothing.
_NARROWEST_LAYER = 8.0
# Needs up to this get the usual steps. It triples their error, but spares a compilation.
_PLATEAU = 1.9
# Against skewed odds: the drift, in deviations, that the usual nodes can bear while they are still.
_DRIFT = 1.5
# Against a kink between nodes: the steps that it takes to spread over three of them.
_STEPS_A_KINK = 9.0


def total_vol_until(book: Book, time: Array) -> Array:
    variance = book.tree.variance_between(0.0, time, jnp.log(book.spot + 1e-30))
    return lax.stop_gradient(jnp.maximum(jnp.sqrt(variance), least_total_vol(variance)))


def _on_plateau(need: Array) -> Array:
    return jnp.maximum(jnp.minimum(need, 1.0), need + 1 - _PLATEAU)


@jax.jit
def need_until(contract: DatedContract, time: Array) -> Array:
    """The multiple of the contract's `usual_steps` that a segment needs if it ends at `time`."""
    contract, time = lax.stop_gradient((contract, time))
    book, total_vol = contract.book, total_vol_until(contract.book, time)
    interest, income = (accrued(level, time) for level in (book.rate, book.carry))
    narrowing = jnp.clip(jnp.abs(interest - income) / total_vol, 1.0, _NARROWEST_LAYER)
    by_exercise = jnp.sqrt(contract.hints.forgone(interest, income) * narrowing / _INTEREST)
    by_total_vol = jnp.sqrt(total_vol / _TOTAL_VOL) * jnp.maximum(total_vol / _TOTAL_VOL, 1.0)
    return _on_plateau(jnp.maximum(by_exercise, by_total_vol))


@jax.jit
def need_throughout(contract: DatedContract) -> Array:
    """The multiple that every segment needs."""
    contract = lax.stop_gradient(contract)
    if contract.book.dividends is None:
        return contract.hints.need()
    # Large dividends widen the band, and its cells must not widen with it.
    stretch = Timeline.of(contract).stretch(contract.book, contract.book.expiry)[2]
    return jnp.maximum(contract.hints.need(), stretch**2 + 1 - _PLATEAU)


def need(contract: DatedContract) -> Array:
    return jnp.maximum(need_throughout(contract), need_until(contract, contract.book.expiry))


def need_for_kinks(contract: DatedContract, times: Array, each: float = _STEPS_A_KINK) -> Array:
    """For dates that each put a kink in the values."""
    expiry = contract.book.expiry
    # A date fades in from today and from expiry, so that the count does not jump.
    inside = jnp.clip(jnp.minimum(times, expiry - times) / expiry * len(times), 0, 1)
    return jnp.sum(inside) * each / contract.hints.usual_steps


def need_to_stand_still(book: Book) -> Array:
    total_vol = total_vol_until(book, book.expiry)
    growth = accrued(book.rate, book.expiry) - accrued(book.carry, book.expiry)
    return ((jnp.abs(growth) / total_vol + total_vol / 2) / _DRIFT) ** 2


def tail_power(contract: DatedContract) -> Array:
    """By what power its payoff outgrows spot in the upper tail, or grows in the lower.

    Its price then comes from that many variances further out.
    """
    contract = lax.stop_gradient(contract)
    spot, total_vol = contract.book.spot, total_vol_until(contract.book, contract.book.expiry)
    reach = jnp.clip(total_vol, 0.1, 1.5)
    sizes = contract.hints.size_at(spot * jnp.exp(reach * jnp.array([5, 7, -5, -7])))
    if sizes is None:
        return 0.0
    upper, lower = jnp.diff(jnp.log(sizes + spot + 1e-30))[::2] / (2 * reach)
    return jnp.clip(jnp.nan_to_num(jnp.maximum(upper - 1, lower) - 0.1), 0.0, 8.0)


def need_for_tails(contract: DatedContract) -> Array:
    return _on_plateau(
        1 + 8 * (tail_power(contract) * total_vol_until(contract.book, contract.book.expiry)) ** 2
    )
