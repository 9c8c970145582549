"""An employee's stock option, written on `Product`'s public rules alone."""

from __future__ import annotations

from collections.abc import Iterable

import jax.numpy as jnp

from jaxtree.contracts._checks import Check, not_negative
from jaxtree.contracts._product import Product
from jaxtree.core._pytree import Array, Numbers


class EmployeeOption(Product):
    """Hull and White's (2004) call that vests, and that holders leave or exercise early.

    Args:
        strike: In the currency of spot.
        expiry: In years.
        vesting: The years until it may be exercised; 0 or less if it has vested.
        exit_rate: At which holders leave, continuously. Before vesting they forfeit the option, and
            after it they exercise.
        multiple: Once it has vested, all exercise when spot reaches this times the strike.

    >>> import jaxtree as jt
    >>> grant = jt.EmployeeOption(strike=100, expiry=5, vesting=2, exit_rate=0.036, multiple=3)
    >>> print(f"{jt.price(grant, jt.Market(101.2, 0.032, 0.008), jt.Auto(vol=0.51)):.1f}")
    41.2
    """

    strike: Numbers
    expiry: Numbers
    vesting: Numbers
    exit_rate: Numbers
    multiple: Numbers

    def at_expiry(self, spot: Array) -> Array:
        return jnp.maximum(spot - self.strike, 0) * (self.vesting <= self.expiry)

    def _own_checks(self) -> Iterable[Check]:
        signs = (not_negative(name, vars(self)[name]) for name in ("strike", "exit_rate"))
        return *signs, Check(self.multiple > 0, "multiple", self.multiple, "it must be above 0")

    def at_any_time(self, time: Array, spot: Array, held: Array) -> Array:
        exercises = (time >= self.vesting) & (spot >= self.multiple * self.strike)
        return jnp.where(exercises, self.at_expiry(spot), held)

    def flow(self, time: Array, spot: Array, held: Array) -> Array:
        kept = jnp.where(time >= self.vesting, self.at_expiry(spot), 0)
        return self.exit_rate * (kept - held)
