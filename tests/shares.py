"""Contracts on several shares: the reference rows, and independent ways to price them."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import quad
from scipy.stats import norm

import jaxtree as jt

REFERENCE = pd.read_csv(Path(__file__).parent / "data" / "reference" / "several_shares.csv")


def inputs_of(row, **controls):
    size = 2 if np.isnan(row.spot_3) else 3
    numbers = range(1, size + 1)
    markets = [jt.Market(row[f"spot_{i}"], row.rate, row[f"yield_{i}"]) for i in numbers]
    matrix = [
        [1 if i == j else row[f"correlation_{min(i, j)}{max(i, j)}"] for j in numbers]
        for i in numbers
    ]
    tree = jt.Correlated([jt.Auto(row[f"vol_{i}"]) for i in numbers], matrix, **controls)
    count = 0 if np.isnan(row["count"]) else int(row["count"])
    dates = np.append(row.expiry * np.arange(1, count + 1) / max(count, 1), [np.inf] * (12 - count))
    if row.contract == "worst_of_note":
        terms = row[["trigger", "coupon", "coupon_barrier", "protection"]]
        note = jt.Autocallable(100, row.expiry, dates, *terms)
        return jt.WorstOf(note, [100] * size), markets, tree
    way, kind = row.contract.split("_")
    option = jt.Option(kind, row.strike, row.expiry, jt.Bermudan(dates) if count else "american")
    if way in ("average", "spread"):
        return jt.Basket(option, [0.5, 0.5] if way == "average" else [1, -1]), markets, tree
    return (jt.WorstOf if way == "worst" else jt.BestOf)(option, [100, 100]), markets, tree


def both_below(a, b, correlation):
    """The bivariate normal law, by an integral over the correlation's angle."""

    def density(angle):
        return np.exp(-(a * a + b * b - 2 * a * b * np.sin(angle)) / (2 * np.cos(angle) ** 2))

    angle = np.arcsin(np.clip(correlation, -1, 1))
    return norm.cdf(a) * norm.cdf(b) + quad(density, 0, angle, limit=200)[0] / (2 * np.pi)


def margrabe(shares, spreads, correlation):
    """The right to give the second for the first. `shares` are their present values."""
    spread = np.sqrt(spreads @ spreads - 2 * correlation * spreads.prod())
    d = np.log(shares[0] / shares[1]) / spread + spread / 2
    return shares[0] * norm.cdf(d) - shares[1] * norm.cdf(d - spread)


def stulz(shares, cash, spreads, correlation):
    """A call on the lesser of two (Stulz, 1982), at a strike whose present value is `cash`."""
    spread = np.sqrt(spreads @ spreads - 2 * correlation * spreads.prod())
    up = np.log(shares / cash) / spreads + spreads / 2
    total = -cash * both_below(*(up - spreads), correlation)
    for own, other in ((0, 1), (1, 0)):
        lower = np.log(shares[other] / shares[own]) / spread - spread / 2
        tilt = (correlation * spreads[other] - spreads[own]) / spread
        total += shares[own] * both_below(up[own], lower, tilt)
    return total


def simulated(markets, vols, correlation, dates, paths=2**18, steps=200):
    """The spots [date, share, path] of two shares, by Euler's steps. A drop follows its date."""
    draw, step = np.random.default_rng(0), dates[-1] / steps
    spots, seen = np.array([[market.spot] * paths for market in markets]), []
    for number in range(1, steps + 1):
        first, other = draw.standard_normal((2, paths))
        moves = first, correlation * first + (1 - correlation**2) ** 0.5 * other
        now = vols((number - 0.5) * step, spots)
        for spot, market, vol, move in zip(spots, markets, now, moves, strict=True):
            growth = market.rate - market.dividend_yield - vol**2 / 2
            spot *= np.exp(growth * step + vol * step**0.5 * move)
        if np.isclose(dates, number * step).any():
            seen.append(spots.copy())
        for spot, paid in zip(spots, (market.dividends for market in markets), strict=True):
            if paid is not None:
                spot -= paid.amounts @ np.isclose(paid.times, number * step)
    return np.maximum(seen, 0.0)
