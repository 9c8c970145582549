"""Fit a model to an option chain.

Expired, crossed, zero-bid and arbitrageable quotes are left out, and counted. With no rate,
forwards and discounts come from put-call parity. A fit that fails exits with 1 and saves no model.
With --each-underlying the others are still saved.
"""

from __future__ import annotations

import argparse
import math
from pathlib import Path

import numpy as np

from jaxtree import plot
from jaxtree.cli import _books, _each, _options, _terminal
from jaxtree.cli._runtime import add_runtime
from jaxtree.desk._recipe import TREE_SETTINGS
from jaxtree.desk.chains._files import chain_in
from jaxtree.desk.chains._one_underlying import ChainFit, fit_chain
from jaxtree.desk.chains._stages import MODELS, Choices
from jaxtree.io._model import models_in, refuse_other_file, save_model
from jaxtree.io.formats._writer import check_target, write_frames
from jaxtree.plot._figures import check_picture, save
from jaxtree.trees._local_vol import LocalVol
from jaxtree.trees.smiles._svi import PARAMETERS, SVI
from jaxtree.trees.smiles._vol_surface import VolSurface

_CHAIN = (
    "exercise",
    "spot",
    "previous_spot",
    "quote_date",
    "expiry",
    "rate",
    "dividend_yield",
    "kind",
)


