"""Show how a file is understood, and write it as a clean book.

Every command reads the clean book back to the same results. For a layout that jaxtree does not
know, settle it here once with flags, or mend the clean book.
"""

from __future__ import annotations

import argparse
import collections
import sys
from pathlib import Path

import pandas as pd

from jaxtree.cli import _options, _terminal
from jaxtree.core._notes import Flag
from jaxtree.desk._recipe import TREE_SETTINGS
from jaxtree.io._clean import clean_book
from jaxtree.io._definitions import BOOK, QUOTES
from jaxtree.io._read import TO_SHOW, read
from jaxtree.io.columns._table import Columns
from jaxtree.io.formats._writer import check_target, write_frames

_SHOWN_ROWS = 10
# Each one's title, and what holds if nothing in the file or the flags speaks of it.
_FACTS = {
    "spot": ("spot", "not given: put-call parity, or a flag"),
    "forward": ("forward", "our default: no dividend yield; with no rate, put-call parity"),
    "expiry": ("expiry", "not given"),
    "expiry_time": ("expiry hour", "a column: the expiry's own"),
    "day_count": ("day count", "a column: the expiry is in years"),
    "exercise": ("exercise", "not given: a flag"),
    "multiplier": ("multiplier", "not needed, with no quantity"),
    "price unit": ("quote currency", "not needed, with no quotes"),
}


def describe(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("book", type=Path, metavar="FILE", help="a book, a statement or a chain")
    about = "write the clean book: .csv, .tsv, .xlsx or .parquet"
    parser.add_argument("-o", "--output", type=Path, metavar="CLEAN", help=about)
    _options.add_columns(
        parser, _options.COLUMNS, "values for whole columns, in place of the file's"
    )
    _options.add_reading(parser)
    parser.set_defaults(device=None, precision="float64", no_cache=True)


def _sources(columns: Columns, fact: str) -> list[str]:
    request, name = columns.request, fact.removesuffix(" unit")
    found = [f"{source}: {words}" for own, source, words in columns.credits if own == fact]
    if fact != name:
        return found + ["a flag: --unit"] * (name in (request.reading.units or {}))
    if fact in {*request.given, *request.by_underlying}:
        found.insert(0, f"a flag: {Flag(fact)}")
    if fact in columns.sources and fact not in request.given:
        found.insert(0, f"a column: '{columns.sources[fact]}'")
    elif fact == "expiry" and "days" in columns.sources and not columns.holds_symbols:
        found.insert(0, f"a column: '{columns.sources['days']}'")
    elif not found and fact in columns and columns.holds_symbols:
        found.append("the symbols")
    return found


def _origins(columns: Columns, book: pd.DataFrame) -> pd.DataFrame:
    """Each column and each other fact that moves a price, with where it comes from."""
    rows = []
    for fact in dict.fromkeys([*(name for name in book if name in BOOK), *_FACTS]):
        title, otherwise = _FACTS.get(fact, (fact, "the other columns"))
        if fact == "forward":
            found = [
                x for n in ("forward", "dividend_yield", "futures") for x in _sources(columns, n)
            ]
        else:
            found = _sources(columns, fact)
        rows.append((title, "; ".join(found) or otherwise))
    return pd.DataFrame(rows, columns=["fact", "from"])


def run(options: _options.Options) -> int:
    if options.output:
        check_target(options.output)
    request = _options.recipe(options, tree="auto", **dict.fromkeys(TREE_SETTINGS)).request
    if request.implies_yield:
        raise ValueError(
            "a yield is implied by iv or calibrate: give them --dividend-yield implied"
        )
    columns = read(options.book, TO_SHOW, request).draft()
    if not columns.linear.all():
        columns.require(["kind", "expiry"])
    for name in (n for n in ("kind", "strike", "expiry", "quantity") if n in columns):
        columns.get(name)
    for name in (name for name in QUOTES if name in columns and "vol" not in columns):
        columns.get(name, float("nan"))
    if columns.refusal:
        raise ValueError(columns.refusal)
    book = clean_book(columns)
    if options.output:
        write_frames([book], options.output)
    origins, first = _origins(columns, book), book[[c for c in book if c in BOOK]].head(_SHOWN_ROWS)
    if sys.stdout.isatty():
        _terminal.show(origins, "Where each fact comes from")
        _terminal.show(first, "The first rows", keys=0, numbered=True)
    else:
        tables = (part.to_string(index=False, na_rep="") for part in (origins, first))
        print("\n\n".join(map(_terminal.harmless, tables)))
    _terminal.say_notes([*columns.all_notes(), *columns.last_notes()])
    kinds = collections.Counter(columns["kind"][~columns.bad].tolist())
    counts = ", ".join(f"{count:,} {kind}" for kind, count in kinds.items())
    wrote = f"; wrote {options.output}" if options.output else ""
    _terminal.say(f"read {kinds.total():,} of {columns.count:,} rows: {counts or 'none'}{wrote}")
    _terminal.say_problems(collections.Counter(columns.problems[columns.bad]))
    return int(columns.bad.any())
