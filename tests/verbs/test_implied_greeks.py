"""`implied_greeks` is `implied_vol`, and then `greeks`."""

import books
import jax
import numpy as np
import pytest
from conftest import contracts, random_frame
from numpy.testing import assert_allclose, assert_array_equal

import jaxtree as jt
from jaxtree.verbs import _implied_greeks, _roots


def check(quotes, option, market, near, **more):
    (vol, status), found = jt.implied_greeks(quotes, option, market, **more)
    apart = jt.implied_vol(quotes, option, market)
    assert_array_equal(status, apart.status)
    assert_allclose(vol, apart.vol, atol=near / 100)
    expected = jt.greeks(option, market, jt.Auto(vol), errors="nan", **more)
    assert_allclose(*(jax.tree.leaves(x) for x in (found, expected)), rtol=near, atol=near)
    return np.array(expected.price) - quotes


@pytest.mark.slow
def test_on_the_listed_book_in_cents():
    book = books.reference("listed_book")
    errors = check(book.ref_price.round(2).to_numpy(), *books.listed(book)[:2], 2e-5)
    assert np.isfinite(errors).sum() > 900 and np.nanmax(np.abs(errors) / book.strike) <= 2e-9


def test_false_hopes_are_searched_to_the_end(monkeypatch):
    hopeful, frame = _roots.hopeful_step, random_frame(50)
    monkeypatch.setattr(_implied_greeks.roots, "hopeful_step", lambda _, *x: hopeful(1.0, *x))
    quotes = np.round(np.array(jt.price(*contracts(frame), jt.Auto(frame.vol))), 2)
    quotes[:3] = -1, np.nan, 1e4
    assert np.nanmax(np.abs(check(quotes, *contracts(frame), 2e-5))) <= 2e-7


@pytest.mark.slow
def test_in_float32_with_extras():
    frame = random_frame(50).assign(spot=np.linspace(90, 110, 50))
    with jax.enable_x64(False):
        quotes = np.array(jt.price(*contracts(frame), jt.Auto(frame.vol)))
        check(quotes, *contracts(frame), 2e-3, extras=["vanna"])


@pytest.mark.slow
def test_under_jit_and_grad():
    option = jt.Option("call", [95.0, 105.0, 100.0], 1.0)

    def delta(spot):
        return jt.implied_greeks([12.0, 7.0, 500.0], option, jt.Market(spot, 0.03))[1].delta

    assert_allclose(jax.jit(delta)(100.0), delta(100.0), atol=1e-6)
    slope = jax.grad(lambda spot: delta(spot)[:2].sum())(100.0)
    assert_allclose(slope, (delta(100.01) - delta(99.99))[:2].sum() / 0.02, rtol=1e-3)


def test_shapes():
    implied, found = jt.implied_greeks(
        np.full((2, 3), 9.0), jt.Option("put", 100, 1), jt.Market(100, 0)
    )
    assert implied.status.shape == found.rho.shape == (2, 3) and found.vanna is None
    assert jt.implied_greeks([], jt.Option("put", 100, 1), jt.Market(100, 0))[1].delta.shape == (0,)
