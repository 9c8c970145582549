"""One table holds products, listed options and shares."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from products import Chooser

import jaxtree as jt

pytestmark = pytest.mark.slow
BOOK = """product,underlying,kind,exercise,strike,expiry,quantity,dates,initial,trigger,coupon,coupon_barrier,protection
Autocallable,ACME,,,,1,10,0.5;1,100,105,4,70,60
,ACME,put,european,90,0.5,-3,,,,,,
Chooser,ACME,,,100,0.5,2,0.25,,,,,
,ACME,stock,,,,5,,,,,,
"""  # noqa: E501
GIVEN = {"spot": 100, "rate": 0.04, "vol": 0.25}
MARKET, TREE = jt.Market(100, 0.04), jt.Auto(0.25)
HELD = [
    jt.Autocallable(100, 1, [0.5, 1], 105, 4, 70, 60),
    jt.Option("put", 90, 0.5),
    Chooser(100, expiry=0.5, dates=[0.25]),
]


def book():
    return pd.read_csv(io.StringIO(BOOK))


def test_each_row_is_what_its_product_cell_says(tmp_path):
    (path := tmp_path / "book.csv").write_text(BOOK)
    prices = [*(jt.price(each, MARKET, TREE) for each in HELD), 100]
    for frame in (book(), jt.read_book(path, product=Chooser)):
        assert_allclose(jt.price_table(frame, product=Chooser, **GIVEN).price, prices)


def test_a_cell_names_no_code_and_an_unknown_product_is_no_share(run):
    found, _ = run(
        "price", BOOK.replace("Chooser", "products:Chooser"), "--spot 100 --rate 4% --vol 25%", 1
    )
    assert list(found.status == "ok") == [True, True, False, True]
    assert "--product" in found.status[2]


def test_a_brokers_column_of_that_name_changes_nothing():
    options = book()[1:2].assign(product="ACME weeklies")
    assert_allclose(jt.price_table(options, **GIVEN).price, jt.price(HELD[1], MARKET, TREE))
    notes = book()[:1].assign(product="Phoenix 2027")
    assert jt.price_table(notes, product="autocallable", **GIVEN).status[0] == "ok"


def test_explain_matches_them_though_the_last_note_has_gone():
    before = book().drop(index=2)
    for after, changes in ((before, ["held"] * 3), (before[1:], ["closed", "held", "held"])):
        found = jt.explain(before, after, days=0, only_after={"spot": 101}, **GIVEN).positions
        assert list(found.change) == changes and found.pnl[2] == 5


@pytest.mark.long_running
def test_a_far_barriers_vega_goes_where_the_plain_options_does():
    terms = {"kind": "put", "exercise": "european", "strike": 90, "expiry": 0.4, "quantity": 1}
    plain, barred = (
        jt.risk(pd.DataFrame([terms | more]), buckets="moneyness", spot_shocks=[0], **GIVEN)
        for more in ({}, {"knock": "out", "upper": 300})
    )
    vega, buckets = plain.total["vega"], barred.vega_buckets
    assert_allclose(np.sum(buckets.to_numpy()), barred.total["vega"])
    assert_allclose(buckets.loc[("", "6m"), "85-95%"], vega, rtol=0.05)
