"""A call or put whose barrier's levels or rebate change from date to date, as a `Product`."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxtree.contracts._option import Bermudan, Option
from jaxtree.contracts._product import Product
from jaxtree.contracts._rules import ByDate, Date
from jaxtree.core._labels import is_label
from jaxtree.core._pytree import Array, Numbers


class SteppedBarrier(Product):
    """One state is the contract, and the other the option that a knock-in turns into."""

    call: Numbers
    strike: Numbers
    american: Numbers
    knocks_in: Numbers
    lower: Numbers
    upper: Numbers
    rebate: Numbers
    style: str  # "european" if none is American

    def _gain(self, spot: Array) -> Array:
        return (2 * self.call - 1) * (spot - self.strike)

    def at_expiry(self, spot: Array) -> Array:
        pays = jnp.maximum(self._gain(spot), 0)
        return jnp.array([jnp.where(self.knocks_in, self.rebate, pays), pays])

    def on_date(self, date: Date, spot: Array, held: Array) -> Array:
        is_hit = (spot <= self.lower) | (spot >= self.upper)
        return held.at[0].set(
            jnp.where(is_hit, jnp.where(self.knocks_in, held[1], self.rebate), held[0])
        )

    def at_any_time(self, time: Array, spot: Array, held: Array) -> Array:
        if self.style == "european":
            return held
        may = self.american * jnp.array([1 - self.knocks_in, 1])
        return jnp.where(may, jnp.maximum(held, self._gain(spot)), held)


def with_steps(option: Any) -> Any:
    """That product, if the option's barrier has a `ByDate`; else the contract as it is."""
    barrier: Any = option.barrier if isinstance(option, Option) else None
    terms = (barrier.lower, barrier.upper, barrier.rebate) if barrier else ()
    if not any(isinstance(term, ByDate) for term in terms):
        return option
    exercise = option.exercise
    if barrier.times is None:
        raise ValueError("a Barrier with a ByDate needs its times: give one for each value")
    if option.payoff is not None or isinstance(exercise, Bermudan):
        raise ValueError(
            "a Barrier with a ByDate takes calls and puts: write others as a jt.Product"
        )
    return SteppedBarrier(
        is_label(option.kind, "call"),
        option.strike,
        is_label(exercise, "american"),
        is_label(barrier.knock, "in"),
        0.0 if barrier.lower is None else barrier.lower,
        np.inf if barrier.upper is None else barrier.upper,
        barrier.rebate,
        "european" if isinstance(exercise, str) and exercise == "european" else "any",
        expiry=option.expiry,
        dates=barrier.times,
    )
