"""From a table in any layout to the typed table, one contract a row."""

from __future__ import annotations

import copy
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxtree.core._notes import code_of, passed_on
from jaxtree.io import _definitions as names
from jaxtree.io.columns import _symbols as symbols
from jaxtree.io.columns._finding import find_layout, one_a_row
from jaxtree.io.columns._holdings import Sorter, marks, stated_sizes, totals_of, usual_sizes
from jaxtree.io.columns._products import classes_of, mark_products, with_products
from jaxtree.io.columns._record import statuses_of
from jaxtree.io.columns._request import Reading, Request
from jaxtree.io.columns._table import PROBLEM, Columns
from jaxtree.io.columns._vendors import is_our_own
from jaxtree.io.formats import _titles as titles
from jaxtree.io.formats._cells import (
    Conventions,
    Moments,
    distinct,
    is_blank,
    mapped,
    text_of,
    whole_days,
)
from jaxtree.io.formats._patterns import compiled
from jaxtree.io.formats._reader import Table

# A column that `read_book` and `read_chain` add where their numbers alone would be misread later.
SETTLED = "jaxtree_settled"
IMPLIES_YIELD, PARTS_SETTLEMENTS = "implies_yield", "parts_settlements"  # two of its words
GIVES_SPOT = "gives_spot"  # among a frame's `attrs`, if its spot is the user's own
FAILS_PARITY = "fails_parity"  # and one for the rows whose `problem` is a verdict by parity
_SAMPLE = 500  # distinct cells, by which a column that is not needed is judged to hold symbols


def _by_underlying(name: str, value: Any) -> dict[str, Any] | None:
    """A value for each underlying, from a mapping or from "ZZX=100,QQZ=40"."""
    if isinstance(value, str) and "=" in value and names.BOOK[name].holds == names.NUMBER:
        pairs = [pair.rpartition("=") for pair in re.split(r"[,;](?=[^,;=]*=)", value)]
        value = {owner.strip(): number for owner, _, number in pairs}
    if not isinstance(value, Mapping):
        return None
    one = pd.DataFrame(index=[0])
    return {str(k): Columns(one, {}, {name: x}, Conventions())[name][0] for k, x in value.items()}


def without_parity_verdicts(frame: pd.DataFrame) -> pd.DataFrame:
    """Those of an earlier reading, which knew less of the market."""
    if PROBLEM not in frame or SETTLED not in frame:
        return frame
    by_parity = mapped(lambda cell: FAILS_PARITY in str(cell).split(";"), frame[SETTLED], bool)
    return frame.assign(**{PROBLEM: frame[PROBLEM].mask(by_parity, "")})


def with_problems(frame: pd.DataFrame, columns: Columns, settled: list[str]) -> pd.DataFrame:
    """With each row's problem, and what a later reading must know: these words, and its kind."""
    words = np.full(columns.count, ";".join(settled), object)
    if columns.bad.any():
        frame = frame.assign(**{PROBLEM: statuses_of(columns.problems, "")})
        is_by_parity = np.array([code_of(x) == "parity" for x in columns.problems])
        words[is_by_parity] = ";".join([*settled, FAILS_PARITY])
    return frame.assign(**{SETTLED: words}) if (words != "").any() else frame


def request_of(reading: Reading, given: Mapping[str, Any]) -> Request:
    given = dict(given)
    products = classes_of(given.pop("product", None) or ())
    for name in given.keys() - names.BOOK.keys():
        raise ValueError(f"{name} is not a column that jaxtree knows")
    for name, unit in (reading.units or {}).items():
        if unit not in names.UNITS.get(name, ()):
            choices = "; ".join(f"{n}={'|'.join(units)}" for n, units in names.UNITS.items())
            raise ValueError(f"{name}={unit} is no unit that jaxtree knows: use {choices}")
    if reading.symbol_format:
        compiled(reading.symbol_format)
    given = {name: value for name, value in given.items() if value is not None}
    carry = given.get("dividend_yield")
    if implies_yield := isinstance(carry, str) and carry.strip().lower() == "implied":
        del given["dividend_yield"]
    each = {name: _by_underlying(name, value) for name, value in given.items()}
    request = Request(
        reading,
        names.with_words(reading.words),
        given={name: x for name, x in given.items() if each[name] is None},
        by_underlying={name: x for name, x in each.items() if x is not None},
        implies_yield=implies_yield,
    )
    return with_products(request, products)


