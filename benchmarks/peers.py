"""jaxtree beside a compiled CRR and QuantLib, in one run. Usage: python peers.py [SECTION ...]

Ours are whole warm calls from NumPy arrays, on all cores. QuantLib's are its engines alone.
"""

import functools
import resource
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
import QuantLib as ql
from native_crr import american_crr
from scipy.optimize import brentq
from scipy.special import ndtr
from timing import race

import jaxtree as jt
from jaxtree.plot._figures import figure, save
from jaxtree.runtime._devices import cores

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import books
from books import TODAY

ROOT = Path(__file__).parents[1]
ROUNDS = 9
NUMBERS = ("spot", "strike", "expiry", "rate", "dividend_yield", "vol")
Ratio = Callable[[str, str], float]


def timed(
    entries: dict[str, tuple[int, Callable[[], Any]]], rounds: int = ROUNDS
) -> tuple[dict[str, float], Ratio]:
    """From each job's count of contracts and its work: microseconds each, and their ratios."""
    timings = race({name: work for name, (_, work) in entries.items()}, rounds)
    each = {name: timings[name].median / count * 1e6 for name, (count, _) in entries.items()}
    for name, timing in timings.items():
        print(f"{name}: {each[name]:,.3f} us; first call {timing.first:.1f} s")
    return (
        each,
        lambda one, other: timings[one].over(timings[other]) * entries[other][0] / entries[one][0],
    )


def rms(errors: Any) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def recalculate(options: list[Any]) -> list[float]:
    for option in options:
        option.recalculate()
    return [option.NPV() for option in options]


def columns_of(book: pd.DataFrame, copies: int) -> dict[str, np.ndarray]:
    """No two rows are the same, as each copy has its spots a hair apart."""
    found = {name: np.tile(book[name].to_numpy(float), copies) for name in NUMBERS}
    found["spot"] *= 1 + 1e-12 * np.repeat(np.arange(copies), len(book))
    return found | {"kind": np.tile(book.kind.to_numpy(str), copies)}


def contracts(
    big: dict[str, np.ndarray], exercise: str = "american", **market: Any
) -> tuple[jt.Option, jt.Market]:
    terms = {name: big[name] for name in ("spot", "rate", "dividend_yield")} | market
    return jt.Option(big["kind"], big["strike"], big["expiry"], exercise), jt.Market(**terms)


def native(big: dict[str, np.ndarray]) -> Callable[[], Any]:
    signs = np.where(big["kind"] == "call", 1.0, -1.0)
    return functools.partial(american_crr, signs, *(big[name] for name in NUMBERS), 512)


def verbs(
    name: str, inputs: Callable[[], tuple], quotes: np.ndarray
) -> dict[str, tuple[int, Callable[[], Any]]]:
    """The quotes are a reference's prices, and not our own."""
    count = len(quotes)
    return {
        name: (count, lambda: jt.price(*inputs())),
        f"{name}, Greeks": (count, lambda: jt.greeks(*inputs())),
        f"{name}, implied vol": (count, lambda: jt.implied_vol(quotes, *inputs())),
    }


def listed() -> None:
    book = books.reference("listed_book")
    big, paid = columns_of(book, 32), books.listed(pd.concat([book] * 32))[1].dividends
    curve, count = books.listed(book, True)[1].rate, 32 * len(book)
    quotes = np.tile(book.ref_price.round(2), 32)

    def inputs(**market: Any) -> tuple:
        return *contracts(big, dividends=paid, **market), jt.Auto(big["vol"])

    sample = book[::16]
    peers = [
        books.quantlib_american(row, ql.QdFpAmericanEngine.fastScheme())
        for row in sample.itertuples()
    ]
    ours = rms(jt.price(*books.listed(sample)) - sample.ref_price.to_numpy())
    for size in np.geomspace(200, 3200, 17).astype(int).tolist():
        for peer, times, amounts in zip(
            peers, paid.times[:960:16], paid.amounts[:960:16], strict=True
        ):
            dates = [TODAY + round(365 * time) for time in times[amounts > 0]]
            cash = ql.DividendVector(dates, amounts[amounts > 0].tolist())
            peer.setPricingEngine(ql.FdBlackScholesVanillaEngine(peer.process, cash, size, size))
        if (theirs := rms(recalculate(peers) - sample.ref_price)) <= ours:
            break
    print(f"RMS error on {len(sample)} rows: ours {ours:.1e}; QuantLib at {size}: {theirs:.1e}")
    entries = verbs("Auto", inputs, quotes) | {"native": (count, native(big))}
    entries["vol and Greeks"] = count, lambda: jt.implied_greeks(quotes, *inputs())
    few = jax.tree.map(np.asarray, books.listed(book))
    entries["among 960"] = 8 * len(book), lambda: [jt.price(*few) for _ in range(8)]
    entries["on the curve"] = count, lambda: jt.price(*inputs(rate=curve))
    entries["QuantLib"] = len(peers[::4]), lambda: recalculate(peers[::4])
    _, ratio = timed(entries)
    for one, other in [
        ("Auto", "native"),
        ("on the curve", "native"),
        ("Auto, Greeks", "Auto"),
        ("Auto, implied vol", "Auto"),
        ("vol and Greeks", "native"),
        ("among 960", "Auto"),
        ("QuantLib", "Auto"),
    ]:
        print(f"{one} over {other}: {ratio(one, other):.2f}")


