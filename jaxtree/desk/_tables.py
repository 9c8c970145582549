"""Books as tables: price them, or imply their vols."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxtree.desk._groups import TREE_SETTINGS, Group, Recipe, groups
from jaxtree.io._book import quotes_of
from jaxtree.io._cells import Conventions
from jaxtree.io._columns import Columns
from jaxtree.io._model import Model, load_model
from jaxtree.io._reader import FilePath
from jaxtree.io._schedules import Source, loaded
from jaxtree.trees._base import Tree
from jaxtree.verbs._greeks import USUAL, chosen_extras, greeks_plan
from jaxtree.verbs._implied_vol import implied_vol
from jaxtree.verbs._pricing import book_of, outcomes, price_plan
from jaxtree.verbs._roots import Status

DESK_UNITS = {
    "theta": 1 / 365,
    "charm": 1 / 365,
    **dict.fromkeys(("vega", "rho", "dividend_rho", "vanna"), 0.01),
    "volga": 1e-4,
}


def recipe_of(
    tree: Any,
    dividends: Source | None,
    curve: Source | None,
    model: Any,
    keywords: Mapping[str, Any],
) -> Recipe:
    chosen = {name: value for name, value in keywords.items() if value is not None}
    settings = {n: v for n, v in chosen.items() if n in TREE_SETTINGS and v is not False}
    given = {name: value for name, value in chosen.items() if name not in TREE_SETTINGS}
    model = model if model is None or isinstance(model, Model) else load_model(model)
    return Recipe(tree, settings, given, loaded(dividends), loaded(curve), model)


def with_results(frame: pd.DataFrame, results: Mapping[str, Any], columns: Columns) -> pd.DataFrame:
    """Append results and `status`. An input column in their way gets the suffix `_input`."""
    results = {**results, "status": np.where(columns.problems == "", "ok", columns.problems)}
    taken, renamed = {str(column).lower() for column in frame.columns}, {}
    for column in frame.columns:
        if str(column).lower() in results:
            name = f"{column}_input"
            while name.lower() in taken:
                name += "_input"
            renamed[column] = name
    table = frame.rename(columns=renamed).assign(**results)
    if columns.notes:
        table.attrs["notes"] = [*frame.attrs.get("notes", ()), *columns.notes]
    return table


def priced(
    columns: Columns, found: list[Group], extras: tuple[str, ...] | None
) -> dict[str, np.ndarray]:
    """The price, and unless `extras` is None the Greeks, of each row."""
    wanted = ("price",) if extras is None else USUAL + extras
    values = np.full((columns.count, len(wanted)), np.nan)
    for rows, option, market, tree in found:
        book = book_of(option, market, tree)
        plan = price_plan(book) if extras is None else greeks_plan(book, extras)
        values[rows], problems = outcomes(plan, book)
        columns.problems[rows], columns.bad[rows] = problems, problems != ""
    values[columns.bad] = np.nan
    return dict(zip(wanted, values.T, strict=True))


def price_frame(
    frame: pd.DataFrame,
    recipe: Recipe,
    conventions: Conventions,
    extras: tuple[str, ...] | None = None,
    desk_units: bool = False,
) -> pd.DataFrame:
    columns = recipe.columns(frame, conventions)
    results = priced(columns, groups(columns, recipe), extras)
    if desk_units:
        results = {name: values * DESK_UNITS.get(name, 1) for name, values in results.items()}
    return with_results(frame, results, columns)


def price_table(
    frame: pd.DataFrame,
    tree: str | type[Tree] | Tree = "auto",
    *,
    greeks: bool = False,
    extras: Sequence[str] | str = (),
    desk_units: bool = False,
    dividends: Source | None = None,
    curve: Source | None = None,
    model: Model | FilePath | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    **given: Any,
) -> pd.DataFrame:
    """Price each row of a table, as `jaxtree price` does.

    A row that cannot be priced stays, and its `status` says why. Other remarks, if any, are in
    `attrs["notes"]`.

    Args:
        tree: A name such as `"crr"`, or a class, which takes its vol from the table; or a tree.
        greeks: Whether to add delta, gamma, theta, vega and rho. `extras` is as in `jt.greeks`.
        desk_units: Theta a day; vega and rho a percentage point.
        dividends: A table or file of `time` or `date`, `amount`, and optionally `underlying`.
        curve: Likewise, with any of `rate`, `dividend_yield` and `vol`.
        model: A saved model, which gives the tree, and the market where the table does not.
        **given: The tree's settings, such as `steps=200`, and values for whole columns, such as
            `rate=0.04`.
    """
    recipe = recipe_of(tree, dividends, curve, model, given)
    chosen = chosen_extras(extras) if greeks or extras else None
    return price_frame(frame, recipe, Conventions(decimal, date_order), chosen, desk_units)


def implied_frame(
    frame: pd.DataFrame,
    recipe: Recipe,
    conventions: Conventions,
    extras: tuple[str, ...] | None = None,
    desk_units: bool = False,
) -> pd.DataFrame:
    """Append each row's implied vol, any Greeks at it, and the usual columns that it lacks."""
    columns = recipe.columns(frame, conventions)
    quote, bid, ask, reasons = quotes_of(columns)
    columns.require(["kind", "strike", "expiry"])
    usual = {"kind": columns.label("kind"), "strike": columns.number("strike")}
    usual |= {"expiry": columns.years("expiry"), "bid": bid, "ask": ask}
    columns.complain(usual["expiry"] < 0, "expired")
    columns.complain(reasons != "", "{}", reasons)
    vols = np.full(columns.count, np.nan)
    words = np.array(["" if status is Status.OK else status.name.lower() for status in Status])
    results = {"iv": vols}
    names = () if extras is None else USUAL[1:] + extras
    results |= {name: np.full(columns.count, np.nan) for name in names}
    for rows, option, market, tree in groups(columns, recipe, without_vol=True):
        vol, status = implied_vol(quote[rows], option, market, tree)
        vols[rows], columns.problems[rows] = vol, words[np.asarray(status)]
        if extras is not None:
            book, solved = (
                book_of(option, market, tree._with(vol=vols[rows])),
                np.isfinite(vols[rows]),
            )
            values, problems = outcomes(greeks_plan(book, extras), book, solved)
            columns.problems[rows[solved]] = problems[solved]
            for name, column in zip(names, values[solved].T[1:], strict=True):
                results[name][rows[solved]] = column * (
                    DESK_UNITS.get(name, 1) if desk_units else 1
                )
    # A column of ours is replaced by its clean form only where the table spells it another way.
    added = {name: values for name, values in usual.items() if name not in frame.columns}
    spelled = {c: f"{c}_input" for c in frame.columns if str(c).lower() in added}
    return with_results(frame.rename(columns=spelled).assign(**added), results, columns)
