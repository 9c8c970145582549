"""Pictures of a fit to a chain."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxtree.plot._figures import BLUE, GREY, RED, Axes, axis, figure
from jaxtree.trees._local_vol import LocalVol


def _fitted(fit: Any) -> Any:
    from jaxtree.io.formats._bridge import as_pandas

    return as_pandas(fit.quotes).query("status == 'ok'")


def smile(fit: Any, expiry: float, ax: Axes | None = None) -> Axes:
    """The model's implied vols against bid and ask, at the fitted expiry nearest to `expiry`.

    >>> import jaxtree as jt
    >>> fit = jt.calibrate_chain(jt.read_chain("examples/chain.csv"), "bs")
    >>> ax = jt.plot.smile(fit, expiry=0.25)
    """
    is_alone, ax, quotes = ax is None, axis(ax), _fitted(fit)
    nearest = quotes["expiry"].iloc[np.argmin(np.abs(quotes["expiry"] - expiry))]
    quotes = quotes[quotes["expiry"] == nearest].sort_values("strike")
    strike = quotes["strike"]
    if quotes["ask_iv"].notna().any():
        ax.vlines(
            strike,
            100 * quotes["bid_iv"],
            100 * quotes["ask_iv"],
            GREY,
            linewidth=2.5,
            label="bid to ask",
        )
    ax.plot(strike, 100 * quotes["iv"], ".", color="black", markersize=2.5, label="quote")
    ax.plot(strike, 100 * quotes["model_iv"], color=RED, linewidth=1, label="model")
    ax.axhline(100 * fit.baseline.tree.vol, color=BLUE, linestyle=":", linewidth=1, label="one vol")
    ax.set(xlabel="strike", ylabel="implied vol, %", title=f"{365 * nearest:.0f} days")
    if is_alone:
        ax.legend(fontsize=8)
    return ax


def residuals(fit: Any, ax: Axes | None = None) -> Axes:
    """Model less quote against strike: in half-spreads where the chain has them.

    >>> import jaxtree as jt
    >>> fit = jt.calibrate_chain(jt.read_chain("examples/chain.csv"), "bs")
    >>> ax = jt.plot.residuals(fit)
    """
    ax, quotes = axis(ax), _fitted(fit)
    misses, half = quotes["model"] - quotes["price"], (quotes["ask"] - quotes["bid"]) / 2
    if sided := bool((half > 0).mean() > 0.9):
        misses = misses / half.where(half > 0)
        ax.axhspan(-1, 1, color=GREY, alpha=0.25, linewidth=0)
        ax.set_yscale("symlog", linthresh=1)
        ax.yaxis.set_major_formatter("{x:g}")
    dots = ax.scatter(quotes["strike"], misses, 7, quotes["expiry"], cmap="viridis")
    ax.figure.colorbar(dots, ax=ax, label="years to expiry")
    unit = "half-spreads" if sided else "money"
    ax.set(xlabel="strike", ylabel=f"model less quote, in {unit}", title="Residuals")
    return ax


def local_vol(tree: LocalVol, ax: Axes | None = None) -> Axes:
    """The surface of local vols over time and spot.

    >>> import jaxtree as jt
    >>> ax = jt.plot.local_vol(jt.LocalVol([0.5, 1], [80, 120], [[0.3, 0.2], [0.25, 0.2]]))
    """
    ax, logs = axis(ax), np.log(tree.spots)
    edges = np.linspace(logs[0], logs[-1], 301)
    vols = [100 * np.interp((edges[1:] + edges[:-1]) / 2, logs, row) for row in tree.vols]
    times = np.append(0.0, tree.times)
    image = ax.pcolormesh(times, np.exp(edges), np.transpose(vols), cmap="magma", norm="log")
    ticks = [
        t for t in (2, 5, 10, 15, 20, 30, 50, 100, 200, 400) if np.min(vols) <= t <= np.max(vols)
    ]
    ax.figure.colorbar(
        image, ax=ax, label="local vol, %", format="{x:g}", ticks=ticks
    ).minorticks_off()
    ax.set_xscale("function", functions=(lambda t: np.sqrt(np.abs(t)), np.square))
    ax.set(xlabel="years", ylabel="spot", title="Local vol", xlim=(0, times[-1]))
    return ax


def _mark_support(tree: LocalVol, surface: dict[str, Any], ax: Axes) -> None:
    times, limits = np.append(0.0, tree.times), ax.get_ylim()
    style: dict[str, Any] = {"step": "pre", "hatch": "////", "linewidth": 0}
    for edge, limit in zip(np.transpose(surface["strikes"]), limits, strict=True):
        ax.fill_between(
            times, np.append(edge[0], edge), limit, fc=(1, 1, 1, 0.35), ec="white", **style
        )
    title = f"Local vol, roughness {surface['roughness']:.1%}; hatched beyond the quoted strikes"
    ax.set(title=title, ylim=limits)


def report(fit: Any) -> Any:
    """A whole figure of smiles, residuals and local vols, for a `jt.calibrate_chain` result.

    >>> import jaxtree as jt
    >>> fit = jt.calibrate_chain(jt.read_chain("examples/chain.csv"), "bs")
    >>> jt.plot.report(fit).savefig("fit.png")
    """
    expiries = np.unique(_fitted(fit)["expiry"])
    shown = expiries[np.unique(np.linspace(0, len(expiries) - 1, 6).round().astype(int))]
    columns, rows = (len(shown), 1) if len(shown) <= 4 else (3, 2)
    drawn = figure(13, 3 * rows + 4)
    top, bottom = drawn.subfigures(2, height_ratios=[3 * rows, 4])
    for place, expiry in enumerate(shown, 1):
        smile(fit, expiry, top.add_subplot(rows, columns, place))
    top.axes[0].legend(fontsize=8)
    surface = isinstance(fit.model.tree, LocalVol)
    residuals(fit, bottom.add_subplot(1, 1 + surface, 1))
    if surface:
        ax = local_vol(fit.model.tree, bottom.add_subplot(1, 2, 2))
        _mark_support(fit.model.tree, fit.model.fit["surface"], ax)
    record = fit.model.fit
    title = f"{record['model']}: {record['quotes']:,} quotes, MSE {record['mse']:.4g}"
    title += f" (one vol: {record['baseline']['mse']:.4g})"
    if record["inside_bid_ask"] is not None:
        title += f", {record['inside_bid_ask']:.1%} inside bid-ask"
    drawn.suptitle(title if record["converged"] else f"NOT CONVERGED. {title}")
    return drawn
