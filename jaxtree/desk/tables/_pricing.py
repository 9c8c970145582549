"""Books as tables: price them, or imply their vols."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxtree.contracts._convertible import Convertible
from jaxtree.core._notes import told
from jaxtree.desk._recipe import Recipe, recipe_of
from jaxtree.desk.tables._groups import Group, groups
from jaxtree.desk.tables._missing_market import check_parity, fill_market
from jaxtree.io._frames import tidy_chain
from jaxtree.io._model import Model
from jaxtree.io._read import TO_PRICE_EVERY_ROW, read
from jaxtree.io.checks._units import check_vols
from jaxtree.io.checks._vendor_vols import check_against_vendor
from jaxtree.io.columns._quotes import quotes_of
from jaxtree.io.columns._record import statuses_of
from jaxtree.io.columns._table import Columns
from jaxtree.io.formats._bridge import Frame, as_pandas, like
from jaxtree.io.formats._reader import FilePath
from jaxtree.io.meaning._schedules import Source
from jaxtree.runtime._devices import in_most_digits
from jaxtree.runtime._together import together
from jaxtree.trees._base import Tree
from jaxtree.verbs._bonds import bond_floor, spread_rho
from jaxtree.verbs._greeks import USUAL, chosen_extras, greeks_plan
from jaxtree.verbs._implied_greeks import implied_greeks
from jaxtree.verbs._implied_vol import implied_vol
from jaxtree.verbs._price_error import price_error
from jaxtree.verbs._pricing import book_of, outcomes, price_plan
from jaxtree.verbs._roots import Status

DESK_UNITS = {
    "theta": 1 / 365,
    "charm": 1 / 365,
    **dict.fromkeys(("vega", "rho", "dividend_rho", "spread_rho", "vanna"), 0.01),
    "volga": 1e-4,
}


def with_results(
    frame: pd.DataFrame,
    results: Mapping[str, Any],
    columns: Columns,
    newer: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Append results and `status`. An input column in their way gets the suffix `_input`.

    Results that are `newer` than `status` go after it, so that no released column moves.
    """
    status = statuses_of(columns.problems)
    results = {**results, "status": status, **(newer or {})}
    taken, renamed = {str(column).lower() for column in frame.columns}, {}
    for column in frame.columns:
        if str(column).lower() in results:
            name = f"{column}_input"
            while name.lower() in taken:
                name += "_input"
            renamed[column] = name
    table = frame.rename(columns=renamed).assign(**results)
    table.attrs["notes"] = columns.all_notes()
    return table


def with_terms(columns: Columns, wanted: Iterable[str]) -> pd.DataFrame:
    """The table's cells, and those of the `wanted` columns that it lacks under our own names."""
    added = {name: columns[name] for name in wanted if name not in columns.frame.columns}
    return columns.frame.assign(**added)


def _of_bonds(columns: Columns, found: list[Group], greeks: bool) -> dict[str, np.ndarray]:
    """The further results of a table that can hold convertibles."""
    may_hold = "face" in columns and "conversion_ratio" in columns
    names = ("bond_floor", "spread_rho")[: 1 + greeks] if may_hold else ()
    results = {name: np.full(columns.count, np.nan) for name in names}
    for rows, bond, market, tree in (
        group for group in found if isinstance(group.option, Convertible)
    ):
        failed = np.where(columns.bad[rows], np.nan, 0.0)
        results["bond_floor"][rows] = np.asarray(bond_floor(bond, market, errors="nan")) + failed
        if greeks:
            results["spread_rho"][rows] = (
                np.asarray(spread_rho(bond, market, tree, errors="nan")) + failed
            )
    return results


