"""The surfaces of a batch of underlyings. Their parity, vols and smiles are each found together."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxtree.calibration._fit import message_of
from jaxtree.calibration._quick_vols import quick_vols
from jaxtree.calibration._stacks import rows_of, stacked_dividends, stacked_levels
from jaxtree.calibration.splines._fit import failure_of, remarks_on, settings_of, surface_of
from jaxtree.calibration.splines._packing import Packing, as_variances
from jaxtree.calibration.splines._programs import fit_all
from jaxtree.contracts._market import Market
from jaxtree.contracts._option import Option
from jaxtree.core._notes import Note
from jaxtree.desk.chains._quotes import Levels, nothing_left
from jaxtree.desk.chains._stages import FAILED, Choices, Settled, record_of, sifted, warnings_on
from jaxtree.desk.tables._market import OWNER, Given, Implied
from jaxtree.trees._auto import Auto
from jaxtree.trees.smiles._vol_surface import VolSurface
from jaxtree.verbs._pricing import price

RESULTS = ("model", "iv", "model_iv")


class Outcome(NamedTuple):
    """One underlying's fit; or, with no tree, its `problem`."""

    notes: Sequence[Note] = ()
    problem: Note | str = ""
    tree: Any = None
    market: Any = None
    record: Mapping[str, Any] = {}


def _contracts(
    quotes: pd.DataFrame, markets: Sequence[Market], owner: np.ndarray
) -> tuple[Option, Market]:
    """Each quote in its own underlying's market."""
    spots, paid = np.array([x.spot for x in markets]), [x.dividends for x in markets]
    rates = (
        stacked_levels([x.rate for x in markets]),
        stacked_levels([x.dividend_yield for x in markets]),
    )
    terms = (quotes[name].to_numpy() for name in ("kind", "strike", "expiry", "exercise"))
    return Option(*terms), Market(*rows_of((spots, *rates, stacked_dividends(paid)), owner))


def _surfaces(
    used: pd.DataFrame, levels: Levels, names: list[Implied], choices: Choices
) -> dict[int, tuple[VolSurface, list[Note], int]]:
    """By owner: the surface, remarks on it, and its most rounds."""
    strike, expiry, vols = (used[name].to_numpy() for name in ("strike", "expiry", "iv"))
    gaps = (used[["bid", "ask"]].to_numpy() - used[["price"]].to_numpy()).T
    gaps *= (choices.weights not in ("vol", "vega")) / (levels.forward * levels.discount)
    flat = as_variances(np.log(strike / levels.forward), vols, expiry, gaps, np.ones(len(used)))
    layouts = {}
    for owner, rows in used.groupby(OWNER).indices.items():
        try:
            layouts[owner] = Packing.of(rows, expiry)
        except ValueError as error:
            names[owner].problem = str(error)
    settings = settings_of(choices.smoothness, choices.tolerance, choices.max_iterations)
    problems = [
        (x.quotes(flat), x.by_expiry(expiry), np.zeros(len(x.places))) for x in layouts.values()
    ]
    fits, surfaces = fit_all(problems, settings), {}
    for (owner, layout), (_, times, _), found in zip(layouts.items(), problems, fits, strict=True):
        numbers = {"forwards": layout.by_expiry(levels.forward), "spot": names[owner].spot}
        surface = surface_of(VolSurface(), found, layout.count, times=times, **numbers)
        if failure := failure_of(found, surface.times):
            names[owner].problem = failure
            continue
        surfaces[owner] = surface, remarks_on(found, surface.times), int(found.rounds.max())
    return surfaces


def _vols(quotes: pd.DataFrame, markets: list[Market], levels: Levels) -> np.ndarray:
    contracts = _contracts(quotes, markets, levels.owner)
    return quick_vols(quotes["price"].to_numpy(), *contracts, levels.forward, levels.discount)[0]


def fit_surfaces(
    chain: pd.DataFrame, given: Sequence[Given], settled: Settled, choices: Choices
) -> tuple[list[Outcome], pd.DataFrame]:
    """An outcome for each `OWNER`; and the `RESULTS` and status of each row."""
    owners, every = chain[OWNER].to_numpy(), np.ones(len(chain), bool)
    names, markets, levels, status, vols = sifted(
        chain, every, given, settled, choices.filters, _vols
    )
    status[(status == "ok") & ~(vols > 0)] = "no_vol"
    prices, model_vols = np.full((2, len(chain)), np.nan)
    rows = np.flatnonzero(status == "ok")
    surfaces = _surfaces(chain.assign(iv=vols).iloc[rows], levels.take(rows), names, choices)
    status[rows[~np.isin(owners[rows], list(surfaces))]] = FAILED
    terms = {
        name: chain[name].to_numpy(float) for name in ("strike", "expiry", "price", "bid", "ask")
    }
    places, is_used = chain.groupby(OWNER).indices, status == "ok"
    for owner, (surface, *_) in surfaces.items():
        own = places[owner][is_used[places[owner]]]
        k = np.log(terms["strike"][own] / levels.forward[own])
        model_vols[own] = np.sqrt(surface.variance_at(k, terms["expiry"][own]))
    if len(rows := np.flatnonzero(is_used)):
        contracts = _contracts(chain.iloc[rows], markets, owners[rows])
        prices[rows] = price(*contracts, Auto(model_vols[rows]), errors="nan")
    outcomes = []
    for owner, name in enumerate(names):
        own = places[owner][is_used[places[owner]]]
        if owner not in surfaces:
            outcomes.append(
                Outcome(name.notes, name.problem or nothing_left(status[places[owner]]))
            )
        elif np.isnan(prices[own]).any():
            outcomes.append(Outcome(name.notes, "its surface cannot price all its own quotes"))
            status[own], prices[own], model_vols[own] = FAILED, np.nan, np.nan
        else:
            (surface, remarks, rounds), model = surfaces[owner], prices[own]
            _, expiry, quote, bid, ask = (column[own] for column in terms.values())
            record = {
                "model": "surface",
                "converged": True,
                "message": message_of(remarks),
                "iterations": rounds,
            }
            record |= name.record | record_of(status[places[owner]], model, quote, bid, ask)
            notes = [*name.notes, *remarks]
            notes += warnings_on(expiry, (model < bid) | (model > ask))
            outcomes.append(Outcome(notes, "", surface, markets[owner], record))
    numbers = np.column_stack([prices, vols, model_vols])
    return outcomes, pd.DataFrame(numbers, chain.index, RESULTS).assign(status=status)
