"""Option chains as vendors export them, turned into one row a contract."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxtree.io import _definitions as names
from jaxtree.io._book import quotes_of
from jaxtree.io._cells import Conventions, is_blank, text_of
from jaxtree.io._columns import PROBLEM, Columns
from jaxtree.io._reader import OVERFLOW, FilePath, Table, read_table

_EUROPEAN_ROOTS = (
    r"[\^$_.]?(SPX|XSP|NDX|XND|RUT|MRUT|VIX|DJX|XEO|(BANK|FIN)?NIFTY|SX5E|DAX|FTSE)(W|P|Q|PM)?"
)
_OCC = re.compile(r"([A-Z][A-Z0-9.]{0,6}?)\s*(\d\d)(\d\d)(\d\d)([CP])(\d{8}\b|\d+\.?\d*$)")
_CBOE = re.compile(r"\(([A-Z]+\d??)(\d\d)(\d\d)([A-X])([\d.]+)(?:-\w+)?\)")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"{_MONTH} \d{{1,2}},? \d{{4}}|\d{{1,2}}[ -]{_MONTH}[ -]\d{{2,4}}|\d{{4}}-\d\d-\d\d"
    r"|\d{1,2}[/.]\d{1,2}[/.]\d{2,4}",
    re.IGNORECASE,
)
_SIDE = re.compile(
    r"^\W*(call|put|c|p)s?[ _.-]+(.+?)\W*$|^(.+?)[ _.-]+(call|put)s?$|^(call|put)s?(bid|ask)$", re.I
)
_FIRST = ["kind", "exercise", "spot", "strike", "expiry", "bid", "ask", "price"]


def _from_symbol(symbol: str) -> tuple[str, str, str, float] | None:
    """The root, expiry, kind and strike in an OCC symbol or an old Cboe description."""
    if found := _CBOE.search(symbol):
        is_put, month = divmod(ord(found[4]) - ord("A"), 12)
        return found[1], f"20{found[2]}-{month + 1:02}-{found[3]}", "cp"[is_put], float(found[5])
    if found := _OCC.search(symbol):
        strike = float(found[6]) / (1000 if len(found[6]) == 8 and "." not in found[6] else 1)
        return found[1], f"20{found[2]}-{found[3]}-{found[4]}", found[5].lower(), strike
    return None


def _sides(table: Table) -> dict[str, dict[Any, str]] | None:
    """Where a row holds a call beside a put: each side's columns, and their plain names."""
    header = list(table.frame.columns)
    banner = [names.squeezed(cell) for row in [*table.titles[-1:], header] for cell in row]
    order = [word[:-1] for word in banner if word in ("calls", "puts")]
    first, second = ("put", "call") if order[:1] == ["put"] else ("call", "put")
    sides: dict[str, dict[Any, str]] = {"call": {}, "put": {}}
    for column in header:
        if names.squeezed(column) in ("calls", "puts"):
            sides[names.squeezed(column)[:-1]][column] = "option_symbol"
        elif f"{column}.1" in header:
            sides[first][column] = sides[second][f"{column}.1"] = column
        elif (found := _SIDE.match(str(column))) and not names.match([column]):
            side, rest = (
                (found[1] or found[4] or found[5]).lower(),
                found[2] or found[3] or found[6],
            )
            sides["call" if side[0] == "c" else "put"][column] = rest
    quoted = (
        names.match(side.values()).keys() & {"bid", "price", "last"} for side in sides.values()
    )
    return sides if all(quoted) else None


def is_chain(table: Table) -> bool:
    """Whether the table needs more than the book reader: it is two-sided, or speaks in symbols."""
    return _sides(table) is not None or not {"kind", "strike"} <= names.match(table.frame).keys()


