"""A book's positions, sized and ready to price: what every report on them starts from."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxtree.core._notes import Flag
from jaxtree.desk._recipe import Recipe
from jaxtree.desk.reports._scenarios import LEAST_VOL
from jaxtree.desk.tables._groups import Group, groups, table_and_groups
from jaxtree.desk.tables._missing_market import fill_market
from jaxtree.desk.tables._pricing import with_results, with_terms
from jaxtree.io._definitions import QUOTES, SCHEDULE, match
from jaxtree.io._read import FOR_RISK, read
from jaxtree.io.checks._units import check_vols
from jaxtree.io.columns._holdings import marks
from jaxtree.io.columns._table import Columns
from jaxtree.io.formats._cells import mapped
from jaxtree.io.formats._reader import FilePath
from jaxtree.trees._base import Tree
from jaxtree.trees._catalogue import needed_numbers, tree_class
from jaxtree.verbs._greeks import USUAL
from jaxtree.verbs._implied_greeks import implied_greeks
from jaxtree.verbs._implied_vol import implied_vol
from jaxtree.verbs._pricing import price
from jaxtree.verbs._roots import Status

_HALF_A_TICK = 0.005  # and less in proportion, under a spot of 100
_TERMS = ("underlying", "kind", "strike", "expiry", "quantity", "multiplier")
COUNTS = ["positions", "failed"]


def _hidden_vols(
    columns: Columns, recipe: Recipe, vols: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """For marks that show no time value: the vol at which that would be half a tick.

    In the money so little is no sign of a high vol, so there the underlying's other vols cap it.
    """
    part, found = columns.take(rows), np.full(rows.sum(), np.nan)
    for own, option, market, tree in groups(part, recipe, without_vol=True):
        least = np.asarray(price(option, market, tree._with(vol=LEAST_VOL), errors="nan"))
        half_a_tick = np.minimum(_HALF_A_TICK, _HALF_A_TICK * market.spot / 100)
        found[own] = implied_vol(least + half_a_tick, option, market, tree).vol
    usual = pd.Series(vols).groupby(columns["underlying"]).transform("median").to_numpy()[rows]
    is_in = (part["spot"] > part["strike"]) == (part["kind"] == "call")
    return np.fmax(np.where(is_in, np.fmin(found, usual), found), LEAST_VOL)


def _vols_from_marks(
    columns: Columns, recipe: Recipe, greeks: np.ndarray, at_least_vol: bool
) -> np.ndarray:
    """Imply each lacking vol, with its `greeks`. It gives those rows' marks, and else NaN."""
    found, quoted = (
        np.full(columns.count, np.nan),
        [n for n in (*QUOTES, "market_value") if n in columns],
    )
    if recipe.model or isinstance(recipe.tree, Tree) or not quoted:
        return found
    wanted = (
        columns.blank("vol") & ~columns.linear & ("vol" in needed_numbers(tree_class(recipe.tree)))
    )
    if not wanted.any() or (recipe.curve is not None and "vol" in match(recipe.curve, SCHEDULE)):
        return found
    part, places = columns.take(wanted), np.flatnonzero(wanted)
    for name in quoted:
        part.get(name, np.nan)
    with np.errstate(all="ignore"):
        stated = np.abs(part["market_value"] / (part["quantity"] * part["multiplier"]))
    mark, vols = np.where(np.isnan(marks(part)), stated, marks(part)), np.full(part.count, np.nan)
    part.complain(~(mark >= 0), "it has no vol, and no mark of 0 or more to imply one from")
    floored = np.zeros(part.count, bool)
    for rows, option, market, tree in groups(part, recipe, without_vol=True):
        implied, at_vol = implied_greeks(mark[rows], option, market, tree)
        vols[rows], status = map(np.asarray, implied)
        greeks[places[rows]] = np.transpose([np.asarray(x) for x in at_vol[: len(USUAL)]])
        floored[rows] = np.isin(status, (Status.BELOW_INTRINSIC, Status.NOT_IDENTIFIABLE))
        # For invalid input, pricing will name the cause.
        vols[rows[status == Status.INVALID_INPUT]] = LEAST_VOL
    is_today = (part["expiry"] == 0) & ~part.moments("quote_date").timed & ("quote_date" in part)
    words = (
        f"it expires on the quote date, and has time value: give {Flag('quote_date')} a time of day"
    )
    part.complain(np.isnan(vols) & ~floored & is_today, words)
    part.complain(np.isnan(vols) & ~floored, "no vol gives a price as high as its mark")
    check_vols(part, vols)
    columns.problems[places], columns.bad[places] = part.problems, part.bad
    columns.refusal, everyone = columns.refusal or part.refusal, np.full(columns.count, np.nan)
    if floored.any():
        vols[floored] = LEAST_VOL if at_least_vol else _hidden_vols(part, recipe, vols, floored)
    everyone[places], found[places] = vols, mark
    columns.put("vol", everyone, wanted)
    columns.credit("vol", "a column", f"each vol from its position's mark ({Flag('vol')})")
    if floored.any() and not at_least_vol:
        words = (
            "{count:,} of the marks are at or below intrinsic value, and have no vol: they count "
            "at their marks, with the Greeks and profits of half a tick of time value"
        )
        columns.remark("no time value", words, count=floored.sum())
    return found


