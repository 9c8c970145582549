"""`jt.greeks` gives a number to hedge with, where a lattice's own slope is none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxtree as jt

MARKET = jt.Market(100, 0.05)


def cash_call(level, vol=0.2, rate=0.05):
    return 100 * np.exp(-rate) * norm.cdf((np.log(100 / level) + rate) / vol - vol / 2)


def slope(function, at, step=1e-4):
    return (function(at + step) - function(at - step)) / (2 * step)


@pytest.mark.parametrize(
    "tree", [jt.CRR(0.2), pytest.param(jt.Trinomial(0.2, 100), marks=pytest.mark.slow)]
)
def test_a_named_trees_digital(tree):
    option = jt.Option("call", 110, 1, payoff=jt.CashOrNothing(100))
    found = jt.greeks(option, MARKET, tree)
    assert_allclose(found.vega, slope(lambda x: cash_call(110, vol=x), 0.2), rtol=1e-4)
    assert_allclose(found.rho, slope(lambda x: cash_call(110, rate=x), 0.05), rtol=1e-4)
    assert_allclose(found.price, jt.price(option, MARKET, tree), rtol=1e-10)


@pytest.mark.slow
def test_a_named_trees_barrier_and_its_exact_slope():
    option = jt.Option("call", 100, 1, barrier=jt.Barrier("out", upper=130))
    assert_allclose(jt.greeks(option, MARKET, jt.CRR(0.2)).vega, -26.7, atol=0.05)

    def price(vol):
        return jt.price(option, MARKET, jt.CRR(vol))

    assert_allclose(jax.grad(price)(0.2), slope(price, 0.2, 1e-7), rtol=1e-5)


def test_theta_of_a_short_call_in_float32():
    call, market = (
        jt.Option("call", 100, 0.00382, "american"),
        jt.Market(101.428, -0.002144, -0.000393),
    )
    with jax.enable_x64(False):
        assert_allclose(jt.greeks(call, market, jt.Auto(0.0799)).theta, -0.264, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("exercise", ["european", "american"])
def test_the_slope_in_a_dividend_of_zero(exercise):
    def price(amount):
        market = jt.Market(100, 0.05, dividends=jt.Dividends([0.5], amount[None]))
        return jt.price(jt.Option("put", 100, 1, exercise), market, jt.Auto(0.2))

    rise = (price(jnp.array(0.02)) - price(jnp.array(0.01))) / 0.01
    assert_allclose(jax.grad(price)(jnp.array(0.0)), rise, rtol=0.01)


@pytest.mark.slow
def test_a_payoffs_jump_moves_with_its_level():
    def price(level, exercise):
        pays = lambda spot, strike: jnp.where(spot > level, 100.0, 0.0)  # noqa: E731
        return jt.price(jt.Option("call", 100, 1, exercise, payoff=pays), MARKET, jt.Auto(0.2))

    assert_allclose(jax.grad(price)(110.0, "european"), slope(cash_call, 110), rtol=1e-3)
    touch = lambda x: jt.Option("call", x, 1, "american", payoff=jt.CashOrNothing(100))  # noqa: E731
    rise = slope(lambda x: jt.price(touch(x), MARKET, jt.Auto(0.2)), 110, 0.1)
    assert_allclose(jax.grad(price)(110.0, "american"), rise, rtol=0.01)


@pytest.mark.slow
def test_a_rho_that_cannot_be_trusted_is_refused():
    put, market = jt.Option("put", 100, 10, "american"), jt.Market(100, 1e-7, -0.02)
    assert np.isfinite(jt.price(put, market, jt.Auto(1.0)))
    with pytest.raises(ValueError, match="rho"):
        jt.greeks(put, market, jt.Auto(1.0))
