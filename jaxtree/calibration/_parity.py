"""Each expiry's forward and discount from put-call parity.

For Europeans, call - put = discount * (forward - strike): a straight line in the strike, whose
slope gives the rate and whose root the forward. An American's price is first replaced by Black's at
the same implied vol. That vol depends on the forward, so the two steps repeat, and they settle
where the calls and the puts agree on one vol.

Many underlyings are solved at once. Each has a number, its `owner`, and arrays "by name" have an
entry for each.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from jaxtree.calibration._quick_vols import ERROR, quick_vols
from jaxtree.calibration._stacks import rows_of
from jaxtree.contracts._forwards import paid_by
from jaxtree.contracts._market import Dividends, Market
from jaxtree.contracts._option import Option
from jaxtree.methods.formulas._black import time_value

_RATE_SCATTER = 0.003  # how far an expiry's rate is expected to lie from the chain's
_STALE = 0.003  # of spot: a gap to parity's spot that no ordinary dividend explains
_USUAL_YIELDS, _POSSIBLE_YIELDS = (-0.01, 0.04), (-0.02, 0.1)
_LEAST_BALANCE = {False: 0.03, True: 0.2}  # of the cheaper side over the dearer, by early exercise
_MOST_ROUNDS = 30
_SETTLED = (5e-5, 2e-5)  # a round's change in the rates, and in the forwards' logs


class Pairs(NamedTuple):
    """Calls and puts of the same strike and expiry, at mid, in order of owner and expiry."""

    owner: np.ndarray
    strike: np.ndarray
    expiry: np.ndarray
    call: np.ndarray
    put: np.ndarray
    half_spread: np.ndarray  # of call less put
    american: np.ndarray

    def take(self, rows: np.ndarray) -> Pairs:
        return Pairs(*(column[rows] for column in self))

    @property
    def dates(self) -> tuple[np.ndarray, np.ndarray]:
        """Each pair's number among all names' expiries; and the first pair of each of those."""
        is_new = (np.diff(self.owner, prepend=-1) != 0) | (np.diff(self.expiry, prepend=0) != 0)
        return np.cumsum(is_new) - 1, np.flatnonzero(is_new)


class Forwards(NamedTuple):
    """By name and expiry. Every name has one at least, and `dividends` has a row for each name."""

    owner: np.ndarray
    expiries: np.ndarray
    rates: np.ndarray
    forwards: np.ndarray
    rate_errors: np.ndarray  # the standard error of the name's rate; 0 if that was given
    forward_errors: np.ndarray  # as a share of the forward

    @property
    def first(self) -> np.ndarray:
        return np.flatnonzero(np.diff(self.owner, prepend=-1))

    @property
    def later(self) -> np.ndarray:
        """By name, the first expiry that is far enough from the soonest to compare; else that."""
        first = self.first
        near = np.bincount(self.owner, self.expiries <= 1.5 * self.expiries[first][self.owner])
        return first + near.astype(int) % np.bincount(self.owner)

    def yields(self, spot: np.ndarray, dividends: Dividends | None = None) -> np.ndarray:
        """The yield, beyond any `dividends`, that takes each name's spot to each forward."""
        growth, paid = self.rates, rows_of(dividends, self.owner)
        for _ in range(1 if dividends is None else 6):
            grown, kept = paid_by(paid, self.expiries, growth)
            growth = np.log((self.forwards + grown) / (spot[self.owner] * kept)) / self.expiries
        return self.rates - growth

    def spot(self, dividends: Dividends | None = None, carry: Any = 0.0) -> np.ndarray:
        """By name, the spot that has the first forward, if its other yield is `carry`."""
        _, expiry, rate, forward = (x[self.first] for x in self[:4])
        grown, kept = paid_by(dividends, expiry, rate - carry)
        return (forward + grown) / kept * np.exp((carry - rate) * expiry)

    def is_stale(
        self, spot: np.ndarray, dividends: Dividends | None, carry: Any = 0.0
    ) -> np.ndarray:
        """Whether no usual yield explains the first forward, nor one that the next one shares."""
        yields, first, later = self.yields(spot, dividends) - carry, self.first, self.later
        soonest = self.expiries[first]
        gap, apart = -yields[first] * soonest, np.abs(yields[first] - yields[later]) * soonest
        slack = _STALE + 2 * self.forward_errors[first]
        is_usual = gap > -slack - _USUAL_YIELDS[1] * soonest
        is_usual &= gap < slack - _USUAL_YIELDS[0] * soonest
        return ~is_usual & ((later == first) | (apart > np.minimum(_STALE, np.abs(gap) / 4)))

    def early_yield(self, dividends: Dividends | None) -> np.ndarray:
        """By name, that between the first forward and a later one, which needs no spot; else 0."""
        times, first, later = self.expiries, self.first, self.later
        carried = (self.yields(self.spot(dividends), dividends) * times)[later]
        span = np.where(later > first, times[later] - times[first], np.inf)
        return np.clip(carried / span, *_POSSIBLE_YIELDS)