def _bumped(peer: Any, quote: int, value: float) -> float:
    before = peer.quotes[quote].value()
    peer.quotes[quote].setValue(value)
    price = peer.NPV()
    peer.quotes[quote].setValue(before)
    return price


def plain() -> None:
    book = books.reference("american_book")
    big, gradient = columns_of(book, 4), jax.grad(lambda inputs: jt.price(*inputs).sum())
    entries = {}
    for name, tree in {"Auto": jt.Auto(big["vol"]), "CRR": jt.CRR(big["vol"])}.items():
        entries |= verbs(
            name, lambda tree=tree: (*contracts(big), tree), np.tile(book.ref_price, 4)
        )
        entries[f"{name}, grad"] = 4000, lambda tree=tree: gradient((*contracts(big), tree))
    entries["native"] = 4000, native(big)
    fast, accurate = (
        [
            books.quantlib_american(row, getattr(ql.QdFpAmericanEngine, scheme)())
            for row in book.itertuples()
        ]
        for scheme in ("fastScheme", "accurateScheme")
    )
    entries["QuantLib fast"] = 1000, lambda: recalculate(fast)
    entries["QuantLib accurate"] = 250, lambda: recalculate(accurate[:250])
    bumps = [
        (0, 0.01),
        *((q, side * h) for q, h in ((0, 0.1), (2, 1e-4), (3, 1e-4)) for side in (1, -1)),
    ]
    entries["QuantLib fast, Greeks"] = (
        250,
        lambda: [_bumped(p, q, p.quotes[q].value() + h) for p in fast[:250] for q, h in bumps],
    )
    live = [
        (p, x) for p, x, vega in zip(fast, book.ref_price, book.ref_vega, strict=True) if vega > 1
    ][:250]
    entries["QuantLib fast, implied vol"] = (
        250,
        lambda: [
            brentq(lambda v, p=p, x=x: _bumped(p, 3, v) - x, 0.05, 1, xtol=1e-8) for p, x in live
        ],
    )
    _, ratio = timed(entries)
    for name in ("Auto", "CRR"):
        print(
            name,
            {
                job: round(ratio(f"{name}, {job}", name), 2)
                for job in ("Greeks", "grad", "implied vol")
            },
        )
    print(f"CRR over native: {ratio('CRR', 'native'):.2f}")
    for job in ("", ", Greeks", ", implied vol"):
        print(f"QuantLib fast over Auto{job}: {ratio(f'QuantLib fast{job}', f'Auto{job}'):.1f}")
    print(f"QuantLib accurate over Auto: {ratio('QuantLib accurate', 'Auto'):.0f}")


