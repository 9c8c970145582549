"""A saved model knows its underlying and its date."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import black_scholes

import jaxtree as jt

DAY, FITTED = 1 / 365, "2026-03-16"
CALL = {"kind": "call", "exercise": "european", "strike": 100.0, "expiry": "2026-03-27"}


def on(day, model, **more):
    book = pd.DataFrame([CALL | {"quote_date": f"2026-03-{day}"} | more])
    return jt.price_table(book, model=model).iloc[0]


@pytest.mark.parametrize("day", range(16, 27))
def test_events_dividends_and_curves_keep_their_dates(day):
    vols = jt.VolCurve([4 * DAY, 11 * DAY], np.sqrt([0.09, (0.09 * 4 + 0.04 * 7) / 11]))
    rates = jt.Curve([4 * DAY, 11 * DAY], [0.08, (0.08 * 4 + 0.02 * 7) / 11])
    paid = jt.Dividends([6 * DAY], [0.03], "proportional")
    tree = jt.Auto(vols, clock=jt.Clock([2 * DAY], [0.08]))
    model = jt.Model(tree, jt.Market(100, rates, dividends=paid), FITTED)
    early, late = max(20 - day, 0) * DAY, min(27 - day, 7) * DAY
    variance = 0.09 * early + 0.04 * late + 0.08**2 * (day < 18)
    spot, interest = 97 if day < 22 else 100, 0.08 * early + 0.02 * late
    exact = black_scholes(1, spot, 100, 1, interest, 0, np.sqrt(variance))
    assert_allclose(on(day, model).price, exact, atol=1e-6)


def test_an_event_that_has_passed_is_gone(tmp_path):
    tree = jt.Auto(0.25, clock=jt.Clock([2 * DAY], [0.08]))
    jt.save_model(tmp_path / "m.json", tree, jt.Market(100, 0.04), quote_date=FITTED)
    model = jt.load_model(tmp_path / "m.json")
    assert_allclose(on(19, model).price, 1.52, atol=5e-3)
    assert "later day" in on(13, model).status


@pytest.mark.parametrize("name", ["surface", "svi", "local-vol"])
@pytest.mark.slow
def test_a_fitted_smile_keeps_its_expiries_dates(name):
    strike, days = np.meshgrid(np.arange(90.0, 111, 2.5), [10, 40, 100])
    variance = (0.16 * 10 + 0.04 * (days - 10)) * DAY
    price = black_scholes(1, 100, strike, 1, 0, 0, np.sqrt(variance)).ravel()
    chain = pd.DataFrame({"strike": strike.ravel(), "expiry": days.ravel() * DAY, "price": price})
    chain = chain.assign(kind="call", exercise="european", spot=100, rate=0.0)
    chain = pd.concat([chain, chain.assign(kind="put", price=price + chain.strike - 100)])
    chain = chain.assign(bid=np.nan, ask=np.nan)
    model = jt.calibrate_chain(chain, name).model._replace(quote_date=FITTED)
    exact = black_scholes(1, 100, 100, 28 * DAY, 0, 0, 0.2 if name == "local-vol" else 0.07**0.5)
    assert_allclose(on(28, model, expiry="2026-04-25").price, exact, atol=0.03)


def test_a_model_prices_no_other_underlying_unless_told(run, tmp_path):
    path = tmp_path / "acme.json"
    jt.save_model(path, jt.Auto(0.3), jt.Market(100, 0.04), underlying="ACME")
    book = (
        "underlying,kind,exercise,strike,expiry\nacme,put,european,100,1\nMSFT,put,european,400,1"
    )
    found, _ = run("price", book, f"--model {path}", code=1)
    assert found.status[0] == "ok" and "--model-for MSFT" in found.status[1]
    found, _ = run("price", book, f"--model {path} --model-for MSFT")
    assert_allclose(found.price, black_scholes(-1, 100, found.strike, 1, 0.04, 0, 0.3))


def test_a_fit_keeps_the_name_of_its_chain():
    chain = jt.read_chain("examples/chain.csv").assign(underlying="ACME")
    model = jt.calibrate_chain(chain, "bs").model
    assert model.underlying == "ACME"
    assert "model_for=" in on(16, model._replace(quote_date=None), underlying="MSFT").status
