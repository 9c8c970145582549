"""Clocks in files, early exercise, the profit explained, and buckets."""

import re
import sys

import numpy as np
import pandas as pd
import pytest
from conftest import sample, table
from numpy.testing import assert_allclose
from oracles import black_scholes, finite_differences

import jaxtree as jt

DAY = 1 / 365
CALLS = """underlying,kind,exercise,spot,strike,expiry,rate,vol
ACME,call,european,100,100,2026-03-20,0.04,0.3
ACME,call,european,100,100,2026-03-23,0.04,0.3
BOLT,call,european,100,100,2026-03-20,0.04,0.3
"""
MONDAY, YEARS = "--quote-date 2026-03-16", np.array([4, 7, 4]) * DAY


def width(text):
    return max(map(len, re.sub(r"\x1b\[\d+m", "", text).splitlines()))


def black(variance, interest=0.04 * YEARS):
    return black_scholes(1, 100, 100, 1, interest, 0, np.sqrt(variance))


@pytest.mark.parametrize(
    ("events", "counts"),
    [
        ("underlying,date,move,when\nACME,2026-03-20,6%,after close", [0, 1, 0]),
        ("Symbol,Earnings Date,Time,Implied Move\nacme,2026-03-20,BMO,0.06", [1, 1, 0]),
        ("underlying,date,time,move\nACME,2026-03-20,4:05 PM,0.06", [0, 1, 0]),
        ("date,move\n2026-06-01,\n2026-03-20,0.06\n2026-03-16,0.5", [1, 1, 1]),
        ("underlying,time,move\nBOLT,0.001,0.06\n,0.015,0.06", [0, 1, 1]),
    ],
)
def test_a_table_of_events(run, tmp_path, events, counts):
    (tmp_path / "events.csv").write_text(events)
    found, _ = run("price", CALLS, f"{MONDAY} --events {tmp_path / 'events.csv'}")
    assert_allclose(found.price, black(0.09 * YEARS + 0.06**2 * np.array(counts)))


def test_columns_of_events_and_the_vol_without_them(run):
    book = table(CALLS).assign(event_times=["2026-03-20 08:00;0.5", "0.001;0.002", ""])
    book = book.assign(event_moves=["6%", "0.03;0.04", ""], event_dates="anything")
    book.loc[0, "event_times"] = "2026-03-20 08:00;2026-06-19"
    priced, _ = run("price", book.to_csv(index=False), MONDAY)
    assert_allclose(priced.price, black(0.09 * YEARS + np.array([0.06, 0.05, 0]) ** 2))
    quoted = priced.drop(columns=["vol", "status"]).to_csv(index=False)
    assert_allclose(run("iv", quoted, MONDAY)[0].iv, 0.3, atol=1e-7)
    flagged, _ = run("price", CALLS, f"{MONDAY} --event-times 2026-03-23 --event-moves 6%")
    assert_allclose(flagged.price, black(0.09 * YEARS + np.array([0, 0.06, 0]) ** 2))
    on_crr, _ = run("price", book.to_csv(index=False), f"{MONDAY} --tree crr --steps 8", code=1)
    assert "CRR cannot honour events" in on_crr.status[0] and on_crr.status[2] == "ok"
    _, err = run("price", book.drop(columns="event_moves").to_csv(index=False), MONDAY)
    assert "event_times is not used" in err


def test_trading_days_and_settlement(run):
    years = jt.Clock.trading("2026-03-16").years(YEARS)
    assert_allclose(run("price", CALLS, f"{MONDAY} --clock XNYS")[0].price, black(0.09 * years))
    # Monday's premium is paid on Tuesday, Friday's strike on Monday, and Monday's on Tuesday.
    settled = black(0.09 * YEARS, 0.04 * np.array([6, 7, 6]) * DAY)
    assert_allclose(run("price", CALLS, f"{MONDAY} --settlement 1")[0].price, settled)
    timed = jt.price_table(table(CALLS), quote_date="2026-03-16 10:00", settlement=1)
    assert_allclose(timed.price, black(0.09 * (YEARS + DAY / 4), 0.04 * np.array([6, 7, 6]) * DAY))
    for flags, words in {
        "--expiry 0.1 --clock XNYS": "give --quote-date",
        f"{MONDAY} --clock XNYS --tree crr": "CRR cannot honour --clock",
        f"{MONDAY} --settlement 99": "from 0 to 30",
    }.items():
        assert words in run("price", CALLS, flags, code=2)[1]