def black_call(forward: Any, strike: Any, total_vol: Any) -> np.ndarray:
    """Undiscounted, on concrete numbers."""
    with np.errstate(all="ignore"):
        value = forward * time_value(np.log(strike / forward), total_vol)[0]
        return value + np.maximum(forward - strike, 0)


def _lines(pairs: Pairs, gap: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each expiry's discount in gap = discount * (forward - strike), its error, and the weights."""
    (date, starts), strike, half_spread = pairs.dates, pairs.strike, pairs.half_spread
    weights, counts = half_spread**-2, np.bincount(date)
    middles = starts + (counts - 1) // 2, starts + counts // 2

    def centred(values: np.ndarray) -> np.ndarray:
        return values - (np.bincount(date, weights * values) / np.bincount(date, weights))[date]

    low, high = (x.reduceat(strike, starts)[date] for x in (np.minimum, np.maximum))
    has_three = np.bincount(date, (strike > low) & (strike < high)) > 0
    for _ in range(8):  # reweighted, so that stale quotes fall out
        apart = centred(strike)
        discount = -np.bincount(date, weights * apart * gap) / np.bincount(date, weights * apart**2)
        misses = np.abs(centred(gap + discount[date] * strike)) / half_spread
        ordered = misses[np.lexsort((misses, date))]
        scatter = np.maximum(0.75 * (ordered[middles[0]] + ordered[middles[1]]), 0.05)
        weights = half_spread**-2 / (
            1 + np.where(has_three[date], misses / (2 * scatter[date]), 0) ** 2
        )
    # A few strikes may lie on a line by chance, so their spreads are the guide.
    error = 2 * np.maximum(scatter, 1 / counts) / np.sqrt(np.bincount(date, weights * apart**2))
    return np.where(has_three, discount, 1.0), np.where(has_three, error, np.inf), weights


def _regress(pairs: Pairs, gaps: np.ndarray, given: np.ndarray) -> Forwards:
    (date, starts), (discounts, errors, weights) = pairs.dates, _lines(pairs, gaps)
    owner, expiries = pairs.owner[starts], pairs.expiry[starts]
    own, precision = -np.log(np.maximum(discounts, 1e-3)) / expiries, (expiries / errors) ** 2
    # A near expiry says little about the rate, so each is drawn towards the chain's.
    pooled = (np.bincount(owner, own * precision) / np.bincount(owner, precision))[owner]
    rates = pooled + (own - pooled) * precision / (precision + _RATE_SCATTER**-2)
    rates = np.where(np.isnan(given), rates, given)
    each = pairs.strike + gaps * np.exp(rates * expiries)[date]
    forwards = np.bincount(date, weights * each) / np.bincount(date, weights)
    rate_errors = np.where(np.isnan(given), np.bincount(owner, precision)[owner] ** -0.5, 0.0)
    forward_errors = np.bincount(date, pairs.half_spread**-2) ** -0.5 / forwards
    return Forwards(owner, expiries, rates, forwards, rate_errors, forward_errors)


def near_the_money(pairs: Pairs) -> np.ndarray:
    """Pairs in which neither side is nearly all intrinsic value, or else each expiry's nearest."""
    balance = np.minimum(pairs.call, pairs.put) / np.maximum(pairs.call, pairs.put)
    keep = balance > np.where(pairs.american, _LEAST_BALANCE[True], _LEAST_BALANCE[False])
    date, starts = pairs.dates
    keep[np.lexsort((-balance, date))[np.arange(len(date)) - starts[date] < 4]] = True
    return keep


def _as_europeans(
    pairs: Pairs, market: Market, forwards: np.ndarray, ratios: np.ndarray, error: float
) -> tuple[np.ndarray, np.ndarray]:
    """Call less put, by Black at their own vols; and `quick_vols`' ratios [side, pair]."""
    count, discount = len(forwards), np.exp(-market.rate * pairs.expiry)
    both, styles = np.tile(np.arange(count), 2), np.where(pairs.american, "american", "european")
    kinds, quotes = np.repeat(["call", "put"], count), np.concatenate([pairs.call, pairs.put])
    option = Option(kinds, pairs.strike[both], pairs.expiry[both], styles[both])
    levels = market[both], forwards[both], discount[both]
    found = quick_vols(quotes, option, *levels, ratios.ravel(), error)
    vols, ratios = (x.reshape(2, count) for x in found)
    call, put = black_call(forwards, pairs.strike, vols * np.sqrt(pairs.expiry))
    return (call - put + forwards - pairs.strike) * discount, ratios


@np.errstate(all="ignore")
def forwards_from(
    pairs: Pairs, spot: np.ndarray, rates: np.ndarray, dividends: Dividends | None = None
) -> Forwards:
    """`spot` is by name, and may be NaN. So may `rates`, one to each pair, which are then fitted.

    A name's rates come out NaN if it has no expiry with three strikes.
    """
    near = near_the_money(pairs)
    pairs, rates = pairs.take(near), rates[near]
    (date, starts), gaps, half_spread = (
        pairs.dates,
        pairs.call - pairs.put,
        pairs.half_spread.copy(),
    )
    found = plain = _regress(pairs, gaps, given := rates[starts])
    owner, first, ratios = found.owner, found.first, np.ones((2, len(date)))
    is_open = (np.bincount(pairs.owner, pairs.american) > 0) & np.isfinite(found.rates[first])
    last = np.zeros(len(owner))
    for number in range(_MOST_ROUNDS):
        if not len(rows := np.flatnonzero(is_open[pairs.owner])):
            break
        # A stale spot would pass for a huge yield, and that for a reason to exercise.
        trusted = (spot > 0) & (np.isfinite(given[first]) | ~found.is_stale(spot, dividends))
        current = np.where(trusted, spot, found.spot(dividends, found.early_yield(dividends)))
        own, at = pairs.take(rows), date[rows]
        levels = current[own.owner], found.rates[at], found.yields(current, dividends)[at]
        market = Market(*levels, rows_of(dividends, own.owner))
        error = max(0.03 ** (number + 1), ERROR)  # an early round's vols need few digits
        terms = found.forwards[at], ratios[:, rows], error
        better, ratios[:, rows] = _as_europeans(own, market, *terms)
        gaps[rows] = np.where(np.isnan(better), own.call - own.put, better)
        half_spread[rows] = own.half_spread * np.where(np.isnan(better), 1e3, 1.0)
        now, before = (
            np.stack(_regress(pairs._replace(half_spread=half_spread), gaps, given)[2:4]),
            found[2:4],
        )
        change = np.where(is_open[owner], now - before, 0.0)
        is_moving = (np.abs(change[0]) >= _SETTLED[0]) | (np.abs(change[1] / now[1]) >= _SETTLED[1])
        is_open &= np.bincount(owner, is_moving) > 0
        # Each round leaves about the same share of the error, so the rest can be summed (Aitken).
        share = np.bincount(owner, change[0] * last) / np.bincount(owner, last**2)
        leaps = (is_open & (share > 0.3) & (share < 0.9))[owner]
        moved = before + change / np.where(leaps, 1 - share[owner], 1.0)
        found = found._replace(rates=moved[0], forwards=moved[1])
        last = np.where(leaps, 0.0, change[0])
    # A higher rate explains a higher premium, and so a rate may never settle. It is then no better
    # known than with no premiums.
    if (is_adrift := is_open[owner] & np.isnan(given) & (found.rate_errors > _RATE_SCATTER)).any():
        unsure = plain._replace(rate_errors=np.inf + plain.rate_errors)
        return Forwards(*(np.where(is_adrift, *x) for x in zip(unsure, found, strict=True)))
    return found
