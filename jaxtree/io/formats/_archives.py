"""Files that come packed: zip, gzip, bzip2 and xz."""

from __future__ import annotations

import bz2
import contextlib
import gzip
import lzma
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from jaxtree.core._notes import Flag
from jaxtree.io.formats import _limits as limits
from jaxtree.io.formats._scratch import scratch

ENDINGS = (".zip", ".gz", ".bz2", ".xz")
_STREAMS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_NO_DATA = re.compile(r"(?i)(^|/)([._]|readme|licen[cs]e)|/$|\.(pdf|md|html?|png|jpg)$")
_BLOCK = 2**22


def _member(path: Path, archive: zipfile.ZipFile, wanted: str | None) -> zipfile.ZipInfo:
    found = [item for item in archive.infolist() if not _NO_DATA.search(item.filename)]
    chosen = [item for item in found if wanted in (item.filename, Path(item.filename).name)]
    if len(chosen or found) != 1:
        listed = ", ".join(item.filename for item in found[:20]) or "no table"
        raise ValueError(
            f"{path} holds {listed}: name one with {Flag('sheet')}, or unpack it to a folder"
        )
    return (chosen or found)[0]


def _count(path: Path, opener: Callable[[], Any], limit: int) -> None:
    """A stream does not state its size, so it is read once before anything is written."""
    with opener() as stream:
        size = 0
        while block := stream.read(_BLOCK):
            size += len(block)
            limits.refuse_above(path, size, limit, "unpacks to at least")


@contextlib.contextmanager
def unpacked(path: Path, member: str | None, limit: int) -> Iterator[tuple[Path, str | None]]:
    """The file itself, or a scratch copy of the table in it; and `member` if that was not used."""
    with path.open("rb") as file:
        magic = file.read(6)
    with contextlib.ExitStack() as stack:
        try:
            stream = None
            if magic.startswith(b"PK\x03\x04"):
                archive = stack.enter_context(zipfile.ZipFile(path))
                limits.refuse_above(
                    path, sum(x.file_size for x in archive.infolist()), limits.WHOLE
                )
                if "[Content_Types].xml" not in archive.namelist():  # which a workbook has
                    item = _member(path, archive, member)
                    limits.refuse_above(path, item.file_size, limit)
                    stream = archive.open(item)
                    member = None if member and item.filename.endswith(member) else member
            for opener in (opener for mark, opener in _STREAMS.items() if magic.startswith(mark)):
                _count(path, lambda opener=opener: opener(path), limit)  # type: ignore[misc]
                stream = opener(path)
            if stream is not None:
                path = stack.enter_context(scratch(Path(tempfile.mkdtemp()))) / path.name
                with stream, path.open("wb") as copy:
                    shutil.copyfileobj(stream, copy, _BLOCK)
        except (
            zipfile.BadZipFile,
            gzip.BadGzipFile,
            EOFError,
            RuntimeError,
            zlib.error,
            lzma.LZMAError,
        ) as error:
            raise ValueError(f"{path.name} cannot be unpacked: {error}") from None
        yield path, member
