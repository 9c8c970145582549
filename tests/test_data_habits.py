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
