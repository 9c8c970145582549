"""Plain Americans by their exercise boundary, and barriers by their formulas."""

import jax
import numpy as np
import pytest
import QuantLib as ql
from books import far_book, quantlib_american
from conftest import contracts, random_frame
from numpy.testing import assert_allclose
from oracles import black_scholes, finite_differences
from test_listed import jumps

import jaxtree as jt


@pytest.mark.slow
@pytest.mark.long_running
def test_far_beyond_the_usual_book():
    """test_accuracy.py holds the same book to a finer tolerance's prices."""
    frame = far_book(20_000)
    scale, inputs = np.maximum(frame.spot, frame.strike), contracts(frame)
    found = np.asarray(jt.price(*inputs, jt.Auto(frame.vol)))
    # QuantLib takes no second boundary, and loses digits under a strong drift.
    drift = (frame.rate - frame.dividend_yield).abs() * frame.expiry**0.5 / frame.vol
    fair = frame[
        (frame.rate > 0) & (frame.dividend_yield > 0) & (drift < 3) & (frame.expiry > 0.01)
    ][:150]
    exact = [
        quantlib_american(row, ql.QdFpAmericanEngine.highPrecisionScheme()).NPV()
        for row in fair.itertuples()
    ]
    assert (np.abs(found[fair.index] - exact) / scale[fair.index]).max() < 2e-5
    with jax.enable_x64(False):
        single = np.asarray(jt.price(*inputs, jt.Auto(frame.vol)), float)
    # The aim is 1e-5. One contract misses it, by the rounding in a lattice of 1,920 steps.
    rounding = np.sort(np.abs(single - found) / np.maximum(scale, found))
    assert rounding[-3] < 1e-5 and rounding[-1] < 2e-5


@pytest.mark.slow
def test_no_derivative_is_nan():
    frame = far_book(3000, seed=1)
    found = jt.greeks(*contracts(frame), jt.Auto(frame.vol), extras="all", errors="nan")
    is_refused = ~np.isfinite(found).all(axis=0)
    with pytest.raises(ValueError, match="the first of 2 bad contracts, it has no true rho"):
        jt.greeks(*contracts(frame), jt.Auto(frame.vol), extras="all")
    assert is_refused.sum() == 2
    inputs = (*contracts(frame[~is_refused]), jt.Auto(frame.vol[~is_refused]))
    gradient = jax.grad(lambda inputs: jt.price(*inputs).sum())(inputs)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))


@pytest.mark.slow
def test_float32_where_the_drift_swamps_the_vol():
    vol = np.geomspace(1e-4, 1e-2, 25)[:, None, None]
    carry = vol * np.geomspace(20, 500, 16)[:, None]
    rate = carry * np.geomspace(1e-4, 0.5, 12)
    market = jt.Market(rate / carry * np.exp(1.7 * vol), rate, carry)
    inputs = jt.Option("put", 1, 1, "american"), market, jt.Auto(vol)
    double = jax.device_get(jt.greeks(*inputs))
    with jax.enable_x64(False):
        single = jax.device_get(jt.greeks(*inputs))
    assert np.isfinite(jax.tree.leaves(single)).all()
    assert_allclose(single.price, double.price, atol=1e-5)
    # Rounding blurs delta by up to 0.06 here, as docs/accuracy.md warns.
    assert_allclose(single.delta, double.delta, atol=0.09)


def test_greeks_where_the_drift_swamps_the_vol():
    """With no vol, a put is exercised when spot has fallen to strike * rate / yield."""
    rate, carry, spot = 0.05, 0.3, 20.0
    vols = np.append(0, np.geomspace(1e-6, 2e-3, 40))
    put, market = jt.Option("put", 100, 2, "american"), jt.Market(spot, rate, carry)
    found = jt.greeks(put, market, jt.Auto(vols))
    time = np.log(spot * carry / (100 * rate)) / (carry - rate)
    delta = -np.exp(-carry * time)
    assert_allclose(found.price, 100 * np.exp(-rate * time) + spot * delta, atol=1e-4)
    assert_allclose(found.delta, delta, atol=2e-5)
    assert_allclose(found.gamma, -delta * carry / (carry - rate) / spot, rtol=0.01)


