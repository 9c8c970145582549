import atexit
import contextlib
import gc
import io
import os
import re
import shutil
import tempfile
from pathlib import Path

import books
import jax
import numpy as np
import pandas as pd
import pytest

import jaxtree as jt
from jaxtree.cli import main
from jaxtree.runtime import _cache, _compiler

jax.config.update("jax_enable_x64", True)

# Most of the tests' time is compilation. These halve it for their own `jit`s, which run briefly.
QUICKLY = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
QUICKLY += " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
os.environ.setdefault("XLA_FLAGS", QUICKLY)
# A fifth of the time of tracing would go on collecting garbage, and on tracebacks for XLA.
gc.set_threshold(200_000, 30, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)

# And one run's processes share what they compile.
if "JAXTREE_TEST_CACHE" not in os.environ:
    os.environ["JAXTREE_TEST_CACHE"] = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, os.environ["JAXTREE_TEST_CACHE"], ignore_errors=True)
os.environ["XDG_CACHE_HOME"] = os.environ["JAXTREE_TEST_CACHE"]
_cache.MOST_BYTES *= 8  # else the slow tests would push out what they share
jt.enable_cache()

ROOT = Path(__file__).parent.parent
FLAGS_RUN = Path(os.environ["JAXTREE_TEST_CACHE"], "flags.txt")
SHARED = ROOT.parent / "shared"
M, Q = "--rate 4% --exercise european", "--quote-date 2026-03-16"  # the samples' market and day


@pytest.fixture(autouse=True)
def _compile_quickly(request, monkeypatch):
    """A slow test mostly compiles, so it skips LLVM's optimiser for our own kernels too.

    That is unless it is marked `long_running`. It still finds what the quick tests have compiled.
    """
    marks = {mark.name for mark in request.node.iter_markers()}
    if "slow" in marks and "long_running" not in marks:
        monkeypatch.setattr(_compiler, "_OPTIMISATION", 0)


@pytest.fixture
def shared():
    if not SHARED.is_dir():
        pytest.skip("needs ../shared, whose vendor files we do not ship")
    return SHARED


@pytest.fixture
def reference():
    return books.reference


@pytest.fixture
def cli(capsys):
    """Run a command; give its exit code, output and errors."""

    def run(*arguments):
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
        if code in (0, 1, 130):
            flags = [word.partition("=")[0] for word in map(str, arguments) if word[:1] == "-"]
            with FLAGS_RUN.open("a") as file:
                print(*flags, file=file)
        return code, *capsys.readouterr()

    return run


@pytest.fixture
def compilations():
    """A context manager that gives a list with one entry for each compilation inside it."""

    @contextlib.contextmanager
    def watch():
        seen = []

        def listen(event, *_, **__):
            if event.endswith("backend_compile_duration"):
                seen.append(event)

        jax.monitoring.register_event_duration_secs_listener(listen)
        try:
            yield seen
        finally:
            jax.monitoring.unregister_event_duration_listener(listen)

    return watch


def table(text):
    return pd.read_csv(io.StringIO(text))


def random_frame(count, seed=0):
    draw = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "kind": draw.choice(["call", "put"], count),
            "exercise": draw.choice(["european", "american"], count, p=[0.3, 0.7]),
            "spot": draw.uniform(70, 130, count),
            "strike": 100.0,
            "expiry": draw.uniform(0.1, 2, count),
            "rate": draw.uniform(-0.02, 0.08, count),
            "dividend_yield": draw.uniform(0, 0.06, count),
            "vol": draw.uniform(0.15, 0.6, count),
        }
    )


def contracts(frame, dividends=None, **terms):
    option = jt.Option(
        frame.kind, frame.strike, frame.expiry, **{"exercise": frame.exercise, **terms}
    )
    return option, jt.Market(frame.spot, frame.rate, frame.dividend_yield, dividends)


def sample(number):
    return next((ROOT / "tests" / "data" / "files").glob(f"{number}_*"))


@pytest.fixture
def run(cli, tmp_path):
    """Run a command on a sample's number, or on a file's text; give its table and its notes."""

    def command(name, source, flags="", code=0):
        path = sample(source) if re.fullmatch(r"\d\d\w?", str(source)) else source
        if isinstance(path, str):
            (path := tmp_path / "given.csv").write_text(source)
        found, out, err = cli(name, path, *flags.split())
        assert found == code, err
        return table(out) if out else None, err

    return command
