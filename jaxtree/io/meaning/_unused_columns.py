"""Columns that nothing has claimed, as evidence against what we would otherwise assume.

Each is judged by its cells, and by a hint in its heading where the cells alone could be anything.
Where it leaves no doubt it is used, with a note; else the reading stops, and names the flag.
"""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxtree.core._notes import Flag
from jaxtree.io._definitions import BOOK, as_word
from jaxtree.io.columns._holdings import marks, usual_sizes
from jaxtree.io.columns._record import OTHER_ROWS, step
from jaxtree.io.columns._table import Columns
from jaxtree.io.columns._vendors import is_our_own
from jaxtree.io.columns._verdicts import is_trusted
from jaxtree.io.formats._cells import Moments, distinct, text_of, whole_days

_ROWS = 2000  # by which a column is first judged
_NO_STYLE = "region|countr|curr|ccy|market|exchange|zone|area|name|desk|class"
_A_SIZE = "multipl|(contract|lot|trading|deal)(size|unit|factor)|pointvalue|pricefactor|sharesper"
_A_SIZE += "|unitsper|kontraktgr|contractval$|ctval$|合约单位|乘数|乘數"
_MAYBE_A_SIZE = "^(size|lot|lote|units?|factor|deliverables?)$"
_A_VALUE = "(?<!time)(?<!sic)val|wert|^mv|exposure|市值"
_AN_EXPIRY = "expir|due|matur|venc|validade|verfall|f[aä]llig|ech[eé]ance|scadenza|到期"
_A_FORWARD = "^(impl(ied)?|synth(etic)?|und(erlying)?)?(forward|fwd)(price|px|level)?$"
_AN_INDEX = "^(index|idx|cash|spot)(price|px|level|value)?$"
_A_DATE = r"\d[-/.]\d+[-/.]\d|\d[ -]?[A-Za-z]{3}[ -]?\d|[a-z] \d+,? \d|^20\d{6}$"
_A_SERIAL = r"([3-6]\d{4}|[12]\d{9}(\d{3})*)(\.\d*)?"  # a spreadsheet's days, or Unix time
_SAME_FORWARD = 1e-3


def _spare(columns: Columns, hint: str = "") -> Iterator[Any]:
    """The unused headings that have the hint."""
    used = {*columns.sources.values(), *columns.holds_symbols, *columns.layout.terms.values()}
    used.add(columns.layout.product_heading)
    for heading in columns.frame.columns:
        is_ours = heading in used or str(heading).endswith("_input")
        if not is_ours and re.search(hint, as_word(heading)):
            yield heading


def _is_open(columns: Columns, name: str) -> bool:
    """Whether neither the file's own column nor the user has settled it."""
    said = {*columns.sources, *columns.given, *columns.request.by_underlying}
    return name not in {*said, *(columns.request.reading.columns or {})}


def _numbers(columns: Columns, heading: Any) -> np.ndarray:
    with contextlib.suppress(ValueError):
        return columns.conventions.numbers(columns.frame[heading], str(heading))
    return np.full(columns.count, np.nan)


def _stop(columns: Columns, message: str) -> None:
    if is_trusted(columns, "columns"):
        columns.warn("trusted", "{message}", message=message)
    else:
        columns.refuse(f"{message}; or {Flag('trust', 'columns')}")


@step
def weigh_styles(columns: Columns) -> None:
    for heading in _spare(columns) if _is_open(columns, "exercise") else ():
        word, cells = as_word(heading), distinct(columns.frame[heading][:_ROWS])[1]
        words = [as_word(cell) for cell in cells if text_of(cell)] if len(cells) < 5 else []
        is_clear = any(re.match("europ|amer", x) for x in words) or re.search("styl|exerc", word)
        is_style = words and all(map(BOOK["exercise"].label_of, words))
        if is_style and (is_clear or words == ["euro"]) and not re.search(_NO_STYLE, word):
            return columns.adopt("exercise", heading)
    return None


def _spare_dates(columns: Columns) -> dict[Any, np.ndarray]:
    found = {}
    for heading in _spare(columns, "^(?!.*(settle|pay|deliver))"):
        first = "".join(map(text_of, columns.frame[heading].dropna()[:1]))
        is_hinted = re.search(f"{_AN_EXPIRY}|date|time", as_word(heading))
        if re.search(_A_DATE, first) or (is_hinted and re.fullmatch(_A_SERIAL, first)):
            with contextlib.suppress(ValueError):
                found[heading] = columns.conventions.moments(columns.frame[heading], "a date").days
    return {heading: days for heading, days in found.items() if np.isnat(days).mean() < 0.5}


def _counts_business_days(count: np.ndarray, start: np.ndarray, end: np.ndarray) -> bool:
    known = np.isfinite(count) & (end >= start)
    count, start, end = count[known], start[known], end[known]
    fits = np.abs(np.busday_count(start, end) - count) <= 1 + 0.06 * count
    return bool(
        2 * known.sum() > len(known)
        and fits.all()
        and ((end - start).astype(int) > count + 1.5).any()
    )


