"""Time and peak memory as books grow, each in a process of its own.

Usage: python scale.py [CASE ...]
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from timing import race

import jaxtree as jt
from jaxtree.cli import main
from jaxtree.desk.batches import _stream
from jaxtree.verbs._timing import random_book, seconds

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import books

jax.config.update("jax_enable_x64", True)


def price(count: int) -> str:
    option, market, vols = random_book(count)
    return f"{race({'': lambda: jt.price(option, market, jt.Auto(vols))}, 2)[''].median:.2f} s"


def listed(count: int) -> str:
    inputs = books.listed(books.reference("listed_book"))
    inputs = jax.tree.map(lambda x: np.resize(x, (count, *np.shape(x)[1:])), inputs)
    return f"{race({'': lambda: jt.price(*inputs)}, 1)[''].median:.2f} s"


def grad(count: int) -> str:
    option, market, vols = random_book(count)
    gradient = jax.grad(lambda inputs: jt.price(*inputs).sum())
    return f"{race({'': lambda: gradient((option, market, jt.Auto(vols)))}, 1)[''].median:.2f} s"


def devices(count: int) -> str:
    option, market, vols = random_book(50_000)

    def gain(tree: jt.Auto | jt.CRR) -> str:
        def on(chosen: list) -> jax.Array:
            with jt.use_devices(chosen):
                return jt.price(option, market, tree)

        timings = race({"one": lambda: on(jax.devices()[:1]), "all": lambda: on(jax.devices())}, 5)
        return f"{timings['one'].over(timings['all']):.2f} on {type(tree).__name__}"

    os.environ["JAXTREE_THREADS"] = "1"
    return f"over one device's throughput, {gain(jt.CRR(vols))} and {gain(jt.Auto(vols))}"


def _write_book(path: Path, count: int, seed: int = 0) -> None:
    writer = None
    for start in range(0, count, 500_000):
        option, market, vols = random_book(min(500_000, count - start), seed + start)
        columns = {
            "kind": np.asarray(option.kind),
            "exercise": np.full(len(vols), "american"),
            "vol": vols,
        }
        columns |= {name: getattr(option, name) for name in ("strike", "expiry")}
        table = pa.table(
            columns | {name: getattr(market, name) for name in ("spot", "rate", "dividend_yield")}
        )
        writer = writer or pq.ParquetWriter(path, table.schema)
        writer.write_table(table)
    writer.close()


def _command(arguments: list[str]) -> None:
    if code := main(arguments):
        sys.exit(code)


def parquet(count: int) -> str:
    """The share of reading and writing is all the time outside the pricing of a chunk's rows."""
    inside, apply = [], _stream.price_frame

    def timed(*arguments: object, **keywords: object) -> object:
        start = time.perf_counter()
        result = apply(*arguments, **keywords)
        inside.append(time.perf_counter() - start)
        return result

    _stream.price_frame = timed
    with tempfile.TemporaryDirectory() as folder:
        _write_book(Path(folder, "book.parquet"), count)
        took = seconds(
            lambda: _command(["price", f"{folder}/book.parquet", "-o", f"{folder}/out.parquet"])
        )
    return f"{took:.1f} s, {1 - sum(inside) / took:.0%} reading and writing"


def text(count: int) -> str:
    with tempfile.TemporaryDirectory() as folder:
        with Path(folder, "book.csv").open("w") as file:
            for start in range(0, count, 10_000):
                option, market, vols = random_book(10_000, start)
                table = pa.table(
                    {
                        "kind": np.asarray(option.kind),
                        "spot": market.spot.round(2),
                        "vol": vols.round(4),
                    }
                )
                file.write(table.to_pandas().to_csv(index=False, header=not start))
        flags = ["--strike", "100", "--expiry", "1", "--rate", "4%", "--exercise", "american"]
        command = ["price", f"{folder}/book.csv", "-o", f"{folder}/out.csv", *flags]
        return f"{seconds(lambda: _command(command)):.0f} s"


def workers(count: int) -> str:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "book").mkdir()
        for part in range(8):
            _write_book(Path(folder, "book", f"{part}.parquet"), 250_000, part)
        flags = ["--workers", str(count)] if count else []
        took = seconds(lambda: _command(["price", f"{folder}/book", "-o", f"{folder}/out", *flags]))
    return f"{took:.1f} s"


CASES = {
    price: [10_000, 100_000, 1_000_000],
    listed: [100_000, 1_000_000],
    grad: [100_000],
    devices: [2, 4],
    parquet: [1_000_000, 10_000_000],
    text: [10_000_000],
    workers: [0, 2],
}

if __name__ == "__main__":
    if len(sys.argv) == 3 and sys.argv[2].isdigit():
        result = globals()[sys.argv[1]](int(sys.argv[2]))
        status = Path("/proc/self/status").read_text()
        print(
            *sys.argv[1:],
            f": {result}, peak {int(status.split('VmHWM:')[1].split()[0]) / 1e6:.2f} GB",
        )
    else:
        for case, sizes in CASES.items():
            for size in sizes if case.__name__ in sys.argv[1:] or len(sys.argv) == 1 else ():
                flags = f"--xla_force_host_platform_device_count={size if case is devices else 1}"
                command = [sys.executable, __file__, case.__name__, str(size)]
                subprocess.run(command, env=os.environ | {"XLA_FLAGS": flags}, check=True)
