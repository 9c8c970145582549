"""Split the profit between two snapshots of a book by its causes.

Each is as `risk` takes it, and positions are matched by contract. The split by repricing changes
dividends, time, spot, vol and rates, in that order.
"""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

import pandas as pd

from jaxtree import plot
from jaxtree.cli import _options, _terminal
from jaxtree.cli._runtime import add_runtime
from jaxtree.desk.reports._explain import FLOWS, PARTS, STEPS, Explanation, explanation_of
from jaxtree.desk.tables._failures import by_cause
from jaxtree.io.formats._writer import check_target, write_frames, write_text
from jaxtree.plot._figures import check_picture, figure, require_one_currency, save

_OWN = (
    "quote_date",
    "spot",
    "rate",
    "dividend_yield",
    "vol",
    "dividends",
    "curve",
    "events",
    "model",
)
_SHOWN = 15  # positions, of those that gained or lost most


def _setting(text: str) -> tuple[str, str]:
    name, value = _options.pair(text)
    if name not in _OWN:
        raise argparse.ArgumentTypeError(f"{name} cannot differ: choose from {', '.join(_OWN)}")
    return name, value


def describe(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("first", type=Path, metavar="BEFORE", help="a CSV, xlsx, Parquet or JSON file")
    add("second", type=Path, metavar="AFTER", help="the same book, later")
    about = "write the total, the underlyings and the positions as one table"
    add("-o", "--output", type=Path, metavar="FILE", help=about)
    add("--waterfall", type=Path, metavar="FILE", help="draw the total's parts: .png, .svg or .pdf")
    add("--days", type=float, metavar="N", help="that have passed, if the files have no dates")
    for name in ("before", "after"):
        about = f"a flag for {name.upper()} alone, as quote-date=2026-03-16 or spot=100; repeatable"
        add(f"--{name}", type=_setting, action="append", metavar="FLAG=VALUE", help=about)
    _options.add_product(parser)
    _options.add_tree(parser)
    _options.add_columns(parser, _options.COLUMNS, "values for whole columns, in both files")
    _options.add_reading(parser)
    add_runtime(parser, precision=False)


def _one_table(found: Explanation) -> pd.DataFrame:
    parts = {
        "total": found.by_currency.reset_index(),
        "underlying": found.by_underlying.reset_index(),
    }
    parts["position"] = found.positions
    table = pd.concat([x.assign(section=name) for name, x in parts.items()], ignore_index=True)
    table = table.astype({"positions": "Int64", "failed": "Int64"})
    table = table.fillna(dict.fromkeys(found.positions.select_dtypes(exclude="number"), ""))
    return table[["section", *found.positions, "positions", "failed"]]


def _show(found: Explanation) -> None:
    def show(frame: pd.DataFrame, title: str) -> None:
        frame = frame.rename(columns=lambda name: name.removeprefix("step_"))
        _terminal.show(frame, title, money=frame.select_dtypes("number").columns)

    totals = found.by_currency
    for currency, total in totals.iterrows():
        values = " to ".join(f"{total[name]:,.2f}" for name in ("value_before", "value_after"))
        flows = "".join(
            f" {name.title()}: {total[name]:,.2f}." for name in FLOWS if abs(total[name]) >= 0.005
        )
        print(
            _terminal.harmless(f"Value: {values} {currency}".rstrip())
            + f".{flows} Days: {found.days:.4g}."
        )
    sums = found.by_underlying
    if len(sums) > 1:
        sums = pd.concat(
            [sums, totals.rename(index=lambda x: f"all {x}" if len(totals) > 1 else "all")]
        )
    sums = sums.rename_axis("underlying")
    for names, title in ((PARTS, "By the Greeks"), (STEPS, "By repricing, from left to right")):
        used = [name for name in names if sums[name].abs().max() >= 0.005]
        show(sums[["pnl", *used]].reset_index(), title)
    largest = found.positions.loc[found.positions["pnl"].abs().nlargest(_SHOWN).index]
    used = [name for name in PARTS if largest[name].abs().max() >= 0.005]
    title = (
        f"The {_SHOWN} largest; -o writes all" if len(found.positions) > _SHOWN else "By position"
    )
    show(largest[["symbol", "change", "pnl", *used]], title)


def run(options: _options.Options) -> int:
    if options.output:
        check_target(options.output)
    if options.waterfall:
        check_picture(options.waterfall)
    first, second = (
        _options.recipe(argparse.Namespace(**vars(options) | dict(own or ())))
        for own in (options.before, options.after)
    )
    with _terminal.progress("repricing", measured=False):
        sources = options.first, options.second
        found, problems = explanation_of(sources, (first, second), options.days)
    if options.waterfall:
        require_one_currency(found)
    if options.output:
        write_frames([_one_table(found)], options.output)
    elif sys.stdout.isatty():
        _show(found)
    else:
        write_text([_one_table(found)], sys.stdout)
    if options.waterfall:
        save(plot.waterfall(found, figure(8, 4.5).add_subplot()).figure, options.waterfall)
    _terminal.say_notes(found.positions.attrs["notes"])
    failed = found.positions[found.positions["status"] != "ok"]
    if len(failed):
        _terminal.say(f"warning: the totals leave out {len(failed):,} contracts, which failed:")
        for line in by_cause(problems, found.positions["symbol"].to_numpy(), 8):
            _terminal.say(f"  {line}")
    return 1 if len(failed) else 0
