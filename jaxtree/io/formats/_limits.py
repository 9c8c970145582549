"""How large a file may be. Each limit is far above what users bring, and is refused by name."""

from __future__ import annotations

import collections
from pathlib import Path
from typing import Any

MIB = 2**20
STREAMED = 200 * 1024 * MIB
WHOLE = 2048 * MIB  # of Parquet or a workbook that is read at once, and of any archive, unpacked
WHOLE_TEXT = 512 * MIB  # which takes ten times that in memory
JSON = 256 * MIB
MOST_LINES = 20_000_000  # of text that is read at once
MOST_CELLS = 400_000_000  # likewise, in any format, with short rows filled out
CHUNK_CELLS = 50_000_000
MOST_COLUMNS = 16_384  # as in a workbook
MOST_REPEATS = 256  # of one heading
MOST_DEPTH = 64  # of JSON


def _in_words(size: int) -> str:
    return f"{size / MIB:,.0f} MiB" if size < 1024 * MIB else f"{size / MIB / 1024:,.3g} GiB"


def refuse_above(path: Path, size: int, limit: int, verb: str = "holds") -> None:
    if size > limit:
        raise ValueError(
            f"{path} {verb} {_in_words(size)}, past the limit of {_in_words(limit)}: split it"
        )


def refuse_count(path: Path, count: int, what: str, limit: int) -> None:
    if count > limit:
        raise ValueError(f"{path} has {count:,} {what}, past the limit of {limit:,}")


def refuse_lines(path: Path) -> None:
    with path.open("rb") as file:
        blocks = iter(lambda: file.read(4 * MIB), b"")
        count = sum(max(block.count(b"\n"), block.count(b"\r")) for block in blocks)
    refuse_count(path, count, "lines to read at once", MOST_LINES)


def refuse_header(path: Path, header: list[Any]) -> None:
    refuse_count(path, len(header), "columns", MOST_COLUMNS)
    for heading, count in collections.Counter(filter(None, header)).most_common(1):
        refuse_count(path, count, f"columns called '{str(heading)[:40]}'", MOST_REPEATS)


def refuse_depth(path: Path, values: list[Any]) -> None:
    """Of parsed JSON, a level at a time, since recursion is what would fail."""
    for _ in range(MOST_DEPTH + 1):
        parts = (
            x.values() if isinstance(x, dict) else x for x in values if isinstance(x, dict | list)
        )
        if not (values := [x for part in parts for x in part if isinstance(x, dict | list)]):
            return
    raise too_deep(path)


def too_deep(path: Path) -> ValueError:
    return ValueError(f"{path} is JSON that is nested past the limit of {MOST_DEPTH} levels")
