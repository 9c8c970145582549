"""Compute each reference value that is our own, in plain NumPy, and print it beside the stored one.

    python benchmarks/references.py [--fine FACTOR] [FAMILY ...]

The families are listed, paths, compounds, convertibles and cases.

Nothing here uses the package. A larger factor refines every grid, for more digits and more time.
"""

import argparse
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy.ndimage import map_coordinates

TESTS = Path(__file__).parents[1] / "tests"
sys.path.insert(0, str(TESTS))
from oracles import finite_differences  # noqa: E402

Found = Iterator[tuple[str, float, float]]  # a label, the stored value, and the computed one
DAY = 1 / 365


def _rows(name: str) -> Iterator:
    book = pd.read_csv(TESTS / "data" / "reference" / f"{name}.csv")
    ours = book.source.str.contains("our ") if "source" in book else book.index == book.index
    return book[ours].itertuples()


def _listed(cell: object) -> np.ndarray:
    return np.array([] if pd.isna(cell) else str(cell).split(";"), float)


def on_grids(fine: float, sign: int, strike: float, *terms: object, **more: object) -> np.ndarray:
    """Crank-Nicolson, extrapolated: exercise only between steps leaves an error of first order."""
    coarse, finer = (
        finite_differences(
            lambda s: np.maximum(sign * (s - strike), 0), *terms, nodes=3 * n, steps=n, **more
        )
        for n in (int(1000 * fine), int(2000 * fine))
    )
    return 2 * finer - coarse if more.get("american") else (4 * finer - coarse) / 3


def listed(fine: float, every: int = 97) -> Found:
    curve = pd.read_csv(TESTS / "data" / "reference" / "listed_curve.csv")
    forwards = np.diff(curve.time * curve.rate, prepend=0) / np.diff(curve.time, prepend=0)

    def on_curve(time: float) -> float:
        return forwards[min(np.searchsorted(curve.time, time), len(curve) - 1)]

    for row in list(_rows("listed_book"))[::every]:
        paid = list(zip(_listed(row.dividend_times), _listed(row.dividend_amounts), strict=True))
        bump = row.spot * row.vol * row.expiry**0.5 / 10

        def solve(rate=row.rate, vol=row.vol, row=row, paid=paid, bump=bump, **more):
            spots, sign = row.spot + bump * np.arange(-1, 2), 1 if row.kind == "call" else -1
            terms = spots, row.expiry, rate, vol, row.dividend_yield
            return on_grids(fine, sign, row.strike, *terms, american=True, dividends=paid, **more)

        low, price, high = solve()
        found = {"price": price, "delta": (high - low) / 2 / bump}
        found["gamma"] = (high + low - 2 * price) / bump**2
        found["theta"] = row.rate * price - (row.vol * row.spot) ** 2 * found["gamma"] / 2
        found["theta"] -= (row.rate - row.dividend_yield) * row.spot * found["delta"]
        found["theta"] *= price > abs(row.spot - row.strike) + 1e-6 or abs(found["delta"]) < 0.999
        found["vega"] = (solve(vol=row.vol + 1e-3) - solve(vol=row.vol - 1e-3))[1] / 2e-3
        found["rho"] = (solve(row.rate + 1e-3) - solve(row.rate - 1e-3))[1] / 2e-3
        found["price_on_curve"] = solve(on_curve, knots=curve.time)[1]
        for name, value in found.items():
            yield f"listed_book {row.Index} {name}", getattr(row, f"ref_{name}"), value


def by_fixings(row: object, times: np.ndarray, nodes: int, continuous: bool = False) -> float:
    """An Asian or a lookback, by induction over log spot and the log of its average or extreme."""
    sign, floating = 1 if row.kind == "call" else -1, row.strike_type == "floating"
    past, is_asian = np.nan_to_num(getattr(row, "past_fixings", 0)), hasattr(row, "average")
    start = row.extreme if not is_asian else row.past_average if past else row.spot
    logs = np.linspace(-1, 1, 2 * nodes + 1) * (5.5 * row.vol * row.expiry**0.5 + 0.1)
    spots, stats = row.spot * np.exp(logs)[:, None], row.spot * np.exp(logs)

    def read(values: np.ndarray, at: np.ndarray) -> np.ndarray:
        places = np.indices(values.shape)[0], (np.log(at / row.spot) - logs[0]) / np.diff(logs)[0]
        return map_coordinates(values, places, order=3 if is_asian else 1, mode="nearest")

    values = None
    for count, span in reversed(list(enumerate(np.diff(times, prepend=0), 1))):
        share = 1 / (past + count + continuous)
        if not is_asian:
            fixed = (np.maximum if (sign > 0) != floating else np.minimum)(stats, spots)
        elif row.average == "geometric":
            fixed = stats ** (1 - share) * spots**share
        else:
            fixed = stats * (1 - share) + spots * share
        pays = np.maximum(sign * (spots - fixed if floating else fixed - row.strike), 0)
        values = pays if values is None else read(values, fixed)
        values = values if row.exercise == "european" else np.maximum(values, pays)
        mean = logs[:, None] + (row.rate - row.dividend_yield - row.vol**2 / 2) * span
        weights = np.exp(-((logs - mean) ** 2) / (2 * row.vol**2 * span))
        values = np.exp(-row.rate * span) * weights / weights.sum(axis=1, keepdims=True) @ values
    return read(values, np.full(values.shape, float(start)))[nodes, 0]


