"""The profit between two snapshots of a book, split by its causes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxtree.core._notes import told, warning
from jaxtree.core._pickles import public
from jaxtree.desk._context import context_of
from jaxtree.desk._matching import NEAR, matched, partners
from jaxtree.desk._positions import Positions
from jaxtree.desk._recipe import Recipe, recipe_of
from jaxtree.desk._repricing import ORDER, split
from jaxtree.desk._tables import priced
from jaxtree.io._bridge import Frame, as_pandas, like
from jaxtree.io._reader import FilePath
from jaxtree.io._record import statuses_of
from jaxtree.trees._base import Tree

BY_GREEKS = ("delta", "gamma", "vega", "theta", "rates", "dividends")
BY_STEPS = tuple(f"step_{name}" for name in ORDER)
PARTS = (*BY_GREEKS, "trades", "expiries", "residual")
STEPS = (*BY_STEPS, "trades", "expiries", "step_residual")
_SUMMED = ["value_before", "value_after", "pnl", *PARTS, *BY_STEPS, "step_residual"]


@public
class Explanation(NamedTuple):
    """What `explain` gives, in money.

    `pnl` is `value_after` less `value_before`, plus what futures have settled. It is split twice,
    and each split adds up to it:

    - By the first snapshot's Greeks: `delta`, `gamma`, `vega`, `theta`, `rates`, `dividends`,
      `trades`, `expiries`, and what is left, `residual`.
    - By repricing with one more input changed at each step, in the order `step_dividends`,
      `step_time`, `step_spot`, `step_vol` and `step_rates`; then `trades`, `expiries` and
      `step_residual`.

    Attributes:
        total: The sums over the contracts that priced, and a count of those that `failed`.
        by_underlying: A row of them for each underlying.
        positions: A row for each contract, with its `change` and `status`.
        days: That passed between the two.

    >>> import jaxtree as jt
    >>> before = jt.read_book("examples/book.csv")
    >>> found = jt.explain(before, before.assign(vol=before.vol + 0.01))
    >>> print(found.total[["pnl", "vega", "delta"]].round(-1).to_dict())
    {'pnl': 510.0, 'vega': 490.0, 'delta': 0.0}
    """

    total: pd.Series
    by_underlying: pd.DataFrame
    positions: pd.DataFrame
    days: float


class _Snapshot(NamedTuple):
    held: Positions
    greeks: dict[str, np.ndarray]
    rows: pd.DataFrame

    @classmethod
    def of(cls, source: FilePath | pd.DataFrame, recipe: Recipe, is_first: bool) -> _Snapshot:
        try:
            held = Positions.of(source, recipe)
            columns = held.columns
            if is_first:
                greeks = priced(columns, held.groups, (), held.greeks)
            else:
                greeks = priced(columns, held.groups, None, held.greeks[:, :1])
        except ValueError as error:
            raise ValueError(f"{'before' if is_first else 'after'}: {error}") from None
        context, group = context_of(columns, recipe), np.full(columns.count, -1)
        for number, found in enumerate(held.groups):
            group[found.rows] = number
        # A statement may still list what has expired. It is worth nothing, and is no failure.
        is_over = (columns["expiry"] < 0) & ~columns.linear & (not is_first)
        price = np.where(np.isnan(held.marks), greeks["price"], held.marks)
        rows = {name: columns[name] for name in ("underlying", "kind", "strike", "quantity", "vol")}
        rows |= {"symbol": context.symbols, "expiry": context.expiries, "years": columns["expiry"]}
        rows |= {"size": held.sizes, "price": np.where(is_over, 0.0, price), "group": group}
        rows |= {
            "problem": np.where(is_over, "", statuses_of(columns.problems, "")),
            "is_over": is_over,
        }
        return cls(held, greeks, pd.DataFrame(rows))


def _market_parts(before: _Snapshot, after: _Snapshot, partner: np.ndarray) -> pd.DataFrame:
    """For one unit of each row of `before` that lives on."""
    parts = pd.DataFrame(0.0, before.rows.index, [*BY_GREEKS, *BY_STEPS]).assign(problem="")
    rows = np.flatnonzero((partner >= 0) & (before.rows["problem"] == ""))
    rows = rows[after.rows["problem"].to_numpy()[partner[rows]] == ""]
    pairs = pd.DataFrame({"one": before.rows["group"].to_numpy()[rows]})
    pairs["other"] = after.rows["group"].to_numpy()[partner[rows]]
    for (number, _), places in pairs.groupby(["one", "other"]).indices.items():
        own, theirs = rows[places], partner[rows[places]]
        if number < 0:  # shares and futures
            moved = after.rows["price"].to_numpy()[theirs] - before.rows["price"].to_numpy()[own]
            parts.loc[own, "delta"] = parts.loc[own, "step_spot"] = moved
            continue
        greeks = {name: values[own] for name, values in before.greeks.items()}
        groups = before.held.table.group(own), after.held.table.group(theirs)
        for name, values in split(*groups, greeks, not before.held.table.models).items():
            parts.loc[own, name] = values
    return parts


def _by_contract(before: _Snapshot, after: _Snapshot, years: float) -> pd.DataFrame:
    old, new = before.rows, after.rows
    live = new[~new["is_over"]]
    partner = partners(old, live)
    parts = _market_parts(before, after, partner)
    lives, is_future = partner >= 0, (old["kind"] == "future").to_numpy()
    then = np.append(new["price"], 0.0)[partner]
    is_expired = ~lives & (old["years"] <= years + NEAR) & (old["kind"] != "stock")
    values = [x["size"] * x["price"] * (x["kind"] != "future") for x in (old, new)]
    problems = old["problem"].mask(old["problem"] != "", "before: " + old["problem"])
    first = (
        parts[[*BY_GREEKS, *BY_STEPS]]
        .mul(old["size"], axis=0)
        .assign(
            value_before=values[0],
            quantity_before=old["quantity"],
            settled=old["size"] * (then - old["price"]) * (is_future & lives),
            expiries=-values[0] * is_expired,
            trades=-np.where(lives, old["size"] * then * ~is_future, values[0] * ~is_expired),
            problem=problems.mask(problems == "", parts["problem"]),
            is_expired=is_expired,
        )
    )
    second = pd.DataFrame({"value_after": values[1], "trades": values[1]}).assign(
        quantity_after=new["quantity"].mask(new["is_over"], 0.0),
        problem=new["problem"].mask(new["problem"] != "", "after: " + new["problem"]),
        is_expired=new["is_over"],
    )
    terms = ["contract", "underlying", "symbol", "kind", "strike", "expiry"]
    both = pd.concat([first.join(old[terms]), second.join(new[terms])], ignore_index=True)
    each = both.assign(problem=both["problem"].replace("", None)).groupby("contract")
    sums = each[[x for x in both if x not in (*terms, "problem")]].sum()
    found = each[terms[1:]].first().join(sums)
    is_held, is_kept = (found.index.isin(x["contract"]) for x in (old, live))
    is_traded = found["quantity_before"] != found["quantity_after"]
    kinds = [found["is_expired"] > 0, ~is_kept, ~is_held, is_traded]
    found["change"] = np.select(kinds, ["expired", "closed", "opened", "traded"], "held")
    found["pnl"] = found["value_after"] - found["value_before"] + found["settled"]
    for parts_of in (PARTS, STEPS):
        found[parts_of[-1]] = found["pnl"] - found[list(parts_of[:-1])].sum(axis=1)
    found["status"] = each["problem"].first().fillna("ok")
    found.loc[found["status"] != "ok", _SUMMED] = np.nan
    found[_SUMMED] += 0.0  # no -0
    order = [*terms[1:], "change", "quantity_before", "quantity_after", *_SUMMED, "status"]
    return found[order].reset_index(drop=True)


def explanation_of(
    sources: tuple[Any, Any], recipes: tuple[Recipe, Recipe], days: float | None
) -> Explanation:
    with jax.enable_x64(True):
        before, after = (_Snapshot.of(sources[n], recipes[n], n == 0) for n in (0, 1))
        tables = before.held.columns, after.held.columns
        contracts, years, notes = matched(*tables, days)
        before.rows["contract"], after.rows["contract"] = np.split(contracts, [tables[0].count])
        positions = _by_contract(before, after, years)
    own = [[*x.all_notes(), *x.last_notes()] for x in tables]
    for label, mine, other in zip(("before", "after"), own, own[::-1], strict=True):
        notes += [each if each in other else each.about(label) for each in mine]
    if all(x.count for x in tables) and not positions["change"].isin(["held", "traded"]).any():
        notes.append(
            warning("nothing in common", "no contract is in both snapshots; are their dates right?")
        )
    positions.attrs["notes"] = list(dict.fromkeys(notes))
    sums = positions.assign(positions=1, failed=(positions["status"] != "ok").astype(int))
    names = ["positions", "failed", *_SUMMED]
    by_underlying = sums.groupby("underlying")[names].sum(min_count=1)
    return Explanation(sums[names].sum(min_count=1), by_underlying, positions, 365 * years)


def explain(
    before: Frame,
    after: Frame,
    tree: str | type[Tree] | Tree = "auto",
    *,
    days: float | None = None,
    only_before: Mapping[str, Any] | None = None,
    only_after: Mapping[str, Any] | None = None,
    **given: Any,
) -> Explanation:
    """Split the profit between two snapshots of a book by its causes, as `Explanation` lists them.

    Each snapshot is as `risk` takes it. Positions are matched by their contract, and the lots of
    one contract are added up. A snapshot has no cash, so `trades` is the value of what was bought
    less that of what was sold, and `expiries` is the value that expired options had before.

    Args:
        days: That have passed, if the snapshots have no quote dates. The default is the fall in
            their years to expiry.
        only_before: Keywords for the first snapshot alone, as `{"spot": 100}`.
        only_after: Likewise for the second.
        **given: Keywords for both, as in `risk`: `rate`, `dividends`, `events`, `model` and so on.

    >>> import jaxtree as jt
    >>> before = jt.read_book("examples/book.csv")
    >>> print(list(jt.explain(before, before[1:]).positions.change[:2]))
    ['closed', 'held']
    """

    def recipe(own: Mapping[str, Any] | None) -> Recipe:
        keywords = given | dict(own or {})
        dividends, curve, model = (keywords.pop(x, None) for x in ("dividends", "curve", "model"))
        return recipe_of(tree, dividends, curve, model, keywords)

    sources = as_pandas(before), as_pandas(after)
    *tables, passed = explanation_of(sources, (recipe(only_before), recipe(only_after)), days)
    tables[2].attrs["notes"] = told(tables[2].attrs["notes"])
    return Explanation(*(like(before, table) for table in tables), passed)  # type: ignore[call-arg]