def settled_in(frame: pd.DataFrame) -> dict[str, float]:
    """The words of its `SETTLED` column, each with any number, as in "vol=6;implies_yield"."""
    cells = distinct(frame[SETTLED])[1] if SETTLED in frame else ()
    found = re.findall(r"(\w+)(?:=(\d+\.?\d*))?", ";".join(map(text_of, cells)))
    return dict(sorted((word, float(size or 0)) for word, size in found))


def _conventions(
    table: Table, frame: pd.DataFrame, headings: Mapping[str, Any], known: Conventions
) -> Conventions:
    """Those `known` so far, with what these cells show."""
    found = copy.deepcopy(known)
    found.day_zero = table.day_zero or found.day_zero
    found.learn_numbers(frame[[*dict.fromkeys(headings.values())]])
    for name in headings.keys() & {"expiry", "quote_date"}:
        if not pd.api.types.is_numeric_dtype(cells := frame[headings[name]]):
            found.learn_dates(distinct(cells)[1])
    return found


def typed(table: Table, request: Request, earlier: Columns | None, sets_aside: bool) -> Columns:
    """A whole table, or the chunk after an `earlier` one.

    Unless it `sets_aside` the rows that are no contract, they stay and fail.
    """
    if earlier is None:
        layout, frame, lines = find_layout(table, request)
        reading, vendor = request.reading, layout.vendor
        known = Conventions(
            reading.decimal, reading.date_order, vendor.date_order, vendor.price_prefix
        )
        units, sorter = reading.units, Sorter(list(layout.name_headings), vendor.grouped)
    else:
        layout, known, units = earlier.layout, earlier.conventions, earlier.units
        (frame, lines), sorter = one_a_row(table, layout.sides), copy.deepcopy(earlier.sorter)
    usual = {name: x for name, x in layout.sources.items() if name not in names.EXOTIC}
    conventions, settled = (
        _conventions(table, frame, usual | dict(layout.terms), known),
        settled_in(frame),
    )
    request = request._replace(implies_yield=request.implies_yield or IMPLIES_YIELD in settled)
    told = {*request.given, *request.by_underlying} & {"spot", "dividend_yield", "dividend_times"}
    if told or request.schedules or request.has_model or request.implies_yield:
        frame = without_parity_verdicts(frame)
    columns = Columns(frame, layout.sources, request.given, conventions, units, request.known)
    columns.request, columns.layout, columns.sorter = request, layout, sorter
    columns.is_whole, columns.done, columns.sure_sizes = table.is_whole, table.done, settled
    columns.notes += [*table.notes, *passed_on(table.frame.attrs.get("notes", ()))]
    if earlier is not None:
        columns.aside, columns.agreed = earlier.aside.copy(), earlier.agreed.copy()
    elif _is_another_value(columns):
        del columns.sources["market_value"]
        columns.reread("market_value", None)
    if is_our_own(frame.columns):
        ours = {"vol": "iv", "dividend_yield": "dividend_yield"}
        columns.sure_sizes |= {n: np.inf for n, h in ours.items() if columns.sources.get(n) == h}
    is_all_one = bool(request.product) and layout.product_heading is None
    if not is_all_one:
        _read_symbols(columns)
    mark_products(columns)
    sorts = sorter.sort(columns)
    if is_all_one:
        columns.products = np.where(columns.linear, "", request.product).astype(object)
    columns.totals = totals_of(columns, sorts) if table.is_whole else None
    if earlier is None:
        stated = _stated(columns, table.titles, sorts)
        columns.layout = layout._replace(sources=dict(columns.sources), stated=stated)
    columns.aside["text"] += lines or 0
    if (aside := sorts != "").any() and sets_aside:
        columns.aside.update(sorts[aside])
        return columns.take(~aside).frozen()
    columns.linear &= ~aside
    columns.complain(aside, "the row is no contract, but {}", sorts)
    return columns.frozen()


def _is_another_value(columns: Columns) -> bool:
    """A column called just "value" is the market value only if its numbers bear that out."""
    if names.squeezed(columns.sources.get("market_value")) != "value":
        return False
    if "market_value" in (columns.request.reading.columns or {}):
        return False
    sizes = stated_sizes(columns)
    known = np.isfinite(sizes) & (sizes > 0)
    return columns.layout.is_plain or not 2 * np.sum(usual_sizes(sizes[known]) > 0) >= max(
        known.sum(), 1
    )


