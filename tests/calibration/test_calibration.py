"""Chains, fits and saved models."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from conftest import ROOT, contracts, random_frame, table
from numpy.testing import assert_allclose
from oracles import black_scholes, finite_differences

import jaxtree as jt

CHAIN = ROOT / "examples" / "chain.csv"
SAVED = ROOT / "tests" / "data" / "model_v1.json"


def test_brogi_parameters_are_recovered_in_float64_whatever_the_setting():
    frame = random_frame(1500).assign(
        exercise="european", spot=100.0, strike=np.linspace(85, 115, 1500)
    )
    quotes = np.asarray(jt.price(*contracts(frame), jt.Brogi(0.16, 0.04, 99.0)))
    with jax.enable_x64(False):
        fit = jt.calibrate(
            jt.Brogi(0.05, 0.6, 99.0), quotes, *contracts(frame)
        )  # not a valid start
    assert fit.converged
    assert_allclose([fit.tree.vol, fit.tree.alpha], [0.16, 0.04], atol=1e-6)


def test_weights_bounds_errors_and_failure():
    strikes, market = np.linspace(80, 120, 41), jt.Market(100, 0.03)
    calls = jt.Option("call", strikes, 1)
    quotes = black_scholes(1, 100, strikes, 1, 0.03, 0, 0.2) + np.random.default_rng(0).normal(
        0, 0.02, 41
    )
    fit = jt.calibrate(jt.Auto(0.5), quotes, calls, market)
    vegas = np.asarray(jt.greeks(calls, market, fit.tree).vega)
    assert abs(vegas @ fit.residuals) < 1e-5
    assert_allclose(fit.standard_errors["vol"], np.sqrt(fit.mse * 41 / 40 / (vegas @ vegas)))
    vols = jt.implied_vol(quotes, calls, market).vol
    assert_allclose(
        jt.calibrate(jt.Auto(0.5), quotes, calls, market, weights="vega").tree.vol,
        vols.mean(),
        atol=1e-5,
    )
    half = np.where(strikes == 100, 1e-4, 1.0)
    fit = jt.calibrate(
        jt.Auto(0.5), quotes, calls, market, weights="spread", bid=quotes - half, ask=quotes + half
    )
    assert_allclose(fit.tree.vol, vols[20], atol=1e-7)
    assert_allclose(
        jt.calibrate(jt.Auto(0.5), quotes, calls, market, bounds={"vol": (0.3, 1)}).tree.vol, 0.3
    )
    assert not jt.calibrate(jt.Auto(0.5), quotes, calls, market, max_iterations=2).converged
    assert not jt.calibrate(jt.Auto(0.5), quotes + 500, calls, market).converged
    with pytest.raises(ValueError, match="no alpha"):
        jt.calibrate(jt.Auto(0.5), quotes, calls, market, fit="alpha")


@pytest.mark.slow
def test_local_vol_from_a_chain_to_a_priced_book(cli, tmp_path):
    saved, picture = tmp_path / "fit.json", tmp_path / "fit.png"
    code, out, err = cli("calibrate", CHAIN, "-o", saved, "--report", picture)
    assert code == 0
    assert "baseline" in out and "zero_bid" in out and "parity" in err
    assert picture.stat().st_size > 50_000
    assert_allclose(jt.load_model(saved).market.rate.zero_rates, 0.04, atol=1e-3)
    found = table(cli("price", CHAIN, "--model", saved)[1])
    assert found.price.between(found.bid, found.ask).mean() > 0.97


@pytest.mark.slow
def test_a_version_1_model_still_opens_and_prices():
    tree, market, date, _ = jt.load_model(SAVED)
    assert date == "2026-01-05"

    def vol(time, spots):
        row = min(np.searchsorted(tree.times, time), len(tree.times) - 1)
        return np.interp(np.log(spots), np.log(tree.spots), tree.vols[row])

    def pace(curve):
        paces = np.diff(curve.times * curve.zero_rates, prepend=0) / np.diff(curve.times, prepend=0)
        return lambda time: paces[min(np.searchsorted(curve.times, time), len(paces) - 1)]

    option = jt.Option("put", 100, 0.8, "american", barrier=jt.Barrier(upper=118))
    paying = jt.Market(market.spot, market.rate, market.dividend_yield, jt.Dividends([0.4], [2]))
    down, exact, up = finite_differences(
        lambda s: np.maximum(100 - s, 0), np.array([99.5, 100, 100.5]), 0.8, pace(market.rate), vol,
        pace(market.dividend_yield), american=True, upper=118, dividends=[(0.4, 2)],
        knots=tree.times, nodes=3000,
    )  # fmt: skip
    found = jt.greeks(option, paying, tree)
    assert_allclose(found.price, exact, atol=5e-3)
    assert_allclose(found.delta, up - down, atol=2e-3)
    nodes = jt.lattice(jt.Option("put", 100, 0.8), market, tree)
    european = finite_differences(
        lambda s: np.maximum(100 - s, 0),
        100,
        0.8,
        pace(market.rate),
        vol,
        pace(market.dividend_yield),
    )
    assert_allclose(nodes.price, european, atol=0.05)


def test_saving_and_damaged_models(tmp_path):
    path = tmp_path / "model.json"
    jt.save_model(path, jt.Brogi(0.2, 0.03, 99, 50, "linear"), jt.Market(100, 0.01))
    assert vars(jt.load_model(path).tree) == vars(jt.Brogi(0.2, 0.03, 99, 50, "linear"))
    content = json.loads(path.read_text())
    for damaged, words in [
        ({**content, "version": 99}, "version 99"),
        ({**content, "tree": {}}, "type"),
        ([], "format"),
    ]:
        path.write_text(json.dumps(damaged))
        with pytest.raises(ValueError, match=words):
            jt.load_model(path)


@pytest.mark.slow
@pytest.mark.parametrize("style", ["european", "american"])
def test_parity_finds_the_rate_and_a_stale_spot(style):
    chain = jt.read_chain(CHAIN, exercise=style)
    market = jt.Market(100, 0.05, 0.02)
    price = np.asarray(
        jt.price(jt.Option(chain.kind, chain.strike, chain.expiry, style), market, jt.Auto(0.25))
    )
    chain = chain.assign(price=price, bid=price - 0.01, ask=price + 0.01)
    found = jt.calibrate_chain(chain, "bs")
    assert_allclose(found.model.market.rate.zero_rates, 0.05, atol=3e-4)
    assert_allclose(found.fit.tree.vol, 0.25, atol=1e-4)
    assert not any("warning" in note for note in found.notes)
    for spot in (95, 98.5, 102):
        found = jt.calibrate_chain(chain.assign(spot=spot), "bs")
        assert any("disagrees" in note for note in found.notes)
        assert_allclose(found.model.market.rate.zero_rates, 0.05, atol=3e-3)


def test_unusable_quotes_are_counted_by_reason():
    chain = (
        jt.read_chain(CHAIN, rate=0.04, dividend_yield=0.01).query("bid > 0").reset_index(drop=True)
    )
    chain.loc[40, "expiry"], chain.loc[41, "bid"], chain.loc[42, "bid"] = -0.1, 0, 99
    chain.loc[50, ["bid", "ask", "price"]] += 9
    counts = jt.calibrate_chain(chain, "bs").model.fit["left_out"]
    assert counts == {"expired": 1, "zero_bid": 1, "crossed": 1, "arbitrage": 1}


LAYOUTS = {
    "mirrored": """CALLS,,,,PUTS,,