def priced(
    columns: Columns,
    found: list[Group],
    extras: tuple[str, ...] | None,
    known: np.ndarray | None = None,
) -> dict[str, np.ndarray]:
    """The price, and unless `extras` is None the Greeks, of each row that has none `known`."""
    wanted = ("price",) if extras is None else USUAL + extras
    values = np.full((columns.count, len(wanted)), np.nan) if known is None else known
    lacking = np.isnan(values).any(axis=1)

    def outcomes_of(group: Group) -> tuple[np.ndarray, np.ndarray]:
        book = book_of(group.option, group.market, group.tree)
        plan = price_plan(book) if extras is None else greeks_plan(book, extras)
        return outcomes(plan, book, lacking[group.rows])

    results = together([functools.partial(outcomes_of, group) for group in found])
    for (rows, *_), (numbers, problems) in zip(found, results, strict=True):
        values[rows] = (
            numbers if known is None else np.where(lacking[rows, None], numbers, known[rows])
        )
        failed = problems != ""
        columns.problems[rows[failed]], columns.bad[rows[failed]] = problems[failed], True
    if columns.linear.any():
        columns.require(["spot"])
        values[columns.linear] = [float(name == "delta") for name in wanted]
        values[columns.linear, 0] = columns.get("spot", np.nan)[columns.linear]
        columns.complain(columns.linear & np.isnan(values[:, 0]), "spot is missing")
        columns.complain(columns.linear & np.isinf(values[:, 0]), "spot must be finite")
    values[columns.bad] = np.nan
    return dict(zip(wanted, values.T, strict=True)) | _of_bonds(columns, found, extras is not None)


def _errors(columns: Columns, found: list[Group]) -> np.ndarray:
    errors = np.zeros(columns.count)  # shares and futures have none
    jobs = [functools.partial(price_error, *group[1:], errors="nan") for group in found]
    for group, estimates in zip(found, together(jobs), strict=True):
        errors[group.rows] = estimates
    return np.where(columns.bad, np.nan, errors)


def price_frame(
    columns: Columns,
    recipe: Recipe,
    extras: tuple[str, ...] | None = None,
    desk_units: bool = False,
    error: bool = False,
) -> pd.DataFrame:
    fill_market(columns, recipe, implies=False)
    results = priced(columns, found := groups(columns, recipe), extras)
    if desk_units:
        results = {name: values * DESK_UNITS.get(name, 1) for name, values in results.items()}
    said = {*columns.sources, *columns.given}
    from_symbols = [
        n for n in ("kind", "strike", "expiry") if n not in said and columns.holds_symbols
    ]
    newer = {"error": _errors(columns, found)} if error else {}
    return with_results(with_terms(columns, from_symbols), results, columns, newer)


def price_table(
    frame: Frame,
    tree: str | type[Tree] | Tree = "auto",
    *,
    greeks: bool = False,
    extras: Sequence[str] | str = (),
    desk_units: bool = False,
    error: bool = False,
    dividends: Source | None = None,
    curve: Source | None = None,
    model: Model | Mapping[str, Model] | FilePath | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    **given: Any,
) -> Frame:
    """Price each row of a pandas or polars table, as `jaxtree price` does.

    A row that cannot be priced stays, and its `status` says why. Other remarks are in
    `attrs["notes"]`.

    Args:
        tree: A name such as `"crr"`, or a class, which takes its vol from the table; or a tree.
        greeks: Whether to add delta, gamma, theta, vega and rho. `extras` is as in `jt.greeks`.
        desk_units: Theta a day; vega and rho a percentage point.
        error: Whether to add `error`, as `jt.price_error` estimates it.
        dividends: A table or file of `time` or `date`, `amount`, and optionally `underlying`.
        curve: Likewise, with any of `rate`, `dividend_yield` and `vol`.
        model: A saved model, which gives the tree, and the market where the table does not.
            Of many, each row takes its underlying's. It is aged to the table's quote date, and
            prices no other underlying than its own, but for those in `model_for`.
        **given: The tree's settings, such as `steps=200`; values for whole columns, such as
            `rate=0.04`; and `columns`, `units` and the like, as in `read_book`. With
            `product`, a subclass of `Product`, every row is one, with a column for each field;
            or those rows are whose `product` column names it.
            `events` is a table or file of `date`, `move`, and optionally `underlying` and `when`;
            `clock` an exchange, such as `"XNYS"`, or a `Clock`; and `settlement` the trading days
            from a trade or an exercise to its cash.

    >>> import jaxtree as jt
    >>> import pandas as pd
    >>> book = pd.DataFrame({"kind": ["call", "put"], "strike": [100, -1], "expiry": 1})
    >>> priced = jt.price_table(book, exercise="european", spot=100, rate=0.05, vol=0.2)
    >>> print(f"{priced.price[0]:.2f}; {priced.status[1]}")
    10.45; strike is -1: it must be finite, 0 or more
    """
    given |= {"decimal": decimal, "date_order": date_order}
    recipe = recipe_of(tree, dividends, curve, model, given)
    chosen = chosen_extras(extras) if greeks or extras else None
    columns = read(as_pandas(frame), TO_PRICE_EVERY_ROW, recipe.request).draft()
    with in_most_digits():
        found = price_frame(columns, recipe, chosen, desk_units, error)
    found.attrs["notes"] = told([*found.attrs["notes"], *columns.last_notes()])
    return like(frame, found)


