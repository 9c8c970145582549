"""Pictures of one lattice."""

from __future__ import annotations

import numpy as np

from jaxtree.plot._figures import BLUE, GREY, RED, Axes, axis
from jaxtree.verbs._lattice import Lattice

_MOST_DRAWN = 200


def lattice(nodes: Lattice, ax: Axes | None = None) -> Axes:
    """The tree, with exercised nodes marked, and on a small one each spot above its value.

    >>> import jaxtree as jt
    >>> put, market = jt.Option("put", 100, 1, "american"), jt.Market(100, 0.05)
    >>> ax = jt.plot.lattice(jt.lattice(put, market, jt.CRR(0.2, steps=2)))
    """
    if nodes.steps > _MOST_DRAWN:
        raise ValueError(
            f"steps is {nodes.steps}: a tree is drawn up to {_MOST_DRAWN}; plot its boundary"
        )
    ax, branches = axis(ax), nodes.probabilities.shape[-1]
    times = np.broadcast_to(nodes.time[:, None], nodes.spot.shape)
    exists = ~np.isnan(nodes.spot)
    level, node = np.nonzero(exists[:-1])
    gaps = np.full(len(level), np.nan)
    for branch in range(branches if nodes.steps <= 50 else 0):
        xs = np.stack([nodes.time[level], nodes.time[level + 1], gaps], axis=1)
        ys = np.stack([nodes.spot[level, node], nodes.spot[level + 1, node + branch], gaps], axis=1)
        ax.plot(xs.ravel(), ys.ravel(), color=GREY, linewidth=0.6, zorder=1)
    size = min(45, 2500 / nodes.spot.shape[1] ** 1.4)
    for rows, color, marker, label in (
        (exists & ~nodes.exercised, BLUE, "o", "not exercised"),
        (nodes.exercised, RED, "s", "exercised"),
    ):
        ax.scatter(
            times[rows], nodes.spot[rows], size, color, marker=marker, linewidths=0, label=label
        )
    if nodes.spot.shape[1] <= 9:
        for time, spot, value in zip(
            times[exists], nodes.spot[exists], nodes.value[exists], strict=True
        ):
            for number, rise, color in ((spot, 6, "black"), (value, -13, BLUE)):
                style = {"ha": "center", "fontsize": 8, "color": color}
                ax.annotate(
                    f"{number:.2f}", (time, spot), (0, rise), textcoords="offset points", **style
                )
    ax.set(
        yscale="log",
        xlabel="years",
        ylabel="spot",
        title=f"{nodes.steps} steps: price {nodes.price:.4f}",
    )
    low, high = max(np.nanmin(nodes.spot), 1e-9), np.nanmax(nodes.spot)
    if nodes.steps > 50:  # most nodes are then where spot never goes
        spots, chances = nodes.terminal[:2]
        likely = np.append(spots[chances > 1e-3 * np.max(chances)], nodes.spot[0, 0])
        low, high = likely.min(), likely.max()
        ax.set_ylim(0.98 * low, 1.02 * high)
    ticks = np.geomspace(low, high, 7)
    ax.set_yticks(ticks, [f"{tick:.4g}" for tick in ticks])
    ax.minorticks_off()
    ax.margins(0.07)
    ax.legend(loc="upper left", frameon=False, markerscale=(45 / size) ** 0.5)
    return ax


def boundary(nodes: Lattice, ax: Axes | None = None) -> Axes:
    """The early-exercise boundary against time.

    >>> import jaxtree as jt
    >>> put, market = jt.Option("put", 100, 1, "american"), jt.Market(100, 0.05)
    >>> ax = jt.plot.boundary(jt.lattice(put, market, jt.CRR(0.2, steps=100)))
    """
    ax = axis(ax)
    ax.plot(nodes.time, nodes.boundary, ".", color=RED, markersize=3)
    early = nodes.exercised[:-1].any()
    title = "Exercise boundary" if early else "Never exercised early"
    ax.set(xlabel="years", ylabel="spot", title=title, xlim=(0, 1.02 * nodes.time[-1]))
    return ax
