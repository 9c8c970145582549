"""A portfolio's value, Greeks and profit under shocks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxtree.desk._groups import Group, Recipe, groups
from jaxtree.desk._tables import DESK_UNITS, priced, recipe_of, with_results
from jaxtree.io._cells import Conventions
from jaxtree.io._columns import Columns
from jaxtree.io._model import Model
from jaxtree.io._reader import FilePath
from jaxtree.io._schedules import Source
from jaxtree.trees._base import Tree
from jaxtree.verbs._ladder import spot_ladder
from jaxtree.verbs._pricing import book_of

SPOT_SHOCKS = tuple(np.round(np.linspace(-0.2, 0.2, 21), 10).tolist())
VOL_SHOCKS = (-0.1, -0.05, 0.0, 0.05, 0.1)
_LEAST_VOL = 0.01  # a shock takes no vol lower


class Risk(NamedTuple):
    """Sums are over the positions that priced; each has a `failed` count of those that did not."""

    total: pd.Series
    by_underlying: pd.DataFrame
    by_expiry: pd.DataFrame  # by underlying and expiry
    pnl: pd.DataFrame  # a row for each spot shock, a column for each vol shock
    positions: pd.DataFrame  # the book, with each row's `value`, Greeks and `status`

    @property
    def failed(self) -> pd.DataFrame:
        return self.positions[self.positions["status"] != "ok"]


def _shocks(name: str, values: Sequence[float], least: float) -> np.ndarray:
    shocks = np.atleast_1d(np.asarray(values, float))
    if not (
        shocks.ndim == 1 and 0 < len(shocks) <= 201 and np.all((shocks > least) & (shocks <= 4))
    ):
        raise ValueError(
            f"{name} must be up to 201 decimals above {least:g}, such as -0.1 for -10%"
        )
    return shocks


def _profits(
    columns: Columns,
    found: list[Group],
    prices: np.ndarray,
    spots: np.ndarray,
    vols: np.ndarray,
    report: Callable[[float], None],
) -> np.ndarray:
    """Each contract's change in price [row, spot shock, vol shock]."""
    profits, done = np.zeros((columns.count, len(spots), len(vols))), 0
    for group in found:
        for column, shock in enumerate(vols):
            tree = group.tree.with_vol_shock(shock, group.option.expiry, _LEAST_VOL)
            book = book_of(group.option, group.market, tree)
            shocked, problems = spot_ladder(book, 1 + spots)
            profits[group.rows, :, column] = shocked - prices[group.rows, None]
            if shock == 0:
                profits[group.rows[:, None], spots == 0, column] = 0.0
            everyone = np.full(columns.count, "", dtype=object)
            everyone[group.rows] = problems
            columns.complain(everyone != "", f"under a shock, with vol {shock:+g}, {{}}", everyone)
            done += len(group.rows)
            report(done / (columns.count * len(vols)))
    return profits


def risk_of(
    frame: pd.DataFrame,
    recipe: Recipe,
    conventions: Conventions,
    spot_shocks: Sequence[float],
    vol_shocks: Sequence[float],
    desk_units: bool,
    report: Callable[[float], None] = lambda share: None,
) -> Risk:
    spots, vols = _shocks("spot shocks", spot_shocks, -1), _shocks("vol shocks", vol_shocks, -4)
    columns = recipe.columns(frame, conventions)
    columns.require(["quantity"])
    size = columns.number("quantity") * columns.number(
        "multiplier", None if "multiplier" in columns else 1.0
    )
    columns.complain(~np.isfinite(size), "quantity and multiplier must be finite")
    found = groups(columns, recipe)
    results = priced(columns, found, ())
    profits = _profits(columns, found, results["price"], spots, vols, report)
    good = ~columns.bad
    units = DESK_UNITS if desk_units else {}
    held = {
        "value" if name == "price" else name: np.where(
            good, size * values * units.get(name, 1), np.nan
        )
        for name, values in results.items()
    }
    keys = {"underlying": columns.text("underlying"), "expiry": columns.years("expiry")}
    table = pd.DataFrame({**keys, "positions": 1, "failed": columns.bad.astype(int), **held})

    def summed(by: list[str]) -> pd.DataFrame:
        return table.groupby(by, dropna=False)[["positions", "failed", *held]].sum(min_count=1)

    pnl = pd.DataFrame(np.tensordot(size[good], profits[good], 1), index=spots, columns=vols)
    pnl = pnl.rename_axis(index="spot_shock", columns="vol_shock") * (1 if good.any() else np.nan)
    pnl.attrs["failed"] = int(columns.bad.sum())
    total = table[["positions", "failed", *held]].sum(min_count=1)
    price = {"price": np.where(good, results["price"], np.nan)}
    positions = with_results(frame, price | held, columns)
    return Risk(total, summed(["underlying"]), summed(["underlying", "expiry"]), pnl, positions)


def risk(
    frame: pd.DataFrame,
    tree: str | type[Tree] | Tree = "auto",
    *,
    spot_shocks: Sequence[float] = SPOT_SHOCKS,
    vol_shocks: Sequence[float] = VOL_SHOCKS,
    desk_units: bool = False,
    dividends: Source | None = None,
    curve: Source | None = None,
    model: Model | FilePath | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    **given: Any,
) -> Risk:
    """The risk of a book with a `quantity`, and optionally a `multiplier` and an `underlying`.

    Every position is repriced under each pair of shocks. A spot shock is relative and moves all
    underlyings together. A vol shock is added to each vol, but takes none below 1%. A position
    that fails anywhere is left out of every sum, and counted. The rest is as in `price_table`.
    """
    recipe = recipe_of(tree, dividends, curve, model, given)
    return risk_of(
        frame, recipe, Conventions(decimal, date_order), spot_shocks, vol_shocks, desk_units
    )
