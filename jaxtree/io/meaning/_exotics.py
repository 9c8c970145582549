"""Which rows are Asians, lookbacks, compounds or convertibles, as their columns show."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from jaxtree.io._definitions import BOOK, EXOTIC, LABEL
from jaxtree.io.columns._table import Columns
from jaxtree.io.formats._cells import is_blank, mapped, text_of


class Kind(NamedTuple):
    shown_by: str  # the columns that hint at this kind,
    settled_by: str  # and the sets of them, with commas between, that leave no doubt
    needs: str
    may_have: str

    @property
    def columns(self) -> list[str]:
        return [*self.needs.split(), *self.may_have.split()]


KINDS = {
    "asian": Kind(
        shown_by="average",
        settled_by="average",
        needs="average",
        may_have="strike_type fixings fixing_times past_fixings past_average past_time",
    ),
    "lookback": Kind(
        shown_by="strike_type extreme",
        settled_by="strike_type extreme",
        needs="",
        may_have="strike_type extreme fixings fixing_times",
    ),
    "compound": Kind(
        shown_by="inner_kind inner_strike inner_expiry",
        settled_by="inner_kind inner_strike, inner_kind inner_expiry, inner_strike inner_expiry",
        needs="inner_kind inner_strike inner_expiry",
        may_have="inner_exercise",
    ),
    "convertible": Kind(
        shown_by="conversion_ratio coupon_times put_times",
        settled_by="conversion_ratio face, conversion_ratio coupon_times",
        needs="face conversion_ratio",
        may_have="coupon_times coupon_amounts call_start call_end call_times call_price "
        "call_trigger put_times put_prices credit_spread",
    ),
}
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
        sets = (names.split() for names in kind.settled_by.split(","))
        is_sure = np.any([np.all([says[name] for name in p], axis=0) for p in sets], axis=0)
        if label == "convertible":
            is_sure &= columns["kind"] != "put"
        columns.put("payoff", label, (is_sure | (hinted & ~plain)) & columns.blank("payoff"))


def _set_strays_aside(columns: Columns, name: str) -> None:
    """A plain row's cell is not read. An exotic's must belong to its kind."""
    owners = [label for label, kind in KINDS.items() if name in kind.columns]
    stray = ~np.isin(columns["payoff"], owners) & ~is_blank(columns.cells(name))
    if name not in _OTHER_MEANINGS and stray.any():
        words = f"{name} is for a payoff that is {' or '.join(owners)}"
        columns.complain(
            stray & np.isin(columns["payoff"], list(KINDS)), f"{words}, and this row's is not"
        )
        columns.warn(
            "stray column",
            "{words}, and is ignored in the rows that are not clearly one; if they are, say "
            "so in a payoff column",
            words=words,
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
