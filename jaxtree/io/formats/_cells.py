"""From cells as people type them to numbers, dates and labels. Each distinct cell is read once."""

from __future__ import annotations

import contextlib
import dataclasses
import datetime as dt
import math
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from dateutil import parser as date_parser
from dateutil import tz

from jaxtree.core._notes import Flag
from jaxtree.io.formats._patterns import MONTHS

_MISSING = {"", "-", "--", "\u2014", *"na n/a <na> <empty> nan nat null none unch".split()}  # noqa: SIM905
_NUMBER = re.compile(r"([+-]?)([\d.,]*\d[\d.,]*)((?:e[+-]?\d+)?)(%?)")
_NUMERIC_DATE = re.compile(r"(\d{1,2})([/.-]) ?(\d{1,2})\2 ?(\d{4}|\d{2})(?!\d)(.*)")
_ISO = re.compile(r"(?a)\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(Z|[+-]\d\d:?\d\d)?)?")
_DAYS, _SECONDS = "a spreadsheet's count of days", "Unix time"
NO_DATE = np.datetime64("NaT", "us")
_ZONES = {
    f"{letter}{season}T": f"America/{city}"
    for letter, city in {"E": "New_York", "C": "Chicago", "P": "Los_Angeles"}.items()
    for season in ("", "S", "D")
}


class Moments(NamedTuple):
    """Dates, each with any time of day as its writer's clock showed it."""

    clock: np.ndarray
    offset: np.ndarray  # that clock less UTC; NaT where no zone was given

    @property
    def days(self) -> np.ndarray:
        return self.clock.astype("datetime64[D]")

    @property
    def timed(self) -> np.ndarray:
        """Midnight is how a bare date is stored, so it is no time of day."""
        return self.clock > self.days


def _zone(name: str | None, seconds: int | None) -> Any:
    if seconds is not None:
        return tz.tzoffset(name, seconds)
    return tz.gettz(_ZONES[name]) if name in _ZONES else None


def _trimmed(cell: Any) -> str:
    text = unicodedata.normalize("NFKC", str(cell)).replace("\u2212", "-").replace("\u2013", "-")
    return re.sub(r'^="(.*)"$', r"\1", text.strip().strip("\u200b\u200e\ufeff")).lstrip("'")


def text_of(cell: Any) -> str:
    """A cell as plain, trimmed text; "" if it is one of the usual ways to say nothing."""
    return "" if (text := _trimmed(cell)).lower() in _MISSING else text


def name_of(cell: Any) -> str:
    """As `text_of`, but a word stays a word: NA and NAN are tickers."""
    return text if isinstance(cell, str) and (text := _trimmed(cell)).isalpha() else text_of(cell)


