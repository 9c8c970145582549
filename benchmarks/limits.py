"""How much longer ten times the input takes, and how soon a signal ends a command.

python benchmarks/limits.py
"""

import contextlib
import functools
import io
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
from timing import race

import jaxtree as jt
from jaxtree.cli import main

HEADER, ROW = "kind,exercise,strike,expiry,spot,rate,vol,quantity", "put,{},100,1,100,0.05,0.2,1"
EUROPEAN = ROW.format("european")


def command(folder: Path, words: str, text: str):
    (folder / "book.csv").write_text(f"{HEADER}\n" + f"{EUROPEAN}\n" * 100)
    (path := folder / f"{hash(text)}.csv").write_text(text)

    def work() -> None:
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            assert main(words.format(path, book=folder / "book.csv").split()) == 0

    return work


def scaling(folder: Path) -> None:
    def wide(names: list[str]):
        text = f"{HEADER},{','.join(names)}\n{EUROPEAN}{',1' * len(names)}\n"
        return command(folder, "price {}", text)

    def priced(exercise="american", rate=0.05, dividends=None):
        inputs = jt.Option("put", 100, 1, exercise), jt.Market(100, rate, 0, dividends)
        return functools.partial(jt.price, *inputs, jt.Auto(0.2))

    def dates(count: int) -> np.ndarray:
        return np.arange(1, count + 1) / count

    jobs = {
        "columns": (1600, lambda n: wide([f"note {k}" for k in range(n)])),
        "columns of one heading": (25, lambda n: wide(["note"] * n)),
        "rows of a risk book": (
            10_000,
            lambda n: command(folder, "risk {}", f"{HEADER}\n" + f"{EUROPEAN}\n" * n),
        ),
        "scenarios": (
            10_000,
            lambda n: command(folder, "risk {book} --scenarios {}", "return\n" + "0.01\n" * n),
        ),
        "dividends": (1000, lambda n: priced(dividends=jt.Dividends(dates(n), np.full(n, 2 / n)))),
        "exercise dates": (1000, lambda n: priced(jt.Bermudan(dates(n)))),
        "points of a curve": (1000, lambda n: priced(rate=jt.Curve(dates(n), 0.05 * dates(n)))),
    }
    for name, (count, make) in jobs.items():
        few, many = race({n: make(n) for n in (count, 10 * count)}, 1).values()
        print(f"{10 * count:,} {name}: {many.median:.2f} s, {many.over(few):.1f} times", flush=True)


def signals(folder: Path) -> None:
    (path := folder / "a.csv").write_text(f"{HEADER}\n" + f"{ROW.format('american')}\n" * 64)
    heston = "--variance 0.04 --reversion 1 --long-variance 0.04 --vol-of-vol 1 --correlation 0"
    flags = f"price {path} --greeks --no-cache --tree heston {heston} --steps 4000"
    for delay in (0.5, 2, 4, 7, 14):
        process = subprocess.Popen([sys.executable, "-m", "jaxtree", *flags.split()])
        time.sleep(delay)
        start = time.perf_counter()
        process.send_signal(signal.SIGTERM)
        process.wait()
        print(f"SIGTERM at {delay} s: gone in {time.perf_counter() - start:.2f} s", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    with tempfile.TemporaryDirectory() as name:
        signals(Path(name))
        scaling(Path(name))
