"""A column makes a row an exotic only if the row clearly is one."""

import books
import numpy as np
import pandas as pd
import pytest
from conftest import table
from numpy.testing import assert_allclose
from oracles import black_scholes

import jaxtree as jt
from jaxtree.io._definitions import EXOTIC

PLAIN = pd.DataFrame({"kind": ["put", "call"], "exercise": "european", "spot": 100, "strike": 100})
PLAIN = PLAIN.assign(expiry=1.0, rate=0.05, vol=0.2)
PRICES = black_scholes(np.array([-1, 1]), 100, 100, 1, 0.05, 0, 0.2)


@pytest.mark.parametrize("cell", ["12", "1,234", "fixed", "floating", "put", "none", "2027-01-05"])
def test_no_lone_column_changes_a_plain_book(cli, tmp_path, cell):
    path = tmp_path / "book.csv"
    for name in EXOTIC:
        PLAIN.assign(**{name: cell}).to_csv(path, index=False)
        code, out, _ = cli("price", path)
        assert code == 0 and list(table(out))[len(PLAIN.columns) :] == [name, "price", "status"]
        assert_allclose(table(out).price, PRICES, err_msg=name)
    assert_allclose(jt.price_table(jt.read_book(path)).price, PRICES)


def test_strays_among_exotics_are_left_alone_with_a_warning():
    lookback = books.reference("lookbacks").iloc[[3]]
    plain = PLAIN.assign(strike_type="fixed", fixings="see the term sheet", conversion_ratio=10)
    found = jt.price_table(pd.concat([plain, lookback], ignore_index=True))
    assert_allclose(found.price, [*PRICES, *lookback.value])
    assert "warning: strike_type is for a payoff that is asian or lookback" in str(found.attrs)


def test_what_leaves_no_doubt():
    said = PLAIN.assign(strike_type="fixed", payoff="lookback")
    exact = jt.Option(PLAIN.kind, 100, 1, payoff=jt.Lookback())
    assert_allclose(jt.price_table(said).price, jt.price(exact, jt.Market(100, 0.05), jt.Auto(0.2)))
    unstruck = PLAIN.drop(columns="strike").assign(strike_type="floating")
    assert (jt.price_table(unstruck).price > 2 * PRICES[0]).all()
    warrant = PLAIN[:1].assign(face=1, conversion_ratio=10)
    assert_allclose(jt.price_table(warrant).price, PRICES[0])
    halved = PLAIN.assign(inner_kind="put", inner_strike=100)
    assert set(jt.price_table(halved).status) == {"inner_expiry is missing"}
