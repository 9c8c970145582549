"""Greeks, convergence, and profit under shocks."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxtree.contracts._market import Market
from jaxtree.contracts._option import Option
from jaxtree.core._pytree import Numbers
from jaxtree.plot._figures import Axes, axis, heat_map, require_one_currency
from jaxtree.trees._base import Tree
from jaxtree.verbs import _greeks, _timing

STEPS = (10, 20, 40, 80, 160, 320, 640)


def greeks(
    option: Option,
    market: Market,
    tree: Tree,
    greek: str = "delta",
    *,
    against: str = "spot",
    values: Numbers = None,
    ax: Axes | None = None,
) -> Axes:
    """One contract's `greek` against `"spot"` or `"time"` to expiry, at the given `values`.

    >>> import jaxtree as jt
    >>> put, market = jt.Option("put", 100, 1, "american"), jt.Market(100, 0.05)
    >>> ax = jt.plot.greeks(put, market, jt.Auto(0.2), "gamma")
    """
    if greek not in _greeks.Greeks._fields or against not in ("spot", "time"):
        raise ValueError(
            f"choose greek from {', '.join(_greeks.Greeks._fields)}, against spot or time"
        )
    if against == "spot":
        values = np.linspace(0.6, 1.4, 161) * option.strike if values is None else values
        market = dataclasses.replace(market, spot=values)
    else:
        values = np.linspace(0.01, 1, 100) * option.expiry if values is None else values
        option = dataclasses.replace(option, expiry=values)
    found = _greeks.greeks(option, market, tree, extras=[greek] * (greek in _greeks.EXTRAS))
    ax = axis(ax)
    ax.plot(values, getattr(found, greek))
    ax.set(xlabel="spot" if against == "spot" else "years to expiry", ylabel=greek)
    return ax


def draw_convergence(found: Sequence[_timing.Convergence], against: str, ax: Axes) -> Axes:
    for name in dict.fromkeys(row.tree for row in found):
        rows = [row for row in found if row.tree == name]
        xs = [row.steps if against == "steps" else row.seconds * 1e6 for row in rows]
        ax.loglog(xs, [max(abs(row.error), 1e-12) for row in rows], "o-", markersize=3, label=name)
    ax.set(
        xlabel="steps" if against == "steps" else "microseconds a contract", ylabel="absolute error"
    )
    low, high = ax.get_xlim()
    ticks = [x for x in np.outer(10.0 ** np.arange(-2, 7), [1, 2, 5]).flat if low <= x <= high]
    if 2 <= len(ticks) <= 12:  # matplotlib's labels for a short log axis run into one another
        ax.set_xticks(ticks, [f"{x:g}" for x in ticks])
        ax.set_xticks([], minor=True)
    ax.grid(alpha=0.3)
    ax.legend(fontsize=8)
    return ax


def convergence(
    option: Option,
    market: Market,
    trees: Sequence[Any],
    steps: Sequence[int] = STEPS,
    *,
    against: str = "steps",
    ax: Axes | None = None,
) -> Axes:
    """The error of trees with one vol, against `"steps"` or `"time"`, as their steps vary.

    >>> import jaxtree as jt
    >>> put, market = jt.Option("put", 100, 1, "american"), jt.Market(100, 0.05)
    >>> ax = jt.plot.convergence(put, market, [jt.CRR(0.2)], steps=[10, 25])
    """
    if against not in ("steps", "time"):
        raise ValueError(f"against is {against!r}: use 'steps' or 'time'")
    makers = {}
    for tree in trees:
        name = ", ".join([type(tree).__name__, *tree.accelerations])
        makers[name] = lambda steps, tree=tree: dataclasses.replace(tree, steps=steps)
    return draw_convergence(_timing.convergence(option, market, makers, steps), against, axis(ax))


def pnl(risk: Any, ax: Axes | None = None) -> Axes:
    """A heat map of the profit and loss in what `jt.risk` gives.

    >>> import jaxtree as jt
    >>> ax = jt.plot.pnl(jt.risk(jt.read_book("examples/book.csv")))
    """
    from jaxtree.io.formats._bridge import as_pandas

    require_one_currency(risk)
    ax, grid = axis(ax), as_pandas(risk.pnl)
    if "spot_shock" in grid:  # it came from a frame with no index
        grid = grid.set_index("spot_shock").rename(columns=float)
    rows, columns = [f"{100 * x:+g}%" for x in grid.index], [f"{100 * x:+g}" for x in grid.columns]
    heat_map(ax, grid.to_numpy(), rows, columns)
    missing = f", WITHOUT {len(risk.failed)} positions that failed" if len(risk.failed) else ""
    ax.set(xlabel="vol shock, points", ylabel="spot shock", title=f"Profit and loss{missing}")
    return ax
