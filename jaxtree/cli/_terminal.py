"""Tables, progress and remarks on a terminal."""

from __future__ import annotations

import collections
import contextlib
import re
import sys
from collections.abc import Callable, Container, Iterable, Iterator
from typing import Any

import pandas as pd

from jaxtree.core._notes import Note, passed_on
from jaxtree.io.formats._digits import shown
from jaxtree.runtime import _cache as cache
from jaxtree.runtime._compiler import watchers

_GAP = 2  # between columns


def harmless(text: str) -> str:
    """Without the control characters by which a file's text could drive the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def say(text: str) -> None:
    print(harmless(text), file=sys.stderr)


def say_notes(notes: Iterable[Note]) -> None:
    for each in passed_on(notes):
        say("note: " * (not each.is_warning) + str(each))


def say_problems(problems: collections.Counter[Any]) -> None:
    listed = problems.most_common(8)
    for problem, count in listed:
        say(f"  {count:,} {'rows' if count > 1 else 'row'}: {problem}")
    if rest := problems.total() - sum(count for _, count in listed):
        say(f"  and {rest:,} more, each with its reason in the output")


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


def _split(widths: list[int], keys: int, room: int) -> list[list[int]]:
    """The columns in as few tables as fit, each starting with the first `keys`."""
    parts = [list(range(keys))]
    for place in range(keys, len(widths)):
        if (
            len(parts[-1]) > keys
            and sum(widths[i] + _GAP for i in parts[-1]) + widths[place] > room
        ):
            parts.append(list(range(keys)))
        parts[-1].append(place)
    return parts


def show(
    frame: pd.DataFrame,
    title: str | None = None,
    keys: int = 1,
    numbered: bool = False,
    money: Container[str] = (),
) -> None:
    """Print a table. One that is too wide goes on below, by its `keys` or its rows' numbers."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    console = Console()
    cells = [
        [harmless(text) for text in (str(name), *shown(x, name in money))]
        for name, x in frame.items()
    ]
    numeric = [pd.api.types.is_numeric_dtype(column) for _, column in frame.items()]
    # Long text folds within its column; a number never does.
    widths = [
        min(max(Text(text).cell_len for text in texts), 1000 if is_number else console.width // 3)
        for texts, is_number in zip(cells, numeric, strict=True)
    ]
    if numbered and len(_split(widths, keys, console.width)) > 1:
        show(frame.set_axis(range(1, len(frame) + 1)).rename_axis("#").reset_index(), title)
        return
    if title:
        console.print(Text(f"\n{title}", style="bold"))
    for number, places in enumerate(_split(widths, keys, console.width)):
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
        for i in places:
            side: Any = "right" if numeric[i] else "left"
            table.add_column(
                Text(cells[i][0]),
                justify=side,
                max_width=widths[i],
                no_wrap=numeric[i],
                overflow="fold",
            )
        for row in range(1, len(frame) + 1):
            table.add_row(*(Text(cells[i][row]) for i in places))
        console.print(*[""] * bool(number), table)
