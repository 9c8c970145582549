"""From a chain to a market, to the quotes worth fitting, and to a fitted model."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxtree.calibration._calibrate import calibrate
from jaxtree.calibration._fit import Fit, parts_of, remarks_of
from jaxtree.contracts._clock import Clock
from jaxtree.contracts._market import Market
from jaxtree.contracts._option import Contract, Option
from jaxtree.core._notes import Flag, Note, note, told, warning
from jaxtree.core._pickles import public
from jaxtree.core._pytree import Numbers
from jaxtree.desk._recipe import Recipe, recipe_of
from jaxtree.desk.chains._local_vol import summary_of
from jaxtree.desk.chains._quotes import (
    flat_market,
    nothing_left,
    one_underlying,
)
from jaxtree.desk.chains._stages import (
    MODELS,
    Choices,
    dated,
    prepared,
    record_of,
    sifted,
    warnings_on,
)
from jaxtree.desk.chains._starts import Outset
from jaxtree.desk.reports._positions import Positions
from jaxtree.desk.tables._clocks import clock_for_a_fit
from jaxtree.desk.tables._market import OWNER, Schedules
from jaxtree.io._model import Model
from jaxtree.io.formats._bridge import Frame, as_pandas, like
from jaxtree.io.formats._cells import Conventions
from jaxtree.io.formats._reader import FilePath
from jaxtree.io.meaning._schedules import Source
from jaxtree.trees._auto import Auto
from jaxtree.trees._local_vol import LocalVol
from jaxtree.verbs._implied_vol import implied_vol

_BASELINE_TOLERANCE = 1e-5  # beside another model, the one vol is only for comparison


@public
class ChainFit(NamedTuple):
    """What `calibrate_chain` found.

    Attributes:
        model: The tree and the chain's market, ready to price with or to save.
        fit: The `Fit` behind it.
        baseline: The `Fit` of one Black-Scholes vol, to compare with.
        quotes: The chain with `status`, and for the fitted rows `model`, a price, and the annual
            vols `iv` and `model_iv`.
        notes: What was assumed, and any warnings.

    >>> import jaxtree as jt
    >>> chain = jt.read_chain("examples/chain.csv")
    >>> print(jt.calibrate_chain(chain, "bs").quotes.status.mode()[0])
    ok
    """

    model: Model
    fit: Fit
    baseline: Fit
    quotes: pd.DataFrame
    notes: list[Any]

    def quote_vega(self, option: Any, quantity: Numbers = 1.0, **given: Any) -> pd.Series:
        """As `Fit.quote_vega`, in the model's market, by the row of each fitted quote.

        It also takes a whole book as a table, with any keywords of `risk`. The result is then in
        units of the underlying: divide by the listed options' multiplier.
        """
        quotes, market = as_pandas(self.quotes), self.model.market
        rows = quotes.index[quotes["status"] == "ok"]
        if not isinstance(option, Option | Contract | list | tuple):
            parts = _parts_in(option, quantity, recipe_of("auto", None, None, self.model, given))
        elif given:
            raise ValueError(f"{next(iter(given))} is for a book that is given as a table")
        else:
            on_curves = self.model.tree.is_fitted_on_curves
            parts = [
                (each, market if on_curves else flat_market(market, each.expiry), size)
                for each, _, size in parts_of(option, market, quantity)
            ]
        found = self.fit.quote_vega(*zip(*parts, strict=True)) if parts else 0.0
        return pd.Series(found, rows, name="quote_vega")


def _parts_in(book: Frame, times: Numbers, recipe: Recipe) -> list[tuple[Any, ...]]:
    """Its contracts, markets and sizes. Shares have no vega."""
    held = Positions.of(as_pandas(book), recipe)
    if (bad := np.flatnonzero(held.columns.bad)).size:
        raise ValueError(f"row {bad[0] + 1} cannot be priced: {held.columns.problems[bad[0]]}")
    if held.groups and held.table.models.days.any():
        raise ValueError("the book is of a later day than the quotes: fit that day's")
    return [(x.option, x.market, (times * held.sizes)[x.rows]) for x in held.groups]


def _option(quotes: pd.DataFrame) -> Option:
    return Option(quotes["kind"], quotes["strike"], quotes["expiry"], quotes["exercise"])


def _vols(prices: Any, quotes: pd.DataFrame, market: Market) -> np.ndarray:
    flat = flat_market(market, quotes["expiry"].to_numpy())
    return np.asarray(implied_vol(prices, _option(quotes), flat).vol)


def _earlier(start: Model | None, model: str) -> Any:
    if start is not None and not isinstance(start.tree, MODELS[model]):
        raise ValueError(
            f"the start is a {type(start.tree).__name__}, and so of no use for {model}: "
            "name its own model"
        )
    return start and start.tree


def _record(name: str, fit: Fit, baseline: Fit, quotes: pd.DataFrame) -> dict[str, Any]:
    """The fit in plain numbers, as the summary and the saved model show it."""
    used = quotes[quotes["status"] == "ok"][["model", "price", "bid", "ask"]].to_numpy(float)
    errors = fit.standard_errors or {}
    errors = {name: np.asarray(x).tolist() for name, x in errors.items() if np.isfinite(x).all()}
    return {
        "model": name,
        "converged": fit.converged,
        "message": fit.message,
        "iterations": int(fit.iterations),
        **record_of(quotes["status"].to_numpy(), *used.T),
        "mse": fit.mse,
        "standard_errors": errors,
        "baseline": {"vol": float(baseline.tree.vol), "mse": baseline.mse},  # type: ignore[attr-defined]
    }


def _fitter(
    used: pd.DataFrame, weights: str | None, has_smile: bool, most: int
) -> Callable[..., Fit]:
    sided = used[["bid", "ask"]].notna().all(axis=None) and (used["ask"] > used["bid"]).any()
    return functools.partial(
        calibrate,
        quotes=used["price"],
        option=_option(used),
        weights=weights or ("plain" if not has_smile else "spread" if sided else "vega"),
        bid=used["bid"],
        ask=used["ask"],
        max_iterations=most,
    )


def _previous_spot(chain: pd.DataFrame, market: Market, notes: list[Note]) -> float:
    if "previous_spot" in chain and chain["previous_spot"].notna().any():
        return float(chain["previous_spot"].median())
    notes.append(
        note(
            "previous spot",
            "assumed that the previous spot equals spot; {} gives it",
            Flag("previous_spot"),
        )
    )
    return market.spot


def _with_results(
    chain: pd.DataFrame, status: np.ndarray, vols: np.ndarray, fit: Fit, market: Market
) -> pd.DataFrame:
    used = chain[status == "ok"]
    found = {"model": used["price"] + fit.residuals, "iv": vols}
    others = _vols(np.stack([found["model"], used["bid"], used["ask"]]), used, market)
    found |= dict(zip(("model_iv", "bid_iv", "ask_iv"), others, strict=True))
    results = pd.DataFrame(found, index=used.index).reindex(chain.index).assign(status=status)
    return chain.rename(columns={name: f"{name}_input" for name in results}).join(results)


def _fitted(model: str, outset: Outset) -> tuple[Fit, Fit]:
    """The model's fit, and that of one vol."""
    used, market, choices, kind = outset.quotes, outset.market, outset.choices, MODELS[model]
    fitted = _fitter(used, choices.weights, kind.is_fitted_on_curves, choices.max_iterations)
    flat = flat_market(market, used["expiry"].to_numpy())
    digits = choices.tolerance if kind is Auto else _BASELINE_TOLERANCE
    baseline = fitted(Auto(outset.one_vol), market=flat, tolerance=digits)
    if kind is Auto:
        return baseline, baseline
    own = outset._replace(one_vol=baseline.tree.vol).keywords(kind)
    own["tolerance"] = choices.tolerance or own.get("tolerance")
    return fitted(**{"market": market, "smoothness": choices.smoothness} | own), baseline


