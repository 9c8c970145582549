"""The public `years_to`."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jaxtree.io._read import TO_PRICE_EVERY_ROW, read
from jaxtree.io.columns._book import request_of
from jaxtree.io.columns._exchanges import listing
from jaxtree.io.columns._request import Reading
from jaxtree.io.formats._cells import mapped, text_of


def _cells(values: Any) -> np.ndarray:
    """As objects, so that a time keeps its zone."""
    if hasattr(values, "to_list") and not isinstance(values, pd.Series | pd.Index):
        values = values.to_list()
    array = np.asarray(values)
    return array.astype("M8[us]" if array.dtype.kind == "M" else object).astype(object)


def years_to(
    dates: Any, quote_date: Any, root: Any = None, *, date_order: str | None = None
) -> Any:
    """The years, ACT/365, from a quote to some dates, as a file's expiries are counted.

    Two bare dates give whole days. If the quote has a time of day, a bare date means the settlement
    of options on the `root`, in its exchange's time zone; with no root, 16:00 on the quote's clock.
    A date that is past gives a negative time.

    Args:
        dates: Text, dates or times; one, a list, an array or a column.
        quote_date: Likewise. It broadcasts with them, as does `root`.
        root: Such as `"SPX"`, which settles in the morning. An unknown one is a US share's.
        date_order: `"mdy"` or `"dmy"`, for text such as 03/04/2026.

    Returns:
        A float for one date, and else a NumPy array.

    >>> import jaxtree as jt
    >>> print(365 * jt.years_to(["2026-03-20", "2026-04-17"], "2026-03-16"))
    [ 4. 32.]
    >>> print(f"{365 * 24 * jt.years_to('2026-03-20', '2026-03-19 15:30', 'SPX'):.0f} hours")
    18 hours
    """
    given = {"expiry": dates, "quote_date": quote_date} | ({} if root is None else {"root": root})
    cells = np.broadcast_arrays(*map(_cells, given.values()))
    frame = pd.DataFrame(
        {name: x.ravel() for name, x in zip(given, cells, strict=True)}, dtype=object
    )
    if root is not None:  # one that is no index's is a US share's, as in an OCC symbol
        frame["jaxtree_venue"] = mapped(
            lambda x: "" if listing(text_of(x), "").zone else "us", frame["root"]
        )
    request = request_of(Reading(date_order=date_order), {"kind": "call", "strike": 1.0})
    columns = read(frame, TO_PRICE_EVERY_ROW, request).draft()
    years = columns.get("expiry")
    columns.complain(np.isnat(columns.moments("expiry").clock), "{} is not a date", frame["expiry"])
    if columns.bad.any():
        first = int(np.argmax(columns.bad))
        raise ValueError(f"at index {first}, {columns.problems[first]}")
    return years.reshape(cells[0].shape) if cells[0].ndim else float(years[0])
