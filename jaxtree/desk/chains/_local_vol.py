"""A chain's local-vol surface: where its fit starts, and how far the result can be believed."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jaxtree.calibration.local_vol._cost import quoted_strikes
from jaxtree.core._notes import Flag, Note, warning
from jaxtree.trees._local_vol import LocalVol

_REMARKABLE = 4.0  # times an implied vol
# What holds a fitted surface to 2e-5 of spot: with early exercise, and with few, long rows.
_AMERICAN_STEPS, _SPARSE_STEPS, _SPARSE_ROWS = 400, 256, 24
_TAME = 2.0  # a local vol that any chain may have


def tame_range(vols: np.ndarray) -> tuple[float, float]:
    """For the local vols of a chain with these implied ones.

    They are about twice as steep. More would only serve to imitate a jump, for the farthest bids.
    """
    return 0.01, float(np.clip(2 * np.nanmax(vols, initial=0.0), _TAME, 5.0))


def first_surface(
    quotes: pd.DataFrame, spot: float, vol: float, steps: int | None, earlier: LocalVol | None
) -> LocalVol:
    """On a grid that suits the `quotes`, from an `earlier` fit or else from their `iv`."""
    grid = LocalVol.flat(vol, quotes["strike"], quotes["expiry"], spot)
    if steps is None and (quotes["exercise"] == "american").any():
        steps = _AMERICAN_STEPS
    elif steps is None and len(grid.times) <= _SPARSE_ROWS:
        steps = _SPARSE_STEPS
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
    tree: LocalVol, quotes: pd.DataFrame, spot: float, notes: list[Note]
) -> dict[str, Any]:
    """Each row's range of strikes; and within them, the vols' range and roughness.

    The roughness is the root mean square of how far a vol lies from the middle of its neighbours.
    """
    low, high = quoted_strikes(tree, quotes["strike"].to_numpy(), quotes["expiry"].to_numpy(), spot)
    inside = (tree.spots >= low) & (tree.spots <= high)
    inside[:, np.argmin(np.abs(tree.spots - spot))] = True
    bends = (np.diff(np.log(tree.vols), 2, axis=1) / 2)[inside[:, 1:-1]]
    rows = np.searchsorted(tree.times[:-1], quotes["expiry"] * (1 - 1e-9))
    implied = quotes["iv"].groupby(rows).max().reindex(range(len(tree.times))).to_numpy()
    near = np.abs(np.log(tree.spots / spot)) < quotes["iv"].median() * np.sqrt(tree.times[:, None])
    excess = np.nan_to_num(tree.vols * near / implied[:, None])
    row, column = np.unravel_index(np.argmax(excess), excess.shape)
    if excess.max() > _REMARKABLE:
        notes.append(
            warning(
                "wild local vol",
                "local vol reaches {vols:.0%}, where no implied vol is above {implied:.0%}, at a "
                "spot of {spots:.4g} and {times:.0f} days; {} above 1 tames it",
                Flag("smoothness"),
                vols=tree.vols[row, column],
                implied=implied[row],
                spots=tree.spots[column],
                times=365 * tree.times[row],
            )
        )
    return {
        "strikes": np.hstack([low, high]).tolist(),
        "supported": float(inside.mean()),
        "lowest": float(tree.vols[inside].min()),
        "highest": float(tree.vols[inside].max()),
        "roughness": float(np.sqrt(np.mean(bends**2))) if len(bends) else 0.0,
    }
