"""`calibrate --each-underlying` on AAPL's chain at many scales, beside a native CRR of 512 steps.

    python benchmarks/market.py FOLDER_OF_CHAINS [NAMES]

The default is 472 names, which is a million rows. Each command is timed whole, on its second run.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd


def write(chains: Path, names: int, folder: Path) -> int:
    """The chain and its dividends, at scales from 0.2 to 5. It gives the count of rows."""
    raw = pd.read_csv(chains / "aapl_yfinance_2025-09-26.csv")
    money = raw[["strike", "bid", "ask", "stockPrice"]].rename(columns={"stockPrice": "spot"})
    terms = {"kind": raw["type"], "expiry": raw["expiration"], "quote_date": "2025-09-26"}
    paid = pd.read_csv(chains / "aapl_dividends_2025-09-26.csv")
    scales = {f"N{number:03}X": x for number, x in enumerate(np.geomspace(0.2, 5, names))}
    quotes = pd.concat((money * x).assign(underlying=name, **terms) for name, x in scales.items())
    quotes.to_parquet(folder / "market.parquet", index=False)
    tables = (paid.assign(underlying=name, amount=paid.amount * x) for name, x in scales.items())
    pd.concat(tables).to_csv(folder / "dividends.csv", index=False)
    return len(quotes)


def native(rows: int) -> float:
    """Seconds for that many rows, from a tenth of them."""
    from native_crr import american_crr

    draw, count = np.random.default_rng(0), rows // 10
    ranges = (80, 120), (100, 100), (0.1, 2), (0.04, 0.04), (0, 0.02), (0.2, 0.4)
    book = [draw.choice([-1.0, 1.0], count), *(draw.uniform(*pair, count) for pair in ranges)]
    american_crr(*(x[:9] for x in book), 512)
    start = time.perf_counter()
    american_crr(*book, 512)
    return (time.perf_counter() - start) * rows / count


def timed(command: str, folder: Path) -> tuple[float, float]:
    """Seconds, and the peak memory in GB."""
    start, words = time.perf_counter(), [sys.executable, "-m", "jaxtree", *command.split()]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    _, status, usage = os.wait4(subprocess.Popen(words, cwd=folder, **quiet).pid, 0)
    assert status == 0, command
    return time.perf_counter() - start, usage.ru_maxrss / 2**20


def main(chains: Path, names: int) -> None:
    given = "market.parquet --dividends dividends.csv --rate 4% --dividend-yield implied"
    fit = f"calibrate {given} --each-underlying -o models.json --residuals rows.parquet"
    with tempfile.TemporaryDirectory() as scratch:
        rows = write(chains, names, folder := Path(scratch))
        for command in (fit, f"iv {given} -o vols.parquet"):
            before, (first, _) = native(rows), timed(command, folder)
            (second, memory), base = timed(command, folder), (before + native(rows)) / 2
            print(
                f"{command.split()[0]}: {rows:,} rows in {second:.1f} s ({first:.1f} at first), "
                f"{second / base:.2f} times native's {base:.1f} s, in {memory:.2f} GB",
                flush=True,
            )
        used = pd.read_parquet(folder / "rows.parquet").query("status == 'ok'")
        models = json.loads((folder / "models.json").read_text())["models"]
        inside = used.model.between(used.bid, used.ask).mean()
        print(f"{len(models)} models; {inside:.2%} of {len(used):,} fitted quotes inside bid-ask")


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 472)
