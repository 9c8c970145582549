"""The typed table: each column under our name, parsed once, with what is wrong with each row."""

from __future__ import annotations

import copy
import operator
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxtree.contracts._calendar import time_of, years_to_events
from jaxtree.core._notes import Flag, Note, note, warning
from jaxtree.io import _definitions as names
from jaxtree.io.columns._exchanges import listing
from jaxtree.io.columns._record import DEFAULT, Record, problems_of
from jaxtree.io.columns._request import Request, TableLayout
from jaxtree.io.formats._cells import (
    NO_DATE,
    Conventions,
    Moments,
    distinct,
    is_blank,
    mapped,
    month_of,
    name_of,
    text_of,
    years_between,
)
from jaxtree.io.formats._reader import OVERFLOW

PROBLEM = "problem"  # the column in which `read_book` says what it could not read
_LONGEST_EXPIRY = 100.0  # years; beyond it a number is a date, or a count of days
_MANY = 5  # cells, from which a column can show that all of it is in percent
_SHOWN_HEADINGS = 40
_OF_SHARES = ("spot", "quantity", "side", "multiplier")  # all that is asked of a row of shares
_OBSERVED = ("dates", "exercise_times", "barrier_times", "fixing_times")  # at the close
_OF_OPTIONS = ("kind", "strike", "exercise")  # and what is not asked of a product


