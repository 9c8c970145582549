"""Each size that a user controls is refused by name, in a process with little memory and time."""

import gzip
import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

import jaxtree as jt

HEADER, ROW = (
    "kind,exercise,strike,expiry,spot,rate,vol,quantity",
    "put,american,100,1,100,0.05,0.2,1",
)
HESTON = "--tree heston --variance 0.04 --reversion 1 --long-variance 0.04 --vol-of-vol 1"

# One process runs every command, as each start costs seconds.
CAPPED = """
import contextlib, io, json, resource, sys
resource.setrlimit(resource.RLIMIT_CPU, (90, 90))
resource.setrlimit(resource.RLIMIT_DATA, (3 * 2**30,) * 2)
from jaxtree.cli import main
for command in json.loads(sys.argv[1]):
    said = io.StringIO()
    with contextlib.redirect_stderr(said), contextlib.redirect_stdout(io.StringIO()):
        try:
            code = main(command.split())
        except SystemExit as stop:
            code = stop.code
    print(json.dumps([code, said.getvalue()]), flush=True)
"""


def wide(headings):
    return f"{HEADER},{','.join(headings)}\n{ROW}{',1' * len(headings)}\n"


def write_all(folder):
    texts = {
        "book.csv": f"{HEADER}\n{ROW}\n",
        "deep.json": '{"a":' * 600 + "1" + "}" * 600,
        "deeper.json": "[" * 100_000,
        "same.csv": wide(["note"] * 5000),
        "wide.csv": wide([f"note {n}" for n in range(50_000)]),
        "ragged.csv": wide([f"n{n}" for n in range(16_000)]) + "put\n" * 30_000,
        "sparse.json": json.dumps([{"strike": 1, f"n{n}": 1} for n in range(20_000)]),
        "lines.csv": HEADER + "\n" * 25_000_000,
        "paid.csv": "time,amount\n" + "".join(f"{n}e-5,1e-5\n" for n in range(1, 100_001)),
        "curve.csv": "time,rate\n" + "".join(f"{n}e-4,0.05\n" for n in range(1, 100_001)),
        "many.csv": f"{HEADER}\n" + f"{ROW}\n" * 2000,
        "cases.csv": "return\n" + "0.01\n" * 1_000_000,
    }
    for name, text in texts.items():
        (folder / name).write_text(text)
    block = gzip.compress(f"{ROW}\n".encode() * 2**20)
    (folder / "bomb.csv.gz").write_bytes(gzip.compress(f"{HEADER}\n".encode()) + block * 30)


REFUSED = {
    "price deep.json": "nested past the limit of 64",
    "price deeper.json": "nested past the limit of 64",
    "price same.csv": "5,000 columns called 'note', past the limit of 256",
    "price wide.csv": "50,008 columns, past the limit of 16,384",
    "risk ragged.csv": "cells, past the limit of 400,000,000",
    "price sparse.json": "20,001 columns, past the limit of 16,384",
    "risk lines.csv": "lines to read at once, past the limit of 20,000,000",
    "price book.csv --dividends paid.csv": "past the limit of 10,000",
    "price book.csv --curve curve.csv": "past the limit of 10,000",
    f"price book.csv {HESTON} --correlation 0 --steps 100000": "takes up to 4,096",
    "risk bomb.csv.gz": "past the limit of 512 MiB",
    "risk many.csv --scenarios cases.csv": "past the limit of 250,000,000",
    "price book.csv --workers 100000": "past the limit of 512",
    "bench --contracts 10000000000": "past the limit of 16,777,216",
}


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
def test_each_is_refused_by_name(tmp_path):
    write_all(tmp_path)
    command = [sys.executable, "-c", CAPPED, json.dumps(list(REFUSED))]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    found = dict(zip(REFUSED, map(json.loads, done.stdout.splitlines()), strict=False))
    wrong = {name: x for name, x in found.items() if x[0] == 0 or REFUSED[name] not in x[1]}
    assert not wrong and list(found) == list(REFUSED), done.stderr


@pytest.mark.parametrize(
    "make",
    [
        lambda times: jt.Dividends(times, times),
        lambda times: jt.Curve(times, 0 * times),
        lambda times: jt.VolCurve(times, 1 + 0 * times),
        lambda times: jt.Bermudan(times),
        lambda times: jt.Barrier(lower=80, times=times),
        lambda times: jt.LocalVol([1.0], times, np.ones((1, len(times)))),
    ],
)
def test_schedules(make):
    make(np.linspace(0.1, 1, 10_000))
    with pytest.raises(ValueError, match="10,001 entries, past the limit of 10,000"):
        make(np.linspace(0.1, 1, 10_001))


def test_a_table_at_the_limits_is_read_whole(run):
    headings = ["note"] * 256 + [f"n{n}" for n in range(2000)]
    found = run("price", wide(headings).replace("american", "european"))[0]
    assert len(found.columns) > 2256 and found.price[0] == pytest.approx(5.5735, abs=1e-4)


AS_IN_A_TERMINAL = """
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)
from jaxtree.cli import main
raise SystemExit(main())
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it has other signals")
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_ends_a_command_that_is_deep_in_xla(number, tmp_path):
    """The job would take many minutes, in one call that Python cannot interrupt."""
    pd.DataFrame([ROW.split(",")] * 64, columns=HEADER.split(",")).to_csv(tmp_path / "a.csv.gz")
    (scratch := tmp_path / "scratch").mkdir()
    flags = f"price a.csv.gz -o out.csv {HESTON} --correlation 0 --steps 4000 --no-cache"
    process = subprocess.Popen(
        [sys.executable, "-c", AS_IN_A_TERMINAL, *flags.split()],
        cwd=tmp_path,
        env=os.environ | {"TMPDIR": str(scratch)},
        stderr=subprocess.PIPE,
    )
    try:
        while process.poll() is None and not list(scratch.iterdir()):
            time.sleep(0.05)
        time.sleep(3)
        process.send_signal(number)
        assert b"interrupted" in process.communicate(timeout=30)[1] and process.returncode == 130
    finally:
        process.kill()
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["a.csv.gz", "scratch"]
