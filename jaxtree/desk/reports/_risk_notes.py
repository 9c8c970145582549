"""What a reader of a book's risk is told beside its numbers."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxtree.desk._recipe import Recipe
from jaxtree.io._definitions import SCHEDULE, match
from jaxtree.io.columns._table import Columns
from jaxtree.io.formats._cells import mapped
from jaxtree.io.meaning._dates import expiry_dates


class Context(NamedTuple):
    basis: str  # the quote date and the rate
    symbols: np.ndarray  # of each position, as is its expiry's date or years
    expiries: np.ndarray
    years: pd.MultiIndex  # its underlying and its years to expiry
    problems: np.ndarray  # "" where it has none

    def expiries_of(self, keys: pd.Index) -> np.ndarray:
        """For pairs of an underlying and years, as `by_expiry` has them."""
        first = ~self.years.duplicated()
        return (
            pd.Series(self.expiries[first], self.years[first]).reindex(keys).fillna("").to_numpy()
        )

    @property
    def has_dates(self) -> bool:
        return any(expiry[-1:].isdigit() for expiry in set(self.expiries))


def context_of(columns: Columns, recipe: Recipe) -> Context:
    def span(values: Any, form: Callable[[Any], str]) -> str:
        return " to ".join(dict.fromkeys(map(form, (values.min(), values.max()))))

    dates, rates = (pd.Series(columns[name]).dropna() for name in ("quote_date", "rate"))
    date = (
        span(dates, lambda x: f"{x:%Y-%m-%d %H:%M}".removesuffix(" 00:00"))
        if len(dates)
        else "none"
    )
    rate = span(rates, "{:.2%}".format) if len(rates) else "the model's" if recipe.model else "none"
    rate = (
        "the curve's"
        if recipe.curve is not None and "rate" in match(recipe.curve, SCHEDULE)
        else rate
    )
    days = expiry_dates(columns)
    years = mapped(lambda x: "" if x == "" else f"{x:.4g}y", columns["expiry"])
    expiries = np.where(np.isnat(days), years, days.astype(str))
    strikes = mapped(lambda x: f"{x:g}" if x else "", columns["strike"])
    kinds = np.where(columns.products == "", columns["kind"], columns.products)
    terms = zip(columns["underlying"], expiries, strikes, kinds, strict=True)
    symbols: Any = [" ".join(filter(None, row)) for row in terms]
    if "symbol text" in columns.clues:
        symbols = np.where(
            columns.clues["symbol kind"] != "", columns.clues["symbol text"], symbols
        )
    pairs = zip(symbols, columns["symbol"], strict=True)
    symbols = [" ".join((own or other).split()) or "no name" for own, other in pairs]
    keys = pd.MultiIndex.from_arrays([columns["underlying"], columns["expiry"]])
    basis = f"Quote date: {date}. Rate: {rate}."
    return Context(basis, np.array(symbols, object), expiries, keys, columns.problems)
