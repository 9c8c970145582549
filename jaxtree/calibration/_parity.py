"""Each expiry's forward and discount from put-call parity."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxtree.contracts._market import Market
from jaxtree.contracts._option import Option
from jaxtree.trees._auto import Auto
from jaxtree.verbs._implied_vol import implied_vol
from jaxtree.verbs._pricing import price

_RATE_DOUBT = 0.003  # how far an expiry's rate is expected to lie from the chain's


class Pairs(NamedTuple):
    """Calls and puts of the same strike and expiry, at mid."""

    strike: np.ndarray
    expiry: np.ndarray
    call: np.ndarray
    put: np.ndarray
    doubt: np.ndarray  # of call less put
    american: np.ndarray


class Forwards(NamedTuple):
    expiries: np.ndarray
    rates: np.ndarray
    forwards: np.ndarray

    def yields(self, spot: float) -> np.ndarray:
        return self.rates - np.log(self.forwards / spot) / self.expiries

    def spot(self) -> float:
        """The first forward, discounted: spot, but for any dividend before that expiry."""
        return float(self.forwards[0] * np.exp(-self.rates[0] * self.expiries[0]))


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


def _regress(pairs: Pairs, gaps: np.ndarray) -> Forwards:
    expiries = np.unique(pairs.expiry)
    rows = [pairs.expiry == expiry for expiry in expiries]
    lines = [_line(pairs.strike[r], gaps[r], pairs.doubt[r]) for r in rows]
    discounts, errors = (np.array([line[i] for line in lines]) for i in (0, 1))
    own, precision = -np.log(np.maximum(discounts, 1e-3)) / expiries, (expiries / errors) ** 2
    if not precision.any():
        raise ValueError(
            "put-call parity needs three strikes with both a call and a put: give --rate"
        )
    # A near expiry says little about the rate, so each is drawn towards the chain's.
    pooled = np.average(own, weights=precision)
    rates = pooled + (own - pooled) * precision / (precision + _RATE_DOUBT**-2)
    forwards = [
        np.average(pairs.strike[r] + gaps[r] * np.exp(rate * expiry), weights=line[2])
        for r, rate, expiry, line in zip(rows, rates, expiries, lines, strict=True)
    ]
    return Forwards(expiries, rates, np.array(forwards))


def _near_the_money(pairs: Pairs) -> Pairs:
    """Pairs in which neither side is nearly all intrinsic value, or else each expiry's nearest."""
    balance = np.minimum(pairs.call, pairs.put) / np.maximum(pairs.call, pairs.put)
    keep = balance > np.where(pairs.american, 0.2, 0.03)
    for expiry in np.unique(pairs.expiry):
        rows = np.flatnonzero(pairs.expiry == expiry)
        keep[rows[np.argsort(-balance[rows])[:4]]] = True
    return Pairs(*(column[keep] for column in pairs))


def forwards_from(pairs: Pairs, spot: float) -> Forwards:
    """Parity holds for European prices, so American ones first lose their premium."""
    pairs = _near_the_money(pairs)
    found = _regress(pairs, pairs.call - pairs.put)
    kinds, quotes = np.array([["call"], ["put"]]), np.stack([pairs.call, pairs.put])
    quoted = Option(
        kinds, pairs.strike, pairs.expiry, np.where(pairs.american, "american", "european")
    )
    for _ in range(30 if pairs.american.any() else 0):
        which = np.searchsorted(found.expiries, pairs.expiry)
        # A stale spot would pass for a huge yield, and that for a reason to exercise.
        current = spot if abs(found.spot() / spot - 1) < 0.002 else found.spot()
        market = Market(current, found.rates[which], found.yields(current)[which])
        vols = np.asarray(implied_vol(quotes, quoted, market).vol)
        held = np.asarray(
            price(Option(kinds, pairs.strike, pairs.expiry), market, Auto(vols), errors="nan")
        )
        known = ~np.isnan(held).any(axis=0)
        doubt = np.where(known, pairs.doubt, 1e3 * pairs.doubt)
        held = np.where(known, held, quotes)
        before, found = found, _regress(pairs._replace(doubt=doubt), held[0] - held[1])
        if np.max(np.abs(found.rates - before.rates)) < 2e-5:
            break
    return found