def paths(fine: float) -> Found:
    for name in ("asians", "lookbacks"):
        for row in _rows(name):

            def value(count: int, row: object = row) -> float:
                times, nodes = row.expiry * np.arange(1, count + 1) / count, int(100 * fine)
                both = [
                    by_fixings(row, times, n, np.isnan(row.fixings)) for n in (nodes, 2 * nodes)
                ]
                return (4 * both[1] - both[0]) / 3

            if row.fixings > 0:
                yield f"{name} {row.Index}", row.value, value(int(row.fixings))
                continue
            # Continuous fixing is the limit of many, whose error has these powers of their spacing.
            powers = [0, 1, 1.5, 2] if name == "asians" else [0, 0.5, 1, 1.5]
            counts = (np.array([8, 16, 32, 64]) * fine).astype(int)
            limit = np.linalg.solve((1 / counts[:, None]) ** powers, [value(n) for n in counts])[0]
            yield f"{name} {row.Index}", row.value, limit


def walk_back(row: object, life: float, steps: int, rule: Callable) -> np.ndarray:
    """A trinomial lattice on still nodes. `rule(step, spots, values)` starts from None."""
    dt, half = life / steps, int(6 * (steps / 3) ** 0.5)
    cell = row.vol * (3 * dt) ** 0.5
    spots = row.spot * np.exp(cell * np.arange(-half, half + 1))
    mean = (row.rate - row.dividend_yield - row.vol**2 / 2) * dt / cell
    up, down = ((1 / 3 + mean**2 + side * mean) / 2 for side in (1, -1))
    values = rule(steps, spots, None)
    for step in reversed(range(steps)):
        rises = np.diff(values)
        values[:, 1:-1] += up * rises[:, 1:] - down * rises[:, :-1]
        values = rule(step, spots, np.exp(-row.rate * dt) * values)
    return values[:, half]


def compound(row: object, steps: int) -> float:
    signs = [1 if kind == "call" else -1 for kind in (row.kind, row.inner_kind)]
    ends = round(steps * row.expiry / row.inner_expiry)

    def rule(step: int, spots: np.ndarray, values: np.ndarray | None) -> np.ndarray:
        outer, inner = np.zeros((2, len(spots))) if values is None else values
        if step == steps or row.inner_exercise == "american":
            inner = np.maximum(inner, signs[1] * (spots - row.inner_strike))
        if step == ends or (step < ends and row.exercise == "american"):
            outer = np.maximum(outer, signs[0] * (inner - row.strike))
        return np.array([outer, inner])

    return walk_back(row, row.inner_expiry, steps, rule)[0]


def compounds(fine: float) -> Found:
    for row in _rows("compounds"):
        yield f"compounds {row.Index}", row.value, compound(row, 2 * int(20_000 * fine))


def convertible(row: object, steps: int) -> float:
    """Tsiveriotis and Fernandes. The cash part jumps, so the error falls only as the cell does."""
    dt, trigger = row.expiry / steps, getattr(row, "call_trigger", 0)
    times, amounts = np.append(0, _listed(row.coupon_times)), _listed(row.coupon_amounts)
    dates = np.round(times / dt).astype(int)
    coupons = dict(zip(dates[1:], amounts, strict=True))
    puts = dict(zip(np.round(_listed(row.put_times) / dt), _listed(row.put_prices), strict=True))
    calls = set(np.round(_listed(row.call_times) / dt))

    def rule(step: int, spots: np.ndarray, values: np.ndarray | None) -> np.ndarray:
        shares, coupon = row.conversion_ratio * spots, coupons.get(step, 0)
        if values is None:
            cash = np.where(shares > row.face + coupon, 0.0, row.face + coupon)
            return np.array([np.maximum(shares, row.face + coupon), cash])
        value, cash = values + np.expm1(-row.credit_spread * dt) * values[1]
        period = min(np.searchsorted(dates, step, "right"), len(amounts))
        began, ends = dates[period - 1], dates[period]
        accrued = amounts[period - 1] * (step - began) / (ends - began) if period else 0
        if step in calls or row.call_start <= step * dt <= row.call_end:
            most = np.where(spots >= trigger, np.maximum(row.call_price + accrued, shares), np.inf)
            value, cash = np.minimum(value, most), cash * (value <= most)
        if row.exercise == "american":
            value, cash = np.maximum(value, shares), cash * (value >= shares)
        put = puts.get(step, -np.inf) + accrued
        return np.array([np.maximum(value, put), np.where(value < put, put, cash)]) + coupon

    return walk_back(row, row.expiry, steps, rule)[0]


