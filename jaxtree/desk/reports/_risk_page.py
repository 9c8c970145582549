"""A portfolio's risk as tables for people: on a terminal, or as one self-contained page."""

from __future__ import annotations

import html
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxtree.core._notes import Note, passed_on
from jaxtree.desk.reports._buckets import TENORS, WAYS
from jaxtree.desk.reports._risk import Risk
from jaxtree.desk.reports._risk_notes import Context
from jaxtree.desk.tables._failures import by_cause
from jaxtree.desk.tables._pricing import DESK_UNITS
from jaxtree.io.formats._digits import shown

_POSITION = "underlying kind strike expiry quantity multiplier price value cash_delta cash_gamma"
_POSITION += " delta gamma theta vega rho status"
_UNITS = {  # in full units, and in a desk's
    "theta": ("theta/year", "theta/day"),
    "vega": ("vega/100pts", "vega/point"),
    "rho": ("rho/100pts", "rho/point"),
}
_RULE = (
    "The scenarios are equally likely. Of the worst 5% or 1% of them, rounded up, value at risk is "
    "the least loss, and expected shortfall the mean."
)
_STYLE = """
body { font: 14px/1.45 system-ui, sans-serif; color: #1c1c1c }
body { max-width: 96em; margin: 2em auto; padding: 0 1em }
h1 { font-size: 1.5em; overflow-wrap: anywhere } h2 { font-size: 1.1em; margin: 1.8em 0 .4em }
div { overflow-x: auto } p { color: #555; margin: .3em 0 } li { overflow-wrap: anywhere }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2em .6em; text-align: left; border-bottom: 1px solid #e2e2e2 }
th { border-color: #888 } .n { text-align: right; white-space: nowrap }
svg { max-width: 48em; width: 100%; font-size: 12px }
.warning { color: #a12a12; font-weight: 600 }
"""
_GAIN, _LOSS = "33,102,172", "214,69,43"


def with_units(frame: pd.DataFrame, desk_units: bool) -> pd.DataFrame:
    return frame.rename(columns={name: units[desk_units] for name, units in _UNITS.items()})


def money_in(frame: pd.DataFrame) -> set[str]:
    """The columns of a table of risk that are in money."""
    starts = ("value", "cash_", "theta", "vega", "rho", "vol ", "pnl", "scenario_pnl", "expected")
    buckets = {"other", *TENORS, *WAYS["delta"], *WAYS["moneyness"]}
    return {name for name in frame if name.startswith(starts) or name in buckets}


def tables_of(risk: Risk, context: Context) -> dict[str, pd.DataFrame]:
    """By title. The total has no delta or gamma if they would add up different shares."""
    total = risk.by_currency.reset_index(drop=len(risk.by_currency) < 2)
    total = total.drop(columns=["delta", "gamma"]) if len(risk.by_underlying) > 1 else total
    grid = risk.pnl.rename(columns="vol {:+.1%}".format).rename_axis(columns=None).reset_index()
    grid["spot_shock"] = grid["spot_shock"].map("{:+.1%}".format)
    expiries = context.expiries_of(risk.by_expiry.index)
    found = {
        "Total": total,
        "By underlying": risk.by_underlying.reset_index(),
        "By expiry": risk.by_expiry.reset_index().assign(expiry=expiries),
        "Profit and loss": grid.rename(columns={"spot_shock": "spot"}),
    }
    if risk.scenarios is not None:
        found["Value at risk"] = risk.tail.rename(index="{:.0%}".format).reset_index()
        found["The worst scenarios"] = risk.worst.drop(columns=["row", "underlying"])
    if risk.vega_buckets is not None:
        found["Vega"] = risk.vega_buckets.rename_axis(columns=None).reset_index()
        found["Rho by tenor"] = risk.rho_buckets.rename_axis(columns=None).reset_index()
    unused = [] if len(risk.failed) else ["failed"]
    return {title: x.drop(columns=unused, errors="ignore") for title, x in found.items()}


def _histogram(risk: Risk) -> str:
    """Of the scenarios' profits, with a line at each value at risk."""
    profits = risk.scenarios["pnl"].dropna().to_numpy()
    counts, edges = np.histogram(profits, int(np.clip(1.5 * len(profits) ** 0.5, 5, 60)))

    def place(profit: Any) -> Any:
        return 40 + 640 * (profit - edges[0]) / (edges[-1] - edges[0])

    parts = []
    for count, low, high in zip(counts, edges, edges[1:], strict=False):
        height, colour = 170 * count / max(counts.max(), 1), _LOSS if low + high < 0 else _GAIN
        parts.append(
            f'<rect x="{place(low):.1f}" y="{210 - height:.1f}" height="{height:.1f}" '
            f'width="{place(high) - place(low) - 1:.1f}" fill="rgba({colour},0.75)">'
            f"<title>{count} from {low:,.2f} to {high:,.2f}</title></rect>"
        )
    for top, (confidence, loss) in zip(
        (28, 12), risk.tail["value_at_risk"].dropna().items(), strict=False
    ):
        parts.append(
            f'<path d="M{place(-loss):.1f} {top - 10}V210" stroke="#1c1c1c" stroke-dasharray="4"/>'
            f'<text x="{place(-loss) + 4:.1f}" y="{top}">{confidence:.0%}: {loss:,.2f}</text>'
        )
    for profit in np.linspace(edges[0], edges[-1], 5):
        parts.append(
            f'<text x="{place(profit):.1f}" y="228" text-anchor="middle">{profit:z,.0f}</text>'
        )
    about = "Histogram of the scenarios' profits"
    return f'<svg viewBox="0 0 720 236" role="img" aria-label="{about}">{"".join(parts)}</svg>'


