"""`jaxtree bench`, and what stands between it and a first GPU."""

import re
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxtree as jt
from jaxtree.cli import _bench
from jaxtree.desk import _cluster
from jaxtree.runtime import _devices
from jaxtree.verbs._samples import checks

SMALL = "bench", "--contracts", 64, "--rounds", 1


@pytest.mark.slow
def test_it_checks_every_method_and_times_every_job(cli):
    code, out, _ = cli(*SMALL, "--check")
    assert code == 0 and out.count("|---|") == 1, out
    for name in checks(64):
        assert float(re.search(rf"\| {re.escape(name)} \| (\S+)", out)[1]) < 1e-6
    for name in ("Auto", "Auto, device arrays under jit"):
        assert float(re.search(rf"price, {name} \|.* (\S+) \|\n", out)[1]) < 3e-5


def test_it_times_nothing_on_a_device_that_is_wrong(cli, monkeypatch):
    monkeypatch.setattr(_bench, "gap_to_cpu", lambda job: (0.5, False))
    code, out, err = cli("bench", "--check")
    assert code == 1 and "5.0e-01 **WRONG**" in out and "price, Auto" not in out
    assert "disagrees with the CPU" in err


def test_one_nan_anywhere_fails(cli, monkeypatch):
    def faulty(option, *_, **__):
        return np.where(np.arange(len(option.expiry)) == 1001, np.nan, 50.0)

    monkeypatch.setattr(jt, "price", faulty)
    monkeypatch.setattr(jt, "greeks", lambda *x, **_: [faulty(*x)] * 6)
    monkeypatch.setattr(jt, "implied_vol", lambda quotes, *_: SimpleNamespace(vol=quotes))
    code, out, err = cli("bench", "--no-check", "--rounds", 1)
    assert code == 1 and out.count("**NaN** for 1 ") == 6 and "gave NaN" in err


def test_an_accelerator_shows_both_precisions(cli, monkeypatch):
    monkeypatch.setattr(_bench, "_timed", lambda *_: ([f"x64 {_devices.is_double()}"], True))
    with jt.use_devices(plan="accelerator"):
        assert re.findall(r"x64 (\w+)", cli("bench", "--no-check")[1]) == ["False", "True"]
        assert "x64 True" not in cli("bench", "--no-check", "--precision", "float32")[1]
    assert re.findall(r"x64 (\w+)", cli("bench")[1]) == ["True"]


def test_with_no_cpu_back_end_it_says_what_to_set(cli, monkeypatch):
    def without_cpu(backend=None, real=jax.local_devices):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return real()

    monkeypatch.setattr(jax, "local_devices", without_cpu)
    monkeypatch.setenv("JAX_PLATFORMS", "cuda")
    code, _, err = cli("bench", "--check")
    assert code == 2 and "set JAX_PLATFORMS=cuda,cpu" in err
    with jt.use_devices(plan="host"), pytest.raises(ValueError, match="JAX_PLATFORMS=cuda,cpu"):
        jt.price(jt.Option("put", 100, 1), jt.Market(100, 0.05), jt.Auto(0.2))


def test_workers_take_one_card_each_and_share_its_memory(monkeypatch):
    monkeypatch.setattr(_cluster, "devices_named", lambda _: ["first", "second"])
    monkeypatch.setattr(_devices, "_sharers", 1)
    addresses = [f"tcp://a:{port}" for port in range(3)] + ["tcp://b:1"]
    card, route = _devices.Placement(jax.devices(), True), SimpleNamespace(footprint=2**18)
    found = [
        (*_cluster._take_device(None, turn), card.tile(route, 10**6, 10**6))
        for turn in _cluster._turns(addresses).values()
    ]
    assert found == [("first", 512), ("second", 1024), ("first", 512), ("first", 1024)]
