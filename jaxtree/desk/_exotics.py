"""Rows of Asians, lookbacks, compounds and convertibles: how each shows, and how it is built."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxtree.contracts._averages import MOST_FIXINGS, Asian, Lookback
from jaxtree.contracts._compound import Compound
from jaxtree.contracts._convertible import Convertible
from jaxtree.contracts._option import Option, Payoff
from jaxtree.io._cells import is_blank, mapped, text_of
from jaxtree.io._columns import Columns
from jaxtree.io._definitions import BOOK, EXOTIC, LABEL, NUMBER, NUMBERS, TIMES

Terms = dict[str, Any]  # some rows' columns; a list column as a padded table, or None if all blank


class Kind(NamedTuple):
    shown_by: str  # the columns that hint at this kind,
    proved_by: str  # and the sets of them, with commas between, that leave no doubt
    needs: str
    may_have: str
    build: Callable[[Terms], Payoff]

    @property
    def columns(self) -> list[str]:
        return [*self.needs.split(), *self.may_have.split()]


def _asian(terms: Terms) -> Payoff:
    past = (
        np.nan_to_num(terms["past_fixings"]),
        terms["past_average"],
        np.nan_to_num(terms["past_time"]),
    )
    return Asian(
        str(terms["average"][0]),
        terms["strike_type"][0] == "floating",
        terms["fixing_times"],
        *past,
    )


def _lookback(terms: Terms) -> Payoff:
    return Lookback(terms["strike_type"][0] == "floating", terms["extreme"], terms["fixing_times"])


def _compound(terms: Terms) -> Payoff:
    exercise = np.where(terms["inner_exercise"] == "", "european", terms["inner_exercise"])
    return Compound(
        Option(terms["inner_kind"], terms["inner_strike"], terms["inner_expiry"], exercise)
    )


def _convertible(terms: Terms) -> Payoff:
    return Convertible(
        **terms | {n: np.nan_to_num(terms[n]) for n in ("credit_spread", "call_trigger")}
    )


KINDS = {
    "asian": Kind(
        shown_by="average",
        proved_by="average",
        needs="average",
        may_have="strike_type fixings fixing_times past_fixings past_average past_time",
        build=_asian,
    ),
    "lookback": Kind(
        shown_by="strike_type extreme",
        proved_by="strike_type extreme",
        needs="",
        may_have="strike_type extreme fixings fixing_times",
        build=_lookback,
    ),
    "compound": Kind(
        shown_by="inner_kind inner_strike inner_expiry",
        proved_by="inner_kind inner_strike, inner_kind inner_expiry, inner_strike inner_expiry",
        needs="inner_kind inner_strike inner_expiry",
        may_have="inner_exercise",
        build=_compound,
    ),
    "convertible": Kind(
        shown_by="conversion_ratio coupon_times put_times",
        proved_by="conversion_ratio face, conversion_ratio coupon_times",
        needs="face conversion_ratio",
        may_have="coupon_times coupon_amounts call_start call_end call_times call_price "
        "call_trigger put_times put_prices credit_spread",
        build=_convertible,
    ),
}
_SINGLE_DATES = ("inner_expiry", "call_start", "call_end")
_PAIRED = {"coupon_amounts": "coupon_times", "put_prices": "put_times"}
_OTHER_MEANINGS = ("face", "call_price", "credit_spread")  # so a plain option may have them


def _says(columns: Columns, name: str) -> np.ndarray:
    """Which rows have a cell that could be this term. Nothing is parsed that could raise."""
    if name not in columns:
        return np.zeros(columns.count, bool)
    if BOOK[name].holds == LABEL:
        return columns[name] != ""
    if (cells := columns.cells(name)).dtype.kind in "if":
        return (cells.fillna(0) != 0).to_numpy(bool)
    return mapped(lambda cell: bool(re.search(r"[1-9]", text_of(cell))), cells, bool)


def _kinds_shown(columns: Columns) -> None:
    """A row that has a kind and a strike is a plain option, unless its other cells prove not."""
    says = {name: _says(columns, name) for name in EXOTIC}
    plain = ~columns.blank("kind") & ~columns.blank("strike")
    for label, kind in KINDS.items():
        hinted = np.any([says[name] for name in kind.shown_by.split()], axis=0)
        proofs = (names.split() for names in kind.proved_by.split(","))
        proved = np.any([np.all([says[name] for name in p], axis=0) for p in proofs], axis=0)
        if label == "convertible":
            proved &= columns["kind"] != "put"
        columns.put("payoff", label, (proved | (hinted & ~plain)) & columns.blank("payoff"))


def _set_strays_aside(columns: Columns, name: str) -> None:
    """A plain row's cell is not read. An exotic's must belong to its kind."""
    owners = [label for label, kind in KINDS.items() if name in kind.columns]
    stray = ~np.isin(columns["payoff"], owners) & ~is_blank(columns.cells(name))
    if name not in _OTHER_MEANINGS and stray.any():
        words = f"{name} is for a payoff that is {' or '.join(owners)}"
        columns.complain(
            stray & np.isin(columns["payoff"], list(KINDS)), f"{words}, and this row's is not"
        )
        columns.note(
            f"warning: {words}, and is ignored in the rows that are not clearly one; "
            "if they are, say so in a payoff column"
        )
    columns.ignore(name, stray)


def mark_kinds(columns: Columns) -> None:
    """Put each row's kind in `payoff`, and stand in for the terms that its kind does not have."""
    names = [name for name in EXOTIC if name in columns]
    if not names and "payoff" not in columns:
        return
    _kinds_shown(columns)
    for name in names:
        _set_strays_aside(columns, name)
    payoff = columns["payoff"]
    bond = payoff == "convertible"
    columns.put("kind", "call", bond)
    columns.put("exercise", "american", bond & columns.blank("exercise"))
    columns.put(
        "strike", 0.0, (bond | (columns["strike_type"] == "floating")) & columns.blank("strike")
    )


