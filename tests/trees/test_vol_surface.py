"""`VolSurface`: its fit, its freedom from arbitrage, and its use as a tree."""

import dataclasses
import json
import pickle
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from conftest import ROOT, table
from numpy.testing import assert_allclose
from oracles import black_scholes
from scipy.special import log_ndtr, ndtr

import jaxtree as jt

MARKET, CHAIN, slow = (
    jt.Market(100.0, 0.04, 0.01),
    ROOT / "examples" / "chain.csv",
    pytest.mark.slow,
)
TIMES = np.array([0.02, 0.1, 0.25, 0.5, 1.0])


def true_vol(strike, expiry):
    """Gatheral and Jacquier's SSVI, which has no arbitrage."""
    k, money = np.log(strike / 100) - 0.03 * expiry, 0.04 * expiry
    bend = k * 0.8 / np.sqrt(money)
    return np.sqrt(money / 2 * (1 - 0.6 * bend + np.hypot(bend - 0.6, 0.8)) / expiry)


def quoted(vol=true_vol, strikes=25, times=TIMES, spread=0.002):
    expiry = np.repeat(times, strikes)
    strike = 100 * np.exp(0.2 * expiry**0.5 * np.tile(np.linspace(-3, 2, strikes), len(times)))
    sign = np.where(strike < 100, -1, 1)
    bid, price, ask = (
        black_scholes(sign, 100, strike, expiry, 0.04, 0.01, vol(strike, expiry) + x)
        for x in (-spread, 0, spread)
    )
    terms = {"kind": np.where(sign < 0, "put", "call"), "strike": strike, "expiry": expiry}
    market = {"exercise": "european", "spot": 100.0, "rate": 0.04, "dividend_yield": 0.01}
    return pd.DataFrame(terms | market | {"bid": bid, "price": price, "ask": ask})


def options(chain):
    return jt.Option(chain.kind, chain.strike, chain.expiry, chain.exercise)


def fitted(chain, market=MARKET, **more):
    sides = {"bid": chain.bid, "ask": chain.ask}
    return jt.calibrate(jt.VolSurface(), chain.price, options(chain), market, **sides | more)


def is_inside(chain, surface, market=MARKET):
    prices = np.asarray(jt.price(options(chain), market, surface))
    return (prices >= chain.bid) & (prices <= chain.ask)


def assert_no_arbitrage(surface):
    """On Black's prices out of the money, in logs, so that the far wings count too."""
    k = 0.004 * np.sinh(np.linspace(-8.5, 8.5, 5001))
    edges = np.r_[1e-4, surface.times, 2 * surface.times[-1], 30]
    times, before = np.interp(np.arange(0, len(edges) - 1, 0.19), range(len(edges)), edges), -np.inf
    for time in np.union1d(times, edges):
        spread = np.sqrt(surface.variance_at(k, np.array(time)) * time)
        score = spread / 2 - k / spread
        for side in (1, -1):
            parts = log_ndtr(side * score), k + log_ndtr(side * (score - spread))
            logs = np.maximum(*parts) + np.log(-np.expm1(-np.abs(parts[0] - parts[1])) + 1e-300)
            low, here, high = logs[:-2], logs[1:-1], logs[2:]
            share = np.expm1(np.diff(k)[:-1]) / np.expm1(k[2:] - k[:-2])
            line = np.logaddexp(low + np.log1p(-share), high + np.log(share))
            counts = (side * k[1:-1] >= 0) & (np.abs(score[1:-1]) < 200)
            assert (line >= here - 1e-9)[counts].all(), f"a butterfly at {time}"
            assert (side * (low - high) >= 0)[counts].all(), f"a spread at {time}"
        assert (spread >= before).all(), f"a calendar spread at {time}"
        before = spread


@pytest.fixture(scope="module")
def surface():
    return fitted(quoted()).tree


def test_a_known_surface_comes_back(surface):
    finer = quoted(strikes=61)
    assert_allclose(
        surface.vol_at(finer.strike, finer.expiry), true_vol(finer.strike, finer.expiry), atol=4e-4
    )
    assert_no_arbitrage(surface)


def test_another_chain_compiles_no_other_fit(surface):
    from jaxtree.calibration.splines._programs import program

    before = program.cache_info().misses
    chain = quoted(strikes=40, times=TIMES[1:])
    assert is_inside(chain, fitted(chain).tree).all()
    assert program.cache_info().misses == before


