"""A surface of implied vols, with a spline at each expiry."""

from __future__ import annotations

import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri

from jaxtree.contracts._book import Book
from jaxtree.contracts._clock import Clock
from jaxtree.contracts._forwards import log_forward
from jaxtree.contracts._market import Market
from jaxtree.contracts._option import Option
from jaxtree.core._numerics import bisect, namespace
from jaxtree.core._promotion import usual_promotion
from jaxtree.core._pytree import WHOLE, Array, Numbers, as_numbers, known, numbers, part, static
from jaxtree.trees._auto import Auto, SlidingVol
from jaxtree.trees._base import require_clock
from jaxtree.trees.smiles._base import Smile
from jaxtree.trees.smiles._on_nodes import SmileVol
from jaxtree.trees.smiles._spline import Knots

_FARTHEST = 40.0  # in log strike, within which `strike_at` looks


class VolSurface(Smile):
    """An implied vol for every strike and expiry. `Auto` prices each call or put at its own.

    Get one from `calibrate` or `calibrate_chain`, which leave no arbitrage in it. `VolSurface()`
    serves as their start. Between expiries, total variance is linear in time at each
    log(strike / forward). Before the first the vols stay the same, and after the last every strike
    gains variance as the money does. Other contracts are priced on its local vol.

    Args:
        times: The expiries, in years, in order. A traced fit may repeat the last, with its row.
        forwards: One for each.
        coefficients: A row for each, of a B-spline of total variance over sqrt(1 + k**2), at
            k = log(strike / forward).
        scale: Its knots are evenly spaced in asinh(k / scale),
        reach: and run to k = -reach and reach.
        spot: At which the surface was seen.
        shift: Added to every vol.
        stickiness: How far the vol at the money moves with spot, in units of the skew. 1 holds
            each strike's vol still, 0 carries the smile along with spot, and 2 is about what local
            vol does. Prices, delta, gamma, vanna and `risk` all follow it.
        fallback: As in `Auto`.
        clock: A `Clock`. The variances and the vols are then those without its events, and are
            linear in its years. A fit finds any moves that it lacks.

    >>> import jaxtree as jt
    >>> chain = jt.read_chain("examples/chain.csv")
    >>> surface = jt.calibrate_chain(chain, "surface").model.tree
    >>> print(surface.vol_at([90, 100], 0.5).round(2))
    [0.22 0.2 ]
    """

    times: Numbers = numbers(default=(1.0,), axes=WHOLE)
    forwards: Numbers = numbers(default=(100.0,), axes=WHOLE)
    coefficients: Numbers = numbers(default=((0.04, 0.04),), axes=WHOLE)
    scale: Numbers = numbers(default=0.2, axes=WHOLE)
    reach: Numbers = numbers(default=3.0, axes=WHOLE)
    spot: Numbers = numbers(default=100.0, axes=WHOLE)
    shift: Numbers = numbers(default=0.0)
    stickiness: float = static(default=1.0, kw_only=True)
    clock: Clock | None = part(default=None, kw_only=True)

    fitted_by = "splines"
    by_expiry = ("times", "forwards", "coefficients")

    def __post_init__(self) -> None:
        require_clock(self.clock)
        if self.clock and any(np.ndim(x) for x in (self.clock.day, self.clock.closed)):
            raise ValueError("a VolSurface is seen at one time: give its clock one quote_date")
        super().__post_init__()
        times, forwards, rows = (
            np.shape(x) for x in (self.times, self.forwards, self.coefficients)
        )
        if len(rows) != 2 or not times == forwards == rows[:1] or not rows[0] or rows[1] < 2:
            raise ValueError(
                f"VolSurface has times of shape {times}, forwards {forwards} and coefficients "
                f"{rows}: give a forward, and a row of two coefficients or more, for each time"
            )
        if not (isinstance(self.stickiness, int | float) and math.isfinite(self.stickiness)):
            raise ValueError(f"stickiness is {self.stickiness!r}: give one number, such as 0 or 1")
        vars(self)["stickiness"] = float(self.stickiness)
        self._refuse_bad_numbers()

    def _rules(self) -> list[tuple[str, str, Array]]:
        xp = namespace(self)
        each = xp.ones(len(self.times), bool)
        (*words, rises), *others = super()._rules()
        is_last = (self.times == self.times[-1]) & (self.times > 0)
        is_last &= xp.all(self.coefficients == self.coefficients[-1], axis=1)
        return [
            (words[0], words[1], rises | is_last),
            *others,
            ("coefficients", "they must be above 0", xp.all(self.coefficients > 0, axis=1)),
            *(
                (x, "it must be above 0", each & (vars(self)[x] > 0))
                for x in ("scale", "reach", "spot")
            ),
        ]

    def _total_variance(self, k: Array, row: Array) -> Array:
        xp, knots = (
            namespace(self, k, row),
            Knots(self.scale, self.reach, len(self.coefficients[0])),
        )
        cell, share = knots.locate(xp.asarray(k))
        chosen = xp.asarray(self.coefficients)[
            xp.asarray(row)[..., None], xp.asarray(knots.windows)[cell]
        ]
        return xp.sum(chosen * knots.weights(xp.asarray(k), share), axis=-1)

    def _thinned(self, rows: np.ndarray, shares: np.ndarray) -> Self:
        return self._with(coefficients=self.coefficients[rows] * shares[:, None])

    @property
    def slides_with_spot(self) -> bool:
        return self.stickiness != 1

    def _log_forward(self, expiry: Array, book: Book | None) -> Array:
        centre = super()._log_forward(expiry, book)
        if book is None or not self.slides_with_spot:
            return centre
        xp = namespace(self, book)
        moved = xp.log(xp.where(book.spot > 0, book.spot, self.spot) / self.spot)
        return centre + (1 - self.stickiness) * moved

    def as_local_vol(self) -> SmileVol:
        found = super().as_local_vol()
        smile = found.smile._with(stickiness=1.0)
        return found._with(smile=smile, slide=1 - self.stickiness, seen_at=self.spot)

    def for_book(self, book: Book) -> Book:
        found = super().for_book(book)
        if not self.slides_with_spot or isinstance(found.tree, SmileVol):
            return found
        slope, bend = _by_spot(self, book._with(tree=None))
        terms = {"fallback": self.fallback, "clock": found.tree.clock}
        return found._with(tree=SlidingVol(found.tree.vol, None, slope, bend, **terms))

    @usual_promotion
    def strike_at(self, delta: Numbers, expiry: Numbers, market: Market | None = None) -> Array:
        """The strike whose Black delta to the forward, at its own vol, is `delta`.

        That is from 0 to 1 for a call, and from -1 to 0 for a put. `market` is as in `vol_at`.
        """
        delta, expiry = as_numbers(delta, "delta"), as_numbers(expiry, "expiry")
        if (seen := known(delta)) is not None and not np.all((abs(seen) > 0) & (abs(seen) < 1)):
            raise ValueError("delta must lie between -1 and 1, and not be 0: write 25% as 0.25")
        if (seen := known(expiry)) is not None and not np.all(seen > 0):
            raise ValueError("expiry must be above 0")
        book = None if market is None else Book.of(Option("call", 1.0, 1.0), market, None)
        return _strike_at(self, delta, expiry, book)


