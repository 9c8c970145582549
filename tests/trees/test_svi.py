"""SVI smiles, their fit, and local vol from a smile."""

import dataclasses
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from conftest import ROOT, sample, table
from numpy.testing import assert_allclose
from oracles import black_scholes

import jaxtree as jt

TIMES, MARKET, slow = np.array([0.25, 1.0]), jt.Market(100.0, 0.04, 0.01), pytest.mark.slow
SMILE = jt.SVI(
    TIMES, 100 * np.exp(0.03 * TIMES), [0.005, 0.025], [0.05, 0.1], [-0.6, -0.5], 0.02, [0.1, 0.2]
)


def total_variance(smile, k):
    """[expiry, strike]"""
    a, b, rho, m, sigma = (vars(smile)[name][:, None] for name in ("a", "b", "rho", "m", "sigma"))
    return a + b * (rho * (k - m) + np.hypot(k - m, sigma))


def assert_no_arbitrage(smile):
    k = np.linspace(-5, 5, 100_001)
    w = total_variance(smile, k)
    slope = np.gradient(w, k, axis=1)
    bend = np.gradient(slope, k, axis=1)
    assert ((1 - k * slope / w / 2) ** 2 - slope**2 / 4 * (1 / w + 0.25) + bend / 2).min() > 0
    assert np.diff(w, axis=0).min() >= 0


def test_each_option_has_its_own_vol():
    k, times = np.array([-0.3, 0, 0.2]), np.array([[0.1], [0.25], [0.5], [1], [3]])
    (first, last), strike = total_variance(SMILE, k), 100 * np.exp(k + 0.03 * times)
    variances = np.array([0.4 * first, first, (2 * first + last) / 3, last, last + 2 * last[1]])
    exact = black_scholes(-1, 100, strike, times, 0.04, 0.01, np.sqrt(variances / times))
    assert_allclose(jt.price(jt.Option("put", strike, times), MARKET, SMILE), exact)


def test_autodiff_and_greeks_agree():
    put = jt.Option("put", 90, 0.6)
    by_market, by_smile = jax.jit(jax.grad(lambda *x: jt.price(put, *x), (0, 1)))(MARKET, SMILE)
    found = jt.greeks(put, MARKET, SMILE)
    assert_allclose([by_market.spot, by_smile.shift], [found.delta, found.vega])
    higher = dataclasses.replace(SMILE, b=SMILE.b + np.array([0, 1e-7]))
    assert_allclose(by_smile.b[1], (jt.price(put, MARKET, higher) - found.price) / 1e-7, rtol=1e-5)
    assert 0 < jt.price_error(put, MARKET, SMILE) < 1e-10


def test_refusals():
    with pytest.raises(ValueError, match="rho at index 1 is 2"):
        dataclasses.replace(SMILE, rho=[0, 2])
    with pytest.raises(ValueError, match="one of the SVI's times"):
        jt.calibrate(SMILE, 5.0, jt.Option("put", 100, 0.5), MARKET)


def quoted(exercise="european"):
    strike, expiry = (x.ravel() for x in np.meshgrid(np.linspace(75, 125, 15), TIMES))
    return jt.Option(np.where(strike < 100, "put", "call"), strike, expiry, exercise)


def test_the_command(cli, tmp_path):
    chain, model = ROOT / "examples" / "chain.csv", tmp_path / "fit.json"
    code, out, _ = cli(
        "calibrate", chain, "--model", "svi", "-o", model, "--report", tmp_path / "a.png"
    )
    assert code == 0 and "rho" in out and "in bid-ask  100.0%" in out
    assert_no_arbitrage(jt.load_model(model).tree)
    found = table(cli("price", chain, "--model", model)[1])
    assert found.price.between(found.bid - 0.01, found.ask + 0.01).mean() > 0.95


