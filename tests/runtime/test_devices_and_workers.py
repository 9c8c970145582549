"""The accelerator's plan, CUDA lowering, several devices and processes, and Dask."""

import os
import re
import socket
import subprocess
import sys
import threading
import time

import jax
import numpy as np
import pandas as pd
import pytest
from conftest import QUICKLY, ROOT, contracts, random_frame
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import jaxtree as jt

FRAME = random_frame(37)


def total(*inputs):
    return jt.price(*inputs).sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    "tree", [jt.Auto(FRAME.vol, 48), jt.CRR(FRAME.vol, 130)], ids=["auto", "crr"]
)
def test_the_accelerator_plan_gives_the_same_prices_and_gradients(tree):
    inputs = (*contracts(FRAME), tree)
    expected = jt.price(*inputs), jax.grad(total, 2)(*inputs).vol
    with jt.use_devices(plan="accelerator"):
        assert_allclose(jt.price(*inputs), expected[0], atol=1e-11)
        assert_allclose(jax.grad(total, 2)(*inputs).vol, expected[1], atol=1e-9)


@pytest.mark.slow
def test_device_arrays_stay_on_the_device(monkeypatch):
    """JAX's guard does not see a CPU array read by NumPy, so those reads are counted here too."""
    inputs = (*contracts(FRAME), jt.CRR(FRAME.vol, 20))
    expected, placed, trips = jt.price(*inputs), jax.device_put(inputs), []

    def watched(convert):
        def spy(value, *arguments, **keywords):
            arrays = [x for x in jax.tree.leaves(value) if isinstance(x, jax.Array)]
            trips.extend(x.shape for x in arrays if x.size > 1)
            return convert(value, *arguments, **keywords)

        return spy

    def run(plan):
        trips.clear()
        with (
            monkeypatch.context() as patch,
            jt.use_devices(plan=plan),
            jax.transfer_guard("disallow"),
        ):
            for module, name in ((np, "asarray"), (np, "array"), (jax, "device_get")):
                patch.setattr(module, name, watched(getattr(module, name)))
            found = jt.price(*placed)
            return found, jt.implied_vol(found, *placed).vol, len(trips)

    assert run("cpu")[2] > 0
    found, vols, count = run("accelerator")
    assert count == 0
    assert_allclose(found, expected, atol=1e-11)
    assert np.nanmax(np.abs(vols - FRAME.vol.to_numpy())) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("double", [False, True])
def test_everything_lowers_for_cuda_with_no_callback(double):
    inputs = (*contracts(FRAME), jt.Auto(FRAME.vol))
    jobs = [
        jt.price,
        lambda *inputs: tuple(jt.greeks(*inputs)[:6]),
        lambda option, market, _: tuple(jt.implied_vol(5.0, option, market)),
        lambda option, market, _: jax.jacfwd(
            lambda x: jt.price(option, market, jt.Brogi(*x, 99.0))
        )([0.2, 0.02]),
    ]
    with jax.enable_x64(double), jt.use_devices(plan="accelerator"):
        leaves, structure = jax.tree.flatten(inputs)
        for job in jobs:
            flat = jax.jit(lambda *leaves, job=job: job(*structure.unflatten(leaves)))
            text = jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module()
            assert "stablehlo.while" in text
            assert not re.search(r"custom_call @\w*callback|host_transfer", text)


def run_script(*arguments, devices):
    flags = f"{QUICKLY} --xla_force_host_platform_device_count={devices}"
    environment = os.environ | {"XLA_FLAGS": flags}
    environment |= {"NO_PROXY": "127.0.0.1", "no_proxy": "127.0.0.1"}
    return subprocess.Popen(
        [sys.executable, ROOT / "tests" / "sharded.py", *arguments], env=environment
    )


@pytest.mark.slow
def test_four_devices():
    assert run_script(devices=4).wait(400) == 0


@pytest.mark.slow
def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    processes = [run_script(address, str(rank), devices=1) for rank in (0, 1)]
    try:
        assert [process.wait(300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "book").mkdir()
    frame = random_frame(12 * 500)
    for part in range(12):
        frame[part * 500 : (part + 1) * 500].to_parquet(tmp_path / "book" / f"part-{part}.parquet")
    return tmp_path / "book", jt.price_table(frame, "crr", steps=20).price


TREE = ("--tree", "crr", "--steps", 20)


def test_a_failed_run_looks_unfinished_and_a_rerun_resumes(cli, folder, tmp_path):
    (book, expected), out = folder, tmp_path / "out"
    whole = (book / "part-7.parquet").read_bytes()
    (book / "part-7.parquet").write_bytes(whole[:500])
    code, _, err = cli("price", book, "-o", out, *TREE)
    assert code == 2 and "part-7" in err
    assert not out.exists()
    (book / "part-7.parquet").write_bytes(whole)
    code, _, err = cli("price", book, "-o", out, *TREE)
    assert code == 0 and "skipped 7 of 12" in err
    assert_allclose(
        pd.concat(pd.read_parquet(out / f"part-{n}.parquet") for n in range(12)).price, expected
    )
    assert "skipped 12 of 12" in cli("price", book, "-o", out, *TREE)[2]
    assert "skipped" not in cli("price", book, "-o", out, *TREE, "--rate", 0.01)[2]
    assert cli("price", book, "-o", ROOT / "tests", *TREE)[0] == 2


def test_local_workers(cli, folder, tmp_path):
    assert cli("price", folder[0], "-o", tmp_path / "out.csv", "--workers", 2, *TREE)[0] == 0
    assert_allclose(pd.read_csv(tmp_path / "out.csv").price, folder[1])


@pytest.mark.slow
def test_a_worker_is_killed_mid_run(cli, folder, tmp_path):
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    settings["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster) as client:
        processes, killed = client.run(os.getpid), []

        def kill_one_at_work():
            for _ in range(3000):
                if busy := [worker for worker, tasks in client.processing().items() if tasks]:
                    os.kill(processes[busy[0]], 9)
                    return killed.append(busy[0])
                time.sleep(0.02)

        killer = threading.Thread(target=kill_one_at_work)
        killer.start()
        flags = ("-o", tmp_path / "out.parquet", "--scheduler", cluster.scheduler_address)
        code = cli("price", folder[0], *flags, *TREE)[0]
        killer.join()
    assert code == 0 and killed
    assert_allclose(pd.read_parquet(tmp_path / "out.parquet").price, folder[1], rtol=1e-13)
