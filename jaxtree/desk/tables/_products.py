"""Rows that are one kind of `Product`, with a column for each of its fields."""

from __future__ import annotations

import dataclasses
import importlib
import os
import sys
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxtree.contracts._product import Product
from jaxtree.contracts._rules import ByDate
from jaxtree.core._notes import Flag
from jaxtree.desk.tables._exotics import lengths, stacked
from jaxtree.io._definitions import BOOK, NUMBERS, TEXT, TIMES, Column
from jaxtree.io.columns._products import PRODUCTS, default_of
from jaxtree.io.columns._table import Columns
from jaxtree.io.formats._cells import mapped

_FLAGS = {"true": "1", "yes": "1", "false": "0", "no": "0"}


def product_named(name: str) -> type[Product]:
    """One of ours, or module:Class. It runs that module, so no file's text may ever come here."""
    if name in PRODUCTS:
        return PRODUCTS[name]
    module, _, title = name.partition(":")
    if not (title.isidentifier() and all(map(str.isidentifier, module.split(".")))):
        raise ValueError(
            f"{Flag('product')} is {name!r}: use {', '.join(PRODUCTS)}, or module:Class"
        )
    sys.path += [os.getcwd()] * (os.getcwd() not in sys.path)
    try:
        found = getattr(importlib.import_module(module), title, None)
    except Exception as error:  # it is the user's own code
        raise ValueError(f"{module} cannot be imported: {type(error).__name__}: {error}") from None
    if not (isinstance(found, type) and issubclass(found, Product)):
        raise ValueError(f"{module} has no subclass of jt.Product that is called {title}")
    return found


def own_columns(columns: Columns, holds: Mapping[str, str]) -> Columns:
    """Those of a product's fields, each of which `holds` numbers, times or text."""
    sources = {name: x for name, x in columns.layout.terms.items() if name in holds}
    frame = columns.frame[list(sources.values())].copy()
    for name in (name for name in sources if holds[name] == NUMBERS):
        cells = frame[sources[name]]
        frame[sources[name]] = mapped(lambda x: _FLAGS.get(str(x).strip().lower(), x), cells)
    shared = {name: BOOK[name] for name in ("quote_date", "underlying")}
    known = {name: Column(kind) for name, kind in holds.items()} | shared
    own = Columns(frame, sources, {}, columns.conventions, known=known)
    own.request = columns.request
    own.put("underlying", columns["underlying"])
    own.linear = columns.linear
    if "quote_date" in columns:
        own.put("quote_date", columns.moments("quote_date"))
    return own


class ProductRows:
    def __init__(
        self, columns: Columns, product: Any, rows: np.ndarray, on_expiry: Callable[[Any], Any]
    ):
        self.product = product
        fields = [x for x in dataclasses.fields(product) if x.name != "expiry"]
        sources = {
            x.name: columns.layout.terms[x.name] for x in fields if x.name in columns.layout.terms
        }
        if missing := [x.name for x in fields if x.name not in sources and default_of(x) is None]:
            raise ValueError(f"{product.__name__} needs a column for each of {', '.join(missing)}")
        holds = {x.name: NUMBERS if "axes" in x.metadata else TEXT for x in fields} | {
            "dates": TIMES
        }
        own = own_columns(columns, holds)
        self.values = {x.name: _read(own, x) for x in fields if x.name in sources}
        for name, whole in getattr(product, "_shares_of", {}).items():
            cells = map(str, columns.frame[sources[name]]) if name in sources else ()
            for row in (n for n, cell in enumerate(cells) if "%" in cell):
                size = self.values[whole][row][:1] if isinstance(whole, str) else [whole]
                self.values[name][row] = self.values[name][row] * np.prod(size)
        self.keys = [np.where(rows, self.values[x], "") for x in sources if holds[x] == TEXT]
        counts = np.zeros(columns.count, int)
        if "dates" in sources:
            counts = lengths(on_expiry(self.values["dates"]))
        for name in (name for name in sources if holds[name] == NUMBERS):
            given = lengths(self.values[name])
            own.complain(
                (given > 1) & (given != counts), f"{name} needs one value, or one for each date"
            )
        columns.complain(own.bad & rows, "{}", own.problems)

    def build(self, rows: np.ndarray, expiry: np.ndarray) -> Product:
        terms: dict[str, Any] = {name: values[rows] for name, values in self.values.items()}
        for name, values in terms.items():
            if isinstance(values[0], str):
                terms[name] = values[0]
            elif name == "dates":
                terms[name] = stacked(values, np.inf)
            elif (given := lengths(values)).max() == 1:
                terms[name] = np.concatenate(list(values))
            else:
                table = stacked(values, np.nan, lengths(self.values["dates"][rows]).max())
                terms[name] = ByDate(np.where(given[:, None] == 1, table[:, :1], table))
        return self.product(expiry=expiry, **terms)


def _read(own: Columns, field: dataclasses.Field[Any]) -> np.ndarray:
    name, default = field.name, default_of(field)
    if "axes" not in field.metadata:
        return own.get(name, default)
    values = own.get(name)
    if default is None:
        own.complain(lengths(values) == 0, f"{name} is missing")
    else:
        usual = np.ravel(default.values if isinstance(default, ByDate) else default).astype(float)
        values[lengths(values) == 0] = np.fromiter([usual], object)
    return values