def distinct(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Each row's place in a list of the distinct cells."""
    try:
        codes, cells = pd.factorize(column)
    except (TypeError, NotImplementedError):  # cells that are lists or records
        codes, cells = pd.factorize(column.astype(object).map(_joined))
    return np.where(codes < 0, len(cells), codes), [*cells, ""]


def _joined(cell: Any) -> Any:
    if isinstance(cell, list | tuple | np.ndarray):
        return ";".join(map(str, cell))
    return str(cell) if isinstance(cell, dict | set) else cell


def _split_number(cell: Any) -> tuple[str, ...] | None:
    text = re.sub(r"[\s'\u2019$\u20ac\u00a3\u00a5\u20b9]|usd|eur|gbp", "", text_of(cell).lower())
    text = re.sub(r"^\((.*)\)$|^([^-]+)-$", lambda m: "-" + (m[1] or m[2] or ""), text)
    found = _NUMBER.fullmatch(text)
    return found.groups() if found else None


def _readings(digits: str) -> dict[str, str]:
    """The digits without grouping, for each decimal mark under which they make sense."""
    readings = {}
    for mark, group in (".,", ",."):
        whole, _, fraction = digits.partition(mark)
        grouped = re.fullmatch(rf"[1-9]\d{{0,2}}([{group}]\d{{2,3}})*[{group}]\d{{3}}", whole)
        if (grouped or not whole or whole.isdigit()) and (not fraction or fraction.isdigit()):
            readings[mark] = f"{whole.replace(group, '')}.{fraction}"
    return readings


def _marks_shown(cells: Iterable[Any]) -> set[str]:
    """The decimal marks that some cell leaves no doubt about."""
    split = (_split_number(cell) for cell in cells if isinstance(cell, str))
    readings = (_readings(parts[1]) for parts in split if parts)
    return {next(iter(found)) for found in readings if len(found) == 1}


def _in_words(text: str) -> str:
    """A date in no fixed format, as ISO 8601; "" if it is none."""
    if not text or ((parts := _split_number(text)) and _readings(parts[1])):
        return ""
    text = re.sub(r"(\d+)\s*\u5e74\s*(\d+)\s*\u6708\s*(\d+)\s*\u65e5", r"\1-\2-\3", text)
    # A date that depends on these defaults lacks its day, month or year.
    defaults = dt.datetime(2000, 1, 1), dt.datetime(2004, 3, 2)
    with contextlib.suppress(ValueError, OverflowError), warnings.catch_warnings(action="ignore"):
        one, other = (date_parser.parse(text, default=x, tzinfos=_zone) for x in defaults)
        return one.isoformat() if one == other else ""
    return ""


@dataclasses.dataclass
class Conventions:
    """How one file writes numbers and dates: as told, or as its own cells show."""

    decimal: str | None = None
    date_order: str | None = None
    usual_order: str | None = None  # the vendor's, where the dates leave it open
    price_prefix: str = ""  # with which the vendor marks some prices
    day_zero: dt.datetime = dt.datetime(1899, 12, 30)  # of a spreadsheet's count of days
    _marks: set[str] = dataclasses.field(default_factory=set)
    _orders: set[str] = dataclasses.field(default_factory=set)

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal is {self.decimal!r}: use '.' or ','")
        if self.date_order not in (None, "mdy", "dmy"):
            raise ValueError(f"date_order is {self.date_order!r}: use 'mdy' or 'dmy'")

    @property
    def decimal_commas(self) -> bool:
        return self.decimal == "," or "," in self._marks

    def learn_numbers(self, frame: pd.DataFrame) -> None:
        for _, column in frame.head(500).items():
            if not pd.api.types.is_numeric_dtype(column):
                self._marks |= _marks_shown(distinct(column)[1])

    def learn_dates(self, cells: Iterable[Any]) -> None:
        for cell in cells:
            if isinstance(cell, str) and (found := _NUMERIC_DATE.match(text_of(cell))):
                first, second = int(found[1]), int(found[3])
                if first <= 12 < second <= 31:
                    self._orders.add("mdy")
                elif second <= 12 < first <= 31:
                    self._orders.add("dmy")

    def number(self, cell: Any, name: str, marks: set[str] | None = None) -> float:
        """NaN if the cell is empty or no number."""
        if isinstance(cell, int | float | np.number) and not isinstance(cell, bool):
            return float(cell)
        if name == "days":  # as "60d"
            cell = re.sub(r"(?i)(?<=\d) ?d(ays?)?$", "", str(cell))
        if self.price_prefix and name in ("last", "mark", "price", "spot"):
            cell = str(cell).removeprefix(self.price_prefix)
        if (parts := _split_number(cell)) is None:
            return math.inf if text_of(cell).lower() in ("inf", "infinity") else math.nan
        sign, digits, exponent, percent = parts
        readings = _readings(digits)
        marks = {self.decimal} if self.decimal else marks or self._marks
        if self.decimal or (len(readings) == 2 and len(marks) == 1):
            readings = {mark: text for mark, text in readings.items() if mark in marks}
        elif len(readings) == 2 and ("," in digits or ("." in digits and marks)):
            raise ValueError(
                f"{name} is {cell!r}, and nothing shows whether that mark is decimal or groups "
                f"thousands: say which with {Flag('decimal', '.')} or {Flag('decimal', ',')}"
            )
        if not readings:
            return math.nan
        power = int(exponent[1:] or 0) - (2 if percent else 0)
        return float(f"{sign}0{next(iter(readings.values()))}0e{power}")

    def numbers(self, column: pd.Series, name: str) -> np.ndarray:
        if pd.api.types.is_numeric_dtype(column):
            return column.to_numpy(dtype=float, na_value=np.nan, copy=True)
        codes, cells = distinct(column)
        if not self.decimal_commas:
            try:  # most columns are plain
                if not any("_" in cell for cell in cells):
                    return np.array([cell or "nan" for cell in cells], dtype=float)[codes]
            except (TypeError, ValueError):
                pass
        marks = _marks_shown(cells)
        return np.array([self.number(cell, name, marks) for cell in cells])[codes]

    def _format_of(self, cell: Any, name: str) -> tuple[str, str]:
        """The format of a date, with any zone after a bar; and the text that is in that format."""
        text = text_of(cell).replace("@", " ")
        if re.fullmatch(r"[2-7]\d{4}(\.\d*)?", text):
            return _DAYS, text
        if found := re.fullmatch(r"([12]\d{9})((?:\d{3}){0,3})(\.\d*)?", text):
            return _SECONDS, found[1]
        if re.fullmatch(r"(19|2\d)\d{6}(\.0)?", text):
            return "%Y%m%d", text[:8]
        if found := _NUMERIC_DATE.match(text):
            order = self._order(text, name, int(found[1]), int(found[3]), found[2])
            form = f"%{order[0]} %{order[1]} %{'Y' if len(found[4]) > 2 else 'y'}"
            day, hour = " ".join(found.group(1, 3, 4)), found[5]
            if re.fullmatch(r"( \d\d?(:\d\d){1,2})?", hour):
                return form + ("", " %H:%M", " %H:%M:%S")[hour.count(":")], day + hour
            try:
                text = f"{dt.datetime.strptime(day, form):%F}{hour}"
            except ValueError:
                return "", ""
        found = _ISO.fullmatch(text) or _ISO.fullmatch(text := _in_words(text))
        return (f"ISO8601|{found[1] or ''}", text) if found else ("", "")

    def moments(self, column: pd.Series, name: str) -> Moments:
        """The clock is NaT where a cell is empty or no date."""
        codes, cells = distinct(column)
        self.learn_dates(cells)
        forms, texts = np.array([self._format_of(cell, name) for cell in cells], object).T
        clock, utc = np.full((2, len(cells)), NO_DATE)
        for form in set(forms) - {""}:
            some = texts[rows := forms == form]
            if form in (_DAYS, _SECONDS):
                seconds = np.round(some.astype(float) * (86400 if form == _DAYS else 1))
                zero = self.day_zero if form == _DAYS else "unix"
                found = pd.to_datetime(seconds, unit="s", origin=zero, utc=form == _SECONDS)
            else:
                found = pd.to_datetime(some, format=form.partition("|")[0], errors="coerce")
            clock[rows] = found.tz_localize(None)
            utc[rows] = found.tz_convert(None) if found.tz else NO_DATE
        return Moments(clock[codes], (clock - utc)[codes])

    def moment(self, cell: Any, name: str) -> Moments:
        """Of one cell, which teaches nothing about the file's other dates."""
        alone = dataclasses.replace(self, _orders=set(self._orders))
        return Moments(*(x[0] for x in alone.moments(pd.Series([cell], dtype=object), name)))

    def _order(self, text: str, name: str, first: int, second: int, separator: str) -> str:
        if self.date_order:
            return self.date_order
        if max(first, second) > 12 or first == second:
            return "dmy" if first > 12 else "mdy"
        if len(self._orders) == 1:
            return next(iter(self._orders))
        if not self._orders and (self.usual_order or separator == "."):
            return self.usual_order or "dmy"
        raise ValueError(
            f"{name} is {text!r}, which is ambiguous: nothing settles whether the day or the month "
            f"comes first. Say which with {Flag('date_order', 'mdy')} or "
            f"{Flag('date_order', 'dmy')}"
        )


def month_of(cell: Any) -> np.datetime64:
    """A contract month, as 2026-05, 202605, 05/2026, May 2026 or MAY26; else NaT."""
    text = re.sub(r"\.0$|(?<=\d)\u6708$", "", text_of(cell)).upper()
    name = rf"(?P<month>{'|'.join(MONTHS)})[A-Z]*\.?"
    for form in (
        r"(?P<year>20\d\d|19\d\d)(?:[-/\u5e74]|(?=\d\d$))(?P<month>0?[1-9]|1[0-2])",
        r"(?P<month>0?[1-9]|1[0-2])[-/](?P<year>20\d\d)",
        rf"{name}(?:[ -]?'?(?=\d{{4}})|-?| ?')(?P<year>20\d\d|\d\d)",
    ):
        if found := re.fullmatch(form, text):
            month, year = found["month"], int(found["year"])
            number = int(month) if month.isdigit() else MONTHS.index(month) + 1
            return np.datetime64(f"{year + 2000 * (year < 100)}-{number:02}", "M")
    return np.datetime64("NaT", "M")


def is_blank(column: pd.Series) -> np.ndarray:
    return mapped(lambda cell: text_of(cell) == "", column, bool)


def years_between(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """ACT/365. Where `end` has no time of day, the days are whole."""
    dated = end == end.astype("datetime64[D]")
    return (end - np.where(dated, start.astype("datetime64[D]"), start)) / np.timedelta64(365, "D")


def whole_days(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    return (end.astype("M8[D]") - start.astype("M8[D]")) / np.timedelta64(1, "D")


def mapped(function: Callable[[Any], Any], column: Any, dtype: Any = object) -> np.ndarray:
    """A function of each cell, called once for each distinct one."""
    codes, cells = distinct(column if isinstance(column, pd.Series) else pd.Series(column))
    found = np.empty(len(cells), dtype)
    for place, cell in enumerate(cells):
        found[place] = function(cell)
    return found[codes]
