"""Spot diffuses, and at random times it jumps. The jumps keep the forward."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jax.scipy.stats import norm

from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.contracts._checks import Check, not_negative
from jaxtree.contracts._market import VOL_BOUNDS, VolCurve
from jaxtree.core._pytree import Array, Numbers, numbers, static
from jaxtree.trees._base import ModelTree, Step
from jaxtree.trees._guide import Guide

JUMPS = has.Feature("jumps")
MOST_JUMPS = 100.0  # a year


class JumpDiffusion(ModelTree):
    """A subclass states the law of one jump in log spot, Y, by its first four methods."""

    vol: Numbers = numbers(bounds=VOL_BOUNDS)
    intensity: Numbers = numbers(bounds=(0.0, MOST_JUMPS))

    is_fitted_on_curves = True

    def __post_init__(self) -> None:
        if isinstance(self.vol, VolCurve):
            raise ValueError(f"{type(self).__name__} has one vol: give a number, not a VolCurve")
        super().__post_init__()

    def moment(self, power: Array) -> Array:
        """The mean of exp(power * Y), for a complex power too."""
        raise NotImplementedError

    def beyond(self, level: Array, side: Array) -> Array:
        """The mean of exp(d) - 1 - d, with d = Y - level, where d has the sign `side`; else of 0.

        The level is on that side of 0.
        """
        raise NotImplementedError

    def sizes(self) -> tuple[Array, Array]:
        """The mean of Y**2, and a size that hardly any jump exceeds."""
        raise NotImplementedError

    @staticmethod
    def typical_jump(size: float, tilt: float) -> tuple[float, ...]:
        """Its own numbers, where a fit starts: for jumps of this size, more often that way."""
        raise NotImplementedError

    def model_features(self) -> set[has.Feature]:
        return {JUMPS}

    def checks_for(self, step: Step) -> Iterator[Check]:
        yield not_negative("vol", self.vol)._replace(on_vol=True)
        is_sound = (self.intensity >= 0) & (self.intensity <= MOST_JUMPS)
        yield Check(is_sound, "intensity", self.intensity, f"it must be from 0 to {MOST_JUMPS:g}")

    def in_market(self, book: Book, change: Any = None) -> Guide:
        return Guide(self)

    def variance_now(self, log_spot: Array) -> Array:
        return self.vol**2

    def usual_variance(self, time: Array) -> Array:
        """The diffusion's, unless the jumps dwarf it."""
        return (self.vol**2 + self.intensity * self.sizes()[0] / 16) * time

    def reach(self, time: Array) -> Array:
        square, largest = self.sizes()
        total_vol = jnp.sqrt((self.vol**2 + self.intensity * square) * time)
        return total_vol * (4.6 + total_vol / 2) + largest * jnp.minimum(1e3 * self.intensity, 1.0)


def _within(name: str, value: Array, low: float, high: float) -> Check:
    return Check((value >= low) & (value <= high), name, value, f"it must be from {low} to {high}")


class Merton(JumpDiffusion):
    """Merton's (1976) jumps, each of which is normal in log spot. It prices any contract.

    Args:
        vol: The diffusion's alone. Vega moves it.
        intensity: Jumps a year.
        jump_mean: Of a jump in log spot,
        jump_deviation: and its standard deviation.
        steps: As in `Auto`.
        fallback: As in `Auto`.

    >>> import jaxtree as jt
    >>> put, tree = jt.Option("put", 100, 0.25, "american"), jt.Merton(0.15, 0.1, -0.9, 0.45)
    >>> print(f"{jt.price(put, jt.Market(spot=100, rate=0.05), tree):.2f}")
    3.24
    """

    jump_mean: Numbers = numbers(bounds=(-2.0, 1.0))
    jump_deviation: Numbers = numbers(bounds=(0.0, 1.0))
    steps: int | None = static(default=None)

    def moment(self, power: Array) -> Array:
        return jnp.exp(power * (self.jump_mean + power * self.jump_deviation**2 / 2))

    def beyond(self, level: Array, side: Array) -> Array:
        mean, deviation = self.jump_mean - level, jnp.maximum(self.jump_deviation, 1e-6)
        score = jnp.clip(mean / deviation, -30, 30)
        grown = jnp.exp(jnp.minimum(mean, 30) + deviation**2 / 2) * norm.cdf(
            side * (score + deviation)
        )
        return grown - (1 + mean) * norm.cdf(side * score) - side * deviation * norm.pdf(score)

    def sizes(self) -> tuple[Array, Array]:
        mean, deviation = self.jump_mean, self.jump_deviation
        return mean**2 + deviation**2, jnp.abs(mean) + 3 * deviation

    @staticmethod
    def typical_jump(size: float, tilt: float) -> tuple[float, ...]:
        return 0.7 * tilt * size, 0.7 * size

    def checks_for(self, step: Step) -> Iterator[Check]:
        yield from super().checks_for(step)
        yield _within("jump_mean", self.jump_mean, -5, 2)
        yield _within("jump_deviation", self.jump_deviation, 0, 2)


class Kou(JumpDiffusion):
    """Kou's (2002) jumps, each exponential in log spot, up or down. It prices any contract.

    Args:
        vol: The diffusion's alone. Vega moves it.
        intensity: Jumps a year.
        chance_up: That a jump is up.
        mean_up: The mean size of those, in log spot,
        mean_down: and of the others. Both are above 0.
        steps: As in `Auto`.
        fallback: As in `Auto`.

    >>> import jaxtree as jt
    >>> tree = jt.Kou(0.16, intensity=1, chance_up=0.4, mean_up=0.1, mean_down=0.2)
    >>> print(f"{jt.price(jt.Option('call', 98, 0.5), jt.Market(spot=100, rate=0.05), tree):.4f}")
    9.1473
    """

    chance_up: Numbers = numbers(bounds=(0.0, 1.0))
    mean_up: Numbers = numbers(bounds=(1e-3, 0.6))
    mean_down: Numbers = numbers(bounds=(1e-3, 2.0))
    steps: int | None = static(default=None)

    def moment(self, power: Array) -> Array:
        up, down = 1 - power * self.mean_up, 1 + power * self.mean_down
        return self.chance_up / up + (1 - self.chance_up) / down

    def beyond(self, level: Array, side: Array) -> Array:
        chance = jnp.where(side > 0, self.chance_up, 1 - self.chance_up)
        mean = jnp.where(side > 0, self.mean_up, -self.mean_down)
        return chance * jnp.exp(-level / mean) * mean**2 / (1 - mean)

    def sizes(self) -> tuple[Array, Array]:
        square = self.chance_up * self.mean_up**2 + (1 - self.chance_up) * self.mean_down**2
        return 2 * square, 8 * jnp.maximum(self.mean_up / (1 - self.mean_up), self.mean_down)

    @staticmethod
    def typical_jump(size: float, tilt: float) -> tuple[float, ...]:
        return 0.5 + tilt / 4, min(0.7 * size, 0.3), 0.7 * size

    def checks_for(self, step: Step) -> Iterator[Check]:
        yield from super().checks_for(step)
        yield _within("chance_up", self.chance_up, 0, 1)
        yield _within("mean_up", self.mean_up, 1e-6, 0.9)
        yield _within("mean_down", self.mean_down, 1e-6, 5)
