"""A smile as a local vol, which the dated lattice works out on its own nodes.

With w(k, t) the total implied variance at k = log(strike / forward), Dupire's local variance is
dw/dt over `density_factor` (Gatheral, 2006). A fitted smile's density has spikes, which a node
would hit or miss. So the derivatives in k are differences over about a cell of the lattice.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.contracts._checks import Check, finite
from jaxtree.contracts._clock import Clock
from jaxtree.contracts._forwards import log_forward
from jaxtree.core._pytree import WHOLE, Array, numbers, part
from jaxtree.trees._auto import Diffusion, across_band
from jaxtree.trees._base import Step

CELL = 0.1  # of the deviation of log spot at the money
LEAST_DENSITY = 0.01  # of a normal law's. Less, as after a large shock, is taken for this much
_GAUSS = np.array([0.5 - 0.15**0.5, 0.5, 0.5 + 0.15**0.5]), np.array([5.0, 8.0, 5.0])
_CUTS = 1.25 ** -np.arange(1.0, 19)  # shares of a life, so that no segment is long for its time
_RAMP = 0.05  # of the time to an ex-date


def density_factor(k: Array, variance: Array, slope: Array, bend: Array) -> Array:
    """From a total variance and its two derivatives in k. Below 0, a butterfly is free."""
    return (1 - k * slope / (2 * variance)) ** 2 - slope**2 * (1 / variance + 0.25) / 4 + bend / 2


def density_across(k: Array, step: Array, variances: Array) -> Array:
    """The same from the variances at k less a step, at k, and at k plus a step."""
    below, here, above = variances
    return density_factor(
        k, here, (above - below) / (2 * step), (above - 2 * here + below) / step**2
    )


def local_variance(k: Array, step: Array, early: Array, late: Array) -> Array:
    """Over a period, from the three variances at its start and those at its end.

    A moment counts as far as spot is likely to be there then.
    """
    shares, weights = (x.reshape(3, *[1] * jnp.ndim(k)).astype(late.dtype) for x in _GAUSS)
    variances = early[:, None] + shares * (late - early)[:, None] + 1e-12
    logs = -((k + variances[1] / 2) ** 2) / (2 * variances[1])
    odds = weights * jnp.exp(jnp.minimum(logs - logs[-1], 20.0)) / jnp.sqrt(variances[1])
    density = jnp.sum(odds * density_across(k, step, variances), axis=0) / odds.sum(axis=0)
    gain = late[1] - early[1]
    return jnp.where(gain > 0, gain, 0.0) / jnp.maximum(density, LEAST_DENSITY)


def _between(time: Array, times: Array, values: Array) -> Array:
    """`jnp.interp` at one time, with no search, which compiles far sooner."""
    spans = jnp.diff(times)
    shares = jnp.where(spans > 0, time - times[:-1], 0.0) / jnp.where(spans > 0, spans, 1.0)
    shares = jnp.where(shares < 0, 0.0, jnp.where(shares > 1, 1.0, shares))
    return values[0] + jnp.sum(shares * jnp.diff(values))


class SmileVol(Diffusion):
    """One contract's. It knows the forwards once it is `in_market`."""

    smile: Any  # padded, and with only the trading days of its clock
    money: Array = numbers(axes=WHOLE)  # its variance at the money, at each expiry
    slide: Array = numbers()  # how far the smile moves with log spot,
    seen_at: Array = numbers()  # from this spot
    clock: Clock | None = part(default=None, kw_only=True)
    elapsed: Array = numbers(default=0.0)  # each expiry keeps its vols meanwhile
    moved: Array = numbers(default=0.0)  # the spot that the smile sees, less the lattice's
    market: Any = None
    gaps: Array = None  # at each expiry, the log of the smile's centre over the market's forward
    change: Any = None  # from the calendar's time to the lattice's

    cuts_events, moves_nodes = True, False
    narrowest_cell = 0.8  # or the band would not span the low wing of an index's smile

    def __post_init__(self) -> None:
        """The smile has checked itself."""

    def model_features(self) -> set[has.Feature]:
        is_on_a_clock = self.clock is not None and self.change is None
        return {has.LOCAL_VOL, *(self.clock._features if is_on_a_clock else ())}  # type: ignore[union-attr]

    def checks_for(self, step: Step) -> Iterator[Check]:
        rule = "it must be a number, and the smile free of arbitrage"
        yield finite("shift", self.smile.shift)._replace(rule=rule)
        if self.clock is not None:
            yield from self.clock._checks(step.dt * step.steps)

    def in_market(self, book: Book, change: Any = None) -> Self:
        if self.market is not None:
            return self._with(change=self.change if change is None else change)
        market = book.stripped()._with(
            tree=None, spot=book.spot + self.moved, dividends=book.dividends
        )
        ahead = log_forward(market, jnp.maximum(self.smile.times - self.elapsed, 0.0))
        slid = self.slide * jnp.log(jnp.maximum(market.spot, 1e-30) / self.seen_at)
        gaps = jnp.log(self.smile.forwards) + slid - ahead
        return self._with(market=market, gaps=gaps, change=change)

    def _on_calendar(self, time: Array) -> Array:
        return time if self.change is None else self.change.back(time)

    def _implied_variance(self, k: Array, date: Array) -> Array:
        """vol**2, for a year of the clock."""
        seen, smile = date + self.elapsed, self.smile
        gap = _between(seen, smile.times, self.gaps)
        return smile.shifted(smile.variance_at(k - gap, seen)) ** 2

    def _years(self, date: Array) -> Array:
        return date if self.clock is None else self.clock.years(date)

    def diffusion_until(self, date: Array) -> Array:
        """Roughly the variance at the money, but for any events. It only places the nodes."""
        times = self.smile.times
        seen = jnp.clip(date + self.elapsed, times[0], times[-1])
        vol = self.smile.shifted(_between(seen, times, self.money * times) / seen)
        return lax.stop_gradient(vol**2) * self._years(date)

    def _events_until(self, time: Array) -> Array:
        return 0.0 if self.change is None else self.change.pace * self.change.in_events(time)

    def _guide(self, time: Array) -> Array:
        date = self._on_calendar(jnp.asarray(time, self.money.dtype))
        return lax.stop_gradient(self.diffusion_until(date) + self._events_until(time))

    def total_variance(self, k: Array, time: Array) -> Array:
        date = self._on_calendar(jnp.asarray(time, k.dtype))
        return self._implied_variance(k, date) * self._years(date) + self._events_until(time)

    def _with_drops(self, k: Array, date: Array, paid_by: Array) -> tuple[Array, Array]:
        """How far from k to read the smile, and the factor that takes it to Black's variance.

        The smile's vols are those of a spot that drops, which adds to the variance of its log. A
        drop also stretches the smile, so that is narrowed just before.
        """
        times, amounts = self.market.dividends.times, self.market.dividends.amounts
        is_due = self.market.ahead(times)
        times = jnp.where(is_due, times, 1.0)
        shares = jnp.minimum(is_due * amounts * jnp.exp(-log_forward(self.market, times)), 0.2)
        near = 1 - (1 - date / times) / _RAMP
        coming = jnp.sum(jnp.where((times > paid_by) & (near > 0), near * shares, 0.0))
        ages = jnp.where(times <= paid_by, times / (date + 1e-12), 0.0)
        paid, k = jnp.sum(shares * ages), jnp.maximum(k, -2.0)
        tilt = jnp.sum(shares * ages**2) / (2 * paid + 1e-12)
        return -coming * jnp.expm1(-k), (1 + paid * jnp.exp(-k * tilt)) ** 2

    def _moneyness(self, log_spot: Array, date: Array) -> Array:
        """Of a log spot less any escrow."""
        market = self.market
        if market.escrowed:
            risky = market.spot - market.escrow(jnp.zeros_like(market.spot))
            market = market._with(
                spot=risky, dividends=market.dividends._with(amounts=0 * market.dividends.amounts)
            )
        return log_spot - log_forward(market, date)

    def local_variance(self, start: Array, end: Array, log_spot: Array) -> Array:
        middle = self._on_calendar((start + end) / 2) * (1 + 1e-6)
        k = self._moneyness(log_spot, middle)
        step = CELL * jnp.sqrt(self._guide(end))
        across = jnp.stack([k - step, k, k + step])

        ends, paid = jnp.stack([start + 0 * end, end]), self.market.dividends
        if paid is None or paid.model != "spot_drop":
            return local_variance(k, step, *jax.vmap(self.total_variance, (None, 0))(across, ends))

        def totals(time: Array) -> tuple[Array, Array]:
            offset, factor = self._with_drops(across, self._on_calendar(time), middle)
            seen = self.total_variance(jnp.append(across + offset, 0 * time), time)
            return jnp.stack([seen[:-1].reshape(across.shape) * factor, seen[-1] * factor]), seen[
                -1
            ]

        # A flat smile's local vol is its own, which takes out most of the factor's error.
        both, money = jax.vmap(totals)(ends)
        own, flat = jax.vmap(local_variance, (None, None, 0, 0))(k, step, *both)
        gain = jnp.maximum(money[1] - money[0], 0.0) + 1e-3 * step**2
        return own * jnp.clip(gain / (flat + 1e-3 * step**2), 0.5, 2.0)

    def variance_between(self, start: Array, end: Array, log_spot: Array) -> Array:
        """A guide to the nodes, whose cells may widen in the wings."""
        early, late = jax.vmap(self._guide)(jnp.stack([start + 0 * end, end]))
        k = lax.stop_gradient(log_spot - jnp.log(self.market.spot + 1e-30))
        wing = jnp.where(k < 0, k / 2, k / 5) ** 2 / (late + 1e-30)
        return jnp.maximum(late - early, 0.0) * jnp.minimum(1 + wing, 9.0)

    def variance_now(self, log_spot: Array) -> Array:
        k = self._moneyness(log_spot, zero := jnp.zeros_like(self.market.spot))
        pace = 1.0 if self.clock is None else self.clock._pace()
        return self._implied_variance(k, zero) * pace

    def vol_knots(self, expiry: Array) -> Array:
        dates = self.smile.times - self.elapsed
        dates = dates if self.change is None else self.change.forward(dates)
        return jnp.append(dates, expiry * _CUTS.astype(expiry.dtype))

    def log_spot_knots(self, centre: Array, total_vol: Array) -> Array:
        return across_band(centre, total_vol)

    def with_vol_shift(self, amount: Array, expiry: Array) -> Self:
        return self._with(smile=self.smile._with(shift=self.smile.shift + amount))

    def with_vol_shock(self, amount: Array, expiry: Array, least: float) -> Self:
        return self.with_vol_shift(amount, expiry)

    @property
    def shocks_by_contract(self) -> bool:
        return True

    def later(self, years: float) -> Self:
        clock = self.clock and self.clock._later(years)
        return self._with(elapsed=self.elapsed + years, clock=clock)

    def after_time(self, time: Array) -> Self:
        return self._with(elapsed=self.elapsed + time, clock=self.clock and self.clock._aged(time))