def _one_a_row(table: Table, notes: list[str]) -> pd.DataFrame:
    """Set aside lines of text among the rows, and part calls from puts."""
    frame, sides = table.frame, _sides(table)
    filled = sum((~is_blank(column)).astype(int) for _, column in frame.items())
    found = names.match(frame.columns)
    remark = np.asarray(filled) <= (1 if frame.shape[1] > 2 else 0)
    if "strike" in found:  # a footer of totals, say
        remark |= (
            is_blank(frame[found["strike"]])
            & (np.asarray(filled) < frame.shape[1] / 2)
            & (sides is not None)
        )
    if remark.any():
        notes.append(f"{remark.sum()} lines among the quotes are text, not contracts")
        lines = frame[remark].astype(str).agg(" ".join, axis=1)
        headings = lines.map(lambda line: next(iter(_DATE.findall(line)), None)).reindex(
            frame.index
        )
        # One dated line at the very end is a footer, not a heading.
        if "expiry" not in found and headings.notna().sum() > int(remark[-1]):
            above = _DATE.findall(" ".join(cell for row in table.titles[-1:] for cell in row))
            frame = frame.assign(expiry=headings.ffill().fillna(above[-1] if above else ""))
        frame = frame[~remark]
    if sides is None:
        return frame.reset_index(drop=True)
    common = [c for c in frame.columns if c not in sides["call"] and c not in sides["put"]]
    halves = [
        frame[[*common, *own]].rename(columns=own).assign(kind=kind) for kind, own in sides.items()
    ]
    both = pd.concat(halves).sort_index(kind="stable").reset_index(drop=True)
    return both.rename(columns={c: "volume" for c in both if names.squeezed(c) == "vol"})


