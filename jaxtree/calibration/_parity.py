"""Each expiry's forward and discount from put-call parity.

For Europeans, call - put = discount * (forward - strike): a straight line in the strike, whose
slope gives the rate and whose root the forward. An American's price is first replaced by Black's at
the same implied vol. That vol depends on the forward, so the two steps repeat, and they settle
where the calls and the puts agree on one vol.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from jaxtree.contracts._market import Dividends, Market, flattened_to
from jaxtree.contracts._option import Option
from jaxtree.verbs._implied_vol import implied_vol

_RATE_DOUBT = 0.003  # how far an expiry's rate is expected to lie from the chain's
_STALE = 0.003  # of spot: a gap to parity's spot that no ordinary dividend explains
_USUAL_YIELDS, _POSSIBLE_YIELDS = (-0.01, 0.04), (-0.02, 0.1)
_LEAST_BALANCE = {False: 0.03, True: 0.2}  # of the cheaper side over the dearer, by early exercise
_MOST_ROUNDS = 30
_SETTLED = (5e-5, 2e-5)  # a round's change in the rates, and in the forwards' logs


class Pairs(NamedTuple):
    """Calls and puts of the same strike and expiry, at mid."""

    strike: np.ndarray
    expiry: np.ndarray
    call: np.ndarray
    put: np.ndarray
    doubt: np.ndarray  # of call less put
    american: np.ndarray


def paid_by(
    dividends: Dividends | None, expiries: np.ndarray, growth: np.ndarray
) -> tuple[Any, Any]:
    """At each expiry: the cash dividends so far, grown; and what proportional ones leave."""
    if dividends is None:
        return 0.0, 1.0
    cash, shares = dividends.amounts, dividends.fractions
    cash, shares = (0.0, cash) if dividends.model == "proportional" else (cash, shares)
    left = expiries[:, None] - dividends.times
    due = (dividends.times > 0) & (left > -1e-12)
    grown = np.sum(due * cash * np.exp(growth[:, None] * np.where(due, left, 0)), axis=1)
    return grown, np.prod(1 - due * (0.0 if shares is None else shares), axis=1)


class Forwards(NamedTuple):
    expiries: np.ndarray
    rates: np.ndarray
    forwards: np.ndarray

    @property
    def later(self) -> int:
        """The first expiry that is far enough from the soonest to compare with it; 0 if none."""
        return int(np.argmax(self.expiries > 1.5 * self.expiries[0]))

    def yields(self, spot: float, dividends: Dividends | None = None) -> np.ndarray:
        """The yield, beyond any `dividends`, that takes spot to each forward."""
        growth = self.rates
        for _ in range(1 if dividends is None else 6):
            grown, kept = paid_by(dividends, self.expiries, growth)
            growth = np.log((self.forwards + grown) / (spot * kept)) / self.expiries
        return self.rates - growth

    def spot(self, dividends: Dividends | None = None, carry: Any = 0.0) -> float:
        """The spot that has the first forward, if its other yield is `carry`."""
        growth = self.rates - flattened_to(carry, self.expiries)
        grown, kept = paid_by(dividends, self.expiries, growth)
        return float(((self.forwards + grown) / kept * np.exp(-growth * self.expiries))[0])


def is_stale(spot: float, found: Forwards, dividends: Dividends | None, carry: Any = 0.0) -> bool:
    """Whether no usual yield explains the first forward, nor one that the next forward shares."""
    yields = found.yields(spot, dividends) - flattened_to(carry, found.expiries)
    soonest, gap = found.expiries[0], -yields[0] * found.expiries[0]
    if -_STALE - _USUAL_YIELDS[1] * soonest < gap < _STALE - _USUAL_YIELDS[0] * soonest:
        return False
    later = found.later
    return later == 0 or bool(abs(yields[0] - yields[later]) * soonest > min(_STALE, abs(gap) / 4))


def _early_yield(found: Forwards, dividends: Dividends | None) -> float:
    """That between the first forward and a later one, which needs no spot; else 0."""
    times, later = found.expiries, found.later
    if later == 0:
        return 0.0
    carried = found.yields(found.spot(dividends), dividends) * times
    return float(np.clip(carried[later] / (times[later] - times[0]), *_POSSIBLE_YIELDS))


def black_call(forward: Any, strike: Any, spread: Any) -> np.ndarray:
    """Undiscounted, on concrete numbers."""
    normal = np.vectorize(lambda x: math.erfc(-x / 2**0.5) / 2, [float])
    with np.errstate(all="ignore"):
        score = np.log(forward / strike) / spread - spread / 2
        return forward * normal(score + spread) - strike * normal(score)


def _line(
    strike: np.ndarray, gap: np.ndarray, doubt: np.ndarray
) -> tuple[float, float, np.ndarray]:
    """The discount in gap = discount * (forward - strike), its error, and the weights used."""
    weights = doubt**-2
    if len(set(strike)) < 3:
        return 1.0, np.inf, weights
    for _ in range(8):  # reweighted, so that stale quotes fall out
        centred = strike - np.average(strike, weights=weights)
        discount = -np.sum(weights * centred * gap) / np.sum(weights * centred**2)
        misses = gap + discount * strike
        misses = (misses - np.average(misses, weights=weights)) / doubt
        scatter = max(1.5 * float(np.median(np.abs(misses))), 0.05)
        weights = doubt**-2 / (1 + (misses / (2 * scatter)) ** 2)
    return discount, 2 * scatter / np.sqrt(np.sum(weights * centred**2)), weights


def _rates(expiries: np.ndarray, discounts: np.ndarray, errors: np.ndarray) -> np.ndarray:
    own, precision = -np.log(np.maximum(discounts, 1e-3)) / expiries, (expiries / errors) ** 2
    if not precision.any():
        raise ValueError(
            "put-call parity needs three strikes with both a call and a put: give --rate"
        )
    # A near expiry says little about the rate, so each is drawn towards the chain's.
    pooled = np.average(own, weights=precision)
    return pooled + (own - pooled) * precision / (precision + _RATE_DOUBT**-2)


def _regress(pairs: Pairs, gaps: np.ndarray, rate: Any) -> Forwards:
    expiries = np.unique(pairs.expiry)
    rows = [pairs.expiry == expiry for expiry in expiries]
    lines = [_line(pairs.strike[r], gaps[r], pairs.doubt[r]) for r in rows]
    if rate is None:
        rates = _rates(expiries, *(np.array([line[i] for line in lines]) for i in (0, 1)))
    else:
        rates = flattened_to(rate, expiries) * np.ones(len(expiries))
    forwards = [
        np.average(pairs.strike[r] + gaps[r] * np.exp(rate * expiry), weights=line[2])
        for r, rate, expiry, line in zip(rows, rates, expiries, lines, strict=True)
    ]
    return Forwards(expiries, rates, np.array(forwards))


def near_the_money(pairs: Pairs) -> np.ndarray:
    """Pairs in which neither side is nearly all intrinsic value, or else each expiry's nearest."""
    balance = np.minimum(pairs.call, pairs.put) / np.maximum(pairs.call, pairs.put)
    keep = balance > np.where(pairs.american, _LEAST_BALANCE[True], _LEAST_BALANCE[False])
    for expiry in np.unique(pairs.expiry):
        rows = np.flatnonzero(pairs.expiry == expiry)
        keep[rows[np.argsort(-balance[rows])[:4]]] = True
    return keep


