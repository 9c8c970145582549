"""American calls and puts by their exercise boundary (Andersen, Lake and Offengenden, 2016).

Everything here is a put with strike 1 and expiry 1. It is worth the European plus what exercise
earns while spot is below the boundary B. With t the time from now,

    premium = integral of  rate e^(-rate t) N(-d-) - yield spot e^(-yield t) N(-d+)  dt,

where d- and d+ are those of Black-Scholes for a life of t and a strike of B at that time. At the
boundary the value is 1 - B and its slope is -1. Each of those conditions can be solved for B as a
ratio of two such integrals, the paper's systems A and B, and iterated. The slope's converges fast,
but diverges under a strong upward drift; the value's is safe and slow. We iterate their sum, with
the value's weighted by the drift, which converges wherever there is one boundary.

The unknown is the boundary's depth, in logs, below its limit at expiry. Its square is nearly a
polynomial in the root of the time left, so a few Chebyshev nodes hold it. Arrays end in [contract].
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import chebyshev, legendre

from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.core._pytree import Array
from jaxtree.methods._elementary import dot, fade_out, larger, root, smaller, within
from jaxtree.methods._method import Method
from jaxtree.methods._special import inverse_of, log, log1p, normal_cdf, normal_pdf, normal_tail
from jaxtree.methods.american._unit_put import UnitPut, spot_slopes
from jaxtree.runtime._derivatives import derivatives_from, few_tangents, parabola_in
from jaxtree.runtime._loops import stored

START = (0.07, 1.48, 0.53, 1.26, 1.21)  # the constants of `first_depth`
_BLEND = 0.55  # the value's equation weighs this times (rate - yield) / vol**2
_UNSETTLED = 0.05  # of the depth plus a deviation: a last pass that moves it more has failed
_SLIGHT = 3e-6  # of the strike: where exercise could earn no more, a rough boundary will do
_FARTHEST = 60.0  # log moneyness; float32 overflows at 88
_NEAR = 12.0  # deviations, beyond which nothing is left of the terms that turn beside the boundary
_SINKING = 0.7  # the most total vol for a boundary that sinks without end; 1 can fail
_FADE = 0.05  # the share of a limit over which the next method fades in
# With rate and yield both negative there is a second boundary, at rate / yield. It does not matter
# while it lies this many deviations below spot and strike.
_SECOND_BOUNDARY = 6.0

Terms = tuple[Array, Array, Array]  # a value, and its first two derivatives in moneyness


class Scheme(NamedTuple):
    nodes: int  # of the boundary
    points: int  # in each node's integrals
    passes: int
    pricing_points: int
    degree: int  # of the normal law's polynomial
    splits: bool  # whether the premium's integral is cut where the forward meets the boundary


QUICK = Scheme(7, 6, 3, 20, 10, False)
CAREFUL = Scheme(16, 20, 7, 40, 14, True)
PRECISE = Scheme(40, 48, 14, 112, 20, True)
_USUAL_ERRORS = {QUICK: 3e-8, CAREFUL: 3e-9, PRECISE: 1e-10}  # of the strike, about the median


@functools.cache
def _quadrature(points: int) -> tuple[np.ndarray, np.ndarray]:
    """Shares of an interval and their weights: Gauss's rule in the angle, for share = sin**2.

    That takes the square root out of both ends.
    """
    places, weights = legendre.leggauss(points)
    angles = (places + 1) * np.pi / 4
    return np.sin(angles) ** 2, weights * np.sin(2 * angles) * np.pi / 4


@functools.cache
def _chebyshev(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """The root of the time left at each node, and the matrix from their values to coefficients."""
    places = -np.cos(np.pi * np.arange(nodes + 1) / nodes)
    return (places[1:] + 1) / 2, np.linalg.inv(chebyshev.chebvander(places, nodes))[:, 1:]


def _times(matrix: np.ndarray, rows: Array) -> Array:
    """A small constant matrix times [node, contract], as sums that XLA fuses."""
    if len(rows) > 16:
        return dot(matrix.astype(rows.dtype), rows)
    return sum(matrix[..., k, None].astype(rows.dtype) * row for k, row in enumerate(rows))


def _total(terms: Array) -> Array:
    """The sum over the last axis but one; XLA vectorises a short one only if it is written out."""
    if terms.shape[-2] > 24:
        return jnp.sum(terms, axis=-2)
    return sum(terms[..., k, :] for k in range(terms.shape[-2]))


def _log_limit(put: UnitPut) -> Array:
    """The boundary at expiry is the strike, or rate / yield if that is lower."""
    lower = (put.carry > put.rate) & (put.rate > 0)
    return log(jnp.where(lower, put.rate * inverse_of(jnp.where(lower, put.carry, 1.0)), 1.0))


def first_depth(put: UnitPut, limit: Array, roots: Array, fitted: Sequence[float] = START) -> Array:
    """The depth's known form near expiry, bent towards the perpetual put's.

    Its constants are fitted by `benchmarks/boundary.py`; they only save passes.
    """
    by_yield, least, by_log, when_free, by_limit = fitted
    pace, variance = put.rate - put.carry - put.total_vol**2 / 2, put.total_vol**2
    radical = root(pace**2 + 2 * put.rate * variance)
    divisor = larger(jnp.where(pace > 0, pace + radical, 2 * put.rate), 1e-15)
    inverse_power = jnp.where(pace > 0, variance, radical - pace) * inverse_of(divisor)
    deepest = larger(limit + log1p(inverse_power), 1e-15)
    # Under a negative yield the divisor can vanish. No pass could undo so steep a slope.
    deepest = stored(jnp.where(10 * divisor < -put.carry, lax.stop_gradient(deepest), deepest))
    width = put.total_vol * roots
    cost = (larger(put.rate - put.carry, 0.0) + by_yield * jnp.abs(put.carry) * width) * roots**2
    ratio = width * inverse_of(larger(cost, 1e-15 * width))
    deviations = jnp.sqrt(least + by_log * log1p(ratio**2 / (8 * math.pi)))
    early = jnp.sqrt(
        (when_free * width) ** 2 + larger(deviations * width + by_limit * limit, 0.0) ** 2
    )
    return deepest * (1 - jnp.exp(-early * inverse_of(deepest)))


def iteration(
    scheme: Scheme, put: UnitPut, limit: Array, has_strike: Array = 1.0
) -> Callable[[Array], Array]:
    """One pass, from the depths at the nodes to better ones.

    Unless it `has_strike`, the payoff at expiry is a straight line, and gives no European term.
    """
    roots, to_series = _chebyshev(scheme.nodes)
    shares, weights = _quadrature(scheme.points)
    # Each node's European term is one more point, at expiry, where the boundary is the strike.
    european = np.arange(scheme.points + 1)[:, None] == scheme.points
    ahead = roots[:, None] ** 2 * np.append(shares, 1.0)
    reading = (
        chebyshev.chebvander(
            2 * roots[:, None] * np.sqrt(1 - np.append(shares, 1.0)) - 1, scheme.nodes
        )
        @ to_series
    )
    side, dtype = np.arange(2.0)[:, None, None, None], put.rate.dtype  # 0 for cash, 1 for shares
    time, spans, side = (
        x.astype(dtype)
        for x in (
            ahead[..., None],
            (roots[:, None] ** 2 * np.append(weights, 0))[..., None],
            side,
        )
    )
    inverse, drift = stored((put.per_total_vol, put.drift))
    blend = stored(_BLEND * larger(put.rate - put.carry, 0.0) * inverse**2)
    earned = jnp.where(side > 0, put.carry, put.rate)
    worth = stored(jnp.where(european, has_strike, earned * spans) * jnp.exp(-earned * time))

    def improved(depth: Array) -> Array:
        later = jnp.where(european, limit, root(_times(reading, stored(depth * depth))))
        score = stored((later - depth[:, None]) * inverse * time**-0.5 + drift * time**0.5)
        score += side * time**0.5 * put.total_vol
        terms = normal_pdf(score) * inverse * time**-0.5 + (side + blend) * normal_cdf(
            score, scheme.degree
        )
        cash, share = _total(stored(worth * terms))
        return larger(0.0, limit - log(stored(cash * inverse_of(share))))

    return improved


def node_roots(scheme: Scheme, like: Array) -> np.ndarray:
    """A column of the roots of the time left."""
    return _chebyshev(scheme.nodes)[0][:, None].astype(like.dtype)


def is_settled(put: UnitPut, depth: Array, before: Array) -> Array:
    is_slight = jnp.abs(put.rate) + larger(-put.carry, 0.0) < _SLIGHT
    return is_slight | (jnp.abs(depth[-1] - before[-1]) < _UNSETTLED * (depth[-1] + put.total_vol))


def depths(scheme: Scheme, put: UnitPut) -> Array:
    """The boundary's depth at each node; NaN if it did not settle."""
    limit = stored(_log_limit(put))
    improved, first = (
        iteration(scheme, put, limit),
        first_depth(put, limit, node_roots(scheme, limit)),
    )
    depth, before = lax.scan(
        lambda last, _: ((improved(last[0]), last[0]), None), (first, first), length=scheme.passes
    )[0]
    return jnp.where(is_settled(put, depth, before), depth, jnp.nan)


