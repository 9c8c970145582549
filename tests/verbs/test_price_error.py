"""Each price's estimate of its own error. test_accuracy.py holds it to the reference books."""

import jax
import numpy as np
import pytest
from conftest import ROOT, table
from numpy.testing import assert_allclose
from oracles import black_scholes, finite_differences

import jaxtree as jt

STRIKES = np.linspace(80, 125, 40)
PUTS, MARKET = jt.Option("put", STRIKES, 1), jt.Market(100, 0.05)
EXACT = black_scholes(-1, 100, STRIKES, 1, 0.05, 0, 0.2)


def assert_fair(inputs, exact):
    errors, estimates = np.abs(jt.price(*inputs) - exact), jt.price_error(*inputs)
    assert np.mean(errors < 3 * estimates) >= 0.95
    assert np.median(estimates) < 10 * np.sqrt(np.mean(errors**2))


def test_a_named_tree_is_measured_from_its_limit():
    tree = jt.CRR(0.2, 20)
    assert_allclose(
        jt.price_error(PUTS, MARKET, tree), abs(jt.price(PUTS, MARKET, tree) - EXACT), atol=1e-11
    )


def test_formulas_and_models_of_steps_have_only_their_rounding():
    for tree in (jt.Auto(0.2), jt.Binomial(1.1, 0.9, 3)):
        assert 0 < jt.price_error(PUTS, MARKET, tree).max() < 1e-12
    with jax.enable_x64(False):
        assert_fair((PUTS, MARKET, jt.Auto(0.2)), EXACT)


@pytest.mark.slow
def test_a_parametric_vols_periods_count():
    tree = jt.ParametricVol(lambda spot, time, vol: vol * (1 + time**4), 0.2, periods=1)
    exact = black_scholes(-1, 100, STRIKES, 1, 0.05, 0, 0.2 * (1 + 2 / 5 + 1 / 9) ** 0.5)
    assert_fair((PUTS, MARKET, tree), exact)


@pytest.mark.slow
def test_an_implied_tree_and_a_named_tree_with_a_barrier():
    assert_fair((PUTS, MARKET, jt.ImpliedTrinomial(lambda strike, time: 0.2 + 0 * time, 20)), EXACT)
    spots, option = (
        STRIKES[:30],
        jt.Option("put", 100, 1, "american", barrier=jt.Barrier(upper=120)),
    )
    exact = finite_differences(
        lambda s: np.maximum(100 - s, 0), spots, 1, 0.05, 0.2, american=True, upper=120
    )
    assert_fair((option, jt.Market(spots, 0.05), jt.CRR(0.2, 200)), exact)


def test_bad_contracts_and_jit():
    puts = jt.Option("put", [100, -1], 1)
    with pytest.raises(ValueError, match="strike is -1"):
        jt.price_error(puts, MARKET, jt.Auto(0.2))
    for tree in (jt.Auto(0.2), jt.CRR(0.2, 20)):
        found = jax.jit(jt.price_error)(puts, MARKET, tree)
        assert_allclose(found, jt.price_error(puts, MARKET, tree, errors="nan"), rtol=1e-6)
        assert np.isnan(found).tolist() == [False, True]


def test_the_flag_adds_a_last_column(cli):
    flags = ("price", ROOT / "examples" / "book.csv", "--tree", "crr", "--steps", 20)
    plain, found = table(cli(*flags)[1]), table(cli(*flags, "--error")[1])
    assert list(found) == [*plain, "error"]
    assert_allclose(found.error, abs(found.price - table(cli(*flags[:2])[1]).price), atol=1e-3)
