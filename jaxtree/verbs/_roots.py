"""A safeguarded search for the vol that reprices each quote, a step at a time over whole arrays.

Each step takes the price at the vol last proposed, narrows the bracket [low, high] and proposes
the next: by Newton's method with the Black-Scholes vega, then by the secant, then by inverse
quadratic interpolation, and by bisection whenever those fail to halve the gap in two steps.
"""

from __future__ import annotations

import enum
import math
from typing import NamedTuple

import numpy as np

from jaxtree.core._numerics import namespace
from jaxtree.core._pytree import Array


class Status(enum.IntEnum):
    """What became of a quote in `implied_vol`. It is an integer that prints as its name.

    Attributes:
        OK: A vol was found.
        BELOW_INTRINSIC: The quote is below the price at any vol.
        ABOVE_MAXIMUM: It is above the price at any vol.
        NOT_IDENTIFIABLE: A whole range of vols gives it.
        NO_CONVERGENCE: The tree has no valid vol that gives it.
        INVALID_INPUT: The quote or the contract is not valid.

    >>> import jaxtree as jt
    >>> print(jt.Status(2), jt.Status.OK == 0)
    ABOVE_MAXIMUM True
    """

    OK = 0
    BELOW_INTRINSIC = 1
    ABOVE_MAXIMUM = 2
    NOT_IDENTIFIABLE = 3
    NO_CONVERGENCE = 4
    INVALID_INPUT = 5

    def __str__(self) -> str:
        return self.name

    def __format__(self, style: str) -> str:
        return format(self.value if style[-1:] in tuple("bdefgnoxX") else self.name, style)


SEARCHING, SCANNING, NEARLY = -1, -2, -3
_MOST_STEPS = 80
_LATTICE_ERROR = 1e-5  # of the scale: a lattice's usual bound, and half its largest jump
_OF_STRIKE, _OF_TIME_VALUE = 2e-9, 1e-7  # a vol is found when it reprices to within both
# In tolerances: the largest error that a step may mend unchecked, which is a lattice's own; and how
# far below one it must be expected to leave it.
_TRUSTED, _MARGIN = 10_000, 30
_STRIDE = 8  # the most that one step multiplies or divides the vol by
_WIDEST, _HIGHEST = 12.0, 100.0  # vol * sqrt(expiry), where a price is 2e-9 from its limit; and vol
# Where price need not rise with vol, these are tried in turn until two bracket the quote.
_LADDER = np.array([*np.geomspace(0.02, 5.0, 23), 0.02, 0.002])


class Estimates(NamedTuple):
    """What is known of each quote before any pricing."""

    vol: Array  # by Black-Scholes, as is `vega`
    vega: Array
    intrinsic: Array  # what exercise pays today
    certain: Array  # the price at no vol, if the contracts are plain
    near_floor: Array  # whether the quote may be at or below the price at no vol
    error: Array  # of a price just above it, as a share of `scale`
    inexact: Array  # whether that price comes from a lattice
    ceiling: Array  # the price at an endless vol
    scale: Array  # the larger of spot and strike
    strike: Array
    expiry: Array
    smooth: Array  # whether the price is smooth in vol; a named tree's has kinks
    rises: Array  # whether the price rises with vol


class Search(NamedTuple):
    status: Array
    vol: Array  # the next to try, or the answer
    quote: Array
    floor: Array  # the price at no vol; NaN where it is no bound
    scale: Array  # the larger of spot and strike
    tolerance: Array
    trusted: Array  # the largest error that a last step may mend unchecked
    highest: Array
    slope: Array  # Black-Scholes vega, for the first step
    sign: Array  # -1 where price falls with vol
    low: Array
    high: Array
    seen: tuple[Array, ...]  # the last two vols that told us something, and their gaps


def blur(scale: Array, floor: Array) -> Array:
    """How close two prices must be for rounding to explain the difference."""
    xp = namespace(scale)
    return scale * (1e-12 + xp.where(floor == 0, 0.0, 4 * xp.finfo(scale.dtype).eps))


def scan_step(search: Search, price: Array, number: Array) -> Search:
    """Try the ladder's next rung."""
    xp = namespace(price)
    gap, (last_vol, last_gap) = price - search.quote, search.seen[:2]
    flat = xp.abs(gap) <= 100 * blur(search.scale, 1.0)
    crossed = gap * last_gap < 0
    ladder = xp.asarray(_LADDER, price.dtype)
    missed = xp.where(gap > 0, Status.BELOW_INTRINSIC, Status.ABOVE_MAXIMUM)
    status = xp.where(number == len(ladder) - 1, missed, SCANNING)
    status = xp.where(flat, Status.NOT_IDENTIFIABLE, xp.where(crossed, SEARCHING, status))
    secant = search.vol - gap * (search.vol - last_vol) / (gap - last_gap)
    sign = xp.sign((gap - last_gap) * (search.vol - last_vol))
    known = ~xp.isnan(gap)  # a named tree may have no price at a rung
    newest = (xp.where(known, search.vol, last_vol), xp.where(known, gap, last_gap))
    return search._replace(
        status=status,
        vol=xp.where(crossed, secant, ladder[xp.minimum(number + 1, len(ladder) - 1)]),
        sign=xp.where(crossed, sign, 1.0),
        low=xp.minimum(search.vol, last_vol),
        high=xp.maximum(search.vol, last_vol),
        seen=(*newest, last_vol, last_gap),
    )