def test_a_scenario_loses_the_variance_of_its_days():
    book = table(CALLS)[1:2].assign(quantity=1, quote_date="2026-03-16")
    desk = {"clock": "XNYS", "events": pd.DataFrame({"date": ["2026-03-18"], "move": 0.06})}
    moves = pd.DataFrame({"ACME": 0.0, "days": [1, 2, 6]})
    found = jt.risk(book, scenarios=moves, spot_shocks=[0], vol_shocks=[0], settlement=1, **desk)
    dates = "2026-03-17", "2026-03-18", "2026-03-22"
    later = pd.concat([book.assign(quote_date=date) for date in dates], ignore_index=True)
    wanted = jt.price_table(later, settlement=1, **desk).price - found.total["value"]
    assert_allclose(found.scenarios.pnl, wanted, atol=1e-9)


def test_the_command_finds_a_move(cli, tmp_path):
    days, strikes = (x.ravel() for x in np.meshgrid([4, 11, 18, 32, 60], np.arange(94, 107)))
    vols = np.sqrt(0.09 + (days > 14) * 0.07**2 / (days * DAY))
    chain = pd.DataFrame({"kind": "call", "strike": strikes, "expiry": days * DAY, "spot": 100})
    chain["price"] = black_scholes(1, 100, strikes, days * DAY, 0.04, 0, vols)
    chain.assign(underlying="ACME").to_csv(path := tmp_path / "chain.csv", index=False)
    (events := tmp_path / "events.csv").write_text("underlying,date\nACME,2026-03-30\n")
    flags = [*MONDAY.split(), "--rate", "4%", "--exercise", "european", "--events", events]
    code, out, err = cli("calibrate", path, *flags, "-o", tmp_path / "model.json")
    assert code == 0 and " 7.00% " in out, err
    again = jt.price_table(chain, exercise="european", model=tmp_path / "model.json")
    assert_allclose(again.price, chain.price, atol=2e-3)
    assert cli("calibrate", path, *flags, "--each-underlying", "-o", tmp_path / "all.json")[0] == 0
    assert_allclose(jt.load_model(tmp_path / "all.json")["ACME"].tree.clock.moves, 0.07, atol=1e-4)
    assert "heston cannot honour --events" in cli("calibrate", path, *flags, "--model", "heston")[2]


EXERCISES = pd.DataFrame(
    {
        "kind": ["call", "call", "put", "put", "call", "call"],
        "strike": [85, 99, 135, 108, 70, 95],
        "dividend_yield": [0, 0, 0, 0, 0.25, 0.25],
        "dividend_times": [DAY, DAY, "", "", "", ""],
        "dividend_amounts": [1.0, 1.0, "", "", "", ""],
    }
).assign(exercise="american", spot=100.0, expiry=0.1, rate=0.05, vol=0.3, quantity=2)


def gain_on_a_grid(row, spots):
    """Exercise is allowed from tomorrow on, once the dividend has gone."""
    sign, paid = 1 if row.kind == "call" else -1, [(DAY, 1.0)] * (row.dividend_times != "")
    terms, grid = (0.05, 0.3, row.dividend_yield), np.geomspace(30, 300, 3000)
    later = finite_differences(
        lambda s: np.maximum(sign * (s - row.strike), 0), grid, 0.1 - DAY, *terms,
        american=True, nodes=4000, steps=500,
    )  # fmt: skip
    held = finite_differences(
        lambda s: np.interp(s, grid, later),
        spots,
        DAY,
        *terms,
        dividends=paid,
        nodes=4000,
        steps=30,
    )
    return sign * (spots - row.strike) - held


def test_early_exercise_against_a_grid():
    found = jt.early_exercise(EXERCISES)
    assert list(found.action) == ["exercise", "hold"] * 3
    assert list(found.reason[::2]) == ["dividend", "interest", "borrow cost"]
    assert_allclose(found.position_gain, 2 * found.gain)
    for row in found[::2].itertuples():
        outward = np.array([-3e-3, 3e-3]) * (1 if row.kind == "call" else -1)
        gains = gain_on_a_grid(row, np.append(100.0, row.critical_spot * (1 + outward)))
        assert abs(row.gain - gains[0]) < 1e-3 and gains[1] < 0 < gains[2]
    for row in found[1::2].itertuples():
        assert abs(row.gain - gain_on_a_grid(row, np.array([100.0]))[0]) < 2e-3
    again = jt.early_exercise(EXERCISES.assign(spot=found.critical_spot))
    assert set(again.action) == {"too close to call"}


