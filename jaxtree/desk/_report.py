"""A portfolio's risk as tables for people: on a terminal, or as one self-contained page."""

from __future__ import annotations

import html
from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxtree.desk._risk import Risk
from jaxtree.io._digits import shown

_POSITION = "underlying kind strike expiry quantity multiplier price value cash_delta cash_gamma"
_POSITION += " delta gamma theta vega rho status"
_STYLE = """
body { font: 14px/1.45 system-ui, sans-serif; color: #1c1c1c }
body { max-width: 96em; margin: 2em auto; padding: 0 1em }
h1 { font-size: 1.5em; overflow-wrap: anywhere } h2 { font-size: 1.1em; margin: 1.8em 0 .4em }
div { overflow-x: auto } p { color: #555; margin: .3em 0 } li { overflow-wrap: anywhere }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2em .6em; text-align: left; border-bottom: 1px solid #e2e2e2 }
th { border-color: #888 } .n { text-align: right; white-space: nowrap }
.warning { color: #a12a12; font-weight: 600 }
"""
_GAIN, _LOSS = "33,102,172", "214,69,43"


def tables_of(risk: Risk) -> dict[str, pd.DataFrame]:
    """By title. The total has no delta or gamma if they would add up different shares."""
    total = risk.total.to_frame().T
    total = total.drop(columns=["delta", "gamma"]) if len(risk.by_underlying) > 1 else total
    grid = risk.pnl.round(2).rename(index="{:+.1%}".format, columns="vol {:+.1%}".format)
    found = {
        "Total": total,
        "By underlying": risk.by_underlying.reset_index(),
        "By expiry": risk.by_expiry.reset_index(),
        "Profit and loss": grid.rename_axis(index="spot", columns=None).reset_index(),
    }
    unused = [] if len(risk.failed) else ["failed"]
    return {title: x.drop(columns=unused, errors="ignore") for title, x in found.items()}


def _table(frame: pd.DataFrame, shades: np.ndarray | None = None) -> str:
    """`shades` run from -1 to 1, for each cell but the first of its row."""
    kinds = [' class="n"' * pd.api.types.is_numeric_dtype(x) for _, x in frame.items()]
    names = (html.escape(str(name).replace("_", " ")) for name in frame.columns)
    rows = ["".join(f"<th{kind}>{name}</th>" for kind, name in zip(kinds, names, strict=True))]
    for row, texts in enumerate(zip(*(shown(x) for _, x in frame.items()), strict=True)):
        rows.append("")
        for place, (kind, text) in enumerate(zip(kinds, texts, strict=True)):
            if shades is not None and place:
                shade = shades[row, place - 1]
                colour = _GAIN if shade > 0 else _LOSS
                kind += f' style="background:rgba({colour},{abs(shade) * 0.6:.2f})"'
            rows[-1] += f"<td{kind}>{html.escape(text)}</td>"
    return "<div><table>\n" + "".join(f"<tr>{row}</tr>\n" for row in rows) + "</table></div>"


def page(risk: Risk, title: str, notes: Iterable[str], desk_units: bool) -> str:
    """It loads nothing and runs nothing."""
    tables, profits = tables_of(risk), np.nan_to_num(risk.pnl.to_numpy())
    per = (
        "Theta is a day's; vega and rho a point's."
        if desk_units
        else "Theta is a year's; vega and rho are per 100 points."
    )
    items = "".join(
        "<li" + ' class="warning"' * note.startswith("warning") + f">{html.escape(note)}</li>"
        for note in notes
    )
    failed = (
        f'<p class="warning">The totals leave out {len(risk.failed):,} positions, which failed.</p>'
    )
    parts = [
        '<!doctype html>\n<html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src
        'unsafe-inline'">""",
        f"<title>Risk of {html.escape(title)}</title><style>{_STYLE}</style>",
        f"<h1>Risk of {html.escape(title)}</h1>" + failed * bool(len(risk.failed)),
        f"<h2>Total</h2>{_table(tables['Total'])}",
        f"<p>Cash delta is delta times spot, and cash gamma its change if spot rises 1%. {per}</p>",
        f"<h2>Notes</h2><ul>{items}</ul>" * bool(items),
        f"<h2>By underlying</h2>{_table(tables['By underlying'])}",
        "<h2>Profit and loss</h2><p>All underlyings move together.</p>",
        _table(tables["Profit and loss"], profits / (np.abs(profits).max() or 1.0)),
        f"<h2>By expiry, in years</h2>{_table(tables['By expiry'])}",
        f"<h2>Positions</h2>{_table(risk.positions[_POSITION.split()])}</html>\n",
    ]
    return "\n".join(parts)
