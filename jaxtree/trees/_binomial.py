"""Binomial trees with the same two moves out of every node.

Moves are written with expm1 and log1p: they are small, and float32 has few digits to lose.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import ClassVar, Self

import jax.numpy as jnp

from jaxtree.contracts._checks import Check, positive
from jaxtree.core._pytree import Array, Numbers, numbers, static
from jaxtree.trees._base import EvenGrid, EvenTree, Step, VolTree

Moves = tuple[Array, Array, Array]


def _binomial_grid(log_up: Array, log_down: Array, chance: Array, log_discount: Array) -> EvenGrid:
    return EvenGrid((log_up + log_down) / 2, log_up - log_down, (1 - chance, chance), log_discount)


def _martingale(log_up: Array, log_down: Array, log_growth: Array) -> Moves:
    """The moves, with the probability that makes spot grow at the given pace."""
    return log_up, log_down, jnp.expm1(log_growth - log_down) / jnp.expm1(log_up - log_down)


class BinomialTree(VolTree):
    """The base for a binomial tree of your own: subclass it and write `moves`.

    Args:
        vol: The annual volatility, as a decimal.
        steps: The number of time steps.
        smooth: Take the last step by Black-Scholes (Broadie and Detemple, 1996).
        extrapolate: Extrapolate from half the steps (Richardson).
        control_variate: Correct by the tree's error on the European option (Hull and White, 1988).

    >>> import jaxtree as jt
    >>> class Even(jt.BinomialTree):
    ...     def moves(self, step):
    ...         drift, jump = (step.growth - self.vol**2 / 2) * step.dt, self.vol * step.dt**0.5
    ...         return drift + jump, drift - jump, 0.5
    >>> print(f"{jt.price(jt.Option('call', 100, 1), jt.Market(100, 0.05), Even(0.2, 25)):.2f}")
    10.44
    """

    def moves(self, step: Step) -> Moves:
        """The log of the up factor, the log of the down factor, and the probability of up."""
        raise NotImplementedError(f"{type(self).__name__} must define moves(self, step)")

    def grid_for(self, step: Step) -> EvenGrid:
        return _binomial_grid(*self.moves(step), -step.rate * step.dt)

    def _log_moments(self, step: Step) -> tuple[Array, Array]:
        """The mean and the standard deviation of one step's log return."""
        return (step.growth - self.vol**2 / 2) * step.dt, self.vol * jnp.sqrt(step.dt)


class CRR(BinomialTree):
    """Cox, Ross and Rubinstein (1979): up = exp(vol * sqrt(dt)) = 1 / down, an exact martingale.

    `vol` is annual, as a decimal, and `steps` counts time steps. `BinomialTree` has the switches.

    >>> import jaxtree as jt
    >>> option = jt.Option("put", strike=100, expiry=1, exercise="american")
    >>> print(f"{jt.price(option, jt.Market(100, 0.05), jt.CRR(0.2, 25)):.3f}")
    6.146
    """

    def moves(self, step: Step) -> Moves:
        jump = self.vol * jnp.sqrt(step.dt)
        return _martingale(jump, -jump, step.growth * step.dt)


class LogCRR(BinomialTree):
    """The nodes of `CRR`, with the probability that matches the log drift. QuantLib's `crr`.

    `vol` is annual, as a decimal, and `steps` counts time steps. `BinomialTree` has the switches.

    >>> import jaxtree as jt
    >>> option = jt.Option("put", strike=100, expiry=1, exercise="american")
    >>> print(f"{jt.price(option, jt.Market(100, 0.05), jt.LogCRR(0.2, 25)):.3f}")
    6.147
    """

    def moves(self, step: Step) -> Moves:
        mean, jump = self._log_moments(step)
        return jump, -jump, 0.5 + mean / (2 * jump)


class JarrowRudd(BinomialTree):
    """Jarrow and Rudd (1983): even odds, on nodes that follow the log drift.

    `vol` is annual, as a decimal, and `steps` counts time steps. `BinomialTree` has the switches.

    >>> import jaxtree as jt
    >>> option = jt.Option("put", strike=100, expiry=1, exercise="american")
    >>> print(f"{jt.price(option, jt.Market(100, 0.05), jt.JarrowRudd(0.2, 25)):.3f}")
    6.101
    """

    def moves(self, step: Step) -> Moves:
        mean, jump = self._log_moments(step)
        return mean + jump, mean - jump, 0.5


class MomentMatched(BinomialTree):
    """up * down = 1, with the first two moments of spot exact.

    `vol` is annual, as a decimal, and `steps` counts time steps. `BinomialTree` has the switches.

    >>> import jaxtree as jt
    >>> option = jt.Option("put", strike=100, expiry=1, exercise="american")
    >>> print(f"{jt.price(option, jt.Market(100, 0.05), jt.MomentMatched(0.2, 25)):.3f}")
    6.166
    """

    def moves(self, step: Step) -> Moves:
        growth = step.growth * step.dt
        variance = self.vol**2 * step.dt
        # cosh(jump) - 1, as a sum of terms that are not negative.
        excess = 2 * jnp.sinh(growth / 2) ** 2 + jnp.exp(growth) * jnp.expm1(variance) / 2
        jump = 2 * jnp.arcsinh(jnp.sqrt(excess / 2))
        return _martingale(jump, -jump, growth)


