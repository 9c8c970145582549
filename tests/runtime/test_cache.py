"""Compiled code on disk: it saves the compiling, and a fault costs only time."""

import os
import pty
import shutil
import subprocess
import sys

import jax
import jaxlib
import numpy as np
import pytest
import sweeps
from conftest import table
from numpy.testing import assert_allclose
from oracles import black_scholes

import jaxtree as jt
from jaxtree.runtime import _cache, _compiler, _program
from jaxtree.runtime._devices import Placement
from jaxtree.verbs._pricing import book_of, price_plan

BOOK = (
    "kind,exercise,spot,strike,expiry,rate,vol\nput,e,100,100,1,0.05,0.2\ncall,e,90,100,1,0,0.3\n"
)
PRICES = black_scholes(
    np.array([-1, 1]), np.array([100, 90]), 100, 1, np.array([0.05, 0]), 0, np.array([0.2, 0.3])
)


@pytest.fixture
def run(cli, tmp_path, monkeypatch):
    """Price a book as a new process would; give the count of compilations, and the messages."""
    (tmp_path / "book.csv").write_text(BOOK)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))

    def command(*flags):
        _program.program.cache_clear()
        seen = []
        monkeypatch.setattr(_compiler, "watchers", [seen.append])
        code, out, err = cli("price", tmp_path / "book.csv", *flags)
        assert code == 0
        assert_allclose(table(out).price, PRICES)
        return seen.count(1), err

    return command


def entries(folder):
    return sorted((folder / "jaxtree").glob("*"))


def test_it_is_on_by_default_and_private(run, tmp_path):
    assert run("--no-cache")[0] > 0 and not entries(tmp_path)
    assert run()[0] > 0
    assert run()[0] == 0
    assert not any(
        path.stat().st_mode & 0o077 for path in [tmp_path / "jaxtree", *entries(tmp_path)]
    )
    (tmp_path / "jaxtree").chmod(0o777)
    count, err = run()
    assert count > 0 and "not private" in err


@pytest.mark.slow
def test_damage_and_other_versions_are_misses(run, tmp_path, monkeypatch):
    count = run()[0]
    first, second = entries(tmp_path)[:2]
    first.write_bytes(second.read_bytes())
    second.write_bytes(second.read_bytes()[:-9] + b"corrupted")
    assert [run()[0], run()[0]] == [2, 0]
    changes = [(_cache, "SOURCE", "another"), (_cache, "_processor", lambda: "another")]
    changes += [(package, "__version__", "0.10.99") for package in (jax, jaxlib, np)]
    for change in changes:
        with monkeypatch.context() as patch:
            patch.setattr(*change)
            assert run()[0] == count, change
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=false")
    assert run()[0] == count


