"""The one reader: from a table in any layout to the typed table, one contract a row."""

from __future__ import annotations

import collections
import re
from collections.abc import Generator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxtree.io import _definitions as names
from jaxtree.io import _layout as layout
from jaxtree.io import _symbols as symbols
from jaxtree.io import _titles as titles
from jaxtree.io._cells import Conventions, Moments, distinct, is_blank, mapped, text_of, whole_days
from jaxtree.io._columns import PROBLEM, Columns
from jaxtree.io._headings import sources_of
from jaxtree.io._holdings import Sorter, Totals, marks, stated_sizes, totals_of, usual_sizes
from jaxtree.io._reader import AS_JSON, FilePath, Table, read_chunks
from jaxtree.io._vendors import UNKNOWN, is_our_own, vendor_of

SURE_SIZES = "vouched"  # in a frame's attrs: how large its vols and rates are known to be
IMPLIES_YIELD = "implies_yield"  # likewise: whether the yield is to come from parity
PARTS_SETTLEMENTS = "parts_settlements"  # likewise, and in the record of a fit
CHECKED = "checked against the file's own numbers, and agreed: "
BY_PARITY = "but put-call parity gives"
_SAMPLE = 500  # distinct cells, by which a column that is not needed is judged to hold symbols
_FEW = 30  # rows, by which any other column is
_ASIDE = {"text": "of text", "total": "of totals", "cash": "of cash", "bond": "of bonds"}
_ASIDE |= {"future": "of futures", "stock": "of the underlying", "trade": "of past trades"}
_ASIDE |= {"lot": "of lots within a holding"}


class Reading(NamedTuple):
    """What the user says of a file."""

    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    sheet: str | None = None
    columns: Mapping[str, str] | None = None  # our name, and its heading
    units: Mapping[str, str] | None = None
    expiry_time: str | None = None
    words: Mapping[str, str] | None = None  # a label of ours, and the file's words for it
    trust: str | None = None  # the checks whose contradictions are to be only warnings


def _by_underlying(name: str, value: Any) -> dict[str, Any] | None:
    """A value for each underlying, from a mapping or from "ZZX=100,QQZ=40"."""
    if isinstance(value, str) and "=" in value and names.BOOK[name].holds == names.NUMBER:
        pairs = [pair.rpartition("=") for pair in re.split(r"[,;](?=[^,;=]*=)", value)]
        value = {owner.strip(): number for owner, _, number in pairs}
    if not isinstance(value, Mapping):
        return None
    one = pd.DataFrame(index=[0])
    return {str(k): Columns(one, {}, {name: x}, Conventions())[name][0] for k, x in value.items()}


def reprieved(frame: pd.DataFrame) -> pd.DataFrame:
    """Without an earlier reading's verdict by parity, which knew less of the market."""
    if PROBLEM not in frame:
        return frame
    by_parity = mapped(lambda cell: BY_PARITY in str(cell), frame[PROBLEM], bool)
    return frame.assign(**{PROBLEM: frame[PROBLEM].mask(by_parity, "")})


def _heading_of(name: str, frame: pd.DataFrame) -> Any:
    loose = (heading for heading in frame if names.squeezed(heading) == names.squeezed(name))
    return name if name in frame else next(loose, None)


