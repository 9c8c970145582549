"""Files that come packed: zip, gzip, bzip2 and xz."""

from __future__ import annotations

import contextlib
import re
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from xopen import xopen

from jaxtree.core._notes import Flag
from jaxtree.io.formats import _limits as limits
from jaxtree.io.formats._scratch import scratch

ENDINGS = (".zip", ".gz", ".bz2", ".xz")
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


def _stream(path: Path, limit: int, stack: contextlib.ExitStack) -> IO[bytes] | None:
    """It does not state its size, so it is read once before anything is written."""
    # With no name, its contents decide: browsers unpack a file and leave its ending.
    file = open(stack.enter_context(path.open("rb")).fileno(), "rb", closefd=False)  # noqa: SIM115
    if (stream := xopen(file, "rb", threads=0)) is file:
        return None
    size = 0
    while block := stream.read(_BLOCK):
        limits.refuse_above(path, size := size + len(block), limit, "unpacks to at least")
    file.seek(0)
    return xopen(file, "rb", threads=0)


@contextlib.contextmanager
def unpacked(path: Path, member: str | None, limit: int) -> Iterator[tuple[Path, str | None]]:
    """The file itself, or a scratch copy of the table in it; and `member` if that was not used."""
    with contextlib.ExitStack() as stack:
        try:
            # Streams come first, as a zip's directory can show through a gzip around it.
            stream, archive = _stream(path, limit, stack), None
            with contextlib.suppress(zipfile.BadZipFile):
                archive = None if stream else stack.enter_context(zipfile.ZipFile(path))
            if archive:
                size = sum(x.file_size for x in archive.infolist())
                limits.refuse_above(path, size, limits.WHOLE)
            if archive and "[Content_Types].xml" not in archive.namelist():  # which a workbook has
                item = _member(path, archive, member)
                limits.refuse_above(path, item.file_size, limit)
                stream = archive.open(item)
                member = None if member and item.filename.endswith(member) else member
            if stream is not None:
                path = stack.enter_context(scratch(Path(tempfile.mkdtemp()))) / path.name
                with stream, path.open("wb") as copy:
                    shutil.copyfileobj(stream, copy, _BLOCK)
        except ValueError:
            raise
        except Exception as error:  # each codec has its own
            raise ValueError(f"{path.name} cannot be unpacked: {error}") from None
        yield path, member
