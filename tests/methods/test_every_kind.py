"""One contract of each kind. `.ci/run` tries these on the lowest versions that we declare."""

import books
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtree as jt

pytestmark = pytest.mark.slow
ROWS = {
    "limits": [0, 20],
    "dividends": [0],
    "bermudan": [0],
    "barriers": [0, 157],
    "digitals": [0],
    "asians": [9, 13, 16],
    "lookbacks": [0, 6, 15],
    "compounds": [0, 15],
    "convertibles": [1],
}


@pytest.mark.parametrize("name", ROWS)
def test_a_reference_row(name):
    found = jt.price_table(books.reference(name).iloc[ROWS[name]])
    assert (abs(found.price - found.value) < found.tolerance + 1e-4 * found.spot).all()


def test_every_verb_on_other_trees():
    put, market = jt.Option("put", 100, 1, "american"), jt.Market(100, 0.05)
    for tree in (jt.CRR(0.2), jt.LocalVol([1], [90, 110], np.full((1, 2), 0.2))):
        assert_allclose(jt.price(put, market, tree), 6.0904, atol=3e-3)
    assert_allclose(jt.greeks(put, market, jt.Auto(0.2)).delta, -0.411, atol=1e-3)
    assert_allclose(jt.implied_vol(6.0904, put, market).vol, 0.2, atol=1e-5)