def forwards_from(
    pairs: Pairs,
    spot: float,
    rate: Any = None,
    dividends: Dividends | None = None,
    earlier: Market | None = None,
) -> Forwards:
    """With a `rate`, flat or a curve, only the forwards are fitted.

    `spot` may be NaN. An `earlier` market of the same chain saves some rounds.
    """
    near = near_the_money(pairs)
    pairs = Pairs(*(column[near] for column in pairs))
    found = _regress(pairs, pairs.call - pairs.put, rate)
    styles = np.tile(np.where(pairs.american, "american", "european"), (2, 1))
    kinds = np.broadcast_to(np.array([["call"], ["put"]]), styles.shape)
    quoted, quotes = Option(kinds, pairs.strike, pairs.expiry, styles), np.stack(pairs[2:4])
    which = np.searchsorted(found.expiries, pairs.expiry)
    change: Any = None
    if earlier is not None and spot > 0 and pairs.american.any():
        levels = (earlier.rate if rate is None else rate, earlier.dividend_yield)
        rates, carry = (flattened_to(x, found.expiries) + 0 * found.expiries for x in levels)
        grown, kept = paid_by(dividends, found.expiries, rates - carry)
        found = Forwards(
            found.expiries, rates, spot * kept * np.exp((rates - carry) * found.expiries) - grown
        )
    for _ in range(_MOST_ROUNDS if pairs.american.any() else 0):
        # A stale spot would pass for a huge yield, and that for a reason to exercise.
        trusted = spot > 0 and (rate is not None or not is_stale(spot, found, dividends))
        current = spot if trusted else found.spot(dividends, _early_yield(found, dividends))
        rates, forwards = found.rates[which], found.forwards[which]
        carry = found.yields(current, dividends)[which]
        market = Market(current, rates if rate is None else rate, carry, dividends)
        vols = np.asarray(implied_vol(quotes, quoted, market).vol)
        call, put = black_call(forwards, pairs.strike, vols * np.sqrt(pairs.expiry))
        gaps = (call - put + forwards - pairs.strike) * np.exp(-rates * pairs.expiry)
        known = ~np.isnan(gaps)
        doubted = pairs._replace(doubt=np.where(known, pairs.doubt, 1e3 * pairs.doubt))
        before, found = (
            found,
            _regress(doubted, np.where(known, gaps, pairs.call - pairs.put), rate),
        )
        last, change = change, np.stack(found[1:]) - np.stack(before[1:])
        if (
            np.abs(change[0]).max() < _SETTLED[0]
            and np.abs(change[1] / found.forwards).max() < _SETTLED[1]
        ):
            break
        # Each round leaves about the same share of the error, so the rest can be summed (Aitken).
        if (
            last is not None
            and 0.3 < (share := change[0] @ last[0] / (last[0] @ last[0] or 1)) < 0.9
        ):
            found, change = (
                Forwards(found.expiries, *(np.stack(found[1:]) + change * share / (1 - share))),
                None,
            )
    return found
