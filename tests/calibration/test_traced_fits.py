"""`calibrate` under `jit`, `vmap` and `grad`, and its fits of the market's numbers."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import black_scholes
from scipy.optimize import least_squares

import jaxtree as jt

slow = pytest.mark.slow
STRIKE, EXPIRY = np.tile([80.0, 90, 100, 110, 125], 3), np.repeat([0.25, 0.5, 1], 5)
CALLS, MARKET = jt.Option("call", STRIKE, EXPIRY), jt.Market(100.0, 0.04, 0.01)
HELD, DRAW = jt.Option("put", 97, 0.4), np.random.default_rng(0)
NUDGE = DRAW.normal(size=15)


def exact(vol, carry=0.0):
    return black_scholes(1, 100, STRIKE, EXPIRY, 0.04, carry, vol)


QUOTES = exact(0.25 - 0.001 * (STRIKE - 100) + DRAW.normal(0, 0.003, 15), 0.01)


def numbers(fit):
    return jnp.hstack(jax.tree.leaves((fit.tree, fit.market)))


def assert_slopes(function, slopes, steps=(3e-3, 1e-4)):
    """Against bumps and plain refits, in the quotes and in the rate.

    A search stops about 1e-7 from its optimum, and a bump must move the optimum far more than that.
    """
    bumped = [
        (function(QUOTES + x * NUDGE, 0.04 + y) - function(QUOTES - x * NUDGE, 0.04 - y)) / 2
        for x, y in np.diag(steps)
    ]
    found = [slopes[0] @ NUDGE, slopes[1]]
    assert_allclose(found, np.divide(bumped, steps), rtol=2e-3, atol=1e-7)


def test_the_markets_numbers_are_fitted():
    fit = jt.calibrate(jt.Auto(0.4), QUOTES, CALLS, MARKET, fit=["vol", "market.dividend_yield"])
    best = least_squares(lambda x: exact(*x) - QUOTES, [0.2, 0], ftol=1e-14, xtol=1e-14).x
    assert_allclose([fit.tree.vol, fit.market.dividend_yield], best, atol=1e-7)
    assert list(fit.standard_errors) == ["vol", "market.dividend_yield"]
    assert_allclose(jt.price(CALLS, fit.market, fit.tree) - QUOTES, fit.residuals, atol=1e-10)
    for twin in (pickle.loads(pickle.dumps(fit)), jax.tree.map(lambda x: x, fit)):
        assert twin.market.dividend_yield == fit.market.dividend_yield and twin.converged
    with pytest.raises(ValueError, match=r"no market\.vol to fit: choose from vol, market\.spot"):
        jt.calibrate(jt.Auto(0.4), QUOTES, CALLS, MARKET, fit="market.vol")
    with pytest.raises(ValueError, match="use weights='vega'"):
        jt.calibrate(jt.Auto(0.4), QUOTES, CALLS, MARKET, fit="market.rate", weights="vol")


@slow
def test_a_curve_and_dividends_are_fitted():
    def market(rates, amounts):
        paid = jt.Dividends([0.1, 0.4, 0.8], amounts, "escrowed")
        return jt.Market(100.0, jt.Curve([0.25, 1], rates), dividends=paid)

    quotes = jt.price(CALLS, market([0.03, 0.05], [1, 0.5, 2]), jt.Auto(0.2))
    names = ["vol", "market.rate", "market.dividends"]
    fit = jt.calibrate(jt.Auto(0.3), quotes, CALLS, market([0.04] * 2, [1] * 3), fit=names)
    assert_allclose(
        numbers(fit), [0.2, 100, 0.25, 1, 0.03, 0.05, 0, 0.1, 0.4, 0.8, 1, 0.5, 2], 1e-5
    )


def test_a_model_that_cannot_be_traced_is_refused_by_name():
    for tree in (
        jt.LocalVol([1.0], [100.0], [[0.2]]),
        jt.SVI([1], [104], [0.04], [0], [0], [0], [1]),
    ):
        with pytest.raises(ValueError, match=f"{type(tree).__name__} cannot be fitted under jit"):
            jax.jit(lambda quotes, tree=tree: jt.calibrate(tree, quotes, CALLS, MARKET))(QUOTES)


def test_a_batch_in_float32_with_one_that_fails():
    def fitted(quotes):
        fit = jt.calibrate(jt.Auto(0.4), quotes, CALLS, MARKET)
        return fit.tree.vol, fit

    batch = np.stack([QUOTES, np.nan * QUOTES, 1.1 * QUOTES, 1000 + QUOTES]).astype(np.float32)
    with jax.enable_x64(False):
        (_, fits), slopes = jax.vmap(jax.jit(jax.value_and_grad(fitted, has_aux=True)))(batch)
    assert isinstance(fits, jt.Fit) and fits.tree.vol.dtype == np.float32
    assert fits.converged.tolist() == [True, False, True, False] and np.isnan(slopes[1::2]).all()
    for row in (0, 2):
        plain = fitted(batch[row])[1]
        for name in ("residuals", "mse", "iterations"):
            assert_allclose(getattr(fits, name)[row], getattr(plain, name), rtol=1e-6)
        assert_allclose(fits.tree.vol[row], plain.tree.vol, rtol=1e-6)
        assert_allclose(fits.standard_errors["vol"][row], plain.standard_errors["vol"], rtol=1e-6)
        vega = jt.greeks(HELD, MARKET, plain.tree).vega
        assert_allclose(slopes[row] * vega, plain.quote_vega(HELD, MARKET), rtol=1e-4)


HESTON = jt.Heston(0.05, 2.0, 0.05, 0.5, -0.5)
CASES = {
    "yield": (jt.Auto(0.4), {"fit": ["vol", "market.dividend_yield"], "weights": "vega"}),
    "vols": (jt.Auto(0.4), {"weights": "vol"}),
    "named": (jt.CRR(0.004, 30), {"weights": "spread", "bid": QUOTES * 0.9, "ask": QUOTES * 1.1}),
    "brogi": (jt.Brogi(0.2, 0.02, 100.0, 30), {}),
    "bound": (HESTON, {"bounds": {"reversion": (1, 3), "correlation": (-0.3, 0.3)}}),
}


@slow
@pytest.mark.parametrize("case", CASES)
def test_traced_fits_equal_plain_ones_and_their_slopes_equal_refits(case):
    tree, terms = CASES[case]

    def value(quotes, rate):
        fit = jt.calibrate(tree, quotes, CALLS, dataclasses.replace(MARKET, rate=rate), **terms)
        return numbers(fit) @ np.linspace(1, 2, len(numbers(fit))) + fit.mse, fit

    (_, fit), slopes = jax.jit(jax.value_and_grad(value, (0, 1), has_aux=True))(QUOTES, 0.04)
    plain = value(QUOTES, 0.04)[1]
    assert fit.converged and plain.converged and fit.converged.shape == ()
    assert_allclose(numbers(fit), numbers(plain), rtol=1e-6, atol=1e-9)
    assert case != "bound" or abs(plain.tree.correlation + 0.3) < 1e-7
    assert_slopes(lambda *x: value(*x)[0], slopes)


@slow
def test_a_surface_under_jit_vmap_and_grad():
    sides = {"bid": QUOTES - 0.05, "ask": QUOTES + 0.05}

    def value(quotes, rate, option=CALLS):
        market = dataclasses.replace(MARKET, rate=rate)
        fit = jt.calibrate(jt.VolSurface(), quotes, option, market, **sides)
        return jt.price(HELD, market, fit.tree), fit

    # The second has no vol at its first expiry, and the third none at all.
    batch = np.stack([QUOTES, np.where(EXPIRY < 0.3, 1000, QUOTES), 1000 + QUOTES])
    both = jax.vmap(jax.value_and_grad(value, (0, 1), has_aux=True), (0, None, None))
    with jax.enable_x64(False):
        (prices, fits), slopes = jax.jit(both)(batch, 0.04, CALLS)
    assert fits.converged.tolist() == [True, True, False] and np.isnan(prices[2])
    assert_allclose(prices[:2], [value(quotes, 0.04)[0] for quotes in batch[:2]], rtol=5e-6)
    assert_allclose(fits.residuals[0], value(QUOTES, 0.04)[1].residuals, atol=3e-5)
    assert_slopes(lambda *x: value(*x)[0], [x[0] for x in slopes], (1e-6, 1e-6))