def test_shorts_bids_weekends_and_other_rows(run, cli, tmp_path, monkeypatch):
    text = """underlying,kind,exercise,spot,strike,expiry,rate,vol,quantity,bid,ask
A,put,american,100,140,0.1,0.05,0.3,-1,39.9,40.2
A,put,american,100,140,0.1,0.05,0.3,1,40.05,40.2
A,put,american,100,140,0.1,0.05,0.3,1,39.9,40.2
A,call,american,100,60,0.1,0.05,0.3,1,,
A,put,european,100,140,0.1,0.05,0.3,1,,
A,put,american,100,-1,0.1,0.05,0.3,1,,
A,stock,,100,,,,,100,,
"""
    found, _ = run("exercise", text, "--quote-date 2026-04-02 --settlement 0", code=1)
    actions = ["at risk of assignment", "sell", "exercise", "hold", "", "", ""]
    assert list(found.action.fillna("")) == actions and "strike is -1" in found.status[5]
    assert_allclose(found.gain[2], -140 * np.expm1(-0.05 * 4 * DAY), atol=1e-5)  # over Easter
    assert np.isnan(found.critical_spot[3])
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    _, out, err = cli("exercise", tmp_path / "given.csv", "--all")
    assert "hold" in out and width(out) <= 80 and "of 4 Americans" in err


BOOK = pd.DataFrame(
    {
        "underlying": ["A", "A", "A", "B", "B"],
        "kind": ["call", "put", "stock", "put", "future"],
        "strike": [100, 95, np.nan, 50, np.nan],
        "expiry": [0.5, 0.25, np.nan, 1.0, 0.3],
        "spot": [100.0, 100, 100, 52, 52],
        "quantity": [10, -5, 200, 3, 2],
        "multiplier": [100, 100, 1, 100, 50],
    }
).assign(exercise="european", rate=0.04, dividend_yield=0.01, vol=0.3)
PARTS = ["delta", "gamma", "vega", "theta", "rates", "dividends", "residual"]
STEPS = [f"step_{x}" for x in ("dividends", "time", "spot", "vol", "rates", "residual")]
MOVES = {
    "spot": (BOOK.spot * 1.01, ["delta", "gamma", "step_spot"]),
    "vol": (0.31, ["vega", "step_vol"]),
    "expiry": (BOOK.expiry - 2 * DAY, ["theta", "step_time"]),
    "rate": (0.041, ["rates", "step_rates"]),
    "dividend_yield": (0.012, ["dividends", "step_dividends"]),
}


def value(book):
    signs, terms = np.where(book.kind == "call", 1, -1), ["spot", "strike", "expiry", "rate"]
    prices = black_scholes(signs, *book[[*terms, "dividend_yield", "vol"]].to_numpy(float).T)
    prices = np.select([book.kind == "stock", book.kind == "future"], [book.spot, 0], prices)
    return np.sum(prices * book.quantity * book.multiplier)


@pytest.mark.parametrize("name", MOVES)
def test_one_input_moves_only_its_own_parts(name):
    after, own = BOOK.assign(**{name: MOVES[name][0]}), MOVES[name][1]
    total = jt.explain(BOOK, after[::-1]).total
    assert_allclose(total["pnl"], value(after) - value(BOOK) + 52 * (name == "spot"))
    assert (total[own] != 0).all() and abs(total["residual"]) < 0.01 * abs(total["pnl"])
    assert_allclose(total[[x for x in PARTS[:-1] + STEPS if x not in own]], 0, atol=1e-9)


def test_every_position_is_shown_and_the_parts_add_up():
    before = pd.concat([BOOK, BOOK[:1].assign(expiry=DAY), BOOK[:1].assign(strike=-1.0)])
    after = BOOK.assign(**{name: x for name, (x, _) in MOVES.items()})
    lots = [after[:1].assign(quantity=x) for x in (4, 6)]
    after = pd.concat(
        [*lots, after[2:3].assign(quantity=0), after[3:], after[:1].assign(strike=105)]
    )
    found = jt.explain(before, after)
    changes = ["held", "closed", "traded", "held", "held", "expired", "closed", "opened"]
    assert list(found.positions.change) == changes and found.days == pytest.approx(2)
    assert "before: strike is -1" in found.positions.status[6] and found.total["failed"] == 1
    change = found.total[["pnl", "trades", "expiries"]].sum()
    assert_allclose(change, value(after) - value(before[:-1]) + 52)
    assert_allclose(found.total["expiries"], -1000)
    assert found.positions.trades[0] == pytest.approx(0, abs=1e-9)
    for part in (found.positions.dropna(subset="pnl"), found.by_underlying):
        assert_allclose(part[PARTS].sum(axis=1), part.pnl, atol=1e-9)
        assert_allclose(part[STEPS].sum(axis=1), part.pnl, atol=1e-9)
    assert abs(found.total["step_residual"]) < 1e-8


