"""Imply vols for a book or a vendor's chain.

It solves for `price`, or for the mid of `bid` and `ask`, and writes one row a contract with `iv`
and `status`. With no rate, forwards and discounts come from put-call parity. Of a file with
several underlyings, --underlying picks one. It exits with 1 if no quote has a vol.
"""

from __future__ import annotations

import argparse

from jaxtree.cli import _books, _options
from jaxtree.cli._runtime import add_runtime
from jaxtree.io._definitions import OF_MODELS


def describe(parser: argparse.ArgumentParser) -> None:
    _books.add_files(parser)
    _books.add_greeks(parser)
    _options.add_tree(parser, model=False)
    names = [name for name in _options.CONTRACT if name not in ("vol", "up", "down", *OF_MODELS)]
    _options.add_columns(parser, names, "values for whole columns, in place of the file's")
    _options.add_reading(parser)
    _books.add_scale(parser)
    add_runtime(parser)


def run(options: _options.Options) -> int:
    tally = _books.process(options, implies=True)
    return int(tally.failed == tally.rows > 0)