class Columns(Record):
    """A cell's fault fails its row only once its column is asked for by `get`.

    `table[name]` gives the values as they are, with NaN or "" where there are none. What we work
    out ourselves goes in by `put`, and meets none of the guesses that typed text does.
    """

    request, layout = Request(), TableLayout()
    sorter: Any = None  # which knows the section that the next chunk starts in
    totals: Any = None
    done = 1.0  # about the share of its file that is read

    def __init__(
        self,
        frame: pd.DataFrame,
        sources: Mapping[str, Any],
        given: Mapping[str, Any],
        conventions: Conventions,
        units: Mapping[str, str] | None = None,
        known: names.Known = names.BOOK,
    ):
        super().__init__(len(frame))
        self.frame, self.sources, self.known = frame, dict(sources), known
        self.given = {name: value for name, value in given.items() if value is not None}
        self.conventions, self.units = conventions, dict(units or {})
        self.sure_sizes: dict[str, float] = {}  # sizes up to which a number is no percentage
        self.linear = np.zeros(self.count, bool)  # rows of shares or futures
        self.products = np.full(self.count, "", object)  # the name of each row's, if it is one
        self.is_whole, self.selected = True, False  # of its file; and if it is one date of several
        self.used: set[str] = set()
        self.read_as: list[str] = []  # for the note, besides the columns that are used
        self._values: dict[str, np.ndarray] = {}
        self._faults: dict[str, np.ndarray] = {}
        self._refusals: dict[str, str] = {}
        self._found: dict[str, tuple[list[np.ndarray], Any]] = {}
        self._ours: set[str] = set()
        self.ignored: dict[str, np.ndarray] = {}  # the rows in which a column does not count
        # What else is known of each row, such as its symbol's terms, by which to check it.
        self.clues: dict[str, np.ndarray] = {}
        self.holds_symbols: set[Any] = set()  # headings
        if OVERFLOW in frame:
            self.complain(~is_blank(frame[OVERFLOW]), "the row has more cells than the header")
        if PROBLEM in frame:
            self.complain(~is_blank(frame[PROBLEM]), "{}", frame[PROBLEM])

    def __contains__(self, name: str) -> bool:
        return name in self.given or name in self.sources or name in self._ours

    def take(self, rows: np.ndarray) -> Columns:
        """The table of the rows that are marked."""
        part = copy.copy(self)
        part.frame, part.count = self.frame[rows], int(rows.sum())
        part.given = {n: np.asarray(x)[rows] if np.ndim(x) else x for n, x in self.given.items()}
        for name in ("problems", "bad", "linear", "products"):
            vars(part)[name] = vars(self)[name][rows]
        part._found = {}  # noqa: SLF001
        for name in ("_values", "_faults", "ignored", "clues"):
            vars(part)[name] = {key: x[rows] for key, x in vars(self)[name].items()}
        return part

    def doubt(self, columns: Iterable[str], message: str) -> None:
        """Refuse the table as soon as one of these columns is asked for."""
        self._refusals |= dict.fromkeys(columns, message)

    def adopt(self, name: str, heading: Any) -> None:
        """Take a column from a heading that nothing had claimed."""
        self.sources[name] = heading
        self.used.add(name)
        for key in (f"own {name} clock", f"own {name} offset"):
            self._values.pop(key, None)
        self.reread(name, None)
        self.credits = [each for each in self.credits if each[0] != name]

    def lacks(self, what: str, remedy: str) -> ValueError:
        headings = [str(heading)[:40] for heading in self.frame.columns if heading != OVERFLOW]
        listed = ", ".join(headings[:_SHOWN_HEADINGS]) + " ..." * (len(headings) > _SHOWN_HEADINGS)
        message = f"there is no column for {what}: add it, or give {remedy}"
        return ValueError(message + f". The headings are: {listed}" * bool(headings))

    def _price_first(self) -> str:
        """A statement with no price lacks all that its marks would give, so that comes first."""
        if "quantity" not in self or any(x in self for x in (*names.QUOTES, "market_value", "vol")):
            return ""
        spare = [x for x in self.frame.columns if x not in self.sources.values()]
        heading = next((x for x in spare if re.search("(?i)price|mark|last|px", str(x))), None)
        return (
            ""
            if heading is None
            else f"{Flag('column', heading, 'price')} if those are the marks, or "
        )

    def require(self, needed: Iterable[str]) -> None:
        if missing := [name for name in needed if name not in self]:
            flags = " ".join(str(Flag(name, "VALUE")) for name in missing)
            remedy = f"{flags} or {Flag('column', 'HEADING', missing[0])}"
            if {"kind", "strike"} & set(missing) and self.layout.name_headings:
                remedy = f"{Flag('symbol_format', 'PATTERN')} if the symbols say, or {remedy}"
            raise self.lacks(", ".join(missing), self._price_first() + remedy)

    def ignore(self, name: str, rows: np.ndarray) -> None:
        """Take these rows' cells for blank."""
        if rows.any():
            self.ignored[name] = rows
            self.reread(name, None)

    def cells(self, name: str) -> pd.Series:
        cells = self._all_cells(name)
        return cells.astype(object).mask(self.ignored[name], "") if name in self.ignored else cells

    def _all_cells(self, name: str) -> pd.Series:
        value = self.given.get(name, "")
        if np.ndim(value):
            return pd.Series(list(value))
        if name in self.given or name not in self.sources:
            return pd.Series(pd.Categorical.from_codes(np.zeros(self.count, int), [value]))
        source = self.sources[name]
        twin = f"{source}.1"
        is_open = twin in self.frame and name not in (self.request.reading.columns or {})
        if is_open and not self.frame[twin].equals(self.frame[source]):
            raise ValueError(
                f"two different columns are called {source}: give {Flag('column', source, name)} "
                f"for the first, or {Flag('column', twin, name)} for the second"
            )
        return self.frame[source]

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._values:
            self._values[name] = self._parsed(name)
        return self._values[name]

    def moments(self, name: str) -> Moments:
        """The dates in a column of dates, or of years and dates."""
        self[name]
        return Moments(self._values[f"{name} clock"], self._values[f"{name} offset"])

    def once(self, key: str, names: Iterable[str], work: Callable[[Columns], Any]) -> Any:
        """What `work` finds from some columns, kept until one of those changes."""
        inputs, (before, found) = [self[x] for x in names], self._found.get(key, ([], None))
        if len(before) != len(inputs) or any(map(operator.is_not, before, inputs)):
            self._found[key] = inputs, (found := work(self))
        return found

    def own_moments(self, name: str) -> Moments:
        """The dates in the file's own column, whatever the user has given in their place."""
        keys = f"own {name} clock", f"own {name} offset"
        if keys[0] not in self._values:
            found = self.conventions.moments(self.frame[self.sources[name]], name)
            self._values |= dict(zip(keys, found, strict=True))
        return Moments(self._values[keys[0]], self._values[keys[1]])

    def put(self, name: str, values: Any, rows: Any = True) -> None:
        """Set a column's values, or those of some rows."""
        if isinstance(values, Moments):
            for part, new, old in zip(values._fields, values, self.moments(name), strict=True):
                self._values[f"{name} {part}"] = np.where(rows, new, old)
            values = values.clock if self.known[name].holds == names.DATE else self[name]
        self._values[name] = np.where(rows, values, self[name])
        if name in self._faults:
            self._faults[name] = np.where(rows, "", self._faults[name])
        if np.any(rows):
            self._ours.add(name)

    def reread(self, name: str, unit: str | None) -> None:
        """Forget what was parsed of a column, which may be in another `unit`."""
        self.units |= {name: unit} if unit else {}
        for kept in (self._values, self._faults, self._refusals):
            kept.pop(name, None)

    def blank(self, name: str) -> np.ndarray:
        """Which rows say nothing in this column, as against something unreadable."""
        if name not in self:
            return np.ones(self.count, bool)
        values = self[name]
        if self.known[name].holds in (names.NUMBERS, names.TIMES):
            return is_blank(self.cells(name))
        blank = values == "" if values.dtype.kind in "OU" else pd.isna(values)
        if self.known[name].holds == names.TIME:
            blank &= np.isnat(self.moments(name).clock)
        return blank & (self._faults[name] == "") if name in self._faults else blank

    def get(self, name: str, default: Any = None) -> np.ndarray:
        """The values. Blank cells get `default`, and fail their rows if there is none."""
        values, asked = self[name], True if name in _OF_SHARES else ~self.linear
        asked = asked & (self.products == "") if name in _OF_OPTIONS else asked
        self.used.add(name)
        if name in self._refusals:
            self.refuse(self._refusals[name])
        if name in self._faults:
            self.complain((self._faults[name] != "") & asked, "{}", self._faults[name])
        if self.known[name].holds in (names.NUMBERS, names.TIMES):
            return values.copy()
        if not (blank := self.blank(name)).any():
            return values
        if default is None:
            self.complain(blank & asked, f"{self._shown(name)} is missing")
        return values if default is None else np.where(blank, default, values)

    def _shown(self, name: str) -> str:
        source = self.sources.get(name, name)
        return name if names.squeezed(source) == names.squeezed(name) else f"{name} ({source})"

    def fault(self, name: str, rows: np.ndarray, message: str) -> None:
        """What is wrong with these cells. In a value given for all rows, it stops everything."""
        if not rows.any():
            return
        if name in self.given and np.ndim(self.given[name]) == 0:
            raise ValueError(f"{name} " + message.replace("{}", str(self.given[name])))
        self.contradict(
            name, rows, problems_of(f"{self._shown(name)} {message}", self.cells(name), rows)
        )

    def contradict(self, name: str, rows: np.ndarray, messages: Any) -> None:
        """Fail these rows, each with its message, once this column is asked for."""
        faults = self._faults.get(name, np.full(self.count, "", dtype=object)).copy()
        self._faults[name] = faults
        faults[rows] = np.where(faults[rows] == "", np.array(messages, object), faults[rows])

    def is_changed(self, name: str) -> bool:
        return name in self._ours

    def faulty(self, name: str) -> np.ndarray:
        return self._faults[name] != "" if name in self._faults else np.zeros(self.count, bool)

    def _parsed(self, name: str) -> np.ndarray:
        column, cells = self.known[name], self.cells(name)
        if column.holds == names.TEXT and not (name in self.given or name in self.sources):
            return np.full(self.count, "", object)
        if column.holds == names.TEXT:
            return mapped(name_of if name == "underlying" else text_of, cells)
        if column.holds in (names.NUMBERS, names.TIMES):
            return self._lists(name, cells)
        if column.holds == names.LABEL:
            values = mapped(column.label_of, cells, f"U{max(map(len, column.labels))}")
            lost = values == ""
        elif column.holds == names.NUMBER:
            values = self._numbers(name, cells)
            lost = np.isnan(values)
        else:
            values, lost = self._times(name, cells)
        if lost.any() and (name in self.given or name in self.sources):
            lost[lost] = ~is_blank(cells[lost])
            what = "call or put" if name == "kind" else " or ".join(column.labels) or column.holds
            what += (
                f"; {Flag('word', 'WORD', 'call')} {Flag('word', 'WORD', 'put')} teaches others"
                * (name == "kind")
            )
            self.fault(name, lost, f"is '{{}}', which is not {what}")
        return values

    def _numbers(self, name: str, cells: pd.Series) -> np.ndarray:
        from_file = name not in self.given
        values = (self.conventions if from_file else Conventions()).numbers(cells, name)
        subject = "price" if name in names.QUOTES else name
        unit, limits = self.units.get(subject) if from_file else None, self.known[name].percent
        if limits is None:
            return values * names.UNITS[subject][unit] if unit else values
        if unit is None and from_file and "%" in str(self.sources.get(name)):
            unit = "percent"
        one, typical = (max(limit, self.sure_sizes.get(name, 0) * from_file) for limit in limits)
        if unit == "decimal" or not (unit or (np.abs(values) > typical).any()):
            return values
        bare = mapped(lambda cell: "%" not in str(cell), cells, bool) & ~np.isnan(values)
        if unit:
            return np.where(bare, values / 100, values)
        words = (
            "like a percentage: write it as a decimal, or with %, or give "
            f"{Flag('unit', 'percent', name)}"
        )
        self.fault(name, bare & (np.abs(values) > one), f"is {{}}, which looks {words}")
        if bare.sum() >= _MANY and np.mean(np.abs(values[bare]) > typical) > 0.75:
            self._refusals[name] = f"all of {self._shown(name)} looks {words}"
        return values

    def _times(self, name: str, cells: pd.Series) -> tuple[np.ndarray, np.ndarray]:
        """A column of dates; or the years in one that may have both. And where it has neither."""
        values, only_dates = np.full(self.count, np.nan), self.known[name].holds == names.DATE
        if cells.dtype.kind != "M" and not only_dates:
            values = self.conventions.numbers(cells, name)
        clock, offset = np.full(self.count, NO_DATE), np.full(self.count, "NaT", "m8[us]")
        if only_dates and name in self.sources.keys() - self.given.keys():
            clock, offset = self.own_moments(name)
        elif (maybe := ~(values <= _LONGEST_EXPIRY)).any():
            clock[maybe], offset[maybe] = self.conventions.moments(cells[maybe], name)
        self._values |= {f"{name} clock": clock, f"{name} offset": offset}
        if only_dates:
            return clock, np.isnat(clock)
        dated = ~np.isnat(clock)
        if name == "expiry" and (maybe := maybe & ~dated).any():
            months = np.full(self.count, "NaT", "M8[M]")
            months[maybe] = mapped(month_of, cells[maybe], "M8[M]")
            self.clues["month"], dated = months, dated | ~np.isnat(months)
        values[dated] = np.nan
        return self._in_years(name, values), np.isnan(values) & ~dated

    def _in_years(self, name: str, values: np.ndarray) -> np.ndarray:
        heading = "" if name in self.given else str(self.sources.get(name, "")).lower()
        said = re.search(r"(?<![a-z])(year|month|day)s?(?![a-z])", heading)
        unit = (heading and self.units.get(name)) or (said and said[1] + "s")
        if unit:
            return values * names.UNITS["expiry"][unit]
        remedy = f"give years or a date, or {Flag('unit', 'days', 'expiry')}"
        self.fault(
            name, values > _LONGEST_EXPIRY, f"is {{}} years, which looks like days: {remedy}"
        )
        found = values[~np.isnan(values)]
        if heading and len(found) and (np.all(found == np.round(found)) or np.median(found) > 5):
            most = f"{self._shown(name)} runs to {found.max():g}"
            if found.max() > _LONGEST_EXPIRY:
                self._refusals[name] = f"{most}, so all of it looks like days: {remedy}"
            elif found.max() > 10:
                self.note(
                    warning(
                        "long expiries",
                        "{most}, and is taken as years; else give {}",
                        Flag("unit", "days", "expiry"),
                        most=most,
                    )
                )
        return values

    def today(self, name: str, dated: np.ndarray) -> np.ndarray:
        """The quote dates, which the `dated` rows of `name` need."""
        if "quote_date" not in self:
            raise ValueError(
                f"{name} holds dates, but there is no quote_date to count from: add that column, "
                f"or give {Flag('quote_date', 'YYYY-MM-DD')} or "
                f"{Flag('column', 'HEADING', 'quote_date')}"
            )
        self.used.add("quote_date")
        message = f"{self._shown('quote_date')} is '{{}}', which is not a date"
        self.complain(dated & np.isnat(self["quote_date"]), message, self.cells("quote_date"))
        return self["quote_date"]

    def _lists(self, name: str, column: pd.Series) -> np.ndarray:
        """Cells of several entries, separated by semicolons or bars. Times may be dates."""
        codes, cells = distinct(column)
        split = [[p.strip() for p in re.split(r"[;|]", text_of(c)) if p.strip()] for c in cells]
        values = np.empty(len(cells), object)
        for code, parts in enumerate(split):
            values[code] = np.array([self.conventions.number(p, name) for p in parts])
        rows, unread = values[codes], np.array([np.isnan(v).any() for v in values])[codes]
        if self.known[name].holds == names.TIMES:
            dated = np.array([not np.all(v <= _LONGEST_EXPIRY) for v in values])
            chosen = np.flatnonzero(dated)
            parts = pd.Series([part for code in chosen for part in split[code]], dtype=object)
            ends = np.cumsum([len(split[code]) for code in chosen], dtype=int)
            found = np.split(self.conventions.moments(parts, name).clock, ends)[:-1]
            dates = dict(zip(chosen, found, strict=True))
            if any(not np.isnat(found).all() for found in dates.values()):
                today = self.today(name, dated[codes])
                for row in np.flatnonzero(dated[codes]):
                    rows[row] = years_between(today[row], dates[codes[row]])
                    if name in _OBSERVED and today[row] != today[row].astype("M8[D]"):
                        rows[row] = self._years_to_closes(row, today[row], dates[codes[row]])
                    if name == "event_times":
                        close = self.request.close or listing(self["underlying"][row], "").close
                        rows[row] = years_to_events(today[row], dates[codes[row]], close)
                    unread[row] = np.isnan(rows[row]).any()
        self.fault(name, unread, f"is '{{}}', which is not {self.known[name].holds}")
        return rows

    def _years_to_closes(self, row: Any, now: np.datetime64, dates: np.ndarray) -> np.ndarray:
        """From a time of day, a bare date is observed when an option on that day would expire."""
        hour = self.request.reading.expiry_time or listing(self["underlying"][row], "").close
        is_bare = dates == dates.astype("M8[D]")
        return (dates + is_bare * time_of(hour) - now) / np.timedelta64(365, "D")

    def all_notes(self) -> list[Note]:
        """What was taken from where; what was only a default; and then the other remarks."""
        taken = [
            f"'{source}' as {name}"
            for name, source in self.sources.items()
            if name in self.used - self.given.keys()
            and names.squeezed(source) != names.squeezed(name)
        ]
        found = [words for _, source, words in self.credits if source != DEFAULT]
        parts = [("read", self.read_as + taken), ("took", found)]
        said = "; ".join(f"{verb} {', '.join(items)}" for verb, items in parts if items)
        defaults = ", ".join(words for _, source, words in self.credits if source == DEFAULT)
        notes = [note("read", "{said}", said=said)] * bool(said)
        if defaults:
            words = "assumed {defaults}; these are only defaults"
            notes.append(note("defaults", words, defaults=defaults))
        return list(dict.fromkeys([*notes, *self.notes]))
