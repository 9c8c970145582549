"""Whole commands, first and again, as multiples of the time that JAX and pandas take to load."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).parents[1]
BASE = ["-c", "import jax, pandas; jax.numpy.zeros(1)"]
COMMANDS = [
    "price tests/data/reference/listed_book.csv --greeks",
    "price examples/book.csv",
    "price examples/book.csv --greeks",
    "iv examples/chain.csv",
    "risk examples/book.csv",
]


def seconds(arguments: list[str], cache: str) -> float:
    start, environment = time.perf_counter(), os.environ | {"XDG_CACHE_HOME": cache}
    subprocess.run(
        [sys.executable, *arguments], cwd=ROOT, env=environment, capture_output=True, check=True
    )
    return time.perf_counter() - start


def multiples(command: str) -> tuple[float, float, float]:
    """The base in seconds; and over it, the first run and the median of three more."""
    arguments = ["-m", "jaxtree", *command.split()]
    with tempfile.TemporaryDirectory() as cache:
        runs = [(seconds(BASE, cache), seconds(arguments, cache)) for _ in range(4)]
    base = statistics.median(run[0] for run in runs)
    return base, runs[0][1] / base, statistics.median(run[1] for run in runs[1:]) / base


if __name__ == "__main__":
    for command in sys.argv[1:] or COMMANDS:
        line = "{}: base {:.2f} s, first {:.1f}, again {:.2f}"
        print(line.format(command, *multiples(command)), flush=True)
