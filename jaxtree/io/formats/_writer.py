"""Output that appears whole or not at all."""

from __future__ import annotations

import contextlib
import itertools
import math
import os
import re
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, TextIO

import pandas as pd

from jaxtree.io import _definitions as names
from jaxtree.io.formats import _scratch
from jaxtree.io.formats._cells import distinct
from jaxtree.io.formats._outputs import SHEET, refuse_foreign_table
from jaxtree.io.formats._reader import CHUNK_ROWS, FilePath, extra

FORMATS = (".csv", ".tsv", ".parquet", ".xlsx")
_EXCEL_ROWS = 1_048_575
_NOT_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_FORMULA = re.compile(r"[=@\t\r]|[+-](?![\d.,]*\s*(e[+-]?\d+|%)?$)", re.IGNORECASE)


def check_target(path: FilePath, endings: tuple[str, ...] = FORMATS) -> None:
    """Refuse, before any work is done, a file that could not be written."""
    path = Path(path)
    ending = path.suffix.lower()
    if ending not in endings:
        raise ValueError(f"cannot write {path}: its name must end in one of {', '.join(endings)}")
    if path.is_dir() or not path.parent.is_dir():
        problem = "it is a folder" if path.is_dir() else f"there is no folder {path.parent}"
        raise ValueError(f"cannot write {path}: {problem}")
    needs = {".parquet": ("pyarrow", "parquet"), ".xlsx": ("openpyxl", "excel")}
    if ending in needs:
        extra(*needs[ending])


@contextlib.contextmanager
def whole_or_nothing(path: FilePath) -> Iterator[Path]:
    """Give a scratch file to write, which takes the place of `path` if all goes well."""
    path = Path(os.path.realpath(path))
    with _scratch.scratch(path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.part")) as scratch:
        yield scratch
        if path.exists():
            scratch.chmod(path.stat().st_mode)
        scratch.replace(path)


def _defused(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula; an apostrophe keeps it text."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def write_text(frames: Iterable[pd.DataFrame], file: TextIO, separator: str = ",") -> None:
    for number, frame in enumerate(frames):
        frame = frame.copy(deep=False)
        for name, column in frame.items():
            text = not pd.api.types.is_numeric_dtype(column)
            if text and any(_defused(cell) is not cell for cell in distinct(column)[1]):
                frame[name] = column.astype(object).map(_defused)
        header = [_defused(str(name)) for name in frame.columns] if number == 0 else False
        frame.to_csv(file, sep=separator, index=False, header=header, lineterminator="\n")


def _write_parquet(frames: Iterable[pd.DataFrame], path: Path) -> None:
    arrow, parquet = extra("pyarrow", "parquet"), extra("pyarrow.parquet", "parquet")

    def array(column: pd.Series) -> Any:
        if column.dtype != object:
            return arrow.array(column)
        try:
            return arrow.array(column, arrow.string(), from_pandas=True)
        except (arrow.ArrowInvalid, arrow.ArrowTypeError):  # a sheet's column of mixed cells
            return arrow.array(column.map(str), arrow.string())

    with contextlib.ExitStack() as stack:
        writer = None
        for frame in frames:
            table = arrow.table({str(name): array(column) for name, column in frame.items()})
            if writer is None:
                # Hashing every float in search of repeats would take longer than all the rest.
                text = [f.name for f in table.schema if not arrow.types.is_floating(f.type)]
                writer = stack.enter_context(
                    parquet.ParquetWriter(path, table.schema, use_dictionary=text)
                )
            writer.write_table(table.cast(writer.schema))


def _write_excel(frames: Iterable[pd.DataFrame], path: Path) -> None:
    openpyxl = extra("openpyxl", "excel")
    whole = []
    for frame in frames:
        whole.append(frame)
        if sum(map(len, whole)) > _EXCEL_ROWS:
            raise ValueError(f"a sheet holds {_EXCEL_ROWS:,} rows: write .csv or .parquet instead")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet(SHEET)

    def cell(value: Any) -> Any:
        if isinstance(value, bytes):
            value = value.hex()
        elif (
            pd.api.types.is_list_like(value)
            or getattr(value, "tzinfo", None)
            or (isinstance(value, float) and math.isinf(value))
        ):
            value = str(value)
        if not isinstance(value, str):
            return None if pd.isna(value) else value
        text = openpyxl.cell.WriteOnlyCell(sheet, _NOT_XML.sub("\ufffd", value))
        text.data_type = "s"  # never a formula
        return text if value else None

    sheet.append([cell(str(name)) for name in whole[0].columns])
    for frame in whole:
        for row in frame.itertuples(index=False, name=None):
            sheet.append([cell(value) for value in row])
    book.save(path)


def write_frames(frames: Iterable[pd.DataFrame], path: FilePath) -> None:
    """Write frames with the same columns as one table, in the format that the name ends in."""
    check_target(path)
    ending, frames = Path(path).suffix.lower(), iter(frames)
    with whole_or_nothing(path) as scratch:
        first = list(itertools.islice(frames, 1))
        refuse_foreign_table(Path(path), first[0].columns if first else None)
        frames = itertools.chain(first, frames)
        if ending == ".parquet":
            _write_parquet(frames, scratch)
        elif ending == ".xlsx":
            _write_excel(frames, scratch)
        else:
            with scratch.open("w", encoding="utf-8", newline="") as file:
                write_text(frames, file, "\t" if ending == ".tsv" else ",")


def _cast(column: Any, kind: Any) -> Any:
    """An empty cell of a CSV file is no number."""
    if kind == "double" and column.type in ("string", "large_string"):
        compute = extra("pyarrow.compute", "parquet")
        column = compute.if_else(compute.equal(column, ""), None, column)
    return column.cast(kind)


def _common_type(name: str, schemas: dict[Path, Any]) -> Any:
    arrow, parquet = extra("pyarrow", "parquet"), extra("pyarrow.parquet", "parquet")
    own = {part: arrow.schema([x.field(name)]) for part, x in schemas.items() if name in x.names}
    with contextlib.suppress(arrow.ArrowException):
        return arrow.unify_schemas(list(own.values()), promote_options="permissive").types[0]
    if not any(names.BOOK[x].holds in (names.NUMBER, names.TIME) for x in names.match([name])):
        return "string"  # a user's "007" is no 7
    with contextlib.suppress(arrow.ArrowException):  # a CSV file's numbers come as text
        for file in map(parquet.ParquetFile, own):
            for batch in file.iter_batches(CHUNK_ROWS, columns=[name]):
                _cast(batch.column(0), "double")
        return "double"
    return "string"


def joined(parts: list[Path]) -> Iterator[pd.DataFrame]:
    """Parquet files as one table, in chunks. A column that a part lacks is empty there."""
    arrow, parquet = extra("pyarrow", "parquet"), extra("pyarrow.parquet", "parquet")
    schemas = {part: parquet.read_schema(part) for part in parts}
    headings = dict.fromkeys(name for schema in schemas.values() for name in schema.names)
    kinds = {name: _common_type(name, schemas) for name in headings}
    for file in map(parquet.ParquetFile, parts):
        for batch in file.iter_batches(CHUNK_ROWS) if file.metadata.num_rows else [file.read()]:
            found = dict(zip(batch.schema.names, batch.columns, strict=True))
            empty = arrow.nulls(batch.num_rows)
            table = arrow.table({x: _cast(found.get(x, empty), kind) for x, kind in kinds.items()})
            yield table.to_pandas(types_mapper=pd.ArrowDtype)
