"""A day's profit by its causes, and a book's vega by its buckets."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxtree.plot._figures import BLUE, GREY, RED, Axes, axis, heat_map, require_one_currency

_BY_GREEKS = "delta gamma vega theta rates dividends residual"
_BY_STEPS = "step_dividends step_time step_spot step_vol step_rates step_residual"
_TENORS = "1w 1m 3m 6m 1y 2y 5y 10y 30y"


def _without(failed: float) -> str:
    return f", WITHOUT {failed:.0f} positions that failed" if failed else ""


def waterfall(explanation: Any, ax: Axes | None = None, *, by_steps: bool = False) -> Axes:
    """The parts of the profit that `jt.explain` gives: by the Greeks, or `by_steps` of repricing.

    >>> import jaxtree as jt
    >>> book = jt.read_book("examples/book.csv")
    >>> ax = jt.plot.waterfall(jt.explain(book, book.assign(spot=1.01 * book.spot)))
    """
    from jaxtree.io.formats._bridge import as_pandas

    require_one_currency(explanation)
    ax, total = axis(ax), explanation.total
    total = total if np.ndim(total) == 1 else as_pandas(total).iloc[0]
    names = (_BY_STEPS if by_steps else _BY_GREEKS).split()
    parts = np.nan_to_num(total[[*names, "pnl"]].to_numpy(float))
    ends = np.cumsum(parts[:-1])
    colors = [BLUE if part >= 0 else RED for part in parts[:-1]] + [GREY]
    labels = [name.removeprefix("step_") for name in names] + ["total"]
    bars = ax.bar(labels, parts, 0.7, np.append(ends - parts[:-1], 0.0), color=colors)
    digits = 0 if np.abs(parts).max() > 200 else 2
    ax.bar_label(bars, [f"{part:z,.{digits}f}" for part in parts], padding=2, fontsize=8)
    ax.hlines(ends, np.arange(len(ends)) + 0.35, np.arange(len(ends)) + 0.65, GREY, linewidth=0.8)
    ax.axhline(0, color="black", linewidth=0.6)
    ax.use_sticky_edges = False
    ax.margins(y=0.1)
    ax.tick_params(axis="x", labelsize=8)
    ax.set(
        ylabel="profit",
        title=f"Profit over {explanation.days:.3g} days{_without(total['failed'])}".replace(
            " 1 days", " 1 day"
        ),
    )
    return ax


def vega(risk: Any, ax: Axes | None = None) -> Axes:
    """A heat map of the `vega_buckets` that `jt.risk` gives, added up over the underlyings.

    >>> import jaxtree as jt
    >>> book = jt.read_book("examples/book.csv", exercise="european")
    >>> ax = jt.plot.vega(jt.risk(book, buckets=True))
    """
    from jaxtree.io.formats._bridge import as_pandas

    if risk.vega_buckets is None:
        raise ValueError("this risk has no buckets: give buckets=True")
    require_one_currency(risk)
    grid = as_pandas(risk.vega_buckets)
    grid = grid.set_index(["underlying", "expiry"]) if "expiry" in grid else grid
    grid = grid.groupby("expiry").sum()
    grid = grid.loc[[tenor for tenor in _TENORS.split() if tenor in grid.index]]
    ax = heat_map(axis(ax), grid.to_numpy(float), list(grid.index), list(grid.columns))
    ax.set(
        xlabel=grid.columns.name, ylabel="expiry, up to", title=f"Vega{_without(len(risk.failed))}"
    )
    return ax
