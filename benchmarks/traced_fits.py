"""64 Heston chains under `jit(vmap)`, beside a Python loop over the plain call.

    python benchmarks/traced_fits.py [FOLDER_WITH_AN_EARLIER_JAXTREE]

With a folder, the loop is also timed on the release there, in a process of its own.
"""

import os
import subprocess
import sys

import jax
import numpy as np
from timing import race

import jaxtree as jt

CHAINS, START = 64, jt.Heston(0.05, 2.0, 0.05, 0.5, -0.5)
STRIKE, EXPIRY = np.tile(np.linspace(75, 130, 12), 5), np.repeat([0.1, 0.25, 0.5, 1, 2], 12)
OPTIONS = jt.Option(np.where(STRIKE < 100, "put", "call"), STRIKE, EXPIRY)
MARKET = jt.Market(100.0, 0.03, 0.01)


def chains() -> np.ndarray:
    draw = np.random.default_rng(0)
    ranges = (0.02, 0.1), (0.8, 4), (0.03, 0.1), (0.3, 1), (-0.85, -0.3)
    trees = jt.Heston(*(draw.uniform(*pair, (CHAINS, 1)) for pair in ranges))
    return np.asarray(jt.price(OPTIONS, MARKET, trees)) * draw.normal(1, 0.005, (CHAINS, 60))


def fitted(quotes: np.ndarray) -> jt.Fit:
    return jt.calibrate(START, quotes, OPTIONS, MARKET)


def main() -> None:
    quotes, batched = chains(), jax.jit(jax.vmap(fitted))
    entries = {"loop": lambda: [fitted(x) for x in quotes]}
    if sys.argv[1:] == ["--loop"]:
        print(race(entries, 3)["loop"].median)
        return
    entries["vmap"] = lambda: jax.block_until_ready(batched(quotes))
    loop, together = race(entries, 3).values()
    fits, plain = batched(quotes), np.array([jax.tree.leaves(x.tree) for x in entries["loop"]()])
    gap = np.abs(np.stack(jax.tree.leaves(fits.tree), axis=1) / plain - 1).max()
    print(f"{fits.converged.sum()} of {CHAINS} converged, within {gap:.1e} of the plain fits")
    print(f"vmap {together.median:.2f} s, {together.over(loop):.2f} of the loop's time")
    for folder in sys.argv[1:]:
        command, path = [sys.executable, __file__, "--loop"], {"PYTHONPATH": folder}
        earlier = float(subprocess.check_output(command, env=os.environ | path))
        print(f"{together.median / earlier:.2f} of the earlier release's loop ({earlier:.2f} s)")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