class EqualProbability(BinomialTree):
    """Even odds, with the first two moments of spot exact.

    `vol` is annual, as a decimal, and `steps` counts time steps. `BinomialTree` has the switches.

    >>> import jaxtree as jt
    >>> option = jt.Option("put", strike=100, expiry=1, exercise="american")
    >>> print(f"{jt.price(option, jt.Market(100, 0.05), jt.EqualProbability(0.2, 25)):.3f}")
    6.109
    """

    def moves(self, step: Step) -> Moves:
        growth, swing = step.growth * step.dt, jnp.sqrt(jnp.expm1(self.vol**2 * step.dt))
        return growth + jnp.log1p(swing), growth + jnp.log1p(-swing), 0.5


class Trigeorgis(BinomialTree):
    """Trigeorgis (1991): up * down = 1, with the first two moments of log spot exact.

    `vol` is annual, as a decimal, and `steps` counts time steps. `BinomialTree` has the switches.

    >>> import jaxtree as jt
    >>> option = jt.Option("put", strike=100, expiry=1, exercise="american")
    >>> print(f"{jt.price(option, jt.Market(100, 0.05), jt.Trigeorgis(0.2, 25)):.3f}")
    6.150
    """

    def moves(self, step: Step) -> Moves:
        mean, deviation = self._log_moments(step)
        jump = jnp.hypot(mean, deviation)
        return jump, -jump, 0.5 + mean / (2 * jump)


class AdditiveEQP(BinomialTree):
    """Even odds in log spot, as textbooks and QuantLib print it.

    It misses the second moment, and so converges only as 1 / sqrt(steps). `JarrowRudd` solves the
    same equations exactly.

    `vol` is annual, as a decimal, and `steps` counts time steps. `BinomialTree` has the switches.

    >>> import jaxtree as jt
    >>> option = jt.Option("put", strike=100, expiry=1, exercise="american")
    >>> print(f"{jt.price(option, jt.Market(100, 0.05), jt.AdditiveEQP(0.2, 25)):.3f}")
    6.001
    """

    error_orders: ClassVar[tuple[float, float]] = (0.5, 0.5)

    def moves(self, step: Step) -> Moves:
        mean, deviation = self._log_moments(step)
        half = jnp.sqrt(4 * deviation**2 - 3 * mean**2) / 2
        return mean / 2 + half, 1.5 * mean - half, 0.5


class Tian(BinomialTree):
    """Tian (1993): the first three moments of spot exact.

    `vol` is annual, as a decimal, and `steps` counts time steps. `BinomialTree` has the switches.

    >>> import jaxtree as jt
    >>> option = jt.Option("put", strike=100, expiry=1, exercise="american")
    >>> print(f"{jt.price(option, jt.Market(100, 0.05), jt.Tian(0.2, 25)):.3f}")
    6.117
    """

    def moves(self, step: Step) -> Moves:
        growth, variance = step.growth * step.dt, self.vol**2 * step.dt
        jump = 2 * jnp.arcsinh(jnp.sqrt(jnp.expm1(variance)) / 2)
        chance = jnp.expm1(jump - variance) / jnp.expm1(2 * jump)
        return growth + variance + jump, growth + variance - jump, jnp.maximum(chance, 0.0)


class LeisenReimer(BinomialTree):
    """Leisen and Reimer (1996): centred on the strike. An even `steps` is raised by one.

    `vol` is annual, as a decimal, and `steps` counts time steps. `BinomialTree` has the switches.

    >>> import jaxtree as jt
    >>> option = jt.Option("put", strike=100, expiry=1, exercise="american")
    >>> print(f"{jt.price(option, jt.Market(100, 0.05), jt.LeisenReimer(0.2, 25)):.3f}")
    6.076
    """

    odd_steps_only: ClassVar[bool] = True
    error_orders: ClassVar[tuple[float, float]] = (2.0, 1.0)

    def moves(self, step: Step) -> Moves:
        expiry = step.dt * step.steps
        total_vol = self.vol * jnp.sqrt(expiry)
        middle = (jnp.log(step.spot / step.strike) + step.growth * expiry) / total_vol
        (up, down), (share_up, share_down) = self._log_odds(middle, total_vol, step.steps)
        growth = step.growth * step.dt
        return growth + (share_up - up), growth + (share_down - down), jnp.exp(up) / 2

    def _log_odds(self, middle: Array, total_vol: Array, steps: Array) -> Array:
        """log(2 * chance) of up and of down, under the risk-neutral and the share measure."""
        # So far from the money the tree is certain anyway, and its nodes would only drift apart.
        limit = total_vol / 2 + 6 * jnp.sqrt(steps + 1.0)
        middle = jnp.clip(middle, -limit, limit)
        return jnp.stack([_peizer_pratt(middle + side * total_vol, steps) for side in (-0.5, 0.5)])


