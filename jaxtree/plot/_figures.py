"""Making and saving figures. matplotlib is imported on first use."""

from __future__ import annotations

from pathlib import Path
from typing import Any, TypeAlias

from jaxtree.io._reader import FilePath, extra
from jaxtree.io._writer import check_target, whole_or_nothing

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


def check_picture(path: FilePath) -> None:
    check_target(path, PICTURES)
    extra("matplotlib", "plot")


def save(drawn: Any, path: FilePath) -> None:
    with whole_or_nothing(path) as scratch:
        drawn.savefig(scratch, format=Path(path).suffix[1:].lower(), dpi=110)
