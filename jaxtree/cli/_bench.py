"""Measure speed on this device, beside the CPU's.

It prints a Markdown table that you can send us, and saves each row as soon as it has it. The rows
are prices, Greeks and jitted gradients of random American calls and puts, and a fit. Each is
checked against the CPU. With --check it times nothing, and checks every method instead. It exits
with 1 if a row failed.
"""

from __future__ import annotations

import argparse
import contextlib
import functools
import platform
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TextIO

import jax
import numpy as np

import jaxtree as jt
from jaxtree.cli import _options, _terminal
from jaxtree.cli._runtime import add_runtime
from jaxtree.cli._workloads import BOOKS, PIECE, Workload, in_rounds
from jaxtree.io.formats._writer import check_target
from jaxtree.runtime._devices import cores, current_choice, first_cpu, has_float64, place
from jaxtree.runtime._together import together
from jaxtree.verbs._samples import checks
from jaxtree.verbs._timing import seconds

SIZES = (1000, 4096, PIECE, 1_000_000)
_ENOUGH = 0.25  # seconds of timing, after which a row takes no further round
# Of an output's largest value. Beyond it, rounding does not explain a difference from the CPU.
_OF_PRICES = {"float32": 1e-4, "float64": 1e-8}
_OF_SLOPES = {"float32": 1e-2, "float64": 1e-4}  # rounding can move a node across the boundary

Row = tuple[Sequence[str], bool]  # its cells, and whether all is well


def _part(text: str) -> tuple[int, int]:
    number, _, whole = text.partition("/")
    if not 1 <= _options.count(number) <= _options.up_to(64)(whole):
        raise argparse.ArgumentTypeError(f"{text!r} is not a part, such as 2/4")
    return int(number), int(whole)


def describe(parser: argparse.ArgumentParser) -> None:
    about = "add the table to this text file (default jaxtree-bench.md)"
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("jaxtree-bench.md"), metavar="FILE", help=about
    )
    about = "the books' sizes (default 1000,4096,65536, and on an accelerator 1000000)"
    sizes = _options.each_of(_options.up_to(2**24))
    parser.add_argument("--contracts", type=sizes, metavar="N,N", help=about)
    about = "the most times that a row is timed (default 5)"
    parser.add_argument("--rounds", type=_options.up_to(1000), default=5, metavar="N", help=about)
    about = "check every method against the CPU, and time nothing"
    parser.add_argument("--check", action=argparse.BooleanOptionalAction, help=about)
    about = "run only this share of the rows, as 2/4"
    parser.add_argument("--part", type=_part, default=(1, 1), metavar="K/N", help=about)
    about = "on a CPU, run the programs that an accelerator would, as --check always does"
    parser.add_argument("--rehearse", action="store_true", help=about)
    add_runtime(parser)
    parser.set_defaults(precision=None)


@contextlib.contextmanager
def _setting(precision: str, on_cpu: bool) -> Iterator[None]:
    with jax.enable_x64(precision == "float64"), contextlib.ExitStack() as stack:
        if on_cpu:
            stack.enter_context(jax.default_device(cpu := first_cpu()))
            stack.enter_context(jt.use_devices([cpu]))
        yield


def _compile(jobs: Sequence[tuple[str, bool, Callable[[], Any]]]) -> None:
    """Run each once, on all cores. One that fails will do so again in its turn, and say why."""

    def attempt(precision: str, on_cpu: bool, job: Callable[[], Any]) -> None:
        with contextlib.suppress(Exception), _setting(precision, on_cpu):
            jax.block_until_ready(job())

    together([functools.partial(attempt, *job) for job in jobs])


def _verdict(found: Sequence[Any], on_cpu: Sequence[Any], limit: float) -> tuple[str, bool]:
    """The CPU's outputs may be of the first contracts alone, which then repeat."""
    ours, theirs = np.array(found, float), np.array(on_cpu, float)
    if lost := np.isnan(ours).any(axis=0).sum():
        return f"**NaN** for {lost:,}", False
    theirs = theirs[:, np.arange(ours.shape[1]) % theirs.shape[1]]
    gap = np.max(np.abs(ours - theirs).max(axis=1) / (np.abs(theirs).max(axis=1) + 1e-30))
    return f"{gap:.1e}" + " **WRONG**" * (not gap <= limit), bool(gap <= limit)


def _measured(row: Workload, on_cpu: bool, rounds: int) -> tuple[Any, float]:
    """Its outputs, and the median microseconds for a contract."""
    count = min(row.size, PIECE) if on_cpu else row.size
    with _setting(row.precision, on_cpu):
        work, times = row.prepared(count), list[float]()
        found = jax.device_get(work())
        while len(times) < rounds and sum(times) < _ENOUGH:
            times.append(seconds(work))
    return found, 1e6 * statistics.median(times) / count