def _is_a_book(columns: Columns, recipe: Recipe) -> bool:
    """Whether the rows stand as they are, and need no titles, symbols or parity."""
    said = {*columns.sources, *columns.request.given, *(() if recipe.curve is None else ["rate"])}
    plain = not (
        columns.layout.sides
        or columns.request.implies_yield
        or columns.units.keys() & {"strike", "price"}
    )
    plain &= not columns.is_credited("forward", "a column")
    return plain and said >= {"kind", "strike", "rate", "spot", "exercise"}


def implied_frame(
    columns: Columns,
    recipe: Recipe,
    extras: tuple[str, ...] | None = None,
    desk_units: bool = False,
) -> pd.DataFrame:
    """Append each row's implied vol, any Greeks at it, and the usual columns that it lacks."""
    quote, _, _, reasons = quotes_of(columns)
    columns.complain(columns.linear, "no_option")
    if not columns.linear.all():
        columns.require(["kind", "strike", "expiry"])
    assumes_yield = (
        "rate" in columns or recipe.curve is not None
    ) and not columns.request.implies_yield
    fill_market(columns, recipe, implies=True)
    if _is_a_book(columns, recipe) and not columns.selected:
        usual = ["kind", "strike", "expiry", "bid", "ask"]
        usual += [n for n in ("exercise", "spot", "rate", "dividend_yield") if n in columns.given]
        for name in usual[:3]:
            columns.get(name)
        # A column of ours is replaced by its clean form only where the table spells it another way.
        added = {name: columns[name] for name in usual if name not in columns.frame.columns}
        spelled = {c: f"{c}_input" for c in columns.frame.columns if str(c).lower() in added}
        frame = columns.frame.rename(columns=spelled).assign(**added)
    else:
        frame = tidy_chain(columns)
    columns.complain(columns["expiry"] <= 0, "expired")
    columns.complain(reasons != "", "{}", reasons)
    words = np.array(["" if status is Status.OK else status.name.lower() for status in Status])
    names = () if extras is None else USUAL[1:] + extras
    results = {name: np.full(columns.count, np.nan) for name in ("iv", *names)}
    vols, units = results["iv"], DESK_UNITS if desk_units else {}
    for rows, option, market, tree in (made := groups(columns, recipe, without_vol=True)):
        if extras is None:
            vol, status = implied_vol(quote[rows], option, market, tree)
        else:
            (vol, status), found = implied_greeks(quote[rows], option, market, tree, extras=extras)
        vols[rows], columns.problems[rows] = vol, words[np.asarray(status)]
        for name in names:
            results[name][rows] = np.asarray(getattr(found, name)) * units.get(name, 1)
    for name in names:
        lost = (vols > 0) & np.isnan(results[name])
        columns.complain(lost, f"its {name} is not finite at its implied vol")
    check_vols(columns, vols)
    if not any(getattr(group.tree, "clock", None) for group in made):  # a vendor's have no clock
        check_against_vendor(columns, vols)
    if assumes_yield and columns.is_whole and not columns.refusal:
        check_parity(columns, vols)
    return with_results(frame, results, columns)
