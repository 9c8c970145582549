"""Heston's model beside QuantLib's, in one run. Usage: python heston.py [FOLDER_OF_CHAINS]

Ours are whole warm calls on all cores, unless marked. QuantLib's are its engines alone, on one.
"""

import functools
import os
import sys
from pathlib import Path
from typing import Any
from unittest import mock

import fits
import jax
import numpy as np
import pandas as pd
import QuantLib as ql
from peers import TODAY, books, recalculate, rms, timed

import jaxtree as jt


def peer(row: Any, exercise: Any, engine: Any) -> Any:
    payoff = ql.PlainVanillaPayoff(1 if row.kind == "call" else -1, float(row.strike))
    option = ql.VanillaOption(payoff, exercise(TODAY + round(365 * row.expiry)))
    option.setPricingEngine(engine(books.quantlib_heston(row)))
    return option


def prices() -> None:
    book = books.reference("heston")
    errors = np.asarray(jt.price(*books.heston(book))) - book.ref_price
    print(f"Americans: RMS {rms(errors):.1e}, worst {errors.abs().max():.1e}")
    for name in ("gentle", "wide"):
        fresh = books.fresh_heston(name)
        found = jt.greeks(*books.heston(fresh))
        errors = (np.asarray(found.price) - fresh.ref_price).abs()
        deltas = (np.asarray(found.delta) - fresh.ref_delta).abs().nlargest(2).to_numpy()
        print(f"{name}: RMS {rms(errors):.1e}, worst {errors.max():.1e}; worst deltas {deltas}")
    plain = book[book.dividend_times.isna()]
    american, european = (
        books.heston(pd.concat([book] * 4)),
        books.heston(pd.concat([plain] * 25), "european"),
    )
    by_formula = [
        peer(row, ql.EuropeanExercise, ql.AnalyticHestonEngine) for row in plain.itertuples()
    ]
    on_grid = [
        peer(
            row,
            functools.partial(ql.AmericanExercise, TODAY),
            lambda x: ql.FdHestonVanillaEngine(x, 200, 200, 50),
        )
        for row in plain[:4].itertuples()
    ]

    def on_one_core() -> Any:
        with mock.patch.dict(os.environ, JAXTREE_THREADS="1"):
            return jt.price(*european)

    entries = {
        "European": (2000, lambda: jt.price(*european)),
        "European, one core": (2000, on_one_core),
        "AnalyticHestonEngine": (80, lambda: recalculate(by_formula)),
        "American": (480, lambda: jt.price(*american)),
        "FdHestonVanillaEngine": (4, lambda: recalculate(on_grid)),
    }
    ratio = timed(entries, 5)[1]
    print(
        f"analytic over ours, on a core: {ratio('AnalyticHestonEngine', 'European, one core'):.1f}"
    )
    print(f"finite differences over ours: {ratio('FdHestonVanillaEngine', 'American'):.0f}")


def calibration(folder: Path) -> None:
    """Both fit the same quotes, on whole days, by price with the same weights and start."""
    chain, controls = fits.load(folder, "spx_cboe_2011-01-24")
    chain = chain.assign(expiry=np.round(chain.expiry * 365) / 365)
    found = jt.calibrate_chain(chain, "heston", **controls)
    quotes, market = found.quotes.query("status == 'ok'"), found.model.market
    scales, option = (
        2 / (quotes.ask - quotes.bid),
        jt.Option(quotes.kind, quotes.strike, quotes.expiry),
    )
    curves, spot = (
        (fits.quantlib_curve(x) for x in (market.rate, market.dividend_yield)),
        market.spot,
    )
    rate, carry = curves
    vols = jt.implied_vol(quotes.price, option, market).vol

    def quantlib() -> jt.Heston:
        process = ql.HestonProcess(
            rate, carry, ql.QuoteHandle(ql.SimpleQuote(spot)), 0.03, 2, 0.04, 0.6, -0.5
        )
        model, helpers = ql.HestonModel(process), []
        engine = ql.AnalyticHestonEngine(model)
        for row, vol in zip(quotes.itertuples(), np.asarray(vols), strict=True):
            life, level = (
                ql.Period(round(365 * row.expiry), ql.Days),
                ql.QuoteHandle(ql.SimpleQuote(vol)),
            )
            terms = spot, row.strike, level, rate, carry, ql.BlackCalibrationHelper.PriceError
            helpers.append(ql.HestonModelHelper(life, ql.NullCalendar(), *terms))
            helpers[-1].setPricingEngine(engine)
        ending = ql.EndCriteria(500, 50, 1e-8, 1e-8, 1e-8)
        model.calibrate(
            helpers, ql.LevenbergMarquardt(), ending, ql.NoConstraint(), list(scales**2)
        )
        return jt.Heston(model.v0(), model.kappa(), model.theta(), model.sigma(), model.rho())

    def alone() -> jt.Heston:
        start = jt.Heston(0.03, 2, 0.04, 0.6, -0.5)
        return jt.calibrate(
            start, quotes.price, option, market, weights=scales**2, tolerance=1e-8
        ).tree

    entries = {"whole chain": lambda: jt.calibrate_chain(chain, "heston", **controls).model.tree}
    entries |= {"fit alone": alone, "QuantLib": quantlib}
    for name, work in entries.items():
        errors = scales * (np.asarray(jt.price(option, market, work())) - quotes.price)
        print(f"{name}: loss {np.sum(errors**2):.4f}")
    ratio = timed({name: (1, work) for name, work in entries.items()}, 3)[1]
    print({name: round(ratio(name, "QuantLib"), 3) for name in entries})


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    prices()
    if sys.argv[1:]:
        calibration(Path(sys.argv[1]))
