"""Rules of one line each, which no larger test would miss."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from oracles import black_scholes

import jaxtree as jt
from jaxtree.desk.chains._quotes import Levels, _arbitrageable, forwards_of

TERMS = {"exercise": "european", "spot": 100, "strike": 100, "expiry": 1, "rate": 0.05, "vol": 0.2}


def test_an_american_knock_in_cannot_be_exercised_before_it_knocks():
    put = jt.Option("put", 100, 1, "american", barrier=jt.Barrier("in", upper=1e4))
    assert jt.price(put, jt.Market(80, 0.05), jt.CRR(0.2, 8)) == 0


def test_a_table_of_dividends_counts_on_the_day_of_expiry_but_not_for_a_future():
    book = pd.DataFrame({"kind": "call", "futures": ["no", "yes"], "dividend_model": "escrowed"})
    paid = pd.DataFrame({"time": [1.0], "amount": [3.0]})
    found = jt.price_table(book.assign(**TERMS), dividends=paid)
    spots, yields = np.array([100 - 3 * np.exp(-0.05), 100]), np.array([0, 0.05])
    assert_allclose(found.price, black_scholes(1, spots, 100, 1, 0.05, yields, 0.2))


def test_only_an_american_is_an_arbitrage_under_its_intrinsic_value():
    quotes = pd.DataFrame({"exercise": ["american", "european"], "expiry": [1.0, 1.1]})
    quotes = quotes.assign(kind="put", strike=120.0, bid=18.0, ask=19.0, price=18.5)
    levels = Levels.of([jt.Market(100, 0.05)], np.zeros(2, int), quotes.expiry)
    assert _arbitrageable(quotes, levels).tolist() == [True, False]


def test_a_mark_under_intrinsic_value_has_the_greeks_of_almost_no_time_value():
    book = pd.DataFrame([TERMS | {"kind": "call", "strike": 90, "price": 9.0, "quantity": 1}])
    total = jt.risk(book.drop(columns="vol"), spot_shocks=[0], vol_shocks=[0]).total
    assert total.value == 9 and 0.99 < total.delta < 1 and 0 < total.vega < 1


def test_a_proportional_dividend_shrinks_the_cash_that_was_paid_before_it():
    paid = jt.Dividends([0.25, 0.5], [5, 0], fractions=[0, 0.1])
    exact = (100 * np.exp(0.01) - 5) * 0.9 * np.exp(0.03)
    assert_allclose(forwards_of(jt.Market(100, 0.04, 0, paid), np.ones(1)), exact)
