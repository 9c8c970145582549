"""How long the first call takes.

startup.py [COMMAND ...]: whole commands, first and again, as multiples of the time that JAX and
pandas take to load.

startup.py --against CHECKOUT [JOB ...]: the first call under a user's `jit`, with no cache, as a
ratio to another checkout's. The two run side by side, on one core each. A job is a verb, a case and
a compiler, as `grad,plain,cpu`; see `first_call.py`. `h100` needs the wheels of `.ci/run`.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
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
JOBS = [
    *(f"{v},{c},cpu" for v in ("grad", "greeks") for c in ("plain", "dividends", "local")),
    *(f"iv,{case},cpu" for case in ("plain", "dividends")),  # a local vol has no one vol to imply
    "grad,schedule,cpu",
    *(f"grad,{case},h100" for case in ("plain", "dividends", "local")),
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


def first_calls(checkout: Path, core: int, jobs: list[str]) -> list[dict]:
    found = []
    for job in jobs:
        paths = os.pathsep.join([str(checkout), os.environ.get("PYTHONPATH", "")])
        script = [sys.executable, str(ROOT / "benchmarks" / "first_call.py"), *job.split(",")]
        command, environment = ["taskset", "-c", str(core), *script], {"PYTHONPATH": paths}
        found.append(json.loads(subprocess.check_output(command, env=os.environ | environment)))
    return found


def against(checkout: Path, job: str) -> None:
    with ThreadPoolExecutor(2) as pool:
        theirs = pool.submit(first_calls, checkout, 0, [job])
        ours = pool.submit(first_calls, ROOT, 1, [job, f"{job},lean"])
    (old,), (new, lean) = theirs.result(), ours.result()
    ratios = (f"{each['seconds'] / old['seconds']:.2f}" for each in (new, lean))
    print(job, *ratios, *(f"\n  {each}" for each in (old, new, lean)), flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--against"]:
        for job in sys.argv[3:] or JOBS:
            against(Path(sys.argv[2]).absolute(), job)
    else:
        for command in sys.argv[1:] or COMMANDS:
            line = "{}: base {:.2f} s, first {:.1f}, again {:.2f}"
            print(line.format(command, *multiples(command)), flush=True)
