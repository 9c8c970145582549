"""The profit between two snapshots of a book, split by its causes."""

from __future__ import annotations

import pickle
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxtree.contracts._clock import DAY
from jaxtree.core._notes import Flag, Note, told, warning
from jaxtree.core._pickles import public
from jaxtree.desk._recipe import Recipe, recipe_of
from jaxtree.desk.reports._income import income_of
from jaxtree.desk.reports._matching import NEAR, matched, partners
from jaxtree.desk.reports._positions import COUNTS, Positions, currencies_of, totals_of
from jaxtree.desk.reports._repricing import ORDER, ended, passes_a_date, split
from jaxtree.desk.reports._risk_notes import context_of
from jaxtree.desk.tables._pricing import priced
from jaxtree.io._model import BY_PARITY, Model, aged, moment_of
from jaxtree.io.columns._names import Names
from jaxtree.io.columns._record import MODEL, problems_of, statuses_of
from jaxtree.io.formats._bridge import Frame, as_pandas, like
from jaxtree.io.formats._cells import mapped
from jaxtree.io.formats._reader import FilePath
from jaxtree.io.meaning._listing import some
from jaxtree.trees._base import Tree

BY_GREEKS = ("delta", "gamma", "vega", "theta", "rates", "dividends")
BY_STEPS = tuple(f"step_{name}" for name in ORDER)
PARTS, STEPS = (*BY_GREEKS, "residual"), (*BY_STEPS, "step_residual")
FLOWS = ("trades", "expiries", "income")
_SUMMED = ["value_before", "value_after", "pnl", *PARTS, *STEPS, *FLOWS]


