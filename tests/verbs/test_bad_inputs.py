"""Inputs that look sound, or nearly so, and must not give a plausible wrong number."""

import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import black_scholes

import jaxtree as jt

PUT, MARKET, TREE = jt.Option("put", 100, 1), jt.Market(100, 0.05), jt.Auto(0.2)
ZONED = pd.to_datetime(["2027-06-18"], utc=True)
DATES = {
    "zoned column": pd.Series(ZONED),
    "zoned index": ZONED,
    "categories": pd.Series(ZONED).astype("category"),
    "periods": pd.Series(pd.period_range("2027-06", periods=1, freq="M")),
    "durations": pd.Series(pd.to_timedelta([30], "D")),
    "mixed": [0.5, np.datetime64("2027-06-18")],
    "one": datetime.date(2027, 6, 18),
}


@pytest.mark.parametrize("dates", DATES.values(), ids=DATES)
def test_dates_are_not_taken_for_numbers(dates):
    with pytest.raises(ValueError, match=r"expiry must be numbers \(times are in years\)"):
        jt.Option("call", 100, dates)
    with pytest.raises(ValueError, match="times must be numbers"):
        jt.Dividends(dates, np.ones(np.size(dates)))


@pytest.mark.slow
@pytest.mark.parametrize("inner", ["piecewise", "jit", "cond"])
def test_a_payoff_that_reads_an_array_in_an_inner_program(inner):
    def payoff(spot, strike):
        def paid(spot):
            return jnp.sum(levels) + 0 * spot

        if inner == "piecewise":
            return jnp.piecewise(spot, [spot > 0], [paid, 0.0])
        return jax.jit(paid)(spot) if inner == "jit" else jax.lax.cond(spot > 0, paid, paid, spot)

    for levels in (np.array([1.0, 2]), np.array([3.0, 4]), jnp.array([5.0, 6]), jnp.ones(2)):
        found = jt.price(jt.Option(None, [0, 0], 1, payoff=payoff), MARKET, jt.CRR(0.2, 2))
        assert_allclose(found, levels.sum() * np.exp(-0.05))


def test_a_bad_input_that_contracts_share_has_no_gradient():
    def total(vol, add=jnp.sum):
        return add(jt.price(jt.Option("put", [90, 100, 110], 1), MARKET, jt.Auto(vol)))

    assert np.isnan(jax.grad(total)(-0.2)) and jax.grad(total)(-0.2, jnp.nansum) == 0
    bad, good = jax.jit(jax.grad(total))(jnp.array([[-0.2], [0.2]]))
    assert np.isnan(bad) and np.isclose(good, jax.grad(total)(0.2))
    curve = jt.VolCurve([1, 2], [0.3, 0.1])  # a calendar arbitrage
    assert np.isnan(jax.grad(total)(curve).vols).all()

    def vols(spot):
        return jt.implied_vol([5.0, 6.0], PUT, jt.Market(spot, 0.05)).vol.sum()

    assert np.isnan(jax.grad(vols)(-1.0))


@pytest.mark.slow
@pytest.mark.parametrize("double", [False, True])
def test_an_expiry_that_rounds_below_zero(double):
    def worth(expiry):
        return jt.price(jt.Option("put", 110, expiry), MARKET, TREE, errors="nan")

    with jax.enable_x64(double):
        rounded = -np.finfo(float if double else np.float32).eps.item()
        for expiry in (rounded, np.full(2, rounded), jnp.full(2, rounded)):
            assert_allclose([worth(expiry), jax.jit(worth)(expiry)], 10)
        assert np.isnan(worth(-1 / 8760))
        days = jax.lax.map(lambda i: worth(45 * (1 / 252) - i * (1 / 252)), jnp.arange(46.0))
        assert np.isfinite(days).all() and np.isclose(days[-1], 10)


def test_a_date_that_rounds_below_zero_is_today():
    option = jt.Option("put", 150, 1, jt.Bermudan([-1e-17]))
    assert_allclose(jt.price(option, MARKET, jt.CRR(0.2, 3)), 50)
    asian = jt.Option("put", 150, 1, payoff=jt.Asian("geometric", times=[-1e-17]))
    assert_allclose(jt.price(asian, MARKET, TREE), black_scholes(-1, 100, 150, 1, 0.05, 0.05, 1e-9))


def test_a_quote_a_hair_above_intrinsic_value():
    spots, put = np.linspace(60, 85, 251), jt.Option("put", 100, 1, "american")
    market = jt.Market(spots, 0.08)
    for hair in (1e-9, 1e-6, 2e-5):
        found = jt.implied_vol(100 - spots + hair, put, market)
        assert set(found.status.tolist()) == {jt.Status.NOT_IDENTIFIABLE}
    for time_value in (1e-4, 1e-3):
        found = jt.implied_vol(100 - spots + time_value, put, market)
        assert set(found.status.tolist()) <= {jt.Status.OK, jt.Status.NOT_IDENTIFIABLE}
    assert set(found.status.tolist()) == {jt.Status.OK}
