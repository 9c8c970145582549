"""Making and saving figures. matplotlib is imported on first use."""

from __future__ import annotations

from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from jaxtree.io.formats._reader import FilePath, extra
from jaxtree.io.formats._writer import check_target, whole_or_nothing

Axes: TypeAlias = Any
PICTURES = (".png", ".svg", ".pdf", ".jpg")
BLUE, RED, GREY = "#2166ac", "#d6452b", "#9a9a9a"


def axis(ax: Axes | None) -> Axes:
    return (
        extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1] if ax is None else ax
    )


def figure(width: float, height: float) -> Any:
    """A figure that needs no screen."""
    return extra("matplotlib.figure", "plot").Figure((width, height), layout="constrained")


def heat_map(ax: Axes, values: np.ndarray, rows: list[str], columns: list[str]) -> Axes:
    """Blue above 0 and red below, with the numbers written in if they fit."""
    most = np.abs(np.nan_to_num(values)).max(initial=0.0) or 1.0
    image = ax.imshow(values, cmap="RdBu", vmin=-most, vmax=most, aspect="auto", origin="lower")
    ax.set_xticks(range(len(columns)), columns)
    ax.set_yticks(range(len(rows)), rows)
    for (row, column), value in (
        np.ndenumerate(values) if len(rows) <= 31 and len(columns) <= 9 else ()
    ):
        color = "white" if abs(value) > 0.6 * most else "black"
        text = f"{value:z,.{0 if most > 200 else 2}f}"
        ax.text(column, row, text, ha="center", va="center", fontsize=8, color=color)
    ax.figure.colorbar(image, ax=ax)
    return ax


def require_one_currency(report: Any) -> None:
    if report.by_currency is not None and len(report.by_currency) > 1:
        raise ValueError("the book has several currencies: draw each one's positions on their own")


def check_picture(path: FilePath) -> None:
    check_target(path, PICTURES)
    extra("matplotlib", "plot")


def save(drawn: Any, path: FilePath) -> None:
    with whole_or_nothing(path) as scratch:
        drawn.savefig(scratch, format=Path(path).suffix[1:].lower(), dpi=110)
