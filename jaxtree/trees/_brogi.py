"""Brogi's binomial tree, whose vol falls as spot rises."""

from __future__ import annotations

from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp

from jaxtree.contracts._checks import Check, not_negative, positive
from jaxtree.contracts._market import VOL_BOUNDS
from jaxtree.core._pytree import Array, Frozen, Numbers, numbers, static
from jaxtree.trees._base import NamedTree, Step

# A node whose move has grown by more than e**30 has spot 0 and never rises, to every digit.
_LARGEST_LOG = 30.0


def _over(value: Array, x: Array, series: Array) -> Array:
    """value / x, or its series where x is nearly 0."""
    near = jnp.abs(x) < 1e-3
    return jnp.where(near, series, value / jnp.where(near, 1.0, x))


class BrogiGrid(Frozen):
    """A node's move, vol * sqrt(dt), is the root's times (1 - alpha)**ups * (1 + alpha)**downs."""

    move: Array
    alpha: Array
    drift: Array
    log_discount: Array
    exact: bool = static()

    def _shrinkage(self, level: Array, offset: Array) -> Array:
        """log(node's move / root's move) / alpha, which has a limit at alpha = 0."""
        alpha, square = self.alpha, self.alpha**2
        by_level = _over(jnp.log1p(-square) / 2, alpha, -alpha / 2 * (1 + square / 2))
        by_offset = _over(jnp.arctanh(alpha), alpha, 1 + square / 3 + square**2 / 5)
        return level * by_level - 2 * offset * by_offset

    def log_return(self, level: Array, offset: Array) -> Array:
        shrinkage = self._shrinkage(level, offset)
        x = jnp.minimum(self.alpha * shrinkage, _LARGEST_LOG)
        series = shrinkage * (1 + x / 2 * (1 + x / 3 * (1 + x / 4 * (1 + x / 5))))
        inverse = 1 / jnp.where(self.alpha > 1e-15, self.alpha, 1.0)
        growth = jnp.where(jnp.abs(x) < 2e-3, series, jnp.expm1(x) * inverse)
        return level * self.drift - self.move * growth

    def probabilities(self, level: Array, offset: Array) -> tuple[Array, ...]:
        scale = jnp.minimum(self.alpha * self._shrinkage(level, offset), _LARGEST_LOG)
        move = self.move * jnp.exp(scale)
        if self.exact:
            up = 1 / (1 + jnp.exp(jnp.minimum(move, 40.0)))
        else:
            # The paper's 1/2 - move/4 turns negative in the far tail, and then blows up.
            up = jnp.maximum(0.5 - move / 4, 0.0)
        return 1 - up, up


class Brogi(NamedTree):
    """Brogi's (2016) binomial tree, on which vol rises as spot falls.

    It has no limit as `steps` grows, so `steps` is a parameter of the model.

    Args:
        vol: The annual volatility, as a decimal.
        alpha: Each rise cuts vol by this fraction, and each fall adds as much.
        previous_spot: The last return, from here, moves the first step's vol likewise.
        steps: The number of time steps.
        probability: `"exact"` (the paper's equation 6) or `"linear"` (its 7, floored at 0).

    >>> import jaxtree as jt
    >>> tree = jt.Brogi(vol=0.2, alpha=0.05, previous_spot=100, steps=25)
    >>> option = jt.Option("put", 90, 1)
    >>> print(f"{jt.price(option, jt.Market(spot=100, rate=0.05), tree):.2f}")
    2.88
    """

    vol: Numbers = numbers(bounds=VOL_BOUNDS)
    alpha: Numbers = numbers(bounds=(0.0, 0.999))
    previous_spot: Numbers = numbers()
    steps: int = static(default=100)
    probability: str = static(default="exact")

    why_no_limit: ClassVar[str | None] = "the tree has no limit as steps grow; steps is a parameter"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.probability not in ("exact", "linear"):
            raise ValueError(f"probability is {self.probability!r}: use 'exact' or 'linear'")

    def grid_for(self, step: Step) -> BrogiGrid:
        drift = step.growth * step.dt
        surprise = jnp.log(step.spot / self.previous_spot) - drift
        move = self.vol * jnp.sqrt(step.dt) - self.alpha * surprise
        return BrogiGrid(move, self.alpha, drift, -step.rate * step.dt, self.probability == "exact")

    def fitted_fields(self) -> list[str]:
        return ["vol", "alpha"]

    def is_certain(self) -> Array:
        return (self.vol == 0) & (self.alpha == 0)

    def checks_for(self, step: Step) -> Iterator[Check]:
        yield not_negative("vol", self.vol)
        ok = (self.alpha >= 0) & (self.alpha < 1)
        yield Check(ok, "alpha", self.alpha, "it must be 0 or more, and below 1")
        yield positive("previous_spot", self.previous_spot)
        move, field = self.grid_for(step).move, "the first step's vol * sqrt(dt)"
        certain = (step.dt == 0) | (step.spot == 0) | self.is_certain()
        rule = "it must be above 0; raise vol, or lower alpha or steps, or check previous_spot"
        yield Check((move > 0) | certain, field, move, rule, on_vol=True)
        if self.probability == "linear":
            rule = "the linear probability needs it below 2; use probability='exact'"
            yield Check((move < 2) | certain, field, move, rule, on_vol=True)