def test_an_ex_date_is_a_dividend_and_earnings_are_time():
    book = table(CALLS)[1:2].assign(quantity=1, dividend_model="escrowed")
    events, paid = (pd.DataFrame({"date": ["2026-03-17"], x: 0.5}) for x in ("move", "amount"))
    dates = {"only_before": {"quote_date": "2026-03-16 15:00"}}
    dates["only_after"] = {"quote_date": "2026-03-17 10:00"}
    total = jt.explain(book, book, events=events, **dates).total
    assert total["theta"] == pytest.approx(total["pnl"]) and total["pnl"] < -15
    total = jt.explain(book, book.assign(spot=99.5), dividends=paid, **dates).total
    assert total["dividends"] == pytest.approx(-total["step_spot"], rel=0.02)


def test_files_with_no_dates_are_told_the_days_between_them(cli, tmp_path):
    for days in (73, 70):
        terms = f"call,european,100,100,{days / 365},0.04,0.25,1"
        header = "kind,exercise,spot,strike,expiry,rate,vol,quantity"
        (tmp_path / f"{days}.csv").write_text(f"{header}\n{terms}\n")
    files = tmp_path / "73.csv", tmp_path / "70.csv", "-o", tmp_path / "profit.csv"
    assert cli("explain", *files, "--days", 3)[0] == 0
    before, after = black_scholes(1, 100, 100, np.array([73, 70]) / 365, 0.04, 0, 0.25)
    assert pd.read_csv(files[-1]).step_time[0] == pytest.approx(after - before)


def test_the_command_explains_a_brokers_export(cli, tmp_path, monkeypatch):
    path, out = sample("09"), tmp_path / "profit.parquet"
    flags = [
        "--rate",
        "4%",
        "--before",
        "quote-date=2026-03-16",
        "--after",
        "quote-date=2026-03-17",
    ]
    code, _, err = cli("explain", path, path, *flags, "-o", out, "--waterfall", tmp_path / "w.png")
    total = pd.read_parquet(out).iloc[0]
    # The marks stood still, so what time took, the vols gave back.
    assert code == 0 and total.pnl == 0 and abs(total.step_time) > 1, err
    assert total.step_vol == pytest.approx(-total.step_time, rel=1e-3)
    assert "leave out --days" in cli("explain", path, path, *flags, "--days", "9")[2]
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    shown = cli("explain", path, path, *flags)[1]
    assert "By repricing" in shown and width(shown) <= 80


def test_buckets_add_up_to_the_totals(run, tmp_path):
    book = pd.concat([BOOK, BOOK[1:2].assign(strike=70, expiry=0.75)], ignore_index=True)
    found = jt.risk(book, buckets=True, desk_units=True, spot_shocks=[0], vol_shocks=[0])
    assert_allclose(
        found.vega_buckets.groupby("underlying").sum().sum(axis=1), found.by_underlying.vega
    )
    assert_allclose(found.rho_buckets.sum(axis=1), found.by_underlying.rho)
    vegas, rhos = found.positions.vega, found.positions.rho
    assert_allclose(found.vega_buckets.loc[("A", "6m"), "50"], vegas[0])
    assert_allclose(found.vega_buckets.loc[("A", "1y"), "10 put"], vegas[5])
    # Half of nine months' interest is the year's, and the rest that of half a year.
    wanted = [0, 0, rhos[1], rhos[0] + rhos[5] / 3, 2 * rhos[5] / 3]
    assert_allclose(found.rho_buckets.loc["A"], wanted, rtol=1e-5, atol=1e-9)
    flags = f"--buckets --bucket-by moneyness --vega-map {tmp_path / 'vega.png'}"
    out, _ = run("risk", book.to_csv(index=False), f"{flags} --report {tmp_path / 'risk.html'}")
    assert_allclose(out.query("section == 'vega'").vega.sum(), out.vega[0])
    assert_allclose(out.query("section == 'rho'").rho.sum(), out.rho[0])
    assert "95-105%" in (tmp_path / "risk.html").read_text()
