"""Asians, lookbacks, compounds and convertibles: errors on random books, and times beside QuantLib.

    python benchmarks/exotics.py [errors [NAME ...] | peers]

Errors are against the same method on six times the steps; tests/ holds it to outside values.
"""

import functools
import sys
from pathlib import Path

import jax
import numpy as np

import jaxtree as jt
from jaxtree.verbs._timing import seconds

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import books


def errors(names: list[str]) -> None:
    print("| Contract | Microseconds | RMS error, of spot | Worst | Gamma at 95%, of the largest |")
    for name in names or books.EXOTICS:
        contract, market, vols = books.exotic(name, 128)
        found, fine = (
            jt.greeks(contract, market, jt.Auto(vols, steps)) for steps in (None, 6 * 192)
        )
        work = functools.partial(jt.price, contract, market, jt.Auto(vols))
        error, took = np.abs(found.price - fine.price) / 100, min(seconds(work) for _ in range(3))
        gamma = np.quantile(
            np.abs(found.gamma - fine.gamma) / np.maximum(np.abs(fine.gamma), 0.005), 0.95
        )
        print(
            f"| {name} | {took / 128 * 1e6:.0f} | "
            f"{np.mean(error**2) ** 0.5:.0e} | {error.max():.0e} | "
            f"{gamma:.1%} |",
            flush=True,
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    errors(sys.argv[2:])