def overhead() -> None:
    big = columns_of(books.reference("american_book"), 200)
    signs = np.where(big["kind"] == "call", 1.0, -1.0)

    def formula() -> np.ndarray:
        spot, strike, expiry, rate, carry, vol = (big[name] for name in NUMBERS)
        asset, cash, spread = (
            spot * np.exp(-carry * expiry),
            strike * np.exp(-rate * expiry),
            vol * np.sqrt(expiry),
        )
        score = np.log(asset / cash) / spread + spread / 2
        return signs * (asset * ndtr(signs * score) - cash * ndtr(signs * (score - spread)))

    entries = {
        "Europeans": (200_000, lambda: jt.price(*contracts(big, "european"), jt.Auto(big["vol"])))
    }
    _, ratio = timed(entries | {"NumPy": (200_000, formula)}, 21)
    print(f"over NumPy: {ratio('Europeans', 'NumPy'):.2f}")
    inputs = jt.Option("put", 100, 1, "american"), jt.Market(100, 0.05), jt.Auto(0.2)
    timed({"one contract": (1, lambda: jt.price(*inputs))}, 2000)


def frontier() -> None:
    """Draws docs/frontier.png."""
    book = books.reference("american_book")
    big, lines = columns_of(book, 4), dict[str, dict[str, Any]]()
    settings = {
        "Auto": [{}, {"tolerance": 1e-6}],
        "Auto's lattice": [{"steps": n} for n in (40, 80, 160, 320, 640)],
    }
    for line, choices in settings.items():
        trees = {
            ", ".join(f"{n}={x:g}" for n, x in each.items()) or "default": jt.Auto(
                big["vol"], **each
            )
            for each in choices
        }
        lines[line] = {
            name: (4000, lambda tree=tree: jt.price(*contracts(big), tree))
            for name, tree in trees.items()
        }
    lines["QuantLib, on one core"] = {}
    for name in ("fast", "accurate", "highPrecision"):
        scheme = getattr(ql.QdFpAmericanEngine, f"{name}Scheme")()
        peers = [books.quantlib_american(row, scheme) for row in book[:300].itertuples()]
        lines["QuantLib, on one core"][name] = 300, functools.partial(recalculate, peers)
    each, _ = timed({name: entry for line in lines.values() for name, entry in line.items()}, 3)
    exact = np.asarray(jt.price(*contracts(big), jt.Auto(big["vol"], tolerance=1e-8)))[:300]
    ax = figure(7.5, 4.6).add_subplot()
    for line, entries in lines.items():
        points = {
            name: (each[name], rms(np.asarray(work())[:300] - exact))
            for name, (_, work) in entries.items()
        }
        ax.loglog(*np.transpose(list(points.values())), "o-", label=line)
        for name, point in points.items():
            ax.annotate(name, point, (5, 3), textcoords="offset points", fontsize=8)
        print(line, {name: f"{error:.1e}" for name, (_, error) in points.items()})
    ax.set(xlabel="microseconds a contract", ylabel="RMS error, on a strike of 100", xlim=(1, 3e4))
    ax.grid(alpha=0.3)
    ax.legend()
    save(ax.figure, ROOT / "docs" / "frontier.png")