def fit_chain(given: Frame, model: str, choices: Choices) -> ChainFit:
    """`calibrate_chain`, with its notes as values."""
    recipe, filters = choices.recipe(model), choices.filters
    chain, notes, settled = prepared(given, choices)
    own, name = one_underlying(chain, choices.underlying)
    start = recipe.model
    if recipe.models:
        if (number := recipe.model_numbers([name])[0]) < 0:
            raise ValueError(
                f"the start has many models, and none for {name or 'a nameless chain'}"
            )
        start = recipe.all_models[number]
    today = chain["quote_date"].max() if "quote_date" in chain else pd.NaT
    if not MODELS[model].is_fitted_on_curves:
        filters = filters._replace(out_of_the_money=bool(filters.out_of_the_money))

    with jax.enable_x64(True):
        tables = Schedules(recipe, Conventions(), [name])
        (implied,), _, _, status, vols = sifted(
            chain.assign(**{OWNER: 0}),
            own,
            [tables.of(name, today, chain["expiry"].to_numpy()[own])],
            settled,
            filters,
            lambda quotes, markets, _: _vols(quotes["price"], quotes, markets[0]),
        )
        market, notes = implied.market, notes + implied.notes
        if not (status == "ok").any():
            raise ValueError(nothing_left(status))
        if choices.weights == "vol" or model == "surface":
            status[(status == "ok") & np.isnan(vols)] = "no_vol"
            if np.isnan(vols).all():
                raise ValueError("no quote has an implied vol")
        used, clock = chain.assign(iv=vols)[status == "ok"], None
        if model == "surface":
            clock = clock_for_a_fit(recipe, used, name, today, notes)
        elif "event_times" in chain:
            words = "{model} has no clock, so event_times is not used; surface has one"
            notes.append(warning("unused events", words, model=model))
        typical = float(used["iv"].median()) if used["iv"].notna().any() else 0.2
        one_vol = (start and (start.fit or {}).get("baseline", {}).get("vol")) or typical
        previous = functools.partial(_previous_spot, chain, market, notes)
        known = used, market, typical, one_vol, _earlier(start, model), choices, previous, clock
        fit, baseline = _fitted(model, Outset(*known))
        quotes = _with_results(chain, status, used["iv"].to_numpy(), fit, market)

    notes += remarks_of(fit)
    if model == "surface":
        prices = used["price"] + fit.residuals
        notes += warnings_on(used["expiry"], (prices < used["bid"]) | (prices > used["ask"]))
    record = _record(model, fit, baseline, quotes) | settled.record | implied.record
    if isinstance(fit.tree, LocalVol):
        record["surface"] = summary_of(fit.tree, used, market.spot, notes)
    found = dated(fit.tree, market, name, today, record)
    return ChainFit(found, fit, baseline, like(given, quotes), notes)


