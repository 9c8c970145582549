"""Heston's (1993) stochastic variance."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.contracts._checks import Check, not_negative
from jaxtree.core._pytree import Array, Numbers, numbers, static
from jaxtree.trees._base import ModelTree, Step, shocked
from jaxtree.trees._guide import Guide

STOCHASTIC_VOL = has.Feature("Heston's stochastic vol")
_VARIANCES = ("variance", "long_variance")


class Heston(ModelTree):
    """Spot's variance v is itself random, and reverts to a mean.

        dv = reversion * (long_variance - v) * dt + vol_of_vol * sqrt(v) * dW

    It prices any contract, with dividends and curves. Vega and a vol shock move
    the roots of `variance` and `long_variance` together; delta holds all five numbers still.

    Args:
        variance: Today's, annual: 0.04 for a vol of 20%.
        reversion: Its pace, per year.
        long_variance: The mean that it reverts to.
        vol_of_vol: Feller's condition need not hold.
        correlation: Between the moves of spot and of its variance, from -1 to 1.
        steps: Scales the steps in time, and the grid to match. It is 64, or up to 4,096.
        fallback: False saves `jit` the compilation of the finer grid, and makes hard contracts
            several times less accurate.

    >>> import jaxtree as jt
    >>> tree = jt.Heston(0.0625, reversion=5, long_variance=0.16, vol_of_vol=0.9, correlation=0.1)
    >>> put = jt.Option("put", strike=10, expiry=0.25, exercise="american")
    >>> print(f"{jt.price(put, jt.Market(spot=10, rate=0.1), tree):.3f}")
    0.520
    """

    variance: Numbers = numbers(bounds=(0.0, 25.0))
    reversion: Numbers = numbers(bounds=(0.0, 1000.0))
    long_variance: Numbers = numbers(bounds=(0.0, 25.0))
    vol_of_vol: Numbers = numbers(bounds=(0.0, 50.0))
    correlation: Numbers = numbers(bounds=(-0.999, 0.999))
    steps: int | None = static(default=None)

    is_fitted_on_curves = True

    def model_features(self) -> set[has.Feature]:
        return {STOCHASTIC_VOL}

    def checks_for(self, step: Step) -> Iterator[Check]:
        for name in ("variance", "reversion", "long_variance", "vol_of_vol"):
            yield not_negative(name, vars(self)[name])
        rule = "it must be from -1 to 1"
        yield Check(jnp.abs(self.correlation) <= 1, "correlation", self.correlation, rule)

    def memory(self, time: Array) -> Array:
        """The integral of exp(-reversion * t) up to `time`: how long today's variance counts."""
        decay = self.reversion * time
        safe = jnp.where(decay > 1e-3, decay, 1.0)
        return time * jnp.where(
            decay > 1e-3, -jnp.expm1(-safe) / safe, 1 - decay / 2 + decay**2 / 6
        )

    def total_variance(self, time: Array) -> Array:
        """Its mean."""
        return self.long_variance * time + (self.variance - self.long_variance) * self.memory(time)

    usual_variance = total_variance

    def vol_deviation(self, time: Array) -> Array:
        """The deviation of the variance's root."""
        return self.vol_of_vol / 2 * jnp.sqrt(self.memory(time))

    def wild_total_vol(self, time: Array) -> Array:
        """The deviation of log spot, on a path where the vol is high."""
        return jnp.sqrt(self.total_variance(time)) + self.vol_deviation(time) * jnp.sqrt(time) / 2

    def reach(self, time: Array) -> Array:
        return 6 * self.wild_total_vol(time)

    def variance_now(self, log_spot: Array) -> Array:
        return self.variance

    def in_market(self, book: Book, change: Any = None) -> Guide:
        return Guide(self)

    def with_vol_shift(self, amount: Array, expiry: Array) -> Self:
        def moved(variance: Array) -> Array:
            vol = jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1.0)), 0.0)
            return variance + amount * (2 * vol + amount)

        return self._with(**{name: moved(vars(self)[name]) for name in _VARIANCES})

    @property
    def shocks_by_contract(self) -> bool:
        return True

    def with_vol_shock(self, amount: Array, expiry: Array, least: float) -> Self:
        vols = {name: np.sqrt(np.maximum(vars(self)[name], 0.0)) for name in _VARIANCES}
        return self._with(**{name: shocked(vol, amount, least) ** 2 for name, vol in vols.items()})