@step
def weigh_dates(columns: Columns) -> None:
    """Against an expiry, or a quote date, that comes from a count of days or of years."""
    chosen = {*(columns.request.reading.columns or {}), *columns.given}
    if columns.layout.is_plain or chosen & {"days", "expiry"} or not columns.count:
        return
    expiry = columns.moments("expiry").days
    is_counted = np.isnat(expiry).all() and "symbol kind" not in columns.clues
    if not (is_counted or columns.is_credited("quote_date", OTHER_ROWS)):
        return
    name = "expiry" if is_counted and "expiry" in columns else "days"
    count = columns[name] * (365 if name == "expiry" else 1)
    if np.isnan(count).all():
        return
    spare = _spare_dates(columns)
    starts = (
        {None: columns.moments("quote_date").days}
        if is_counted and "quote_date" in columns
        else spare
    )
    for today, start in starts.items():
        for ends, end in (spare if is_counted else {None: expiry}).items():
            if _counts_business_days(count, start, end):
                for which, heading, days in (("quote_date", today, start), ("expiry", ends, end)):
                    if heading is not None:
                        columns.adopt(which, heading)
                        columns.put(
                            which,
                            Moments(days.astype("M8[us]"), np.full(len(days), "NaT", "m8[us]")),
                        )
                columns.remark(
                    "business days",
                    "took the expiries from dates, since the file counts business days",
                )
                return
    for heading in (x for x in _spare(columns, _AN_EXPIRY) if x in spare and is_counted):
        is_dated = "quote_date" in columns  # if not, the expiries are held against one another
        start = columns.moments("quote_date").days if is_dated else np.zeros(1, "M8[D]")
        gaps = pd.Series(whole_days(start, spare[heading]) - count)
        off = (gaps if is_dated else gaps - gaps.median()).abs()
        if (off > 3.5 + 0.03 * count).mean() > 0.25:
            _stop(
                columns,
                f"the dates in '{heading}' contradict the times in '{columns.sources[name]}': give "
                f"{Flag('column', heading, 'expiry')}"
                + f" and {Flag('quote_date')}"
                * (not is_dated),
            )


@step
def weigh_forwards(columns: Columns) -> None:
    """A forward for each expiry gives the yield. It may stand for spot, beside an index."""
    if "spot" not in columns or "futures" in columns:
        return
    spot, years, forward, title = columns["spot"], columns["expiry"], None, None
    for heading in _spare(columns, _A_FORWARD):
        forward, title = _numbers(columns, heading), heading
    is_vendors = columns.sources.get("spot", "spot") != "spot" and "spot" not in {
        *columns.given,
        *(columns.request.reading.columns or {}),
    }
    for heading in _spare(columns, _AN_INDEX) if is_vendors and forward is None else ():
        index = _numbers(columns, heading)
        with np.errstate(all="ignore"):
            premium = pd.Series(np.log(spot / index))
        by_expiry = premium.groupby([columns["underlying"], years]).transform("median")
        is_steady = (premium - by_expiry).abs().median() < by_expiry.abs().median() / 3
        if is_steady and by_expiry.abs().max() < 0.4:
            forward, title = spot, columns.sources["spot"]
            columns.adopt("spot", heading)
            spot = columns["spot"]
            break
    if forward is None or "rate" not in columns:  # with no rate, parity gives the forwards
        return
    with np.errstate(all="ignore"):
        implied = columns["rate"] - np.log(forward / spot) / years
        known = np.isfinite(implied) & (years > 0) & (np.abs(forward / spot - 1) < 0.6)
        off = np.abs(implied - np.nan_to_num(columns["dividend_yield"])) * years
    request, differs = columns.request, known & (off > _SAME_FORWARD)
    pays = "dividend_times" in columns or request.schedules or request.has_model
    if pays or request.implies_yield or (title in _spare(columns) and not differs.any()):
        return
    if _is_open(columns, "dividend_yield") and not columns.layout.is_plain:
        columns.put("dividend_yield", np.where(known, implied, 0.0))
        columns.credit("forward", "a column", f"the yields from the forwards in '{title}'")
    elif differs.any() and not is_our_own(columns.frame.columns):
        row = int(np.argmax(differs))
        columns.warn(
            "other forward",
            "'{title}' has a forward of {forward:g}, which spot, rate and yield contradict; "
            "{} {implied:.4f} would give that one",
            Flag("dividend_yield"),
            title=title,
            forward=forward[row],
            implied=implied[row],
        )


@step
def weigh_sizes(columns: Columns) -> None:
    """Against a multiplier that no column, flag or market value gives."""
    if not _is_open(columns, "multiplier") or columns.linear.all():
        return
    for heading in _spare(columns, _A_SIZE):
        if (_numbers(columns, heading)[~columns.linear] > 0).all():
            return columns.adopt("multiplier", heading)
    if columns.layout.is_plain or not _is_open(columns, "market_value"):
        return
    usual = np.where(columns["venue"] == "us", 100, 1)[~columns.linear]
    for hint, name in ((_MAYBE_A_SIZE, "multiplier"), (_A_VALUE, "market_value")):
        for heading in _spare(columns, hint):
            with np.errstate(all="ignore"):
                each = columns["quantity"] * marks(columns) if name == "market_value" else 1
                sizes = usual_sizes(np.abs(_numbers(columns, heading) / each)[~columns.linear])
            if np.mean((sizes >= 5) & (sizes != usual)) >= 0.8:
                found = f"'{heading}' points to a multiplier of {np.nanmedian(sizes):g}"
                return _stop(
                    columns,
                    f"{found}: give {Flag('column', heading, name)}, or {Flag('multiplier')}",
                )
    return None
