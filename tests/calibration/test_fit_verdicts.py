"""What a fit makes least, and what it says of numbers that the quotes do not settle."""

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT
from numpy.testing import assert_allclose
from oracles import black_scholes
from scipy.optimize import minimize_scalar

import jaxtree as jt

STRIKE, EXPIRY = np.tile([80.0, 90, 100, 110, 125], 3), np.repeat([0.25, 0.5, 1], 5)
CALLS, MARKET = jt.Option("call", STRIKE, EXPIRY), jt.Market(100.0, 0.04)


def quotes(vols):
    return black_scholes(1, 100, STRIKE, EXPIRY, 0.04, 0, vols)


def test_the_dax_vols_of_quantlibs_test():
    """Sepp's (2003) vols of 5 July 2002, at QuantLib's expiries in whole weeks and its rates."""
    table = pd.read_csv(ROOT / "tests" / "data" / "dax_2002.csv", comment="#")
    option = jt.Option("call", table.strike, table.days / 365)
    market = jt.Market(4468.17, table.rate)
    prices = jt.black_scholes(option, market, table.vol)
    errors = {}
    for weights in ("vol", "vega"):
        fit = jt.calibrate(
            jt.Heston(0.1, 1, 0.1, 0.5, -0.5), prices, option, market, weights=weights
        )
        assert fit.converged and fit.message == "converged"
        vols = jt.implied_vol(prices + fit.residuals, option, market).vol
        errors[weights] = np.sum((100 * (vols - table.vol.to_numpy())) ** 2)
    assert_allclose([errors["vol"], errors["vega"]], [177.2, 220.1], atol=0.1)


def test_one_vol_that_fits_vols_is_their_mean_and_moves_with_each():
    vols = np.random.default_rng(0).uniform(0.18, 0.35, 15)
    fit = jt.calibrate(jt.Auto(0.6), quotes(vols), CALLS, MARKET, weights="vol")
    assert_allclose(fit.tree.vol, vols.mean(), rtol=1e-5)
    assert_allclose(fit.residuals, quotes(fit.tree.vol) - quotes(vols), atol=1e-10)
    own, mean = ((quotes(x + 1e-6) - quotes(x - 1e-6)) / 2e-6 for x in (vols, vols.mean()))
    assert_allclose(fit.quote_vega(CALLS[7], MARKET), mean[7] / 15 / own, rtol=0.02)
    with pytest.raises(ValueError, match=r"index 0 is 1, which has no implied vol"):
        jt.calibrate(jt.Auto(0.6), np.ones(15), CALLS, MARKET, weights="vol")


def test_the_command_fits_vols(cli, tmp_path):
    flags = "--model", "bs", "--weights", "vol", "--residuals", tmp_path / "a.csv"
    assert cli("calibrate", ROOT / "examples" / "chain.csv", *flags)[0] == 0
    used = pd.read_csv(tmp_path / "a.csv").query("status == 'ok'")
    assert_allclose(used.model_iv, used.iv.mean(), rtol=1e-3)


def test_a_perfect_fit_says_what_is_left_open(cli, tmp_path):
    chain = pd.DataFrame({"kind": "call", "strike": STRIKE, "expiry": EXPIRY, "price": quotes(0.2)})
    chain.assign(exercise="european", spot=100, rate=0.04).to_csv(tmp_path / "a.csv", index=False)
    code, _, err = cli(
        "calibrate", tmp_path / "a.csv", "--model", "heston", "-o", tmp_path / "a.json"
    )
    assert code == 0 and "leave open" in err and "correlation" in err, err
    assert_allclose(jt.load_model(tmp_path / "a.json").tree.variance, 0.04, rtol=1e-3)
    for start in [(0.04, 2, 0.04, 0.5, -0.5), (0.1, 1, 0.02, 1, 0.3), (0.04, 2, 0.04, 0, 0)]:
        fit = jt.calibrate(jt.Heston(*start), quotes(0.2), CALLS, MARKET)
        assert fit.converged and fit.mse < 1e-10 and "leave open" in fit.message, fit.message


def test_a_number_that_is_stuck_is_told_from_one_that_does_not_matter():
    skewed = quotes(0.25 - 0.001 * (STRIKE - 100))
    fit = jt.calibrate(jt.Auto(jt.VolCurve([1, 2], [0.2, 0.3])), skewed, CALLS, MARKET)
    assert fit.converged and "leave open vols" in fit.message
    best = minimize_scalar(lambda vol: np.sum((quotes(vol) - skewed) ** 2), (0.2, 0.3))
    assert_allclose(fit.tree.vol.vols[0], best.x, rtol=1e-5)
    stuck = jt.calibrate(jt.Auto(1e-3), quotes(0.2)[4], CALLS[4], MARKET)
    assert not stuck.converged and "try another start" in stuck.message


def test_a_wide_miss_with_a_number_to_each_quote_blames_no_bound():
    """One call is quoted at two prices."""
    calls = CALLS[np.array([2, 2])]
    fit = jt.calibrate(jt.Auto(jt.VolCurve([0.1, 0.25], [0.2, 0.2])), [4.0, 5.0], calls, MARKET)
    assert not fit.converged and "miss the quotes" in fit.message and "range" not in fit.message


@pytest.mark.parametrize("spot", [3.1, 3.7])
def test_a_wrong_yield_is_seen_with_no_strike_near_spot(spot):
    strike, sign = np.tile([2.5, 5.0], 4), np.repeat([1, -1, 1, -1], 2)
    expiry, kind = np.repeat([0.5, 1.0], 4), np.where(sign > 0, "call", "put")
    mid = black_scholes(sign, spot, strike, expiry, 0.04, 0.05, 0.8)
    terms = {"kind": kind, "strike": strike, "expiry": expiry, "exercise": "european"}
    chain = pd.DataFrame(terms | {"bid": mid - 0.005, "ask": mid + 0.005, "spot": spot})
    for carry, is_wrong in ((0.0, True), (0.05, False)):
        found = jt.calibrate_chain(chain.assign(rate=0.04, dividend_yield=carry), model="bs")
        assert any("parity contradicts" in str(note) for note in found.notes) == is_wrong


@pytest.mark.parametrize("lacking", [["price"], ["bid", "ask"], ["exercise"]])
def test_a_frame_that_read_chain_did_not_give_is_read_as_its_file(tmp_path, lacking):
    chain = jt.read_chain(ROOT / "examples" / "chain.csv").drop(columns=[*lacking, "expiry_input"])
    chain.to_csv(tmp_path / "a.csv", index=False)
    found, saved = (jt.calibrate_chain(x, "bs") for x in (chain, jt.read_chain(tmp_path / "a.csv")))
    assert_allclose(found.model.tree.vol, saved.model.tree.vol, rtol=1e-6)
    assert found.model.fit["quotes"] == saved.model.fit["quotes"]
