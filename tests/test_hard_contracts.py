"""Contracts at the edges of their methods, against formulas, quadrature and fine grids."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import absorbed_normal_put, after_one_dividend, black_scholes

import jaxtree as jt

C, slow = jt.Convertible, pytest.mark.slow
pinned = pytest.mark.xfail(strict=True, reason="it waits for the dated lattice")


def test_a_seasoned_asians_greeks_in_float32():
    asian = jt.Asian(times=np.arange(1, 31) / 365, past_count=220, past_average=100)
    inputs = jt.Option("call", 100, 30 / 365, payoff=asian), jt.Market(100, 0.04), jt.Auto(0.2)
    with jax.enable_x64(False):
        assert_allclose(jt.greeks(*inputs).vega, 0.8092, atol=1e-3)


def test_an_asian_that_averages_late():
    strikes, market, tree = np.geomspace(16, 400, 33), jt.Market(100, 0.04), jt.Auto(0.5)
    late = jt.Option("put", strikes, 5, payoff=jt.Asian(times=4 + np.arange(1, 13) / 12))
    found = jt.greeks(late, market, tree)
    assert_allclose(found.price[0], 0.3468, atol=5e-4)
    assert (found.delta < 0).all() and (found.gamma > 0).all()
    at_once = jt.Option("put", strikes, 5, payoff=jt.Asian(times=np.full(12, 5.0)))
    exact = black_scholes(-1, 100, strikes, 5, 0.04, 0, 0.5)
    assert_allclose(jt.price(at_once, market, tree), exact, atol=1e-3)


def test_a_local_vol_under_which_spot_reaches_zero():
    spots, strikes = np.array([86, 20, 40, 60, 86, 120.0]), np.array([70, 30, 30, 70, 20, 70.0])
    tree = jt.ParametricVol(lambda spot, time, size: size / spot, 35.0, periods=1)
    found = jt.price(jt.Option("put", strikes, 3), jt.Market(spots, 0.04, 0.01), tree)
    assert_allclose(found, absorbed_normal_put(spots, strikes, 3, 0.04, 0.01, 35), atol=2e-3)
    assert_allclose(found[0], 13.2792, atol=5e-4)


@pytest.mark.parametrize("amount", [10, 50])
@pytest.mark.parametrize("time", [0.99, 0.9999])
def test_a_huge_dividend_just_before_expiry(time, amount):
    strikes = np.array([5, 10, 20, 40, 60, 80, 100.0])
    market = jt.Market(100, 0.06, 0, jt.Dividends([time], [amount]))
    exact = [after_one_dividend(100, strike, 1, 0.06, 0.3, time, amount) for strike in strikes]
    assert_allclose(jt.price(jt.Option("call", strikes, 1), market, jt.Auto(0.3)), exact, atol=1e-3)
