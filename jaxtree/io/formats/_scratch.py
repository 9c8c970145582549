"""The scratch files and folders that exist now, for a command that must end at once."""

from __future__ import annotations

import contextlib
import shutil
from collections.abc import Iterator
from pathlib import Path

_live: set[Path] = set()


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


@contextlib.contextmanager
def scratch(path: Path) -> Iterator[Path]:
    """Whatever is at `path` goes when the block ends."""
    _live.add(path)
    try:
        yield path
    finally:
        _remove(path)
        _live.discard(path)


def remove_all() -> None:
    for path in list(_live):
        with contextlib.suppress(OSError):
            _remove(path)
