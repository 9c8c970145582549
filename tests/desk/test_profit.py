"""`explain` gives the profit that a trader means."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import black_scholes

import jaxtree as jt
from jaxtree.contracts._market import flattened_to

DAY = 1 / 365
CALL = {"underlying": "ACME", "kind": "call", "exercise": "european", "strike": 100.0}
CALL |= {"spot": 120.0, "rate": 0.04, "vol": 0.3, "quantity": 10, "multiplier": 100}
CALL |= {"expiry": "2026-06-19"}
SHARE = {"underlying": "ACME", "kind": "stock", "spot": 120.0, "quantity": 1, "multiplier": 1}


def book(day, *rows):
    return pd.DataFrame(list(rows)).assign(quote_date=f"2026-03-{day}")


def assert_adds_up(total):
    flows = total.trades + total.expiries - total.income
    assert_allclose(total.value_after, total.value_before + total.pnl + flows, atol=1e-8)


def test_a_trade_at_its_own_price_earns_nothing():
    worth = 1000 * black_scholes(1, 120, 100, 95 * DAY, 0.04, 0, 0.3)
    none, one, two = (book(16, SHARE, *[CALL] * count) for count in range(3))
    for before, after, bought in [(none, one, 1), (one, two, 1), (two, none, -2)]:
        total = jt.explain(before, after).total
        assert_allclose([total.pnl, total.trades], [0, bought * worth], atol=1e-8)
        assert_adds_up(total)


@pytest.mark.parametrize("spot", [95.0, 120.0, 123.0])
def test_an_expiry_pays_its_intrinsic_value(spot):
    before = book(16, SHARE, CALL | {"expiry": "2026-03-17"})
    total = jt.explain(before, book(18, SHARE | {"spot": spot})).total
    paid, was = 1000 * max(spot - 100, 0), 1000 * black_scholes(1, 120, 100, DAY, 0.04, 0, 0.3)
    assert_allclose([total.pnl, total.expiries], [paid - was + spot - 120, -paid], atol=1e-8)
    assert_adds_up(total)


def test_two_days_add_up_to_one_step_over_both():
    draw = np.random.default_rng(0)
    days = [
        book(day, SHARE, CALL, CALL | {"kind": "put", "quantity": -3}).assign(
            spot=draw.uniform(110, 125), vol=draw.uniform(0.2, 0.4)
        )
        for day in (16, 17, 18)
    ]
    paid = pd.DataFrame({"date": ["2026-03-17"], "amount": [1.5]})
    one, two, both = (
        jt.explain(days[a], days[b], dividends=paid, dividend_model="escrowed").total
        for a, b in [(0, 1), (1, 2), (0, 2)]
    )
    assert_allclose([one.pnl + two.pnl, one.income, two.income], [both.pnl, 1.5, 0], atol=1e-8)
    assert_adds_up(both)


def test_futures_of_two_months_are_two_contracts():
    may = {"underlying": "CL", "kind": "future", "multiplier": 1000}
    december = may | {"symbol": "/CLZ6", "quantity": -1, "spot": 65.0}
    may |= {"symbol": "/CLK6", "quantity": 1, "spot": 70.0}
    found = jt.explain(book(16, may, december), book(17, december | {"spot": 65.5}))
    assert_allclose(found.total.pnl, -500)


@pytest.mark.slow
def test_bermudans_that_differ_in_their_dates_are_two_contracts():
    one, other = (
        CALL | {"kind": "put", "exercise": "bermudan", "exercise_times": dates}
        for dates in ("2026-04-01;2026-05-01", "2026-04-01;2026-06-01")
    )
    found = jt.explain(book(16, one, other), book(17, other))
    assert found.positions.change.tolist() == ["closed", "held"]


def test_a_dated_model_does_not_stop_the_clock():
    model = jt.Model(jt.Auto(0.3), jt.Market(120, 0.04), "2026-03-16")
    before = pd.DataFrame([CALL | {"expiry": 0.5}]).drop(columns=["vol", "rate"])
    found = jt.explain(before, before.assign(expiry=0.5 - DAY), model=model)
    decay = np.diff(black_scholes(1, 120, 100, np.array([0.5, 0.5 - DAY]), 0.04, 0, 0.3))
    assert_allclose([found.days, found.total.pnl], [1, 1000 * decay[0]])
    assert found.positions.change.tolist() == ["held"]


def test_a_day_on_which_the_forwards_come_true_is_all_theta():
    terms = {"spot": 1270, "strike": 1300, "expiry": 1.0, "vol": 0.2, "rate": 0.01}
    before = pd.DataFrame([CALL | terms | {"quantity": 1}])
    times, yields = np.array([0.05, 1]), np.array([0.06, 0.02])
    first = pd.DataFrame({"time": times, "dividend_yield": yields})
    second = first.assign(
        time=times - DAY, dividend_yield=(times * yields - 0.06 * DAY) / (times - DAY)
    )
    curves = {"only_before": {"curve": first}, "only_after": {"curve": second}}
    total = jt.explain(before, before.assign(expiry=1 - DAY), **curves).total
    assert_allclose([total.theta, total.step_time], total.pnl, atol=0.02)
    assert_allclose(total[["dividends", "rates", "vega", "residual"]], 0, atol=0.02)
    assert_allclose(total.theta, -5.28, atol=0.02)


@pytest.mark.slow
def test_paritys_noise_is_not_explained(shared):
    path = shared / "chains" / "spx_ivolatility_2011-01-03_to_07.csv"
    days = [f"2011-01-0{day}" for day in range(3, 8)]
    models = [jt.calibrate_chain(jt.read_chain(path, quote_date=x), "surface").model for x in days]
    put = {"kind": "put", "exercise": "european", "strike": 1250, "expiry": "2011-06-17"}
    books = [pd.DataFrame([put]).assign(quantity=-1, quote_date=day) for day in days]
    for n in range(4):
        given = {"only_before": {"model": models[n]}, "only_after": {"model": models[n + 1]}}
        total = jt.explain(books[n], books[n + 1], **given).total
        left = (np.datetime64("2011-06-17") - np.datetime64(days[n + 1])) / np.timedelta64(365, "D")
        old, new = (x.on(days[n + 1]).market for x in models[n : n + 2])
        rate, carry = (
            (flattened_to(vars(new)[x], left) - flattened_to(vars(old)[x], left)) * left
            for x in ("rate", "dividend_yield")
        )
        cash_delta = jt.risk(books[n], model=models[n]).total.cash_delta
        assert_allclose(total.rates, -rate * total.value_after, atol=0.01)
        assert_allclose(total.dividends, (rate - carry) * cash_delta, rtol=0.1, atol=0.01)
