"""One reader for every table: CSV as people save it, xlsx and Parquet."""

from __future__ import annotations

import codecs
import csv
import importlib
import itertools
import os
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from jaxtree.io import _definitions as names

FilePath = str | os.PathLike[str]

WHOLE_LIMIT = 2 * 2**30  # bytes, unpacked, of a file that is read at once
STREAM_LIMIT = 200 * 2**30
CHUNK_ROWS = 200_000
OVERFLOW = "extra_cells"  # holds what a row has beyond the header's last column
_HEAD_ROWS = 100
_LONGEST_LINE = 2**20


class Table(NamedTuple):
    """Cells as the file has them, and the rows above its header."""

    frame: pd.DataFrame
    titles: list[list[str]]
    notes: list[str]
    done: float = 1.0  # the share of the file read so far


def extra(module: str, name: str) -> Any:
    """Import an optional dependency."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ImportError(
            f'this needs {module.split(".")[0]}: in jaxtree\'s folder, pip install ".[{name}]"'
        ) from None


def _refuse_above(path: Path, size: int, limit: int) -> None:
    if size > limit:
        raise ValueError(
            f"{path} holds {size / 2**30:,.1f} GiB, past the limit of {limit >> 30} GiB: split it"
        )


def _encoding(path: Path, notes: list[str]) -> str:
    with path.open("rb") as file:
        head = file.read(4096)
        for mark, encoding in (
            ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
            ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
        ):
            if head.startswith(mark):
                return encoding
        if head.startswith(b"\xd0\xcf\x11\xe0"):
            raise ValueError(f"{path} is an old or locked Excel file: save it as xlsx or CSV")
        even, odd = head[::2].count(0), head[1::2].count(0)
        if max(even, odd) > max(len(head) // 4, 8 * min(even, odd)):
            return "utf-16-le" if odd > even else "utf-16-be"
        if 0 in head.rstrip(b"\0") or head.startswith(b"\0"):
            raise ValueError(f"{path} is not text, xlsx or Parquet")
        file.seek(0)
        for encoding in ("utf-8-sig", "cp1252"):
            decoder = codecs.getincrementaldecoder(encoding)()
            try:
                while (block := file.read(2**22)) and b"\0\0\0\0" not in block:
                    decoder.decode(block)
                break
            except UnicodeDecodeError:
                file.seek(0)
        else:
            encoding = "latin-1"
    if encoding != "utf-8-sig":
        notes.append(f"read as {encoding}, since it is not UTF-8; --encoding names another")
    return encoding


def _header_score(row: list[Any], known: dict[str, list[str]]) -> int:
    cells = [re.sub(r"(?i)^\W*(calls?|puts?|c|p)[ _.-]", "", str(cell)) for cell in row]
    return max(len(names.match(row, known)), len(names.match(cells, known)))


def _lines(file: Any, path: Path) -> Iterator[str]:
    while line := file.readline(_LONGEST_LINE):
        if len(line) == _LONGEST_LINE:
            raise ValueError(f"{path} has a line of over {_LONGEST_LINE:,} characters")
        yield line.strip("\ufeff\x1a\0")


def _text_rows(
    path: Path, encoding: str, known: dict[str, list[str]]
) -> Iterator[tuple[list[Any], float]]:
    size = max(path.stat().st_size, 1)
    with path.open(encoding=encoding, newline="") as file:
        lines = _lines(file, path)
        head = list(itertools.islice(lines, _HEAD_ROWS))

        def score(delimiter: str) -> int:
            rows = (next(csv.reader([line], delimiter=delimiter), []) for line in head)
            return max((_header_score(row, known) for row in rows), default=0)

        delimiter = max(",;\t|", key=score)
        if score(" ") > max(score(delimiter), 2) and not any(delimiter in line for line in head):
            delimiter = " "
        reader = csv.reader(
            itertools.chain(head, lines), delimiter=delimiter, skipinitialspace=True
        )
        line = done = 0.0
        for count, row in enumerate(reader):
            if reader.line_num > line + 1 and any(
                c.count(delimiter) > 3 and "\n" in c.replace("\r", "\n") for c in row
            ):
                raise ValueError(f"{path}, line {line + 1:.0f}: a quotation mark is never closed")
            line = reader.line_num
            done = done if count % 4096 else os.lseek(file.fileno(), 0, os.SEEK_CUR) / size
            yield list(map(str.strip, row)), done


def _excel_rows(path: Path, known: dict[str, list[str]]) -> Iterator[tuple[list[Any], float]]:
    with zipfile.ZipFile(path) as archive:
        _refuse_above(path, sum(item.file_size for item in archive.infolist()), WHOLE_LIMIT)
    with path.open("rb") as file:
        book = extra("openpyxl", "excel").load_workbook(file, read_only=True, data_only=True)

        def rows(sheet: Any) -> Iterator[list[Any]]:
            sheet.reset_dimensions()  # some writers state a wrong size
            for row in sheet.iter_rows(values_only=True):
                yield ["" if c is None else c.strip() if isinstance(c, str) else c for c in row]

        def score(sheet: Any) -> int:
            head = itertools.islice(rows(sheet), _HEAD_ROWS)
            return max((_header_score(row, known) for row in head), default=0)

        yield from ((row, 0.0) for row in rows(max(book.worksheets, key=score)))


def _distinct(header: list[Any]) -> list[str]:
    """Repeated names get .1, .2 and so on, as in pandas."""
    seen: list[str] = []
    for place, cell in enumerate(header):
        name = str(cell) or f"column_{place + 1}"
        versions = itertools.chain([name], (f"{name}.{n}" for n in itertools.count(1)))
        seen.append(next(version for version in versions if version not in seen))
    return seen


def _tables(
    path: Path,
    rows: Iterator[tuple[list[Any], float]],
    known: Any,
    notes: list[str],
    size: int | None,
) -> Iterator[Table]:
    rows = (pair for pair in rows if pair[0].count("") < len(pair[0]))
    head = list(itertools.islice(rows, _HEAD_ROWS))
    if not head:
        raise ValueError(f"{path} is empty")
    scores = [_header_score(row, known) for row, _ in head]
    if max(scores) == 0:
        raise ValueError(
            f"{path} has no header row with names such as {', '.join(list(known)[:5])}"
        )
    start = scores.index(max(scores))
    header, titles = head[start][0], [[str(cell) for cell in row] for row, _ in head[:start]]
    columns, width = _distinct(header), len(header)
    body = (pair for pair in itertools.chain(head[start + 1 :], rows) if pair[0] != header)
    for number in itertools.count():
        chunk = list(itertools.islice(body, size))
        if number and not chunk:
            return
        cells = [row if len(row) == width else (row + [""] * width)[:width] for row, _ in chunk]
        frame = pd.DataFrame(cells, columns=columns, dtype=object)
        last = size is None or len(chunk) < size
        overflow = [
            "" if len(r) <= width else ",".join(map(str, r[width:])).strip(",") for r, _ in chunk
        ]
        if any(overflow) or number or not last:  # all chunks of a stream have the same columns
            frame[OVERFLOW] = overflow
        if last and not number:
            nameless = [c for c, cell in zip(columns, header, strict=True) if cell == ""]
            frame = frame.drop(columns=[c for c in nameless if (frame[c] == "").all()])
        yield Table(frame, titles, notes, 1.0 if last else chunk[-1][1])


def _parquet_tables(path: Path, size: int | None) -> Iterator[Table]:
    parquet = extra("pyarrow.parquet", "parquet")
    file = parquet.ParquetFile(path, pre_buffer=False, buffer_size=2**22)
    total, done = file.metadata.num_rows, 0
    if size is None:
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        _refuse_above(path, sum(group.total_byte_size for group in groups), WHOLE_LIMIT)
    for batch in file.iter_batches(size, use_threads=False) if size and total else [file.read()]:
        done += batch.num_rows
        # Arrow's types keep every column as it came, whole numbers with gaps included.
        frame = batch.to_pandas(types_mapper=pd.ArrowDtype, ignore_metadata=True)
        yield Table(frame, [], [], done / max(total, 1) if total else 1.0)


def read_chunks(
    path: FilePath,
    size: int | None = CHUNK_ROWS,
    encoding: str | None = None,
    known: dict[str, list[str]] = names.BOOK,
) -> Iterator[Table]:
    """A file's rows, `size` at a time. Blank rows and repeats of the header are not rows."""
    path, notes = Path(path), list[str]()
    if not path.is_file():
        problem = "is not a regular file" if path.exists() else "does not exist"
        raise FileNotFoundError(f"{path} {problem}")
    _refuse_above(path, path.stat().st_size, WHOLE_LIMIT if size is None else STREAM_LIMIT)
    with path.open("rb") as file:
        magic = file.read(4)
    try:
        if magic == b"PAR1":
            yield from _parquet_tables(path, size)
        elif magic == b"PK\x03\x04":
            yield from _tables(path, _excel_rows(path, known), known, notes, size)
        else:
            rows = _text_rows(path, encoding or _encoding(path, notes), known)
            yield from _tables(path, rows, known, notes, size)
    except (csv.Error, zipfile.BadZipFile, LookupError, UnicodeError, SyntaxError) as error:
        raise ValueError(f"{path} cannot be read: {error}") from None


def read_table(
    path: FilePath, encoding: str | None = None, known: dict[str, list[str]] = names.BOOK
) -> Table:
    (table,) = read_chunks(path, None, encoding, known)
    return table