@pytest.mark.parametrize("seed", range(6))
def test_no_quotes_can_put_an_arbitrage_in_it(seed):
    draw = np.random.default_rng(seed)
    times = np.sort(np.exp(draw.uniform(-6, 1.5, 8)))

    def wild(strike, expiry):
        levels = np.repeat(draw.uniform(0.7, 1.4, 8), 15) * [0.5, 1, 4][seed % 3]
        return true_vol(strike, expiry) * levels * np.exp(draw.normal(0, 0.03 * seed, len(strike)))

    chain = quoted(wild, 15, times).assign(
        bid=lambda x: x.price * 0.99, ask=lambda x: x.price * 1.01
    )
    assert_no_arbitrage(fitted(chain.sample(frac=0.7, random_state=seed)).tree)


def test_the_two_humps_before_earnings():
    chain = quoted(strikes=41, times=TIMES[:3])
    sign = np.where(chain.kind == "call", 1, -1)
    terms = chain.strike, chain.expiry, 0.04, 0.01, 0.2
    prices = sum(black_scholes(sign, spot, *terms) for spot in (95, 105)) / 2
    chain = chain.assign(price=prices, bid=prices - 0.005, ask=prices + 0.005)
    found = fitted(chain).tree
    assert is_inside(chain, found).all()
    assert (np.diff(found.vol_at([92, 100, 108], 0.02)) * [1, -1] > 0.01).all()
    assert_no_arbitrage(found)


@pytest.mark.parametrize("factor", [0.4, 2.5])
@pytest.mark.parametrize("bad", [0.1, 0.25])
def test_one_bad_expiry_spoils_no_other(bad, factor):
    chain = quoted(lambda *x: true_vol(*x) * np.where(x[1] == bad, factor, 1))
    fit = fitted(chain)
    assert is_inside(chain, fit.tree)[chain.expiry != bad].mean() > 0.97
    assert f"{365 * bad:.4g} days are out of order" in fit.message
    assert_no_arbitrage(fit.tree)


def test_few_stale_crossed_and_one_sided_quotes():
    chain = quoted().drop([*range(25, 38), *range(39, 50), *range(75, 85), *range(87, 100)])
    chain.loc[60, ["bid", "price", "ask"]] *= 1.06
    chain.loc[105, ["bid", "ask"]] = chain.loc[105, ["ask", "bid"]].tolist()
    chain.loc[110:115, ["bid", "ask"]] = np.nan
    found = jt.calibrate_chain(chain, "surface")
    used = found.quotes[chain.index != 60].query("status == 'ok'")
    assert_allclose(used.model_iv, used.iv, atol=2e-3)
    assert found.model.fit["left_out"]["crossed"] == 1
    assert any("36.5, 182.5 days" in note and "three quotes" in note for note in found.notes)
    between = np.array([90.0, 100, 105])
    assert_allclose(found.model.tree.vol_at(between, 0.5), true_vol(between, 0.5), atol=0.015)
    assert_no_arbitrage(found.model.tree)


def test_strikes_by_delta(surface):
    delta, expiry = np.array([[-0.1], [-0.25], [0.5], [0.01]]), np.array([0.01, 0.3, 4])
    strike = np.asarray(surface.strike_at(delta, expiry, MARKET))
    spread = surface.vol_at(strike, expiry, MARKET) * expiry**0.5
    found = ndtr((np.log(100 / strike) + 0.03 * expiry) / spread + spread / 2)
    assert_allclose(found - (delta < 0), delta + 0 * expiry, atol=1e-9)
    with pytest.raises(ValueError, match=r"25% as 0\.25"):
        surface.strike_at(25, 1)


@pytest.mark.parametrize("stickiness", [0, 1, 2])
@pytest.mark.slow
def test_stickiness(surface, stickiness):
    tree, spots = dataclasses.replace(surface, stickiness=stickiness), np.array([99.9, 100, 100.1])
    skew = np.diff(surface.vol_at(spots, 0.5)).mean()
    at_money = tree.vol_at(spots, 0.5, dataclasses.replace(MARKET, spot=spots))
    assert_allclose(np.diff(at_money).mean(), stickiness * skew, atol=1e-8)

    put = jt.Option("put", 95, 0.4)
    prices = np.asarray(jt.price(put, dataclasses.replace(MARKET, spot=spots), tree))
    found = jt.greeks(put, MARKET, tree)
    bumped = np.diff(prices).mean() / 0.1, np.diff(prices, 2)[0] / 0.01
    assert_allclose([found.delta, found.gamma], bumped, rtol=2e-3)

    held = pd.DataFrame({"kind": ["put"], "strike": 95, "expiry": 0.4, "quantity": 1})
    given = {"exercise": "european", "spot": 100, "rate": 0.04, "dividend_yield": 0.01}
    cases = pd.DataFrame({"return": [-0.1]})
    risk = jt.risk(held, tree, spot_shocks=[-0.1], vol_shocks=[0], scenarios=cases, **given)
    profit = jt.price(put, dataclasses.replace(MARKET, spot=90), tree) - prices[1]
    assert_allclose([risk.pnl.iloc[0, 0], risk.scenarios.pnl.iloc[0]], profit)
    assert_allclose(risk.total.delta, found.delta)


