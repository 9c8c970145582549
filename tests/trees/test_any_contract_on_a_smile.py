"""A contract that has no one vol is priced on the smile's local vol."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from conftest import ROOT, table
from numpy.testing import assert_allclose
from real_chains import NAMES, fitted

import jaxtree as jt

pytestmark = pytest.mark.slow
EXAMPLES = ROOT / "examples"
NOTE = jt.Autocallable(100, 0.5, [0.125, 0.25, 0.375, 0.5], 102, 1.2, 90, 85)


class European(jt.Product):
    sign: float
    strike: float

    def at_expiry(self, spot):
        return jnp.maximum(self.sign * (spot - self.strike), 0)


def within_two_deviations(smile, market, expiries=(11 / 365, 0.1, 0.25, 0.5, 1, 2)):
    """As listed options, and as products."""
    expiry = np.array(expiries)[:, None]
    deviation = smile.vol_at(market.spot, expiry, market) * np.sqrt(expiry)
    strike = market.spot * np.exp(deviation * np.linspace(-2, 2, 5))
    sign = np.where(strike > market.spot, 1.0, -1.0)
    return jt.Option(sign > 0, strike, expiry), European(sign, strike, expiry=expiry)


def points_off(prices, listed, market, smile):
    exact = jt.greeks(listed, market, smile)
    return 100 * np.abs((prices - exact.price) / exact.vega).max()


@pytest.fixture(scope="module")
def example():
    return jt.calibrate_chain(jt.read_chain(EXAMPLES / "chain.csv"))


@pytest.mark.long_running
@pytest.mark.parametrize("name", NAMES)
def test_real_surfaces_give_their_europeans_back(shared, name):
    found = fitted(name)
    surface, market, *_ = found.model
    listed, product = within_two_deviations(surface, market)
    assert points_off(jt.price(product, market, surface), listed, market, surface) < 0.05
    quotes = found.quotes.query("status == 'ok' and exercise == 'european'")
    quotes = quotes[:: len(quotes) // 1000 + 1]
    if len(quotes):
        product = European(2.0 * (quotes.kind == "call") - 1, quotes.strike, expiry=quotes.expiry)
        prices, inside = (
            jt.price(product, market, surface),
            quotes.model.between(quotes.bid, quotes.ask),
        )
        assert (
            quotes.bid.le(np.array(prices)) & quotes.ask.ge(np.array(prices))
        ).mean() > inside.mean() - 0.01


def test_the_grid_that_we_choose_and_one_that_will_not_do(shared):
    surface, market, *_ = fitted("spx 2019").model
    listed, _ = within_two_deviations(surface, market)
    for smile in (surface, dataclasses.replace(surface, shift=0.001)):
        prices = jt.price(listed, market, jt.LocalVol.from_implied(smile, market))
        assert points_off(prices, listed, market, smile) < 0.05
    grid = np.linspace(0.025, 0.5, 20), market.spot * np.geomspace(0.5, 2, 61)
    with pytest.raises(ValueError, match="points off: leave out the times and the spots"):
        jt.LocalVol.from_implied(surface, market, *grid)


@pytest.mark.long_running
@pytest.mark.parametrize("stickiness", [0, 1, 2])
def test_a_european_as_a_product_has_the_listed_ones_greeks(shared, stickiness):
    surface, market, *_ = fitted("spx 2019").model
    surface = dataclasses.replace(surface, stickiness=stickiness)
    exact, found = (jt.greeks(x, market, surface) for x in within_two_deviations(surface, market))
    assert_allclose(found.delta, exact.delta, atol=5e-3)
    assert_allclose(found.vega, exact.vega, rtol=0.03)
    for name in ("gamma", "theta", "rho"):
        one, other = getattr(found, name), getattr(exact, name)
        assert np.all(np.abs(one - other) < 0.07 * np.abs(other).max(axis=1, keepdims=True)), name


def test_large_dividends_on_an_svi_in_float32_under_jit():
    smile = jt.SVI([0.5, 1.5], [100, 99], [0.012, 0.04], [0.06, 0.11], -0.6, 0.0, [0.15, 0.25])
    market = jt.Market(100, 0.03, dividends=jt.Dividends(np.arange(0.1, 2, 0.25), [1.0] * 8))
    listed, product = within_two_deviations(smile, market)
    with jax.enable_x64(False):
        prices = np.array(jax.jit(jt.price)(product, market, smile))
    assert points_off(prices, listed, market, smile) < 0.05


def test_a_surface_with_earnings_on_trading_days(example):
    surface, market, *_ = example.model
    clock = jt.Clock.trading("2026-03-16", events=jt.Clock([10 / 365, 0.3], 0.06))
    surface = dataclasses.replace(surface, clock=clock)
    listed, product = within_two_deviations(surface, market, (5 / 365, 11 / 365, 0.25, 0.5))
    assert points_off(jt.price(product, market, surface), listed, market, surface) < 0.05


def test_a_digital_is_a_narrow_spread_and_a_smile_with_an_arbitrage_is_refused(example):
    surface, market, *_ = example.model
    digital = jt.Option("put", 95, 0.4, payoff=jt.CashOrNothing(1.0))
    spread = np.diff(jt.price(jt.Option("put", [94.99, 95.01], 0.4), market, surface)) / 0.02
    assert_allclose(jt.price(digital, market, surface), spread, atol=5e-4)
    falling = dataclasses.replace(surface, coefficients=surface.coefficients[::-1])
    with pytest.raises(ValueError, match="calendar arbitrage at a strike of"):
        jt.price(digital, market, falling)


@pytest.mark.long_running
def test_a_whole_books_vega_to_the_quotes_is_that_of_refits(example):
    book, market = pd.read_csv(EXAMPLES / "hedged_notes.csv"), example.model.market
    quotes, vega = example.quotes.query("status == 'ok'"), example.quote_vega(book)
    options = jt.Option(["put", "call"], [90, 105], [0.25, 0.5])
    assert_allclose(example.quote_vega([NOTE, options], [-500, [-200, 100]]), vega, atol=1e-6)
    listed = jt.Option(quotes.kind, quotes.strike, quotes.expiry, quotes.exercise)
    move = np.array(jt.greeks(listed, market, example.model.tree).vega) * 1e-6
    move *= np.random.default_rng(0).normal(1, 0.5, len(move))

    def value(side):
        price, bid, ask = (quotes[name] + side * move for name in ("price", "bid", "ask"))
        tree = jt.calibrate(jt.VolSurface(), price, listed, market, bid=bid, ask=ask).tree
        return jt.price(options, market, tree) @ np.array([-200, 100]) - 500 * jt.price(
            NOTE, market, tree
        )

    assert_allclose(vega @ move, (value(1) - value(-1)) / 2, rtol=0.01)


@pytest.mark.long_running
def test_one_file_of_notes_and_their_hedges(cli, tmp_path, example):
    book, model = EXAMPLES / "hedged_notes.csv", tmp_path / "fit.json"
    assert cli("calibrate", EXAMPLES / "chain.csv", "-o", model)[0] == 0
    code, out, err = cli("price", book, "--model", model)
    assert code == 0, err
    assert_allclose(table(out).price[[0, 3]], [jt.price(NOTE, *example.model[1::-1]), 100], 1e-6)
    terms = {"model": model, "spot_shocks": [0], "vol_shocks": [0]}
    found = jt.risk(jt.read_book(book), buckets="moneyness", **terms)
    assert_allclose(found.vega_buckets.to_numpy().sum(), found.total["vega"])
    note = jt.risk(pd.read_csv(book)[:1], buckets="moneyness", **terms).vega_buckets
    assert (
        "other" not in note and (note.abs() > 0.02 * note.abs().max(axis=None)).sum(axis=None) > 3
    )
    assert note.abs().stack().idxmax()[1:] in {("6m", "85-95%"), ("6m", "under 85%")}
