"""Models that leave the choice of lattice to the engine."""

from __future__ import annotations

from collections.abc import Iterator
from typing import ClassVar, Self

import jax
import jax.numpy as jnp

from jaxtree.contracts._checks import Check, vol_checks
from jaxtree.contracts._market import (
    VOL_BOUNDS,
    VolCurve,
    knot_times,
    short_variance,
    total_variance,
)
from jaxtree.core._pytree import Array, Numbers, numbers, static
from jaxtree.trees._base import ModelTree, Step

_FINEST = 1e-8


class Diffusion(ModelTree):
    """Spot diffuses with a vol that is constant in time between `vol_knots`.

    The methods serve one contract.
    """

    branch_count: ClassVar[int] = 3  # of the tree that `jt.lattice` shows

    @property
    def wanted_error(self) -> float | None:
        """The share of the strike that the user asked for, if any."""
        return None

    def refined(self) -> Self:
        """With half the error, if the model is itself an approximation."""
        return self

    def vol_knots(self, expiry: Array) -> Array:
        """The times at which the vol changes."""
        raise NotImplementedError

    def log_spot_knots(self, centre: Array, spread: Array) -> Array | None:
        """The log spots between which the vol varies, for a band; None if it ignores spot."""
        return None

    def variance_between(self, start: Array, end: Array, log_spot: Array) -> Array:
        """The integral of vol**2 between two times, at fixed spots."""
        raise NotImplementedError

    def variances_until(self, times: Array, log_spot: Array) -> Array:
        """The same from today to each of `times`."""
        return jax.vmap(lambda time: self.variance_between(0.0, time, log_spot))(times)

    def variance_now(self, log_spot: Array) -> Array:
        """Today's vol**2."""
        raise NotImplementedError


class Auto(Diffusion):
    """The best method we know for each contract: a formula, its exercise boundary or a lattice.

    It promises accuracy, not particular digits.

    Args:
        vol: The annual volatility as a decimal, or a `VolCurve`.
        steps: Asks for a lattice of about this many steps; hard contracts get more.
        tolerance: Asks for more digits, as a share of the strike, down to 1e-8. Plain Americans
            and formulas reach it; contracts on a lattice get up to 16 times their steps.
        fallback: False leaves out the methods for hard contracts, so that your `jax.jit` compiles
            sooner. A contract that needs one then fails, as a bad one does.

    >>> import jaxtree as jt
    >>> option = jt.Option("put", strike=100, expiry=1, exercise="american")
    >>> print(f"{jt.price(option, jt.Market(spot=100, rate=0.05), jt.Auto(vol=0.2)):.3f}")
    6.090
    """

    vol: Numbers | VolCurve = numbers(bounds=VOL_BOUNDS)
    steps: int | None = static(default=None)
    tolerance: float | None = static(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.tolerance is None:
            return
        if self.steps is not None:
            raise ValueError("Auto has both steps and a tolerance: give one of them")
        if not (isinstance(self.tolerance, int | float) and _FINEST <= self.tolerance < 1):
            raise ValueError(
                f"tolerance is {self.tolerance!r}: give one number from {_FINEST:g} up to 1"
            )

    @property
    def wanted_error(self) -> float | None:
        return self.tolerance

    def checks_for(self, step: Step) -> Iterator[Check]:
        return vol_checks(self.vol)

    def vol_knots(self, expiry: Array) -> Array:
        return knot_times(self.vol)

    def variance_between(self, start: Array, end: Array, log_spot: Array) -> Array:
        if isinstance(self.vol, VolCurve):
            return jnp.maximum(total_variance(self.vol, end) - total_variance(self.vol, start), 0.0)
        return total_variance(self.vol, end - start)

    def variance_now(self, log_spot: Array) -> Array:
        return short_variance(self.vol)


class SlidingVol(Auto):
    """A smile's vols, with their first two derivatives in spot, which the Greeks allow for."""

    slope: Numbers = numbers(default=0.0)
    bend: Numbers = numbers(default=0.0)
