"""Seeded books and reference books, shared with benchmarks/."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import QuantLib as ql

import jaxtree as jt

TODAY, DAYS = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()


def reference(name):
    return pd.read_csv(Path(__file__).parent / "data" / "reference" / f"{name}.csv")


def lists(book, *names):
    cells = (book[name].fillna("").astype(str) for name in names)
    return [[np.array(cell.split(";") if cell else [], float) for cell in x] for x in cells]


def clock(book):
    """That of rows of events.csv."""
    return jt.Clock(*lists(book, "event_times", "event_moves"))


def listed(book, on_curve=False):
    """The option, market and tree of rows of listed_book.csv, from NumPy arrays."""
    paid = jt.Dividends(*lists(book, "dividend_times", "dividend_amounts"))
    curve = reference("listed_curve")
    rate = jt.Curve(curve.time, curve.rate) if on_curve else book.rate
    market = jt.Market(book.spot, rate, book.dividend_yield, paid)
    return jt.Option(book.kind, book.strike, book.expiry, "american"), market, jt.Auto(book.vol)


HESTON = ("variance", "reversion", "long_variance", "vol_of_vol", "correlation")


def heston(book, exercise="american", **settings):
    """Likewise for rows of heston.csv."""
    option, market, _ = listed(book.assign(vol=0.0))
    tree = jt.Heston(*(book[name] for name in HESTON), **settings)
    return jt.Option(option.kind, option.strike, option.expiry, exercise), market, tree


def fresh_heston(name):
    """From benchmarks/heston_reference.py, with the seed 2: `gentle` or `wide`."""
    lists = dict.fromkeys(["dividend_times", "dividend_amounts"], str)
    return pd.read_csv(Path(__file__).parent / "data" / f"heston_{name}.csv", dtype=lists)


def quantlib_heston(row):
    """The model."""
    process = quantlib_process(SimpleNamespace(**row._asdict(), vol=0.2))[0]
    market = process.riskFreeRate(), process.dividendYield(), process.stateVariable()
    return ql.HestonModel(ql.HestonProcess(*market, *(getattr(row, name) for name in HESTON)))


def far_heston(count, seed=0):
    """Europeans of a day to 30 years, most of which break Feller's condition."""
    draw = np.random.default_rng(seed)
    ranges = {
        "expiry": (1 / 365, 30),
        "variance": (0.002, 1),
        "reversion": (0.05, 20),
        "long_variance": (0.002, 1),
        "vol_of_vol": (0.02, 4),
    }
    book = pd.DataFrame(
        {name: np.exp(draw.uniform(*np.log(x), count)) for name, x in ranges.items()}
    )
    spread = np.sqrt(np.maximum(book.variance, book.long_variance) * book.expiry)
    return book.assign(
        expiry=np.ceil(book.expiry * 365) / 365,
        correlation=np.sin(draw.uniform(-1.45, 1.45, count)),
        kind=draw.choice(["call", "put"], count),
        spot=100 * np.exp(np.clip(spread * draw.standard_t(3, count), -3, 3)),
        strike=100.0,
        rate=draw.uniform(-0.01, 0.08, count),
        dividend_yield=draw.uniform(0, 0.05, count),
        dividend_times="",
        dividend_amounts="",
    )


def far_book(count, seed=0):
    """Americans of an hour to 50 years, at vols of 0.01 to 5 and rates and yields of -0.1 to 1.

    A third have spot near the perpetual boundary, which a long life's boundary lies beside.
    """
    draw = np.random.default_rng(seed)

    def spread_out(low, high):
        return np.exp(draw.uniform(np.log(low), np.log(high), count))

    def level():
        kinds = [draw.uniform(-0.1, 1, count), draw.uniform(-0.03, 0.12, count), np.zeros(count)]
        return np.choose(draw.choice(3, count, p=[0.45, 0.45, 0.1]), kinds)

    expiry = np.where(draw.random(count) < 0.5, spread_out(1 / 8760, 50), spread_out(0.3, 50))
    expiry = np.where(expiry > 0.01, np.round(expiry * 365) / 365, expiry)
    vol, earned, paid, call = spread_out(0.01, 5), level(), level(), draw.random(count) < 0.5
    spread, pace = vol * expiry**0.5, earned - paid - vol**2 / 2
    power = (pace + np.sqrt(pace**2 + 2 * np.maximum(earned, 1e-9) * vol**2)) / vol**2
    limit = np.where((paid > earned) & (earned > 0), earned / np.maximum(paid, 1e-9), 1)
    beside = np.maximum(power / (1 + power), limit * np.exp(-spread * draw.uniform(0.5, 3, count)))
    beside = np.log(beside) + spread_out(1e-4, 0.3) * np.minimum(spread, 1 / (power + 1e-9))
    drifted = np.log(limit) + np.maximum(paid - earned, 0) * expiry * draw.random(count)
    places = [beside, drifted, spread * draw.normal(0, 1.2, count)]
    moneyness = np.clip(np.choose(draw.integers(0, 3, count), places), -8, 8)
    return pd.DataFrame(
        {
            "kind": np.where(call, "call", "put"),
            "exercise": "american",
            "spot": 100 * np.exp(np.where(call, -moneyness, moneyness)),
            "strike": 100.0,
            "expiry": expiry,
            "rate": np.where(call, paid, earned),
            "dividend_yield": np.where(call, earned, paid),
            "vol": vol,
        }
    )