OI,Bid,Ask,Strike,Bid,Ask,OI
"1,07,458",5.10,5.30,"1,000",.01,+0.05,-
Total,,,,,,
""",
    "headed by expiry": """Expiry: March 20 2026
Call Bid,Call Ask,Change,Strike,Put Bid,Put Ask
5.10,5.30,unch,1000,0.01,0.05
Expiry: June 19 2026
Call Bid,Call Ask,Change,Strike,Put Bid,Put Ask
7,8,N/A,1000,1,2
""",
    "cboe": """^SPX (Standard & Poors 500 Index),1005.00,+8.58,
Jan 05 2026 @ 14:03 ET,Bid,1004,Ask,1006,
Expiration Date,Calls,Last Sale,Net,Bid,Ask,Vol,IV,Strike,Puts,Last Sale,Net,Bid,Ask,Vol,IV
03/20/2026,SPX260320C01000000,0,0,5.1,5.3,"62,498",31.5%,1000.000,SPX260320P01000000,0,0,.01,.05,0,0
03/20/2026,SPXW260320C01000000,0,0,5.0,5.4,1,31.5%,1000.000,SPXW260320P01000000,0,0,.01,.05,0,0
Data is delayed
""",
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_vendor_layouts(tmp_path, layout):
    path = tmp_path / "quotes.dat"
    path.write_text(LAYOUTS[layout])
    given = {} if layout == "cboe" else {"spot": 1005, "quote_date": "2026-01-05"}
    chain = jt.read_chain(path, **given, expiry="2026-03-20" if layout == "mirrored" else None)
    assert list(chain.kind) == ["call", "put"] * (1 if layout == "mirrored" else 2)
    # From 14:03 to the open, with an hour lost to summer time.
    years = (74 - (layout == "cboe") * (14.05 - 9.5 + 1) / 24) / 365
    expected = [[1005, 1000, years, 5.1, 5.3], [1005, 1000, years, 0.01, 0.05]]
    assert_allclose(chain[["spot", "strike", "expiry", "bid", "ask"]][:2], expected)
    if layout == "headed by expiry":
        assert_allclose(chain.expiry[2:], 165 / 365)


@pytest.mark.parametrize(
    ("name", "count", "spot", "style"),
    [
        ("spx_cboe_2011-01-24", 1920, 1290.59, "european"),
        ("spy_cboe_2025-09-25", 3716, 658.05, "american"),
        ("aapl_yfinance_2025-09-26", 2122, 255.46, "american"),
        ("spx_calls_2011-01-04", 163, 1270.2, "european"),
    ],
)
def test_real_chains(cli, shared, name, count, spot, style):
    path = shared / "chains" / f"{name}.csv"
    chain = jt.read_chain(path)
    assert_allclose(chain.spot, spot, rtol=1e-6)
    assert set(chain.exercise) == {style}
    code, out, err = cli("iv", path)
    found = table(out)
    assert ("so short an American chain" in err) == name.startswith("spy")
    assert (code, len(found)) == (0, count)
    assert {"kind", "strike", "expiry", "bid", "ask", "iv", "status"} <= set(found)
    assert (found.status == "ok").mean() > 0.7
    assert 0.1 < found.iv.median() < 0.45


def test_several_quote_dates_need_one_chosen(cli, shared):
    path = shared / "chains" / "spx_ivolatility_2011-01-03_to_07.csv"
    code, _, err = cli("iv", path)
    assert code == 2 and "--quote-date" in err
    chain = jt.read_chain(path, quote_date="2011-01-04")
    assert set(zip(chain.spot, chain.previous_spot, strict=True)) == {(1270.2, 1271.87)}


def test_brogi_on_spx_calls(cli, shared):
    path = shared / "chains" / "spx_calls_2011-01-04.csv"
    out = cli("calibrate", path, "--model", "brogi")[1]
    assert all(figure in out for figure in ("0.15170", "0.02188", "2.779", "0.15215", "5.144"))
    rows = pd.read_csv(path).assign(dividend_yield=0.0)
    for vol, alpha in [(0.05, 0.0), (0.5, 0.2), (0.3, 0.001)]:
        fit = jt.calibrate(jt.Brogi(vol, alpha, 1271.87), rows.price, *contracts(rows))
        assert_allclose([fit.tree.vol, fit.tree.alpha], [0.15170, 0.02188], atol=1e-5)


def test_a_field_is_not_bounded_for_its_name():
    class Skewed(jt.CRR):
        vol_offset: float = 0.0

        def moves(self, step):
            return jt.CRR(self.vol + self.vol_offset).moves(step)

    calls, market = jt.Option("call", [90, 100, 110], 1), jt.Market(100, 0.03)
    quotes = jt.price(calls, market, jt.CRR(0.2, 20))
    fit = jt.calibrate(Skewed(0.3, 20), quotes, calls, market, fit="vol_offset")
    assert_allclose(fit.tree.vol_offset, -0.1, atol=1e-8)


def test_a_fit_that_stops_at_an_arbitrage_has_not_converged():
    puts, market = jt.Option("put", [108, 110, 112], 1), jt.Market(100, 0.1)
    fit = jt.calibrate(jt.CRR(0.3, 4), [0.0, 0.0, 0.0], puts, market)
    assert_allclose(fit.tree.vol, 0.1 * 0.25**0.5, rtol=1e-3)
    assert not fit.converged and "arbitrage" in fit.message
    near = jt.price(puts, market, jt.CRR(0.051, 4))
    assert jt.calibrate(jt.CRR(0.3, 4), near, puts, market).converged


def test_quotes_of_weight_0_do_not_count():
    strikes, market = np.linspace(80, 120, 41), jt.Market(100, 0.03)
    noise = np.random.default_rng(0).normal(0, 0.02, 41)
    quotes, kept = black_scholes(1, 100, strikes, 1, 0.03, 0, 0.2) + noise, np.arange(41) % 10 == 0
    among = jt.calibrate(jt.Auto(0.5), quotes, jt.Option("call", strikes, 1), market, weights=kept)
    alone = jt.calibrate(jt.Auto(0.5), quotes[kept], jt.Option("call", strikes[kept], 1), market)
    assert_allclose(among.standard_errors["vol"], alone.standard_errors["vol"], rtol=1e-6)


def test_a_model_comes_back_as_it_was_saved(tmp_path):
    path, cash = tmp_path / "model.json", jt.Market(100, 0.01, 0, jt.Dividends([0.5], [1]))
    mixed = jt.Market(100, 0.01, 0, jt.Dividends([0.5], [1], fractions=[0.02]))
    for tree, market in [
        (jt.Auto(0.2), cash),
        (jt.Auto(0.2), mixed),
        (jt.Auto(0.2, tolerance=1e-7), cash),
        (jt.Merton(0.2, 1.0, -0.1, 0.1), cash),
        (jt.Kou(0.2, 1.0, 0.4, 0.05, 0.1), cash),
    ]:
        jt.save_model(path, tree, market)
        assert json.loads(path.read_text())["version"] == 7
        assert repr(jt.load_model(path)[:2]) == repr((tree, market))