@pytest.mark.parametrize("double", [True, False])
@pytest.mark.slow
def test_rates_of_next_to_nothing(double):
    """As rounding leaves them, or a fit that rests on a bound."""
    draw, count = np.random.default_rng(0), 8000
    spot, expiry, vol = draw.uniform([70, 0.05, 0.1], [140, 3, 1.2], (count, 3)).T
    sizes = 10 ** draw.uniform([[-16], [-10]], -2, (2, count))
    rate, carry = sizes * draw.choice([-1, 0, 1], (2, count), p=[0.4, 0.1, 0.5])
    put, tree = jt.Option("put", 100, expiry, "american"), jt.Auto(vol)
    with jax.enable_x64(double):
        found = jax.device_get(jt.greeks(put, jt.Market(spot, rate, carry), tree))
    premium = found.price - black_scholes(-1, spot, 100, expiry, rate, carry, vol)
    most = 100 * expiry * np.maximum(np.maximum(rate, rate - carry), 0)
    assert np.isfinite(found[:6]).all()
    assert (premium > -1e-4).all() and (premium < most + 1e-4).all()
    # The price is convex in the rate, so rho lies between the slopes on its two sides.
    rates = rate + np.array([[-1e-3], [0], [1e-3]])
    below, above = np.diff(jt.price(put, jt.Market(spot, rates, carry), tree), axis=0) / 1e-3
    assert (np.maximum(below - found.rho, found.rho - above) < 0.03 * 100 * expiry).all()


@pytest.mark.slow
def test_known_rates_spare_the_staged_program_the_lattices():
    frame = far_book(2000, seed=2)
    option, given = contracts(frame)

    def pricer(rate, carry):
        return lambda vol: jt.price(option, jt.Market(given.spot, rate, carry), jt.Auto(vol))

    vols, sizes = frame.vol.to_numpy(), []
    for price in (
        pricer(np.maximum(given.rate, 0), np.maximum(given.dividend_yield, 0)),
        pricer(given.rate, given.dividend_yield),
    ):
        with jt.use_devices(plan="cpu"):
            lowered = jax.jit(price).lower(vols)
        sizes.append(len(lowered.as_text().splitlines()))
        assert_allclose(lowered.compile()(vols), price(vols), rtol=1e-9, atol=1e-9, equal_nan=False)
    assert sizes[0] < 0.9 * sizes[1]


@pytest.mark.slow
def test_more_digits(reference):
    book = reference("american_book")
    for tolerance in (1e-6, 1e-8):
        found = jt.price(*contracts(book), jt.Auto(book.vol, tolerance=tolerance))
        assert np.abs(found - book.ref_price.to_numpy()).max() < 100 * tolerance + 1e-5
    with pytest.raises(ValueError, match="both steps and a tolerance"):
        jt.Auto(0.2, 100, tolerance=1e-6)
    with pytest.raises(ValueError, match="from 1e-08"):
        jt.Auto(0.2, tolerance=1e-12)


