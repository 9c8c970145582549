"""Local vol: a listed chain's market and fit, a user's own formula, and vega to the quotes."""

import pickle
import sys

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from conftest import ROOT, table
from numpy.testing import assert_allclose
from oracles import black_scholes, finite_differences
from scipy.stats import ncx2

import jaxtree as jt
from jaxtree.calibration._pricer import Pricer
from jaxtree.calibration.local_vol._cost import forward_pass
from jaxtree.verbs._pricing import book_of

SPOTS = np.geomspace(55, 170, 9)
SKEW = jt.LocalVol([0.25, 0.5, 1], SPOTS, np.outer([0.3, 0.26, 0.24], (SPOTS / 100) ** -0.6))
STRIKE, EXPIRY = (x.ravel() for x in np.meshgrid(np.arange(80.0, 121, 5), SKEW.times))
OUTSIDE = jt.Option(np.where(STRIKE > 100, "call", "put"), STRIKE, EXPIRY)
PAID = jt.Dividends([0.2, 0.45, 0.7, 0.95], [0.8] * 4)


@pytest.mark.slow
def test_the_forward_pass_and_its_jacobian():
    market = jt.Market(
        100, 0.04, 0.01, jt.Dividends(PAID.times, PAID.amounts, fractions=[0, 0, 0.02, 0])
    )
    forward, vols = (
        forward_pass(Pricer(book_of(OUTSIDE, market, SKEW), ["vols"])),
        SKEW.vols.ravel(),
    )
    prices, jacobian = forward(vols)
    assert_allclose(prices, jt.price(OUTSIDE, market, SKEW), atol=8e-3)
    bumps = [forward(vols + h, False)[0] - forward(vols - h, False)[0] for h in 1e-5 * np.eye(27)]
    assert_allclose(jacobian, np.transpose(bumps) / 2e-5, atol=1e-6)


@pytest.fixture
def listed(tmp_path):
    """American quotes with dividends and a borrow cost of 2%, and the flags that go with them."""
    chain = pd.concat(
        [pd.DataFrame({"kind": k, "strike": STRIKE, "expiry": EXPIRY}) for k in ("call", "put")]
    )
    option = jt.Option(chain.kind, chain.strike, chain.expiry, "american")
    prices = np.asarray(jt.price(option, jt.Market(100, 0.04, 0.02, PAID), SKEW))
    chain.assign(spot=100, bid=prices - 0.01, ask=prices + 0.01).to_csv(
        tmp_path / "chain.csv", index=False
    )
    pd.DataFrame({"time": PAID.times, "amount": PAID.amounts}).to_csv(
        tmp_path / "paid.csv", index=False
    )
    (tmp_path / "curve.csv").write_text("time,rate\n1,0.04\n")
    return tmp_path / "chain.csv", "--dividends", tmp_path / "paid.csv"


@pytest.mark.slow
def test_the_borrow_cost_that_makes_calls_and_puts_agree(cli, listed):
    flat = jt.read_chain(listed[0])
    option = jt.Option(flat.kind, flat.strike, flat.expiry, "american")
    flat["price"] = np.asarray(jt.price(option, jt.Market(100, 0.04, 0.02, PAID), jt.Auto(0.3)))
    flat.assign(bid=flat.price - 0.01, ask=flat.price + 0.01).to_csv(listed[0], index=False)
    assert "--dividend-yield implied" in cli("iv", *listed, "--rate", "4%")[2]
    assert "contradicts" not in cli("iv", *listed, "--rate", "4%", "--dividend-yield", "2%")[2]
    found = table(cli("iv", *listed, "--rate", "4%", "--dividend-yield", "implied")[1])
    assert_allclose(found.dividend_yield, 0.02, atol=1e-4)
    assert_allclose(found.iv.dropna(), 0.3, atol=1e-3)
    assert_allclose(table(cli("iv", *listed)[1]).rate, 0.04, atol=5e-4)


def test_an_implausible_rate_stands_only_if_the_quotes_settle_it(cli, tmp_path):
    chain = pd.DataFrame({"kind": ["call", "put"] * 3, "strike": np.repeat([90, 100, 110], 2)})
    prices = black_scholes(np.tile([1, -1], 3), 100, chain.strike, 1, 0.3, 0.3, 0.2)
    chain.assign(price=prices, spot=100, expiry=1, exercise="e").to_csv(tmp_path / "odd.csv")
    assert "rates 30.00% to 30.00%" in cli("iv", tmp_path / "odd.csv")[2]
    wide = chain.assign(bid=prices - 1, ask=prices + 1, spot=100, expiry=1, exercise="e")
    wide.to_csv(tmp_path / "odd.csv")
    code, _, err = cli("iv", tmp_path / "odd.csv")
    assert code == 2 and "do not settle that: give --rate" in err