def _sizes(columns: Columns) -> np.ndarray:
    columns.require(["quantity"])
    unknown = columns.blank("multiplier") & (
        np.isin(columns["venue"], ("futures", "abroad")) | columns.linear
    )
    message = (
        "the multiplier of a future, or of an option on one or abroad, is never guessed: give "
    )
    columns.complain(unknown, message + f"{Flag('multiplier')} {{}}=SIZE", columns["underlying"])
    size = columns.get("quantity") * columns.get("multiplier")
    columns.complain(~np.isfinite(size), "quantity and multiplier must be finite")
    return size


class Positions(NamedTuple):
    columns: Columns
    sizes: np.ndarray  # quantity times multiplier
    marks: np.ndarray  # of the rows whose vols they gave; else NaN
    greeks: np.ndarray  # [row, Greek] for those rows
    table: Any  # the `Rows` behind the groups
    groups: list[Group]

    @classmethod
    def of(
        cls,
        source: FilePath | pd.DataFrame,
        recipe: Recipe,
        check: Callable[[int], None] = lambda count: None,
        for_exercise: bool = False,
    ) -> Positions:
        """`check` sees the count of rows before any is priced.

        `for_exercise`, no quantity is needed, and a mark that has no vol gets the least.
        """
        columns = read(source, FOR_RISK, recipe.request).draft()
        check(columns.count)
        is_sized = "quantity" in columns or not for_exercise
        sizes = _sizes(columns) if is_sized else np.ones(columns.count)
        fill_market(columns, recipe, implies=False)
        greeks = np.full((columns.count, len(USUAL)), np.nan)
        marked = _vols_from_marks(columns, recipe, greeks, for_exercise)
        table, found = table_and_groups(columns, recipe, without_vol=False)
        if columns.refusal and not isinstance(source, pd.DataFrame):
            raise ValueError(columns.refusal)
        return cls(columns, sizes, marked, greeks, table, found)


def with_positions(columns: Columns, results: dict[str, np.ndarray]) -> pd.DataFrame:
    frame = with_terms(
        columns,
        [*_TERMS, *(n for n in ("spot", "vol") if n not in columns.sources and n in columns)],
    )
    for name in (name for name in _TERMS if name in columns.frame and name != "expiry"):
        # The file's own cell stays only where we could read nothing from it.
        values = columns[name]
        known = values != "" if values.dtype.kind in "OU" else ~np.isnan(values)
        frame[name] = (
            values
            if (known | columns.linear).all()
            else frame[name].astype(object).mask(known, values)
        )
    return with_results(frame, results, columns)


def currencies_of(columns: Columns) -> np.ndarray:
    """Each row's. A blank one is the book's, if that has only one."""
    found = mapped(lambda x: "USD" if x in ("$", "US$") else x.upper(), columns["currency"])
    named = set(pd.unique(found)) - {""}
    return np.full(len(found), named.pop(), object) if len(named) == 1 else found


def totals_of(by_currency: pd.DataFrame) -> pd.Series:
    """Of the whole book. With several currencies, only the counts are numbers."""
    total = by_currency.sum(min_count=1).astype(float)
    return total if len(by_currency) < 2 else total.where(total.index.isin(COUNTS))
