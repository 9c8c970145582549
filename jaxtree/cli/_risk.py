"""Total a portfolio's value and Greeks, and reprice it under shocks and in your scenarios.

The book is a broker's export, or has `quantity`. A position with no vol gets its mark's. Positions
that fail are listed and counted beside every total.
"""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

import pandas as pd

from jaxtree import plot
from jaxtree.cli import _options, _terminal
from jaxtree.cli._runtime import add_runtime
from jaxtree.desk.reports._buckets import WAYS
from jaxtree.desk.reports._risk import SPOT_SHOCKS, VOL_SHOCKS, Risk, risk_of
from jaxtree.desk.reports._risk_notes import Context
from jaxtree.desk.reports._risk_page import money_in, page, tables_of, with_units
from jaxtree.desk.tables._failures import by_cause
from jaxtree.io.formats._writer import check_target, whole_or_nothing, write_frames, write_text
from jaxtree.plot._figures import check_picture, figure, require_one_currency, save

_NAMED = 8  # positions, of those that fail for one cause; the report names all


def describe(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _options.add_book(parser, "write the totals and the grid as one table")
    add(
        "--positions",
        type=Path,
        metavar="FILE",
        help="write each position's value, Greeks and status",
    )
    add("--report", type=Path, metavar="FILE", help="write all of it as one page: .html")
    add("--heatmap", type=Path, metavar="FILE", help="draw the grid: .png, .svg or .pdf")
    about = "relative, as a list or FIRST:LAST:COUNT (default -0.2:0.2:21)"
    add("--spot-shocks", type=_options.numbers, default=SPOT_SHOCKS, metavar="LIST", help=about)
    about = "added to each vol (default -0.1:0.1:5)"
    add("--vol-shocks", type=_options.numbers, default=VOL_SHOCKS, metavar="LIST", help=about)
    about = "a row for each: every underlying's return, and any NAME_vol or vol, and days"
    add("--scenarios", type=Path, metavar="FILE", help=about)
    add("--desk-units", action="store_true", help="theta a day; vega and rho a point")
    add("--buckets", action="store_true", help="add vega by expiry and delta, and rho by tenor")
    add("--bucket-by", choices=WAYS, help="what vega is split by, beside expiry (default delta)")
    add("--vega-map", type=Path, metavar="FILE", help="draw those buckets: .png, .svg or .pdf")
    _options.add_product(parser)
    _options.add_tree(parser)
    _options.add_columns(parser, _options.COLUMNS, _options.WHOLE_COLUMNS)
    _options.add_reading(parser)
    add_runtime(parser)


_KEYS = ["section", "currency", "underlying", "expiry", "expiry_date", "spot_shock", "vol_shock"]
_KEYS += ["scenario", "confidence", "tenor", "bucket"]


def _one_table(found: Risk, context: Context) -> pd.DataFrame:
    counts = found.total[["positions", "failed"]].to_dict()
    sections = {
        "total": found.by_currency.reset_index(drop=len(found.by_currency) < 2),
        "underlying": found.by_underlying.reset_index(),
        "expiry": found.by_expiry.reset_index(),
        "pnl": found.pnl.stack().rename("pnl").reset_index().assign(**counts),
    }
    if context.has_dates:
        dates = context.expiries_of(found.by_expiry.index)
        sections["expiry"] = sections["expiry"].assign(expiry_date=dates)
    if found.scenarios is not None:
        sections["scenario"] = found.scenarios.reset_index().assign(**counts)
        sections["tail"] = found.tail.reset_index().assign(**counts)
        sections["worst"] = found.worst
    if found.vega_buckets is not None:
        vegas = found.vega_buckets.rename_axis(index=["underlying", "tenor"], columns="bucket")
        sections["vega"] = vegas.stack().rename("vega").reset_index().assign(**counts)
        sections["rho"] = found.rho_buckets.stack().rename("rho").reset_index().assign(**counts)
    table = pd.concat(
        [part.assign(section=name) for name, part in sections.items()], ignore_index=True
    )
    whole = table.columns.intersection(["positions", "failed", "scenarios", "row"])
    table = table.astype(dict.fromkeys(whole, "Int64")).fillna({"underlying": ""})
    if "scenario" in table and found.scenarios.index.dtype == int:
        table["scenario"] = table["scenario"].astype("Int64")
    return table[list(dict.fromkeys([*filter(table.__contains__, _KEYS), *table]))]


def run(options: _options.Options) -> int:
    for target in filter(None, (options.output, options.positions)):
        check_target(target)
    for target in filter(None, (options.heatmap, options.vega_map)):
        check_picture(target)
    buckets = options.bucket_by or options.buckets or bool(options.vega_map)
    if options.report:
        check_target(options.report, (".html", ".htm"))
    recipe = _options.recipe(options)
    shocks = (options.spot_shocks, options.vol_shocks)
    with _terminal.progress("repricing") as report:
        found, context = risk_of(
            options.book, recipe, *shocks, options.desk_units, options.scenarios, report, buckets
        )
    if options.heatmap or options.vega_map:
        require_one_currency(found)
    if options.output:
        write_frames([_one_table(found, context)], options.output)
    elif sys.stdout.isatty():
        print(context.basis)
        for title, frame in tables_of(found, context).items():
            frame, keys = (
                with_units(frame, options.desk_units),
                2 if title in ("By expiry", "Vega") else int(title != "Total"),
            )
            if title in ("Vega", "Rho by tenor"):
                title += ", for a point" if options.desk_units else ", for 100 points"
            _terminal.show(frame, title, keys, money=money_in(frame))
    else:
        write_text([_one_table(found, context)], sys.stdout)
    if options.positions:
        dates = {"expiry_date": context.expiries} if context.has_dates else {}
        write_frames(
            [
                found.positions.assign(
                    **{n: x for n, x in dates.items() if n not in found.positions}
                )
            ],
            options.positions,
        )
    if options.heatmap:
        save(plot.pnl(found, figure(8, 7).add_subplot()).figure, options.heatmap)
    if options.vega_map:
        save(plot.vega(found, figure(7, 4.5).add_subplot()).figure, options.vega_map)
    if options.report:
        with whole_or_nothing(options.report) as scratch:
            text = page(found, context, options.book.name, options.desk_units)
            scratch.write_text(text, encoding="utf-8", errors="replace")
    _terminal.say_notes(found.positions.attrs["notes"])
    if failed := len(found.failed):
        _terminal.say(f"warning: the totals leave out {failed:,} positions, which failed:")
        for line in by_cause(context.problems, context.symbols, _NAMED):
            _terminal.say(f"  {line}")
    return 1 if failed else 0
