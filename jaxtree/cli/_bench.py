"""Measure speed and accuracy on this device.

It prints one Markdown table that you can send us. On an accelerator it first checks every method
against the CPU, which takes some minutes; if one disagrees it times nothing, and exits with 1. The
timed book is random American calls and puts.
"""

from __future__ import annotations

import argparse
import functools
import platform

import jax
import numpy as np

import jaxtree as jt
from jaxtree.cli import _options, _terminal
from jaxtree.cli._runtime import add_runtime
from jaxtree.runtime._devices import cores, place
from jaxtree.verbs._samples import gap_to_cpu, samples
from jaxtree.verbs._timing import race, random_book


def describe(parser: argparse.ArgumentParser) -> None:
    about = "(default 8,000 on a CPU, else 262,144)"
    parser.add_argument("--contracts", type=_options.count, metavar="N", help=about)
    parser.add_argument("--rounds", type=_options.count, default=5, metavar="N", help="(default 5)")
    about = "check every method against the CPU (the default, unless this is a CPU)"
    parser.add_argument("--check", action=argparse.BooleanOptionalAction, help=about)
    add_runtime(parser)


def _checked() -> tuple[list[str], bool]:
    """A row for each method, and whether all agree. A CPU runs the accelerator's plan."""
    jobs = {name: functools.partial(jt.price, *inputs) for name, inputs in samples().items()}
    for name in ("ExerciseBoundary", "EvenLattice"):
        jobs[f"{name}, vega"] = lambda name=name: jt.greeks(*samples()[name]).vega  # type: ignore[assignment,misc]
    rows, agree = [], True
    devices = place([], staging=False).devices
    with _terminal.progress("checking") as report, jt.use_devices(devices, plan="accelerator"):
        for name, job in jobs.items():
            try:
                gap, is_small = gap_to_cpu(job)
                verdict = f"{gap:.1e}" + " **WRONG**" * (not is_small)
            except (ValueError, jax.errors.JaxRuntimeError) as error:
                verdict, is_small = "**FAILED**: " + " ".join(str(error).split())[:200], False
            rows.append(f"| {name} | {verdict.replace('|', '/')} | | | | |")
            agree &= is_small
            report(len(rows) / len(jobs))
    return rows, agree


def _timed(count: int, rounds: int) -> list[str]:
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
        timings = race(entries, rounds)
        with jax.enable_x64(True):
            sample = jax.tree.map(
                lambda x: x[:200], (option, market, jt.Auto(vols, tolerance=1e-8))
            )
            exact = np.asarray(jt.price(*sample))
        truths, rows = [exact, exact, exact, vols[:200]], []
        for (name, work), truth in zip(entries.items(), truths, strict=True):
            rms = np.sqrt(np.nanmean((np.asarray(work())[:200] - truth) ** 2))
            first, each = timings[name].first, timings[name].median / count
            rows.append(
                f"| {name} | | {first:.1f} | {each * 1e6:.3g} | {1 / each:,.0f} | {rms:.1e} |"
            )
    return rows


def run(options: _options.Options) -> int:
    placement = place([], staging=False)
    count = options.contracts or (2**18 if placement.accelerator else 8000)
    checks = placement.accelerator if options.check is None else options.check
    rows, agree = _checked() if checks else ([], True)
    rows += _timed(count, options.rounds) if agree else []

    device = placement.devices[0]
    print(f"jaxtree {jt.__version__}, JAX {jax.__version__}, Python {platform.python_version()}")
    print(
        f"{len(placement.devices)} x {device.device_kind} ({device.platform}), "
        f"{cores()} cores, {platform.machine()}"
    )
    print(f"{count:,} American contracts, {options.precision}, median of {options.rounds} rounds\n")
    print(
        "| Job | Most off the CPU's | First call, s | Microseconds a contract | Contracts a second "
        "| RMS error |\n|---|---:|---:|---:|---:|---:|"
    )
    print("\n".join(rows))
    print(
        "\nPrices' errors are on a strike of 100, against Auto at a tolerance of 1e-8 in float64, "
        "on the first 200 contracts. An implied vol's is against the vol that made its quote."
    )
    if not agree:
        _terminal.say("jaxtree: this device disagrees with the CPU; please send us the table")
    return 0 if agree else 1
