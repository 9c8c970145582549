"""The last check of a reading: our implied vols and deltas against the vendor's.

It only warns, as vendors' own are often stale or made from other prices.
"""

from __future__ import annotations

import numpy as np

from jaxtree.core._notes import Flag
from jaxtree.io._definitions import squeezed
from jaxtree.io.columns._table import Columns

_SAME_VOLS, _SAME_DELTAS = 0.06, 0.1  # in log vol, and in delta: its rates and clock are not ours


def check_against_vendor(columns: Columns, vols: np.ndarray) -> None:
    """Our implied vols, and the deltas that they give, against the vendor's own, near the money."""
    heading = squeezed(columns.sources.get("vol", ""))
    deltas = [c for c in columns.frame if squeezed(c) in ("delta", "delta1545", "optiondelta")]
    if not ("iv" in heading or "impl" in heading or deltas) or "status" in columns.frame:
        return
    from scipy.special import ndtr

    with np.errstate(all="ignore"):
        total_vol = vols * np.sqrt(columns["expiry"])
        growth = np.nan_to_num(columns["rate"]) - np.nan_to_num(columns["dividend_yield"])
        score = (
            np.log(columns["spot"] / columns["strike"]) + growth * columns["expiry"]
        ) / total_vol
        near = np.abs(score) < 1.5
        if "iv" in heading or "impl" in heading:
            _check_vols(columns, vols, near)
        if deltas and "quantity" not in columns:
            ours = ndtr(np.where(columns["kind"] == "call", 1, -1) * (score + total_vol / 2))
            _check_deltas(columns, deltas[0], ours, near)


def _check_vols(columns: Columns, vols: np.ndarray, near: np.ndarray) -> None:
    theirs = columns["vol"]
    if (near := near & (theirs > 0.01)).sum() < 3:
        return
    if "vol" not in columns.units and np.median(theirs[near] / vols[near]) > 10:
        theirs = theirs / 100
    gaps = np.log(vols / theirs)[near]
    if np.median(np.abs(gaps)) < _SAME_VOLS:
        columns.agreed["of the vendor's vols"] += int(np.sum(np.abs(gaps) < _SAME_VOLS))
        return
    row = np.flatnonzero(near)[np.argsort(np.abs(gaps))[len(gaps) // 2]]
    columns.warn(
        "other vols",
        "our vols differ from '{sources}', typically as {vols:.1%} from {theirs:.1%}: check "
        "{}, {}, {} and {}",
        Flag("quote_date"),
        Flag("spot"),
        Flag("rate"),
        Flag("unit"),
        sources=columns.sources["vol"],
        vols=vols[row],
        theirs=theirs[row],
    )


def _check_deltas(columns: Columns, heading: str, ours: np.ndarray, near: np.ndarray) -> None:
    try:
        theirs = np.abs(columns.conventions.numbers(columns.frame[heading], "delta"))
    except ValueError:
        return
    if (near := near & (theirs > 0)).sum() < 3:
        return
    theirs = theirs / 100 if np.median(theirs[near]) > 1.5 else theirs
    gaps = np.abs(ours - theirs)
    if columns.layout.sides:  # one column may give the call's for both
        gaps = np.minimum(gaps, np.abs(1 - ours - theirs))
    if np.median(gaps[near]) < _SAME_DELTAS:
        columns.agreed["of the vendor's deltas"] += int(np.sum(gaps[near] < _SAME_DELTAS))
        return
    row = np.flatnonzero(near)[np.argsort(gaps[near])[near.sum() // 2]]
    columns.warn(
        "other deltas",
        "our deltas differ from '{heading}', typically as {ours:.2f} from {theirs:.2f} in "
        "size: check {} and {}",
        Flag("spot"),
        Flag("column", "HEADING", "kind"),
        heading=heading,
        ours=ours[row],
        theirs=theirs[row],
    )
