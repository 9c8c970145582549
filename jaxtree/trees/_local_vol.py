"""A grid of local vols."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from jaxtree.contracts import _features as has
from jaxtree.contracts._checks import Check, every, knots, positive
from jaxtree.contracts._market import Market, knots_after
from jaxtree.core._pytree import WHOLE, Array, Numbers, as_numbers, known, numbers, static
from jaxtree.trees._auto import Diffusion, across_band
from jaxtree.trees._base import Step, shocked
from jaxtree.trees.smiles._dupire import from_smile

_MOST_ROWS = 64  # of a grid to fit, whose time grows as their cube
_FEW = 40  # spots, for each of which some code is compiled


def _between_knots(x: Array, knots: Array, values: Array) -> Array:
    """`jnp.interp` as a sum of ramps, which needs no search and so vectorises."""
    if len(knots) > _FEW:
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

    fitted_by = "local vol"
    is_fitted_on_curves = True

    is_by_spot = True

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
        # Spots crowd near the money, on the scale of the first expiry's total vol.
        scale = max(vol * np.sqrt(times[0]), 0.02) * 1.5
        reach = np.arcsinh(np.log([np.min(strikes) / spot, np.max(strikes) / spot]) / scale)
        places = np.linspace(min(reach[0], -0.5), max(reach[1], 0.5), 29)
        return cls(times, spot * np.exp(scale * np.sinh(places)), np.full((len(times), 29), vol))

    @classmethod
    def from_implied(
        cls, smile: Any, market: Market, times: Numbers = None, spots: Numbers = None
    ) -> LocalVol:
        """The surface on which Europeans have a smile's vols, by Dupire's formula.

        `smile` is a `VolSurface`, an `SVI`, or a JAX function of one strike and one expiry. An
        arbitrage in it near the money is a ValueError that says where. So is a grid of your own
        on which Europeans within two deviations would miss their vols by a tenth of a point.
        """
        if (times is None) != (spots is None):
            raise ValueError("give both the times and the spots, or neither")
        if times is not None:
            grid = cls(times, spots, np.ones(np.shape(times) + np.shape(spots)))
            times, spots = grid.times, grid.spots
        for name, x in (("times", known(times)), ("spots", known(spots))):
            if x is not None and not np.all(np.diff(x, prepend=0) > 0):
                raise ValueError(f"the {name} must be above 0, and rise")
        found = from_smile(smile, market, times, spots)
        times, spots, vols = (x if known(x) is None else known(x) for x in found)
        return cls(times, spots, vols)

    def checks_for(self, step: Step) -> Iterator[Check]:
        yield knots("local vol times", self.times)
        ok = jnp.isfinite(self.spots) & (jnp.diff(self.spots, prepend=0.0) > 0)
        yield every(ok, "local vol spots", self.spots, "they must be above 0, strictly increasing")
        yield positive("local vols", self.vols)

    def vol_knots(self, expiry: Array) -> Array:
        return self.times[:-1]

    def log_spot_knots(self, centre: Array, total_vol: Array) -> Array:
        return jnp.log(self.spots) if len(self.spots) <= _FEW else across_band(centre, total_vol)

    def variance_between(self, start: Array, end: Array, log_spot: Array) -> Array:
        edges = jnp.concatenate([jnp.zeros(1), self.times[:-1], jnp.full(1, jnp.inf)])
        elapsed = [jnp.diff(jnp.where(edges < time, edges, time)) for time in (start, end)]
        variances = jnp.sum((elapsed[1] - elapsed[0])[:, None] * self.vols**2, axis=0)
        total_vols = jnp.sqrt(jnp.maximum(variances, 1e-30))
        return _between_knots(log_spot, jnp.log(self.spots), total_vols) ** 2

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
