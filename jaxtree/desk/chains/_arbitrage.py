"""Which quotes of one strip to drop, so that no spread or butterfly among the rest is free."""

from __future__ import annotations

import itertools
import math

import numpy as np
import pandas as pd

_Quote = tuple[float, float, float]  # strike, bid and ask. A put's strike is negated
_AROUND = 3  # neighbours on each side, by which a quote is judged


def _faults(quotes: list[_Quote]) -> list[int]:
    """For each spread or butterfly among neighbours that is free, the place of its last quote."""
    found = []
    for n in range(1, len(quotes)):
        (strike, bid, ask), (last, its_bid, its_ask) = quotes[n - 1 : n + 1]
        found += [n] * (last > strike and its_bid > ask)
        if n > 1 and quotes[n - 2][0] < strike < last:
            first, _, first_ask = quotes[n - 2]
            share = (strike - first) / (last - first)
            found += [n] * (bid > (1 - share) * first_ask + share * its_ask)
    return found


def _kinks(quotes: list[_Quote]) -> tuple[float, float]:
    """The sum of the turns of the mids' slope the wrong way; and of all those of their log's."""
    mids = [(strike, max(bid + ask, 1e-9)) for strike, bid, ask in quotes]
    pairs = [(a, b) for a, b in itertools.pairwise(mids) if b[0] > a[0]]
    slopes = [(b[1] - a[1]) / (b[0] - a[0]) for a, b in pairs]
    paces = [math.log(b[1] / a[1]) / (b[0] - a[0]) for a, b in pairs]
    wrong = sum(max(a - b, 0.0) for a, b in itertools.pairwise([*slopes, 0.0]))
    return wrong, sum(abs(a - b) for a, b in itertools.pairwise(paces))


def _among_neighbours(quotes: list[_Quote]) -> list[int]:
    """Those to keep. At each fault, we drop the quote without which its neighbours agree best."""
    kept, waiting = list[int](), list(range(len(quotes)))[::-1]
    while waiting:
        kept.append(waiting.pop())
        last = [quotes[n] for n in kept[-3:]]
        if len(last) - 1 not in _faults(last):
            continue
        near = kept[-3 - _AROUND :] + waiting[: -_AROUND - 1 : -1]

        def without(suspect: int, near: list[int] = near) -> tuple[float, ...]:
            rest = [quotes[n] for n in near if n != suspect]
            return len(_faults(rest)), *_kinks(rest)

        dropped = min([kept[-2], kept[-1], *kept[-3:-2]], key=without)
        while (number := kept.pop()) != dropped:
            waiting.append(number)
    return kept


def _out_of_line(strike: np.ndarray, bid: np.ndarray, ask: np.ndarray) -> np.ndarray:
    """Among calls by rising strike."""
    ask, keep = ask + 1e-9, np.zeros(len(strike), bool)
    keep[_among_neighbours(list(zip(*(x.tolist() for x in (strike, bid, ask)), strict=True)))] = (
        True
    )
    while True:  # a spread may also be free across some wide quotes
        rows = np.flatnonzero(keep)
        k, b, a = strike[rows], bid[rows], ask[rows]
        lowest = np.append(np.inf, np.minimum.accumulate(a))[np.searchsorted(k, k)]
        if not (b > lowest).any():
            return ~keep
        dear = int(np.argmax(b > lowest))
        cheap = int(np.argmax(a == lowest[dear]))
        is_dear = np.sum(a[:dear] < b[dear]) >= np.sum(b[cheap + 1 :] > a[cheap])
        keep[rows[dear if is_dear else cheap]] = False


def out_of_line(group: np.ndarray, k: np.ndarray, b: np.ndarray, a: np.ndarray) -> np.ndarray:
    """For strips that are in order of their `group`, and then of strike."""
    share = (k[1:-1] - k[:-2]) / np.maximum(k[2:] - k[:-2], 1e-12)
    is_dear = (b[1:-1] > (1 - share) * a[:-2] + share * a[2:]) & (group[2:] == group[:-2])
    is_free = b > pd.Series(a).groupby(group).cummin().to_numpy()
    found = np.zeros(len(group), bool)
    for number in np.union1d(group[1:-1][is_dear], group[is_free]):
        own = slice(*np.searchsorted(group, [number, number + 1]))
        found[own] = _out_of_line(k[own], b[own], a[own])
    return found
