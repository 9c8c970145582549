"""From a file to its cells, a chunk at a time: CSV as people save it, xlsx, Parquet and JSON."""

from __future__ import annotations

import codecs
import csv
import datetime as dt
import importlib
import itertools
import os
import re
import zipfile
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from jaxtree.core._notes import Flag, Note, note, warning
from jaxtree.io import _definitions as names
from jaxtree.io.formats import _json, _sections
from jaxtree.io.formats import _limits as limits
from jaxtree.io.formats._archives import unpacked
from jaxtree.io.formats._layouts import side_of
from jaxtree.io.formats._workbooks import chosen_sheet, rows_of

FilePath = str | os.PathLike[str]

CHUNK_ROWS = 200_000
OVERFLOW = "extra_cells"  # holds what a row has beyond the header's last column
AS_JSON = note("json", "read the file as JSON, one record a row")
_HEAD_ROWS = 100
FIRST_ROWS = 20_000  # in the first chunk at least, as it settles the layout and the units
_LONGEST_LINE = 2**20
_SAMPLE = 2**25  # bytes, by which the encoding is told
# Among more code pages than these, a few accents in a file of numbers would leave a mere guess.
_ENCODINGS = "ascii utf-8 utf-8-sig utf-16 utf-16-le utf-16-be utf-32 cp1252 latin-1".split()  # noqa: SIM905


class Table(NamedTuple):
    """Cells as the file has them, and the rows above its header."""

    frame: pd.DataFrame
    titles: list[list[str]]
    notes: list[Note]
    done: float = 1.0  # about the share of the file that is read
    is_whole: bool = True
    is_file: bool = True
    day_zero: dt.datetime | None = None  # of a workbook's dates

    @classmethod
    def of(cls, frame: pd.DataFrame) -> Table:
        return cls(apart(frame), [], [], is_file=False)


def apart(frame: pd.DataFrame) -> pd.DataFrame:
    """With any repeated headings numbered, as a file's are."""
    if not frame.columns.has_duplicates:
        return frame
    return frame.set_axis(names.numbered(frame.columns), axis=1)