@public
class Explanation(NamedTuple):
    """What `explain` gives, in money.

    `pnl` is the profit on what was held at the first snapshot. A trade earns nothing at its own
    price, and what expires pays its intrinsic value. It is split twice, and each split adds up to
    it:

    - By the first snapshot's Greeks: `delta`, `gamma`, `vega`, `theta`, `rates`, `dividends`, and
      what is left, `residual`.
    - By repricing with one more input changed at each step: `step_dividends`, `step_time`,
      `step_spot`, `step_vol`, `step_rates` and `step_residual`.

    Three flows are shown apart: `trades`, the value bought less that sold; `expiries`, minus the
    value that was settled; and `income`, the dividends, coupons and futures' gains paid in cash. So
    `value_after` is `value_before` + `pnl` + `trades` + `expiries` - `income`.

    Attributes:
        total: The sums over the contracts that priced, and a count of those that `failed`. With
            several currencies its amounts are NaN: see `by_currency`.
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

    @property
    def by_currency(self) -> Frame:
        """A row of sums for each currency."""
        return like(self.positions, _summed(as_pandas(self.positions), "currency"))


def _summed(positions: pd.DataFrame, by: str) -> pd.DataFrame:
    sums = positions.assign(positions=1, failed=(positions["status"] != "ok").astype(int))
    sums = sums.reindex(columns=[by, *COUNTS, *_SUMMED]).fillna({by: ""})
    return sums.groupby(by).sum(min_count=1)


class _Snapshot(NamedTuple):
    held: Positions
    greeks: dict[str, np.ndarray]
    rows: pd.DataFrame
    recipe: Recipe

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
        rows |= {"problem": np.where(is_over, "", columns.problems), "is_over": is_over}
        rows |= {"currency": currencies_of(columns), "spot": columns["spot"].copy()}
        for found in held.groups:  # a model may have given it
            rows["spot"][found.rows] = found.market.spot
        return cls(held, greeks, pd.DataFrame(rows), recipe)

    def spots_of(self, names: pd.Series) -> np.ndarray:
        """By its rows, or else by what the user has given; NaN where neither says."""
        request, rows = self.held.columns.request, self.rows[self.rows["kind"] != "future"]
        known = dict(request.by_underlying.get("spot", {}))
        known |= rows.groupby("underlying")["spot"].median().dropna().to_dict()
        listed, usual = Names(known, names), pd.to_numeric(request.given.get("spot"), "coerce")
        usual = np.nan if np.ndim(usual) else usual
        return mapped(lambda x: known.get(listed.one_of(x) or x, usual), names, float)


def _is_by_parity(snapshot: _Snapshot) -> bool:
    fits = [model.fit or {} for model in snapshot.recipe.all_models]
    return snapshot.held.columns.request.implies_yield or any(x.get(BY_PARITY) for x in fits)


def _market_parts(
    before: _Snapshot, after: _Snapshot, partner: np.ndarray, years: float, notes: list[Note]
) -> pd.DataFrame:
    """For one unit of each row of `before` that lives on, or that has ended and `paid`."""
    old, is_sound = before.rows, (before.rows["problem"] == "").to_numpy()
    parts = pd.DataFrame(0.0, old.index, [*BY_GREEKS, *BY_STEPS, "income"])
    parts = parts.assign(paid=np.nan, problem=pd.Series("", old.index, object))
    rows = np.flatnonzero((partner >= 0) & is_sound)
    rows = rows[after.rows["problem"].to_numpy()[partner[rows]] == ""]
    pairs = pd.DataFrame({"one": old["group"].to_numpy()[rows]})
    pairs["other"] = after.rows["group"].to_numpy()[partner[rows]]
    by_parity = _is_by_parity(before) or _is_by_parity(after)

    def enter(own: np.ndarray, found: Mapping[str, np.ndarray]) -> None:
        for name, values in found.items():
            parts.loc[own, name] = values

    for (number, _), places in pairs.groupby(["one", "other"]).indices.items():
        own, theirs = rows[places], partner[rows[places]]
        if number < 0:  # shares and futures
            moved = after.rows["price"].to_numpy()[theirs] - old["price"].to_numpy()[own]
            enter(own, {"delta": moved, "step_spot": moved})
            continue
        greeks = {name: values[own] for name, values in before.greeks.items()}
        groups = before.held.table.group(own), after.held.table.group(theirs)
        enter(own, split(*groups, greeks, by_parity))
    spots = after.spots_of(old["underlying"])
    for rows, contract, *_ in before.held.groups:
        has_ended = (old["years"].to_numpy()[rows] <= years + NEAR) | passes_a_date(contract, years)
        if len(own := rows[has_ended & (partner[rows] < 0) & is_sound[rows]]):
            group = before.held.table.group(own)
            enter(own, ended(group, old["price"].to_numpy()[own], spots[own], years))
    if (unknown := parts["paid"].notna() & np.isnan(spots)).any():
        words = (
            "the second snapshot has no spot for {names}, so what expired pays at the first's ({})"
        )
        names = some(old["underlying"][unknown]) or "the underlying"
        notes.append(warning("no last spot", words, Flag("spot"), names=names))
    cash = income_of(before.held, before.recipe, np.array([years]))[0] * (partner >= 0)
    is_share = (old["kind"] == "stock").to_numpy()
    parts[["dividends", "step_dividends"]] += (cash * is_share)[:, None]
    parts["step_time"] += cash * ~is_share  # which has the price's fall by the coupon
    parts["income"] += cash
    return parts


def _by_contract(
    before: _Snapshot, after: _Snapshot, years: float, notes: list[Note]
) -> tuple[pd.DataFrame, np.ndarray]:
    """With each one's problem."""
    old, new = before.rows, after.rows
    live = new[~new["is_over"]]
    partner = partners(old, live)
    parts = _market_parts(before, after, partner, years, notes)
    lives, is_future, has_ended = partner >= 0, old["kind"] == "future", parts["paid"].notna()
    # What was closed has no later price, so it goes at its earlier one.
    then = np.where(
        lives, np.append(new["price"], 0.0)[partner], parts["paid"].fillna(old["price"])
    )
    values = [x["size"] * x["price"] * (x["kind"] != "future") for x in (old, new)]
    worth = old["size"] * then * ~is_future
    parts["pnl"] = then - old["price"] + parts["income"]
    parts["income"] = parts["income"].mask(is_future, parts["pnl"])

    def told_of(label: str, problems: pd.Series) -> pd.Series:
        named = problems_of(label + ": {}", problems, np.ones(len(problems), bool))
        return pd.Series(named, problems.index, object).mask(problems == "", "")

    first = (
        parts[["pnl", *BY_GREEKS, *BY_STEPS, "income"]]
        .mul(old["size"], axis=0)
        .assign(
            value_before=values[0],
            quantity_before=old["quantity"],
            expiries=-worth * has_ended,
            trades=-worth * ~has_ended,
            problem=told_of("before", old["problem"]).mask(old["problem"] == "", parts["problem"]),
            is_expired=has_ended | (~lives & is_future & (old["years"] <= years + NEAR)),
        )
    )
    second = pd.DataFrame({"value_after": values[1], "trades": values[1]}).assign(
        quantity_after=new["quantity"].mask(new["is_over"], 0.0),
        problem=told_of("after", new["problem"]),
        is_expired=new["is_over"],
    )
    terms = ["contract", "underlying", "symbol", "kind", "strike", "expiry", "currency"]
    both = pd.concat([first.join(old[terms]), second.join(new[terms])], ignore_index=True)
    each = both.assign(problem=both["problem"].mask(both["problem"] == "")).groupby("contract")
    sums = each[[x for x in both if x not in (*terms, "problem")]].sum()
    found = each[terms[1:]].first().join(sums)
    is_held, is_kept = (found.index.isin(x["contract"]) for x in (old, live))
    is_traded = found["quantity_before"] != found["quantity_after"]
    kinds = [found["is_expired"] > 0, ~is_kept, ~is_held, is_traded]
    found["change"] = np.select(kinds, ["expired", "closed", "opened", "traded"], "held")
    for parts_of in (PARTS, STEPS):
        found[parts_of[-1]] = found["pnl"] - found[list(parts_of[:-1])].sum(axis=1)
    problems = each["problem"].first().fillna("").to_numpy(object)
    found["status"] = statuses_of(problems)
    found.loc[found["status"] != "ok", _SUMMED] = np.nan
    found[_SUMMED] += 0.0  # no -0
    order = [*terms[1:], "change", "quantity_before", "quantity_after", *_SUMMED, "status"]
    return found[order].reset_index(drop=True), problems