@slow
def test_american_quotes_with_dividends_give_their_smile_back():
    option, paid = quoted("american"), pd.DataFrame({"time": [0.1, 0.6], "amount": 1.5})
    prices = np.array(
        jt.price(option, jt.Market(100, 0.04, 0, jt.Dividends(paid.time, paid.amount)), SMILE)
    )
    terms = {name: np.asarray(vars(option)[name]) for name in ("kind", "strike", "expiry")}
    chain = pd.DataFrame(terms).assign(exercise="american", spot=100.0, rate=0.04, price=prices)
    found = jt.calibrate_chain(
        chain.assign(bid=prices - 0.005, ask=prices + 0.005), "svi", dividends=paid
    )
    assert found.fit.converged and np.abs(found.fit.residuals).max() < 3e-3


def test_quotes_with_a_calendar_arbitrage_give_smiles_with_none():
    crossed = dataclasses.replace(SMILE, a=[0.005, 0.0], b=[0.1, 0.06])
    fit = jt.calibrate(SMILE, jt.price(quoted(), MARKET, crossed), quoted(), MARKET, weights="vega")
    assert fit.converged
    assert_no_arbitrage(fit.tree)


def test_vega_to_the_quotes_equals_a_bump_and_a_refit():
    option, held = quoted(), jt.Option("put", [93, 104], 0.7)
    quotes = np.array(jt.price(option, MARKET, SMILE)) + np.random.default_rng(0).normal(
        0, 0.002, 30
    )

    def fitted(change):
        return jt.calibrate(
            SMILE, quotes + change * np.eye(30)[20], option, MARKET, tolerance=1e-12
        )

    up, down = (jt.price(held, MARKET, fitted(h).tree).sum() for h in (1e-3, -1e-3))
    assert_allclose(fitted(0).quote_vega(held, MARKET)[20], (up - down) / 2e-3, rtol=0.02)


def skew(strike, expiry):
    return 0.22 - 0.06 * jnp.tanh(2 * jnp.log(strike / 100)) + 0.02 * jnp.exp(-expiry)


GRID = np.linspace(0, 1, 25)[1:], np.geomspace(35, 250, 81)
PAYING = jt.Market(
    100.0, jt.Curve([0.5, 1], [0.02, 0.04]), 0.0, jt.Dividends([0.3, 0.8], [1.0, 1.0])
)


@slow
@pytest.mark.parametrize("market", [MARKET, PAYING], ids=["flat", "paying"])
@pytest.mark.parametrize("smile", [SMILE, skew], ids=["svi", "function"])
def test_europeans_on_its_local_vol_return_the_smile(smile, market):
    expiry = np.array([[0.25], [1.0]]) if smile is SMILE else np.array([[0.125], [0.5], [1.0]])
    strike = 100 * np.exp(0.22 * np.sqrt(expiry) * np.linspace(-2, 2, 9))
    option = jt.Option(np.where(strike < 100, "put", "call"), strike, expiry)
    prices = jt.price(option, market, jt.LocalVol.from_implied(smile, market, *GRID))
    vols = SMILE.vol_at(strike, expiry, market) if smile is SMILE else skew(strike, expiry)
    assert_allclose(jt.implied_vol(prices, option, market).vol, vols, atol=1e-3)


@pytest.mark.parametrize(
    ("smile", "words"),
    [
        (lambda strike, expiry: 0.3 - 0.2 * expiry, r"calendar arbitrage .* expiry of 0\.50"),
        (
            lambda strike, _: 0.2 + 0.05 * jnp.exp(-(((strike - 110) / 2) ** 2)),
            r"butterfly .* strike of 1(09|10|11)",
        ),
        (lambda strike, _: 0.3 - 0.004 * jnp.maximum(strike - 100, 0).clip(max=20), "kink"),
        (lambda strike, _: jnp.where(strike > 110, 0.22, 0.2), r"a jump.* strike of 11"),
        (lambda strike, _: 0.25 + 0.002 * jnp.maximum(100 - strike, 0), "kink.* strike of 10"),
        (lambda *_: 20.0, "is 20, which looks like a percentage"),
    ],
)
def test_an_arbitrage_is_reported_with_its_place(smile, words):
    with pytest.raises(ValueError, match=words):
        jt.LocalVol.from_implied(smile, MARKET, *GRID)


