"""Gatheral's (2004) SVI: a smile of five numbers at each expiry."""

from __future__ import annotations

from typing import Self

import numpy as np

from jaxtree.core._numerics import namespace
from jaxtree.core._pytree import WHOLE, Array, Numbers, numbers
from jaxtree.trees.smiles._base import Smile

PARAMETERS = ("a", "b", "rho", "m", "sigma")


def raw_variance(k: Array, a: Array, b: Array, rho: Array, m: Array, sigma: Array) -> Array:
    return a + b * (rho * (k - m) + ((k - m) ** 2 + sigma**2) ** 0.5)


class SVI(Smile):
    """A smile for each expiry. Each call or put is priced by `Auto` at its own vol.

    With k = log(strike / forward), an expiry's total variance, vol**2 * time, is

        a + b * (rho * (k - m) + sqrt((k - m)**2 + sigma**2)).

    Between expiries that is linear in time at each k. Before the first the vols stay the same, and
    after the last every k gains variance as the money does. Away from the expiries, the forward
    grows and drops as the market's does. The smile stays with the strikes, so the Greeks but vega
    hold an option's own vol still. Other contracts are priced on its local vol.

    Args:
        times: The expiries, in years, in order. Each other argument has a number for each.
        forwards: From which k is measured.
        a: The level.
        b: The wings' steepness, 0 or more.
        rho: Their tilt, from -1 to 1.
        m: Where they meet.
        sigma: How roundly, above 0.
        shift: Added to every vol.
        fallback: As in `Auto`.

    >>> import jaxtree as jt
    >>> smile = jt.SVI([1.0], [105.0], a=[0.02], b=[0.1], rho=[-0.5], m=[0.0], sigma=[0.2])
    >>> print(smile.vol_at([90, 105], 1.0).round(3))
    [0.23 0.2 ]
    """

    times: Numbers = numbers(axes=WHOLE)
    forwards: Numbers = numbers(axes=WHOLE)
    a: Numbers = numbers(axes=WHOLE)
    b: Numbers = numbers(axes=WHOLE)
    rho: Numbers = numbers(axes=WHOLE)
    m: Numbers = numbers(axes=WHOLE)
    sigma: Numbers = numbers(axes=WHOLE)
    shift: Numbers = numbers(default=0.0)

    fitted_by = "svi"
    by_expiry = ("times", "forwards", *PARAMETERS)

    def __post_init__(self) -> None:
        super().__post_init__()
        names = self.by_expiry
        for name in (name for name in names if np.ndim(vars(self)[name]) == 0):
            vars(self)[name] = vars(self)[name] * np.ones(np.size(self.times))
        shapes = {name: np.shape(vars(self)[name]) for name in names}
        if set(shapes.values()) != {(np.size(self.times) or 1,)}:
            raise ValueError(f"SVI has the shapes {shapes}: give one of each for each time")
        self._refuse_bad_numbers()

    def _rules(self) -> list[tuple[str, str, Array]]:
        xp = namespace(self)
        least = self.a + self.b * self.sigma * xp.sqrt(xp.maximum(1 - self.rho**2, 0))
        return [
            *super()._rules(),
            ("b", "it must be 0 or more", self.b >= 0),
            ("rho", "it must be from -1 to 1", xp.abs(self.rho) <= 1),
            ("m", "it must be finite", xp.isfinite(self.m)),
            ("sigma", "it must be above 0", self.sigma > 0),
            ("a", "with it the least variance is below 0", least >= -1e-9),
        ]

    def _total_variance(self, k: Array, row: Array) -> Array:
        xp = namespace(self, k, row)
        return raw_variance(k, *(xp.asarray(vars(self)[name])[row] for name in PARAMETERS))

    def _thinned(self, rows: np.ndarray, shares: np.ndarray) -> Self:
        kept = {name: vars(self)[name][rows] for name in PARAMETERS}
        return self._with(**kept | {name: kept[name] * shares for name in ("a", "b")})
