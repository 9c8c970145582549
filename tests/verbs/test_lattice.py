"""Whole lattices and their pictures."""

import itertools

import matplotlib
import numpy as np
import pytest
from conftest import table
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxtree as jt

matplotlib.use("Agg")
PUT, MARKET = jt.Option("put", 105, 1, "american"), jt.Market(100, 0.06, 0.02)


def test_the_textbook_put():
    nodes = jt.lattice(
        jt.Option("put", 60, 3, "american"), jt.Market(65, 0.09531), jt.Binomial(1.25, 0.8, 3)
    )
    assert_allclose(nodes.price, 2.86947, atol=5e-6)
    assert_allclose(nodes.spot[:-1][nodes.exercised[:-1]], [52, 41.6])
    assert_allclose(nodes.boundary, [np.nan, 52, 41.6, 52])
    frame = nodes.to_frame()
    assert len(frame) == 10
    assert_allclose(frame.p_up[0], 2 / 3, atol=1e-5)


@pytest.mark.parametrize("tree", [jt.CRR(0.3, 7), jt.Brogi(0.3, 0.1, 98, 7)])
def test_the_hedge_finances_itself_along_every_path(tree):
    nodes, dt = jt.lattice(PUT, MARKET, tree), 1 / 7
    assert_allclose(nodes.price, jt.price(PUT, MARKET, tree))
    for path in itertools.product((0, 1), repeat=7):
        wealth, node = nodes.price, 0
        for level, rise in enumerate(path):
            if nodes.exercised[level, node]:
                break
            shares, bond = nodes.shares[level, node], nodes.bond[level, node]
            assert_allclose(shares * nodes.spot[level, node] + bond, wealth, atol=1e-10)
            node += rise
            wealth = shares * np.exp(0.02 * dt) * nodes.spot[level + 1, node] + bond * np.exp(
                0.06 * dt
            )
            assert_allclose(wealth, nodes.value[level + 1, node], atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    "tree",
    [
        *(kind(0.3, 9) for kind in (jt.CRR, jt.MomentMatched, jt.EqualProbability, jt.Tian)),
        *(kind(0.3, 9) for kind in (jt.LeisenReimer, jt.Trinomial, jt.Auto)),
        jt.Brogi(0.3, 0.05, 98, 9),
        jt.ImpliedTrinomial(lambda strike, _: 0.3 - strike / 2000, 9),
    ],
    ids=lambda tree: type(tree).__name__,
)
def test_the_discounted_underlying_is_a_martingale(tree):
    nodes = jt.lattice(PUT, MARKET, tree)
    assert_allclose(np.nansum(nodes.state_price, axis=1), np.exp(-0.06 * nodes.time))
    assert_allclose(
        np.nansum(nodes.state_price * nodes.spot, axis=1), 100 * np.exp(-0.02 * nodes.time)
    )


def test_brogi_has_negative_skew_and_fat_tails():
    skewed, flat = (
        jt.lattice(PUT, MARKET, jt.Brogi(0.3, alpha, 98)).terminal for alpha in (0.05, 0)
    )
    assert skewed.skew < -1 and skewed.kurtosis > 6
    assert_allclose([flat.skew, flat.kurtosis], [0, 3], atol=0.03)


def test_refusals():
    with pytest.raises(ValueError, match="2,000"):
        jt.lattice(PUT, MARKET, jt.CRR(0.2, 50_000))
    with pytest.raises(ValueError, match="one contract"):
        jt.lattice(PUT, MARKET, jt.CRR([0.2, 0.3], 5))


def test_plots_draw_the_numbers_on_the_given_axis():
    nodes, tree = jt.lattice(PUT, MARKET, jt.CRR(0.3, 7)), jt.CRR(0.3, 7)
    one, two, three, four = Figure().subplots(4)
    assert jt.plot.lattice(nodes, one) is one
    assert len(one.collections[1].get_offsets()) == nodes.exercised.sum()
    assert_allclose(jt.plot.boundary(nodes, two).lines[0].get_ydata(), nodes.boundary)
    deltas = jt.plot.greeks(PUT, MARKET, tree, "delta", ax=three).lines[0].get_ydata()
    assert (np.diff(deltas) > -1e-12).all() and -1 <= deltas[0] < -0.95
    call = jt.Option("call", 100, 1)
    errors = (
        jt.plot.convergence(call, MARKET, [jt.LeisenReimer(0.3)], [5, 25], ax=four)
        .lines[0]
        .get_ydata()
    )
    assert errors[1] < errors[0] / 15


@pytest.mark.slow
def test_show_and_converge(cli, tmp_path):
    flags = "--spot 65 --strike 60 --expiry 3 --rate 0.09531"
    flags += " --tree binomial --up 1.25 --down 0.8 --steps 3"
    code, out, _ = cli("show", *flags.split())
    assert code == 0
    assert "18.4000*" in out and "2.8695" in out
    assert cli("show", *flags.split(), "-o", tmp_path / "tree.svg")[0] == 0
    assert "exercised" in (tmp_path / "tree.svg").read_text()
    assert cli("show", "--steps", 40)[0] == 2
    flags = ["converge", "--exercise", "european", "--trees", "crr", "--steps", "4,8"]
    errors = table(cli(*flags)[1]).error
    assert_allclose(errors[0] / errors[1], 2, rtol=0.1)
    assert cli(*flags, "-o", tmp_path / "errors.png")[0] == 0
    assert (tmp_path / "errors.png").stat().st_size > 10_000