def test_under_jit_vmap_and_grad_in_float32(surface):
    strikes = np.array([80.0, 97, 112])

    def value(tree, strike):
        return jt.price(jt.Option("put", strike, 0.3), MARKET, tree)

    expected = jt.greeks(jt.Option("put", strikes, 0.3), MARKET, surface)
    with jax.enable_x64(False):
        found, slopes = jax.jit(jax.vmap(jax.value_and_grad(value), (None, 0)))(surface, strikes)
    assert_allclose([found, slopes.shift], [expected.price, expected.vega], rtol=2e-4)


def test_the_command_and_the_saved_model(cli, tmp_path):
    model, picture = tmp_path / "a.json", tmp_path / "a.png"
    code, out, _ = cli("calibrate", CHAIN, "--model", "surface", "-o", model, "--report", picture)
    assert code == 0 and "25d put" in out and "in bid-ask  100.0%" in out and picture.exists()
    assert json.loads(model.read_text())["tree"]["type"] == "vol-surface"
    priced = table(cli("price", CHAIN, "--model", model)[1])
    priced = priced[(priced.bid > 0) & ((priced.strike < 100) == (priced.kind == "put"))]
    assert priced.price.between(priced.bid, priced.ask).all()
    tree = pickle.loads(pickle.dumps(jt.load_model(model).tree))
    assert isinstance(tree, jt.VolSurface) and tree.stickiness == 1


def test_version_4_opens():
    model = jt.load_model(ROOT / "tests" / "data" / "model_v4_surface.json")
    assert_allclose(
        model.tree.vol_at([90, 110], 0.5), true_vol(np.array([90, 110]), 0.5), atol=4e-4
    )
    assert model.tree.stickiness == 0.5


def test_bad_input(surface):
    with pytest.raises(ValueError, match="coefficients at index 0 is -"):
        dataclasses.replace(surface, coefficients=-surface.coefficients)
    with pytest.raises(ValueError, match="no quote has an implied vol"):
        fitted(quoted().assign(price=1000.0))
    with pytest.raises(ValueError, match="up to 256 expiries"):
        fitted(quoted(strikes=1, times=np.linspace(0.1, 1, 257)))


@slow
def test_its_local_vol_returns_its_prices(surface):
    grid = np.arange(1, 101) / 100, np.geomspace(40, 200, 241)
    chain = quoted(strikes=7, times=TIMES[2:], spread=0.0015)
    assert is_inside(chain, jt.LocalVol.from_implied(surface, MARKET, *grid)).all()


@slow
def test_vega_to_the_quotes_equals_a_bump_and_a_refit():
    chain, held, sides = quoted(), jt.Option("put", 97, 0.4), ["bid", "price", "ask"]
    noise = np.random.default_rng(0).normal(0, 0.3, len(chain)) * (chain.ask - chain.bid)
    chain[sides] = chain[sides].add(noise, axis=0)
    vega = fitted(chain, tolerance=1e-10).quote_vega(held, MARKET)
    for row in np.argsort(-np.abs(vega))[:3]:
        bump = pd.Series(1e-5 * (chain.index == row))
        up, down = (
            fitted(chain.assign(**chain[sides].add(x, axis=0)), tolerance=1e-10).tree
            for x in (bump, -bump)
        )
        change = jt.price(held, MARKET, up) - jt.price(held, MARKET, down)
        assert_allclose(vega[row], change / 2e-5, rtol=0.01)


@slow
@pytest.mark.long_running
@pytest.mark.parametrize("name", ["spx_cboe_2011", "spx_cboe_2019", "aapl", "spy"])
def test_real_chains(shared, monkeypatch, tmp_path, name):
    monkeypatch.setattr(sys, "path", [str(ROOT / "benchmarks"), *sys.path])
    import fits

    chain, controls = fits.load(shared / "chains", next(x for x in fits.CHAINS if name in x))
    found = jt.calibrate_chain(chain, "surface", **controls)
    jt.save_model(tmp_path / "a.json", *found.model[:2])
    model, used = jt.load_model(tmp_path / "a.json"), found.quotes.query("status == 'ok'")
    assert is_inside(used, model.tree, model.market).mean() >= 0.99
    assert fits.held_out(chain, model="surface", **controls) >= 0.95
    assert_no_arbitrage(model.tree)
