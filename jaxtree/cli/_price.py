"""Price a book of options.

Each row keeps its columns, and gains `price` and `status`: ok, or why it has no price.
"""

from __future__ import annotations

import argparse

from jaxtree.cli import _books, _options
from jaxtree.cli._runtime import add_runtime
from jaxtree.verbs._greeks import EXTRAS, chosen_extras


def describe(parser: argparse.ArgumentParser) -> None:
    _books.add_files(parser)
    parser.add_argument(
        "--greeks", action="store_true", help="add delta, gamma, theta, vega and rho"
    )
    about = f"and these too, with commas between: {', '.join(EXTRAS)}; or all"
    parser.add_argument("--extra-greeks", metavar="NAMES", help=about)
    parser.add_argument(
        "--desk-units", action="store_true", help="theta a day; vega and rho a point"
    )
    _options.add_tree(parser)
    _options.add_columns(
        parser, _options.CONTRACT, "values for whole columns, in place of the book's"
    )
    _options.add_reading(parser)
    _books.add_scale(parser)
    add_runtime(parser)


def run(options: _options.Options) -> int:
    asked = options.extra_greeks
    extras = chosen_extras(asked if asked == "all" else asked.split(",") if asked else ())
    wanted = extras if options.greeks or extras or options.desk_units else None
    tally = _books.process(options, implies=False, extras=wanted, desk_units=options.desk_units)
    return 1 if tally.failed else 0
