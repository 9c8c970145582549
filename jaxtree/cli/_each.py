"""`calibrate --each-underlying`."""

from __future__ import annotations

import pandas as pd

from jaxtree.cli import _options, _terminal
from jaxtree.core._notes import Note
from jaxtree.desk._recipe import Recipe
from jaxtree.desk.chains._files import chains_in
from jaxtree.desk.chains._stages import Choices
from jaxtree.desk.chains._whole_market import fit_each
from jaxtree.io._model import models_in, save_model
from jaxtree.io.formats._outputs import is_same
from jaxtree.io.formats._reader import extra
from jaxtree.io.formats._writer import check_target, write_frames

_MOST_NOTES = 12


def _lines(summary: pd.DataFrame) -> list[str]:
    width = max(10, summary["underlying"].str.len().max())
    lines = [f"{'underlying':<{width}}        spot     rows  fitted  expiries  in bid-ask  status"]
    for row in summary.itertuples():
        spot, inside = (
            "" if pd.isna(x) else f"{x:{form}}"
            for x, form in ((row.spot, ".6g"), (row.inside_bid_ask, ".1%"))
        )
        counts = f"{row.rows:9,.0f}{row.quotes:8,.0f}{row.expiries:10.0f}"
        lines.append(f"{row.underlying:<{width}}{spot:>12}{counts}{inside:>12}  {row.status}")
    return lines


def _say(notes: list[Note], rest: str) -> None:
    _terminal.say_notes(notes[:_MOST_NOTES])
    if len(notes) > _MOST_NOTES:
        _terminal.say(f"  and {len(notes) - _MOST_NOTES:,} more {rest}")


def run(options: _options.Options, recipe: Recipe, choices: Choices) -> int:
    for name in ("report", "underlying"):
        if getattr(options, name):
            raise ValueError(f"--{name} is for one underlying: leave it out, or --each-underlying")
    if options.summary:
        check_target(options.summary)
    if options.scheduler:
        extra("distributed", "dask")
    cluster = options.workers, options.scheduler, options.device
    with _terminal.progress("fitting") as report:
        chain, unread = chains_in(options.chain, recipe)
        found, warned = fit_each(chain, options.model, choices, cluster, report)
    nothing = {"rows": 0, "quotes": 0, "expiries": 0, "notes": ""}
    lost = [
        {"underlying": x, "status": f"unreadable: {why}", **nothing} for x, why in unread.items()
    ]
    summary = pd.concat([found.summary, pd.DataFrame(lost)]) if lost else found.summary
    if options.output and found.models:
        # A name that fails keeps its earlier model, as does any of the start's that is not here.
        is_refit = options.start is not None and is_same(options.start, options.output)
        failed = set(summary["underlying"]) - found.models.keys()
        kept = {
            name: x for name, x in models_in(options.output).items() if name in failed or is_refit
        }
        save_model(options.output, kept | found.models)
    for table, target in ((found.quotes, options.residuals), (summary, options.summary)):
        if target:
            write_frames([table], target)
    notes = sorted(chain.attrs["notes"], key=lambda each: not each.is_warning)
    _say(notes, "notes on the files, which jaxtree read shows")
    _say(warned, "warnings, which --summary FILE writes")
    print(_terminal.harmless("\n".join(_lines(summary))))
    saved = f"; wrote {options.output}" if options.output and found.models else ""
    _terminal.say(f"fitted {len(found.models):,} of {len(summary):,} underlyings{saved}")
    return 0 if len(found.models) == len(summary) else 1
