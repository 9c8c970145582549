"""A surface's fit: its derivatives are those of refits, and a bad quote does not spoil it."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import black_scholes

import jaxtree as jt
from jaxtree.desk._arbitrage import out_of_line

QUOTES = ["price", "bid", "ask"]
slow = pytest.mark.slow


def clean_chain(call_vol=None):
    strike, days = (x.ravel() for x in np.meshgrid(np.arange(70, 131, 2.5), [30, 91, 182, 365]))
    k, sign = np.log(strike / 100), np.where(strike >= 100, 1, -1)
    vol = 0.25 - 0.15 * k + 0.1 * k**2
    vol = np.where(sign > 0, call_vol, vol) if call_vol else vol
    price = black_scholes(sign, 100, strike, days / 365, 0.03, 0, vol)
    terms = {"kind": np.where(sign > 0, "call", "put"), "strike": strike, "expiry": days / 365}
    chain = pd.DataFrame(terms).assign(exercise="european", spot=100, rate=0.03, price=price)
    return chain.assign(bid=np.maximum(price - 0.025, 0), ask=price + 0.025)


@pytest.mark.parametrize("factor", [0.02, 0.5, 2.0, 6.0])
def test_a_spoiled_quote_alone_is_dropped(factor):
    strike = np.arange(100, 140, 2.5)
    for place in range(len(strike)):
        price = black_scholes(1, 100, strike, 2, 0, 0, 0.3)
        price[place] *= factor
        dropped = out_of_line(0 * strike, strike, price - 0.02, price + 0.02)
        is_an_arbitrage = place > 0 or factor < 1  # a dear first call breaks no bound of the strip
        assert np.flatnonzero(dropped).tolist() == [place] * is_an_arbitrage


@pytest.mark.parametrize("seed", range(5))
def test_what_is_kept_of_noisy_quotes_has_no_free_spread_or_butterfly(seed):
    draw = np.random.default_rng(seed)
    strike, half = np.sort(draw.uniform(80, 140, 400)), draw.uniform(0.01, 0.3, 400)
    price = black_scholes(1, 100, strike, 1, 0, 0, 0.3) + draw.normal(0, 0.1, 400)
    kept = ~out_of_line(0 * strike, strike, price - half, price + half)
    bid, ask = (price - half)[kept], (price + half)[kept] + 1e-8
    assert kept.mean() > 0.6 and not np.triu(bid > ask[:, None], 1).any()
    share = np.diff(strike[kept])[:-1] / (strike[kept][2:] - strike[kept][:-2])
    assert np.mean(bid[1:-1] > (1 - share) * ask[:-2] + share * ask[2:]) < 0.01


@slow
def test_a_stale_quote_at_the_end_of_a_strip():
    chain = clean_chain()
    is_stale = (chain.strike == 70) & (chain.expiry == 1)
    chain.loc[is_stale, QUOTES] = 0.03, 0.01, 0.05
    found = jt.calibrate_chain(chain, "surface")
    assert (found.quotes.status == "arbitrage").equals(is_stale)
    assert found.model.fit["inside_bid_ask"] == 1


@slow
def test_a_stale_expiry_leaves_the_fit_stable():
    chain = clean_chain()
    chain.loc[chain.expiry < 0.1, QUOTES] *= 2.5
    one, other = (
        jt.calibrate_chain(chain.assign(**(chain[QUOTES] * x)), "surface") for x in (1, 1 + 1e-6)
    )
    assert one.fit.converged and one.fit.iterations < 100
    assert_allclose(one.quotes.model_iv, other.quotes.model_iv, atol=1e-5)
    later = one.quotes.query("expiry > 0.1 and status == 'ok'")
    assert later.model.between(later.bid, later.ask).all()


@slow
def test_quotes_taken_moments_apart_share_their_expiry():
    chain = clean_chain()
    seconds = np.random.default_rng(0).uniform(0, 20, len(chain))
    found = jt.calibrate_chain(chain.assign(expiry=chain.expiry + seconds / 31_536_000), "surface")
    assert_allclose(found.model.tree.times, chain.expiry.unique(), atol=1e-6)


@slow
def test_a_fit_that_misses_its_quotes_has_not_converged():
    chain = clean_chain(call_vol=0.07)
    fit = jt.calibrate_chain(chain, "surface").fit
    assert not fit.converged and "calls and puts disagree" in fit.message
    found = jt.calibrate_market(chain.assign(underlying="ACME"))
    assert not found.models and "calls and puts disagree" in found.summary.status.iloc[0]


@slow
@pytest.mark.parametrize("points", [0.05, 0.03, 0.02, 0.003])
def test_spreads_too_tight_for_any_smile(reference, points):
    strike, vol = reference("jaeckel")[["strike", "vol"]].to_numpy().T
    sign, expiry = np.where(strike >= 1, 1, -1), 5.0722
    mid, bid, ask = (
        black_scholes(sign, 1, strike, expiry, 0, 0, vol + x * points / 100) for x in (0, -1, 1)
    )
    option = jt.Option(sign > 0, strike, expiry)
    fit = jt.calibrate(jt.VolSurface(), mid, option, jt.Market(1.0, 0.0), bid=bid, ask=ask)
    assert fit.converged
    assert_allclose(fit.tree.vol_at(strike, expiry), vol, atol=1e-3)


@slow
def test_quote_vega_is_that_of_refits_in_the_wings_too(shared):
    path = shared / "chains" / "spx_ivolatility_2011-01-03_to_07.csv"
    found = jt.calibrate_chain(jt.read_chain(path, quote_date="2011-01-05"), "surface")
    used, market = found.quotes.query("status == 'ok'"), found.model.market
    listed = jt.Option(used.kind, used.strike, used.expiry, used.exercise)
    vegas = np.asarray(jt.greeks(listed, market, found.model.tree).vega)
    direction, step = vegas * np.random.default_rng(0).normal(1, 0.5, len(used)), 1e-6

    def refit(size):
        price, bid, ask = (used[name] + size * direction for name in QUOTES)
        return jt.calibrate(jt.VolSurface(), price, listed, market, bid=bid, ask=ask).tree

    up, down = refit(step), refit(-step)
    for share, expiry in [(0.5, 1.9), (0.7, 0.95), (1.0, 0.1), (1.2, 0.5), (1.5, 2.5)]:
        option = jt.Option("put", share * market.spot, expiry)
        rise = jt.price(option, market, up) - jt.price(option, market, down)
        assert_allclose(found.quote_vega(option) @ direction, rise / (2 * step), rtol=5e-3)


@slow
def test_a_real_surfaces_local_vol_gives_its_vols_back(shared):
    chain = jt.read_chain(shared / "chains" / "spx_cboe_2019-11-08.csv", quote_date="2019-11-08")
    surface, market, *_ = jt.calibrate_chain(chain, "surface", min_expiry=5 / 365).model
    times = np.linspace(0.025, 0.5, 20)
    spots = market.spot * np.exp(0.04 * np.sinh(np.linspace(-3.6, 3.0, 61)))
    expiry = np.array([[0.03], [0.1], [0.25], [0.5]])
    deviation = surface.vol_at(market.spot, expiry) * np.sqrt(expiry)
    strike = market.spot * np.exp(deviation * np.linspace(-2, 2, 5))
    option = jt.Option(strike > market.spot, strike, expiry)
    for smile in (surface, dataclasses.replace(surface, shift=0.001)):
        prices = jt.price(option, market, jt.LocalVol.from_implied(smile, market, times, spots))
        vols = jt.implied_vol(prices, option, market).vol
        assert_allclose(vols, smile.vol_at(strike, expiry, market), atol=1.5e-3)
