"""Autodiff, Greeks and implied vols."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import contracts, random_frame
from numpy.testing import assert_allclose, assert_array_equal

import jaxtree as jt

PUT, MARKET = jt.Option("put", 100.0, 1.0, "american"), jt.Market(100.0, 0.05)


def trees(frame):
    return {
        "crr": jt.CRR(frame.vol, 64),
        "joshi": jt.Joshi4(frame.vol, 41, smooth=True),
        "trinomial": jt.Trinomial(frame.vol, 40),
        "brogi": jt.Brogi(frame.vol, np.full(len(frame), 0.03), frame.spot + 1, 30),
        "binomial": jt.Binomial(1 + frame.vol / 4, 1 - frame.vol / 5, 16),
    }


@pytest.mark.parametrize("name", trees(random_frame(1)))
def test_gradients_are_those_of_the_lattice(name):
    frame = random_frame(10)
    inputs = (*contracts(frame), trees(frame)[name])
    gradients = jax.tree.leaves(jax.grad(lambda x: jt.price(*x).sum())(inputs))
    leaves, structure = jax.tree.flatten(inputs)
    for index, (path, leaf) in enumerate(jax.tree.leaves_with_path(inputs)):
        if "codes" not in jax.tree_util.keystr(path):
            step = 1e-7 * np.maximum(np.abs(leaf), 1)
            up, down = (
                jt.price(*structure.unflatten([*leaves[:index], leaf + h, *leaves[index + 1 :]]))
                for h in (step, -step)
            )
            assert_allclose(gradients[index], (up - down) / (2 * step), rtol=1e-6, atol=2e-6)


@pytest.mark.slow
def test_second_derivatives_on_auto():
    def price(spot, vol):
        return jt.price(PUT, jt.Market(spot, 0.05), jt.Auto(vol))

    found = jt.greeks(PUT, MARKET, jt.Auto(0.2), extras="all")
    (gamma, vanna), (again, volga) = jax.hessian(price, (0, 1))(100.0, 0.2)
    assert_allclose(
        [gamma, vanna, again, volga], [found.gamma, found.vanna, found.vanna, found.volga]
    )
    assert_allclose(gamma, (price(102, 0.2) - 2 * price(100, 0.2) + price(98, 0.2)) / 4, atol=1e-4)

    by_spot = jax.grad(lambda spot: jt.greeks(PUT, jt.Market(spot, 0.05), jt.Auto(0.2)).delta)
    assert_allclose(by_spot(100.0), gamma)

    def bumped(name, option=PUT, market=MARKET, vol=0.2):
        return getattr(jt.greeks(option, market, jt.Auto(vol), extras="all"), name)

    sooner, later = (dataclasses.replace(PUT, expiry=t) for t in (0.99, 1.01))
    assert_allclose(
        found.charm, (bumped("delta", sooner) - bumped("delta", later)) / 0.02, rtol=0.02
    )
    assert_allclose(
        found.vanna, (bumped("delta", vol=0.21) - bumped("delta", vol=0.19)) / 0.02, atol=3e-3
    )
    higher, lower = (bumped("price", market=jt.Market(100.0, 0.05, q)) for q in (1e-3, -1e-3))
    assert_allclose(found.dividend_rho, (higher - lower) / 2e-3, rtol=1e-3)


@pytest.mark.parametrize("name", ["CRR", "LeisenReimer", "LogTrinomial", "Brogi"])
def test_greeks_on_named_trees_approach_black_scholes(name):
    frame = random_frame(20).assign(exercise="european")
    extra = (0.0, frame.spot) if name == "Brogi" else ()
    found = jt.greeks(*contracts(frame), getattr(jt, name)(frame.vol, *extra, steps=300))
    exact = jt.greeks(*contracts(frame), jt.Auto(frame.vol))
    rho = 2.5 if name == "Brogi" else 0.4  # its nodes move with the rate, so rho has a sawtooth
    for ours, theirs, limit in zip(found, exact, [0.05, 2e-3, 2e-4, 0.4, 1.5, rho], strict=False):
        assert_allclose(ours, theirs, atol=limit)


@pytest.mark.slow
def test_greeks_stay_finite_far_from_the_money():
    option = jt.Option([["call"], ["put"]], [1e-3, 1, 100, 1e4, 1e7], 0.01, "american")
    for tree in (jt.Joshi4(0.05, 41, smooth=True), jt.LeisenReimer(0.05, 3)):
        assert np.isfinite(jt.greeks(option, MARKET, tree)[:6]).all()


@pytest.mark.slow
def test_a_bad_contract_spoils_only_itself():
    def total(spots, vol, add):
        return add(jt.price(PUT, jt.Market(spots, 0.05), jt.CRR(vol, 20)))

    gradient = jax.jit(jax.grad(total, (0, 1)), static_argnums=2)
    by_spot, by_vol = gradient(jnp.array([90.0, jnp.nan, 110.0]), 0.2, jnp.sum)
    clean = gradient(jnp.array([90.0, 110.0]), 0.2, jnp.sum)
    assert np.isnan(by_spot[1])
    assert_allclose(by_spot[::2], clean[0])
    assert_allclose(by_vol, clean[1])
    assert jax.grad(total)(jnp.array([90.0, -1.0]), 0.2, jnp.nansum)[1] == 0


@pytest.mark.parametrize("kind", [jt.Auto, lambda vol: jt.CRR(vol, 64)])
def test_implied_vol_round_trips(kind):
    frame = random_frame(400, seed=5)
    frame["vol"] = np.geomspace(0.04, 2, 400)
    quotes = jt.price(*contracts(frame), kind(frame.vol))
    vol, status = jt.implied_vol(quotes, *contracts(frame), kind(0.3))
    solved = np.asarray(status == jt.Status.OK)
    assert solved.mean() > 0.9
    assert set(status[~solved].tolist()) == {jt.Status.NOT_IDENTIFIABLE}
    again = jt.price(*contracts(frame), kind(vol), errors="nan")
    assert_allclose(again[solved], quotes[solved], atol=1e-6, rtol=0)
    assert_allclose(vol[solved], frame.vol[solved], rtol=1e-3)


def test_implied_vol_statuses_under_jit_too():
    option = jt.Option("put", [100, 150, 150, 100, 100, -1], 1, "american")
    quotes = np.array([6.0, 49.0, 50.0, 101.0, np.nan, 5.0])
    names = [
        "OK",
        "BELOW_INTRINSIC",
        "NOT_IDENTIFIABLE",
        "ABOVE_MAXIMUM",
        "INVALID_INPUT",
        "INVALID_INPUT",
    ]
    for solve in (jt.implied_vol, jax.jit(jt.implied_vol)):
        vol, status = solve(quotes, option, MARKET, jt.CRR(0.2, 20))
        assert [jt.Status(code).name for code in status.tolist()] == names
        assert_array_equal(np.isnan(vol), status != 0)


@pytest.mark.slow
def test_implied_vol_is_differentiable():
    def vol(quote, spot):
        return jt.implied_vol(quote, PUT, jt.Market(spot, 0.05), jt.CRR(0.2, 20)).vol

    slopes = jax.grad(vol, (0, 1))(7.0, 101.0)
    assert_allclose(slopes[0], (vol(7.001, 101.0) - vol(6.999, 101.0)) / 0.002, rtol=1e-4)
    assert_allclose(slopes[1], (vol(7.0, 101.001) - vol(7.0, 100.999)) / 0.002, rtol=1e-4)
    mixed = jax.grad(lambda q: jnp.nansum(vol(q, 101.0)))(jnp.array([7.0, -1.0]))
    assert_allclose(mixed, [slopes[0], 0])
    assert_allclose(jax.vmap(vol, (0, None))(jnp.array([7.0, 8.0]), 101.0)[0], vol(7.0, 101.0))


def test_a_digital_gets_its_lowest_root():
    digital = jt.Option("call", 130, 1, payoff=jt.CashOrNothing(1))
    quotes = jt.black_scholes(digital, MARKET, np.array([0.2, 1.5]))
    vol, status = jt.implied_vol(np.append(quotes, 0.9), digital, MARKET)
    assert status.tolist() == [0, 0, jt.Status.ABOVE_MAXIMUM]
    assert_allclose(vol[0], 0.2, rtol=1e-6)
    assert vol[1] < 0.5
    assert_allclose(jt.black_scholes(digital, MARKET, vol[1]), quotes[1], atol=1e-6)
