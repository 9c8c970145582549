"""A book in the user's scenarios, against a plain loop; and risk as people read it."""

import pickle

import numpy as np
import pandas as pd
import pytest
from conftest import M, Q
from numpy.testing import assert_allclose
from oracles import black_scholes

import jaxtree as jt

BOOK = pd.DataFrame(
    {
        "underlying": ["ZZX", "ZZX", "QQZ", "QQZ"],
        "kind": ["call", "put", "put", "stock"],
        "spot": [100.0, 100, 40, 40],
        "strike": [105, 95, 42, np.nan],
        "expiry": [0.5, 3 / 365, 1, np.nan],
        "vol": [0.25, 0.3, 0.04, np.nan],
        "quantity": [-200.0, -300, 100, 50],
    }
)
GIVEN = {"exercise": "european", "rate": 0.04, "spot_shocks": [0], "vol_shocks": [0]}


def scenarios(count=230):
    draw = np.random.default_rng(0)
    moves = {name: draw.normal(0, 0.05, count) for name in ("ZZX", "QQZ_return", "ZZX_vol", "vol")}
    return pd.DataFrame(moves).assign(days=draw.choice([0, 1, 10], count))


def by_loop(case):
    found = []
    for row in BOOK.itertuples():
        move, change = (
            (case.ZZX, case.ZZX_vol) if row.underlying == "ZZX" else (case.QQZ_return, case.vol)
        )
        sign, spot, left = (
            1 if row.kind == "call" else -1,
            row.spot * (1 + move),
            row.expiry - case.days / 365,
        )
        if row.kind == "stock":
            found.append(spot - row.spot)
            continue
        then = black_scholes(
            sign, spot, row.strike, max(left, 1e-30), 0.04, 0, max(row.vol + change, 0.01)
        )
        found.append(then - black_scholes(sign, row.spot, row.strike, row.expiry, 0.04, 0, row.vol))
    return np.array(found) * BOOK.quantity


def test_profits_tails_and_the_worst():
    found = jt.risk(BOOK, scenarios=scenarios(), **GIVEN)
    each = np.array([by_loop(case) for case in scenarios().itertuples()])
    assert_allclose(found.scenarios.pnl, each.sum(axis=1), atol=1e-8)
    losses = -np.sort(each.sum(axis=1))
    assert_allclose(found.tail.value_at_risk, [losses[11], losses[2]])
    assert_allclose(found.tail.expected_shortfall, [losses[:12].mean(), losses[:3].mean()])
    first, worst = found.worst.iloc[0], each.sum(axis=1).argmin()
    assert (first.scenario, first.row) == (worst + 1, each[worst].argmin() + 1)
    assert pickle.loads(pickle.dumps(found)).tail.equals(found.tail)


def test_days_pass_on_curves():
    curve = pd.DataFrame(
        {"time": [0.1, 0.3, 2], "rate": [0.01, 0.03, 0.05], "vol": [0.4, 0.3, 0.25]}
    )
    cases = pd.DataFrame({"ZZX": [0.0, 0.1], "vol": [0, 0.0], "days": [73, 146]})
    found = jt.risk(BOOK[:1].drop(columns="vol"), curve=curve, scenarios=cases, **GIVEN)

    def price(spot, start):
        rate, variance = (
            np.diff(np.interp([start, 0.5], [0, *curve.time], [0, *(x * curve.time)]))[0]
            / (0.5 - start)
            for x in (curve.rate, curve.vol**2)
        )
        return black_scholes(1, spot, 105, 0.5 - start, rate, 0, variance**0.5)

    assert_allclose(
        found.scenarios.pnl / -200, np.array([price(100, 0.2), price(110, 0.4)]) - price(100, 0)
    )


@pytest.mark.slow
def test_days_pass_on_dividends_and_local_vol():
    tree = jt.LocalVol([0.1, 1], [90, 110], [[0.5, 0.5], [0.3, 0.2]])
    book = BOOK[:1].assign(dividend_times="0.1;0.4", dividend_amounts="5;1", quantity=1)
    cases = pd.DataFrame({"ZZX": [0.1, 0], "vol": [0.02, 0], "days": [73, 0]})
    found = jt.risk(book, tree, scenarios=cases, **GIVEN)
    market = jt.Market(110, 0.04, 0, jt.Dividends([0.2], [1]))
    then = jt.price(
        jt.Option("call", 105, 0.3), market, jt.LocalVol([1], [90, 110], [[0.32, 0.22]])
    )
    assert_allclose(found.scenarios.pnl, [then - found.total.value, 0], atol=2e-3)


@pytest.mark.parametrize(
    ("cases", "words"),
    [
        ({"ZZX": [0.1]}, "no column of returns for QQZ"),
        ({"ZZX": [0.1], "QQZ": [None]}, "'QQZ' is blank"),
        ({"ZZX": [101.0], "QQZ": [0]}, "as a decimal or with %"),
        ({"ZZX": [-5, 0, 0], "QQZ": [0, 0, 0]}, "as a decimal or with %"),
        ({"name": ["Total"], "ZZX": [0], "QQZ": [0]}, "row of totals"),
        ({"ZZX": [0], "QQZ": [0], "days": [-1]}, "below 0"),
    ],
)
def test_bad_scenarios(cases, words):
    with pytest.raises(ValueError, match=words):
        jt.risk(BOOK, scenarios=pd.DataFrame(cases), **GIVEN)


def test_the_command_and_its_report(run, tmp_path):
    (tmp_path / "cases.csv").write_text("name;zzx %;QQZ\ncrash;-20;-10%\nrally;5,5;0,02\n")
    flags = f"{Q} {M} --scenarios {tmp_path / 'cases.csv'} --report {tmp_path / 'a.html'}"
    found = run("risk", "09", flags)[0].set_index("section")
    assert list(found.scenario["scenario"]) == ["crash", "rally"]
    assert (found.value_at_risk["tail"] == -found.pnl["scenario"].iloc[0]).all()
    assert set(found.expiry_date["expiry"].dropna()) == {"2026-05-15"}
    page = (tmp_path / "a.html").read_text()
    assert "Quote date: 2026-03-16. Rate: 4.00%" in page and "<rect" in page and "0.164" not in page
    assert (
        "theta/day" in page
        and f">{found.theta['total'] / 365:,.2f}<" in page
        and ">23,253.00<" in page
    )
    (tmp_path / "cases.csv").write_text("AAA,BBB\n0,0\n")
    assert "for ZZX, QQZ" in run("risk", "09", flags, code=2)[1]


def test_failures_are_grouped_and_all_counted(run, tmp_path):
    rows = [
        f"{name}   260515C00{strike}000,1,2.33"
        for name in ("AAA", "BBB")
        for strike in range(100, 138)
    ]
    text = "\n".join(["Symbol,Quantity,Mark", "ZZX,1,100", *rows, "ZZX   260515C00105000,x,2"])
    err = run("risk", text, f"{Q} {M} --report {tmp_path / 'a.html'}", code=1)[1]
    assert "76 rows: spot is missing: give --spot AAA=PRICE,BBB=PRICE. They are AAA 2605" in err
    assert "and 68 more" in err
    page = (tmp_path / "a.html").read_text()
    assert page.index("BBB 260515C00137000") < page.index("row 78: quantity") < page.index("<h2>")