@pytest.mark.slow
@pytest.mark.long_running
def test_local_vol_on_american_quotes_with_dividends(cli, listed, tmp_path):
    saved, flags = tmp_path / "fit.json", ("--curve", tmp_path / "curve.csv")
    assert "--dividend-yield implied" in cli("calibrate", *listed, *flags, "--model", "bs")[2]
    flags += ("--dividend-yield", "implied", "--model", "local-vol", "-o", saved)
    code, out, _ = cli("calibrate", *listed, *flags)
    model = jt.load_model(saved)
    assert code == 0 and "roughness" in out and "among quoted strikes" in out
    assert_allclose(model.market.dividends.times, PAID.times)
    found = table(cli("price", listed[0], "--model", saved)[1])
    outside = (found.strike > 100) == (found.kind == "call")
    assert found.price.between(found.bid, found.ask)[outside].mean() > 0.9

    def vol(time, spots):
        return np.interp(
            np.log(spots), np.log(SPOTS), SKEW.vols[min(np.searchsorted(SKEW.times, time), 2)]
        )

    terms = {"american": True, "dividends": list(zip(PAID.times, PAID.amounts, strict=True))}
    unquoted = finite_differences(
        lambda s: np.maximum(92 - s, 0), 100, 1, 0.04, vol, 0.02, knots=SKEW.times, **terms
    )
    assert (
        abs(jt.price(jt.Option("put", 92, 1, "american"), model.market, model.tree) - unquoted)
        < 0.01
    )
    assert cli("calibrate", *listed, *flags, "--start", saved)[0] == 0
    assert jt.load_model(saved).fit["iterations"] < model.fit["iterations"]


def test_one_underlying_of_several(cli, tmp_path):
    chain = pd.read_csv(ROOT / "examples" / "chain.csv")
    both = [
        chain.assign(ticker="A"),
        chain.assign(ticker="B", **{n: 2 * chain[n] for n in ("spot", "strike", "bid", "ask")}),
    ]
    pd.concat(both).to_csv(tmp_path / "two.csv", index=False)
    command = ("calibrate", tmp_path / "two.csv", "--model", "bs")
    assert "A, B: choose one with --underlying" in cli(*command)[2]
    assert cli(*command, "--underlying", "B", "-o", tmp_path / "b.json")[0] == 0
    assert jt.load_model(tmp_path / "b.json").market.spot == 200
    vols = table(cli("iv", tmp_path / "two.csv")[1]).iv
    assert_allclose(vols[: len(chain)], vols[len(chain) :], rtol=1e-6)


def cev(spot, time, p):
    return p["vol"] * (spot / 100) ** (p["beta"] - 1)


def cev_call(strike, expiry, rate, vol, beta):
    """Schroder (1989), as Hull gives it, at a spot of 100."""
    v = (
        (vol * 100 ** (1 - beta)) ** 2
        * np.expm1(2 * rate * (beta - 1) * expiry)
        / (2 * rate * (beta - 1))
    )
    cash = strike * np.exp(-rate * expiry)
    a, c = (x ** (2 * (1 - beta)) / ((1 - beta) ** 2 * v) for x in (cash, 100))
    return 100 * ncx2.sf(a, 1 / (1 - beta) + 2, c) - cash * ncx2.cdf(c, 1 / (1 - beta), a)


@pytest.mark.slow
def test_cev_prices_and_its_parameters_are_recovered():
    calls, market = jt.Option("call", STRIKE, EXPIRY), jt.Market(100, 0.05)
    for vol, beta in [(0.25, 0.4), (0.4, 0.0), (0.2, -1.0), (0.3, 0.9)]:
        tree = jt.ParametricVol(cev, {"vol": vol, "beta": beta}, periods=1)
        assert_allclose(
            jt.price(calls, market, tree), cev_call(STRIKE, EXPIRY, 0.05, vol, beta), atol=2e-3
        )
    fit = jt.calibrate(tree, cev_call(STRIKE, EXPIRY, 0.05, 0.25, 0.4), calls, market)
    assert fit.converged and set(fit.standard_errors) == {"vol", "beta"}
    assert_allclose(
        [fit.tree.parameters["vol"], fit.tree.parameters["beta"]], [0.25, 0.4], atol=5e-4
    )