def extra(module: str, name: str) -> Any:
    """Import an optional dependency."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ImportError(
            f'this needs {module.split(".")[0]}: in jaxtree\'s folder, pip install ".[{name}]"'
        ) from None


def _encoding(path: Path, notes: list[Note]) -> str:
    import chardet

    with path.open("rb") as file:
        head = file.read(_SAMPLE).partition(bytes(8))[0].rstrip(b"\x1a")  # without any padding
    found = chardet.detect(head, max_bytes=_SAMPLE, include_encodings=_ENCODINGS)["encoding"]
    if found is None:
        raise ValueError(f"{path} is not text, xlsx or Parquet")
    if not (encoding := codecs.lookup(found).name.replace("ascii", "utf-8")).startswith("utf"):
        words = "read as {encoding}, since it is not UTF-8; {} names another"
        notes.append(note("encoding", words, Flag("encoding"), encoding=encoding))
    return encoding


Score = Callable[[Sequence[Any]], int]  # of a row, as a header


def _scorer(known: names.Known, chosen: Iterable[str | int]) -> Score:
    texts = [str(heading) for heading in chosen]
    wanted = {names.squeezed(heading) or heading for heading in texts if heading}
    places = [place for place in map(names.position_of, texts) if place is not None]

    def score(row: Sequence[Any]) -> int:
        cells = {cell: 0 for cell in row if isinstance(cell, str) and not cell[:1].isdigit()}
        plain = [(side_of(cell) or ("", cell))[1] for cell in cells]
        found = max(len(set(names.match(each, known).values())) for each in (cells, plain))
        found += bool(places) and len(row) >= max(places)  # so that any wide row may be one
        return found + 2 * len(wanted & {names.squeezed(cell) or cell for cell in cells})

    return score


def _lines(file: Any, path: Path) -> Iterator[str]:
    while line := file.readline(_LONGEST_LINE):
        if len(line) == _LONGEST_LINE:
            raise ValueError(f"{path} has a line of over {_LONGEST_LINE:,} characters")
        yield line.strip("\ufeff\x1a\0")


def _text_rows(path: Path, encoding: str, as_header: Score) -> Iterator[tuple[list[Any], float]]:
    size = max(path.stat().st_size, 1)
    with path.open(encoding=encoding, newline="") as file:
        lines = _lines(file, path)
        head = list(itertools.islice(lines, _HEAD_ROWS))

        def score(delimiter: str) -> int:
            starts = (line[: csv.field_size_limit()] for line in head)
            rows = (next(csv.reader([line], delimiter=delimiter), []) for line in starts)
            return max(map(as_header, rows), default=0)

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


def _excel_tables(
    path: Path, sheet: str | None, as_header: Score, notes: list[Note], sizes: Iterator[int | None]
) -> Iterator[Table]:
    def score(rows: Iterator[list[Any]]) -> int:
        return max(map(as_header, itertools.islice(rows, _HEAD_ROWS)), default=0)

    with zipfile.ZipFile(path) as archive:
        limits.refuse_above(path, sum(x.file_size for x in archive.infolist()), limits.WHOLE)
    load = extra("openpyxl", "excel").load_workbook
    with path.open("rb") as one, path.open("rb") as other:
        book, formulas = load(one, read_only=True, data_only=True), load(other, read_only=True)
        chosen = chosen_sheet(book, sheet, score, notes)
        rows = ((row, 0.0) for row in rows_of(chosen, formulas[chosen.title]))
        for table in _tables(path, rows, as_header, notes, sizes):
            yield table._replace(day_zero=book.epoch)


def _tables(
    path: Path,
    rows: Iterator[tuple[list[Any], float]],
    as_header: Score,
    notes: list[Note],
    sizes: Iterator[int | None],
) -> Iterator[Table]:
    rows = (pair for pair in rows if pair[0].count("") < len(pair[0]))
    head = list(itertools.islice(rows, _HEAD_ROWS))
    if not head:
        raise ValueError(f"{path} is empty")
    if _sections.is_in_sections([row for row, _ in head]):
        kept = _sections.of_holdings((row for row, _ in itertools.chain(head, rows)), notes)
        head = [(row, 1.0) for row in kept]
    limits.refuse_count(path, len(head[0][0]), "columns", limits.MOST_COLUMNS)
    scores = [as_header(row) for row, _ in head]
    if max(scores) == 0:
        raise ValueError(
            f"{path} has no header row with names that jaxtree knows: give "
            f"{Flag('column', 'HEADING', 'NAME')}, or by position {Flag('column', '#1', 'NAME')}. "
            f"Its first row is: {', '.join(map(str, head[0][0]))[:300]}"
        )
    best, above = scores.index(max(scores)), [[], *(row for row, _ in head)]
    start = next(
        (n for n in range(best) if _sections.lists_the_same(head[n][0], head[best][0], above[n])),
        best,
    )
    blank = [""] * len(head[0][0])
    if as_header(blank) and any(re.fullmatch(r"[-+]?\d[\d.,]*", str(x)) for x in head[start][0]):
        start, head = 0, [(blank, 0.0), *head]  # it has no header, and is read by position
    header, titles = head[start][0], [[str(cell) for cell in row] for row, _ in head[:start]]
    limits.refuse_header(path, header)
    if any(3 <= score >= len(row) / 2 for score, row in zip(scores, titles, strict=False)):
        notes.append(
            warning(
                "unread table",
                "the {start} lines above the header hold a table, which is not read",
                start=start,
            )
        )
    body = itertools.chain(head[start + 1 :], rows)
    chunk = list(itertools.islice(body, 1))  # always one row ahead, so as to know the last chunk
    for number, wanted in enumerate(sizes):
        size = wanted and min(wanted, limits.CHUNK_CELLS // len(header))
        chunk += itertools.islice(body, size)
        ahead = [chunk.pop()] if size and len(chunk) > size else []
        whole, lines = not (number or ahead), [row for row, _ in chunk]
        if whole:
            lines = list(_sections.under_one_header(header, lines))
        else:
            lines = [row for row in lines if row != header]
        width = len(header)
        limits.refuse_count(path, len(lines) * width, "cells", limits.MOST_CELLS)
        cells = [row if len(row) == width else (row + [""] * width)[:width] for row in lines]
        frame = pd.DataFrame(cells, columns=names.numbered(header), dtype=object)
        overflow = [
            "" if len(r) <= width else ",".join(map(str, r[width:])).strip(",") for r in lines
        ]
        if any(overflow) or not whole:  # all chunks of a stream have the same columns
            frame[OVERFLOW] = overflow
        chunk, cells, lines = ahead, [], []
        yield Table(frame, titles, notes, ahead[0][1] if ahead else 1.0, whole)
        if not ahead:
            return


def _parquet_tables(path: Path, size: int | None) -> Iterator[Table]:
    parquet = extra("pyarrow.parquet", "parquet")
    file = parquet.ParquetFile(path, pre_buffer=False, buffer_size=2**22)
    total, done = file.metadata.num_rows, 0
    limits.refuse_header(path, columns := file.schema_arrow.names)
    size = size and min(size, limits.CHUNK_CELLS // max(len(columns), 1))
    if size is None:
        limits.refuse_count(path, total * len(columns), "cells", limits.MOST_CELLS)
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        limits.refuse_above(path, sum(group.total_byte_size for group in groups), limits.WHOLE)
    whole = size is None or total <= size
    for batch in [file.read()] if whole else file.iter_batches(size, use_threads=False):
        done += batch.num_rows
        # Arrow's types keep every column as it came, whole numbers with gaps included.
        plain = [
            x.cast("large_string") if str(x.type) == "string_view" else x for x in batch.columns
        ]
        batch = type(batch).from_arrays(plain, names.numbered(batch.schema.names))
        frame = batch.to_pandas(types_mapper=pd.ArrowDtype, ignore_metadata=True)
        yield Table(frame, [], [], 1.0 if whole else done / total, whole)


def read_chunks(
    path: FilePath,
    size: int | None = CHUNK_ROWS,
    encoding: str | None = None,
    sheet: str | None = None,
    headings: Iterable[str | int] = (),
    known: names.Known = names.BOOK,
    as_header: Score | None = None,
) -> Generator[Table, None, None]:
    """A file's rows, `size` at a time. Blank rows and repeats of the header are not rows."""
    path, notes, as_header = Path(path), list[Note](), as_header or _scorer(known, headings)
    if not path.is_file():
        problem = "is not a regular file" if path.exists() else "does not exist"
        raise FileNotFoundError(f"{path} {problem}")
    limits.refuse_above(path, path.stat().st_size, limits.STREAMED if size else limits.WHOLE)
    first = size and max(size, FIRST_ROWS)
    sizes = itertools.chain([first], itertools.repeat(size))
    with unpacked(path, sheet, limits.WHOLE if size else limits.WHOLE_TEXT) as (plain, sheet):
        with plain.open("rb") as file:
            magic = file.read(4)
        try:
            if magic == b"PK\x03\x04":
                yield from _excel_tables(plain, sheet, as_header, notes, sizes)
            elif magic == b"\xd0\xcf\x11\xe0":
                raise ValueError(f"{path} is an old or locked Excel file: save it as xlsx or CSV")
            elif sheet is not None:
                raise ValueError(f"{path} has no sheet '{sheet}': leave out {Flag('sheet')}")
            elif magic == b"PAR1":
                yield from _parquet_tables(plain, first)
            elif _json.is_json(plain, encoding := encoding or _encoding(plain, notes)):
                limits.refuse_above(path, plain.stat().st_size, limits.JSON)
                yield Table(_json.frame_of(plain, encoding, known), [], [*notes, AS_JSON])
            else:
                if size is None:
                    limits.refuse_above(path, plain.stat().st_size, limits.WHOLE_TEXT)
                    limits.refuse_lines(plain)
                rows = _text_rows(plain, encoding, as_header)
                yield from _tables(path, rows, as_header, notes, sizes)
        except UnicodeError as error:
            raise ValueError(f"{path} cannot be read: {error}; give {Flag('encoding')}") from None
        except (csv.Error, zipfile.BadZipFile, LookupError, SyntaxError) as error:
            raise ValueError(f"{path} cannot be read: {error}") from None


def read_table(path: FilePath, *arguments: Any, **keywords: Any) -> Table:
    """All of `read_chunks` at once."""
    (table,) = read_chunks(path, None, *arguments, **keywords)
    return table
