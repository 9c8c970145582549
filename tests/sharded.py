"""A test runs this with several devices: alone, or as one of two processes on loopback."""

import contextlib
import functools
import sys

import jax
import numpy as np
from conftest import contracts, random_frame
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import jaxtree as jt

if len(sys.argv) > 1:
    address, rank = sys.argv[1:]
    jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)

frame = random_frame(101)
option, market = contracts(frame)
tree = jt.CRR(frame.vol, 20)


def everything():
    prices = np.asarray(jt.price(option, market, tree))
    fit = jt.calibrate(jt.CRR(0.3, 20), prices, option, market)
    vols = jt.implied_vol(prices, option, market, tree).vol
    return prices, jt.greeks(option, market, tree).vega, vols, fit.tree.vol


with jt.use_devices(jax.local_devices()[:1]):
    expected = everything()
assert len(jax.devices()) > 1
with jt.use_devices(jax.devices()):
    for ours, theirs in zip(everything(), expected, strict=True):
        assert_allclose(ours, theirs, atol=1e-7)

if jax.process_count() == 1:
    sharding = NamedSharding(Mesh(np.array(jax.devices()), ("book",)), PartitionSpec("book"))
    inputs = jax.tree.map(lambda x: jax.device_put(x[:100], sharding), (option, market, tree))
    found = jt.price(*inputs)
    assert len(found.devices()) == 4 and not found.is_fully_replicated
    assert_allclose(found, expected[0][:100], atol=1e-11)
    assert_allclose(jax.jit(jt.price)(*inputs), found, atol=1e-11)
    with jt.use_devices(jax.devices()):
        assert_allclose(jax.jit(jt.price)(option, market, tree), expected[0], atol=1e-11)

    # Meshes of explicit axes, as `jax.make_mesh` gives, and one that is set for a whole block.
    for mesh in (jax.make_mesh((4,), ("book",)), jax.make_mesh((2, 2), ("book", "other"))):
        sharding = NamedSharding(mesh, PartitionSpec("book"))
        inputs = jax.tree.map(
            lambda x, s=sharding: jax.device_put(x[:100], s), (option, market, tree)
        )
        for context in (contextlib.nullcontext, functools.partial(jax.set_mesh, mesh)):
            with context():
                for verb in (jt.price, jax.jit(jt.price)):
                    assert_allclose(verb(*inputs), expected[0][:100], atol=1e-11)
                    assert_allclose(verb(option, market, tree), expected[0], atol=1e-11)
                assert_allclose(jt.greeks(*inputs).vega, expected[1][:100], atol=1e-9)
                quotes = jt.price(*inputs)
                assert_allclose(jt.implied_vol(quotes, *inputs).vol, expected[2][:100], atol=1e-7)
                slopes = jax.grad(lambda *inputs: jt.price(*inputs).sum(), 2)
                # JAX's own eager gradient of a sum needs the mesh to be set.
                for gradient in [jax.jit(slopes), slopes][
                    : 1 if context is contextlib.nullcontext else 2
                ]:
                    assert_allclose(gradient(*inputs).vol, expected[1][:100], atol=1e-8)
                assert_allclose(everything()[3], expected[3], atol=1e-7)
                assert jt.price(jt.Option("put", 100, 1), jt.Market(100, 0), jt.Auto(0.2)) > 7