@jax.jit
def _by_spot(surface: VolSurface, book: Book) -> tuple[Array, Array]:
    """The first two derivatives of each contract's vol in its spot."""

    def vols(spot: Array) -> Array:
        return surface._vol_at(book.strike, book.expiry, book._with(spot=spot))  # noqa: SLF001

    def slope(spot: Array) -> Array:
        return jax.jvp(vols, (spot,), (jnp.ones_like(spot),))[1]

    return jax.jvp(slope, (book.spot,), (jnp.ones_like(book.spot),))


@jax.jit
def _strike_at(surface: VolSurface, delta: Array, expiry: Array, book: Book | None) -> Array:
    """With no arbitrage, Black's d1 falls as the strike rises (Fukasawa, 2012)."""
    own = surface._log_forward(expiry, None)  # noqa: SLF001
    forward = own if book is None else log_forward(book, expiry)
    wanted = jnp.sign(delta) * ndtri(jnp.abs(delta)) + 0 * forward

    def excess(k: Array) -> Array:
        vol = surface._vol_at(jnp.exp(k + forward), expiry, book)  # noqa: SLF001
        total_vol = jnp.sqrt(Auto(vol, clock=surface.clock).variance_until(expiry))
        return total_vol / 2 - k / total_vol - wanted

    def bisected(excess: Array, start: Array) -> Array:
        found = bisect(lambda k: excess(k) < 0, start - _FARTHEST, start + _FARTHEST, 60)[1]
        return found + 0 * excess(found)  # NaN stays NaN

    start = jnp.zeros_like(excess(jnp.zeros_like(wanted)))
    k = lax.custom_root(excess, start, bisected, lambda line, y: y / line(jnp.ones_like(y)))
    return jnp.exp(k + forward)
