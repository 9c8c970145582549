"""Price a book of options.

Each row keeps its columns, and gains `price` and `status`: ok, or why it has no price.
"""

from __future__ import annotations

import argparse

from jaxtree.cli import _books, _options
from jaxtree.cli._runtime import add_runtime


def describe(parser: argparse.ArgumentParser) -> None:
    _books.add_files(parser)
    _books.add_greeks(parser)
    about = "add an estimate of each price's numerical error, for the cost of up to five more"
    parser.add_argument("--error", action="store_true", help=about)
    _options.add_product(parser)
    _options.add_tree(parser)
    _options.add_columns(parser, _options.CONTRACT, _options.WHOLE_COLUMNS)
    _options.add_reading(parser)
    _books.add_scale(parser)
    add_runtime(parser)


def run(options: _options.Options) -> int:
    tally = _books.process(options, implies=False)
    return 1 if tally.failed else 0