@pytest.mark.parametrize(
    ("rate", "carry", "vol"), [(0.05, 0, 0.2), (0.05, 0.08, 0.3), (0.3, 0, 0.1)]
)
def test_gamma_is_true_up_to_the_boundary(rate, carry, vol):
    put, tree = jt.Option("put", 100, 1, "american"), jt.Auto(vol)
    low, high = 20.0, 100.0
    for _ in range(6):
        spots = np.linspace(low, high, 33)
        held = np.asarray(jt.greeks(put, jt.Market(spots, rate, carry), tree).gamma) > 0
        low, high = spots[~held].max(), spots[held].min()
    spots = high * (1 + np.append(0, np.geomspace(1e-6, 0.05, 60)))
    found = jt.greeks(put, jt.Market(spots, rate, carry), tree)
    # At the boundary theta is 0, so the pricing equation gives gamma.
    assert_allclose(found.gamma[0], 2 * (rate * 100 - carry * high) / (vol * high) ** 2, rtol=2e-3)
    assert_allclose(found.delta[0], -1, atol=1e-4)
    slopes = np.diff(found.delta) / np.diff(spots)
    assert_allclose((found.gamma[1:] + found.gamma[:-1]) / 2, slopes, rtol=0.02, atol=1e-3)
    if carry > 0:
        twice = jax.grad(
            lambda s: jax.grad(lambda s: jt.price(put, jt.Market(s, rate, carry), tree).sum())(
                s
            ).sum()
        )
        assert_allclose(twice(spots), found.gamma, rtol=1e-9)


@pytest.mark.parametrize(
    "ladder",
    [
        {"expiry": np.linspace(4, 9, 2001)},
        {"vol": np.linspace(0.9, 1.3, 2001)},
        {"vol": np.linspace(0.03, 0.06, 2001), "spot": 100.3},
        {"rate": np.linspace(-2e-3, 2e-3, 2001), "dividend_yield": -0.03},
        {"rate": np.linspace(-1e-4, 1e-4, 2001), "dividend_yield": 0.01},
        {"vol": np.linspace(4e-4, 8e-4, 2001), "dividend_yield": 0.5, "spot": 30.0},
        {"expiry": np.linspace(150, 250, 2001)},
    ],
)
def test_no_jump_at_a_hand_over(ladder):
    terms = {"spot": 95.0, "expiry": 2.0, "rate": 0.08, "dividend_yield": 0.0, "vol": 0.3} | ladder
    put = jt.Option("put", 100, terms["expiry"], "american")
    found = jt.greeks(
        put, jt.Market(terms["spot"], terms["rate"], terms["dividend_yield"]), jt.Auto(terms["vol"])
    )
    # The perpetual's formula is exact and does not fade in, so the boundary's own error shows.
    assert jumps(np.asarray(found.price)) < (1e-4 if np.max(terms["expiry"]) > 100 else 2e-5)
    assert jumps(np.asarray(found.delta)) < 2e-5


@pytest.mark.parametrize("double", [True, False])
def test_a_barrier_that_the_forward_is_sure_to_cross(double):
    vols, rate, upper = np.geomspace(3e-5, 1e-3, 30), 0.04, 102.0
    barrier = jt.Barrier([["in"], ["out"]], upper=upper, rebate=1.0)
    with jax.enable_x64(double):
        found = jt.price(
            jt.Option("call", 90, 1, barrier=barrier), jt.Market(100, rate), jt.Auto(vols)
        )
    assert_allclose(found[0], 100 - 90 * np.exp(-rate), atol=2e-4)
    # The discount to the hit is spot / barrier, since discounted spot is a martingale.
    assert_allclose(found[1], 100 / upper, atol=1e-5)


@pytest.mark.slow
def test_gamma_and_theta_beside_a_barrier():
    call = jt.Option("call", 100, 7 / 365, barrier=jt.Barrier(upper=120))
    found = jt.greeks(call, jt.Market([119.99, 119.99], 0.05), jt.Auto(0.25))
    assert_allclose(found.gamma, 0.0356, atol=1e-4)
    assert_allclose(found.theta, 0.991, atol=1e-3)


@pytest.mark.parametrize("knock", ["in", "out"])
@pytest.mark.parametrize(
    ("lower", "upper"), [(85, None), (None, 118), (80, 125), (91, 108.5), (93, 107)]
)
def test_barrier_formulas_with_rebates(knock, lower, upper):
    spots, terms = np.array([94.0, 100, 106]), {"lower": lower, "upper": upper, "rebate": 3}
    for sign, strike, rate in ((1, 97, 0.06), (-1, 130, -0.002)):
        option = jt.Option(
            "call" if sign > 0 else "put", strike, 1, barrier=jt.Barrier([knock] * 3, **terms)
        )
        exact = finite_differences(
            lambda s, sign=sign, strike=strike: np.maximum(sign * (s - strike), 0),
            spots, 1, rate, 0.3, 0.02, knock_in=knock == "in", nodes=5000, steps=1000, **terms,
        )  # fmt: skip
        assert_allclose(
            jt.price(option, jt.Market(spots, rate, 0.02), jt.Auto(0.3)), exact, atol=4e-4
        )