def _read_symbols(columns: Columns) -> None:
    """Fill in what only the symbols give, and keep the rest to check the other columns by."""
    needed = any(name not in columns.sources for name in ("kind", "strike", "expiry"))
    pending, name = np.ones(columns.count, bool), columns.sources.get("underlying")
    pattern = columns.request.reading.symbol_format
    for heading in columns.layout.name_headings:
        codes, cells = distinct(columns.frame[heading])
        sample = cells if needed else cells[:: len(cells) // _SAMPLE + 1]
        if not any(symbols.parsed(text_of(cell), pattern).is_read for cell in sample):
            continue
        columns.holds_symbols.add(heading)
        found = pd.DataFrame([symbols.parsed(text_of(cell), pattern) for cell in cells])
        parts = {part: found[part].to_numpy()[codes] for part in found}
        rows = pending & parts["is_read"]
        # A description may come before the symbol that says where it trades.
        columns.put(
            "venue", parts["venue"], ~pending & (parts["venue"] != "") & columns.blank("venue")
        )
        pending &= ~rows
        dates = np.array(found["expiry"].tolist(), "M8[us]")[codes]
        parts["expiry"] = Moments(dates, np.full(columns.count, "NaT", "m8[us]"))
        parts["kind"] = parts["kind"].astype(str)
        for part in ("kind", "strike", "expiry", "multiplier", "root", "venue"):
            is_open = columns.blank(part) | (part in columns.layout.guessed - columns.given.keys())
            if pattern and part in ("kind", "strike"):  # which it need not have
                is_open &= found[part].replace("", None).notna().to_numpy()[codes]
            columns.put(part, parts[part], rows & is_open & ~(np.isnat(dates) & (part == "expiry")))
        clues = {name: parts[name] for name in ("kind", "strike", "series")}
        clues |= {"expiry": dates, "month": np.array(found["month"].tolist(), "M8[M]")[codes]}
        clues["text"] = np.array(cells, object)[codes]
        for part, values in clues.items():
            before = columns.clues.get(f"symbol {part}", values)
            columns.clues[f"symbol {part}"] = np.where(rows, values, before)
        if heading == name and "underlying" not in columns.given:
            columns.put("underlying", "", parts["is_read"])
        if rows.any() and f"'{heading}' as symbols" not in columns.read_as:
            columns.read_as.append(f"'{heading}' as symbols")
    if columns.layout.vendor.venue:
        columns.put("venue", columns.layout.vendor.venue, columns.blank("venue"))


def _stated(columns: Columns, lines: list[list[str]], sorts: np.ndarray) -> dict[str, Any]:
    strikes = columns["strike"][columns["strike"] > 0]
    span = (strikes.min(), strikes.max()) if len(strikes) else (0, np.inf)
    stated: dict[str, Any] = {
        **titles.stated(lines, columns.conventions, span),
        "name": titles.name(lines),
    }
    footers = [list(map(text_of, row)) for row in columns.frame[sorts == "text"].to_numpy()]
    footers = [
        row for row in footers if re.search("(?i)download|as of|generated|exported", " ".join(row))
    ]
    stated["stamp"] = titles.stamp([*lines, *footers])
    if "quote_date" not in columns and "days" in columns:
        expiry, days = columns.moments("expiry").days, columns["days"]
        known = ~np.isnat(expiry) & (days == np.round(days))
        starts = np.unique(expiry[known] - days[known].astype("m8[D]"))
        # Counts of business days, or a mix of conventions, disagree with one another.
        if len(starts) and whole_days(starts[0], starts[-1]) <= (not stated["stamp"]):
            stated["counted_from"] = starts[0]
    # A chain may list its underlying among its options.
    if (own := (sorts == "stock") & (marks(columns) > 0)).any() if (sorts != "").any() else 0:
        spots = dict(zip(columns["underlying"][own], marks(columns)[own], strict=True))
        stated["spots"] = spots
    return stated


def tidied(frame: pd.DataFrame, conventions: Conventions, *, typed: bool) -> pd.DataFrame:
    """Text columns of numbers as numbers: all if `typed`, else those with decimal commas."""
    if not typed and not conventions.decimal_commas:
        return frame
    changes = {}
    for name, source in names.match(frame.columns).items():
        if names.BOOK[name].holds in (names.NUMBER, names.TIME) and frame[source].dtype == object:
            try:
                values = conventions.numbers(frame[source], name)
            except ValueError:  # in a column that was not needed
                continue
            if np.array_equal(np.isnan(values), is_blank(frame[source])) and "%" not in str(source):
                changes[source] = values
    return frame.assign(**changes)
