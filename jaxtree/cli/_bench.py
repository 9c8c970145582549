"""Measure speed and accuracy on this device.

It prints one Markdown table that you can send us. On an accelerator it first checks every method
against the CPU, which takes some minutes; if one disagrees it times nothing, and exits with 1. The
timed book is random American calls and puts. An accelerator runs both precisions, unless one is
chosen.
"""

from __future__ import annotations

import argparse
import platform
from typing import Any

import jax
import numpy as np

import jaxtree as jt
from jaxtree.cli import _options, _terminal
from jaxtree.cli._runtime import add_runtime
from jaxtree.runtime._devices import cores, first_cpu, has_float64, place
from jaxtree.verbs._samples import checks, gap_to_cpu
from jaxtree.verbs._timing import race, random_book

_SAMPLED = 500  # contracts whose error is measured


def describe(parser: argparse.ArgumentParser) -> None:
    about = "(default 8,000 on a CPU, else 262,144)"
    parser.add_argument("--contracts", type=_options.up_to(2**24), metavar="N", help=about)
    parser.add_argument(
        "--rounds", type=_options.up_to(1000), default=5, metavar="N", help="(default 5)"
    )
    about = "check every method against the CPU (the default, unless this is a CPU)"
    parser.add_argument("--check", action=argparse.BooleanOptionalAction, help=about)
    add_runtime(parser)
    parser.set_defaults(precision=None)


def _checked(count: int) -> tuple[list[str], bool]:
    """A row for each check, and whether all agree. A CPU runs the accelerator's plan."""
    first_cpu()  # says what to set, before minutes are spent
    jobs, rows, agree = checks(count), [], True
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


def _exact(inputs: Any) -> np.ndarray:
    """On the CPU, if JAX has it."""
    try:
        device = first_cpu()
    except ValueError:
        device = jax.local_devices()[0]
    with jax.enable_x64(True), jax.default_device(device), jt.use_devices([device]):
        return np.asarray(jt.price(*inputs))


def _timed(count: int, rounds: int) -> tuple[list[str], bool]:
    """A row for each job, and whether none gave a NaN."""
    option, market, vols = random_book(count)
    auto, crr = jt.Auto(vols), jt.CRR(vols, steps=512)
    quotes, on_device = np.empty(count), jax.device_put((option, market, auto, crr))
    jitted = jax.jit(jt.price)

    def price() -> jax.Array:
        quotes[:] = found = jt.price(option, market, auto, errors="nan")
        return found

    entries = {
        "price, Auto": price,
        "price, Auto, device arrays under jit": lambda: jitted(*on_device[:3]),
        "price, CRR 512": lambda: jt.price(option, market, crr, errors="nan"),
        "price, CRR 512, device arrays under jit": lambda: jitted(*on_device[:2], on_device[3]),
        "price and five Greeks, Auto": lambda: jt.greeks(option, market, auto, errors="nan")[:6],
        "implied vol, Auto": lambda: jt.implied_vol(quotes, option, market).vol,
    }
    with _terminal.progress("measuring", measured=False):
        timings, rows, is_sound = race(entries, rounds), [], True
        sampled = np.unique(np.linspace(0, count - 1, _SAMPLED).round().astype(int))
        inputs = option, market, jt.Auto(vols, tolerance=1e-8)
        exact = _exact(jax.tree.map(lambda x: x[sampled], inputs))
        # A quote at its exercise value has no vol.
        pays = np.where(option.kind == "call", 1, -1) * (market.spot - option.strike)
        has_vol = ~(quotes < np.maximum(pays, 0) + 0.01)
        for name, work in entries.items():
            found = np.atleast_2d(np.asarray(work()))
            counts = has_vol if name.startswith("implied") else np.ones(count, bool)
            errors = found[0, sampled] - (vols[sampled] if name.startswith("implied") else exact)
            error = f"{np.sqrt(np.mean(errors[counts[sampled]] ** 2)):.1e}"
            if lost := np.isnan(found[:, counts]).any(axis=0).sum():
                error, is_sound = f"**NaN** for {lost:,}", False
            first, each = timings[name].first, timings[name].median / count
            rows.append(
                f"| {name} | | {first:.1f} | {each * 1e6:.3g} | {1 / each:,.0f} | {error} |"
            )
    return rows, is_sound


def run(options: _options.Options) -> int:
    placement = place([], staging=False)
    device, count = placement.devices[0], options.contracts or 8000
    precisions = ["float64"]
    if placement.accelerator:
        precisions = ["float32", "float64"][: 1 + has_float64(device)]
        count = options.contracts or 2**18
    is_checked = placement.accelerator if options.check is None else options.check
    rows, agree, is_sound = [], True, True
    for precision in [options.precision] if options.precision else precisions:
        with jax.enable_x64(precision == "float64"):
            checked, is_right = _checked(count) if is_checked else ([], True)
            timed, is_finite = _timed(count, options.rounds) if is_right else ([], True)
        rows += [f"| **{precision}** | | | | | |", *checked, *timed]
        agree, is_sound = agree and is_right, is_sound and is_finite

    print(f"jaxtree {jt.__version__}, JAX {jax.__version__}, Python {platform.python_version()}")
    print(
        f"{len(placement.devices)} x {device.device_kind} ({device.platform}), "
        f"{cores()} cores, {platform.machine()}"
    )
    print(f"{count:,} American contracts, median of {options.rounds} rounds\n")
    print(
        "| Job | Most off the CPU's | First call, s | Microseconds a contract | Contracts a second "
        "| RMS error |\n|---|---:|---:|---:|---:|---:|"
    )
    print("\n".join(rows))
    print(
        "\nPrices' errors are on a strike of 100, against Auto at a tolerance of 1e-8 in float64, "
        f"on up to {_SAMPLED} contracts from all through the book. An implied vol's is against the "
        "vol that made its quote, where that has a cent of time value. Rows that do not say "
        "otherwise include the copies from and to NumPy."
    )
    if not (agree and is_sound):
        fault = "gave NaN" if agree else "disagrees with the CPU"
        _terminal.say(f"jaxtree: this device {fault}; please send us the table")
    return 0 if agree and is_sound else 1
