"""The typed table: each column under our name, parsed once, with what is wrong with each row."""

from __future__ import annotations

import copy
import operator
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxtree.core._notes import Flag, Note, note
from jaxtree.io import _definitions as names
from jaxtree.io.columns._parsing import parsed
from jaxtree.io.columns._record import DEFAULT, Record, problems_of
from jaxtree.io.columns._request import Request, TableLayout
from jaxtree.io.formats._cells import Conventions, Moments, is_blank
from jaxtree.io.formats._reader import OVERFLOW

PROBLEM = "problem"  # the column in which `read_book` says what it could not read
_SHOWN_HEADINGS = 40
_OF_SHARES = ("spot", "quantity", "side", "multiplier")  # all that is asked of a row of shares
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
            self._values[name] = parsed(self, name)
        return self._values[name]

    def moments(self, name: str) -> Moments:
        """The dates in a column of dates, or of years and dates."""
        self[name]
        return Moments(self._values[f"{name} clock"], self._values[f"{name} offset"])

    def keep_dates(self, name: str, dates: Moments) -> None:
        self._values |= {f"{name} clock": dates.clock, f"{name} offset": dates.offset}

    def once(self, key: str, names: Iterable[str], work: Callable[[Columns], Any]) -> Any:
        """What `work` finds from some columns, kept until one of those changes."""
        inputs, (before, found) = [self[x] for x in names], self._found.get(key, ([], None))
        if len(before) != len(inputs) or any(map(operator.is_not, before, inputs)):
            self._found[key] = inputs, (found := work(self))
        return found

    def own_moments(self, name: str) -> Moments:
        """The dates in the file's own column, whatever the user has given in their place."""
        key = f"own {name}"
        if f"{key} clock" not in self._values:
            self.keep_dates(key, self.conventions.moments(self.frame[self.sources[name]], name))
        return Moments(self._values[f"{key} clock"], self._values[f"{key} offset"])

    def put(self, name: str, values: Any, rows: Any = True) -> None:
        """Set a column's values, or those of some rows."""
        if isinstance(values, Moments):
            pairs = zip(values, self.moments(name), strict=True)
            self.keep_dates(name, Moments(*(np.where(rows, new, old) for new, old in pairs)))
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
            self.complain(blank & asked, f"{self.shown(name)} is missing")
        return values if default is None else np.where(blank, default, values)

    def shown(self, name: str) -> str:
        source = self.sources.get(name, name)
        return name if names.squeezed(source) == names.squeezed(name) else f"{name} ({source})"

    def fault(self, name: str, rows: np.ndarray, message: str) -> None:
        """What is wrong with these cells. In a value given for all rows, it stops everything."""
        if not rows.any():
            return
        if name in self.given and np.ndim(self.given[name]) == 0:
            raise ValueError(f"{name} " + message.replace("{}", str(self.given[name])))
        self.contradict(
            name, rows, problems_of(f"{self.shown(name)} {message}", self.cells(name), rows)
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

    def today(self, name: str, dated: np.ndarray) -> np.ndarray:
        """The quote dates, which the `dated` rows of `name` need."""
        if "quote_date" not in self:
            raise ValueError(
                f"{name} holds dates, but there is no quote_date to count from: add that column, "
                f"or give {Flag('quote_date', 'YYYY-MM-DD')} or "
                f"{Flag('column', 'HEADING', 'quote_date')}"
            )
        self.used.add("quote_date")
        message = f"{self.shown('quote_date')} is '{{}}', which is not a date"
        self.complain(dated & np.isnat(self["quote_date"]), message, self.cells("quote_date"))
        return self["quote_date"]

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
