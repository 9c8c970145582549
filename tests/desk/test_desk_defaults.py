"""With no option given, a desk gets the right number or a refusal."""

import warnings

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from conftest import table
from numpy.testing import assert_allclose
from oracles import black_scholes

import jaxtree as jt

DAY = 1 / 365
PUT = {"kind": "put", "exercise": "european", "spot": 100.0, "strike": 80.0, "expiry": 20 * DAY}
PUT |= {"rate": 0.04, "quantity": -100, "multiplier": 100}


def test_a_mark_of_zero_has_risk_like_one_of_a_cent():
    zero, cent = (
        jt.risk(pd.DataFrame([PUT | {"price": x}]), spot_shocks=[-0.2], vol_shocks=[0])
        for x in (0.0, 0.01)
    )
    assert 0.8 < zero.pnl.iloc[0, 0] / cent.pnl.iloc[0, 0] < 1 and zero.total.value == 0


def test_currencies_are_not_added():
    book = pd.DataFrame([PUT, PUT]).assign(vol=0.5, currency=["JPY", "USD"], quantity=[3, 1])
    found, each = jt.risk(book), 100 * black_scholes(-1, 100, 80, 20 * DAY, 0.04, 0, 0.5)
    assert_allclose(found.by_currency.value[["JPY", "USD"]], [3 * each, each])
    assert np.isnan(found.total.value) and found.total.positions == 2
    assert_allclose(found.pnl.loc["JPY"], 3 * found.pnl.loc["USD"])
    with pytest.raises(ValueError, match="each currency"):
        jt.risk(book, scenarios=pd.DataFrame({"return": [0.1]}))
    explained = jt.explain(book, book.assign(vol=0.6))
    assert np.isnan(explained.total.pnl)
    assert_allclose(explained.by_currency.pnl["JPY"], 3 * explained.by_currency.pnl["USD"])


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_a_warning_is_a_python_warning_that_names_keywords(frame):
    book = frame([PUT | {"vol": 0.3, "underlying": "ACME"}])
    with pytest.warns(jt.JaxtreeWarning, match="ZZX") as caught:
        jt.price_table(book, spot={"ACME": 100, "ZZX": 3})
    assert not any("--" in str(each.message) for each in caught)
    with warnings.catch_warnings(action="error"):
        jt.price_table(book)


def test_a_dividend_finds_its_symbol(run, tmp_path):
    (tmp_path / "paid.csv").write_text("underlying,date,amount\nBF.B,2026-04-01,2\n")
    flags = "--quote-date 2026-03-16 --rate 0 --exercise european --dividend-model escrowed"
    book = "symbol,spot,vol\nBF.B  260417C00090000,92,0.3\n"
    found, _ = run("price", book, f"{flags} --dividends {tmp_path / 'paid.csv'}")
    assert_allclose(found.price, black_scholes(1, 90, 90, 32 * DAY, 0, 0, 0.3))


def test_a_near_miss_stops_the_rows_that_it_may_mean():
    book = pd.DataFrame([PUT, PUT]).assign(vol=0.3, underlying=["ACME", "BOLT"])
    events = table("underlying,time,move\nACEM,0.01,0.08\n,0.02,0.01")
    status = jt.price_table(book, events=events).status
    assert "ACEM" in status[0] and status[1] == "ok"


def test_a_preferred_share_gives_no_spot_to_the_common():
    share = {"kind": "stock", "underlying": "TpC", "spot": 20.0, "quantity": 1}
    book = pd.DataFrame([share, PUT | {"underlying": "TPC", "spot": np.nan, "vol": 0.3}])
    status = jt.risk(book).positions.status
    assert status[0] == "ok" and "spot" in status[1]


@pytest.mark.parametrize(("day", "nights"), [("07", 1), ("08", 4), ("09", 0), ("12", 1)])
def test_exercise_settles_on_the_banks_days(day, nights):
    put = PUT | {"exercise": "american", "spot": 60, "strike": 100, "expiry": "2026-12-18"}
    found = jt.early_exercise(pd.DataFrame([put | {"vol": 0.3}]), quote_date=f"2026-10-{day}")
    assert_allclose(found.gain, 100 * 0.04 * nights * DAY, atol=3e-4)


def test_two_boundaries_give_the_nearer_critical_spot():
    put = PUT | {"exercise": "american", "strike": 100, "expiry": 1.0, "rate": -0.005, "vol": 0.2}
    book = pd.DataFrame([put, put]).assign(spot=[55, 65], dividend_yield=-0.01)
    assert_allclose(jt.early_exercise(book).critical_spot, [56.5, 60.9], atol=0.3)


@pytest.mark.slow
def test_tables_are_in_float64():
    call = PUT | {"kind": "call", "exercise": "american", "strike": 100, "vol": 0.3}
    book = pd.DataFrame([call | {"dividend_times": DAY / 24, "dividend_amounts": 1.0}])
    exact = jt.price_table(book, greeks=True).gamma[0]
    with jax.enable_x64(False):
        found = jt.price_table(book, greeks=True).gamma[0], jt.risk(book).total.gamma / -1e4
    assert_allclose(found, exact, rtol=1e-9)


def test_a_position_that_expires_today_asks_for_the_time():
    book = pd.DataFrame([PUT | {"strike": 100, "expiry": "2026-03-20", "price": 0.4}])
    assert "time of day" in jt.risk(book, quote_date="2026-03-20").positions.status[0]
    assert jt.risk(book, quote_date="2026-03-20 10:00").failed.empty


def test_a_shares_flex_option_settles_at_the_close(run):
    flags = "--quote-date 2026-03-20T12:00 --rate 0"
    found, _ = run("price", "symbol,spot,vol\n2SPY  260320C00600000,600,0.2\n", flags)
    assert_allclose(found.price, black_scholes(1, 600, 600, DAY / 6, 0, 0, 0.2))


@pytest.mark.parametrize(("exchange", "close"), [("XNYS", 960), ("XETR", 1050), ("XJPX", 930)])
def test_an_event_counts_until_the_exchanges_own_close(exchange, close):
    moments = [np.datetime64("2026-03-17") + np.timedelta64(close + x, "m") for x in (-1, 1)]
    clocks = [jt.Clock.trading("2026-03-16", exchange=exchange, events={x: 0.05}) for x in moments]
    assert_allclose([clock.events[0] for clock in clocks], [DAY, 2 * DAY])


def test_a_year_whose_holidays_are_unknown_is_refused():
    with pytest.raises(ValueError, match="runs from"):
        jt.Clock.trading("2012-03-16", exchange="XETR")
