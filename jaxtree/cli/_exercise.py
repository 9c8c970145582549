"""Say which American positions to exercise today, and which risk assignment.

The book is as `risk` takes it. Every row is written; a terminal shows those that call for action.
"""

from __future__ import annotations

import argparse
import collections
import sys

import pandas as pd

from jaxtree.cli import _options, _terminal
from jaxtree.cli._runtime import add_runtime
from jaxtree.desk.reports._exercise import HOLD, exercise_of
from jaxtree.desk.reports._risk_notes import context_of
from jaxtree.io.formats._writer import check_target, write_frames, write_text


def describe(parser: argparse.ArgumentParser) -> None:
    _options.add_book(parser, "write every row, with its action, gain and critical spot")
    parser.add_argument("--all", action="store_true", help="show those to hold, too")
    group = parser.add_argument_group("the market")
    _options.add_model(group, group)
    _options.add_schedules(group)
    _options.add_settlement(group)
    _options.add_columns(parser, _options.COLUMNS, _options.WHOLE_COLUMNS)
    _options.add_reading(parser)
    add_runtime(parser, precision=False)


def run(options: _options.Options) -> int:
    if options.output:
        check_target(options.output)
    recipe = _options.recipe(options, tree="auto")
    with _terminal.progress("weighing early exercise", measured=False):
        table, held = exercise_of(options.book, recipe)
    actions = table["action"]
    if options.output:
        write_frames([table], options.output)
    elif sys.stdout.isatty():
        context = context_of(held.columns, recipe)
        shown = pd.DataFrame({"position": context.symbols, "quantity": held.columns["quantity"]})
        for name in ("action", "reason", "gain", "critical_spot"):
            shown[name.removesuffix("_spot")] = table[name].to_numpy()
        shown = shown[((actions != "") & ((actions != HOLD) | options.all)).to_numpy()]
        print(context.basis)
        if len(shown):
            _terminal.show(shown.round({"gain": 4, "critical": 2}), "Early exercise")
    else:
        write_text([table], sys.stdout)
    _terminal.say_notes(table.attrs["notes"])
    counts = ", ".join(f"{n:,} {x}" for x, n in actions[actions != ""].value_counts().items())
    _terminal.say(f"of {(actions != '').sum():,} Americans: {counts or 'none'}")
    problems = collections.Counter(table["status"][table["status"] != "ok"])
    _terminal.say_problems(problems)
    return 1 if problems else 0