def quantlib_process(row):
    """The process, and its quotes of spot, yield, rate and vol."""
    quotes = [ql.SimpleQuote(x) for x in (row.spot, row.dividend_yield, row.rate, row.vol)]
    spot, carry, rate, vol = map(ql.QuoteHandle, quotes)
    curves = (ql.YieldTermStructureHandle(ql.FlatForward(TODAY, x, DAYS)) for x in (carry, rate))
    surface = ql.BlackConstantVol(TODAY, ql.NullCalendar(), vol, DAYS)
    return ql.BlackScholesMertonProcess(
        spot, *curves, ql.BlackVolTermStructureHandle(surface)
    ), quotes


def quantlib_american(row, scheme):
    """The option, with its engine set, and with `process` and `quotes` beside it."""
    payoff = ql.PlainVanillaPayoff(1 if row.kind == "call" else -1, float(row.strike))
    option = ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, TODAY + round(row.expiry * 365)))
    option.process, option.quotes = quantlib_process(row)
    option.setPricingEngine(ql.QdFpAmericanEngine(option.process, scheme))
    return option


EXOTICS = [
    *(
        f"asian {strike} {dates} {style}"
        for strike in ("fixed", "floating")
        for dates in ("12", "continuous")
        for style in ("european", "american")
    ),
    "asian fixed 12 bermudan",
    *(
        f"lookback {strike} {dates} {style}"
        for strike in ("fixed", "floating")
        for dates in ("12", "continuous")
        for style in ("european", "american")
    ),
    "compound european",
    "compound american",
    "convertible dated",
    "convertible window",
]


def exotic(name, count, seed=0):
    """A random book of one of `EXOTICS`, at a spot of 100: the contract, market and vols."""
    draw, (family, *words) = np.random.default_rng(seed), name.split()
    kind, strike = draw.choice(["call", "put"], count), draw.uniform(80, 125, count)
    expiry, vols = draw.uniform(0.1, 3, count), draw.uniform(0.08, 0.6, count)
    market = jt.Market(
        np.full(count, 100.0), draw.uniform(-0.01, 0.08, count), draw.uniform(0, 0.06, count)
    )
    seasoned, gone = draw.random(count) < 0.5, draw.random(count)
    if family == "compound":
        inner = jt.Option(draw.choice(["call", "put"], count), strike, expiry, words[0])
        return (
            jt.Option(
                kind, draw.uniform(1, 15, count), expiry * gone, words[0], jt.Compound(inner)
            ),
            market,
            vols,
        )
    if family == "convertible":
        coupons = np.arange(1, 11) / 2 - gone[:, None] / 2
        calls = (
            {"call_times": coupons[:, 3:9]}
            if words == ["dated"]
            else {
                "call_start": 4 * draw.random(count) - 0.5,
                "call_trigger": seasoned * 1.3 * strike,
            }
        )
        terms = {
            "put_times": coupons[:, 5:6],
            "put_prices": 100,
            "credit_spread": draw.uniform(0, 0.04, count),
        }
        bond = jt.Convertible(
            100,
            100 / strike,
            coupons[:, -1],
            coupons,
            draw.uniform(0, 3, (count, 1)),
            call_price=110,
            **calls,
            **terms,
        )
        paid = jt.Dividends(np.arange(5) + 0.3, draw.uniform(0, 2, (count, 1)) * np.ones(5))
        return bond, jt.Market(market.spot, market.rate, market.dividend_yield / 2, paid), vols
    floating, times = words[0] == "floating", None
    if words[1] != "continuous":
        times = (
            expiry[:, None]
            * (np.arange(1, 13) - (seasoned * gone)[:, None])
            / (12 - seasoned * gone)[:, None]
        )
    if family == "lookback":
        highest = (kind == "call") != floating
        extreme = 100 * np.exp(np.where(highest, 0.3, -0.3) * seasoned * draw.random(count))
        return (
            jt.Option(kind, strike, expiry, words[2], jt.Lookback(floating, extreme, times)),
            market,
            vols,
        )
    past = seasoned * draw.integers(1, 25, count)
    weight = {"past_time": past * expiry / 12} if times is None else {"past_count": past}
    average = np.where(seasoned, draw.uniform(85, 115, count), np.nan)
    payoff = jt.Asian("arithmetic", floating, times, past_average=average, **weight)
    return jt.Option(kind, strike, expiry, words[2], payoff), market, vols