class Reader:
    """It serves one file. The first chunk settles the layout for all the rest."""

    def __init__(self, reading: Reading, given: Mapping[str, Any]):
        for name in given.keys() - names.BOOK.keys():
            raise ValueError(f"{name} is not a column that jaxtree knows")
        for name, unit in (reading.units or {}).items():
            if unit not in names.UNITS.get(name, ()):
                choices = "; ".join(f"{n}={'|'.join(units)}" for n, units in names.UNITS.items())
                raise ValueError(f"{name}={unit} is no unit that jaxtree knows: use {choices}")
        self.reading, self.conventions = reading, Conventions(reading.decimal, reading.date_order)
        given = {name: value for name, value in given.items() if value is not None}
        carry = given.get("dividend_yield")
        self.implies_yield = isinstance(carry, str) and carry.strip().lower() == "implied"
        if self.implies_yield:
            del given["dividend_yield"]
        each = {name: _by_underlying(name, value) for name, value in given.items()}
        self.by_underlying = {name: x for name, x in each.items() if x is not None}
        self.given = {name: x for name, x in given.items() if each[name] is None}
        self.units, self.vendor = dict(reading.units or {}), UNKNOWN
        self.sides: layout.Sides | None = None
        self.sources: dict[str, Any] = {}
        self.sorter: Sorter | None = None
        self.aside: collections.Counter[str] = collections.Counter()
        self.stated: dict[str, Any] = {}  # by titles and footers, for all rows
        self.holds_symbols: set[Any] = set()  # headings
        self.has_sections = False
        self.known = names.with_words(reading.words)
        self.is_plain = False  # whether the headings of a contract's terms are our own
        self.guessed: set[str] = set()  # the columns that only the layout gives
        self.agreed: collections.Counter[str] = collections.Counter()  # by what was checked
        self.totals: Totals | None = None
        self.is_json = False
        self.schedules: dict[str, pd.DataFrame] = {}  # the user's "dividends" and "curve"
        self.terms: dict[str, Any] = {}  # a product's fields, whose columns are for it alone
        self.has_model = False  # which brings its own dividends and curves
        self.parts_settlements: bool | None = False  # of one date; None if the file is to show

    def chunks(self, path: FilePath, size: int | None) -> Generator[Table, None, None]:
        headings = (self.reading.columns or {}).values()
        return read_chunks(path, size, self.reading.encoding, self.reading.sheet, headings)

    def whole(self, path: FilePath) -> Table:
        (table,) = self.chunks(path, None)
        return table

    def _one_a_row(self, table: Table) -> pd.DataFrame:
        frame = table.frame
        if self.sorter is None:
            self.sides = layout.sides_of(list(frame.columns), table.titles)
            self.vendor = vendor_of(frame.columns)
            self.conventions.day_zero = table.day_zero or self.conventions.day_zero
        known = names.match(frame.columns)
        sides = self.sides and {kind: dict(own) for kind, own in self.sides.items()}
        if sides or (
            table.is_file and "symbol" not in known and not {"expiry", "kind"} <= known.keys()
        ):
            marked = layout.remarks(frame, bool(sides))
            plain, frame = frame, layout.with_sections(frame, marked, table.titles, sides)
            self.has_sections |= frame is not plain
            self.guessed = {"kind", "expiry"} - known.keys()
            if self.sides or self.has_sections:
                self.aside["text"] += int(marked.sum())
                frame = frame[~marked]
        if table.is_whole:  # such as the margin in which the headings of sections stood
            nameless = [c for c in frame if re.fullmatch(r"column_\d+", str(c))] * table.is_file
            frame = frame.drop(columns=[c for c in nameless if is_blank(frame[c]).all()])
        return layout.parted(frame, sides) if sides else frame

    def typed(self, table: Table, *, sets_aside: bool = True) -> Columns:
        """Unless it `sets_aside` the rows that are no contract, they stay and fail."""
        frame, first = self._one_a_row(table), self.sorter is None
        if self.sorter is None:
            self.is_json = AS_JSON in table.notes
            self.terms = {name: _heading_of(name, frame) for name in self.terms}
            others = frame.drop(columns=[x for x in self.terms.values() if x is not None])
            self.sources = sources_of(others, self.reading.columns, self.known)
            self.is_plain = all(self.sources.get(n) == n for n in ("kind", "strike", "expiry"))
            self.is_plain &= not (self.guessed or self.sides)
            self.sorter = Sorter(self._name_headings(frame), self.vendor.grouped)
        usual = (heading for name, heading in self.sources.items() if name not in names.EXOTIC)
        self.conventions.learn_numbers(frame[[*dict.fromkeys(usual)]])
        for name in self.sources.keys() & {"expiry", "quote_date"}:
            if not pd.api.types.is_numeric_dtype(cells := frame[self.sources[name]]):
                self.conventions.learn_dates(distinct(cells)[1])
        self.conventions.usual_order = self.vendor.date_order
        told = {*self.given, *self.by_underlying} & {"spot", "dividend_yield", "dividend_times"}
        if told or self.schedules or self.has_model or self.implies_yield:
            frame = reprieved(frame)
        columns = Columns(frame, self.sources, self.given, self.conventions, self.units, self.known)
        columns.terms = {name: x for name, x in self.terms.items() if x is not None}
        self.conventions.learn_numbers(frame[list(columns.terms.values())])
        if first and self._is_another_value(columns):
            del self.sources["market_value"], columns.sources["market_value"]
            columns.reread("market_value", None)
        columns.notes += [*table.notes, *table.frame.attrs.get("notes", ())]
        self.implies_yield |= bool(table.frame.attrs.get(IMPLIES_YIELD))
        columns.is_whole = table.is_whole
        columns.sure_sizes = dict(table.frame.attrs.get(SURE_SIZES, {}))
        if is_our_own(frame.columns):
            ours = {"vol": "iv", "dividend_yield": "dividend_yield"}
            columns.sure_sizes |= {n: np.inf for n, h in ours.items() if self.sources.get(n) == h}
        if not self.terms:
            self._read_symbols(columns, self.sorter.name_headings)
        sorts = self.sorter.sort(columns)
        self.totals = totals_of(columns, sorts) if table.is_whole else None
        if first:
            self._read_titles(columns, table.titles, sorts)
        if not (aside := sorts != "").any():
            return columns
        if not sets_aside:
            columns.linear &= ~aside
            columns.complain(aside, "the row is no contract, but {}", sorts)
            return columns
        self.aside.update(sorts[aside])
        return columns.take(~aside)

    def _name_headings(self, frame: pd.DataFrame) -> list[Any]:
        """Those that may say what a row holds. In a vendor's file, any that starts with symbols."""
        named = [self.sources[n] for n in ("underlying", "symbol") if n in self.sources]
        named += [heading for heading, _ in names.candidates(frame).get("symbol", ())]
        for heading in frame if not self.is_plain and "quantity" in self.sources else ():
            cells = [cell for cell in frame[heading][:_FEW] if isinstance(cell, str)]
            if any(symbols.parsed(text_of(cell)).kind for cell in cells):
                named.append(heading)
        return list(dict.fromkeys(named))

    def _is_another_value(self, columns: Columns) -> bool:
        """A column called just "value" is the market value only if its numbers bear that out."""
        if names.squeezed(self.sources.get("market_value")) != "value":
            return False
        if "market_value" in (self.reading.columns or {}):
            return False
        sizes = stated_sizes(columns)
        known = np.isfinite(sizes) & (sizes > 0)
        return self.is_plain or not 2 * np.sum(usual_sizes(sizes[known]) > 0) >= max(known.sum(), 1)

    def _read_symbols(self, columns: Columns, headings: list[Any]) -> None:
        """Fill in what only the symbols give, and keep the rest to check the other columns by."""
        needed = any(name not in columns.sources for name in ("kind", "strike", "expiry"))
        pending, name = np.ones(columns.count, bool), self.sources.get("underlying")
        for heading in headings:
            codes, cells = distinct(columns.frame[heading])
            sample = cells if needed else cells[:: len(cells) // _SAMPLE + 1]
            if not any(symbols.parsed(text_of(cell)).kind for cell in sample):
                continue
            self.holds_symbols.add(heading)
            found = pd.DataFrame([symbols.parsed(text_of(cell)) for cell in cells])
            parts = {part: found[part].to_numpy()[codes] for part in found}
            rows = pending & (parts["kind"] != "")
            pending &= ~rows
            dates = np.array(found["expiry"].tolist(), "M8[us]")[codes]
            parts["expiry"] = Moments(dates, np.full(columns.count, "NaT", "m8[us]"))
            parts["kind"] = parts["kind"].astype(str)
            for part in ("kind", "strike", "expiry", "multiplier", "root", "venue"):
                is_open = columns.blank(part) | (part in self.guessed - self.given.keys())
                columns.put(
                    part, parts[part], rows & is_open & ~(np.isnat(dates) & (part == "expiry"))
                )
            clues = {name: parts[name] for name in ("kind", "strike", "series")}
            clues |= {"expiry": dates, "month": np.array(found["month"].tolist(), "M8[M]")[codes]}
            clues["text"] = np.array(cells, object)[codes]
            for part, values in clues.items():
                before = columns.clues.get(f"symbol {part}", values)
                columns.clues[f"symbol {part}"] = np.where(rows, values, before)
            if heading == name and "underlying" not in self.given:
                columns.put("underlying", "", parts["kind"] != "")
            if rows.any() and f"'{heading}' as symbols" not in columns.read_as:
                columns.read_as.append(f"'{heading}' as symbols")
        if self.vendor.venue:
            columns.put("venue", self.vendor.venue, columns.blank("venue"))

    def _read_titles(self, columns: Columns, lines: list[list[str]], sorts: np.ndarray) -> None:
        strikes = columns["strike"][columns["strike"] > 0]
        span = (strikes.min(), strikes.max()) if len(strikes) else (0, np.inf)
        self.stated = {**titles.stated(lines, self.conventions, span), "name": titles.name(lines)}
        footers = [list(map(text_of, row)) for row in columns.frame[sorts == "text"].to_numpy()]
        footers = [
            row
            for row in footers
            if re.search("(?i)download|as of|generated|exported", " ".join(row))
        ]
        self.stated["stamp"] = titles.stamp([*lines, *footers])
        if "quote_date" not in columns and "days" in columns:
            expiry, days = columns.moments("expiry").days, columns["days"]
            known = ~np.isnat(expiry) & (days == np.round(days))
            starts = np.unique(expiry[known] - days[known].astype("m8[D]"))
            # Counts of business days, or a mix of conventions, disagree with one another.
            if len(starts) and whole_days(starts[0], starts[-1]) <= (not self.stated["stamp"]):
                self.stated["counted_from"] = starts[0]
        # A chain may list its underlying among its options.
        if (own := (sorts == "stock") & (marks(columns) > 0)).any() if (sorts != "").any() else 0:
            spots = dict(zip(columns["underlying"][own], marks(columns)[own], strict=True))
            self.stated["spots"] = spots

    def last_notes(self) -> list[str]:
        """Those that count the whole file's rows."""
        counts = [f"{count:,} {_ASIDE[sort]}" for sort, count in self.aside.items() if count]
        start = "warning: " * bool(self.aside["bond"]) + "set aside the rows that are no contract: "
        agreed = ", ".join(f"{count:,} {what}" for what, count in self.agreed.items() if count)
        return [start + ", ".join(counts)] * bool(counts) + [CHECKED + agreed] * bool(agreed)


def quotes_of(columns: Columns) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each row's quote (its `price`, else the mid), bid, ask, and "" or why it is no use."""
    sided = "bid" in columns and "ask" in columns
    lone = [name for name in ("price", "mark", "last") if name in columns]
    if not (sided or lone):
        raise columns.lacks("quotes (price, or bid and ask)", "--column price=HEADING")
    bid, ask = columns.get("bid", np.nan), columns.get("ask", np.nan)
    price = columns.get("price" if sided else lone[0], np.nan)
    lacks_ask = (ask == 0) & (bid > 0)
    other = columns.get("mark", np.nan) if (lacks_ask & (columns["mark"] > 0)).any() else np.nan
    quote = np.where(np.isnan(price), np.where(lacks_ask, other, (bid + ask) / 2), price)
    return quote, bid, ask, np.where(lacks_ask & (quote > 0), "", quote_faults(quote, bid, ask))


def quote_faults(quote: np.ndarray, bid: np.ndarray, ask: np.ndarray) -> np.ndarray:
    reasons = np.full(len(quote), "", dtype=object)
    reasons[np.isnan(quote)] = "no_quote"
    reasons[(bid <= 0) | (np.isnan(bid) & np.isnan(quote) & (ask > 0))] = "zero_bid"
    reasons[bid > ask] = "crossed"
    reasons[(ask == 0) & (bid > 0)] = "no_ask"
    return reasons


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