def search_step(search: Search, price: Array, number: Array) -> Search:
    """Inverse quadratic interpolation where it makes headway, and bisection where not."""
    xp = namespace(price)
    vol, (vol1, gap1, vol2, gap2) = search.vol, search.seen
    error = price - search.quote
    # A tree with no price at this vol is taken to have failed on the side that we were heading.
    missing = xp.isnan(price)
    too_high = xp.where(
        missing, (vol > vol1) | (xp.isnan(vol1) & (vol > 1)), search.sign * error > 0
    )
    low, high = xp.where(too_high, search.low, vol), xp.where(too_high, vol, search.high)
    # Time value starts as a square where an American leaves its exercise region, so we follow
    # its root.
    bounded = ~xp.isnan(search.floor)
    ours, theirs = (xp.sqrt(xp.maximum(x - search.floor, 0.0)) for x in (price, search.quote))
    gap = xp.where(bounded, error / (ours + theirs), error)
    tells = ~missing & ~(price - search.floor <= blur(search.scale, search.floor))

    first = vol - error / search.slope
    slope = (vol - vol1) / (gap - gap1)
    secant = vol - gap * slope
    quadratic = secant + gap * gap1 * (slope - (vol1 - vol2) / (gap1 - gap2)) / (gap - gap2)
    middle = xp.where(
        high > _STRIDE * low, xp.where(low > 0, xp.sqrt(low * high), high / 2), (low + high) / 2
    )
    proposal = xp.where(high < np.inf, middle, 2 * vol)
    headway = tells & ~(xp.abs(gap) > 0.5 * xp.abs(gap2))
    for guess in (xp.where(xp.isnan(vol1), first, secant), quadratic):
        inside = (guess > xp.maximum(low, vol / _STRIDE)) & (
            guess < xp.minimum(high, _STRIDE * vol)
        )
        proposal = xp.where(headway & inside, guess, proposal)

    # A bracket can close on a jump of the lattice's own error; that is as near as any vol gets.
    closed = high - low <= xp.maximum(4 * xp.finfo(price.dtype).eps, 1e-11) * vol
    near = xp.abs(error) <= 2 * _LATTICE_ERROR * search.scale
    status = xp.where(closed | (number == _MOST_STEPS - 1), Status.NO_CONVERGENCE, SEARCHING)
    status = xp.where((vol >= search.highest) & (error < 0), Status.ABOVE_MAXIMUM, status)
    solved = (xp.abs(error) <= search.tolerance) | (closed & near)
    status = xp.where(closed & near, Status.NOT_IDENTIFIABLE, status)  # unless it tells
    status = xp.where(solved & tells, Status.OK, status)
    # A last, tiny step is taken on trust if it should land far within the tolerance.
    trusted = (status == SEARCHING) & headway & inside & (xp.abs(error) < search.trusted)
    trusted &= xp.abs(error) * _contraction(proposal, vol1, vol2) < search.tolerance / _MARGIN
    seen = [
        xp.where(tells, *pair) for pair in zip((vol, gap, vol1, gap1), search.seen, strict=True)
    ]
    vol = xp.where(status == SEARCHING, xp.minimum(proposal, search.highest), vol)
    status = xp.where(trusted, Status.OK, status)
    return search._replace(status=status, vol=vol, low=low, high=high, seen=tuple(seen))


def _contraction(proposal: Array, *earlier: Array) -> Array:
    """What an interpolation leaves of the last error: about the product of its other distances."""
    xp = namespace(proposal)
    return math.prod(xp.fmin(xp.abs(vol / proposal - 1), 1.0) for vol in earlier)


def hopeful_step(nearness: float, search: Search, price: Array, number: Array) -> Search:
    """`search_step`, which stops `NEARLY` there once its proposal should be within this share."""
    moved, xp = search_step(search, price, number), namespace(price)
    expected = _contraction(moved.vol, search.vol, *search.seen[::2])
    stops = (moved.status == SEARCHING) & (expected < nearness)
    return moved._replace(status=xp.where(stops, NEARLY, moved.status))


def start(quote: Array, floor: Array, estimates: Estimates, valid: Array) -> Search:
    """The search before its first step."""
    xp = namespace(floor)
    guess, slope, intrinsic, _, _, error, inexact, ceiling, scale, strike, expiry, *_ = estimates
    margin, rises = blur(scale, floor), estimates.rises > 0
    # A lattice's price at some vol can lie a little below its price at none, but not below
    # exercise.
    lowest = xp.where(
        inexact > 0, xp.maximum(floor - _LATTICE_ERROR * scale, xp.minimum(intrinsic, floor)), floor
    )
    status = xp.where(quote >= ceiling, Status.ABOVE_MAXIMUM, SEARCHING)
    # A time value within the price's own error says nothing of the vol.
    unsure = xp.maximum(margin, xp.where(intrinsic > 0, error * scale, 0.0))
    status = xp.where(quote <= floor + unsure, Status.NOT_IDENTIFIABLE, status)
    status = xp.where(quote < lowest - margin, Status.BELOW_INTRINSIC, status)
    status = xp.where(valid, xp.where(rises, status, SCANNING), Status.INVALID_INPUT)
    floor = xp.where(rises, floor, np.nan)
    wanted = xp.fmin(
        _OF_TIME_VALUE * (quote - floor), _OF_STRIKE * xp.where(strike > 0, strike, scale)
    )
    tolerance = xp.maximum(wanted, 1e-14 * scale + 4 * xp.finfo(floor.dtype).eps * xp.abs(quote))
    highest = xp.minimum(_WIDEST / xp.sqrt(xp.maximum(expiry, 1e-12)), _HIGHEST)
    nothing = xp.full_like(quote, np.nan)
    vol = xp.where(rises, xp.minimum(guess, highest), _LADDER[0].item())
    one = xp.ones_like(quote)
    bracket = (0 * one, np.inf * one)
    trusted = _TRUSTED * tolerance * estimates.smooth
    fixed = (quote, floor, scale, tolerance, trusted, highest, slope)
    return Search(status.astype(np.int32), vol, *fixed, one, *bracket, (nothing,) * 4)
