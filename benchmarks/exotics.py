"""Asians, lookbacks, compounds and convertibles: errors on random books, and times beside QuantLib.

    python benchmarks/exotics.py [errors [NAME ...] | peers]

Errors are against the same method on four times the steps; tests/ holds it to outside values.
"""

import functools
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import QuantLib as ql
from peers import rms, timed

import jaxtree as jt
from jaxtree.verbs._timing import seconds

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import books

CALL_DAYS = (730, 912, 1277, 1460, 1642)


def errors(names: list[str]) -> None:
    print("| Contract | Microseconds | RMS error, of spot | Worst | Gamma, relative, at 95% |")
    for name in names or books.EXOTICS:
        contract, market, vols = books.exotic(name, 64)
        work = functools.partial(jt.price, contract, market, jt.Auto(vols))
        found, fine = (jt.greeks(contract, market, jt.Auto(vols, n)) for n in (None, 4 * 192))
        error = np.abs(found.price - fine.price) / 100
        gamma = np.abs(found.gamma - fine.gamma) / np.maximum(np.abs(fine.gamma), 0.005)
        took = min(seconds(work) for _ in range(2)) / 64 * 1e6
        cells = f"{rms(error):.0e} | {error.max():.0e} | {np.quantile(gamma, 0.95):.1%}"
        print(f"| {name} | {took:.0f} | {cells} |", flush=True)


def _market() -> tuple:
    row = SimpleNamespace(spot=100.0, dividend_yield=0.0, rate=0.05, vol=0.2)
    return (
        books.quantlib_process(row)[0],
        jt.Market(100 + 1e-9 * np.arange(1000), 0.05),
        jt.Auto(0.2),
    )


def _convertible(process: object, steps: int) -> object:
    """Five years of 365 days, with calls and a put on coupon dates that pay nothing accrued."""
    today, calls = books.TODAY, ql.CallabilitySchedule()
    for days, price, kind in [
        *((d, 110, ql.Callability.Call) for d in CALL_DAYS),
        (1095, 105, ql.Callability.Put),
    ]:
        calls.append(ql.Callability(ql.BondPrice(price, ql.BondPrice.Clean), kind, today + days))
    schedule = ql.Schedule([today, today + 1825])
    exercise = ql.AmericanExercise(today, today + 1825)
    bond = ql.ConvertibleZeroCouponBond(exercise, 1.0, calls, today, 0, books.DAYS, schedule, 100.0)
    spread = ql.QuoteHandle(ql.SimpleQuote(0.0))
    bond.setPricingEngine(ql.BinomialCRRConvertibleEngine(process, steps, spread))
    return bond


def peers() -> None:
    (process, market, tree), days = _market(), 30 * np.arange(1, 13)
    averaged = jt.Asian(times=days / 365)
    asian, bermudan = (
        jt.Option("call", 100, 360 / 365, style, averaged) for style in ("european", "bermudan")
    )
    bond = jt.Convertible(
        100,
        1,
        5,
        call_times=np.array(CALL_DAYS) / 365,
        call_price=110,
        put_times=[3],
        put_prices=[105],
    )
    theirs = ql.DiscreteAveragingAsianOption(
        ql.Average.Arithmetic, [books.TODAY + int(day) for day in days],
        ql.PlainVanillaPayoff(ql.Option.Call, 100), ql.EuropeanExercise(books.TODAY + 360),
    )  # fmt: skip
    theirs.setPricingEngine(ql.ChoiAsianEngine(process, 10, 2**13))
    one, fine = jt.Market(100, 0.05), jt.Auto(0.2, steps=3000)
    exact = float(jt.price(asian, one, fine))
    error = jt.price(asian, one, tree) - exact
    print(f"Asian's error: ours {error:.0e}, Choi's {theirs.NPV() - exact:.0e}")
    exact = float(jt.price(bond, one, fine))
    error = abs(jt.price(bond, one, tree) - exact)
    # Its error swings with the steps, so five neighbouring counts are judged together.
    for steps in (500, 1000, 2000, 4000, 8000):
        if (
            found := rms([_convertible(process, steps + n).NPV() - exact for n in range(0, 50, 10)])
        ) <= error:
            break
    print(f"convertible's error: ours {error:.0e}, QuantLib's on {steps} steps {found:.0e}")
    book, peer = books.reference("listed_book").query("kind == 'put'"), _convertible(process, steps)
    entries = {
        name: (1000, functools.partial(jt.price, contract, market, tree))
        for name, contract in {
            "Asian": asian,
            "Bermudan Asian": bermudan,
            "convertible": bond,
        }.items()
    }
    entries["listed put"] = (
        2 * len(book),
        functools.partial(jt.price, *books.listed(pd.concat([book] * 2))),
    )
    entries |= {"Choi": (1, theirs.recalculate), "binomial": (1, peer.recalculate)}
    _, ratio = timed(entries, 5)
    for pair in [("Choi", "Asian"), ("binomial", "convertible"), ("Bermudan Asian", "listed put")]:
        print(f"{pair[0]} over {pair[1]}: {ratio(*pair):.0f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:2] != ["peers"]:
        errors(sys.argv[2:])
    if sys.argv[1:2] != ["errors"]:
        peers()
