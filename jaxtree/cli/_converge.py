"""Compare how fast trees converge on one contract.

The error is against Auto on a far finer lattice, or Black-Scholes where that is exact.
"""

from __future__ import annotations

import argparse
import functools
import sys
from pathlib import Path

import pandas as pd

from jaxtree.cli import _options, _terminal
from jaxtree.cli._runtime import add_runtime
from jaxtree.cli._show import EXAMPLE, TITLE
from jaxtree.io.formats._writer import FORMATS, check_target, write_frames, write_text
from jaxtree.plot._curves import STEPS, draw_convergence
from jaxtree.plot._figures import PICTURES, check_picture, figure, save
from jaxtree.verbs._timing import convergence


def describe(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    about = "draw error against steps and time (.png, .svg, .pdf), or write the table"
    add("-o", "--output", type=Path, metavar="FILE", help=about)
    about = "as for price, with commas between (default crr,leisen-reimer,trinomial,auto)"
    add("--trees", action="extend", nargs="+", metavar="NAMES", help=about)
    about = f"(default {','.join(map(str, STEPS))})"
    add("--steps", type=_options.numbers, default=STEPS, metavar="LIST", help=about)
    _options.add_accelerations(parser)
    names = [
        n
        for n in _options.CONTRACT
        if n not in ("previous_spot", "alpha", "up", "down", "underlying")
    ]
    _options.add_columns(parser, names, TITLE)
    add_runtime(parser)


def run(options: _options.Options) -> int:
    target = options.output
    draws = target and target.suffix.lower() in PICTURES
    if target:
        check_picture(target) if draws else check_target(target, PICTURES + FORMATS)
    makers = {}
    for name in ",".join(options.trees or ["crr,leisen-reimer,trinomial,auto"]).split(","):
        if name in ("brogi", "binomial"):
            raise ValueError(f"the {name} tree has no limit to converge to")
        plain = (
            dict.fromkeys(("smooth", "extrapolate", "control_variate")) if name == "auto" else {}
        )
        recipe = _options.recipe(options, tree=name, steps=None, **plain)
        _, option, market, tree = _options.one_contract(recipe, EXAMPLE)
        makers[name] = functools.partial(_options.with_steps, tree)
    with _terminal.progress("pricing", measured=False):
        found = convergence(option, market, makers, [round(count) for count in options.steps])
    table = pd.DataFrame(found)
    if draws:
        drawn = figure(11, 4.5)
        for ax, against in zip(drawn.subplots(1, 2, sharey=True), ("steps", "time"), strict=True):
            draw_convergence(found, against, ax)
        save(drawn, target)
    elif target:
        write_frames([table], target)
    if sys.stdout.isatty():
        _terminal.show(table)
    elif not target:
        write_text([table], sys.stdout)
    return 0
