"""The conditions that a contract's numbers must meet, each with the words for its failure."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.contracts._market import Curve, VolCurve
from jaxtree.contracts._option import CashOrNothing, Payoff
from jaxtree.core._pytree import Array


class Check(NamedTuple):
    """`field` has `value`, and must follow `rule`. `ok` and `value` are for one contract."""

    ok: Array
    field: str
    value: Array
    rule: str
    on_vol: bool = False  # whether another vol might pass it


def every(ok: Array, field: str, values: Array, rule: str) -> Check:
    """A check on a schedule, which reports the first entry that fails."""
    if jnp.ndim(ok) == 0:
        return Check(ok, field, values, rule)
    return Check(jnp.all(ok), field, jnp.ravel(values)[jnp.argmin(jnp.ravel(ok))], rule)


def finite(field: str, value: Array) -> Check:
    return every(jnp.isfinite(value), field, value, "it must be a finite number")


def not_negative(field: str, value: Array) -> Check:
    return every(jnp.isfinite(value) & (value >= 0), field, value, "it must be finite, 0 or more")


def positive(field: str, value: Array) -> Check:
    return every(jnp.isfinite(value) & (value > 0), field, value, "it must be finite and above 0")


def in_order(field: str, times: Array, counts: Array) -> Check:
    """Entries that do not count are padding, and may stand anywhere."""
    latest = lax.cummax(jnp.where(counts, times, -jnp.inf))
    ok = ~jnp.isnan(times) & (~counts | (times >= latest))
    return every(ok, field, times, "the times must be numbers, sorted in increasing order")


def knots(field: str, times: Array) -> Check:
    ok = jnp.isfinite(times) & (times >= 0) & (jnp.diff(times, prepend=-1.0) > 0)
    return every(ok, field, times, "they must be 0 or more and sorted, strictly increasing")


def vol_checks(
    vol: Array | VolCurve, years: Callable[[Array], Array] = lambda time: time
) -> Iterator[Check]:
    """`years` are those of any clock."""
    if not isinstance(vol, VolCurve):
        yield not_negative("vol", vol)
        return
    yield knots("vol curve times", vol.times)
    yield not_negative("vol curve vols", vol.vols)
    variances = vol.vols**2 * years(vol.times)
    ok = jnp.diff(variances, prepend=0.0) >= -1e-6 * variances
    rule = "total variance, vol**2 * time, must not fall with time (a calendar arbitrage)"
    yield every(ok, "vol curve vols", vol.vols, rule)


def contract_checks(book: Book) -> Iterator[Check]:
    yield Check(jnp.isfinite(book.call), "kind", book.call, "use 'call' or 'put'")
    rule = "use 'european' or 'american'"
    yield Check(jnp.isfinite(book.american), "exercise", book.american, rule)
    for field in ("spot", "strike", "expiry"):
        is_signed = field == "strike" and has.SEVERAL_SHARES in book.features  # as a spread's is
        yield (finite if is_signed else not_negative)(field, getattr(book, field))
    for field in ("rate", "dividend_yield"):
        if isinstance(rate := getattr(book, field), Curve):
            yield knots(f"{field} curve times", rate.times)
            yield finite(f"{field} curve zero_rates", rate.zero_rates)
        elif rate is not None:
            yield finite(field, rate)
    if isinstance(book.payoff, CashOrNothing):
        yield finite("cash", book.payoff.cash)
    if isinstance(book.payoff, Payoff):
        yield from book.payoff._checks(book)
    if book.bermudan is not None:
        times = book.bermudan.times
        yield in_order("Bermudan exercise times", times, (times > 0) & (times < jnp.inf))
    if book.dividends is not None:
        times, amounts = book.dividends.times, book.dividends.amounts
        yield not_negative("dividend amounts", amounts)
        shares = amounts if book.dividends.model == "proportional" else book.dividends.fractions
        if shares is not None:
            rule = "they are shares of spot, from 0 to below 1: write 2% as 0.02"
            yield every((shares >= 0) & (shares < 1), "proportional dividends", shares, rule)
            amounts = amounts + shares
        yield in_order("dividend times", times, (amounts > 0) & (times < jnp.inf))
        if book.escrowed:
            escrow = book.escrow(jnp.zeros(()))
            rule = "escrowed dividends must be worth less than spot; use model='spot_drop'"
            ok = (escrow < book.spot) | (escrow == 0)
            yield Check(ok, "the dividends' present value", escrow, rule)
    if (barrier := book.barrier) is not None:
        if barrier.knock is not None:
            yield Check(jnp.isfinite(barrier.knock), "knock", barrier.knock, "use 'in' or 'out'")
        yield not_negative("barrier lower", barrier.lower)
        rule = "the barriers are crossed: upper must be above lower, and above 0"
        yield Check(barrier.upper > barrier.lower, "barrier upper", barrier.upper, rule)
        yield finite("rebate", barrier.rebate)
        if (times := barrier.times) is not None:
            yield in_order("barrier times", times, (times > 0) & (times < jnp.inf))
