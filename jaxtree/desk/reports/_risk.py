"""A portfolio's value, Greeks and profit under shocks."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxtree.core._notes import told
from jaxtree.core._pickles import FormerTuple, public
from jaxtree.desk._recipe import Recipe, recipe_of
from jaxtree.desk.reports._buckets import rho_buckets, vega_buckets, way_of
from jaxtree.desk.reports._income import income_of
from jaxtree.desk.reports._positions import Positions, currencies_of, totals_of, with_positions
from jaxtree.desk.reports._risk_notes import Context, context_of
from jaxtree.desk.reports._scenarios import LEAST_VOL, prices_in, tail_of, worst_of
from jaxtree.desk.tables._groups import Group
from jaxtree.desk.tables._pricing import DESK_UNITS, priced
from jaxtree.io._model import Model
from jaxtree.io.columns._table import Columns
from jaxtree.io.formats._bridge import Frame, as_pandas, like
from jaxtree.io.formats._reader import FilePath
from jaxtree.io.meaning._listing import some
from jaxtree.io.meaning._scenarios import Scenarios, scenarios_for
from jaxtree.io.meaning._schedules import Source
from jaxtree.runtime._devices import in_most_digits
from jaxtree.runtime._together import together
from jaxtree.trees._auto import SlidingVol
from jaxtree.trees._base import Tree
from jaxtree.verbs._ladder import spot_ladder
from jaxtree.verbs._pricing import book_of, outcomes, price_plan

SPOT_SHOCKS = tuple(np.round(np.linspace(-0.2, 0.2, 21), 10).tolist())
VOL_SHOCKS = (-0.1, -0.05, 0.0, 0.05, 0.1)
MOST_PRICES = 250_000_000  # under the shocks, and again in the scenarios: each takes 8 bytes


@public
@dataclasses.dataclass(frozen=True)
class Risk(FormerTuple):
    """What `risk` gives: values and Greeks, each times quantity and multiplier.

    Sums are over the positions that priced; each has a `failed` count of those that did not.
    `cash_delta` is delta times spot, and `cash_gamma` its change by gamma if spot rises 1%. Unlike
    `delta` and `gamma`, which count shares, they can be added across underlyings.

    Attributes:
        total: The sums over the whole book. With several currencies its amounts are NaN.
        by_currency: A row of sums for each currency.
        by_underlying: A row of sums for each underlying.
        by_expiry: One for each underlying and expiry.
        pnl: Profit, with a row for each spot shock and a column for each vol shock. With several
            currencies it has those rows for each.
        positions: The book, with each row's `value`, Greeks and `status`.
        scenarios: Each scenario's `pnl`. It is None without scenarios, as are the next two.
        tail: `value_at_risk` and `expected_shortfall`, as losses, at 95% and 99% confidence. Of the
            worst 5% or 1% of the scenarios, rounded up, they are the least loss and the mean.
        worst: The five worst scenarios, each with the five positions that lose most in it.
        vega_buckets: A row for each underlying and range of expiries, named by its end, and a
            column for each range of delta or moneyness. It is None without `buckets`, as is:
        rho_buckets: For each underlying, the rho to the zero rate at each tenor.

    >>> import jaxtree as jt
    >>> book = jt.read_book("examples/book.csv")
    >>> print(jt.risk(book, spot_shocks=[-0.1, 0, 0.1], vol_shocks=[0]).pnl.shape)
    (3, 1)
    """

    total: pd.Series
    by_underlying: pd.DataFrame
    by_expiry: pd.DataFrame
    pnl: pd.DataFrame
    positions: pd.DataFrame
    by_currency: Any = None
    scenarios: Any = None
    tail: Any = None
    worst: Any = None
    vega_buckets: Any = None
    rho_buckets: Any = None

    @property
    def failed(self) -> Frame:
        """The positions that are left out."""
        positions = as_pandas(self.positions)
        return like(self.positions, positions[positions["status"] != "ok"])


def _shocks(name: str, values: Sequence[float], least: float) -> np.ndarray:
    shocks = np.atleast_1d(np.asarray(values, float))
    if not (
        shocks.ndim == 1 and 0 < len(shocks) <= 201 and np.all((shocks > least) & (shocks <= 4))
    ):
        raise ValueError(
            f"{name} must be up to 201 decimals above {least:g}, such as -0.1 for -10%"
        )
    return shocks


def _check_size(what: str, positions: int, count: int) -> None:
    if count * positions > MOST_PRICES:
        raise ValueError(
            f"{count:,} {what} on {positions:,} positions are {count * positions:,} prices, past "
            f"the limit of {MOST_PRICES:,}: use fewer, or split the book and add up the profits"
        )


def _shocked(
    count: int,
    found: list[Group],
    spots: np.ndarray,
    vols: np.ndarray,
    report: Callable[[float], None],
) -> tuple[np.ndarray, np.ndarray]:
    """Each contract's prices [row, spot shock, vol shock], and its problems [vol shock, row]."""
    prices, done = np.zeros((count, len(spots), len(vols))), 0
    problems = np.full((len(vols), count), "", dtype=object)
    for rows, option, market, tree in found:
        for column, shock in enumerate(vols):
            shocked = tree.with_vol_shock(shock, option.expiry, LEAST_VOL)
            book = book_of(option, market, shocked)
            if isinstance(book.tree, SlidingVol):  # another spot has another vol
                moved = market._with(spot=market.spot * (1 + spots[:, None]))
                book = book_of(option, moved, shocked)
                values, failed = outcomes(price_plan(book), book)
                prices[rows, :, column], problems[column, rows] = (
                    values[..., 0].T,
                    failed[np.argmax(failed != "", axis=0), np.arange(len(rows))],
                )
            else:
                prices[rows, :, column], problems[column, rows] = spot_ladder(book, 1 + spots)
            done += len(rows)
            report(done / (count * len(vols)))
    return prices, problems