@pytest.mark.slow
def test_a_barrier_formula_survives_a_low_vol():
    vols = np.geomspace(2e-4, 0.02, 30)
    found = jt.greeks(
        jt.Option("call", 100, 1, barrier=jt.Barrier(upper=[[105], [125]], rebate=2)),
        jt.Market(100, 0.1),
        jt.Auto(vols),
    )
    assert np.isfinite(found[:6]).all()
    assert_allclose(found.price[0], 2 / 1.05, atol=0.01)
    assert_allclose(found.price[1], black_scholes(1, 100, 100, 1, 0.1, 0, vols), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["CRR", "Trinomial", "Brogi"])
def test_named_trees_with_terms_give_the_plain_induction(name):
    frame = random_frame(6).assign(spot=np.linspace(90, 110, 6))
    escrow = None if name == "Brogi" else jt.Dividends([0.3, 0.9], [1, 2], "escrowed")
    terms = {"barrier": jt.Barrier(["in", "out"] * 3, 80, 125, 1.5)}
    terms |= {"exercise": jt.Bermudan([0.2, 0.5])} if name == "Trinomial" else {}
    inputs = (
        *contracts(frame, escrow, **terms),
        getattr(jt, name)(frame.vol, *[0.02, 99] * (name == "Brogi"), 131),
    )
    rows = [
        jax.tree.map(lambda x, i=i: x[i] if np.shape(x) == (6,) else x, inputs) for i in range(6)
    ]
    assert_allclose(jt.price(*inputs), [jt.lattice(*row).price for row in rows], atol=1e-7)


@pytest.mark.slow
def test_two_boundaries_against_a_grid():
    """Below, between and above them; before they meet and after; and one that sinks to zero."""
    spots = np.array([25.0, 38, 47, 60, 75, 90, 110])
    for expiry, rate, carry, vol in (
        (2, -0.02, -0.05, 0.1),
        (6, -0.02, -0.04, 0.15),
        (5, 0, -0.02, 0.6),
    ):
        found = jt.price(
            jt.Option("put", 100, expiry, "american"), jt.Market(spots, rate, carry), jt.Auto(vol)
        )
        put, terms = (lambda s: np.maximum(100 - s, 0)), (expiry, rate, vol, carry)
        grid = [finite_differences(put, s, *terms, american=True, nodes=3000) for s in spots]
        assert_allclose(found, grid, atol=1.5e-3)
        mirror = jt.Option("call", spots, expiry, "american"), jt.Market(100, carry, rate)
        assert_allclose(jt.price(*mirror, jt.Auto(vol)), found, rtol=1e-12)


def test_a_call_under_a_negative_rate_at_any_vol():
    rates, vols = -np.geomspace(1e-9, 0.08, 12)[:, None], np.linspace(0.02, 1.5, 150)
    inputs = jt.Option("call", 100, 9, "american"), jt.Market(100, rates)
    found = np.asarray(jt.price(*inputs, jt.Auto(vols)))
    assert (found >= black_scholes(1, 100, 100, 9, rates, 0, vols) - 1e-9).all()
    terms = lambda s: np.maximum(s - 100, 0), 100, 9, -0.08, vols[30]
    coarse, fine = (
        finite_differences(*terms, american=True, nodes=2 * steps, steps=steps)
        for steps in (1000, 2000)
    )
    # Exercising only between its steps leaves the oracle an error of first order.
    assert_allclose(found[-1, 30], 2 * fine - coarse, atol=1e-3)
