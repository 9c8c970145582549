"""Inputs that look sound, or nearly so, and must not give a plausible wrong number."""

import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import black_scholes

import jaxtree as jt

PUT, MARKET, TREE = jt.Option("put", 100, 1), jt.Market(100, 0.05), jt.Auto(0.2)
ZONED = pd.to_datetime(["2027-06-18"], utc=True)
DATES = {
    "zoned column": pd.Series(ZONED),
    "zoned index": ZONED,
    "categories": pd.Series(ZONED).astype("category"),
    "periods": pd.Series(pd.period_range("2027-06", periods=1, freq="M")),
    "durations": pd.Series(pd.to_timedelta([30], "D")),
    "mixed": [0.5, np.datetime64("2027-06-18")],
    "one": datetime.date(2027, 6, 18),
}


@pytest.mark.parametrize("dates", DATES.values(), ids=DATES)
def test_dates_are_not_taken_for_numbers(dates):
    with pytest.raises(ValueError, match=r"expiry must be numbers \(times are in years\)"):
        jt.Option("call", 100, dates)
    with pytest.raises(ValueError, match="times must be numbers"):
        jt.Dividends(dates, np.ones(np.size(dates)))