def _table(frame: pd.DataFrame, shades: np.ndarray | None = None) -> str:
    """`shades` run from -1 to 1, for the last cells of each row."""
    kinds = [' class="n"' * pd.api.types.is_numeric_dtype(x) for _, x in frame.items()]
    names = (html.escape(str(name).replace("_", " ")) for name in frame.columns)
    rows = ["".join(f"<th{kind}>{name}</th>" for kind, name in zip(kinds, names, strict=True))]
    cells = (shown(column, name in money_in(frame)) for name, column in frame.items())
    for row, texts in enumerate(zip(*cells, strict=True)):
        rows.append("")
        for place, (kind, text) in enumerate(zip(kinds, texts, strict=True)):
            if shades is not None and place >= len(kinds) - shades.shape[1]:
                shade = shades[row, place - len(kinds)]
                colour = _GAIN if shade > 0 else _LOSS
                kind += f' style="background:rgba({colour},{abs(shade) * 0.6:.2f})"'
            rows[-1] += f"<td{kind}>{html.escape(text)}</td>"
    return "<div><table>\n" + "".join(f"<tr>{row}</tr>\n" for row in rows) + "</table></div>"


def _list(lines: Iterable[Note | str]) -> str:
    items = "".join(
        "<li" + ' class="warning"' * line.is_warning + f">{html.escape(str(line))}</li>"
        for line in passed_on(lines)
    )
    return f"<ul>{items}</ul>" * bool(items)


def page(risk: Risk, context: Context, title: str, desk_units: bool) -> str:
    """It loads nothing and runs nothing. Its Greeks are in a desk's units, whatever `risk` has."""

    def table(frame: pd.DataFrame) -> str:
        scaled = {} if desk_units else {n: frame[n] * DESK_UNITS[n] for n in _UNITS if n in frame}
        return _table(with_units(frame.assign(**scaled), desk_units=True))

    tables, profits = tables_of(risk, context), np.nan_to_num(risk.pnl.to_numpy())
    notes, failed, tails = risk.positions.attrs["notes"], "", ""
    if len(risk.failed):
        failed = f'<p class="warning">The totals leave out {len(risk.failed):,} that failed:</p>'
        failed += _list(by_cause(context.problems, context.symbols))
    if risk.scenarios is not None:
        tails = (
            f"<h2>Value at risk, in {len(risk.scenarios):,} scenarios</h2><p>{_RULE}</p>"
            f"{table(tables['Value at risk'])}{_histogram(risk)}"
            f"<h2>The worst scenarios</h2>{table(tables['The worst scenarios'])}"
        )
    buckets = ""
    for name in ("Vega", "Rho by tenor") if risk.vega_buckets is not None else ():
        numbers = tables[name].select_dtypes("number") * (1 if desk_units else DESK_UNITS["vega"])
        buckets += f"<h2>{name}</h2><p>For a point.</p>{_table(tables[name].assign(**numbers))}"
    positions = risk.positions[_POSITION.split()].assign(expiry=context.expiries)
    parts = [
        '<!doctype html>\n<html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src
        'unsafe-inline'">""",
        f"<title>Risk of {html.escape(title)}</title><style>{_STYLE}</style>",
        f"<h1>Risk of {html.escape(title)}</h1><p>{html.escape(context.basis)}</p>{failed}",
        f"<h2>Total</h2>{table(tables['Total'])}",
        "<p>Cash delta is delta times spot, and cash gamma its change if spot rises 1%. Theta is a "
        "day's; vega and rho a point's.</p>",
        f"<h2>Notes</h2>{_list(notes)}" * bool(notes) + tails,
        f"<h2>By underlying</h2>{table(tables['By underlying'])}",
        "<h2>Profit and loss</h2><p>All underlyings move together.</p>",
        _table(tables["Profit and loss"], profits / (np.abs(profits).max() or 1.0)),
        f"<h2>By expiry</h2>{table(tables['By expiry'])}{buckets}",
        f"<h2>Positions</h2>{table(positions)}</html>\n",
    ]
    return "\n".join(parts)
