"""Contracts at the edges of their methods, against formulas, quadrature and fine grids."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import absorbed_normal_put, after_one_dividend, black_scholes

import jaxtree as jt

C, slow = jt.Convertible, pytest.mark.slow


@pytest.mark.slow
def test_a_seasoned_asians_greeks_in_float32():
    asian = jt.Asian(times=np.arange(1, 31) / 365, past_count=220, past_average=100)
    inputs = jt.Option("call", 100, 30 / 365, payoff=asian), jt.Market(100, 0.04), jt.Auto(0.2)
    with jax.enable_x64(False):
        assert_allclose(jt.greeks(*inputs).vega, 0.8092, atol=1e-3)


@pytest.mark.slow
def test_an_asian_that_averages_late():
    strikes, market, tree = np.geomspace(16, 400, 33), jt.Market(100, 0.04), jt.Auto(0.5)
    late = jt.Option("put", strikes, 5, payoff=jt.Asian(times=4 + np.arange(1, 13) / 12))
    found = jt.greeks(late, market, tree)
    assert_allclose(found.price[0], 0.3468, atol=5e-4)
    assert (found.delta < 0).all() and (found.gamma > 0).all()
    at_once = jt.Option("put", strikes, 5, payoff=jt.Asian(times=np.full(12, 5.0)))
    exact = black_scholes(-1, 100, strikes, 5, 0.04, 0, 0.5)
    assert_allclose(jt.price(at_once, market, tree), exact, atol=1e-3)


@pytest.mark.slow
def test_a_local_vol_under_which_spot_reaches_zero():
    spots, strikes = np.array([86, 20, 40, 60, 86, 120.0]), np.array([70, 30, 30, 70, 20, 70.0])
    tree = jt.ParametricVol(lambda spot, time, size: size / spot, 35.0, periods=1)
    found = jt.price(jt.Option("put", strikes, 3), jt.Market(spots, 0.04, 0.01), tree)
    assert_allclose(found, absorbed_normal_put(spots, strikes, 3, 0.04, 0.01, 35), atol=2e-3)
    assert_allclose(found[0], 13.2792, atol=5e-4)


@slow
@pytest.mark.parametrize("amount", [10, 50])
@pytest.mark.parametrize("time", [0.99, 0.9999])
def test_a_huge_dividend_just_before_expiry(time, amount):
    strikes = np.array([5, 10, 20, 40, 60, 80, 100.0])
    market = jt.Market(100, 0.06, 0, jt.Dividends([time], [amount]))
    exact = [after_one_dividend(100, strike, 1, 0.06, 0.3, time, amount) for strike in strikes]
    assert_allclose(jt.price(jt.Option("call", strikes, 1), market, jt.Auto(0.3)), exact, atol=1e-3)


@slow
def test_a_call_that_ties_with_redemption():
    bond = C(100, 1, 5, call_start=3, call_price=[99.99, 100, 100.01, 1e4], credit_spread=0.05)
    *found, uncallable = jt.price(bond, jt.Market(40, 0.04), jt.Auto(0.3))
    assert_allclose(found, 67.99, atol=0.02)
    assert_allclose(uncallable, 67.922, atol=1e-3)  # by formula; the model puts the others above it


@pytest.mark.slow
def test_a_call_is_no_favour_to_the_holder():
    """Unguarded, a bond that is sure to be called would escape three years of its spread."""
    coupons, market = (np.arange(1, 6.0), 12), jt.Market([20, 60], 0.04)
    bond = C(100, 1, 5, *coupons, call_start=3, call_price=[[100], [1e4]], credit_spread=0.05)
    found, uncallable = jt.price(bond, market, jt.Auto(0.3))
    assert (found < uncallable + 0.105).all()


@pytest.mark.slow
def test_a_soft_call_that_is_about_to_open():
    bond = C(100, 1, 4, call_start=1 / 365, call_price=100, call_trigger=130, credit_spread=0.03)
    found = jt.greeks(bond, jt.Market(129, 0.04), jt.Auto(0.4))
    assert_allclose(found.price, 129.535, atol=0.01)
    assert_allclose(found.gamma, 0.045, atol=2e-3)


@slow
def test_a_soft_calls_vega_in_float32():
    terms = {"call_start": 1, "call_price": 100, "call_trigger": 130, "credit_spread": 0.03}
    bond, market = C(100, 1, 3.3, np.arange(8) / 2 - 0.2, 1, **terms), jt.Market(100, 0.04)
    with jax.enable_x64(False):
        found = jt.greeks(bond, market, jt.Auto([0.5, 0.1])).vega
    assert_allclose(found[0], 36.43, atol=0.3)
    higher, lower = (jt.price(bond, market, jt.Auto(vol)) for vol in (0.105, 0.095))
    assert_allclose(found[1], (higher - lower) / 0.01, rtol=0.01)


def test_a_compound_whose_expiries_meet():
    inner = jt.Option("put", 100, 1 + np.array([0, 1e-9, 1e-6]), "american")
    outer = jt.Option("put", 33.21, 1, payoff=jt.Compound(inner))
    assert_allclose(jt.price(outer, jt.Market(83.5, 0.01, 0.05), jt.Auto(0.6)), 11.977, atol=1e-3)


@slow
def test_an_exercised_compound_ages_as_its_inner_option():
    inner, market, tree = jt.Option("call", 100, 2), jt.Market(100, 0.08), jt.Auto(0.3)
    found = jt.greeks(jt.Option("put", [90, 95], 1, "american", jt.Compound(inner)), market, tree)
    assert_allclose(found.theta, -jt.greeks(inner, market, tree).theta, rtol=1e-3)


def test_float32_meets_each_of_some_close_dividends_once():
    gaps = np.linspace(0, 3e-6, 64)[:, None]
    market = jt.Market(100, 0.05, 0, jt.Dividends(0.5 + gaps * np.arange(3), [2, 2, 2]))
    with jax.enable_x64(False):
        assert np.ptp(jt.price(jt.Option("put", 100, 1, "american"), market, jt.Auto(0.3))) < 1e-3


@slow
def test_gamma_in_float32_hours_before_a_dividend():
    market = jt.Market(100, 0.05, 0, jt.Dividends(np.geomspace(1e-8, 0.01, 64)[:, None], [1]))
    inputs = jt.Option("put", 110, 1, "american"), market, jt.Auto(0.25)
    with jax.enable_x64(False):
        single = jt.greeks(*inputs).gamma
    errors = np.abs(np.asarray(single) / np.asarray(jt.greeks(*inputs).gamma) - 1)
    minutes = 525_600 * market.dividends.times[:, 0]  # rounding is at its worst at about ten
    assert (errors < np.where((minutes > 1) & (minutes < 60), 0.15, 0.05)).all()


def test_float32_refuses_a_grid_that_it_cannot_hold():
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"vol is 0\.0001: float32"):
        jt.price(jt.Option("call", 100, 1, payoff=jt.Asian()), jt.Market(100, 0), jt.Auto(1e-4))