def _series(coefficients: Array, x: Array) -> Array:
    """Clenshaw's recurrence for a Chebyshev series."""
    one = two = 0.0
    for coefficient in coefficients[:0:-1]:
        one, two = coefficient + 2 * x * one - two, one
    return coefficients[0] + x * one - two


def _pricing_times(scheme: Scheme, put: UnitPut, distance: Array) -> tuple[Array, Array]:
    """The times of the premium's integral, and their weights."""
    time, weight = (x[:, None].astype(distance.dtype) for x in _quadrature(scheme.pricing_points))
    if not scheme.splits:
        return time, weight
    cut = lax.stop_gradient(jnp.clip(distance / (1 + larger(-put.drift, 0.0)), 1e-5, 0.9))
    times = jnp.concatenate([cut * time, cut + (1 - cut) * time])
    return stored((times, jnp.concatenate([cut * weight, (1 - cut) * weight])))


def _earnings(
    put: UnitPut, tail: Any, spot: Array, height: Array, time: Array, roots: Array
) -> Terms:
    """The premium's integrand, for a spot that lies `height` above the boundary at each time."""
    pace = put.per_total_vol * inverse_of(roots)
    score = stored(height * pace + put.drift * roots)
    above = score + put.total_vol * roots
    cash = put.rate * jnp.exp(-put.rate * time)
    share = put.carry * spot * jnp.exp(-put.carry * time)
    forgone = share * tail(above)
    by_cash, by_share = cash * normal_pdf(score), share * normal_pdf(above)
    return (
        cash * tail(score) - forgone,
        (by_share - by_cash) * pace - forgone,
        (by_cash * score - by_share * above) * pace**2 + 2 * by_share * pace - forgone,
    )


