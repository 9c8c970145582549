"""Other libraries' frames, such as polars's, to pandas and back by way of narwhals."""

from __future__ import annotations

from typing import Any, TypeAlias

import pandas as pd

from jaxtree.io.formats._reader import extra

Frame: TypeAlias = Any  # a pandas or a polars DataFrame


def as_pandas(frame: Frame) -> pd.DataFrame:
    if isinstance(frame, pd.DataFrame):
        return frame
    import narwhals as nw

    if not nw.dependencies.is_into_dataframe(frame):
        raise TypeError(f"give a pandas or a polars DataFrame, not a {type(frame).__name__}")
    extra("pyarrow", "parquet")
    return nw.from_native(frame, eager_only=True).to_pandas()


def like(given: Frame, found: pd.DataFrame | pd.Series) -> Frame:
    """`found`, as a frame of the library that was `given`.

    Those have no index, so a named one becomes columns.
    """
    if isinstance(given, pd.DataFrame):
        return found
    import narwhals as nw

    frame = found.to_frame().T if isinstance(found, pd.Series) else found
    frame = frame.reset_index(drop=not any(frame.index.names)).rename(columns=str)
    for name in frame.select_dtypes(object, exclude="string"):  # Arrow has one type to a column
        if pd.api.types.infer_dtype(frame[name]).startswith("mixed-"):
            frame[name] = frame[name].astype("string")
    table = extra("pyarrow", "parquet").Table.from_pandas(frame, preserve_index=False)
    return nw.from_arrow(table, backend=nw.get_native_namespace(given)).to_native()
