"""jaxtree beside a compiled CRR and QuantLib, in one run. Usage: python peers.py [SECTION ...]

It uses ../shared/reference/american_book.csv where that exists, and else a random book like it.
"""

import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import QuantLib as ql
from native_crr import american_crr
from scipy.optimize import brentq, minimize

import jaxtree as jt
from jaxtree.runtime._devices import cores
from jaxtree.verbs._timing import race, random_book

jax.config.update("jax_enable_x64", True)
REFERENCE = Path(__file__).parents[2] / "shared" / "reference" / "american_book.csv"
ROUNDS = 9
TODAY, DAYS = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()


def load_book() -> pd.DataFrame:
    if REFERENCE.exists():
        return pd.read_csv(REFERENCE).astype({"strike": float})
    option, market, vol = random_book(1000)
    book = pd.DataFrame(
        {"kind": np.asarray(option.kind), "spot": market.spot, "strike": 100.0, "vol": vol}
    )
    book["expiry"] = np.round(option.expiry * 365) / 365
    book["rate"], book["dividend_yield"] = market.rate, market.dividend_yield
    scheme = ql.QdFpAmericanEngine.highPrecisionScheme()
    return book.assign(ref_price=[Peer(row, scheme).option.NPV() for row in book.itertuples()])


class Peer:
    """One contract in QuantLib, built beforehand so that only the engine is timed."""

    def __init__(self, row: tuple, scheme: object = None):
        self.quotes = [ql.SimpleQuote(x) for x in (row.spot, row.dividend_yield, row.rate, row.vol)]
        spot, carry, rate, vol = map(ql.QuoteHandle, self.quotes)
        self.process = ql.BlackScholesMertonProcess(
            spot,
            *(ql.YieldTermStructureHandle(ql.FlatForward(TODAY, x, DAYS)) for x in (carry, rate)),
            ql.BlackVolTermStructureHandle(
                ql.BlackConstantVol(TODAY, ql.NullCalendar(), vol, DAYS)
            ),
        )
        payoff = ql.PlainVanillaPayoff(1 if row.kind == "call" else -1, row.strike)
        self.option = ql.VanillaOption(
            payoff, ql.AmericanExercise(TODAY, TODAY + round(row.expiry * 365))
        )
        scheme = scheme or ql.QdFpAmericanEngine.fastScheme()
        self.option.setPricingEngine(ql.QdFpAmericanEngine(self.process, scheme))

    def at(self, quote: int, value: float) -> float:
        before = self.quotes[quote].value()
        self.quotes[quote].setValue(value)
        price = self.option.NPV()
        self.quotes[quote].setValue(before)
        return price

    def greeks(self) -> list[float]:
        """Bump and reprice in spot, rate and vol; theta then follows from the pricing equation."""
        bumps = [
            (quote, side * size)
            for quote, size in ((0, 0.1), (2, 1e-4), (3, 1e-4))
            for side in (1, -1)
        ]
        return [self.option.NPV(), *(self.at(q, self.quotes[q].value() + h) for q, h in bumps)]

    def implied_vol(self, quote: float) -> float:
        try:
            return brentq(lambda vol: self.at(3, vol) - quote, 0.05, 1.0, xtol=1e-8)
        except (ValueError, RuntimeError):
            return np.nan


def recalculate(peers: list[Peer]) -> None:
    for peer in peers:
        peer.option.recalculate()


def inputs(
    book: pd.DataFrame, dividends: jt.Dividends | None = None
) -> tuple[jt.Option, jt.Market]:
    """Built inside the timed call, from NumPy arrays, as a user would."""
    option = jt.Option(book["kind"], book["strike"], book["expiry"], "american")
    return option, jt.Market(book["spot"], book["rate"], book["dividend_yield"], dividends)


def rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def plain() -> None:
    book = load_book()
    big = {
        name: np.tile(book[name].to_numpy(str if name == "kind" else float), 8)
        for name in ("kind", "spot", "strike", "expiry", "rate", "dividend_yield", "vol")
    }
    peers = [Peer(row) for row in book.itertuples()]
    sign = np.where(big["kind"] == "call", 1.0, -1.0)
    numbers = list(big.values())[1:]
    entries, counts, quotes = {}, {}, {}
    for name, tree in {"Auto": jt.Auto(big["vol"]), "CRR 512": jt.CRR(big["vol"], 512)}.items():

        def price(tree: object = tree, name: str = name) -> np.ndarray:
            quotes[name] = np.asarray(jt.price(*inputs(big), tree))
            return quotes[name]

        gradient = jax.grad(lambda x: jt.price(*x).sum())
        entries[f"{name}: price"] = price
        entries[f"{name}: greeks"] = lambda tree=tree: jt.greeks(*inputs(big), tree)
        entries[f"{name}: grad"] = lambda tree=tree, gradient=gradient: gradient(
            (*inputs(big), tree)
        )
        entries[f"{name}: implied vol"] = lambda t=tree, n=name: jt.implied_vol(
            quotes[n], *inputs(big), t
        )
        if name == "Auto":
            entries["QuantLib fast: price"] = lambda: recalculate(peers * 2)
    entries["native CRR 512: price"] = lambda: american_crr(sign, *numbers, 512)
    entries["QuantLib fast: greeks"] = lambda: [peer.greeks() for peer in peers[:250]]
    entries["QuantLib fast: implied vol"] = lambda: [
        p.implied_vol(q) for p, q in zip(peers[:250], book.ref_price, strict=False)
    ]
    counts = {
        name: 8000 if "QuantLib" not in name else 2000 if "price" in name else 250
        for name in entries
    }
    timings = race(entries, ROUNDS)

    def ratio(one: str, other: str) -> float:
        return timings[one].over(timings[other]) * counts[other] / counts[one]

    print("| Job | First call, s | Microseconds | Times its price |\n|---|---:|---:|---:|")
    for name, timing in timings.items():
        own = ratio(name, name.split(":")[0] + ": price")
        each = timing.median / counts[name] * 1e6
        print(f"| {name} | {timing.first:.1f} | {each:.1f} | {own:.1f} |")
    print(
        f"CRR 512 takes {ratio('CRR 512: price', 'native CRR 512: price'):.2f} of the native time"
    )
    for job in ("price", "greeks", "implied vol"):
        faster = ratio(f"QuantLib fast: {job}", f"Auto: {job}")
        print(
            f"Auto {job}: {faster:.2f} times QuantLib's throughput, {faster / cores():.2f} a core"
        )
    errors = {name: found[:1000] - book.ref_price for name, found in quotes.items()}
    errors["QuantLib fast"] = [peer.option.NPV() for peer in peers] - book.ref_price
    for name, error in errors.items():
        print(f"{name}: RMS error {rms(error):.1e}, worst {np.abs(error).max():.1e}")
    for tree in (jt.Auto(0.2), jt.CRR(0.2, 512)):
        put, market = jt.Option("put", 100, 1, "american"), jt.Market(100, 0.05)
        one = race(
            {"": lambda put=put, market=market, tree=tree: jt.price(put, market, tree)}, 500
        )[""]
        print(f"one contract on {type(tree).__name__}: {one.median * 1e3:.2f} ms")


def dividends() -> None:
    """Four cash dividends a year, in place of the yield, each contract with its own dates."""
    book, draw = (
        pd.concat([load_book()] * 2, ignore_index=True).assign(dividend_yield=0.0),
        np.random.default_rng(0),
    )
    days = draw.integers(1, 92, (2000, 1)) + 91 * np.arange(21)
    days = np.where(days == np.round(book.expiry.to_numpy()[:, None] * 365), days + 1, days)
    amounts = draw.uniform(0.2, 1.2, (2000, 1)) * np.ones(21)
    schedule = jt.Dividends(days / 365, amounts)
    sample = [Peer(row) for row in book[:40].itertuples()]

    def on_grid(size: int) -> np.ndarray:
        for peer, dates, cash in zip(sample, days, amounts, strict=False):
            paid = ql.DividendVector([TODAY + int(day) for day in dates], cash.tolist())
            peer.option.setPricingEngine(
                ql.FdBlackScholesVanillaEngine(peer.process, paid, size, size)
            )
        return np.array([peer.option.NPV() for peer in sample])

    def ours() -> np.ndarray:
        return np.asarray(jt.price(*inputs(book, schedule), jt.Auto(book.vol)))

    exact = 2 * on_grid(3200) - on_grid(1600)  # its error on Americans is of first order
    error = rms(ours()[:40] - exact)
    for size in np.geomspace(200, 1600, 25).astype(int).tolist():
        if (theirs := rms(on_grid(size) - exact)) <= error:
            break
    timings = race({"ours": ours, "theirs": lambda: recalculate(sample)}, 5)
    each = timings["ours"].median / 2000 * 1e6, timings["theirs"].median / 40 * 1e6
    print(f"Auto: {each[0]:.0f} microseconds, RMS error {error:.1e}")
    print(f"QuantLib on {size} by {size}: {each[1]:.0f} microseconds, RMS error {theirs:.1e}")
    print(f"throughput: {timings['theirs'].over(timings['ours']) * 2000 / 40:.0f} times")