def _turning(
    put: UnitPut, tail: Any, near: Array, lost: Array, steepness: Array, roots: Array
) -> tuple[Terms, Terms]:
    """The integrand's first two terms in time, and their exact integrals.

    `near` the boundary, it turns within a time of near**2, which no fixed rule can follow, and
    gamma comes from just there. With the cost of waiting the rate less the yield that is `lost`,
    the terms are cost * N(-near / root) - tilt * root * n(near / root).
    """
    inverse, per_root, cost = put.per_total_vol, inverse_of(roots), put.rate - lost
    tilt = cost * (put.drift - steepness * inverse) - lost * put.total_vol
    scaled = near * per_root
    density, beyond, here = normal_pdf(scaled), tail(near), normal_pdf(near)
    steep = (cost * scaled * per_root + tilt * (1 - scaled**2)) * inverse + 2 * lost
    terms = (
        cost * tail(scaled) - tilt * roots * density,
        (tilt * scaled - cost * per_root) * density * inverse,
        steep * density * per_root * inverse,
    )
    by_cost, by_tilt = (1 + near**2) * beyond - near * here, (1 - near**2) * here + near**3 * beyond
    bend = 2 * (cost * beyond + tilt * (here - 2 * near * beyond)) * inverse**2
    return terms, (
        cost * by_cost - tilt * by_tilt * 2 / 3,
        2 * (near * beyond - here) * (cost - tilt * near) * inverse,
        bend + 4 * lost * (here - near * beyond) * inverse,
    )


