"""Local vol, SVI and Heston fitted to real chains: the share inside bid-ask, and the time.

    python benchmarks/fits.py FOLDER_OF_CHAINS

The quotes are those out of the money, with a bid, of 5 days to 2 years. All of them count, whether
or not the fit kept them, and they are repriced by `jt.price` from the model.
"""

import dataclasses
import functools
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import QuantLib as ql
from startup import multiples
from timing import race

import jaxtree as jt

CHAINS = {
    "spx_cboe_2011-01-24": {},
    "spx_cboe_2019-11-08": {"quote_date": "2019-11-08"},
    "aapl_yfinance_2025-09-26": {
        "quote_date": "2025-09-26",
        "dividends": "aapl_dividends_2025-09-26.csv",
    },
    "spy_cboe_2025-09-25": {"rate": "4.2%", "dividend_yield": "implied"},
}
RANGE = {"min_expiry": 5 / 365, "max_expiry": 2.0}


def load(folder: Path, name: str) -> tuple[pd.DataFrame, dict]:
    """The chain, and the controls of its fit."""
    given = dict(CHAINS[name])
    paid = {"dividends": folder / given.pop("dividends")} if "dividends" in given else {}
    return jt.read_chain(folder / f"{name}.csv", **given), RANGE | paid


def counted(chain: pd.DataFrame, spot: float) -> pd.DataFrame:
    outside = (chain.strike > spot) == (chain.kind == "call")
    return chain[
        outside & (chain.bid > 0) & (chain.ask >= chain.bid) & chain.expiry.between(*RANGE.values())
    ]


def inside(model: jt.Model, quotes: pd.DataFrame) -> float:
    option = jt.Option(quotes.kind, quotes.strike, quotes.expiry, quotes.exercise)
    prices = np.asarray(jt.price(option, model.market, model.tree))
    return np.mean((prices >= quotes.bid) & (prices <= quotes.ask))


def lattice_error(model: jt.Model, quotes: pd.DataFrame) -> float:
    """The largest, as a share of spot, against 2,400 steps."""
    option = jt.Option(quotes.kind, quotes.strike, quotes.expiry, quotes.exercise)
    trees = model.tree, dataclasses.replace(model.tree, steps=2400)
    usual, fine = (np.asarray(jt.price(option, model.market, tree)) for tree in trees)
    return np.abs(usual - fine).max() / model.market.spot


def held_out(chain: pd.DataFrame, model: str = "local-vol", **controls: object) -> float:
    """Every fifth strike of each expiry is left out of the fit."""
    rank = chain.groupby("expiry").strike.rank(method="dense")
    found = jt.calibrate_chain(chain[rank % 5 != 3], model, **controls)
    return inside(found.model, counted(chain[rank % 5 == 3], found.model.market.spot))


def later(chain: pd.DataFrame, model: jt.Model) -> pd.DataFrame:
    """The chain an hour on: spot up 0.2%, vols up 1% of themselves, and its own errors kept."""
    chain = chain[chain.expiry > 1 / 365]

    def prices(hours: float, rise: float, factor: float) -> np.ndarray:
        option = jt.Option(chain.kind, chain.strike, chain.expiry - hours / 8760, chain.exercise)
        market = jt.Market(
            model.market.spot * rise,
            model.market.rate,
            model.market.dividend_yield,
            model.market.dividends,
        )
        return np.asarray(
            jt.price(
                option,
                market,
                jt.LocalVol(model.tree.times, model.tree.spots, model.tree.vols * factor),
            )
        )

    change = prices(1, 1.002, 1.01) - prices(0, 1, 1)
    moved = {name: chain[name] + change * (chain[name] > 0) for name in ("bid", "ask", "price")}
    return chain.assign(**moved, spot=model.market.spot * 1.002, expiry=chain.expiry - 1 / 8760)


def quantlib_curve(levels: jt.Curve) -> object:
    today = ql.Settings.instance().evaluationDate
    days, first = np.unique(np.maximum(np.round(365 * levels.times), 1), return_index=True)
    discounts = np.exp(-levels.zero_rates[first] * days / 365)
    dates = [today + int(count) for count in (0, *days)]
    made = ql.DiscountCurve(dates, [1.0, *discounts], ql.Actual365Fixed())
    made.enableExtrapolation()
    return ql.YieldTermStructureHandle(made)


def andreasen_huge(found: jt.ChainFit) -> object:
    quotes, market = found.quotes.query("status == 'ok' and iv > 0"), found.model.market
    today = ql.Settings.instance().evaluationDate
    options = ql.CalibrationSet()
    for row in quotes.drop_duplicates(["expiry", "strike"]).itertuples():
        payoff = ql.PlainVanillaPayoff(1 if row.kind == "call" else -1, row.strike)
        option = ql.VanillaOption(payoff, ql.EuropeanExercise(today + round(365 * row.expiry)))
        options.push_back((option, ql.SimpleQuote(row.iv)))
    kind, spot = ql.AndreasenHugeVolatilityInterpl, ql.QuoteHandle(ql.SimpleQuote(market.spot))
    curves = quantlib_curve(market.rate), quantlib_curve(market.dividend_yield)
    return kind(options, spot, *curves, kind.Linear, kind.Call, 500).calibrationError()


def main(folder: Path) -> None:
    jax.config.update("jax_enable_x64", True)
    for name, given in CHAINS.items():
        given = {n: folder / x if n == "dividends" else x for n, x in given.items()}
        chain, controls = load(folder, name)
        fit = functools.partial(jt.calibrate_chain, model="local-vol", **controls)
        quotes = counted(chain, (found := fit(chain)).model.market.spot)
        moved = later(chain, found.model)
        entries = {
            "fit": functools.partial(fit, moved),
            "refit": functools.partial(fit, moved, start=found.model),
        }
        if name.startswith("spx_cboe_2011"):
            entries["QuantLib"] = functools.partial(andreasen_huge, found)
            entries["ten times the quotes"] = functools.partial(fit, pd.concat([moved] * 10))
        times = race(entries, 1)
        print(
            f"{name}: {inside(found.model, quotes):.1%} of {len(quotes)} inside, "
            f"{held_out(chain, **controls):.1%} of those held out"
        )
        print(
            f"  warm {times['fit'].median:.2f} s; over that,",
            {n: round(t.over(times["fit"]), 2) for n, t in times.items()},
        )
        error = lattice_error(found.model, quotes.sample(256, random_state=0))
        shares = {
            model: f"{inside(fit(chain, model=model).model, quotes):.1%}"
            for model in ("svi", "heston")
        }
        print(f"  the lattice is within {error:.1e} of spot; inside by other models: {shares}")
        flags = " ".join(f"--{n.replace('_', '-')} {x}" for n, x in (given | RANGE).items())
        for model in ("local-vol", "heston")[: 1 + name.startswith("aapl")]:
            with tempfile.TemporaryDirectory() as scratch:
                command = (
                    f"calibrate {folder / name}.csv --model {model} {flags} -o {scratch}/fit.json"
                )
                words = "  {}: base {:.2f} s; over it first {:.1f}, again {:.1f}"
                print(words.format(model, *multiples(command)), flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