def _later(recipe: Recipe, years: float) -> Recipe:
    """With its models aged, in whole days if they are dated."""

    def one(model: Model) -> Model:
        if model.quote_date is None:
            return aged(model, years, years)
        return model.on(moment_of(model) + np.timedelta64(round(years / DAY), "D"))

    models = {name: one(model) for name, model in recipe.models.items()}
    return recipe._replace(model=recipe.model and one(recipe.model), models=models)


def explanation_of(
    sources: tuple[Any, Any], recipes: tuple[Recipe, Recipe], days: float | None
) -> tuple[Explanation, np.ndarray]:
    """With each contract's problem."""
    with jax.enable_x64(True):
        before, after = (_Snapshot.of(sources[n], recipes[n], n == 0) for n in (0, 1))
        first, second = before.held.columns, after.held.columns
        # One model for both says nothing of the second one's date, and must age until then.
        is_undated = "quote_date" not in second or second.is_credited("quote_date", MODEL)
        models = [pickle.dumps(recipe.all_models) for recipe in recipes]
        is_stale = bool(recipes[1].model) and is_undated and models[0] == models[1]
        contracts, years, notes = matched(first, second, days, not is_stale)
        if is_stale and years > 0:
            after = _Snapshot.of(sources[1], _later(recipes[1], years), False)
            contracts, years, notes = matched(first, after.held.columns, days, False)
        before.rows["contract"], after.rows["contract"] = np.split(contracts, [first.count])
        positions, problems = _by_contract(before, after, years, notes)
    tables = first, after.held.columns
    own = [[*x.all_notes(), *x.last_notes()] for x in tables]
    for label, mine, other in zip(("before", "after"), own, own[::-1], strict=True):
        notes += [each if each in other else each.about(label) for each in mine]
    if all(x.count for x in tables) and not positions["change"].isin(["held", "traded"]).any():
        words = "no contract is in both snapshots; are their dates right?"
        notes.append(warning("nothing in common", words))
    positions.attrs["notes"] = list(dict.fromkeys(notes))
    total = totals_of(_summed(positions, "currency"))
    return Explanation(total, _summed(positions, "underlying"), positions, 365 * years), problems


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
    one contract are added up. A trade is taken to be at the second snapshot's price, or at the
    first's if the position is gone.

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
    *tables, passed = explanation_of(sources, (recipe(only_before), recipe(only_after)), days)[0]
    tables[2].attrs["notes"] = told(tables[2].attrs["notes"])
    return Explanation(*(like(before, table) for table in tables), passed)  # type: ignore[call-arg]