def premium(
    scheme: Scheme, put: UnitPut, limit: Array, depth: Array, horizon: Array = None
) -> tuple[Array, Terms]:
    """The deviations by which spot lies above today's boundary; and if it does, the premium.

    With a `horizon` below 1, the boundary is there for only that last share of the life.
    """
    series = stored(_times(_chebyshev(scheme.nodes)[1], depth * depth))
    height, today = smaller(put.moneyness, _FARTHEST) - limit, depth[-1]
    distance, is_there = (height + today) * put.per_total_vol, horizon is None or horizon >= 1
    height = larger(height, jnp.where(is_there, -today, -_FARTHEST))
    spot, tail = jnp.exp(height + limit), functools.partial(normal_tail, degree=scheme.degree)

    time, weight = _pricing_times(scheme, put, distance)
    xp = jnp if scheme.splits else np
    roots, left = xp.sqrt(time), 2 * xp.sqrt(xp.maximum(1 - time, 0.0)) - 1
    if horizon is not None:
        time, weight = 1 - horizon + horizon * time, horizon * weight
        roots = jnp.sqrt(time)
    earned = _earnings(put, tail, spot, height + root(_series(series, left)), time, roots)

    # Today's slope of the boundary is below its depth, unless that is so small as to be noise.
    steepness = sum(k * k * c for k, c in enumerate(series)) * inverse_of(larger(2 * today, 1e-15))
    lost = put.carry * smaller(spot, 2 * jnp.exp(limit - today))  # farther up it is not needed
    near = jnp.where(is_there, smaller(larger(distance, 0.0), _NEAR), _NEAR)
    turning, exact = _turning(put, tail, near, lost, within(steepness, 2 * today), roots)

    parts = zip(earned, turning, exact, strict=True)
    value, slope, bend = (_total(stored(weight * (a - b))) + c for a, b, c in parts)
    return distance, (value, slope, bend)


def held_value(scheme: Scheme, put: UnitPut, depth: Array) -> tuple[Array, Array, Array, Array]:
    """That distance, and the `Terms` of the put."""
    distance, (gain, slope, bend) = premium(scheme, put, _log_limit(put), depth)
    european = put.european()
    return distance, european[0] + larger(0.0, gain), european[1] + slope, european[2] + bend


def _in_money(book: Book, spot: Array, distance: Array, value: Array) -> Array:
    held, pays = (
        value * jnp.where(book.call > 0, spot, book.strike),
        book.sign * (spot - book.strike),
    )
    # Just above the boundary the error may exceed the time value; the slopes are sound even there.
    return jnp.where(distance <= 0, pays, held + lax.stop_gradient(larger(pays - held, 0.0)))


