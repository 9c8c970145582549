"""What an output may replace: nothing that is read, and nothing of the user's own."""

from __future__ import annotations

import contextlib
import itertools
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from jaxtree.io.formats._reader import extra, read_chunks

SHEET = "jaxtree"  # the one sheet of a workbook that we write
_OUR_COLUMNS = ("status", "section")  # every table of results has one of them


def is_same(one: Path, other: Path) -> bool:
    """By any spelling, and through links of either kind."""
    with contextlib.suppress(OSError):
        return os.path.samefile(one, other)
    return os.path.normcase(os.path.realpath(one)) == os.path.normcase(os.path.realpath(other))


def refuse_clashes(inputs: Iterable[Path], outputs: Iterable[Path]) -> None:
    """Before any work: no output is an input, a file in a folder of inputs, or another output."""
    inputs, outputs = list(inputs), list(outputs)
    for target, source in itertools.product(outputs, inputs):
        within = source.rglob("*") if source.is_dir() and target.is_file() else ()
        if any(is_same(target, path) for path in itertools.chain([source], within)):
            raise ValueError(
                f"{target} is read by this command, and would be lost: choose another name"
            )
    for one, other in itertools.combinations(outputs, 2):
        if is_same(one, other):
            raise ValueError(f"two outputs would both be {one}: give each a name of its own")


def refuse_foreign_table(path: Path, header: Iterable[Any] | None = None) -> None:
    """A table is ours if it has our results, or the very `header` that is about to be written."""
    if not path.is_file():
        return
    try:
        with contextlib.closing(read_chunks(path, 1, None, None, ["#1"])) as chunks:
            frame = next(chunks).frame
        sheets = [SHEET]
        if path.suffix.lower() == ".xlsx":
            with contextlib.closing(extra("openpyxl", "excel").load_workbook(path, True)) as book:
                sheets = book.sheetnames
    except (ValueError, StopIteration):  # it holds no table
        return
    is_alike = header is not None and list(map(str, header)) == list(frame.columns)
    is_ours = is_alike or any(name in frame for name in _OUR_COLUMNS) or frame.size < 2
    if not (is_ours and sheets == [SHEET]):
        raise ValueError(
            f"{path} holds a table that jaxtree did not write: choose another name, or delete it"
        )
