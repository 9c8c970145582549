"""Under `jit` on a CPU, the engine is a call back to the kernels that serve calls outside it."""

import os
import signal
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import black_scholes

import jaxtree as jt
from jaxtree.runtime import _compiler, _host, _unlisted

STRIKES, MARKET = np.linspace(80, 120, 9), jt.Market(100, 0.05)
PUTS = jt.Option("put", STRIKES, 1, "american")


def prices(vol):
    return jt.price(PUTS, MARKET, jt.Auto(vol))


def on_a_tree(vol):
    return jt.price(PUTS, MARKET, jt.CRR(vol, 8))


def calls_back(function, *platforms):
    traced = jax.jit(lambda vol: function(vol)).trace(0.2)
    return "callback" in traced.lower(lowering_platforms=platforms or None).as_text()


def test_only_a_program_for_this_cpu_calls_back():
    assert calls_back(on_a_tree) and not calls_back(on_a_tree, "cuda")
    assert not calls_back(lambda vol: jt.price(jt.Option("put", 100, 1), MARKET, jt.Auto(vol)))
    with jt.use_devices(plan="cpu"):
        assert not calls_back(on_a_tree)
    jitted = jax.jit(on_a_tree)
    found = jitted(0.2)  # and the very same trace is exported
    stored = jax.export.export(jitted)(0.2).serialize()
    assert_allclose(jax.export.deserialize(stored).call(0.2), found, rtol=1e-12)


@pytest.mark.parametrize("name", ["target_of", "second_cpu", "call_to"])
def test_it_is_staged_if_jax_lacks_a_name(monkeypatch, name):
    monkeypatch.setattr(_unlisted, name, lambda *_: None)
    assert not calls_back(on_a_tree)


def test_under_scan_vmap_and_grad():
    vols = np.array([0.2, 0.3, -1])
    inputs = PUTS, MARKET, jt.Auto(vols[:, None])
    expected = jt.greeks(*inputs, errors="nan")

    def scanned(vols):
        return jax.lax.map(prices, vols)

    for each in (jax.jit(scanned), jax.jit(jax.vmap(prices)), jax.vmap(jax.jit(prices))):
        assert_allclose(each(vols), expected.price, rtol=1e-12)
    vegas = jax.jit(jax.grad(lambda vols: jax.checkpoint(scanned)(vols).sum()))
    assert_allclose(vegas(vols), expected.vega.sum(axis=1), rtol=1e-9)

    found = jax.jit(jax.vmap(jt.implied_vol, (1, None, None)))(expected.price.T[:, :2], *inputs[:2])
    assert_allclose(found.vol[:, :6], np.ones(6) * vols[:2, None], rtol=1e-6)


def test_vmap_over_a_schedule_and_over_a_later_axis():
    def value(amounts, spots):
        market = jt.Market(spots, 0.05, 0, jt.Dividends([0.3, 0.8], amounts, "escrowed"))
        return jt.price(jt.Option("put", STRIKES[:, None], 1, "american"), market, jt.CRR(0.2, 8))

    amounts, spots = np.array([[1.0, 2, 3], [0, 1, 2]]), np.array([[95.0, 100], [105, 110]])
    found = jax.jit(jax.vmap(jax.vmap(value, (1, None)), (None, 0)))(amounts, spots)
    assert_array_equal(found, [[value(x, y) for x in amounts.T] for y in spots])


def test_a_new_function_compiles_none_of_ours(monkeypatch):
    expected = jax.grad(lambda vol: prices(vol).sum())(0.2)
    monkeypatch.setattr(_compiler, "watchers", [(ours := []).append])
    assert_allclose(jax.jit(jax.grad(lambda vol: 2 * prices(vol).sum()))(0.2), 2 * expected)
    assert ours == []


@pytest.mark.parametrize("double", [False, True])
def test_it_keeps_the_callers_precision(double):
    with jax.enable_x64(double), jt.use_devices(plan="host"):
        puts = jt.Option("put", STRIKES, 1)
        found = jax.jit(lambda vol: jt.price(puts, MARKET, jt.Auto(vol)))(0.2)
        assert found.dtype == jnp.result_type(float)
    exact = black_scholes(-1, 100, STRIKES, 1, 0.05, 0, 0.2)
    assert_allclose(found, exact, atol=1e-12 if double else 1e-4)


def test_a_payoff_that_has_changed_since_it_was_traced_is_refused():
    cap = 5.0
    capped = jt.Option("call", 100, 1, payoff=lambda spot, strike: jnp.clip(spot - strike, 0, cap))
    code = jax.jit(lambda vol: jt.price(capped, MARKET, jt.CRR(vol, 8))).lower(0.2).compile()
    cap = 50.0
    with pytest.raises(jax.errors.JaxRuntimeError, match="has changed since jit traced it"):
        code(0.2)
    cap = 5.0
    assert 2 < code(0.2) < 3


def test_a_price_within_a_payoff():
    def pays(spot, strike):
        return jt.price(jt.Option("put", strike, 1, "american"), jt.Market(spot, 0), jt.CRR(0.2, 2))

    option, market = jt.Option("put", 100, 1, payoff=pays), jt.Market(100, 0)
    found = jax.jit(lambda vol: jt.price(option, market, jt.CRR(vol, 2)))(0.2)
    assert_allclose(found, jt.price(jt.Option("put", 100, 2), market, jt.CRR(0.2, 4)))


def test_an_error_or_ctrl_c_reaches_the_caller_and_leaves_the_function_usable(monkeypatch):
    jitted = jax.jit(lambda vol: on_a_tree(vol))
    expected = jitted(0.2)
    with monkeypatch.context() as patch:
        patch.setattr(_host, "_in_blocks", lambda *_: 1 / 0)
        with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="division by zero"):
            jitted(0.2).block_until_ready()
        patch.setattr(_host, "_in_blocks", lambda *_: signal.raise_signal(signal.SIGINT))
        usual = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell may ignore it
        with pytest.raises(KeyboardInterrupt):
            jitted(0.2).block_until_ready()
        signal.signal(signal.SIGINT, usual)
    assert_array_equal(jitted(0.2), expected)


BUSY = """
import concurrent.futures, os, sys
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[1])])
import jax, numpy as np, jaxtree as jt
puts = jt.Option("put", np.linspace(80, 120, 20_000), 1, "american")

def total(vol):  # two calls, which XLA may make at once
    return sum(jt.price(puts, jt.Market(100, r), jt.Auto(vol)).mean() for r in (0.03, 0.05))

def nested(vol):  # and one from within a callback of the user's
    return jax.pure_callback(jax.jit(jax.grad(total)), jax.typeof(vol), vol)

run, inner = jax.jit(lambda vols: jax.lax.map(jax.vmap(jax.grad(total)), vols)), jax.jit(nested)
jobs = [lambda: run(np.full((2, 2), 0.2)).mean(), lambda: inner(0.2), lambda: jax.grad(total)(0.2)]
with concurrent.futures.ThreadPoolExecutor(8) as pool:
    found = list(pool.map(lambda job: float(job()), jobs * 8))
print(np.ptp(found), np.mean(found))
"""


@pytest.mark.long_running
@pytest.mark.slow
@pytest.mark.parametrize("cores", [1, os.cpu_count()])
def test_it_does_not_hang(cores):
    printed = subprocess.check_output([sys.executable, "-c", BUSY, str(cores)], timeout=240)
    scatter, vega = map(float, printed.split())
    assert scatter < 1e-3 and 50 < vega < 80
