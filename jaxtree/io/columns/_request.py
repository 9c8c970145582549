"""The two things that stay the same all through a file: what the user says, and its layout."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from jaxtree.io import _definitions as names
from jaxtree.io.columns._vendors import UNKNOWN, Vendor
from jaxtree.io.formats._layouts import Sides


class Reading(NamedTuple):
    """What the user says of a file."""

    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    sheet: str | None = None
    columns: Mapping[str, str | int] | None = None  # our name, and its heading or position
    units: Mapping[str, str] | None = None
    expiry_time: str | None = None
    words: Mapping[str, str] | None = None  # a label of ours, and the file's words for it
    trust: str | None = None  # the checks whose contradictions are to be only warnings
    symbol_format: str | None = None


class Request(NamedTuple):
    """All that the user says: of the file, of its columns, and of the market."""

    reading: Reading = Reading()
    known: names.Known = names.BOOK  # with the user's words
    given: Mapping[str, Any] = {}  # values that stand for whole columns,
    by_underlying: Mapping[str, Mapping[str, Any]] = {}  # or for one underlying's rows
    implies_yield: bool = False
    schedules: Mapping[str, pd.DataFrame] = {}  # the tables of "dividends" and of a "curve"
    products: Mapping[str, Any] = {}  # the classes that a `product` column may name
    product: str = ""  # and the one that every row is, if there is no such column
    has_model: bool = False  # which brings its own dividends and curves,
    model_date: str | None = None
    parts_settlements: bool = False  # and may tell a day's morning expiry from its evening's
    close: str = ""  # the hour at which the exchange of the user's clock closes
    selected: str | None = None  # the one underlying whose rows are wanted
    keys: Mapping[str, str] = {}  # columns that the names of the file's folders give

    def gives(self, name: str) -> bool:
        return name in self.given or name in self.by_underlying


class TableLayout(NamedTuple):
    """Where a file keeps what. Its first chunk settles that for all the rest."""

    vendor: Vendor = UNKNOWN
    sides: Sides | None = None  # if a row holds a call beside a put
    sources: Mapping[str, Any] = {}  # for each of our names, its heading
    terms: Mapping[str, Any] = {}  # likewise, for a product's fields
    product_heading: Any = None  # of the column that says which rows are products
    name_headings: tuple[Any, ...] = ()  # those that may say what a row holds
    guessed: frozenset[str] = frozenset()  # the columns that only sections or sides give
    has_sections: bool = False
    is_plain: bool = False  # whether the headings of a contract's terms are our own
    is_json: bool = False
    stated: Mapping[str, Any] = {}  # by titles and footers, for all rows