def describe(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("chain", type=Path, metavar="CHAIN", help="a file as its vendor exports it, or a folder")
    add(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        help="save the model as .json, for price --model",
    )
    add("--report", type=Path, metavar="FILE", help="draw the fit: .png, .svg or .pdf")
    add(
        "--residuals",
        type=Path,
        metavar="FILE",
        help="write every quote with its model price or status",
    )
    add = parser.add_argument_group("the model").add_argument
    add("--model", choices=MODELS, default="surface", help="(default surface)")
    about = "(default: spread, but plain for bs and brogi)"
    add("--weights", choices=["plain", "vol", "vega", "spread"], help=about)
    add("--steps", type=int, metavar="N", help="time steps (default 100 for brogi)")
    add("--probability", choices=["exact", "linear"], default="exact", help="for brogi")
    add(
        "--smoothness",
        type=float,
        default=1.0,
        metavar="X",
        help="for surface, local-vol and svi (default 1)",
    )
    add("--start", type=Path, metavar="FILE", help="a saved model to set out from")
    add("--max-iterations", type=_options.count, default=100, metavar="N", help="(default 100)")
    add = parser.add_argument_group("the quotes to keep").add_argument
    about = "the range of spot / strike; Brogi's paper has 0.9 1.1"
    add(
        "--moneyness",
        type=float,
        nargs=2,
        default=(0, math.inf),
        metavar=("LOW", "HIGH"),
        help=about,
    )
    add("--min-expiry", type=float, default=0.0, metavar="YEARS", help="the nearest expiry")
    add("--max-expiry", type=float, default=math.inf, metavar="YEARS", help="Brogi's paper has 0.5")
    add("--only", choices=["call", "put"], help="one kind; Brogi's paper has call")
    about = "only those out of the money (the default, but for bs and brogi)"
    add("--out-of-the-money", action=argparse.BooleanOptionalAction, help=about)
    add("--underlying", metavar="NAME", help="of a file that has several")
    group = parser.add_argument_group("many underlyings")
    about = "fit them all, from a file or a folder, into one file of models"
    group.add_argument("--each-underlying", action="store_true", help=about)
    group.add_argument("--summary", type=Path, metavar="FILE", help="write a row for each")
    _books.add_cluster(group, "them")
    _options.add_schedules(parser.add_argument_group("the market"))
    _options.add_columns(parser, _CHAIN, "what the file lacks, or has wrong")
    _options.add_reading(parser)
    add_runtime(parser, precision=False)


def _summary(found: ChainFit) -> list[str]:
    record, tree = found.model.fit or {}, found.fit.tree
    left_out = ", ".join(f"{count:,} {why}" for why, count in record["left_out"].items())
    lines = [f"model       {record['model']}", f"quotes      {record['quotes']:,} fitted"]
    lines.append(f"left out    {left_out or 'none'}")
    for name in () if isinstance(tree, LocalVol | SVI | VolSurface) else tree.fitted_fields():
        error = record["standard_errors"].get(name)
        aside = "" if error is None else f" (standard error {error:.2g})"
        lines.append(f"{name:<11} {vars(tree)[name]:.5f}{aside}")
    if isinstance(tree, SVI):
        names = ("times", "forwards", *PARAMETERS)
        lines.append("smiles    " + "".join(f"{name.removesuffix('s'):>12}" for name in names))
        rows = zip(*(vars(tree)[name] for name in names), strict=True)
        lines += [" " * 10 + "".join(f"{number:12.5g}" for number in row) for row in rows]
    if isinstance(tree, VolSurface):
        lines.append("smiles          days     forward    25d put    at money   25d call")
        deltas = np.array([-0.25, 0.25])[:, None]
        put, call = tree.vol_at(np.asarray(tree.strike_at(deltas, tree.times)), tree.times)
        money = tree.vol_at(tree.forwards, tree.times)
        for time, forward, *vols in zip(tree.times, tree.forwards, put, money, call, strict=True):
            lines.append(f"{365 * time:20.4g}{forward:12.6g}" + "".join(f"{x:11.2%}" for x in vols))
    if isinstance(tree, VolSurface) and tree.clock is not None and tree.clock.events.size:
        lines.append("events          days        move  standard error")
        errors = record["standard_errors"].get("moves", 0 * tree.clock.moves)
        for time, move, error in zip(tree.clock.events, tree.clock.moves, errors, strict=True):
            lines.append(
                f"{365 * time:20.4g}{move:12.2%}"
                + (f"{error:16.2%}" if error else "given".rjust(16))
            )
    if isinstance(tree, LocalVol):
        grid = " by ".join(map(str, tree.vols.shape))
        lines.append(f"local vols  {grid}, from {tree.vols.min():.1%} to {tree.vols.max():.1%}")
        surface = record["surface"]
        lines.append(
            f"supported   {surface['supported']:.0%} of them lie among quoted strikes, and run "
            f"from {surface['lowest']:.1%} to {surface['highest']:.1%}"
        )
        lines.append(f"roughness   {surface['roughness']:.1%} from the middle of their neighbours")
    lines.append(f"MSE         {record['mse']:.4g}")
    if record["inside_bid_ask"] is not None:
        lines.append(f"in bid-ask  {record['inside_bid_ask']:.1%}")
    baseline = record["baseline"]
    lines.append(f"baseline    Black-Scholes vol {baseline['vol']:.5f}, MSE {baseline['mse']:.4g}")
    verdict = "yes" if record["converged"] else f"NO: {record['message']}"
    return [*lines, f"converged   {verdict}, in {record['iterations']} iterations"]


def run(options: _options.Options) -> int:
    if options.output:
        check_target(options.output, (".json",))
        refuse_other_file(options.output)
        if not options.each_underlying and models_in(options.output):
            raise ValueError(
                f"{options.output} holds many underlyings' models: choose another name"
            )
    if options.report:
        check_picture(options.report)
    if options.residuals:
        check_target(options.residuals)
    recipe = _options.recipe(options, tree="auto", model=None, **dict.fromkeys(TREE_SETTINGS))
    choices = Choices(**{name: x for name, x in vars(options).items() if name in Choices._fields})
    choices = choices._replace(kind=options.only, dividend_yield=None, clock=recipe.clock)
    choices = choices._replace(dividends=recipe.dividends, curve=recipe.curve, events=recipe.events)
    if options.each_underlying:
        return _each.run(options, recipe, choices)
    for name in ("summary", "workers", "scheduler"):
        if getattr(options, name):
            raise ValueError(f"--{name} is for many underlyings: add --each-underlying")
    if options.chain.is_dir():
        raise ValueError(f"{options.chain} is a folder: add --each-underlying to fit all of it")
    chain = chain_in(options.chain, recipe)
    with _terminal.progress("fitting", measured=False):
        found = fit_chain(chain, options.model, choices)
    _terminal.say_notes(found.notes)
    print("\n".join(_summary(found)))
    if options.output and found.fit.converged:
        tree, market, date, record = found.model
        save_model(options.output, tree, market, quote_date=date, fit=record)
    if options.residuals:
        write_frames([found.quotes], options.residuals)
    if options.report:
        save(plot.report(found), options.report)
    if not found.fit.converged:
        _terminal.say(
            f"jaxtree: the fit did not converge, and no model was saved: {found.fit.message}"
        )
    return 0 if found.fit.converged else 1