@pytest.mark.slow
def test_small_kinks_keep_their_weight():
    """All of this smile's bend lies in its kinks, where autodiff sees none."""
    quoted = np.geomspace(20.0, 400, 60)

    def joined(strike, _):
        return jnp.interp(strike, quoted, 0.2 + 0.2 * np.hypot(np.log(quoted / 100), 0.4))

    surface = jt.LocalVol.from_implied(joined, MARKET, *GRID)
    strike = np.array([80.0, 92, 100, 110])
    expected = black_scholes(-1, 100, strike, 1, 0.04, 0.01, np.asarray(joined(strike, 1)))
    found = jt.price(jt.Option("put", strike, 1), MARKET, surface)
    assert_allclose(found, expected, atol=0.03)  # a tenth of a vol point is 0.038


@pytest.mark.parametrize("model", ["spot_drop", "proportional"])
def test_a_smile_is_centred_on_the_markets_forward_at_every_expiry(model):
    draw = np.random.default_rng(0)
    dates, sizes = np.sort(draw.uniform(0, 2, 6)), draw.uniform(0.01, 0.03, 6)
    sizes *= 1 if model == "proportional" else 100
    market = jt.Market(
        100, jt.Curve([0.5, 1], [0.02, 0.05]), 0.01, jt.Dividends(dates, sizes, model)
    )

    def forward(time):
        def growth(start, end):
            totals = np.interp([start, end], [0, 0.5, 3], [0, 0.01, 0.21])
            return np.exp(totals[1] - totals[0] - 0.01 * (end - start))

        level, now = 100.0, 0.0
        for date, size in zip(dates[dates <= time], sizes, strict=False):
            level, now = level * growth(now, date), date
            level -= size * (level if model == "proportional" else 1)
        return level * growth(now, time)

    # Its vol at the forward is 20% at every expiry, and steeply other beside it.
    times = np.array([0.6, 1.0, 1.4])
    smile = jt.SVI(times, [*map(forward, times)], 0.02 * times, 0.2 * times, -0.7, 0.0, 0.1)
    expiry = np.concatenate([np.linspace(0.003, 2.5, 60), times, dates, dates - 1e-9])
    strike = np.array([*map(forward, expiry)])
    assert_allclose(smile.vol_at(strike, expiry, market), 0.2, atol=1e-10)
    assert_allclose(jax.jit(jt.SVI.vol_at)(smile, strike, expiry, market), 0.2, atol=1e-10)


@slow
def test_a_dividend_between_expiries_is_no_drift(run, cli, tmp_path):
    chain, paid = (
        sample("62").with_name(f"62_{x}.csv") for x in ("dividend_between_expiries", "dividends")
    )
    flags = "--model", "svi", "--rate", "4%", "--dividends", paid, "-o", tmp_path / "a.json"
    assert cli("calibrate", chain, *flags)[0] == 0
    book = "kind,exercise,strike,days\n" + "".join(f"call,e,100,{n}\n" for n in (1, 7, 31))
    own, given = (
        run("price", book, f"--model {tmp_path / 'a.json'} {more}")[0].price
        for more in ("", f"--dividends {paid}")
    )
    assert_allclose(own[:2], [0.528, 1.423], atol=2e-3)
    assert_allclose(given, own)


def test_local_vol_is_differentiable_in_the_smile():
    def mean(level):
        return jt.LocalVol.from_implied(lambda *_: level, MARKET, [0.5, 1], [90, 110]).vols.mean()

    assert_allclose(jax.value_and_grad(mean)(0.2), (0.2, 1.0))


@slow
@pytest.mark.parametrize(
    ("name", "least"),
    [("spx_cboe_2011", 0.93), ("spx_cboe_2019", 0.55), ("aapl", 0.8), ("spy", 0.15)],
)
@pytest.mark.long_running
def test_real_chains(shared, monkeypatch, name, least):
    monkeypatch.setattr(sys, "path", [str(ROOT / "benchmarks"), *sys.path])
    import fits

    chain, controls = fits.load(
        shared / "chains", next(n for n in fits.CHAINS if n.startswith(name))
    )
    found = jt.calibrate_chain(chain, "svi", **controls)
    assert found.fit.converged and found.model.fit["inside_bid_ask"] >= least
    assert_no_arbitrage(found.model.tree)
