"""Labelled arrays, dates and frames, as Python users hold them."""

import re

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from conftest import ROOT
from numpy.testing import assert_allclose
from oracles import black_scholes

import jaxtree as jt

MARKET, TREE = jt.Market(100, 0.05), jt.Auto(0.2)


def test_dimensions_that_disagree_are_refused():
    strikes, expiries = (
        xr.DataArray([90.0, 110], dims="strike"),
        xr.DataArray([1.0, 2], dims="expiry"),
    )
    with pytest.raises(ValueError, match="strike and expiry have different dimensions"):
        jt.price(jt.Option("put", strikes, expiries), MARKET, TREE)
    grid = xr.broadcast(strikes, expiries)
    exact = black_scholes(-1, 100, grid[0].values, grid[1].values, 0.05, 0, 0.2)
    assert_allclose(jt.price(jt.Option("put", grid[0], expiries), MARKET, TREE), exact)
    with pytest.raises(ValueError, match="strike and vol"):
        jt.price(jt.Option("put", *grid), MARKET, jt.Auto(0 * grid[0].T + 0.2))


def test_labels_that_disagree_are_refused():
    book = pd.DataFrame({"kind": ["put", "call"], "strike": [90.0, 110], "vol": 0.2, "quote": 5.0})
    option, turned = jt.Option(book.kind, book.strike, 1), book[::-1]
    for verb, words in (
        (lambda: jt.greeks(option, MARKET, jt.Auto(turned.vol)), "kind and vol"),
        (lambda: jt.implied_vol(turned.quote, option, MARKET), "kind and quotes"),
        (lambda: jt.calibrate(TREE, turned.quote, option, MARKET), "kind and quotes"),
        (lambda: jt.price(option, jt.Market(1, jt.Curve(book.strike, turned.vol)), TREE), "times"),
    ):
        with pytest.raises(ValueError, match=f"{words}.* have different labels"):
            verb()
    # A curve's knots are no contracts, and a tree's own vol is not read.
    market = jt.Market(100, jt.Curve(turned.strike[::-1].set_axis([7, 8]), [0.05, 0.05]))
    assert jt.implied_vol(book.quote, option, market, jt.Auto(turned.vol)).status.tolist() == [0, 0]


def test_a_batch_has_a_shape_and_can_be_indexed():
    dates = jt.Bermudan([[0.2, 0.4], [0.3, 0.5], [0.1, 0.6]])
    options = jt.Option([["call"], ["put"]], [90, 100, 110], 1, dates)
    markets = jt.Market([99, 100, 101], jt.Curve([1, 2], [0.04, 0.05]))
    assert (options.shape, markets.shape, MARKET.shape) == ((2, 3), (3,), ())
    one = options[1, -1]
    assert (one.kind, one.strike, list(one.exercise.times), one.shape) == (
        "put",
        110,
        [0.1, 0.6],
        (),
    )
    assert options[..., 1:].shape == (2, 2) and [market.spot for market in markets] == [
        99,
        100,
        101,
    ]
    assert list(markets[markets.spot > 99].spot) == [100, 101]
    assert jax.jit(lambda markets, number: markets[number].spot)(markets, 2) == 101
    with pytest.raises(IndexError):
        markets[3]


def test_results_as_frames_and_statuses_by_name():
    puts = jt.Option("put", [90, 110], [[1], [2]])
    found = jt.greeks(puts, MARKET, TREE)
    assert list(found.to_frame()) == ["price", "delta", "gamma", "theta", "vega", "rho"]
    assert found.to_frame().delta[1, 0] == found.delta[1, 0]
    vols = jt.implied_vol([5.0, 500.0], puts[0], MARKET)
    assert list(vols.to_frame().status) == ["OK", "ABOVE_MAXIMUM"] and "ABOVE_MAXIMUM" in repr(vols)
    assert f"{jt.Status.OK} {jt.Status.OK:>3} {jt.Status.OK:d} {jt.Status.OK!s}" == "OK  OK 0 OK"


def test_years_to_follows_the_rules_of_files():
    hours = 365 * 24 * jt.years_to("2026-03-20", "2026-03-19 15:30", ["SPX", "SPXW", "ZZX"])
    assert_allclose(hours, [18, 24.5, 24.5])
    zoned = pd.Series(pd.to_datetime(["2026-03-20 20:00"], utc=True))
    for dates in (zoned, pl.from_pandas(zoned)):
        assert_allclose(365 * 24 * jt.years_to(dates, "2026-03-20 15:00", "SPY"), [1])
    days = np.array([["2026-03-17"], ["2027-03-16"]], "M8[ns]")
    assert_allclose(jt.years_to(days, pd.Timestamp("2026-03-16").date()), [[1 / 365], [1]])
    for dates, words in (("03/04/2026", 'date_order="mdy"'), ("soon", "soon"), (0.5, "not a date")):
        with pytest.raises(ValueError, match=words):
            jt.years_to(dates, "2026-01-05")
    with pytest.raises(ValueError, match=r"jt\.years_to"):
        jt.Option("put", 100, zoned)


def test_polars_in_and_out():
    path, tree = ROOT / "examples" / "book.csv", {"tree": "crr", "steps": 20}
    book, expected = pl.read_csv(path), jt.price_table(pd.read_csv(path), **tree)
    found = jt.price_table(book, **tree)
    assert found.columns == list(expected) and found["price"].to_list() == list(expected.price)
    risk = jt.risk(book, spot_shocks=[0.1], vol_shocks=[0], **tree)
    assert all(isinstance(part, pl.DataFrame) for part in (risk.positions, risk.pnl, risk.failed))
    assert_allclose(risk.by_underlying["value"].sum(), risk.total["value"].item())
    assert jt.plot.pnl(risk).get_yticklabels()[0].get_text() == "+10%"
    with pytest.warns(UserWarning, match="strike_type"):
        jt.price_table(book.with_columns(strike_type=pl.lit("fixed")), **tree)

    path = ROOT / "examples" / "chain.csv"
    fit = jt.calibrate_chain(pl.read_csv(path), "bs")
    assert isinstance(fit.quotes, pl.DataFrame)
    assert_allclose(fit.fit.tree.vol, jt.calibrate_chain(jt.read_chain(path), "bs").fit.tree.vol)


def test_an_error_in_python_names_no_flag():
    book = pd.DataFrame({"kind": ["put"], "exercise": "e", "spot": 100, "strike": 100, "expiry": 1})
    with pytest.raises(ValueError, match=re.escape('rate=VALUE vol=VALUE or columns={"rate": "')):
        jt.price_table(book)
    with pytest.raises(ValueError, match='quote_date="YYYY-MM-DD"'):
        jt.price_table(book.assign(expiry="2027-01-05"), rate=0, vol=0.2)
    assert 'units={"vol": "percent"}' in jt.price_table(book.assign(vol=20), rate=0).status[0]
    with pytest.raises(ValueError, match=r"use jt\.Auto$"):
        jt.price(jt.Option("put", 1, 1), jt.Market(1, jt.Curve([1], [0])), jt.CRR(0.2))