def convertibles(fine: float) -> Found:
    for row in _rows("convertibles"):
        yield f"convertibles {row.Index}", row.value, convertible(row, 10 * int(4000 * fine))


def cases(fine: float) -> Found:
    """The values that tests/ quotes in its code."""
    paid = [(day * DAY, 0.5) for day in range(1, 730, 91)]
    found = on_grids(fine, -1, 100, 104, 2, 0.045, 0.5, american=True, dividends=paid)
    yield "a date in the last week", 23.4920, found
    for stored, terms, days, paid_days, amount in (
        (6.5811, (143, 116.67, 260 * DAY, 0.0092, 0.388),
         range(18, 259, 30), (77, 168, 259), 0.82),
        (1.2811, (132, 116.23, 296 * DAY, 0.0309, 0.13),
         range(10, 297, 30), range(23, 297, 91), 0.42),
    ):  # fmt: skip
        dates, paid = (
            np.append(np.array(days) * DAY, terms[2]),
            [(d * DAY, amount) for d in paid_days],
        )
        yield (
            "a Bermudan call",
            stored,
            on_grids(fine, 1, *terms, exercise_times=dates, dividends=paid),
        )

    asian = {"exercise": "european", "average": "arithmetic", "strike_type": "fixed", "spot": 100}
    asian |= {"rate": 0.04, "dividend_yield": 0}
    late = SimpleNamespace(kind="put", strike=16, expiry=5, vol=0.5, **asian)
    yield "a late Asian", 0.3468, by_fixings(late, 4 + np.arange(1, 13) / 12, int(300 * fine))
    asian |= {"kind": "call", "strike": 100, "expiry": 30 * DAY, "past_fixings": 220}
    high, low = (
        by_fixings(SimpleNamespace(vol=v, past_average=100, **asian), np.arange(1, 31) * DAY, 400)
        for v in (0.21, 0.19)
    )
    yield "a seasoned Asian's vega", 0.8092, (high - low) / 0.02

    both = {
        "kind": "put",
        "inner_kind": "put",
        "exercise": "european",
        "inner_exercise": "american",
    }
    both |= {"spot": 83.5, "strike": 33.21, "inner_strike": 100, "expiry": 1, "inner_expiry": 1}
    row = SimpleNamespace(rate=0.01, dividend_yield=0.05, vol=0.6, **both)
    yield "equal expiries", 11.977, compound(row, int(40_000 * fine))

    bond = dict.fromkeys(
        ("coupon_times", "coupon_amounts", "put_times", "put_prices", "call_times")
    )
    bond |= {"face": 100, "conversion_ratio": 1, "exercise": "american", "call_price": 100}
    bond |= {"rate": 0.04, "dividend_yield": 0, "call_end": 9}
    tied = {"spot": 40, "expiry": 5, "vol": 0.3, "call_start": 3, "credit_spread": 0.05}
    soon = {"spot": 129, "expiry": 4, "vol": 0.4, "call_start": DAY, "credit_spread": 0.03}
    for label, stored, terms in (
        ("a call at par", 67.99, tied),
        ("a soft call tomorrow", 129.535, soon | {"call_trigger": 130}),
    ):
        yield label, stored, convertible(SimpleNamespace(**bond, **terms), int(73_000 * fine))


FAMILIES = {f.__name__: f for f in (listed, paths, compounds, convertibles, cases)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=list(FAMILIES))
    parser.add_argument("--fine", type=float, default=1.0)
    options = parser.parse_args()
    for family in options.families:
        for label, stored, found in FAMILIES[family](options.fine):
            print(f"{label:34} {stored:12.6f} {found:12.6f} {found - stored:+.0e}", flush=True)
