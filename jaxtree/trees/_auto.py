"""Models that leave the choice of lattice to the engine."""

from __future__ import annotations

from collections.abc import Iterator
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.contracts._checks import Check, vol_checks
from jaxtree.contracts._clock import Clock
from jaxtree.contracts._market import (
    VOL_BOUNDS,
    VolCurve,
    knot_times,
    short_variance,
    total_variance,
)
from jaxtree.core._pytree import Array, Numbers, numbers, part, static
from jaxtree.trees._base import ModelTree, Step, require_clock

_FINEST = 1e-8
_PLACES = 1.5 * np.sinh(np.linspace(-2.9, 2.3, 21))  # in deviations


def across_band(centre: Array, total_vol: Array) -> Array:
    """Log spots at which to size a lattice's cells, for a vol that has too many knots or none."""
    return centre + total_vol * _PLACES.astype(centre.dtype)


class Diffusion(ModelTree):
    """Spot diffuses with a vol that is constant in time between `vol_knots`.

    The methods serve one contract.
    """

    branch_count: ClassVar[int] = 3  # of the tree that `jt.lattice` shows
    cuts_events: ClassVar[bool] = (
        False  # whether its knots may fall within one, where no rule applies
    )
    moves_nodes: ClassVar[bool] = True  # whether a derivative in its numbers lets the lattice move
    narrowest_cell: ClassVar[float] = 0.35  # against one that suits all the vol so far

    @property
    def wanted_error(self) -> float | None:
        """The share of the strike that the user asked for, if any."""
        return None

    def vol_knots(self, expiry: Array) -> Array:
        """The times at which the vol changes."""
        raise NotImplementedError

    def log_spot_knots(self, centre: Array, total_vol: Array) -> Array | None:
        """The log spots between which the vol varies, for a band; None if it ignores spot."""
        return None

    def variance_between(self, start: Array, end: Array, log_spot: Array) -> Array:
        """The integral of vol**2 between two times, at fixed spots."""
        raise NotImplementedError

    def local_variance(self, start: Array, end: Array, log_spot: Array) -> Array:
        """The same within one segment, for its odds: the other may only be a guide to the nodes."""
        return self.variance_between(start, end, log_spot)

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
        clock: A `Clock` of events and trading days. The `vol` is then the one between the events,
            for a year of that clock.

    >>> import jaxtree as jt
    >>> option = jt.Option("put", strike=100, expiry=1, exercise="american")
    >>> print(f"{jt.price(option, jt.Market(spot=100, rate=0.05), jt.Auto(vol=0.2)):.3f}")
    6.090
    """

    vol: Numbers | VolCurve = numbers(bounds=VOL_BOUNDS)
    steps: int | None = static(default=None)
    tolerance: float | None = static(default=None, kw_only=True)
    clock: Clock | None = part(default=None, kw_only=True)

    def __post_init__(self) -> None:
        require_clock(self.clock)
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
        if self.clock is None:
            yield from vol_checks(self.vol)
            return
        yield from self.clock._checks(step.dt * step.steps)
        yield from vol_checks(self.vol, self.clock.years)

    def model_features(self) -> set[has.Feature]:
        return super().model_features() | (self.clock._features if self.clock else set())

    def for_book(self, book: Book) -> Book:
        if self.clock is None:
            return book
        return book._with(tree=book.tree._with(clock=self.clock._for_engine()))

    def from_engine(self, engines: Self) -> Self:
        tree = super(Auto, self._with(clock=None)).from_engine(engines._with(clock=None))
        return tree._with(clock=self.clock and self.clock._from_engine(engines.clock))

    def fitted_fields(self) -> list[str]:
        return super(Auto, self._with(clock=None)).fitted_fields()

    def later(self, years: float) -> Self:
        if self.clock is None:
            return super().later(years)
        return self._with(
            vol=self.clock._later_vol(self.vol, years), clock=self.clock._later(years)
        )

    def after_time(self, time: Array) -> Self:
        if self.clock is None:
            return super().after_time(time)
        return self._with(vol=self.clock._aged_vol(self.vol, time), clock=self.clock._aged(time))

    def diffusion_until(self, time: Array) -> Array:
        """The variance from today, but for any events."""
        if self.clock is None:
            return total_variance(self.vol, time)
        return total_variance(self.clock._on_own_years(self.vol), self.clock.years(time))

    def variance_until(self, time: Array) -> Array:
        return self.diffusion_until(time) + (self.clock._jumps(time) if self.clock else 0.0)

    def vol_knots(self, expiry: Array) -> Array:
        return knot_times(self.vol)

    def variance_between(self, start: Array, end: Array, log_spot: Array) -> Array:
        if isinstance(self.vol, VolCurve) or self.clock is not None:
            return jnp.maximum(self.variance_until(end) - self.variance_until(start), 0.0)
        return total_variance(self.vol, end - start)

    def variance_now(self, log_spot: Array) -> Array:
        if self.clock is None:
            return short_variance(self.vol)
        return short_variance(self.clock._on_own_years(self.vol)) * self.clock._pace()


class SlidingVol(Auto):
    """A smile's vols, with their first two derivatives in spot, which the Greeks allow for."""

    slope: Numbers = numbers(default=0.0)
    bend: Numbers = numbers(default=0.0)
