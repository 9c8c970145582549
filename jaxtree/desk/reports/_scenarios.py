"""Every position repriced in each of the user's scenarios, and the tail of the profits."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxtree.contracts._book import Book
from jaxtree.core._notes import code_of, problem
from jaxtree.desk.tables._groups import Group
from jaxtree.io.columns._table import Columns
from jaxtree.io.meaning._scenarios import Scenarios
from jaxtree.trees._auto import SlidingVol
from jaxtree.verbs._pricing import book_of, outcomes, price_plan

LEAST_VOL = 0.01  # a shock takes no vol lower, and a mark that has no vol gets this one
CONFIDENCES = (95, 99)
_BLOCK = 2**18  # prices at once, which bounds the memory
_WORST = 5  # scenarios that are listed, and positions behind each


def _shocked(book: Book, vols: np.ndarray) -> Iterator[tuple[Any, Any, Any]]:
    """Trees for changes in vol [scenario, row], each with its scenarios, and their rows."""
    if not vols.any():
        yield book.tree, slice(None), True
    elif book.tree.shocks_by_contract:
        yield book.tree.with_vol_shock(vols, book.expiry, LEAST_VOL), slice(None), True
    else:
        for change in np.unique(vols):
            some = (vols == change).any(axis=1)
            yield (
                book.tree.with_vol_shock(change, book.expiry, LEAST_VOL),
                some,
                vols[some] == change,
            )


def prices_in(
    scenarios: Scenarios,
    owners: np.ndarray,
    columns: Columns,
    found: list[Group],
    report: Callable[[float], None],
) -> np.ndarray:
    """[scenario, row], for the options. `owners` are the rows' places among the underlyings."""
    prices, done = np.zeros((len(scenarios.labels), columns.count)), 0
    for rows, option, market, own_tree in found:
        book = jax.device_get(book_of(option, market, own_tree))
        problems = np.full(columns.count, "", object)
        for years in np.unique(scenarios.years).tolist():
            aged = jax.device_get(book.after_move(book.spot, years))
            alike = np.flatnonzero(scenarios.years == years)
            for block in np.array_split(
                alike, min(math.ceil(len(alike) * len(rows) / _BLOCK), len(alike))
            ):
                places = np.ix_(block, owners[rows])
                spots = book.spot * (1 + scenarios.returns[places])
                if isinstance(book.tree, SlidingVol):
                    slid = book_of(option, market._with(spot=spots), own_tree).tree
                    aged = aged._with(tree=jax.device_get(slid).later(years))
                for tree, some, active in _shocked(aged, scenarios.vols[places]):
                    moved = jax.device_get(book.after_move(spots[some], years))._with(tree=tree)
                    values, failed = outcomes(price_plan(moved), moved, active)
                    prices[np.ix_(block[some], rows)] += values[..., 0]
                    for row in np.flatnonzero(np.isnan(values[..., 0]).any(axis=0)):
                        first = np.argmax(np.isnan(values[:, row, 0]))
                        label = scenarios.labels[block[some][first]]
                        problems[rows[row]] = problems[rows[row]] or problem(
                            code_of(cause := failed[first, row]),
                            "in scenario {label}, {cause}",
                            label=label,
                            cause=cause,
                        )
                done += len(block) * len(rows)
                report(done / prices.size)
        columns.complain(problems != "", "{}", problems)
    return prices


def tail_of(profits: np.ndarray) -> pd.DataFrame:
    """The least loss, and the mean, of the worst (1 - confidence) of the scenarios, rounded up."""
    losses = np.sort(-profits)[::-1]
    tails = [losses[: -(-len(losses) * (100 - level) // 100)] for level in CONFIDENCES]
    found = [(tail[-1], tail.mean(), len(tail)) for tail in tails]
    index = pd.Index(np.array(CONFIDENCES) / 100, name="confidence")
    return pd.DataFrame(found, index, ["value_at_risk", "expected_shortfall", "scenarios"])


def worst_of(
    profits: np.ndarray, good: np.ndarray, labels: pd.Index, terms: pd.DataFrame
) -> pd.DataFrame:
    """From profits [scenario, position]: the worst scenarios, with the largest losses in each."""
    totals = profits.sum(axis=1)
    worst = np.argsort(totals, kind="stable")[:_WORST]
    profits = profits[worst][:, good]
    rows = np.argsort(profits, axis=1, kind="stable")[:, :_WORST]
    losses, worst = np.take_along_axis(profits, rows, 1).ravel(), np.repeat(worst, rows.shape[1])
    found = terms.iloc[rows.ravel()].reset_index(drop=True).assign(pnl=losses)
    found.insert(0, "scenario_pnl", totals[worst])
    found.insert(0, "scenario", labels[worst])
    return found
