"""Parquet files as one table, though their columns and types differ."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from jaxtree.io.formats._reader import CHUNK_ROWS, extra


def _as(column: Any, kind: Any) -> Any:
    arrow, compute = extra("pyarrow", "parquet"), extra("pyarrow.compute", "parquet")
    if column.null_count == len(column):
        return arrow.nulls(len(column), kind)
    if arrow.types.is_decimal(column.type) and kind == arrow.float64():
        column = column.cast(arrow.string())  # by which it gets the nearest float
    if kind == arrow.float64() and not arrow.types.is_primitive(column.type):
        column = compute.if_else(compute.equal(column, ""), None, column)
    try:
        return column.cast(kind)
    except arrow.ArrowNotImplementedError:
        cells = column.to_pylist()
        return arrow.array([None if cell is None else str(cell) for cell in cells]).cast(kind)


def _common_type(name: str, files: list[tuple[Path, Any]]) -> Any:
    """The type that all the parts' cells fit: their own, a float, or else text."""
    arrow, parquet = extra("pyarrow", "parquet"), extra("pyarrow.parquet", "parquet")
    kinds = {path: schema.field(name).type for path, schema in files if name in schema.names}
    if len(set(kinds.values())) == 1:
        return next(iter(kinds.values()))

    def chunks(path: Path) -> Iterator[Any]:
        batches = parquet.ParquetFile(path).iter_batches(CHUNK_ROWS, columns=[name])
        return (batch.column(0) for batch in batches)

    filled = {p: k for p, k in kinds.items() if any(c.null_count < len(c) for c in chunks(p))}
    if len(set(filled.values())) == 1:
        return next(iter(filled.values()))
    if all(map(arrow.types.is_timestamp, filled.values())):
        zones = {kind.tz for kind in filled.values()}
        if len(zones) == 1 or None not in zones:
            return arrow.timestamp("ns", zones.pop() if len(zones) == 1 else "UTC")
    try:
        for chunk in (chunk for path in filled for chunk in chunks(path)):
            _as(chunk, arrow.float64())
    except arrow.ArrowException:
        return arrow.string()
    return arrow.float64()


def joined(parts: list[Path]) -> Iterator[pd.DataFrame]:
    """Every row of every part, in chunks. A column that a part lacks is empty there."""
    arrow, parquet = extra("pyarrow", "parquet"), extra("pyarrow.parquet", "parquet")
    files = [(part, parquet.read_schema(part)) for part in parts]
    names = dict.fromkeys(name for _, schema in files for name in schema.names)
    kinds = {name: _common_type(name, files) for name in names}
    for file in map(parquet.ParquetFile, parts):
        for batch in file.iter_batches(CHUNK_ROWS) if file.metadata.num_rows else [file.read()]:
            found = {name: batch.column(name) for name in batch.schema.names}
            empty = arrow.nulls(batch.num_rows)
            table = arrow.table({name: _as(found.get(name, empty), kinds[name]) for name in names})
            yield table.to_pandas(types_mapper=pd.ArrowDtype)