def _from_symbols(frame: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """Fill in the kind, strike and expiry that only the symbols give; and find the root."""
    found = names.match(frame.columns)
    for source in (found[name] for name in ("symbol", "underlying") if name in found):
        parsed = [_from_symbol(text_of(cell)) for cell in frame[source]]
        if any(parsed):
            parts = pd.DataFrame(
                [p or ("",) * 4 for p in parsed], columns=["root", "expiry", "kind", "strike"]
            )
            lacking = [name for name in ("kind", "strike", "expiry") if name not in found]
            return frame.assign(**{name: parts[name] for name in lacking}), parts["root"].max()
    return frame, text_of(frame[found["underlying"]].iloc[0]) if "underlying" in found else ""


def _from_titles(titles: list[list[str]], conventions: Conventions) -> Iterator[tuple[str, Any]]:
    """The spot, previous close and quote date that the lines above the header state."""
    text = " | ".join(" ".join(filter(None, row)) for row in titles)
    number = r"[:=\s]+\$?([+-]?\d[\d.,]*\d|\d)"
    stated = re.search(
        rf"(?i)\b(?:last|spot|underlying|close|index)(?: price| value)?{number}(?![/-]\d)", text
    )
    change = re.search(rf"(?i)\bchange{number}", text)
    values = [stated and stated[1], change and change[1]]
    if not stated and titles and len(titles[0]) > 1:  # a name, the last price and its change
        values = [*titles[0][1:3], None][:2]
    spot, moved = (conventions.number(value or "", "the title's spot") for value in values)
    if spot > 0:
        yield "spot", spot
        if abs(moved) < spot / 2:
            yield "previous_spot", spot - moved
    for found in _DATE.finditer(text):
        if "expir" not in text[: found.start()].rsplit("|", 1)[-1].lower():
            yield "quote_date", found[0]
            break


def _on_one_date(columns: Columns, asked: Any, notes: list[str]) -> tuple[np.ndarray, float | None]:
    """Which rows are of the quote date, and the spot on the file's date before it."""
    everything = np.ones(columns.count, bool)
    if "quote_date" not in columns.sources:
        return everything, None
    days = columns.conventions.dates(columns.frame[columns.sources["quote_date"]], "quote_date")
    days = days.astype("datetime64[D]")
    known = np.unique(days[~np.isnat(days)])
    if len(known) <= 1:
        return everything, None
    day = columns.conventions.date(asked or "", "quote_date").astype("datetime64[D]")
    if day not in known:
        raise ValueError(
            f"the file has {len(known)} quote dates, from {known[0]} to {known[-1]}: "
            "choose one of them with --quote-date"
        )
    notes.append(f"using the {np.sum(days == day):,} rows of {day}, of {columns.count:,}")
    before = days == known[known < day].max() if day > known[0] else ~everything
    spots = columns.number("spot")[before] if "spot" in columns.sources else []
    return (days == day) | np.isnat(days), float(np.nanmedian(spots)) if len(spots) else None


def chain_of(table: Table, given: dict[str, Any], conventions: Conventions) -> pd.DataFrame:
    notes = list(table.notes)
    if table.frame.empty:
        raise ValueError("the file has a header but no quotes")
    frame, root = _from_symbols(_one_a_row(table, notes))
    given = {name: value for name, value in given.items() if value is not None}
    everything = Columns(frame, {}, conventions)
    rows, previous = _on_one_date(everything, given.get("quote_date"), notes)
    stated = dict(_from_titles(table.titles, conventions))
    for name, value in {"previous_spot": previous, **stated}.items():
        if name not in given and name not in everything and value is not None:
            given[name] = value
            if name != "previous_spot":
                notes.append(f"{name} {value}, from the title")
    if "exercise" not in given and "exercise" not in everything:
        root = root or next(
            iter(re.findall(r"^\S+", " ".join(table.titles[0] if table.titles else []))), ""
        )
        index = re.fullmatch(_EUROPEAN_ROOTS, root.upper())
        given["exercise"] = "european" if index else "american"
        why = f"{root} is an index" if index else "nothing marks an index"
        notes.append(f"assumed {given['exercise']} exercise, as {why}; --exercise changes it")

    frame = frame[rows].reset_index(drop=True)
    columns = Columns(frame, given, conventions)
    columns.require(["kind", "strike", "expiry"])
    quote, bid, ask, _ = quotes_of(columns)
    read: dict[str, Any] = {name: columns.label(name) for name in ("kind", "exercise")}
    read |= {"strike": columns.number("strike"), "expiry": columns.years("expiry")}
    read |= {"bid": bid, "ask": ask, "price": quote}
    for name in ("spot", "previous_spot", "rate", "dividend_yield"):
        if name in columns:
            read[name] = columns.number(name, 0.0 if name == "dividend_yield" else None)
    if "quote_date" in columns:
        read["quote_date"] = conventions.dates(columns.cells("quote_date"), "quote_date")
        today = pd.Series(read["quote_date"]).max()
        if today.day_of_week >= 5:
            notes.append(
                f"warning: the quote date {today:%Y-%m-%d} is a {today:%A}; if the quotes are "
                "Friday's, say so with --quote-date"
            )
    if columns.bad.any():
        read[PROBLEM] = columns.problems
    # The vendor's other columns stay, but its own date of expiry and its vol must not shadow ours.
    replaced = {
        source for name, source in columns.sources.items() if name in read and name != "expiry"
    }
    rest = frame.drop(columns=[c for c in frame if c in replaced or c == OVERFLOW])
    rest = rest.rename(
        columns={c: f"{c}_input" for c in rest if names.squeezed(c) in map(names.squeezed, read)}
    )
    ordered = {name: read[name] for name in [*_FIRST, *read] if name in read}
    chain = pd.concat([pd.DataFrame(ordered), rest], axis=1)
    chain.attrs["notes"] = notes
    return chain


def read_chain(
    path: FilePath,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    **given: Any,
) -> pd.DataFrame:
    """Read a vendor's option chain, as one row a contract.

    The first columns are `kind, exercise, spot, strike, expiry, bid, ask, price`, with `expiry` in
    years and `price` the mid unless the file gives one. `frame.attrs["notes"]` lists what was
    assumed. The arguments are as in `read_book`; `quote_date` also picks one of several dates.
    """
    return chain_of(read_table(path, encoding), given, Conventions(decimal, date_order))
