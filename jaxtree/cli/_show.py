"""Print or draw one contract's tree.

With no flags it shows an American put at the money, on four steps of CRR.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np

from jaxtree import plot
from jaxtree.cli import _options
from jaxtree.cli._runtime import add_runtime
from jaxtree.io.formats._writer import FORMATS, check_target, write_frames
from jaxtree.plot._figures import PICTURES, figure, save
from jaxtree.verbs._lattice import Lattice, lattice

EXAMPLE = {
    "kind": "put",
    "exercise": "american",
    "spot": 100,
    "strike": 100,
    "expiry": 1,
    "rate": 0.05,
    "vol": 0.2,
}
TITLE = (
    "the contract (default: "
    + ", ".join(f"{name} {value}" for name, value in EXAMPLE.items())
    + ")"
)
_MOST_PRINTED = 12


def describe(parser: argparse.ArgumentParser) -> None:
    about = "draw it (.png, .svg, .pdf), or write its nodes (.csv, .xlsx, .parquet)"
    parser.add_argument("-o", "--output", type=Path, metavar="FILE", help=about)
    parser.add_argument(
        "--boundary", action="store_true", help="draw the exercise boundary instead"
    )
    _options.add_columns(parser, _options.CONTRACT, TITLE)
    _options.add_tree(parser, "crr")
    add_runtime(parser)


def _as_text(nodes: Lattice) -> str:
    """Time runs to the right; each node is its spot above its value."""
    branches = nodes.probabilities.shape[-1]
    width = len(f"{max(np.nanmax(nodes.spot), np.nanmax(nodes.value)):.4f}") + 3
    gap = 4 if branches == 2 else 3
    lines = [[""] * (nodes.steps + 1) for _ in range(gap * nodes.steps * (branches - 1) + 2)]
    for level, node in zip(*np.nonzero(~np.isnan(nodes.spot)), strict=True):
        row = gap * ((nodes.steps + level) * (branches - 1) - 2 * node) // 2
        mark = "*" if nodes.exercised[level, node] else " "
        lines[row][level] = f"{nodes.spot[level, node]:.2f} "
        lines[row + 1][level] = f"{nodes.value[level, node]:.4f}{mark}"
    lines = [[f"t={time:.3g} " for time in nodes.time], [], *lines]
    return "\n".join("".join(cell.rjust(width) for cell in line).rstrip() for line in lines)


def run(options: _options.Options) -> int:
    target = options.output
    if target:
        check_target(target, PICTURES + (() if options.boundary else FORMATS))
    elif options.boundary:
        raise ValueError("--boundary draws a picture: give -o FILE")
    steps = options.steps if options.steps is not None else 400 if options.boundary else 4
    recipe = _options.recipe(options, steps=None if options.model else steps)
    defaults = {k: v for k, v in EXAMPLE.items() if not (options.model and k in ("spot", "rate"))}
    _, option, market, tree = _options.one_contract(recipe, defaults)
    if options.model and (options.steps is not None or tree.steps is None):  # type: ignore[attr-defined]
        tree = _options.with_steps(tree, steps)
    nodes = lattice(option, market, tree)
    if target is None:
        if nodes.steps > _MOST_PRINTED:
            raise ValueError(
                f"{nodes.steps} steps are too many to print, past {_MOST_PRINTED}: give -o FILE"
            )
        print(
            _as_text(nodes), "", "Each node is spot above option value; * marks exercise.", sep="\n"
        )
    elif target.suffix.lower() in FORMATS:
        write_frames([nodes.to_frame()], target)
    else:
        draw = plot.boundary if options.boundary else plot.lattice
        save(draw(nodes, figure(8, 5.5).add_subplot()).figure, target)
    hedge = ""
    if nodes.shares is not None and nodes.bond is not None:
        hedge = (
            f", replicated by {nodes.shares[0, 0]:.4f} shares and {nodes.bond[0, 0]:.4f} in bonds"
        )
    print(f"price {nodes.price:.6f}{hedge}")
    return 0
