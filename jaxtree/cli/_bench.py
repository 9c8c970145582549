"""Measure speed and accuracy on this device.

It prints a Markdown table that you can send us. The book is random American calls and puts.
"""

from __future__ import annotations

import argparse
import platform

import jax
import numpy as np

import jaxtree as jt
from jaxtree.cli import _options, _terminal
from jaxtree.cli._runtime import add_runtime
from jaxtree.runtime._devices import cores, place
from jaxtree.verbs._timing import race, random_book


def describe(parser: argparse.ArgumentParser) -> None:
    about = "(default 8,000 on a CPU, else 262,144)"
    parser.add_argument("--contracts", type=_options.count, metavar="N", help=about)
    parser.add_argument("--rounds", type=_options.count, default=5, metavar="N", help="(default 5)")
    add_runtime(parser)


def run(options: _options.Options) -> int:
    placement = place([], staging=False)
    count = options.contracts or (2**18 if placement.accelerator else 8000)
    option, market, vols = random_book(count)
    auto, crr = jt.Auto(vols), jt.CRR(vols, steps=512)
    quotes = np.empty(count)

    def price() -> jax.Array:
        quotes[:] = found = jt.price(option, market, auto)
        return found

    entries = {
        "price, Auto": price,
        "price, CRR 512": lambda: jt.price(option, market, crr),
        "price and five Greeks, Auto": lambda: jt.greeks(option, market, auto).price,
        "implied vol, Auto": lambda: jt.implied_vol(quotes, option, market).vol,
    }
    with _terminal.progress("measuring", measured=False):
        timings = race(entries, options.rounds)
        with jax.enable_x64(True):
            sample = jax.tree.map(
                lambda x: x[:200], (option, market, jt.Auto(vols, tolerance=1e-8))
            )
            exact = np.asarray(jt.price(*sample))
        truths = [exact, exact, exact, vols[:200]]
        errors = [
            np.asarray(work())[:200] - truth
            for work, truth in zip(entries.values(), truths, strict=True)
        ]
    device = placement.devices[0]
    print(f"jaxtree {jt.__version__}, JAX {jax.__version__}, Python {platform.python_version()}")
    print(
        f"{len(placement.devices)} x {device.device_kind} ({device.platform}), "
        f"{cores()} cores, {platform.machine()}"
    )
    print(f"{count:,} American contracts, {options.precision}, median of {options.rounds} rounds\n")
    print("| Job | First call, s | Microseconds a contract | Contracts a second | RMS error |")
    print("|---|---:|---:|---:|---:|")
    for (name, timing), error in zip(timings.items(), errors, strict=True):
        each, rms = timing.median / count, np.sqrt(np.nanmean(error**2))
        print(f"| {name} | {timing.first:.1f} | {each * 1e6:.2f} | {1 / each:,.0f} | {rms:.1e} |")
    print(
        "\nPrices' errors are on a strike of 100, against Auto at a tolerance of 1e-8 in float64, "
        "on the first 200 contracts. An implied vol's is against the vol that made its quote."
    )
    return 0
