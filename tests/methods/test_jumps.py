"""Merton's and Kou's jumps, against published values, Merton's series and a fine grid."""

import dataclasses

import books
import jax
import numpy as np
import pandas as pd
import pytest
from conftest import table
from numpy.testing import assert_allclose
from oracles import black_scholes
from scipy.stats import poisson

import jaxtree as jt

BOOK, slow = books.reference("jumps"), pytest.mark.slow
MARKET, TREE = jt.Market(100.0, 0.05, 0.01), jt.Merton(0.2, 1.0, -0.1, 0.15)


def inputs(rows, exercise):
    kind = {"merton": jt.Merton, "kou": jt.Kou}[rows.model.iloc[0]]
    tree = kind(**rows[[x.name for x in dataclasses.fields(kind) if x.name in rows]])
    market = jt.Market(rows.spot, rows.rate, rows.dividend_yield)
    return jt.Option(rows.kind, rows.strike, rows.expiry, exercise), market, tree


def test_europeans_are_mertons_series():
    draw, count = np.random.default_rng(0), np.arange(120)[:, None]
    expiry, strike = np.exp(draw.uniform(-6, 2, 200)), draw.uniform(60, 150, 200)
    vol, often, mean, size = draw.uniform([0.05, 0, -0.3, 0.02], [0.6, 4, 0.1, 0.3], (200, 4)).T
    growth = mean + size**2 / 2
    spot = 100 * np.exp(count * growth - often * expiry * np.expm1(growth))
    each = black_scholes(
        -1, spot, strike, expiry, 0.05, 0.01, np.sqrt(vol**2 + count * size**2 / expiry)
    )
    found = jt.price(jt.Option("put", strike, expiry), MARKET, jt.Merton(vol, often, mean, size))
    assert_allclose(found, np.sum(poisson.pmf(count, often * expiry) * each, axis=0), atol=1e-5)


@slow
@pytest.mark.parametrize("model", ["merton", "kou"])
def test_the_reference_book(model):
    rows = BOOK[BOOK.model == model]
    assert_allclose(jt.price(*inputs(rows, "european")), rows.ref_european, atol=1e-5)
    pairs = zip(rows["count"].fillna(12), rows.expiry, strict=True)
    dates = jt.Bermudan([list(np.arange(1, n + 1) / n * expiry) for n, expiry in pairs])
    found = [jt.price(*inputs(rows, x)) for x in ("american", dates)]
    errors = np.where(rows.exercise == "american", *found) - rows.ref_price
    assert np.sqrt(np.mean(errors**2)) < 1e-3 and errors.abs().max() < 5e-3


@slow
def test_dhalluin_forsyth_and_labahn_by_both_methods():
    put, market = jt.Option("put", 100, 0.25, "american"), jt.Market([90, 100, 110], 0.05)
    for steps in (None, 192):
        found = jt.price(put, market, jt.Merton(0.15, 0.1, -0.9, 0.45, steps))
        assert_allclose(found, [10.003822, 3.241251, 1.419803], atol=3e-3)


@slow
def test_the_hand_overs_as_the_vol_falls():
    trees = dataclasses.replace(TREE, vol=np.linspace(0.02, 0.14, 61))
    prices = jt.price(jt.Option("put", 100, 1, "american"), MARKET, trees)
    assert np.abs(np.diff(prices, 2)).max() < 3e-3


@slow
@pytest.mark.parametrize("terms", [{"exercise": "american"}, {"barrier": jt.Barrier(lower=80)}])
def test_gradients_under_jit_in_float32(terms):
    option, numbers = jt.Option("put", [95.0, 104.0], 0.8, **terms), np.array(jax.tree.leaves(TREE))

    def value(numbers):
        return jt.price(option, MARKET, jt.Merton(*numbers)).sum()

    with jax.enable_x64(False):
        bumped = [(value(numbers + h) - value(numbers - h)) / 8e-3 for h in 4e-3 * np.eye(4)]
        assert_allclose(jax.jit(jax.grad(value))(numbers), bumped, rtol=0.02, atol=0.05)


@slow
def test_columns_flags_and_a_fit(cli, tmp_path):
    strike, expiry = (x.ravel() for x in np.meshgrid(np.linspace(80, 120, 9), [0.1, 0.3, 0.7]))
    option, tree = jt.Option(strike > 100, strike, expiry), jt.Kou(0.15, 2.0, 0.3, 0.04, 0.1)
    prices = np.array(jt.price(option, MARKET, tree))
    chain = pd.DataFrame({"kind": np.where(strike > 100, "call", "put"), "strike": strike})
    chain.assign(expiry=expiry, price=prices).to_csv(path := tmp_path / "chain.csv", index=False)
    market = ["--exercise", "european", "--spot", "100", "--rate", "5%", "--dividend-yield", "1%"]
    flags = [
        "--vol",
        "0.15",
        "--intensity",
        "2",
        "--chance-up",
        "0.3",
        "--mean-up",
        "0.04",
        "--mean-down",
        "0.1",
    ]
    assert_allclose(table(cli("price", path, *market, *flags)[1]).price, prices)
    code, _, err = cli("calibrate", path, "--model", "kou", *market, "-o", tmp_path / "kou.json")
    assert code == 0, err
    found = jt.load_model(tmp_path / "kou.json").tree
    assert_allclose(jax.tree.leaves(found), jax.tree.leaves(tree), rtol=1e-3)
    flags = ["--vol", "0.2", "--intensity", "1", "--jump-mean", "-0.1", "--jump-deviation", "0.15"]
    assert_allclose(
        table(cli("price", path, *market, *flags)[1]).price, jt.price(option, MARKET, TREE)
    )
    assert_allclose(jt.implied_vol(prices, option, MARKET, tree).vol, 0.15, atol=1e-5)


def test_bad_input():
    with pytest.raises(ValueError, match="jump_deviation is 15"):
        jt.price(jt.Option("put", 100, 1), MARKET, dataclasses.replace(TREE, jump_deviation=15))
    with pytest.raises(ValueError, match="Merton has one vol"):
        dataclasses.replace(TREE, vol=jt.VolCurve([1], [0.2]))
