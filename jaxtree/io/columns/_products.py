"""Which rows of a book are products, and which columns hold their terms."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from jaxtree.contracts._autocallable import Autocallable
from jaxtree.contracts._employee import EmployeeOption
from jaxtree.contracts._product import Product
from jaxtree.core._notes import Flag
from jaxtree.io import _definitions as names
from jaxtree.io.columns._request import Request
from jaxtree.io.columns._table import Columns
from jaxtree.io.formats._cells import mapped, text_of

PRODUCTS = {"autocallable": Autocallable, "employee-option": EmployeeOption}


def classes_of(named: Any) -> tuple[type[Product], ...]:
    """From one class or name, or several."""
    named = named if isinstance(named, list | tuple) else [named]
    found: Any = tuple(PRODUCTS.get(x, x) if isinstance(x, str) else x for x in named)
    for each in found:
        if not (isinstance(each, type) and issubclass(each, Product)):
            raise ValueError(f"product is {each!r}: use {', '.join(PRODUCTS)}, or your own class")
    return found


def with_products(request: Request, named: tuple[type[Product], ...]) -> Request:
    """Ours, and those that the user has named."""
    known = PRODUCTS | {x.__name__: x for x in named if x not in PRODUCTS.values()}
    only = next((name for name, x in known.items() if named == (x,)), "")
    return request._replace(products=known, product=only)


def default_of(field: dataclasses.Field[Any]) -> Any:
    return None if field.default is dataclasses.MISSING else field.default


def _heading_of(name: str, frame: pd.DataFrame) -> Any:
    loose = (heading for heading in frame if names.squeezed(heading) == names.squeezed(name))
    return name if name in frame else next(loose, None)


def _named(cells: pd.Series, request: Request) -> np.ndarray:
    """A cell only chooses among the products that are known. It never names code."""
    known = {names.squeezed(name): name for name in request.products}
    return mapped(lambda x: known.get(names.squeezed(text_of(x).rpartition(":")[2]), ""), cells)


def _product_heading(frame: pd.DataFrame, request: Request) -> Any:
    """A broker's column of that name, or one of the notes' own names, means something else."""
    if (heading := _heading_of("product", frame)) is None or any(_named(frame[heading], request)):
        return heading
    may_come = not request.product or (mapped(text_of, frame[heading]) == "").any()
    return heading if heading == "product" and "expiry" in frame and may_come else None


def product_columns(frame: pd.DataFrame, request: Request) -> tuple[Any, dict[str, Any]]:
    """The heading of the `product` column, if there is one; and that of each term."""
    heading, terms = _product_heading(frame, request), dict[str, Any]()
    for name, product in request.products.items() if heading or request.product else ():
        fields = [x for x in dataclasses.fields(product) if x.name != "expiry"]
        found = {x.name: at for x in fields if (at := _heading_of(x.name, frame)) is not None}
        is_whole = all(x.name in found or default_of(x) is not None for x in fields)
        is_listed = heading and (is_whole or name in _named(frame[heading], request))
        terms |= found if is_listed or name == request.product else {}
    return heading, terms


def mark_products(columns: Columns) -> None:
    """A row that names an unknown one is no share, though it has no strike."""
    if (heading := columns.layout.product_heading) is None:
        return
    cells = columns.frame[heading]
    found, texts = _named(cells, columns.request), mapped(text_of, cells)
    is_asset = mapped(lambda x: bool(names.BOOK["asset"].label_of(x)), texts, bool)
    is_unknown = (found == "") & (texts != "") & ~is_asset & (columns["kind"] == "")
    words = f"product is '{{}}': use {', '.join(columns.request.products)}, or name its class by "
    columns.complain(is_unknown, words + str(Flag("product")), cells)
    columns.products = np.where(is_unknown, "unknown", found)
