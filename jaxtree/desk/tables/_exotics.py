"""Rows of Asians, lookbacks, compounds and convertibles: how each is built."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxtree.contracts._averages import MOST_FIXINGS, Asian, Lookback
from jaxtree.contracts._compound import Compound
from jaxtree.contracts._convertible import Convertible
from jaxtree.contracts._option import Option, Payoff
from jaxtree.io._definitions import BOOK, NUMBER, NUMBERS, TIMES
from jaxtree.io.columns._table import Columns
from jaxtree.io.meaning._dates import last_day
from jaxtree.io.meaning._exotics import KINDS

Terms = dict[str, Any]  # some rows' columns; a list column as a padded table, or None if all blank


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


_BUILDERS = {
    "asian": _asian,
    "lookback": _lookback,
    "compound": _compound,
    "convertible": _convertible,
}
_SINGLE_DATES = ("inner_expiry", "call_start", "call_end")
_PAIRED = {"coupon_amounts": "coupon_times", "put_prices": "put_times"}


def stacked(lists: Any, fill: float, width: int = 0) -> np.ndarray:
    counts = lengths(lists)
    table = np.full((len(lists), width or counts.max()), fill)
    table[np.arange(table.shape[1]) < counts[:, None]] = np.concatenate(list(lists))
    return table


def lengths(lists: Any) -> np.ndarray:
    return np.fromiter(map(len, lists), int, len(lists))


def horizons(columns: Columns) -> np.ndarray:
    """Up to when each row's dividends and events count: a compound's, until its inner expiry."""
    ends = last_day(columns["quote_date"], columns["expiry"])
    if "inner_expiry" not in columns:
        return ends
    return np.fmax(ends, [max(times, default=0.0) for times in columns["inner_expiry"]])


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
        if kind is KINDS["convertible"]:
            terms |= {"expiry": expiry, "exercise": exercise}
        return _BUILDERS[self.payoff[rows[0]]](terms)