def _timed(rows: Sequence[Workload], rounds: int, has_peer: bool) -> Iterator[Row]:
    def once(row: Workload, count: int) -> Callable[[], Any]:
        return lambda: row.prepared(count)()

    # An accelerator has programs for each size of tile. A CPU's serve any size.
    slowest_first = sorted(rows, key=lambda row: (*BOOKS, row.book).index(row.book))
    own = {row._replace(size=min(row.size, PIECE)): None for row in slowest_first if has_peer}
    shared = {row._replace(size=0): row.size if row.verb == "fit" else 64 for row in rows}
    _compile(
        [(row.precision, False, once(row, row.size)) for row in own]
        + [(row.precision, True, once(row, count)) for row, count in shared.items()]
    )
    beside = functools.cache(functools.partial(_measured, on_cpu=True, rounds=rounds))
    for row in rows:
        cells = [row.book, row.verb, f"{row.size:,}", row.precision]
        try:
            found, ours = _measured(row, False, rounds)
            on_cpu, theirs = (
                beside(row._replace(size=min(row.size, PIECE))) if has_peer else (found, ours)
            )
            limit = (_OF_PRICES if row.verb == "price" else _OF_SLOPES)[row.precision]
            verdict, is_right = _verdict(found, on_cpu, limit)
            cells += [f"{x:.3g}" for x in (ours, theirs, theirs / ours)]
        except Exception as error:
            cells, verdict, is_right = [*cells, "", "", ""], _failure(error), False
        yield [*cells, verdict], is_right


def _checked(jobs: Sequence[tuple[str, str, Callable[[], Any]]]) -> Iterator[Row]:
    for start in range(0, len(jobs), cores()):
        some = jobs[start : start + cores()]
        _compile([(each, on_cpu, job) for _, each, job in some for on_cpu in (False, True)])
        for name, precision, job in some:
            try:
                found = []
                for on_cpu in (False, True):
                    with _setting(precision, on_cpu):
                        found.append([job()])
                verdict, is_right = _verdict(found[0], found[1], _OF_PRICES[precision])
            except Exception as error:
                verdict, is_right = _failure(error), False
            yield [name, precision, verdict], is_right


def _failure(error: Exception) -> str:
    return f"**FAILED**: {type(error).__name__}: {' '.join(str(error).split())[:200]}"


def _table(options: _options.Options, has_peer: bool) -> Iterator[Row]:
    device, (part, parts) = place([], staging=False).devices[0], options.part
    precisions = ["float32", "float64"][: 1 + has_float64(device)]
    precisions = [options.precision] if options.precision else precisions
    if options.check:
        yield ["Check", "Precision", "Most off the CPU's"], True
        yield ["---", "---", "---:"], True
        named = checks(max(options.contracts or [PIECE])).items()
        jobs = [(name, each, job) for name, job in named for each in precisions]
        yield from _checked(jobs[part - 1 :: parts])
        return
    headings = "Book", "Job", "Contracts", "Precision", "µs a contract", "On the CPU"
    yield [*headings, "Times as fast", "Most off the CPU's"], True
    yield ["---", "---", "---:", "---", *["---:"] * 4], True
    for rows in in_rounds(options.contracts or SIZES[: 3 + has_peer], precisions):
        yield from _timed(rows[part - 1 :: parts], options.rounds, has_peer)


def _write(file: TextIO, line: str) -> None:
    for stream in (file, None):
        print(line, file=stream, flush=True)


def run(options: _options.Options) -> int:
    first_cpu()  # says what to set, before minutes are spent
    check_target(options.output, (".md", ".txt"))
    start, failed, choice = time.perf_counter(), 0, current_choice()
    plan = "accelerator" if options.rehearse or options.check else choice.plan
    with (
        jt.use_devices(choice.devices, plan=plan),
        options.output.open("a", encoding="utf-8") as file,
    ):
        devices, has_peer, _ = place([], staging=False)
        versions = f"JAX {jax.__version__}, Python {platform.python_version()}"
        machine = f"{len(devices)} x {devices[0].device_kind}, {cores()} {platform.machine()} cores"
        _write(file, f"\njaxtree {jt.__version__}, {versions}; {machine}\n")
        for cells, is_right in _table(options, has_peer):
            _write(file, f"| {' | '.join(cell.replace('|', '/') for cell in cells)} |")
            failed += not is_right
        _write(file, f"\n{failed} failed, in {time.perf_counter() - start:.0f} s.")
    _terminal.say(f"the table is in {options.output}" + "; please send it to us" * bool(failed))
    return 1 if failed else 0