def stacked(lists: Any, fill: float, width: int = 0) -> np.ndarray:
    table = np.full((len(lists), width or max(map(len, lists))), fill)
    for line, row in zip(table, lists, strict=True):
        line[: len(row)] = row
    return table


def lengths(lists: Any) -> np.ndarray:
    return np.fromiter(map(len, lists), int, len(lists))


def dates_or_count(
    columns: Columns, name: str, count_name: str, most: int, per_year: bool = False
) -> np.ndarray:
    """Listed times, or else equally spaced ones up to expiry."""
    times, expiry = columns.get(name), columns["expiry"]
    if count_name in columns:
        counts = columns.get(count_name, 0.0)
        counts = np.ceil(counts * expiry - 1e-6) if per_year else counts
        wrong = ~((counts >= 0) & (counts <= most) & (counts == np.round(counts))) & ~columns.linear
        columns.complain(wrong, f"{count_name} must give from 0 to {most:,} dates")
        for row in np.flatnonzero((counts > 0) & ~columns.bad):
            if not len(times[row]):
                times[row] = np.arange(1, counts[row] + 1) / counts[row] * expiry[row]
    return times


class ExoticRows:
    """`keys` are what rows must share to be priced in one call."""

    def __init__(self, columns: Columns, on_expiry: Callable[[np.ndarray], np.ndarray]):
        self.payoff, self.read = columns["payoff"], dict[str, np.ndarray]()
        for label, kind in KINDS.items():
            for name in kind.columns if (own := self.payoff == label).any() else ():
                values = self.read[name] = columns.get(
                    name, np.nan if BOOK[name].holds == NUMBER else ""
                )
                if name in kind.needs.split():
                    columns.complain(own & columns.blank(name), f"{name} is missing")
                if name in _SINGLE_DATES:
                    columns.complain(lengths(values) > 1, f"{name} must be one time")
                if name in _PAIRED:
                    counts, dates = lengths(values), lengths(self.read[_PAIRED[name]])
                    columns.complain(
                        (counts != dates) & ~((counts == 1) & (dates > 0)),
                        f"{_PAIRED[name]} and {name} differ in length",
                    )
                    for row in np.flatnonzero((counts == 1) & (dates > 1)):
                        values[row] = np.repeat(values[row], dates[row])
        self.keys = [self.read[name] for name in ("average", "strike_type") if name in self.read]
        if "fixings" in self.read:
            self.read["fixing_times"] = dates_or_count(
                columns, "fixing_times", "fixings", MOST_FIXINGS
            )
            # An Asian whose fixings are all past is not a continuous one.
            for row in np.flatnonzero(
                (columns["fixings"] == 0) & (lengths(self.read["fixing_times"]) == 0)
            ):
                self.read["fixing_times"][row] = np.full(1, np.inf)
            self.keys.append(lengths(self.read["fixing_times"]) > 0)
        for name in (
            name for name in self.read if BOOK[name].holds == TIMES and name != "inner_expiry"
        ):
            self.read[name] = on_expiry(self.read[name])

    def build(self, rows: np.ndarray, expiry: np.ndarray, exercise: Any) -> Payoff | None:
        if (kind := KINDS.get(self.payoff[rows[0]])) is None:
            return None
        terms: Terms = {name: self.read[name][rows] for name in kind.columns}
        for name, values in terms.items():
            if name in _SINGLE_DATES:
                terms[name] = stacked(values, np.nan, 1)[:, 0]
            elif BOOK[name].holds in (TIMES, NUMBERS):
                fill = np.inf if BOOK[name].holds == TIMES else 0.0
                terms[name] = stacked(values, fill) if lengths(values).any() else None
        return kind.build(
            terms | ({"expiry": expiry, "exercise": exercise} if kind.build is _convertible else {})
        )