def calibration() -> None:
    draw, market = np.random.default_rng(0), jt.Market(2610.0, 0.01)
    calls = jt.Option("call", 2610 / draw.uniform(0.9, 1.1, 5498), draw.uniform(3 / 365, 0.5, 5498))
    quotes = np.asarray(jt.price(calls, market, jt.Brogi(0.1558, 0.0423, 2600.0)))
    jax.clear_caches()
    found = {}

    def by_gradient() -> None:
        tree = jt.calibrate(jt.Brogi(0.2, 0.02, 2600.0), quotes, calls, market).tree
        found["gradient"] = [tree.vol, tree.alpha]

    def by_simplex() -> None:
        def loss(x: np.ndarray) -> float:
            prices = np.asarray(jt.price(calls, market, jt.Brogi(*x, 2600.0), errors="nan"))
            return np.nan_to_num(np.mean((prices - quotes) ** 2), nan=1e9)

        options = {"xatol": 1e-6, "fatol": np.inf}
        found["Nelder-Mead"] = minimize(loss, [0.2, 0.02], method="Nelder-Mead", options=options).x

    for name, timing in race({"gradient": by_gradient, "Nelder-Mead": by_simplex}, 2).items():
        error = np.abs(np.subtract(found[name], [0.1558, 0.0423])).max()
        print(f"{name}: first {timing.first:.1f} s, warm {timing.median:.2f} s, error {error:.0e}")


def risk() -> None:
    book = pd.concat([load_book()] * 4, ignore_index=True).assign(exercise="american", quantity=1.0)
    timings = race(
        {
            "risk": lambda: jt.risk(book),
            "price": lambda: jt.price(*inputs(book), jt.Auto(book.vol)),
        },
        5,
    )
    print(f"Greeks and a 21 by 5 grid cost {timings['risk'].over(timings['price']):.0f} pricings")


def precision() -> None:
    book = load_book()

    def everything(tree: object, quotes: np.ndarray) -> dict[str, np.ndarray]:
        found = jt.greeks(*inputs(book), tree)._asdict() | {
            "implied vol": jt.implied_vol(quotes, *inputs(book), tree).vol
        }
        return {name: np.asarray(x, float) for name, x in found.items() if x is not None}

    for tree in (jt.Auto(book.vol), jt.CRR(book.vol, 512)):
        quotes = np.asarray(jt.price(*inputs(book), tree))
        double = everything(tree, quotes)
        with jax.enable_x64(False):
            single = everything(tree, quotes)
        for name in double:
            errors = np.abs(single[name] - double[name])
            lost = np.sum(np.isnan(single[name]) & ~np.isnan(double[name]))
            usual, worst = np.nanpercentile(errors, [95, 100])
            print(f"{type(tree).__name__} {name}: 95% {usual:.0e}, worst {worst:.0e}, lost {lost}")


if __name__ == "__main__":
    sections = {f.__name__: f for f in (plain, dividends, calibration, risk, precision)}
    for name in sys.argv[1:] or sections:
        print(f"\n## {name} (JAX {jax.__version__}, QuantLib {ql.__version__}, {cores()} cores)")
        sections[name]()