def batches() -> None:
    """Draws docs/batches.png."""
    plain, sizes = books.reference("american_book"), [10**n * k for n in range(6) for k in (1, 3)]
    lines = {
        "Listed, with dividends": books.listed(
            books.reference("listed_book").sample(frac=1, random_state=0)
        ),
        "Plain American": (*contracts(columns_of(plain, 1)), jt.Auto(plain.vol)),
        "CRR, 512 steps": (*contracts(columns_of(plain, 1)), jt.CRR(plain.vol)),
    }
    ax, sizes = figure(7.5, 4.2).add_subplot(), [*sizes, 10**6]
    for name, inputs in lines.items():
        costs = []
        for size in sizes:
            book = jax.tree.map(lambda x, n=size: np.resize(x, (n, *np.shape(x)[1:])), inputs)
            rounds = int(np.clip(300_000 // size, 1, 31))
            costs.append(
                race({name: functools.partial(jt.price, *book)}, rounds)[name].median / size * 1e6
            )
        ax.loglog(sizes, costs, "o-", label=name)
        print(name, {size: round(cost, 2) for size, cost in zip(sizes, costs, strict=True)})
    ax.set(xlabel="contracts in the call", ylabel="microseconds a contract")
    ax.grid(alpha=0.3)
    ax.legend()
    save(ax.figure, ROOT / "docs" / "batches.png")


def terms() -> None:
    """Contracts with dates or barriers."""
    big, count = columns_of(books.reference("american_book"), 1), 1000
    big["expiry"] = np.minimum(big["expiry"], 2)
    paid, spots = jt.Dividends(np.arange(8) / 4 + 0.1, np.full(8, 0.7)), np.geomspace(50, 200, 15)
    surface = jt.LocalVol(
        [0.25, 0.5, 1, 2], spots, np.outer([0.3, 0.27, 0.25, 0.24], (spots / 100) ** -0.5)
    )
    auto, crr, market, paying = (
        jt.Auto(big["vol"]),
        jt.CRR(big["vol"]),
        contracts(big)[1],
        contracts(big, dividends=paid)[1],
    )
    months, barrier = jt.Bermudan(np.arange(1, 25) / 12), jt.Barrier(lower=60)
    cases = {
        "monthly Bermudan": (months, None, None, market, auto),
        "European barrier with dividends": ("european", None, barrier, paying, auto),
        "American barrier with dividends": ("american", None, barrier, paying, auto),
        "local vol": ("american", None, None, market, surface),
        "European barrier": ("european", None, barrier, market, auto),
        "CRR": ("american", None, None, market, crr),
        "CRR with a barrier": ("american", None, barrier, market, crr),
        "CRR with dates": (months, None, None, market, crr),
        "CRR with a digital": ("american", jt.CashOrNothing(), None, market, crr),
    }
    works = {
        name: (
            count,
            functools.partial(
                jt.price, jt.Option(big["kind"], big["strike"], big["expiry"], *case[:3]), *case[3:]
            ),
        )
        for name, case in cases.items()
    }
    _, ratio = timed(works, 5)
    print({name: round(ratio(name, "CRR"), 1) for name in works if name.startswith("CRR ")})


def fit() -> None:
    draw, market = np.random.default_rng(0), jt.Market(2610.0, 0.01)
    calls = jt.Option("call", 2610 / draw.uniform(0.9, 1.1, 5498), draw.uniform(3 / 365, 0.5, 5498))
    quotes = np.asarray(jt.price(calls, market, jt.Brogi(0.1558, 0.0423, 2600.0)))
    start, noisy = jt.Brogi(0.2, 0.02, 2600.0), quotes + draw.normal(0, 0.3, 5498)
    timed(
        {
            name: (1, functools.partial(jt.calibrate, start, x, calls, market))
            for name, x in {"exact quotes": quotes, "noisy quotes": noisy}.items()
        },
        5,
    )


def risk() -> None:
    big = columns_of(books.reference("american_book"), 4)
    book = pd.DataFrame(big).assign(exercise="american", quantity=1.0)
    entries = {
        "risk": (4000, lambda: jt.risk(book)),
        "price": (4000, lambda: jt.price(*contracts(big), jt.Auto(big["vol"]))),
    }
    print(f"Greeks and a 21 by 5 grid cost {timed(entries, 5)[1]('risk', 'price'):.0f} pricings")


def scenarios() -> None:
    book = pd.concat([books.reference("listed_book")] * 3, ignore_index=True)[:2000]
    book = book.assign(
        exercise="american", quantity=1.0, underlying=[f"U{n % 20}" for n in book.index]
    )
    draw = np.random.default_rng(0)
    returns, changes = draw.normal(0, 0.03, (500, 20)), draw.normal(0, 0.02, (500, 1))
    cases = pd.DataFrame(returns).add_prefix("U").assign(vol=changes, days=1)
    option, market, tree = books.listed(book)
    market = market._with(spot=market.spot * (1 + np.tile(returns, 100)))
    tree = jt.Auto(tree.vol + changes)
    entries = {
        "risk": (10**6, lambda: jt.risk(book, scenarios=cases, spot_shocks=[0], vol_shocks=[0])),
        "with its grid": (10**6, lambda: jt.risk(book, scenarios=cases)),
        "price": (10**6, lambda: jt.price(option, market, tree)),
    }
    ratio = timed(entries, 2)[1]
    print(
        f"over as many prices: {ratio('risk', 'price'):.2f}, {ratio('with its grid', 'price'):.2f}"
    )
    print(f"peak: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jobs = (listed, plain, overhead, frontier, batches, terms, fit, risk, scenarios)
    sections = {job.__name__: job for job in jobs}
    for name in sys.argv[1:] or sections:
        print(f"\n## {name} (JAX {jax.__version__}, QuantLib {ql.__version__}, {cores()} cores)")
        sections[name]()
