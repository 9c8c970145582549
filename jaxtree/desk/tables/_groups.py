"""From a table's rows to options, markets and trees, in groups of one structure each."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxtree.contracts._market import Curve, Dividends, Market, VolCurve, flattened_to
from jaxtree.contracts._option import (
    AssetOrNothing,
    Barrier,
    Bermudan,
    CashOrNothing,
    Contract,
    Option,
)
from jaxtree.core._pytree import MOST_ENTRIES
from jaxtree.desk._recipe import Recipe, check_settings
from jaxtree.desk.tables._clocks import ClockRows, Settlement
from jaxtree.desk.tables._exotics import ExoticRows, dates_or_count, horizons, lengths, stacked
from jaxtree.desk.tables._models import ModelRows
from jaxtree.desk.tables._products import ProductRows
from jaxtree.io.columns._record import DEFAULT
from jaxtree.io.columns._table import Columns
from jaxtree.io.meaning._dates import last_day
from jaxtree.io.meaning._schedules import NearMiss, Schedule
from jaxtree.trees._base import Tree
from jaxtree.trees._catalogue import OWN_COLUMNS, needed_numbers, tree_class
from jaxtree.verbs._pricing import book_of


class Group(NamedTuple):
    rows: np.ndarray
    option: Any  # or a Convertible
    market: Market
    tree: Tree


class Rows:
    """Every number and label that the rows give, and the structure that each row needs."""

    def __init__(self, columns: Columns, recipe: Recipe, without_vol: bool):
        self.columns, self.recipe = columns, recipe
        self.keys: list[np.ndarray] = []
        self.curves: list[dict[str, Any]] = [{}]
        self.fixed_tree = recipe.model.tree if recipe.model else recipe.tree
        has_vol = without_vol or "vol" in columns or recipe.curve is not None
        for model, own in OWN_COLUMNS.items() if self.fixed_tree == "auto" else ():
            takes_vol = "vol" in needed_numbers(tree_class(model))
            if all(name in columns for name in own) and (takes_vol or not has_vol):
                self.fixed_tree = model
                columns.credit("tree", "a column", f"{model.title()}'s model, by its columns")
        self.numbers: dict[str, np.ndarray] = {}
        named = sorted(set(columns.products[~columns.bad]) - {""})
        has_options = bool(np.any(columns.products[~columns.linear & ~columns.bad] == ""))
        has_options |= not (named or recipe.products)
        needed = ["spot", "strike", "rate"] if has_options else ["spot", "rate"]
        if not isinstance(self.fixed_tree, Tree):
            needed += [
                n
                for n in needed_numbers(tree_class(self.fixed_tree))
                if not (without_vol and n == "vol")
            ]
        curve = None if recipe.curve is None else self._schedule(recipe.curve, "curve")
        elsewhere = {*(curve.values if curve else ()), *(("spot", "rate") if recipe.model else ())}
        labels = ("kind", "exercise") if has_options else ()
        columns.require([*labels, "expiry", *(n for n in needed if n not in elsewhere)])
        self.labels = {name: columns.get(name) for name in labels}
        for name in [*needed, "dividend_yield"]:
            if name in columns or (name == "dividend_yield" and not recipe.model):
                default = 0.0 if name == "dividend_yield" else np.nan if name in elsewhere else None
                self.numbers[name] = columns.get(name, default)
        if not (
            "dividend_yield" in {*elsewhere, *columns.sources}
            or "dividend_yield" in columns
            or recipe.model
        ):
            columns.credit("forward", DEFAULT, "a dividend_yield of 0")
        self.expiry = columns.get("expiry")
        columns.complain(self.expiry < 0, "expiry is in the past: the option has expired")
        self.models = ModelRows(columns, recipe)
        self.keys += self.models.keys
        self.futures = np.zeros(columns.count, bool)
        if "futures" in columns:
            self.futures = self._key(columns.get("futures", "false") == "true")
        known, self.products = columns.request.products, dict[str, ProductRows]()
        for name in named:
            rows = self._key(columns.products == name)
            self.products[name] = ProductRows(columns, known[name], rows, self._on_expiry)
            self.keys += self.products[name].keys
        if has_options:
            self._read_terms()
        self._read_dividends()
        self.clocks = ClockRows(columns, recipe, self._by_underlying, self._on_expiry)
        self.keys += [self.clocks.has_events] * bool(self.clocks.has_events.any())
        self.settlement = None if recipe.settlement is None else Settlement(columns, recipe)
        self.curve_of = np.zeros(columns.count, int)
        if curve is not None:
            self._read_curves(curve, needed)

    def _key(self, values: np.ndarray) -> np.ndarray:
        self.keys.append(values)
        return values

    def _on_expiry(self, times: np.ndarray) -> np.ndarray:
        """Dates count in whole days, so one on the day of expiry may lie just beyond it."""
        ends = last_day(self.columns["quote_date"], self.expiry)
        for row in np.flatnonzero(ends > self.expiry):
            on_the_day = times[row] <= ends[row] + 1e-9
            times[row] = np.where(on_the_day, np.minimum(times[row], self.expiry[row]), times[row])
        return times

    def _read_terms(self) -> None:
        columns = self.columns
        no = np.zeros(columns.count, bool)
        self.payoff = self._key(columns.get("payoff", "vanilla")) if "payoff" in columns else None
        self.cash = columns.get("cash", np.nan)
        if self.payoff is not None:
            columns.complain((self.payoff == "cash") & np.isnan(self.cash), "cash is missing")
        self.exotic = ExoticRows(columns, self._on_expiry)
        self.keys += self.exotic.keys
        self.bermudan = self._key(self.labels["exercise"] == "bermudan")
        if self.bermudan.any() or "exercise_times" in columns:
            self.exercise_times = dates_or_count(
                columns, "exercise_times", "exercises_per_year", MOST_ENTRIES, True
            )
            if (fixings := self.exotic.read.get("fixing_times")) is not None:
                undated = self.bermudan & (lengths(self.exercise_times) == 0)
                self.exercise_times[undated] = fixings[undated]
            dated = lengths(self.exercise_times) > 0
            columns.complain(self.bermudan & ~dated, "a Bermudan needs exercise_times")
            columns.complain(
                dated & ~self.bermudan, "exercise dates are given, but exercise is not bermudan"
            )
        self.barred = self.watched = no
        if any(name in columns for name in ("knock", "lower", "upper")):
            self.lower, self.upper = columns.get("lower", 0.0), columns.get("upper", np.inf)
            self.knock, self.rebate = columns.get("knock", ""), columns.get("rebate", 0.0)
            self.barred = self._key((self.lower != 0) | (self.upper != np.inf))
            columns.complain(self.barred & (self.knock == ""), "a barrier needs knock: in or out")
            columns.complain(
                ~self.barred & (self.knock != ""), "knock is given, but no lower or upper"
            )
            self.barrier_times = dates_or_count(
                columns, "barrier_times", "monitoring_dates", MOST_ENTRIES
            )
            self.watched = self._key(self.barred & (lengths(self.barrier_times) > 0))

    def _schedule(self, frame: pd.DataFrame, title: str) -> Schedule:
        held = pd.unique(self.columns["underlying"])
        return Schedule(frame, title, self.columns.conventions, held)

    def _by_underlying(self, schedule: Schedule) -> Iterator[tuple[str, np.ndarray, Any]]:
        """For each underlying and quote date: its name, its rows, and its part of `schedule`."""
        columns, absent = self.columns, set()
        keys = pd.DataFrame({"name": columns["underlying"], "today": None})
        if "quote_date" in columns:
            keys["today"] = columns["quote_date"].astype("M8[D]")
        for rows in keys.groupby(["name", "today"], dropna=False).indices.values():
            name, today = keys.iloc[rows[0]]
            try:
                found = schedule.of(name, None if pd.isna(today) else today)
            except NearMiss as error:
                columns.complain((columns["underlying"] == name) & ~columns.linear, str(error))
                continue
            absent |= set() if found else {name or "the book"}
            yield name, rows, found
        if absent:  # it may be right, or a misspelt name
            listed = ", ".join(sorted(absent)[:10]) + (" and others" if len(absent) > 10 else "")
            columns.remark(
                "nothing listed",
                "the {title} table has nothing for {listed}",
                title=schedule.title,
                listed=listed,
            )

    def _read_dividends(self) -> None:
        columns = self.columns
        self.paying = np.zeros(columns.count, bool)
        listed = ("dividend_times", "dividend_amounts", "dividend_fractions")
        if self.recipe.dividends is None and not any(name in columns for name in listed):
            return
        self.times, self.amounts, self.fractions = (columns.get(name) for name in listed)
        count, cash, shares = map(lengths, (self.times, self.amounts, self.fractions))
        columns.complain(
            (cash != count) & ((cash > 0) | (shares == 0)),
            "dividend_times and dividend_amounts differ in length",
        )
        columns.complain(
            (shares > 0) & (shares != count),
            "dividend_times and dividend_fractions differ in length",
        )
        ends = horizons(columns)
        if isinstance(self.fixed_tree, Tree):
            trees = [model.tree for model in self.models.models] or [self.fixed_tree]
            ends = np.maximum(ends, np.array([x.looks_ahead_to for x in trees])[self.models.number])
        if self.recipe.dividends is not None:
            schedule = self._schedule(self.recipe.dividends, "dividends")
            for _, rows, found in self._by_underlying(schedule):
                for name, lists in (("amount", self.amounts), ("fraction", self.fractions)):
                    times, sizes = found.get(name, (np.zeros(0),) * 2)
                    own = rows[(count[rows] == 0) & ~self.futures[rows] & (len(times) > 0)]
                    lasts = np.searchsorted(times, np.nan_to_num(ends[own]) + 1e-9, "right")
                    for last in np.unique(lasts):
                        due = np.s_[np.sum(times <= 0) : last]
                        # One array serves all the rows that have the same dividends.
                        lots = np.fromiter([times[due], sizes[due]], object)
                        self.times[own[lasts == last]], lists[own[lasts == last]] = lots[:, None]
        self.times = self._on_expiry(self.times)
        self.proportional = self._key(lengths(self.fractions) > 0)
        self.paying = self._key(lengths(self.times) > 0)
        self.model = self._key(
            np.where(self.paying, columns.get("dividend_model", "spot_drop"), "")
        )

    def _read_curves(self, schedule: Schedule, needed: list[str]) -> None:
        for name, rows, found in self._by_underlying(schedule):
            self.curve_of[rows] = len(self.curves)
            self.curves.append(
                {n: (VolCurve if n == "vol" else Curve)(*c) for n, c in found.items()}
            )
            for missing in set(needed).intersection(schedule.values) - found.keys():
                lacking = np.zeros(self.columns.count, bool)
                lacking[rows] = (
                    np.isnan(self.numbers[missing][rows]) if missing in self.numbers else True
                )
                self.columns.complain(
                    lacking, f"{missing} is missing, and has no curve for '{name}'"
                )
        self._key(self.curve_of)

    def _level(self, name: str, rows: np.ndarray) -> Any:
        """From a curve, else the table, else the model."""
        if curve := self.curves[self.curve_of[rows[0]]].get(name):
            return curve
        if name in self.numbers:
            return self.numbers[name][rows]
        if (model := self.models.of(rows)) is None:
            return 0.2  # a vol that is about to be implied
        level = getattr(model.market, name)
        on_curves = model.tree.is_fitted_on_curves
        return level if on_curves else flattened_to(level, self.expiry[rows])

    def option(self, rows: np.ndarray) -> Any:
        if name := self.columns.products[rows[0]]:
            return self.products[name].build(rows, self.expiry[rows])
        first, barrier = rows[0], None
        exercise: Any = self.labels["exercise"][rows]
        if self.bermudan[first]:
            exercise = Bermudan(stacked(self.exercise_times[rows], np.inf))
        if self.barred[first]:
            times = stacked(self.barrier_times[rows], np.inf) if self.watched[first] else None
            terms = (self.knock, self.lower, self.upper, self.rebate)
            barrier = Barrier(*(x[rows] for x in terms), times=times)  # type: ignore[misc]
        payoffs: Any = {"cash": CashOrNothing(self.cash[rows]), "asset": AssetOrNothing()}
        payoff = None if self.payoff is None else payoffs.get(self.payoff[first])
        payoff = payoff or self.exotic.build(rows, self.expiry[rows], exercise)
        if isinstance(payoff, Contract) and barrier is None:
            return payoff
        strike = self.numbers["strike"][rows]
        return Option(
            self.labels["kind"][rows], strike, self.expiry[rows], exercise, payoff, barrier
        )

    def market(self, rows: np.ndarray) -> Market:
        first, model = rows[0], self.models.of(rows)
        dividends = None if model is None or self.futures[first] else model.market.dividends
        if self.paying[first]:
            times = stacked(self.times[rows], np.inf)
            amounts, fractions = (
                stacked(x[rows], 0.0, times.shape[1]) for x in (self.amounts, self.fractions)
            )
            dividends = Dividends(
                times,
                amounts,
                str(self.model[first]),
                fractions if self.proportional[first] else None,
            )
        levels = [self._level(name, rows) for name in ("spot", "rate", "dividend_yield")]
        if self.settlement:
            levels[1:] = (self.settlement.level(level, rows) for level in levels[1:])
        return Market(*levels, dividends=dividends, futures=bool(self.futures[first]))  # type: ignore[misc]

    def tree(self, rows: np.ndarray) -> Tree:
        if isinstance(tree := self.fixed_tree, Tree):
            return (
                model.tree if (model := self.models.of(rows)) else self.clocks.attached(tree, rows)
            )
        kind: Any = tree_class(tree)
        numbers = {name: self._level(name, rows) for name in needed_numbers(kind)}
        return self.clocks.attached(kind(**numbers, **self.recipe.settings), rows)

    def group(self, rows: np.ndarray) -> Group:
        """Of any rows that have one structure."""
        return Group(rows, self.option(rows), self.market(rows), self.tree(rows))


def groups(columns: Columns, recipe: Recipe, *, without_vol: bool = False) -> list[Group]:
    """The good rows, in groups that one call can price. The others get a problem in `columns`."""
    return table_and_groups(columns, recipe, without_vol)[1]


def table_and_groups(
    columns: Columns, recipe: Recipe, without_vol: bool
) -> tuple[Any, list[Group]]:
    """With the `Rows` that they are made from, if there are any options."""
    check_settings(recipe)
    if columns.count and (columns.linear | columns.bad).all():
        return None, []
    table, found = Rows(columns, recipe, without_vol), []
    structure = np.zeros(columns.count, int)
    for key in table.keys:
        codes, kinds = pd.factorize(key)
        structure = pd.factorize(structure * len(kinds) + codes)[0]
    good = np.flatnonzero(~columns.bad & ~columns.linear)
    for places in pd.Series(good).groupby(pd.factorize(structure[good])[0]).indices.values():
        rows = good[places]
        try:
            group = table.group(rows)
            book_of(*group[1:])
        except ValueError as error:
            chosen = np.isin(np.arange(columns.count), rows)
            columns.complain(chosen, str(error))
        else:
            found.append(group)
    return table, found
