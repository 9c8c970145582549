"""Tables, progress and remarks on a terminal."""

from __future__ import annotations

import contextlib
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxtree.runtime import _cache as cache
from jaxtree.runtime._compiler import watchers


def _harmless(text: str) -> str:
    """Without the control characters by which a file's text could drive the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def say(text: str) -> None:
    print(_harmless(text), file=sys.stderr)


def say_notes(notes: Iterable[str]) -> None:
    for note in notes:
        say(note if note.startswith("warning") else f"note: {note}")


@contextlib.contextmanager
def progress(title: str, *, measured: bool = True) -> Iterator[Callable[[float], None]]:
    """Give a function to call with the share done."""
    if not sys.stderr.isatty():
        yield lambda share: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task, compiling = bar.add_task(title, total=1.0 if measured else None), []

        def watch(change: int) -> None:
            compiling.append(change)
            once = " (kept for next time)" if cache.current_folder() else ""
            bar.update(
                task, description=f"compiling{once}" if sum(compiling) else title, refresh=True
            )

        watchers.append(watch)
        try:
            yield lambda share: bar.update(task, completed=share)
        finally:
            watchers.remove(watch)


def _cell(value: Any) -> str:
    if isinstance(value, float | np.floating):
        if np.isnan(value):
            return ""
        return f"{value:,.2f}" if abs(float(value)) >= 1e4 else f"{value + 0.0:.6g}"
    return "" if value is pd.NA else _harmless(str(value))


def show(frame: pd.DataFrame, title: str | None = None) -> None:
    """Print a table. A narrow terminal wraps its lines; no digit is ever cut off."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for name, column in frame.items():
        numeric = pd.api.types.is_numeric_dtype(column)
        table.add_column(Text(_harmless(str(name))), justify="right" if numeric else "left")
    for row in frame.itertuples(index=False, name=None):
        table.add_row(*(Text(_cell(value)) for value in row))
    console = Console(width=10_000)
    if title:
        console.print(Text(f"\n{title}", style="bold"))
    console.print(table)