def calibrate_chain(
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
    underlying: str | None = None,
    start: Model | FilePath | None = None,
    events: Source | None = None,
    clock: str | Clock | None = None,
) -> ChainFit:
    """Fit a model to a chain from `read_chain`, as the command does.

    Args:
        model: `"surface"`, `"svi"`, `"local-vol"`, `"heston"`, `"merton"`, `"kou"`, `"bs"` or
            `"brogi"`.
        weights: As in `calibrate`. The default is by spread, or by vega where the chain has no
            bid and ask; for the last two it is plain.
        moneyness: The range of spot / strike to keep; `min_expiry` and `max_expiry` are years.
        kind: Keep only `"call"` or only `"put"`.
        out_of_the_money: Leave out a contract in the money. The default for the others, where the
            chain has both calls and puts.
        dividends: A table or a file, as in `price_table`.
        curve: Likewise.
        dividend_yield: In place of the chain's; `"implied"` fits each expiry's by parity.
        underlying: Which to fit, of a chain that has several.
        start: An earlier fit of the same kind, to set out from. A smile sets out from the quotes.
        events: For a surface, as in `price_table`. The fit finds the moves that are left blank.
        clock: Likewise.

    >>> import jaxtree as jt
    >>> chain = jt.read_chain("examples/chain.csv")
    >>> print(f"{jt.calibrate_chain(chain, 'bs').model.tree.vol:.2f}")
    0.21
    """
    choices = Choices(**{name: x for name, x in locals().items() if name in Choices._fields})
    found = fit_chain(chain, model, choices)
    return found._replace(notes=told(found.notes))