def _profits(
    columns: Columns, prices: np.ndarray, shocked: np.ndarray, spots: np.ndarray, vols: np.ndarray
) -> np.ndarray:
    """Each position's change in price [row, spot shock, vol shock], written over `shocked`."""
    shocked -= prices[:, None, None]
    shocked[columns.linear] = prices[columns.linear, None, None] * spots[:, None]
    shocked[:, (spots == 0)[:, None] & (vols == 0)] = 0.0
    return shocked


def _grid(
    profits: np.ndarray,
    sizes: np.ndarray,
    currencies: np.ndarray,
    spots: np.ndarray,
    vols: np.ndarray,
) -> pd.DataFrame:
    """The book's profits, for each currency if it has several."""
    grids = {
        name: pd.DataFrame(
            np.tensordot(sizes * (currencies == name), profits, 1), spots, vols
        ).rename_axis(index="spot_shock", columns="vol_shock")
        for name in sorted(set(currencies)) or [""]
    }
    return pd.concat(grids, names=["currency"]) if len(grids) > 1 else grids.popitem()[1]


def _in_scenarios(
    source: Source,
    columns: Columns,
    found: list[Group],
    report: Callable[[float], None],
) -> tuple[Scenarios, np.ndarray]:
    """The scenarios, and each row's price in each; for a share or a future, its return."""
    owners, held = pd.factorize(columns["underlying"])
    wanted = np.unique(owners[~columns.bad])
    names, encoding = held[wanted].tolist(), columns.request.reading.encoding
    check = functools.partial(_check_size, "scenarios", columns.count)
    scenarios = scenarios_for(source, names, columns.conventions, encoding, columns.notes, check)
    owners = np.searchsorted(wanted, owners).clip(max=len(wanted) - 1)
    prices = prices_in(scenarios, owners, columns, found, report)
    prices[:, columns.linear] = scenarios.returns[:, owners[columns.linear]]
    if len(prices) < 100:
        columns.warn(
            "few scenarios",
            "{count} scenarios are too few to tell a loss at 99% from the worst",
            count=len(prices),
        )
    return scenarios, prices


def _tails(
    scenarios: Scenarios, profits: np.ndarray, columns: Columns, context: Context
) -> dict[str, pd.DataFrame]:
    good = ~columns.bad
    terms = {"row": np.arange(1, columns.count + 1), "symbol": context.symbols}
    terms |= {name: columns[name] for name in ("underlying", "quantity")}
    profits[:, ~good] = 0.0
    totals = profits.sum(axis=1) * (1 if good.any() else np.nan)
    return {
        "scenarios": pd.DataFrame({"pnl": totals}, scenarios.labels),
        "tail": tail_of(totals),
        "worst": worst_of(profits, good, scenarios.labels, pd.DataFrame(terms)[good]),
    }


