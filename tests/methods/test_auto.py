"""`Auto` on calls and puts, bad input, and the engine's promises."""

import dataclasses
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from conftest import contracts, random_frame
from numpy.testing import assert_allclose, assert_array_equal

import jaxtree as jt

PUT, MARKET = jt.Option("put", 100, 1, "american"), jt.Market(100, 0.05)


def test_greeks_give_the_same_price(reference):
    book = reference("american_book")
    inputs = *contracts(book), jt.Auto(book.vol)
    assert_allclose(jt.greeks(*inputs).price, jt.price(*inputs), atol=1e-10)


def test_limits(reference):
    rows = reference("limits")
    found = jt.price(*contracts(rows), jt.Auto(rows.vol))
    allowed = rows.tolerance + 2e-5 * np.maximum(rows.spot, rows.strike)
    assert (np.abs(np.asarray(found) - rows.value) <= allowed).all()


def test_against_an_extrapolated_loop_and_black_scholes():
    frame = random_frame(24)
    found = jt.price(*contracts(frame), jt.Auto(frame.vol))
    for (kind, style, *numbers), value in zip(frame.itertuples(index=False), found, strict=True):
        sign = 1 if kind == "call" else -1
        if style == "european":
            assert abs(value - oracles.black_scholes(sign, *numbers)) < 1e-10
        else:
            fine, coarse = (
                oracles.loop("CRR", sign, True, *numbers, n, smooth=True) for n in (2000, 1000)
            )
            assert abs(value - (2 * fine - coarse)) < 1e-3


def test_bounds_symmetry_and_monotonicity():
    frame = random_frame(500, seed=3).assign(exercise="american")

    def price(frame):
        return np.asarray(jt.price(*contracts(frame), jt.Auto(frame.vol)))

    base, sign = price(frame), np.where(frame.kind == "call", 1, -1)
    assert (base >= price(frame.assign(exercise="european")) - 1e-12).all()
    assert (base >= sign * (frame.spot - 100)).all()
    assert (price(frame.assign(vol=frame.vol + 0.002)) >= base).all()
    assert (price(frame.assign(expiry=frame.expiry * 1.02)) >= base).all()
    assert (sign * (price(frame.assign(spot=frame.spot + 0.05)) - base) >= 0).all()
    swap = {"spot": "strike", "strike": "spot", "rate": "dividend_yield", "dividend_yield": "rate"}
    mirrored = frame.rename(columns=swap).assign(kind=np.where(sign > 0, "put", "call"))
    assert_allclose(price(mirrored), base, atol=1e-10)


def test_long_lives_reach_the_perpetual_option():
    option = jt.Option(["put", "put", "call", "put"], 100, [[150], [600]], "american")
    market = jt.Market([100, 80, 110, 100], [0.05, 0.03, 0.02, 0.05], [0, 0.02, 0.06, 0])
    vols = np.array([0.2, 0.4, 0.3, 0.02])
    exact = jt.perpetual(option, market, vols)
    assert_allclose(exact[0, 0], 100 / 3.5 * (2.5 / 3.5) ** 2.5)  # power 2 * rate / vol**2 = 2.5
    assert_allclose(jt.price(option, market, jt.Auto(vols)), exact, atol=0.02)


@pytest.mark.parametrize("kind", [jt.Auto, jt.CRR])
def test_edges(kind):
    option = jt.Option(
        ["put", "put", "put", "call", "call"], [100, 120, 100, 100, 0], [1, 40, 0, 0, 1], "american"
    )
    market = jt.Market(
        [90, 100, 90, 100, 100], [0.05, 0.01, 0.05, 0.05, 0.05], [0, 0.5, 0, 0, 0.01]
    )
    found = jt.greeks(option, market, kind([0, 0, 0.2, 0.2, 0.2]))
    assert_allclose(found.price, [10, 108.9809, 10, 0, 100], atol=1e-4)
    assert np.isfinite(found[:6]).all()
    hours = jt.price(jt.Option("put", [100, 100], 2 / 8760, "american"), MARKET, kind(0.2))
    assert_allclose(hours, oracles.black_scholes(-1, 100, 100, 2 / 8760, 0.05, 0, 0.2), rtol=2e-3)


def test_a_result_does_not_depend_on_its_batch_nor_a_compilation_on_its_size(compilations):
    frame = random_frame(3000)
    whole = np.asarray(jt.price(*contracts(frame), jt.Auto(frame.vol)))
    with compilations() as seen:
        for part in (frame[5:12], frame[::-3], frame[100:1200]):
            assert_array_equal(jt.price(*contracts(part), jt.Auto(part.vol)), whole[part.index])
    assert not seen
    for row in range(4):
        one = frame[row : row + 1]
        assert_allclose(jt.price(*contracts(one), jt.Auto(one.vol)), whole[row], rtol=1e-13)


def test_broadcasting_jit_and_vmap():
    option = jt.Option([["call"], ["put"]], [90, 100, 110], 1, "american")
    tree = jt.CRR(0.2, 20)
    plain = jt.price(option, MARKET, tree)
    assert plain.shape == (2, 3)
    assert_allclose(jax.jit(jt.price)(option, MARKET, tree), plain)
    assert_allclose(jax.jit(lambda: jt.price(option, MARKET, tree))(), plain)
    mapped = jax.vmap(
        lambda strike: jt.price(dataclasses.replace(PUT, strike=strike), MARKET, tree)
    )
    assert_allclose(mapped(jnp.array([90.0, 100, 110])), plain[1])
    assert jt.price(jt.Option("put", [], 1), MARKET, tree).shape == (0,)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"spot": -1.0}, "index 2.*spot is -1"),
        ({"strike": np.nan}, "index 2.*strike is nan"),
        ({"expiry": -0.5}, "expiry is -0.5"),
        ({"vol": -0.2}, "vol is -0.2"),
        ({"rate": np.inf}, "rate is inf"),
        ({"kind": "straddle"}, "kind is 'straddle'"),
    ],
)
def test_bad_input(changes, words):
    frame = random_frame(5)
    good = jt.price(*contracts(frame), jt.Auto(frame.vol))
    frame.loc[2, list(changes)] = list(changes.values())
    with pytest.raises(ValueError, match=words):
        jt.price(*contracts(frame), jt.Auto(frame.vol))
    found = jt.price(*contracts(frame), jt.Auto(frame.vol), errors="nan")
    assert_array_equal(found, good.at[2].set(np.nan))


def test_mismatched_shapes_are_named():
    with pytest.raises(ValueError, match=r"spot \(3,\), strike \(2,\)"):
        jt.price(jt.Option("put", [1, 2], 1), jt.Market([1, 2, 3], 0), jt.Auto(0.2))


def test_importing_changes_nothing():
    script = """
import sys, jax, jaxtree
from jax._src import xla_bridge
assert not jax.config.jax_enable_x64 and not xla_bridge.backends_are_initialized()
assert not {"pandas", "matplotlib", "rich"} & set(sys.modules)
assert all(hasattr(jaxtree, name) for name in jaxtree.__all__)
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
