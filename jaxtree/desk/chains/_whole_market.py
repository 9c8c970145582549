"""A model for every underlying of a chain."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxtree.calibration._weights import WAYS
from jaxtree.core._notes import Flag, Note, told
from jaxtree.core._pickles import public
from jaxtree.desk.batches._cluster import shared_out
from jaxtree.desk.chains._batch import RESULTS, Outcome, fit_surfaces
from jaxtree.desk.chains._one_underlying import fit_chain
from jaxtree.desk.chains._quotes import owners_of
from jaxtree.desk.chains._stages import FAILED, Choices, Settled, dated, prepared
from jaxtree.desk.tables._market import OWNER, Given, Schedules, statuses
from jaxtree.io._model import Model
from jaxtree.io.columns._book import GIVES_SPOT
from jaxtree.io.columns._exchanges import family, is_index
from jaxtree.io.columns._table import PROBLEM
from jaxtree.io.formats._bridge import Frame, like
from jaxtree.io.formats._cells import Conventions
from jaxtree.io.formats._reader import FilePath
from jaxtree.io.meaning._schedules import Source

_NAMES, _ROWS = 64, 2**17  # in one batch, which bounds the memory
_NEEDED = ("kind", "exercise", "strike", "expiry", "bid", "ask", "price")
_USED = (*_NEEDED, "spot", "previous_spot", "rate", "dividend_yield", "quote_date", "root", PROBLEM)
_SHOWN = ("spot", "rows", "quotes", "expiries", "inside_bid_ask", "mse")


@public
class MarketFit(NamedTuple):
    """What `calibrate_market` found.

    Attributes:
        models: A `Model` for each underlying that was fitted, for `save_model` or `price_table`.
        summary: A row for each underlying. Its `status` is "ok", or why it has no model.
        quotes: Every row of the chain, with `underlying` and `status`, and for the fitted rows
            `model`, a price, and the annual vols `iv` and `model_iv`.

    >>> import jaxtree as jt
    >>> chain = jt.read_chain("examples/chain.csv").assign(underlying="ACME")
    >>> print(jt.calibrate_market(chain).summary.status[0])
    ok
    """

    models: dict[str, Model]
    summary: pd.DataFrame
    quotes: pd.DataFrame


class _Job(NamedTuple):
    model: str
    choices: Choices
    settled: Settled
    is_batched: bool


def _unfitted(part: pd.DataFrame) -> pd.DataFrame:
    status = statuses(part)
    return pd.DataFrame(np.nan, part.index, RESULTS).assign(
        status=np.where(status == "ok", FAILED, status)
    )


def _one_name(job: _Job, part: pd.DataFrame, name: str) -> tuple[list[Outcome], pd.DataFrame]:
    choices = job.choices._replace(
        dividend_yield="implied" if job.settled.implies_yield else None, underlying=name
    )
    part.attrs = {GIVES_SPOT: True} if job.settled.keeps_spot else {}
    found = fit_chain(part, job.model, choices)
    if not found.fit.converged:
        return [Outcome(found.notes, f"it did not converge: {found.fit.message}")], _unfitted(part)
    tree, own, _, record = found.model
    results = found.quotes[[*RESULTS, "status"]].set_axis(part.index)
    return [Outcome(found.notes, "", tree, own, record or {})], results


def _fit_part(
    job: _Job, part: pd.DataFrame, names: Sequence[str], given: Sequence[Given]
) -> tuple[dict[str, Outcome], pd.DataFrame]:
    """An error is put down to the one name that causes it."""
    try:
        with jax.enable_x64(True):
            if job.is_batched:
                outcomes, results = fit_surfaces(part, given, job.settled, job.choices)
            else:
                outcomes, results = _one_name(job, part.drop(columns=OWNER), names[0])
        return dict(zip(names, outcomes, strict=True)), results
    except ValueError as error:
        if len(names) == 1:
            return {names[0]: Outcome((), str(error))}, _unfitted(part)
    alone = [
        _fit_part(job, own.assign(**{OWNER: 0}), [names[n]], [given[n]])
        for n, own in part.groupby(OWNER)
    ]
    return {n: x for found, _ in alone for n, x in found.items()}, pd.concat(x for _, x in alone)


def _names_of(chain: pd.DataFrame) -> pd.Series:
    """As they are spelled, except that an index's roots, such as SPX and SPXW, are one."""
    if missing := [name for name in _NEEDED if name not in chain]:
        raise ValueError(f"the chain has no {missing[0]}: read it with jt.read_chain")
    if ((names := owners_of(chain)) == "").all():
        raise ValueError("the chain names no underlying: add that column, or use calibrate_chain")
    spelled = sorted(filter(is_index, names.unique()), key=len, reverse=True)
    shortest = {family(name): name for name in spelled}
    return names.replace({name: shortest[family(name)] for name in spelled})


def _batches(sizes: Mapping[str, int], most: int) -> list[list[str]]:
    batches: list[list[str]] = []
    rows = 0
    for name, size in sizes.items():
        if not batches or len(batches[-1]) == most or rows + size > _ROWS:
            batches, rows = [*batches, []], 0
        batches[-1].append(name)
        rows += size
    return batches


def _row(name: str, outcome: Outcome, rows: int) -> dict[str, Any]:
    found = {
        "quotes": 0,
        **outcome.record,
        "underlying": name,
        "status": str(outcome.problem or "ok"),
    }
    if outcome.tree is not None:
        found["spot"] = outcome.market.spot
    return found | {"rows": rows, "notes": " | ".join(map(str, outcome.notes))}


