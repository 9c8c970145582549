"""What `price` and `iv` share: from a file or a folder to a file, a folder or the terminal."""

from __future__ import annotations

import argparse
import shutil
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from jaxtree.cli import _options, _terminal
from jaxtree.cli._options import Options
from jaxtree.core._notes import note
from jaxtree.desk.batches._partitions import run_partitioned
from jaxtree.desk.batches._stream import Job, Tally
from jaxtree.desk.reports._risk_page import with_units
from jaxtree.io import _definitions as names
from jaxtree.io.formats._reader import CHUNK_ROWS
from jaxtree.io.formats._writer import check_target, write_frames, write_text
from jaxtree.verbs._greeks import EXTRAS, chosen_extras

_SHOWN_ROWS = 200
_SHOWN_INPUTS = ("underlying", "kind", "exercise", "spot", "strike", "expiry", "bid", "ask")


def add_files(parser: argparse.ArgumentParser) -> None:
    about = "a CSV, xlsx, Parquet or JSON file, packed or not; or a folder of them"
    parser.add_argument("book", type=Path, metavar="BOOK", help=about)
    about = ".csv, .tsv, .xlsx or .parquet, or for a folder a folder (default: standard output)"
    parser.add_argument("-o", "--output", type=Path, metavar="FILE", help=about)


def add_greeks(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--greeks", action="store_true", help="add delta, gamma, theta, vega and rho"
    )
    about = f"and these too, with commas between: {', '.join(EXTRAS)}; or all"
    parser.add_argument("--extra-greeks", metavar="NAMES", help=about)
    parser.add_argument(
        "--desk-units", action="store_true", help="theta a day; vega and rho a point"
    )


def add_scale(parser: argparse.ArgumentParser) -> None:
    add_cluster(group := parser.add_argument_group("large books"), "a folder's files")
    about = f"rows held at once (default {CHUNK_ROWS:,})"
    group.add_argument(
        "--chunk-rows", type=_options.count, default=CHUNK_ROWS, metavar="N", help=about
    )


def add_cluster(group: Any, shared: str) -> None:
    cluster = group.add_mutually_exclusive_group()
    about = f"share {shared} among N processes on this machine"
    cluster.add_argument("--workers", type=_options.up_to(512), metavar="N", help=about)
    cluster.add_argument("--scheduler", metavar="ADDRESS", help="or among a Dask cluster's")


def _for_terminal(frames: Iterable[pd.DataFrame], first_result: str) -> tuple[pd.DataFrame, int]:
    """The first rows, with the results and the inputs that tell contracts apart; and all rows."""
    head, count = pd.DataFrame(), 0
    for frame in frames:
        head, count = head if count else frame.head(_SHOWN_ROWS), count + len(frame)
    known = names.match(head)
    results = list(head.columns[head.columns.get_loc(first_result) :])
    wanted = [known[name] for name in _SHOWN_INPUTS if name in known]
    return head[[*dict.fromkeys([*wanted, *results])]], count


def process(options: Options, *, implies: bool) -> Tally:
    asked = options.extra_greeks
    extras = chosen_extras(asked if asked == "all" else asked.split(",") if asked else ())
    greeks = extras if options.greeks or extras or options.desk_units else None
    job = Job(
        implies,
        _options.recipe(options),
        greeks,
        options.desk_units,
        options.chunk_rows,
        error=not implies and options.error,
    )
    tally, target, shown = Tally(), options.output, None
    with _terminal.progress("implying vols" if implies else "pricing") as report:
        if options.book.is_dir() or options.workers or options.scheduler:
            if target is None:
                raise ValueError("a folder or a cluster needs somewhere to write: give -o")
            tally = run_partitioned(
                job,
                options.book,
                target,
                options.workers,
                options.scheduler,
                options.device,
                report,
            )
        elif target is not None:
            check_target(target)
            typed = target.suffix.lower() in (".xlsx", ".parquet")
            write_frames(job.results(options.book, tally, typed=typed, report=report), target)
        elif sys.stdout.isatty():
            frames = job.results(options.book, tally, typed=True, report=report)
            shown = _for_terminal(frames, "iv" if implies else "price")
        else:
            # Held back to the end, so that a late error leaves nothing in the pipe.
            with tempfile.SpooledTemporaryFile(2**26, "w+", encoding="utf-8", newline="") as spool:
                write_text(job.results(options.book, tally, typed=False, report=report), spool)  # type: ignore[arg-type]
                spool.seek(0)
                if hasattr(sys.stdout, "reconfigure"):
                    sys.stdout.reconfigure(encoding="utf-8")
                shutil.copyfileobj(spool, sys.stdout)
                sys.stdout.flush()
    if shown:
        _terminal.show(with_units(shown[0], options.desk_units), keys=0, numbered=True)
        if shown[1] > _SHOWN_ROWS:
            tally.notes.append(
                note(
                    "first rows",
                    "only the first {shown_rows} rows are shown; -o FILE writes them all",
                    shown_rows=_SHOWN_ROWS,
                )
            )
    _terminal.say_notes(tally.notes)
    good = tally.rows - tally.failed
    done = f"{'solved' if implies else 'priced'} {good:,} of {tally.rows:,} contracts"
    _terminal.say(done + (f"; wrote {target}" if target else ""))
    _terminal.say_problems(tally.problems)
    return tally
