"""European calls and puts by the characteristic function.

With F the forward, k = log(F / strike), and f the characteristic function of log(spot / F) at
expiry, Lewis (2001) gives the mean of min(spot, strike) as

    sqrt(F * strike) / pi * the integral over u > 0 of Re[exp(i u k) f(u - i/2)] / (u**2 + 1/4).

Along the real line that oscillates, and may die slowly. So the path bends into the half plane where
it decays (Andersen and Lake, 2018), as u = sinh(y + i angle), and equal steps in y then converge
exponentially (Boyarchenko and Levendorskii, 2019). Arrays are [point, contract].
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.contracts._forwards import present_values
from jaxtree.core._pytree import Array
from jaxtree.methods._elementary import larger, smaller
from jaxtree.methods._method import Method
from jaxtree.methods.formulas._closed import is_never_early
from jaxtree.methods.heston._complex import Complex, exp, ln, sqrt, where
from jaxtree.runtime._loops import stored
from jaxtree.trees._heston import STOCHASTIC_VOL, Heston

POINTS = 96
_ANGLE = 0.38  # half of what a normal law's tail allows
_DECAY = 24.0  # the path ends where the integrand has fallen by this many factors of e
_FARTHEST = 1e7  # of u
_LEAST_VARIANCE = 1e-13  # in all; with less, the option is worth what its forward pays
_GROWTH = 1.5  # how far, in deviations, the path may lean against the strike's own decay


def _quotient(function: Callable[[Complex], Complex], x: Complex, *series: float) -> Complex:
    """function(x) / x, by its series where x is small."""
    small = x.norm < (1e-6 if x.real.dtype == np.float64 else 4e-3)
    safe, little = where(small, Complex(1.0, 0.0), x), where(small, x, Complex(0.0, 0.0))
    near = Complex(series[-1], 0.0)
    for term in series[-2::-1]:
        near = little * near + term
    return stored(where(small, near, function(safe) / safe))


def _log_characteristic(tree: Heston, expiry: Array, u: Complex) -> Complex:
    """At u - i/2, in a form that stays on one branch of the log, and holds at no vol of vol."""
    sigma, square = tree.vol_of_vol, u * u + 0.25
    reversion = tree.reversion + (1e-12 if u.real.dtype == np.float64 else 1e-6)
    pull = (u.turned + 0.5) * (-tree.correlation * sigma) + reversion
    pace = stored(sqrt(pull * pull + square * sigma**2))
    lasting = _quotient(lambda x: -exp(-x) + 1, pace * expiry, 1, -1 / 2, 1 / 6, -1 / 24, 1 / 120)
    lasting, limit = lasting * (expiry / 2), stored(-square / (pull + pace))
    bend = limit * lasting * sigma**2
    logged = _quotient(lambda x: ln(x + 1), bend, 1, -1 / 2, 1 / 3, -1 / 4, 1 / 5)
    by_mean = limit * (lasting * logged * -2 + expiry) * (reversion * tree.long_variance)
    return stored(by_mean - square * lasting * tree.variance / (bend + 1))


def _path(tree: Heston, expiry: Array, moneyness: Array, points: int) -> tuple[Complex, Complex]:
    """The values of u, and their weights."""
    tree, expiry, moneyness = lax.stop_gradient((tree, expiry, moneyness))
    total_vol = jnp.sqrt(larger(tree.total_variance(expiry), _LEAST_VARIANCE))
    # Far out, the log of the integrand is u * (i * turning - fading).
    tail = (tree.variance + tree.reversion * tree.long_variance * expiry) / (tree.vol_of_vol + 1e-9)
    turning = moneyness - tree.correlation * tail
    fading = tail * jnp.sqrt(1 - tree.correlation**2)
    # With little vol of vol, the integrand has died as a normal law's before it gets that far.
    is_normal = tail > _DECAY * total_vol
    side = jnp.where(jnp.where(is_normal, moneyness, turning) < 0, -1.0, 1.0)
    against = larger(-side * moneyness, 0.0) / total_vol
    angle = side * _ANGLE / larger(against / _GROWTH, 1.0)
    lean = jnp.sin(angle)
    by_normal = jnp.sqrt(2 * _DECAY / jnp.cos(2 * angle)) / total_vol
    by_tail = _DECAY / larger(fading * jnp.cos(angle) + turning * lean, 1e-30)
    reach = by_normal + jnp.where(is_normal, by_normal / 2, by_tail)
    step = jnp.log(2 * smaller(reach, _FARTHEST) + 2) / points
    grown = jnp.exp((np.arange(points)[:, None] + 0.5).astype(step.dtype) * step)
    cosh, sinh = (grown + 1 / grown) / 2, (grown - 1 / grown) / 2
    u = Complex(sinh * jnp.cos(angle), (cosh - 1) * lean)
    return stored((u, Complex(cosh * jnp.cos(angle), sinh * lean) * step))


def by_lewis(parts: list[Array], spot: Array, strike: Array) -> Array:
    """The mean of min(spot, strike) and its two derivatives, from their integrands' real parts."""
    value, slope, bend = (jnp.sum(stored(part), axis=0) for part in parts)
    size = jnp.sqrt(spot * strike) / math.pi
    return jnp.stack([size * value, size * slope / spot, -size * bend / spot / spot])


