"""Trinomial trees whose nodes are vol * sqrt(3 * dt) apart in log spot."""

from __future__ import annotations

from typing import ClassVar

import jax.numpy as jnp

from jaxtree.core._pytree import Array
from jaxtree.trees._base import EvenGrid, Step, VolTree


def matching_odds(up: Array, down: Array, mean: Array, square: Array) -> tuple[Array, Array]:
    """The chances of moving by `down` and by `up`, else by 0, for a given mean and mean square."""
    return (square - mean * up) / (down * (down - up)), (square - mean * down) / (up * (up - down))


def return_moments(log_growth: Array, variance: Array) -> tuple[Array, Array]:
    """The mean and mean square of a lognormal simple return."""
    mean = jnp.expm1(log_growth)
    return mean, mean**2 + (1 + mean) ** 2 * jnp.expm1(variance)


class _TrinomialTree(VolTree):
    branch_count: ClassVar[int] = 3

    def _odds(self, step: Step, jump: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def grid_for(self, step: Step) -> EvenGrid:
        jump = self.vol * jnp.sqrt(3 * step.dt)
        down, up = self._odds(step, jump)
        return EvenGrid(jnp.zeros_like(jump), jump, (down, 1 - down - up, up), -step.rate * step.dt)


class LogTrinomial(_TrinomialTree):
    """A trinomial tree with the first two moments of log spot exact.

    `vol` is annual, as a decimal, and `steps` counts time steps. `BinomialTree` has the switches.

    >>> import jaxtree as jt
    >>> option = jt.Option("put", strike=100, expiry=1, exercise="american")
    >>> print(f"{jt.price(option, jt.Market(100, 0.05), jt.LogTrinomial(0.2, 25)):.3f}")
    6.011
    """

    def _odds(self, step: Step, jump: Array) -> tuple[Array, Array]:
        mean = (step.growth - self.vol**2 / 2) * step.dt
        return matching_odds(jump, -jump, mean, mean**2 + self.vol**2 * step.dt)


class Trinomial(_TrinomialTree):
    """A trinomial tree with the first two moments of spot exact.

    `vol` is annual, as a decimal, and `steps` counts time steps. `BinomialTree` has the switches.

    >>> import jaxtree as jt
    >>> option = jt.Option("put", strike=100, expiry=1, exercise="american")
    >>> print(f"{jt.price(option, jt.Market(100, 0.05), jt.Trinomial(0.2, 25)):.3f}")
    6.011
    """

    def _odds(self, step: Step, jump: Array) -> tuple[Array, Array]:
        moments = return_moments(step.growth * step.dt, self.vol**2 * step.dt)
        return matching_odds(jnp.expm1(jump), jnp.expm1(-jump), *moments)


class LinearTrinomial(_TrinomialTree):
    """A trinomial tree with the first two moments of spot to first order in dt.

    `vol` is annual, as a decimal, and `steps` counts time steps. `BinomialTree` has the switches.

    >>> import jaxtree as jt
    >>> option = jt.Option("put", strike=100, expiry=1, exercise="american")
    >>> print(f"{jt.price(option, jt.Market(100, 0.05), jt.LinearTrinomial(0.2, 25)):.3f}")
    5.994
    """

    def _odds(self, step: Step, jump: Array) -> tuple[Array, Array]:
        mean = step.growth * step.dt
        square = mean**2 + self.vol**2 * step.dt
        return matching_odds(jnp.expm1(jump), jnp.expm1(-jump), mean, square)
