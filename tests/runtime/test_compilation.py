"""What goes into the user's `jit`: few methods, fewer still on request, or a call to the host."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import black_scholes

import jaxtree as jt
from jaxtree.runtime._loops import Looping, stored, traced_as

STRIKES = np.linspace(80, 120, 9)
PUTS, PAID = jt.Option("put", STRIKES, 1, "american"), jt.Dividends([0.3, 0.8], [1, 1])
SURFACE = jt.LocalVol([1], [90, 110], [[0.25, 0.2]])


def loops(option, market, tree):
    """In the staged price, with the rates and the tree as its arguments."""

    def price(rate, tree):
        return jt.price(option, market._with(rate=rate, dividend_yield=rate / 2), tree)

    return str(jax.make_jaxpr(price)(0.05, tree)).count("while[")


def test_only_what_may_be_needed_is_staged():
    paying, mixed = jt.Market(100, 0, 0, PAID), jt.Option("put", 100, [0.1, 1], "american")
    plain = loops(PUTS, jt.Market(100, 0), jt.Auto(0.2))
    assert loops(PUTS, jt.Market(100, 0), jt.Auto(0.2, fallback=False)) < 0.65 * plain
    dated = loops(PUTS, paying, jt.Auto(0.2))
    assert loops(mixed, paying, jt.Auto(0.2)) > dated + plain / 2
    assert dated < 2.2 * loops(PUTS, paying, jt.Auto(0.2, fallback=False))


def test_without_the_fallback_a_hard_contract_fails_as_a_bad_one():
    # Usual; long-lived; and with two exercise boundaries.
    puts = jt.Option("put", 100, [1, 30, 3], "american")
    market = jt.Market(100, [0.05, 0.05, -0.01], [0, 0, -0.02])
    lean = jt.Auto(0.3, fallback=False)
    found = jt.price(puts, market, lean, errors="nan")
    assert found[0] == jt.price(puts, market, jt.Auto(0.3))[0] and np.isnan(found[1:]).all()
    with pytest.raises(ValueError, match=r"index 1.*leave out fallback=False"):
        jt.price(puts, market, lean)


@pytest.mark.slow
@pytest.mark.parametrize("tree", [jt.Auto(1.2), SURFACE], ids=["auto", "local vol"])
def test_every_size_of_dated_lattice_is_priced_under_jit(tree):
    puts, market = jt.Option("put", 100, [1, 8, 25], "american"), jt.Market(100, 0.1, 0, PAID)
    expected = jt.price(puts, market, tree)
    assert_allclose(jax.jit(lambda tree: jt.price(puts, market, tree))(tree), expected, rtol=1e-9)
    lean = jt.price(puts, market, tree._with(fallback=False), errors="nan")
    assert np.isclose(lean[0], expected[0], rtol=1e-13, atol=0) and np.isnan(lean[1:]).all()


def test_a_model_is_saved_without_it(tmp_path):
    jt.save_model(tmp_path / "model.json", jt.Auto(0.2, fallback=False), jt.Market(100, 0.05))
    assert "fallback" not in (tmp_path / "model.json").read_text()


def hosted(vol, spot=100.0):
    with jt.use_devices(plan="host"):
        return jt.price(PUTS, jt.Market(spot, 0.05), jt.Auto(vol))


def test_the_hosts_runner_under_scan_vmap_and_grad():
    vols = np.array([0.2, 0.3, -1])
    inputs = PUTS, jt.Market(100, 0.05), jt.Auto(vols[:, None])
    expected = jt.greeks(*inputs, errors="nan")

    def scanned(vols):
        return jax.lax.map(hosted, vols)

    for prices in (jax.jit(scanned), jax.jit(jax.vmap(hosted)), jax.vmap(hosted)):
        assert_allclose(prices(vols), expected.price, rtol=1e-12)
    # This derivative is taken after the block has ended.
    vegas = jax.jit(jax.grad(lambda vols: scanned(vols).sum()))
    assert_allclose(vegas(vols), expected.vega.sum(axis=1), rtol=1e-9)
    assert "while" not in str(jax.make_jaxpr(vegas)(vols))

    with jt.use_devices(plan="host"):
        found = jax.jit(jt.implied_vol)(expected.price[1], *inputs[:2])
    assert_allclose(found.vol, 0.3, rtol=1e-6)


@pytest.mark.parametrize("double", [False, True])
def test_the_hosts_runner_keeps_the_callers_precision(double):
    with jax.enable_x64(double), jt.use_devices(plan="host"):
        found = jax.jit(jt.price)(jt.Option("put", STRIKES, 1), jt.Market(100, 0.05), jt.Auto(0.2))
        assert found.dtype == jnp.result_type(float)
    exact = black_scholes(-1, 100, STRIKES, 1, 0.05, 0, 0.2)
    assert_allclose(found, exact, atol=1e-12 if double else 1e-4)


BUSY = """
import concurrent.futures, os, sys
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[1])])
import jax, numpy as np, jaxtree as jt
jt.enable_cache()
puts = jt.Option("put", np.linspace(80, 120, 20_000), 1, "american")

def total(vol):
    with jt.use_devices(plan="host"):  # two calls, which XLA may make at once
        return sum(jt.price(puts, jt.Market(100, r), jt.Auto(vol)).mean() for r in (0.03, 0.05))

run = jax.jit(lambda vols: jax.lax.map(jax.vmap(jax.grad(total)), vols))
with concurrent.futures.ThreadPoolExecutor(4) as pool:
    found = list(pool.map(lambda _: [run(np.full((2, 2), 0.2)) for _ in range(2)], range(4)))
print(np.ptp(found), np.mean(found))
"""


@pytest.mark.slow
@pytest.mark.parametrize("cores", [1, os.cpu_count()])
def test_the_hosts_runner_does_not_hang(cores):
    printed = subprocess.check_output([sys.executable, "-c", BUSY, str(cores)], timeout=120)
    scatter, vega = map(float, printed.split())
    assert scatter < 1e-3 and 50 < vega < 80


def test_stored_keeps_xla_from_computing_a_value_for_each_reader():
    def copies(keep):
        def two_readers(x):
            value = keep(jnp.floor(x * x + 1))
            return value[1:] + 2, value[:-2] * 3

        with traced_as(Looping.AS_NEEDED):
            return jax.jit(two_readers).lower(np.ones(64)).compile().as_text().count(" floor(")

    assert (copies(stored), copies(lambda value: value)) == (1, 2)