def european(
    tree: Heston, expiry: Array, sign: Array, asset: Array, cash: Array, points: int = POINTS
) -> Array:
    """The value and its first two derivatives in `asset`, stacked.

    `asset` and `cash` are the present values of the underlying and of the strike.
    """
    certain = (tree.total_variance(expiry) < _LEAST_VARIANCE) | (asset <= 0) | (cash <= 0)
    spot, strike, life = (jnp.where(certain, 1.0, x) for x in (asset, cash, expiry))
    moneyness = jnp.log(spot / strike)
    u, weights = _path(tree, life, moneyness, points)
    waves = stored(weights * exp(u.turned * moneyness + _log_characteristic(tree, life, u)))
    parts = waves / (u * u + 0.25), waves / (-u.turned + 0.5), waves
    most = jnp.stack([jnp.where(sign > 0, asset, cash), 1.0 * (sign > 0), jnp.zeros_like(spot)])
    terms = most - by_lewis([part.real for part in parts], spot, strike)
    gain = sign * (asset - cash)
    floor = jnp.stack([larger(gain, 0.0), sign * (gain > 0), jnp.zeros_like(gain)])
    # Far from the money, rounding can leave it below that floor.
    return jnp.where(certain | (floor[0] > terms[0]), floor, terms)


@dataclasses.dataclass(frozen=True)
class ByCharacteristic(Method):
    """For Europeans with no cash dividends, and for Americans that are never exercised early."""

    points: int = POINTS

    model: ClassVar[has.Feature]
    supports = frozenset({has.RATE_CURVE, has.EARLY_EXERCISE, has.ESCROW, has.PROPORTIONAL})
    takes_all = False
    tile = 16

    @property
    def footprint(self) -> int:
        return 32 * self.points

    def takes_every(self, book: Book) -> bool:
        return not book.may_be_american

    def share(self, book: Book) -> Array:
        return (book.american == 0) | is_never_early(book, {self.model})

    def european(self, book: Book, asset: Array, cash: Array) -> Array:
        """As the function of that name."""
        raise NotImplementedError

    def with_spot_greeks(self, book: Book) -> Array:
        def values(spot: Array) -> tuple[Array, Array]:
            return jax.vmap(present_values)(book._with(spot=spot))

        (asset, discount), (shares, _) = jax.jvp(values, (book.spot,), (jnp.ones_like(book.spot),))
        terms = self.european(book, asset, book.strike * discount)
        return terms * jnp.stack([jnp.ones_like(shares), shares, shares * shares])

    def price(self, book: Book) -> Array:
        return self.with_spot_greeks(book)[0]

    def error(self, book: Book, price: Array) -> Array:
        finer = dataclasses.replace(self, points=2 * self.points)
        return 2 * jnp.abs(price - finer.price(book)) + 1e-12 * book.strike


@dataclasses.dataclass(frozen=True)
class HestonFormula(ByCharacteristic):
    model = STOCHASTIC_VOL
    supports = ByCharacteristic.supports | {STOCHASTIC_VOL}

    def european(self, book: Book, asset: Array, cash: Array) -> Array:
        return european(book.tree, book.expiry, book.sign, asset, cash, self.points)