def test_it_does_without_the_serialiser(run, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "jax.experimental.serialize_executable", None)
    assert run()[0] > 0 and not entries(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("zipped", [False, True])
def test_new_code_never_gets_old_codes_price(tmp_path, zipped):
    source = shutil.copytree(os.path.dirname(jt.__file__), tmp_path / "source" / "jaxtree")
    upgrade = (
        f"path = pathlib.Path({str(source / 'verbs' / '_pricing.py')!r}); "
        "path.write_text(path.read_text().replace('.price(book)', '.price(book) * 2'))"
    )

    def price(after_import=""):
        place = source.parent
        place = shutil.make_archive(tmp_path / "packed", "zip", place) if zipped else place
        script = (
            f"import pathlib, sys; sys.path.insert(0, {str(place)!r}); import jaxtree as jt\n"
            f"{after_import}\njt.enable_cache({str(tmp_path / 'cache')!r})\n"
            "print(jt.price(jt.Option('put', [100] * 2, 1), jt.Market(100, 0.05), jt.Auto(0.2))[0])"
        )
        return float(subprocess.check_output([sys.executable, "-c", script]))

    assert_allclose([price(upgrade), price()], [PRICES[0], 2 * PRICES[0]], rtol=1e-5)


def test_a_full_disk_a_missing_home_and_the_bound(run, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(_cache.Path, "replace", full)
        assert run()[0] > 0 and not entries(tmp_path)
    monkeypatch.setattr(_cache, "MOST_BYTES", 1000)
    assert run()[0] > 0 and not entries(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "book.csv"))
    assert run()[0] > 0


def test_a_users_own_code_is_never_kept(tmp_path, monkeypatch):
    class Own(jt.CRR):
        pass

    monkeypatch.setattr(_cache, "_folder", None)
    _cache.keep_own_code(tmp_path / "jaxtree")
    market = jt.Market([90, 100], 0.05)
    jt.price(jt.Option(None, 100, 1, payoff=lambda spot, strike: spot), market, jt.CRR(0.2, 3))
    jt.price(jt.Option("put", 100, 1), market, Own(0.2, 3))
    assert not entries(tmp_path)


STEP = """
import sys, jax, jaxtree as jt
jax.jit(abs)(1.0)  # JAX has looked for its cache already
if sys.argv[2:]:
    jax.config.update("jax_compilation_cache_dir", sys.argv[2])
jt.enable_cache(sys.argv[1])
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.endswith("cache_hits")))
put, market = jt.Option("put", [90, 100], 1), jt.Market(100, 0.05)
jt.price(put, market, jt.Auto(0.2))
jax.jit(jax.grad(lambda vol: jt.price(put, market, jt.Auto(vol)).sum()))(0.2)
print(sum(hits), jax.config.jax_compilation_cache_dir)
"""


@pytest.mark.slow
def test_a_users_jit_is_not_compiled_again(tmp_path, monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "")  # or it would compile too soon to be worth keeping

    def step(*folders):
        return subprocess.check_output([sys.executable, "-c", STEP, *folders], text=True).split()

    assert step(tmp_path / "ours")[0] == "0"
    assert int(step(tmp_path / "ours")[0]) > 0
    assert step(tmp_path / "ours", tmp_path / "theirs") == ["0", str(tmp_path / "theirs")]


FIRST_CALL = """
import os, sys, jax, jax.numpy as jnp
settings = dict(jax.config.values)
import jaxtree as jt
from jaxtree.runtime import _compiler, _notice
assert not os.listdir(os.environ["XDG_CACHE_HOME"]) or sys.argv[1] == "again"
_notice.PATIENCE, seen = 0.02, []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: seen.append(event))
price = lambda vol: jt.price(jt.Option("put", [90, 100], 1), jt.Market(100, 0.05), jt.Auto(vol))
(jax.jit(price) if sys.argv[1] == "jit" else price)(0.2)
assert settings == dict(jax.config.values)
print(sum("backend_compile" in event for event in seen))
"""


def first_call(folder, how, on_a_terminal=True, **settings):
    """In a new process: the count of compilations, and what it said on standard error."""
    screen, terminal = pty.openpty()
    done = subprocess.run(
        [sys.executable, "-c", FIRST_CALL, how],
        env=os.environ | {"XDG_CACHE_HOME": str(folder)} | settings,
        stdout=subprocess.PIPE,
        stderr=terminal if on_a_terminal else subprocess.PIPE,
    )
    os.write(terminal, b".")
    said = os.read(screen, 4096) + (done.stderr or b"")
    assert done.returncode == 0, said
    return int(done.stdout), said.count(b"is compiling")


@pytest.mark.slow
def test_python_keeps_its_code_and_says_once_what_the_wait_is(tmp_path):
    assert first_call(tmp_path, "jit", JAXTREE_CACHE="0")[1] == 1
    assert first_call(tmp_path, "first", JAXTREE_CACHE="0", JAXTREE_QUIET="1")[1] == 0
    count, said = first_call(tmp_path, "first")
    assert said == 1 and entries(tmp_path)
    assert first_call(tmp_path, "again")[0] < count
    (tmp_path / "jaxtree").chmod(0o777)
    assert first_call(tmp_path, "again", on_a_terminal=False) == (count, 0)


def test_two_commands_at_once_and_a_word_on_a_terminal(tmp_path):
    (tmp_path / "book.csv").write_text(BOOK)
    command = [sys.executable, "-m", "jaxtree", "price", tmp_path / "book.csv"]
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "TERM": "xterm"}
    screen, terminal = pty.openpty()
    both = [
        subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, stderr=terminal)
        for _ in range(2)
    ]
    os.close(terminal)
    shown = b""
    with pytest.raises(OSError):  # once both have closed it
        while True:
            shown += os.read(screen, 4096)
    for process in both:
        assert_allclose(table(process.communicate()[0].decode()).price, PRICES)
    assert b"compiling" in shown


@pytest.mark.parametrize("name", sweeps.BOOKS)
def test_every_method_can_be_kept(name):
    book = book_of(*sweeps.BOOKS[name].make(sweeps.Draw(2, seed=0)))
    kernels = [route.kernel for route in price_plan(book).routes]
    assert _cache.key_for((kernels, jax.tree.structure(book)), Placement(jax.devices(), False))


def test_kept_code_that_calls_lapack_runs_in_a_process_that_has_lowered_none(tmp_path):
    script = """
import jax, numpy as np
from jaxtree.runtime import _compiler, _devices
lower = lambda: jax.jit(jax.numpy.linalg.inv).lower(np.eye(2))
code = _compiler.compiled("inverse", lower, _devices.Placement(tuple(jax.devices()), False), True)
with jax.enable_x64():
    print(code(4 * np.eye(2))[0, 0])
"""
    settings = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    for _ in range(2):
        assert float(subprocess.check_output([sys.executable, "-c", script], env=settings)) == 0.25
        assert len(entries(tmp_path)) == 1
