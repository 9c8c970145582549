"""Models that leave the choice of lattice to the engine."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxtree._pytree import WHOLE, Array, Numbers, as_numbers, known, numbers, static
from jaxtree.contracts import _features as has
from jaxtree.contracts._checks import Check, every, knots, positive, vol_checks
from jaxtree.contracts._market import (
    VOL_BOUNDS,
    Market,
    VolCurve,
    knot_times,
    knots_after,
    short_variance,
    total_variance,
)
from jaxtree.trees._base import ModelTree, Step, shocked

_FINEST = 1e-8
_MOST_ROWS = 64  # of a grid to fit, whose time grows as their cube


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


def _between_knots(x: Array, knots: Array, values: Array) -> Array:
    """`jnp.interp` as a sum of ramps, which needs no search and so vectorises."""
    if len(knots) > 40:
        return jnp.interp(x, knots, values)
    bends = jnp.diff(jnp.diff(values) / jnp.diff(knots), prepend=0.0, append=0.0)
    ramps = (
        bend * jnp.where(x > knot, x - knot, 0.0) for bend, knot in zip(bends, knots, strict=True)
    )
    return sum(ramps, values[0])


class LocalVol(Diffusion):
    """A trinomial lattice over a grid of local vols, as `jt.calibrate` fits it.

    The vol is linear in log spot between the `spots`, and flat beyond the grid in spot and in time.

    Args:
        times: In years, in order.
        spots: In order.
        vols: `vols[i, j]` is the annual vol at `spots[j]` from `times[i - 1]` to `times[i]`.
        steps: As in `Auto`.
        fallback: As in `Auto`.

    >>> import jaxtree as jt
    >>> tree = jt.LocalVol(times=[0.5, 1], spots=[80, 120], vols=[[0.3, 0.2], [0.25, 0.2]])
    >>> option = jt.Option("put", 100, 1)
    >>> print(f"{jt.price(option, jt.Market(spot=100, rate=0.05), tree):.2f}")
    6.85
    """

    times: Numbers = numbers(axes=WHOLE)
    spots: Numbers = numbers(axes=WHOLE)
    vols: Numbers = numbers(axes=WHOLE, bounds=(0.01, 5.0))
    steps: int | None = static(default=None)

    is_fitted_on_curves = True

    def __post_init__(self) -> None:
        super().__post_init__()
        times, spots, vols = (np.shape(x) for x in (self.times, self.spots, self.vols))
        if len(times) != 1 or len(spots) != 1 or vols != times + spots or 0 in vols:
            raise ValueError(
                f"LocalVol has times of shape {times}, spots {spots} and vols {vols}: "
                "give a row of vols for each time and a column for each spot"
            )

    @classmethod
    def flat(cls, vol: float, strikes: Numbers, expiries: Numbers, spot: float) -> LocalVol:
        """A flat surface on a grid that suits these quotes: the start for a fit."""
        times = np.unique(as_numbers(expiries, "expiries"))
        times = times[times > 0]
        times = times[np.unique(np.linspace(0, len(times) - 1, _MOST_ROWS).round().astype(int))]
        # Spots crowd near the money, on the scale of the first expiry's spread.
        scale = max(vol * np.sqrt(times[0]), 0.02) * 1.5
        reach = np.arcsinh(np.log([np.min(strikes) / spot, np.max(strikes) / spot]) / scale)
        places = np.linspace(min(reach[0], -0.5), max(reach[1], 0.5), 29)
        return cls(times, spot * np.exp(scale * np.sinh(places)), np.full((len(times), 29), vol))

    @classmethod
    def from_implied(cls, smile: Any, market: Market, times: Numbers, spots: Numbers) -> LocalVol:
        """The surface on which Europeans have a smile's vols, by Dupire's formula.

        `smile` is a `VolSurface`, an `SVI`, or a JAX function of one strike and one expiry. An
        arbitrage in it, within six deviations of the money, is a ValueError that says where.
        """
        from jaxtree.trees._dupire import local_vols  # which needs `Smile`, and that needs `Auto`

        grid = cls(times, spots, np.ones(np.shape(times) + np.shape(spots)))
        for name in ("times", "spots"):
            if (x := known(vars(grid)[name])) is not None and not np.all(np.diff(x, prepend=0) > 0):
                raise ValueError(f"the {name} must be above 0, and rise")
        vols = local_vols(smile, market, grid.times, grid.spots)
        return cls(grid.times, grid.spots, vols if known(vols) is None else known(vols))

    def checks_for(self, step: Step) -> Iterator[Check]:
        yield knots("local vol times", self.times)
        ok = jnp.isfinite(self.spots) & (jnp.diff(self.spots, prepend=0.0) > 0)
        yield every(ok, "local vol spots", self.spots, "they must be above 0, strictly increasing")
        yield positive("local vols", self.vols)

    def vol_knots(self, expiry: Array) -> Array:
        return self.times[:-1]

    def log_spot_knots(self, centre: Array, spread: Array) -> Array:
        return jnp.log(self.spots)

    def variance_between(self, start: Array, end: Array, log_spot: Array) -> Array:
        edges = jnp.concatenate([jnp.zeros(1), self.times[:-1], jnp.full(1, jnp.inf)])
        elapsed = [jnp.diff(jnp.where(edges < time, edges, time)) for time in (start, end)]
        variances = jnp.sum((elapsed[1] - elapsed[0])[:, None] * self.vols**2, axis=0)
        spreads = jnp.sqrt(jnp.maximum(variances, 1e-30))
        return _between_knots(log_spot, jnp.log(self.spots), spreads) ** 2

    def variance_now(self, log_spot: Array) -> Array:
        row = jnp.sum(self.times[:-1] <= 0)
        return _between_knots(log_spot, jnp.log(self.spots), self.vols[row]) ** 2

    def model_features(self) -> set[has.Feature]:
        return {has.LOCAL_VOL}

    def fitted_fields(self) -> list[str]:
        return ["vols"]

    def with_vol_shock(self, amount: float, expiry: Array, least: float) -> Self:
        return self._with(vols=shocked(self.vols, amount, least))

    def with_vol_shift(self, amount: Array, expiry: Array) -> Self:
        return self._with(vols=self.vols + jnp.asarray(amount)[..., None, None])

    def later(self, years: float) -> Self:
        first = min(np.sum(self.times <= years + 1e-9), len(self.times) - 1)
        rows = np.maximum(np.arange(len(self.times)), first)
        return self._with(times=knots_after(self.times, years), vols=self.vols[rows])

    def after_time(self, time: Array) -> Self:
        return self._with(times=jnp.where(self.times > 0, self.times - time, 0.0))
