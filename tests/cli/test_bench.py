"""`jaxtree bench`, and what stands between it and a first GPU."""

import os
import re
import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from conftest import ROOT
from numpy.testing import assert_allclose
from oracles import loop

import jaxtree as jt
from jaxtree.cli import _workloads
from jaxtree.desk.batches import _cluster
from jaxtree.runtime import _devices
from jaxtree.verbs._samples import checks


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rows_of(text):
    return [line.strip("| ").split(" | ") for line in text.splitlines() if line[:1] == "|"][2:]


@pytest.mark.slow
def test_it_checks_every_method_with_the_accelerators_plan(cli):
    code, out, _ = cli("bench", "--check", "--contracts", 64, "--precision", "float64")
    assert code == 0 and [row[0] for row in rows_of(out)] == list(checks(64)), out


@pytest.mark.slow
def test_a_rehearsal_of_crr_and_of_the_fit(cli):
    flags = "--rehearse --contracts 16 --rounds 1 --precision float32 --part 2/3"
    code, out, _ = cli("bench", *flags.split())
    assert code == 0 and [row[1] for row in rows_of(out)] == ["price", "Greeks", "jit(grad)"], out
    (fit,) = (x for rows in _workloads.in_rounds([], ["float64"]) for x in rows)
    assert np.all(fit.prepared(fit.size)()[0] > 0)


@pytest.fixture
def quickly(monkeypatch):
    """Stands in for the pricing: `outputs(verb, book, count)`."""

    def use(outputs):
        for verb in _workloads._VERBS:
            monkeypatch.setitem(
                _workloads._VERBS, verb, lambda *x, verb=verb: lambda: [outputs(verb, *x)]
            )

    return use


def test_a_row_that_fails_says_why_and_stops_no_other(cli, quickly, tmp_path):
    def outputs(verb, book, count):
        is_device = _devices.current_choice().plan == "accelerator"
        if (verb, book) == ("Greeks", "CRR 512"):
            raise MemoryError("out of memory")
        found = np.full(count, 1 + 0.02 * (is_device and verb == "jit(grad)" and book[0] == "P"))
        found[-1] = np.nan if verb == "fit" else found[-1]
        return found

    quickly(outputs)
    code, out, err = cli("bench", "--rehearse", "--rounds", 1)
    rows = rows_of(out)
    assert code == 1 and len(rows) == 3 * 3 * 4 * 2 + 3 and "send it to us" in err
    assert rows[0][1:4] == ["price", "65,536", "float32"] and rows[-3][2] == "1,000,000"
    words = ("**FAILED**: MemoryError: out of memory", "2.0e-02 **WRONG**", "**NaN** for 1 ")
    assert [out.count(x) for x in words] == [8, 8, 1]
    assert (tmp_path / "jaxtree-bench.md").read_text() == out


def test_each_row_is_saved_at_once_and_parts_add_up(cli, quickly, tmp_path):
    def outputs(verb, book, count):
        if verb == "Greeks":
            raise KeyboardInterrupt
        return np.ones(count)

    quickly(outputs)
    for part in ("1/2", "2/2"):
        assert cli("bench", "-o", "a.md", "--part", part, "--no-check")[0] == 130
    assert len(set(re.findall(r".*\| price \|.*?float..", (tmp_path / "a.md").read_text()))) == 18
    assert cli("bench", "--part", "3/2")[0] == 2


def test_it_starts_without_the_libraries_of_files_and_calendars():
    script = "import sys; sys.modules.update(dict.fromkeys(sys.argv[1:]))\n"
    script += "from jaxtree.cli import main; sys.exit(main(['bench', '--check', '--part', '1/64']))"
    absent = [
        "holidays",
        "openpyxl",
        "QuantLib",
        "dask",
        "distributed",
        "narwhals",
        "rich",
        "chardet",
    ]
    done = subprocess.run([sys.executable, "-c", script, *absent], capture_output=True, text=True)
    assert done.returncode == 0 and "| BlackScholes | float32 |" in done.stdout, done.stderr


@pytest.mark.slow
def test_the_cuda_peer_in_numbas_simulator():
    terms = [[1, -1, -1], [100, 90, 110], [95, 100, 100], [1, 0.5, 2], [0.02, 0.05, 0.08]]
    terms += [[0.08, 0, 0.01], [0.2, 0.3, 0.4]]
    script = "import numpy as np, cuda_crr\n"
    script += f"for n in (9, 12): print(*cuda_crr.prepared(*np.array({terms}), n, float, 4)())"
    settings = {"env": os.environ | {"NUMBA_ENABLE_CUDASIM": "1"}, "cwd": ROOT / "benchmarks"}
    printed = subprocess.check_output([sys.executable, "-c", script], text=True, **settings)
    expected = [loop("CRR", x[0], True, *x[1:], n) for n in (9, 12) for x in np.transpose(terms)]
    assert_allclose(np.array(printed.split(), float), expected, rtol=1e-12)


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
