"""The settings and transformations that a JAX program may already use."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sweeps
from conftest import ROOT
from numpy.testing import assert_allclose
from oracles import black_scholes

import jaxtree as jt

STRIKES, MARKET = np.array([95.0, 100, 105]), jt.Market(100, 0.05)
PUTS, EXACT = jt.Option("put", STRIKES, 1), black_scholes(-1, 100, STRIKES, 1, 0.05, 0, 0.2)


@pytest.fixture
def strict():
    """Set for every thread, as an environment variable does."""
    settings = {"jax_numpy_dtype_promotion": "strict", "jax_numpy_rank_promotion": "raise"}
    before = {name: jax.config.values[name] for name in settings}
    for name, value in settings.items():
        jax.config.update(name, value)
    yield
    for name, value in before.items():
        jax.config.update(name, value)


@pytest.mark.slow
def test_every_verb_under_strict_promotion(strict, cli):
    tree = jt.Tian(0.2, 37)  # which nothing else has compiled

    def total(vol):
        return jt.price(PUTS, MARKET, jt.Tian(vol, 37)).sum()

    found = jt.greeks(PUTS, MARKET, tree)
    assert_allclose(found.price, EXACT, atol=0.06)
    assert_allclose(jt.price_error(PUTS, MARKET, tree), abs(found.price - EXACT), atol=1e-9)
    assert_allclose(jax.vmap(jax.grad(jax.jit(total)))(jnp.full(2, 0.2)), found.vega.sum())
    assert_allclose(jt.calibrate(jt.Tian(0.3, 37), found.price, PUTS, MARKET).tree.vol, 0.2)
    assert_allclose(jt.lattice(jt.Option("put", 95, 1), MARKET, tree).price, found.price[0])
    by_quote = jax.grad(lambda quotes: jt.implied_vol(quotes, PUTS, MARKET, tree).vol.sum())
    assert_allclose(by_quote(found.price), 1 / np.asarray(found.vega), rtol=1e-4)
    with pytest.raises(ValueError, match="arbitrage"):
        jt.price(PUTS, MARKET, jt.CRR(0.001, 3))
    book = ROOT / "examples" / "book.csv"
    assert cli("risk", book, "--tree", "binomial", "--up", 1.1, "--down", 0.9, "--steps", 3)[0] == 0


@pytest.mark.slow
def test_every_method_traces_under_strict_promotion(strict):
    for book in sweeps.BOOKS.values():
        if book.is_quick:
            inputs = book.make(sweeps.Draw(3, seed=0))
            with jt.use_devices(plan="cpu"):
                assert jax.jit(jt.price).lower(*inputs).out_info.shape == (3,)


SHARDED = """
import os
os.environ["XLA_FLAGS"] += " --xla_force_host_platform_device_count=2"
import jax, numpy as np, jaxtree as jt
from jax.sharding import PartitionSpec as P
strikes, market = np.linspace(90, 110, 6, dtype=np.float32), jt.Market(100, 0.05)

def verbs(strikes, vol):
    inputs = jt.Option("put", strikes, 1, "american"), market, jt.CRR(vol, 8)
    prices = jt.price(*inputs)
    return prices, jt.greeks(*inputs).vega, jt.implied_vol(prices, *inputs).vol

expected = verbs(strikes, 0.2)
with jax.set_mesh(jax.make_mesh((2,), ("book",))):
    shared = jax.shard_map(verbs, in_specs=(P("book"), P()), out_specs=P("book"))
    placed = jax.device_put(strikes, P("book"))
    for run in (jax.jit(shared), shared):
        np.testing.assert_allclose(run(placed, 0.2), expected, rtol=1e-4)
    vega = jax.jit(jax.grad(lambda vol, strikes: shared(strikes, vol)[0].sum()))(0.2, placed)
np.testing.assert_allclose(vega, expected[1].sum(), rtol=1e-4)
"""


@pytest.mark.slow
def test_within_shard_map():
    done = subprocess.run([sys.executable, "-c", SHARDED], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_export_takes_our_nouns_and_serialises_them():
    inputs = jt.Option(["put"] * 3, STRIKES, 1), MARKET, jt.Auto(0.2)
    stored = jax.export.export(jax.jit(jt.greeks))(*inputs).serialize()
    assert_allclose(jax.export.deserialize(stored).call(*inputs).price, EXACT)

    symbolic = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), float)
    price = jax.jit(lambda strikes: jt.price(jt.Option("put", strikes, 1), *inputs[1:]))
    with pytest.raises(ValueError, match="size cannot be symbolic"):
        jax.export.export(price)(symbolic)


def test_kinds_as_booleans_or_signs():
    def price(kind):
        return jt.price(jt.Option(kind, STRIKES, 1), MARKET, jt.Auto(0.2))

    signs = np.array([1, -1, 1])
    exact = black_scholes(signs, 100, STRIKES, 1, 0.05, 0, 0.2)
    for kind in (signs, signs > 0, [1.0, -1.0, 1.0], jnp.asarray(signs)):
        assert_allclose([price(kind), jax.jit(price)(kind)], [exact, exact])
    assert (jt.Option(True, 1, 1).kind, jt.Option(-1, 1, 1).kind) == ("call", "put")
    assert np.isnan(jax.jit(price)(np.array([1, 0, -1]))).tolist() == [False, True, False]
    with pytest.raises(ValueError, match="at index 1, kind is '0'"):
        price([1, 0, -1])
