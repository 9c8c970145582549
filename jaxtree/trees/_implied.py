"""The implied trinomial tree of Derman, Kani and Chriss (1996)."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtree.contracts._checks import Check, finite, positive
from jaxtree.core._functions import Function
from jaxtree.core._pytree import Array, Numbers, numbers, static
from jaxtree.trees._base import NamedTree, Step, TabulatedGrid


def _flat_tree_payoff(sign: Array, strikes: Array, vols: Array, level: Array, step: Step) -> Array:
    """The mean payoff of options on spot 1 after `level` steps of a constant-vol trinomial tree.

    Each of its steps is two CRR steps, so the last level is binomial. As the paper notes, pricing
    the inputs this way makes a flat smile give back the flat tree.
    """
    # There are as many strikes as the last level has nodes.
    ups, half = jnp.arange(len(strikes), dtype=strikes.dtype)[:, None], vols * jnp.sqrt(step.dt / 2)
    chance = jnp.expm1(step.growth * step.dt / 2 + half) / jnp.expm1(2 * half)
    chance, downs = jnp.clip(chance, 1e-6, 1 - 1e-6), 2 * level - ups
    ways = jnp.cumsum(
        jnp.where(ups > 0, jnp.log(jnp.maximum(downs + 1, 1) / jnp.maximum(ups, 1)), 0), 0
    )
    logs = jnp.where(
        downs >= 0, ways + ups * jnp.log(chance) + downs * jnp.log1p(-chance), -jnp.inf
    )
    weights = jnp.exp(logs - lax.stop_gradient(logs.max(axis=0)))
    gains = sign * (jnp.exp(jnp.minimum((ups - downs) * half, 60.0)) - strikes)
    return jnp.sum(weights * jnp.maximum(gains, 0.0), axis=0) / jnp.sum(weights, axis=0)


class ImpliedTrinomial(NamedTree):
    """A trinomial tree whose probabilities reprice the options of a smile.

    Args:
        smile: A JAX function `(strike, expiry) -> implied vol`.
        steps: The number of time steps. Building the tree takes time cubic in it.
        spacing_vol: Nodes are `spacing_vol * sqrt(2 * dt)` apart in log spot. The default is the
            smile at spot and expiry. No local vol can exceed `sqrt(2)` times it.
        shift: Added to the whole smile; vega is the derivative in it.

    Where the smile asks for a probability outside 0 to 1, the node gets the nearest odds that
    still match the forward. `jt.lattice(...).repaired` marks such nodes.

    >>> import jaxtree as jt
    >>> tree = jt.ImpliedTrinomial(lambda strike, expiry: 0.2 * (strike / 100) ** -0.2, steps=20)
    >>> option = jt.Option("put", 90, 1)
    >>> print(f"{jt.price(option, jt.Market(spot=100, rate=0.05), tree):.1f}")
    2.5
    """

    smile: Callable[[Array, Array], Array]
    steps: int = static(default=50)
    spacing_vol: Numbers = numbers(default=None)
    shift: Numbers = numbers(default=0.0, bounds=(-10.0, 10.0))

    branch_count: ClassVar[int] = 3
    grid_is_formula: ClassVar[bool] = False
    why_no_limit: ClassVar[str | None] = "it has no single vol; fit a LocalVol instead"

    def __post_init__(self) -> None:
        if not callable(self.smile):
            raise ValueError(f"smile is {self.smile!r}: give a function of strike and expiry")
        super().__post_init__()
        if self.steps > 1000:
            raise ValueError(f"steps is {self.steps}: an ImpliedTrinomial takes at most 1,000")

    def for_engine(self) -> Self:
        return self._with(smile=Function.of(self.smile))

    def _spacing(self, step: Step) -> Array:
        vol = self.spacing_vol
        if vol is None:
            vol = self.smile(step.spot, step.dt * step.steps) + self.shift
        return vol * jnp.sqrt(2 * step.dt)

    def checks_for(self, step: Step) -> Iterator[Check]:
        yield finite("shift", self.shift)
        yield positive(
            "the smile at spot", self.smile(step.spot, step.dt * step.steps) + self.shift
        )
        spacing = self._spacing(step)
        rule = "one step's growth must be less than it, or there is an arbitrage; use more steps"
        ok = (spacing > jnp.abs(step.growth * step.dt)) | (step.dt == 0)
        yield Check(ok, "the spacing of nodes", spacing, rule)

    def fitted_fields(self) -> list[str]:
        return ["shift"]

    def with_vol_shift(self, amount: Array, expiry: Array) -> Self:
        return self._with(shift=self.shift + amount)

    def with_nodes_held(self, spot: Array, expiry: Array) -> Self:
        """So that a shift moves only the odds."""
        held = self.smile(spot, expiry) + self.shift
        return self._with(spacing_vol=held if self.spacing_vol is None else self.spacing_vol)

    def grid_for(self, step: Step) -> TabulatedGrid:
        spacing, offsets = self._spacing(step), np.arange(-self.steps, self.steps + 1.0)
        spots, upper = jnp.exp(offsets * spacing), offsets >= 0
        sign = np.where(upper, 1.0, -1.0)
        rise, fall, growth = (jnp.expm1(x) for x in (spacing, -spacing, step.growth * step.dt))

        def from_forward(up: Array) -> Array:
            return (growth - up * rise) / fall

        least, most = jnp.maximum(growth / rise, 0.0), (growth - fall) / (rise - fall)
        typical = (least + most) / 2

        def one_level(chances: Array, level: Array) -> tuple[Array, tuple[Array, Array]]:
            """Each node's outward odds reprice the option struck at it, a level later."""
            vols = self.smile(step.spot * spots, (level + 1) * step.dt) + self.shift
            quoted = vols > 0  # a smile may mean nothing far from the money
            target = _flat_tree_payoff(sign, spots, jnp.where(quoted, vols, 1.0), level + 1, step)
            outside = (offsets[:, None] - offsets) * sign > 0
            gains = jnp.where(outside, sign * (spots[:, None] * (1 + growth) - spots), 0.0)
            reached = chances > 1e-25
            own = target - jnp.sum(chances[:, None] * gains, axis=0)
            own /= jnp.where(reached, chances, 1.0) * spots
            up = jnp.where(upper, own, own + growth) / rise
            usable = reached & quoted
            repaired = reached & ~(quoted & (up >= least) & (up <= most))
            up = jnp.where(usable, jnp.clip(up, least, most), typical)
            down = from_forward(up)
            odds = jnp.stack([down, jnp.maximum(1 - down - up, 0.0), up])
            flows = chances * odds
            return jnp.roll(flows[0], -1) + flows[1] + jnp.roll(flows[2], 1), (odds, repaired)

        root = jnp.asarray(offsets == 0, spots.dtype)
        _, (odds, repaired) = lax.scan(one_level, root, jnp.arange(self.steps, dtype=spots.dtype))
        still = jnp.zeros(self.steps + 1)
        return TabulatedGrid(still, offsets * spacing, odds, repaired, -step.rate * step.dt)
