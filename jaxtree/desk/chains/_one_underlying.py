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
from jaxtree.desk.chains._local_vol import first_surface, summary_of, tame_range
from jaxtree.desk.chains._quotes import (
    Levels,
    chosen,
    flat_market,
    nothing_left,
    one_underlying,
)
from jaxtree.desk.chains._stages import (
    MODELS,
    Choices,
    Settled,
    dated,
    prepared,
    record_of,
    warnings_on,
)
from jaxtree.desk.chains._starts import HESTON_BOUNDS, first_heston, first_jumps, first_svi
from jaxtree.desk.reports._positions import Positions
from jaxtree.desk.tables._clocks import clock_for_a_fit
from jaxtree.desk.tables._market import OWNER, Implied, Schedules, markets_of, statuses
from jaxtree.desk.tables._missing_market import contradiction
from jaxtree.io._model import Model
from jaxtree.io.formats._bridge import Frame, as_pandas, like
from jaxtree.io.formats._cells import Conventions
from jaxtree.io.formats._reader import FilePath
from jaxtree.io.meaning._schedules import Source
from jaxtree.trees._auto import Auto
from jaxtree.trees._base import Tree
from jaxtree.trees._brogi import Brogi
from jaxtree.trees._jumps import JumpDiffusion
from jaxtree.trees._local_vol import LocalVol
from jaxtree.trees.smiles._vol_surface import VolSurface
from jaxtree.verbs._implied_vol import implied_vol

_BASELINE_TOLERANCE, _HESTON_TOLERANCE = 1e-5, 1e-8
_REFIT_TOLERANCE = 0.15  # a refit follows the market, and leaves the polishing that was done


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


def _market(
    quotes: pd.DataFrame, name: str, today: Any, recipe: Recipe, settled: Settled
) -> Implied:
    """With a warning if the quotes contradict the rate and yield that were given."""
    given = Schedules(recipe, Conventions(), [name]).of(name, today, quotes["expiry"].to_numpy())
    (found,) = markets_of(quotes.assign(**{OWNER: 0}), [given], *settled[:2])
    market, good = found.market, quotes[statuses(quotes) == "ok"]
    if found.is_given:
        found.notes += contradiction(
            good.assign(iv=_vols(good["price"], good, market)), market.spot
        )
    return found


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


def _fitted(
    model: str,
    used: pd.DataFrame,
    market: Market,
    choices: Choices,
    start: Model | None,
    clock: Any,
) -> tuple[Fit, Fit]:
    """The model's fit to quotes that have their `iv`; and that of one vol."""
    earlier, tolerance, steps = _earlier(start, model), choices.tolerance, choices.steps
    fitted = _fitter(
        used, choices.weights, MODELS[model].is_fitted_on_curves, choices.max_iterations
    )
    typical = float(used["iv"].median()) if used["iv"].notna().any() else 0.2
    one_vol = start and (start.fit or {}).get("baseline", {}).get("vol")
    flat = flat_market(market, used["expiry"].to_numpy())
    # Beside another model, the one vol is only for comparison, and needs few digits.
    digits = tolerance if model == "bs" else _BASELINE_TOLERANCE
    baseline = fitted(Auto(one_vol or typical), market=flat, tolerance=digits)
    terms: dict[str, Any] = {"market": market, "smoothness": choices.smoothness}
    tree: Tree
    if model == "bs":
        return baseline, baseline
    if model == "brogi":
        vol, alpha = (earlier.vol, earlier.alpha) if earlier else (baseline.tree.vol, 0.02)
        previous = float(used["previous_spot"].median())
        tree, terms = (
            Brogi(vol, alpha, previous, steps or 100, choices.probability),
            {"market": flat},
        )
    elif model == "heston":
        tree, tolerance = (
            earlier or first_heston(used, market, typical, steps),
            tolerance or _HESTON_TOLERANCE,
        )
        terms = {"market": market, "bounds": HESTON_BOUNDS}
    elif issubclass(MODELS[model], JumpDiffusion):
        tree = earlier or first_jumps(MODELS[model], used, market, typical, steps)
        terms, tolerance = {"market": market}, tolerance or _HESTON_TOLERANCE
    elif model == "svi":
        tree = first_svi(used, market, typical)
    elif model == "surface":
        tree, terms["weights"] = (
            (earlier or VolSurface())._with(clock=clock),
            choices.weights or "plain",
        )
    else:
        tree = first_surface(used, market.spot, typical, steps, earlier)
        tolerance = tolerance or (earlier and _REFIT_TOLERANCE)
        terms["bounds"] = {"vols": tame_range(used["iv"].to_numpy())}
    return fitted(tree, tolerance=tolerance, **terms), baseline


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
        implied = _market(chain[own], name, today, recipe, settled)
        market, notes = implied.market, notes + implied.notes
        levels = Levels.of([market], np.zeros(len(chain), int), chain["expiry"].to_numpy())
        status = chosen(chain, own, levels, filters)
        if not len(rows := np.flatnonzero(status == "ok")):
            raise ValueError(nothing_left(status))
        vols = _vols(chain["price"].iloc[rows], chain.iloc[rows], market)
        if choices.weights == "vol" or model == "surface":
            status[rows[np.isnan(vols)]], vols = "no_vol", vols[~np.isnan(vols)]
            if not len(vols):
                raise ValueError("no quote has an implied vol")
        used, clock = chain[status == "ok"].assign(iv=vols), None
        if model == "brogi":
            used["previous_spot"] = _previous_spot(chain, market, notes)
        if model == "surface":
            clock = clock_for_a_fit(recipe, used, name, today, notes)
        elif "event_times" in chain:
            words = "{model} has no clock, so event_times is not used; surface has one"
            notes.append(warning("unused events", words, model=model))
        fit, baseline = _fitted(model, used, market, choices, start, clock)
        quotes = _with_results(chain, status, vols, fit, market)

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