def fit_each(
    chain: Frame,
    model: str,
    choices: Choices,
    cluster: tuple[int | None, str | None, str | None],
    report: Callable[[float], None],
) -> tuple[MarketFit, list[Note]]:
    """With its warnings. The `cluster` is as `shared_out` takes it."""
    source, recipe = chain, choices.recipe(model)
    if choices.weights not in (None, *WAYS):
        raise ValueError(f"weights is {choices.weights!r}: choose from {', '.join(WAYS)}")
    is_batched = model == "surface" and recipe.events is None and recipe.clock is None
    chain, _, settled = prepared(chain, choices)
    choices = choices._replace(dividends=recipe.dividends, curve=recipe.curve, events=recipe.events)
    listed = [name for name in ("event_times", "event_moves") if name in chain]
    names, slim = _names_of(chain), chain[[name for name in _USED if name in chain] + listed]
    is_batched &= not listed
    places, expiry = names.groupby(names, sort=False).indices, chain["expiry"].to_numpy()
    places = dict(sorted(places.items(), key=lambda item: item[1][0]))
    dates = chain["quote_date"] if "quote_date" in chain else pd.Series(pd.NaT, chain.index)
    days = dates.groupby(names).agg(["min", "max"])
    schedules, given, outcomes = Schedules(recipe, Conventions(), places), {}, {}
    for name, rows in places.items():
        first, today = days.loc[name]
        try:
            if not name:
                raise ValueError("these rows name no underlying")
            if pd.notna(today) and first.date() != today.date():
                raise ValueError(
                    f"its rows have several quote dates: choose one with {Flag('quote_date')}"
                )
            given[name] = schedules.of(name, today, expiry[rows])
        except ValueError as error:
            outcomes[name] = Outcome((), str(error))
    most = min(_NAMES, -(-len(given) // (cluster[0] or (8 if cluster[1] else 1))))
    starts, tasks = dict(zip(given, recipe.model_numbers(list(given)), strict=True)), []
    for batch in _batches({x: len(places[x]) for x in given}, most if is_batched else 1):
        owners = np.repeat(np.arange(len(batch)), [len(places[name]) for name in batch])
        part = slim.iloc[np.concatenate([places[name] for name in batch])].assign(**{OWNER: owners})
        has_start = recipe.model and starts[batch[0]] >= 0
        own = choices._replace(start=recipe.all_models[starts[batch[0]]] if has_start else None)
        tasks.append(
            (_Job(model, own, settled, is_batched), part, batch, [given[x] for x in batch])
        )
    parts = [_unfitted(slim.iloc[places[name]]) for name in outcomes]
    for found, results in shared_out(_fit_part, tasks, *cluster):
        outcomes |= found
        parts.append(results)
        report(len(outcomes) / len(places))
    results = pd.concat(parts).sort_index()
    models = {
        name: dated(x.tree, x.market, name, days.loc[name, "max"], {**x.record, **settled.record})
        for name in places
        if (x := outcomes[name]).tree is not None
    }
    summary = pd.DataFrame([_row(name, outcomes[name], len(x)) for name, x in places.items()])
    summary = summary.reindex(columns=["underlying", *_SHOWN, "status", "notes"])
    is_used = results["status"] == "ok"
    counts = chain["expiry"][is_used].groupby(names[is_used]).nunique()
    summary["expiries"] = counts.reindex(list(places), fill_value=0).to_numpy()
    summary = summary.astype({"inside_bid_ask": float})
    if "underlying" in chain and not chain["underlying"].astype(str).equals(names):
        chain = chain.rename(columns={"underlying": "underlying_input"})
    chain = chain.rename(columns={name: f"{name}_input" for name in results})
    quotes = chain.assign(underlying=names).join(results)
    warned = [x.about(name) for name in places for x in outcomes[name].notes if x.is_warning]
    return MarketFit(models, like(source, summary), like(source, quotes)), warned


def calibrate_market(
    chain: Frame,
    model: str = "surface",
    *,
    weights: str | None = None,
    moneyness: tuple[float, float] = (0.0, np.inf),
    min_expiry: float = 0.0,
    max_expiry: float = np.inf,
    kind: str | None = None,
    out_of_the_money: bool | None = None,
    steps: int | None = None,
    probability: str = "exact",
    smoothness: float = 1.0,
    max_iterations: int = 100,
    tolerance: float | None = None,
    dividends: Source | None = None,
    curve: Source | None = None,
    dividend_yield: float | str | None = None,
    start: Mapping[str, Model] | FilePath | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    events: Source | None = None,
    clock: str | None = None,
) -> MarketFit:
    """Fit a model to each underlying of a chain from `read_chain`. One that fails stops no other.

    The keywords are those of `calibrate_chain`, with `dividends`, `curve` and `events` by
    underlying. Surfaces with no clock are fitted many names at a time, and the rest one by one.

    Args:
        workers: Share the names among this many processes on this machine,
        scheduler: or among the workers of the Dask cluster at this address.

    >>> import jaxtree as jt
    >>> chain = jt.read_chain("examples/chain.csv").assign(underlying="ACME")
    >>> models = jt.calibrate_market(chain).models
    >>> print(f"{models['ACME'].tree.vol_at(100, 0.5):.2f}")
    0.20
    """
    choices = Choices(**{name: x for name, x in locals().items() if name in Choices._fields})
    if workers is not None and not 1 <= workers <= 512:
        raise ValueError(f"workers is {workers}: give from 1 to 512")
    found, warned = fit_each(chain, model, choices, (workers, scheduler, None), lambda _: None)
    told(warned)
    return found