@dataclasses.dataclass(frozen=True)
class ExerciseBoundary(Method):
    scheme: Scheme
    rare: bool

    needs = frozenset({has.EARLY_EXERCISE})
    fades = True

    @property
    def is_rare(self) -> bool:
        return self.rare

    @property
    def tile(self) -> int:
        return 32 if self.scheme == QUICK else 16

    @property
    def footprint(self) -> int:
        return 8 * self.scheme.nodes * (self.scheme.points + 1) + 8 * self.scheme.pricing_points

    takes_all = False

    def share(self, book: Book) -> Array:
        put = UnitPut.of(book)
        share = fade_out((_difficulty(self.scheme, put) - 1) / _FADE)
        put = lax.stop_gradient(put)  # as for `sinking`
        two = (put.rate < 0) & (put.carry < 0)
        apart = log(jnp.where(two, put.carry, 1.0) / jnp.where(two, put.rate, 1.0))
        clear = (apart + smaller(put.moneyness, 0.0)) * put.per_total_vol - put.total_vol / 2
        return share * jnp.where(two, 1 - fade_out(clear - _SECOND_BOUNDARY), 1.0)

    def unit_terms(self, *numbers: Array) -> tuple[Array, ...]:
        put = UnitPut(*numbers)
        return held_value(self.scheme, put, depths(self.scheme, put))

    def price(self, book: Book) -> Array:
        def value(*numbers: Array) -> tuple[Array, ...]:
            return self.unit_terms(*numbers)[:2]

        def with_slopes(moneyness: Array, *others: Array) -> tuple[Array, Array]:
            distance, *found = few_tangents(self.unit_terms)(lax.stop_gradient(moneyness), *others)
            return distance, parabola_in(moneyness, *found)

        return _in_money(book, book.spot, *derivatives_from(value, with_slopes)(*UnitPut.of(book)))

    def error(self, book: Book, price: Array) -> Array:
        """Against half as much again of everything. They can agree by chance, hence the floor."""
        counts = (math.ceil(1.45 * count) for count in self.scheme[:4])
        finer = Scheme._make([*counts, self.scheme.degree + 4, self.scheme.splits])
        gap = jnp.abs(price - dataclasses.replace(self, scheme=finer).price(book))
        return 1.5 * gap + _USUAL_ERRORS.get(self.scheme, 3e-9) * book.strike

    def with_spot_greeks(self, book: Book) -> Array:
        moneyness, *others = UnitPut.of(book)
        distance, *found = self.unit_terms(moneyness, *others)
        delta, gamma = spot_slopes(book, *found)
        slopes = jnp.where(distance <= 0, book.sign, delta), jnp.where(distance <= 0, 0.0, gamma)
        return jnp.stack([_in_money(book, book.spot, distance, found[0]), *slopes])

    def ladder(self, book: Book, factors: Array) -> Array:
        put = UnitPut.of(book)
        depth = depths(self.scheme, put)

        def price(factor: Array) -> Array:
            moved = put._replace(moneyness=put.moneyness - book.sign * jnp.log(factor))
            return _in_money(book, book.spot * factor, *held_value(self.scheme, moved, depth)[:2])

        return lax.map(price, factors)


def _difficulty(scheme: Scheme, put: UnitPut) -> Array:
    """1 at the edge of where the scheme can be trusted, as `benchmarks/boundary.py` maps it."""
    # With a negative yield and next to no rate, the boundary sinks without end and settles slowly.
    excess = -put.carry - 4 * larger(put.rate, 0.0)
    widest = _SINKING + 3 * larger(put.drift, 0.0)  # an upward drift holds it up
    sinking = smaller(larger(-put.carry, 0.0) / larger(4 * put.rate, 1e-15), put.total_vol / widest)
    # Its slope goes as 1 / rate, and would magnify the gap between two methods into their Greeks.
    sinking = lax.stop_gradient(sinking)
    if scheme != QUICK:
        return sinking
    interest = larger(larger(put.rate, jnp.abs(put.carry)) / 0.55, larger(excess / 0.015, sinking))
    return larger(larger(interest, put.total_vol / 1.5), jnp.abs(put.drift) / 2.5)


def schemes_for(tolerance: float) -> list[ExerciseBoundary]:
    """Those that leave no more than this share of the strike, the quickest first."""
    schemes = [QUICK, CAREFUL] if tolerance >= 1e-5 else [CAREFUL if tolerance >= 1e-6 else PRECISE]
    return [ExerciseBoundary(scheme, rare=index > 0) for index, scheme in enumerate(schemes)]