def risk_of(
    source: FilePath | pd.DataFrame,
    recipe: Recipe,
    spot_shocks: Sequence[float],
    vol_shocks: Sequence[float],
    desk_units: bool,
    scenarios: Source | None = None,
    report: Callable[[float], None] = lambda share: None,
    buckets: bool | str = False,
) -> tuple[Risk, Context]:
    spots, vols = _shocks("spot shocks", spot_shocks, -1), _shocks("vol shocks", vol_shocks, -4)
    check = functools.partial(_check_size, "pairs of shocks", count=len(spots) * len(vols))
    way, book = way_of(buckets), Positions.of(source, recipe, check)
    columns, size, marked, greeks, _, found = book
    cases, currencies = None, currencies_of(columns)
    if scenarios is not None and len(set(currencies)) > 1:
        raise ValueError(
            f"a loss in {some(currencies)} is no one number: run the scenarios on each currency's "
            "positions"
        )
    if scenarios is not None and not columns.bad.all():
        cases, moved = _in_scenarios(scenarios, columns, found, report)
    results, (shocked, problems) = together(
        [
            lambda: priced(columns, found, (), greeks),
            lambda: _shocked(columns.count, found, spots, vols, report),
        ]
    )
    for shock, causes in zip(vols, problems, strict=True):
        columns.complain(causes != "", f"under a shock, with vol {shock:+g}, {{}}", causes)
    profits = _profits(columns, results["price"], shocked, spots, vols)
    if cases is not None:
        moved *= np.where(columns.linear, results["price"], 1.0)
        moved -= np.where(columns.linear, 0.0, results["price"])
        spans, places = np.unique(cases.years, return_inverse=True)
        if (income := income_of(book, recipe, spans)).any():
            moved += income[places]
    good, units = ~columns.bad, DESK_UNITS if desk_units else {}
    price = np.where(np.isnan(marked), results.pop("price"), marked)
    spot = columns["spot"].copy()
    for group in found:  # a model may have given it
        spot[group.rows] = group.market.spot
    each = {
        "value": price * (columns["kind"] != "future"),  # whose gains are settled daily
        "cash_delta": results["delta"] * spot,
        "cash_gamma": results["gamma"] * spot**2 / 100,
        **{name: values * units.get(name, 1) for name, values in results.items()},
    }
    held = {name: np.where(good, size * values, np.nan) for name, values in each.items()}
    keys = {name: columns[name] for name in ("underlying", "expiry")} | {"currency": currencies}
    sums = pd.DataFrame({**keys, "positions": 1, "failed": columns.bad.astype(int), **held})

    def summed(by: list[str]) -> pd.DataFrame:
        return sums.groupby(by, dropna=False)[["positions", "failed", *held]].sum(min_count=1)

    profits[~good] = 0.0
    pnl = _grid(profits, np.where(good, size, 0.0), currencies, spots, vols)
    pnl *= 1 if good.any() else np.nan
    pnl.attrs["failed"] = int(columns.bad.sum())
    more = {"by_currency": summed(["currency"])}
    total = totals_of(more["by_currency"])
    if way:
        vegas = vega_buckets(book, way, spot, results["delta"], results["vega"])
        more["vega_buckets"] = vegas * units.get("vega", 1)
        more["rho_buckets"] = rho_buckets(book, results["rho"], units.get("rho", 1))
    positions = with_positions(columns, {"price": np.where(good, price, np.nan)} | held)
    positions.attrs["notes"] += columns.last_notes()
    context = context_of(columns, recipe)
    if cases is not None:
        moved *= size
        more |= _tails(cases, moved, columns, context)
    sums = total, summed(["underlying"]), summed(["underlying", "expiry"])
    return Risk(*sums, pnl, positions, **more), context


def risk(
    frame: Frame,
    tree: str | type[Tree] | Tree = "auto",
    *,
    spot_shocks: Sequence[float] = SPOT_SHOCKS,
    vol_shocks: Sequence[float] = VOL_SHOCKS,
    desk_units: bool = False,
    dividends: Source | None = None,
    curve: Source | None = None,
    model: Model | Mapping[str, Model] | FilePath | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    scenarios: Source | None = None,
    buckets: bool | str = False,
    **given: Any,
) -> Risk:
    """The risk of a book with a `quantity`, and optionally a `multiplier` and an `underlying`.

    Shares have the `kind` "stock". A position with no vol gets the one that its mark implies.
    Every position is repriced under each pair of shocks. A spot shock is relative and moves all
    underlyings together. A vol shock is added to each vol, but takes none below 1%. A position
    that fails anywhere is left out of every sum, and counted. The rest is as in `price_table`.

    `scenarios` is a table or a file with a row for each scenario. Under each underlying's name it
    has a return; and optionally, as `ZZX_vol` or `vol`, a change in vol, and the `days` that pass.

    `buckets` is `"delta"` (or True) or `"moneyness"`, for `Risk.vega_buckets` and `rho_buckets`.

    >>> import jaxtree as jt
    >>> book = jt.read_book("examples/book.csv")
    >>> print(f"{jt.risk(book).total['value']:.0f}")
    -1895
    """
    given |= {"decimal": decimal, "date_order": date_order}
    recipe = recipe_of(tree, dividends, curve, model, given)
    terms = spot_shocks, vol_shocks, desk_units, scenarios
    with in_most_digits():
        found, _ = risk_of(as_pandas(frame), recipe, *terms, buckets=buckets)
    found.positions.attrs["notes"] = told(found.positions.attrs["notes"])
    return Risk(**{name: like(frame, x) for name, x in vars(found).items() if x is not None})
