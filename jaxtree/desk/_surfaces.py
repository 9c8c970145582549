"""A chain's local-vol surface: where its fit starts, and how far the result can be believed."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jaxtree.trees._auto import LocalVol

_REMARKABLE = 4.0  # times the vol at the money


def first_surface(
    quotes: pd.DataFrame, spot: float, vol: float, steps: int | None, earlier: LocalVol | None
) -> LocalVol:
    """On a grid that suits the `quotes`, from an `earlier` fit or else from their `iv`."""
    grid = LocalVol.flat(vol, quotes["strike"], quotes["expiry"], spot)
    if earlier is not None:
        # Its spots stay, as the surface bends there, unless the market has moved out of them.
        margin = len(earlier.spots) // 4
        spots = (
            earlier.spots
            if earlier.spots[margin] < spot < earlier.spots[-1 - margin]
            else grid.spots
        )
        # Expiries draw nearer through the day, so each takes the first row that ends no sooner.
        rows = np.searchsorted(earlier.times[:-1], grid.times * (1 - 1e-9))
        vols = [np.interp(np.log(spots), np.log(earlier.spots), earlier.vols[row]) for row in rows]
        return LocalVol(grid.times, spots, np.array(vols), steps)
    smiles = quotes.groupby(["expiry", "strike"])["iv"].median().dropna()
    for row, time in zip(grid.vols, grid.times, strict=True):
        if time in smiles.index:
            smile = smiles[time].rolling(3, center=True, min_periods=1).median()
            middle, along = (np.interp(x, smile.index, smile) for x in (spot, grid.spots))
            # Local vol is about twice as steep as implied vol (Derman, Kani and Zou, 1996).
            row[:] = np.clip(2 * along - middle, 0.6 * along, 3.0)
    return LocalVol(grid.times, grid.spots, grid.vols, steps)


def summary_of(
    tree: LocalVol, quotes: pd.DataFrame, spot: float, notes: list[str]
) -> dict[str, Any]:
    """Each row's range of strikes; and within them, the vols' range and roughness.

    The roughness is the root mean square of how far a vol lies from the middle of its neighbours.
    """
    rows = np.searchsorted(tree.times[:-1], quotes["expiry"] * (1 - 1e-9))
    ranges = quotes["strike"].groupby(rows).agg(["min", "max"]).reindex(range(len(tree.times)))
    low, high = (ranges[name].fillna(spot).to_numpy()[:, None] for name in ("min", "max"))
    inside = (tree.spots >= low) & (tree.spots <= high)
    inside[:, np.argmin(np.abs(tree.spots - spot))] = True
    bends = (np.diff(np.log(tree.vols), 2, axis=1) / 2)[inside[:, 1:-1]]
    usual = np.median([np.interp(spot, tree.spots, row) for row in tree.vols])
    row, column = np.unravel_index(np.argmax(tree.vols), tree.vols.shape)
    if tree.vols.max() > _REMARKABLE * usual:
        where = "to fit the quotes there" if inside[row, column] else "where no quote supports it"
        notes.append(
            f"warning: local vol reaches {tree.vols.max():.0%}, against {usual:.0%} at the money, "
            f"at a spot of {tree.spots[column]:.4g} and {365 * tree.times[row]:.0f} days, "
            f"{where}; --smoothness above 1 tames it"
        )
    return {
        "strikes": np.hstack([low, high]).tolist(),
        "supported": float(inside.mean()),
        "lowest": float(tree.vols[inside].min()),
        "highest": float(tree.vols[inside].max()),
        "roughness": float(np.sqrt(np.mean(bends**2))) if len(bends) else 0.0,
    }