def _peizer_pratt(score: Array, steps: Array) -> Array:
    """Their second inversion of the normal law, in logs so that the lesser chance is never 0."""
    scaled = score * jnp.sqrt(steps + 1 / 6) / (steps + 1 / 3 + 0.1 / (steps + 1))
    square = scaled**2
    small = square < 1e-6
    safe = jnp.where(small, 1.0, square)
    tilt = scaled * jnp.where(small, 1 - square / 4, jnp.sqrt(-jnp.expm1(-safe) / safe))
    rises = score >= 0
    greater = jnp.log1p(jnp.where(rises, tilt, -tilt))
    lesser = -square - greater
    return jnp.stack([jnp.where(rises, greater, lesser), jnp.where(rises, lesser, greater)])


class Joshi4(LeisenReimer):
    """Joshi (2010): as `LeisenReimer`, with a series of higher order for the probability.

    Far from the money, where the series gives no probability, it is `LeisenReimer`.

    `vol` is annual, as a decimal, and `steps` counts time steps. `BinomialTree` has the switches.

    >>> import jaxtree as jt
    >>> option = jt.Option("put", strike=100, expiry=1, exercise="american")
    >>> print(f"{jt.price(option, jt.Market(100, 0.05), jt.Joshi4(0.2, 25)):.3f}")
    6.076
    """

    error_orders: ClassVar[tuple[float, float]] = (4.0, 1.0)

    def _log_odds(self, middle: Array, total_vol: Array, steps: Array) -> Array:
        half = jnp.maximum((steps - 1) / 2, 1.0)
        scores = jnp.stack([middle - total_vol / 2, middle + total_vol / 2]) / 8**0.5
        near = jnp.abs(scores) < jnp.sqrt(half)
        a = jnp.where(near, scores, 0.0)
        beta = -3 / 8 * a - a**3
        gamma = 25 / 128 * a + 13 / 12 * a**3 + 5 / 6 * a**5
        delta = -0.1025 * a - 0.9285 * a**3 - 1.43 * a**5 - 0.5 * a**7
        tilt = 2 * (a + (beta + (gamma + delta / half) / half) / half) / jnp.sqrt(half)
        sound = jnp.all(near & (jnp.abs(tilt) < 1), axis=0) & (tilt[1] > tilt[0]) & (steps > 1)
        tilt = jnp.where(sound, tilt, 0.0)
        series = jnp.stack([jnp.log1p(tilt), jnp.log1p(-tilt)], axis=1)
        return jnp.where(sound, series, super()._log_odds(middle, total_vol, steps))


class Binomial(EvenTree):
    """A tree of given factors, as in a first course.

    Args:
        up: What spot is multiplied by in a rise.
        down: Likewise in a fall.
        steps: The number of time steps.
        compounding: `"continuous"`; or `"simple"`, where money grows by 1 + rate * dt a step.
        probability: The chance of a rise, in place of the risk-neutral one.

    >>> import jaxtree as jt
    >>> tree = jt.Binomial(up=1.1, down=0.9, steps=1)
    >>> print(f"{jt.price(jt.Option('call', 21, 0.25), jt.Market(20, 0.12), tree):.3f}")
    0.633
    """

    up: Numbers = numbers(bounds=(1e-6, 1e6))
    down: Numbers = numbers(bounds=(1e-6, 1e6))
    steps: int = static()
    compounding: str = static(default="continuous")
    probability: Numbers = numbers(default=None)

    why_no_limit: ClassVar[str | None] = "its factors do not shrink with the step; use CRR"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.compounding not in ("continuous", "simple"):
            raise ValueError(f"compounding is {self.compounding!r}: use 'continuous' or 'simple'")

    def grid_for(self, step: Step) -> EvenGrid:
        money, growth = step.rate * step.dt, step.growth * step.dt
        if self.compounding == "simple":
            money, growth = jnp.log1p(money), jnp.log1p(growth)
        log_up, log_down, chance = _martingale(jnp.log(self.up), jnp.log(self.down), growth)
        given = self.probability
        return _binomial_grid(log_up, log_down, chance if given is None else given, -money)

    def checks_for(self, step: Step) -> Iterator[Check]:
        yield positive("down", self.down)
        ok = jnp.isfinite(self.up) & (self.up > self.down)
        yield Check(ok, "up", self.up, "it must be finite and above down")
        if (given := self.probability) is not None:
            yield Check((given >= 0) & (given <= 1), "probability", given, "it must be from 0 to 1")
        grid = self.grid_for(step)
        rule = "that is an arbitrage: one step's growth must lie between down and up"
        yield Check(grid.is_sound() | (step.dt == 0), "the probability of up", grid.odds[1], rule)

    def fitted_fields(self) -> list[str]:
        return ["up", "down"]

    def yield_factor(self, step: Step) -> Array:
        if self.compounding == "simple":
            return (1 + step.growth * step.dt) / (1 + step.rate * step.dt)
        return super().yield_factor(step)

    def with_vol_shift(self, amount: Array, expiry: Array) -> Self:
        stretch = jnp.exp(amount * jnp.sqrt(expiry / self.steps))
        return self._with(up=self.up * stretch, down=self.down / stretch)