@pytest.mark.slow
def test_a_formula_in_time_has_the_greeks_of_its_average():
    tree = jt.ParametricVol(lambda spot, time, p: jnp.sqrt(p[0] + p[1] * time), [0.04, 0.1])
    found = jt.greeks(OUTSIDE, jt.Market(100, 0.05), tree)
    exact = jt.greeks(OUTSIDE, jt.Market(100, 0.05), jt.Auto(np.sqrt(0.04 + 0.05 * EXPIRY)))
    assert_allclose(found[:3], exact[:3], atol=5e-4)
    assert_allclose(found.vega, exact.vega, rtol=0.02)
    with pytest.raises(ValueError, match="local vol at spot"):
        jt.price(OUTSIDE, jt.Market(100, 0.05), jt.ParametricVol(tree.function, [-1, 0.1]))


@pytest.mark.parametrize(
    ("start", "exercise"),
    [
        (jt.Auto(0.3), "european"),
        pytest.param(SKEW, "european", marks=pytest.mark.slow),
        pytest.param(SKEW, "american", marks=pytest.mark.slow),
    ],
)
def test_vega_to_the_quotes_equals_a_bump_and_a_refit(start, exercise):
    market, quoted = jt.Market(100, 0.04), jt.Option(OUTSIDE.kind, STRIKE, EXPIRY, exercise)
    quotes = black_scholes(
        np.where(STRIKE > 100, 1, -1), 100, STRIKE, EXPIRY, 0.04, 0, 0.27 * (STRIKE / 100) ** -0.3
    )
    book, sizes = jt.Option("put", [97, 108], [0.4, 0.9], exercise), np.array([2, -1])

    def fitted(quotes, tree):
        sides = {"weights": "spread", "bid": quotes - 0.03, "ask": quotes + 0.03}
        return jt.calibrate(tree, quotes, quoted, market, tolerance=1e-9, **sides)

    fit = fitted(quotes, start)
    vega = fit.quote_vega(book, market, sizes)
    for row in np.argsort(-np.abs(vega))[[0, 1, 5]]:
        up, down = (fitted(quotes + h * np.eye(27)[row], fit.tree).tree for h in (1e-3, -1e-3))
        bumped = sizes @ (jt.price(book, market, up) - jt.price(book, market, down)) / 2e-3
        # On American quotes the bump itself moves by up to 9% with its size, from 3e-4 to 5e-3.
        assert_allclose(vega[row], bumped, rtol=0.02 if exercise == "european" else 0.1)
    assert pickle.loads(pickle.dumps(fit)).mse == fit.mse


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "least", "held_out"),
    [
        ("spx_cboe_2011", 0.98, 0.95),
        ("aapl", 0.97, 0.93),
        ("spy", 0.9, 0.9),
    ],
)
@pytest.mark.long_running
def test_real_chains(shared, monkeypatch, name, least, held_out):
    monkeypatch.setattr(sys, "path", [str(ROOT / "benchmarks"), *sys.path])
    import fits

    chain, controls = fits.load(
        shared / "chains", next(n for n in fits.CHAINS if n.startswith(name))
    )
    found = jt.calibrate_chain(chain, "local-vol", **controls)
    model, quotes = found.model, fits.counted(chain, found.model.market.spot)
    assert fits.inside(model, quotes) >= least and "local vol reaches" not in str(found.notes)
    assert fits.held_out(chain, **controls) >= held_out
    assert fits.lattice_error(model, quotes.sample(96, random_state=0)) < 2e-5


def test_a_morning_and_an_evening_are_two_expiries(cli, tmp_path):
    rows = [
        (
            f"{root}260320{kind}{1000 * strike:08}",
            black_scholes(sign, 100, strike, life / 365, 0.04, 0, 0.2),
        )
        for root, life in (("SPX", 4 - 6.5 / 24), ("SPXW", 4))
        for kind, sign, strike in (("P", -1, 99), ("C", 1, 101))
    ]
    (path := tmp_path / "a.csv").write_text("symbol,mid\n" + "".join(f"{a},{b}\n" for a, b in rows))
    flags, model = (
        ["--quote-date", "2026-03-16", "--spot", 100, "--rate", 0.04],
        tmp_path / "a.json",
    )
    assert "MSE         " in cli("calibrate", path, "--model", "bs", "-o", model, *flags)[1]
    found = table(cli("price", path, "--model", model, *flags)[1])
    assert_allclose(found.price, found.mid, atol=1e-7)
