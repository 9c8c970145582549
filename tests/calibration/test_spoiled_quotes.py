"""A bad quote does not spoil a surface's fit."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
import real_chains
from numpy.testing import assert_allclose
from oracles import black_scholes
from real_chains import fitted

import jaxtree as jt
from jaxtree.desk.chains._arbitrage import out_of_line
from jaxtree.desk.chains._quotes import flat_market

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
    assert one.fit.converged and one.fit.iterations < 200
    assert_allclose(one.quotes.model_iv, other.quotes.model_iv, atol=1e-5)
    later = one.quotes.query("expiry > 0.1 and status == 'ok'")
    assert later.model.between(later.bid, later.ask).all()


@slow
def test_a_stale_expiry_is_fitted_alike_under_jit():
    chain = clean_chain().query("bid > 0")
    chain.loc[chain.expiry < 0.1, QUOTES] *= 2.5
    option, market = jt.Option(chain.kind, chain.strike, chain.expiry), jt.Market(100, 0.03)

    def vols(price, bid, ask):
        fit = jt.calibrate(jt.VolSurface(), price, option, market, bid=bid, ask=ask)
        return fit.tree.vol_at(option.strike, option.expiry)

    quotes = chain[QUOTES].to_numpy().T
    assert_allclose(jax.jit(vols)(*quotes), vols(*quotes), atol=1e-5)


@slow
def test_an_earnings_date_does_not_spoil_a_smile_with_two_humps():
    strike, days = (x.ravel() for x in np.meshgrid(np.arange(70.0, 131), [2, 9, 30]))
    sign, expiry = np.where(strike >= 100, 1, -1), days / 365
    price = sum(black_scholes(sign, x, strike, expiry, 0, 0, 0.3) for x in (90, 110)) / 2
    sign, strike, expiry, price = (x[price > 0.02] for x in (sign, strike, expiry, price))
    option, market = jt.Option(sign > 0, strike, expiry), jt.Market(100, 0.0)
    start, half = jt.VolSurface(clock=jt.Clock([1 / 365])), 0.02 + 0.02 * price
    fit = jt.calibrate(start, price, option, market, bid=price - half, ask=price + half)
    assert fit.converged and np.mean(np.abs(fit.residuals) <= half) >= 0.99
    assert_allclose(fit.tree.vol_at([96, 100, 104], 0.5 / 365), 0.3, atol=0.02)
    calls = jt.Option(
        "call", np.arange(70.0, 131), np.array([0.5, 1.2, 1.6, 2, 5, 30])[:, None] / 365
    )
    prices = jt.price(calls, market, fit.tree)
    assert np.diff(prices, 2).min() > -1e-9 and np.diff(prices, axis=0).min() > -1e-9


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
@pytest.mark.parametrize("place", ["lowest", "highest", "inside"])
def test_one_spoiled_quote_of_a_real_chain(shared, place):
    quotes = fitted("spx 2019").quotes.query("status == 'ok' and bid > 2 and 0.1 < expiry < 0.5")
    chain = real_chains.chain("spx 2019").loc[quotes.index].reset_index(drop=True)
    market = flat_market(fitted("spx 2019").model.market, chain.expiry.to_numpy())
    chain = chain.assign(spot=market.spot, rate=market.rate, dividend_yield=market.dividend_yield)
    chain.attrs = {}
    clean, draw = jt.calibrate_chain(chain).quotes, np.random.default_rng(0)
    good = clean.query("status == 'ok'")
    for factor, width in itertools.product((0.1, 3.0), (0.01, 0.3)):
        strip = good[good.expiry == draw.choice(good.expiry.unique())].sort_values("strike").index
        row = strip[{"lowest": 0, "highest": -1}.get(place, draw.integers(2, len(strip) - 2))]
        spoiled = chain.copy()
        spoiled.loc[row, QUOTES] = factor * chain.price[row] * np.array([1, 1 - width, 1 + width])
        found = jt.calibrate_chain(spoiled).quotes
        assert list(found.index[found.status != clean.status]) == [row]
        assert (found.model_iv - clean.model_iv).drop(row).abs().max() < 1e-3
