"""What every fit of a chain goes through, whatever its model, and for one underlying or many."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxtree.contracts._clock import Clock
from jaxtree.contracts._market import Market
from jaxtree.core._notes import Flag, Note, passed_on, warning
from jaxtree.desk._recipe import Recipe, recipe_of
from jaxtree.desk.chains._quotes import (
    Filters,
    Levels,
    chosen,
    on_shared_expiries,
)
from jaxtree.desk.tables._market import OWNER, Given, Implied, markets_of, statuses
from jaxtree.desk.tables._missing_market import contradiction
from jaxtree.io._frames import chain_of
from jaxtree.io._model import Model
from jaxtree.io.columns._book import (
    GIVES_SPOT,
    IMPLIES_YIELD,
    PARTS_SETTLEMENTS,
    SETTLED,
    settled_in,
    without_parity_verdicts,
)
from jaxtree.io.columns._request import Request
from jaxtree.io.formats._bridge import Frame, as_pandas
from jaxtree.io.meaning._schedules import Source
from jaxtree.trees._auto import Auto
from jaxtree.trees._base import Tree
from jaxtree.trees._brogi import Brogi
from jaxtree.trees._catalogue import TREES
from jaxtree.trees._heston import Heston
from jaxtree.trees._jumps import JumpDiffusion
from jaxtree.trees._local_vol import LocalVol
from jaxtree.trees.smiles._svi import SVI
from jaxtree.trees.smiles._vol_surface import VolSurface

MODELS: dict[str, type[Tree]] = {
    "bs": Auto,
    "brogi": Brogi,
    "local-vol": LocalVol,
    "heston": Heston,
    **{name: tree for name, tree in TREES.items() if issubclass(tree, JumpDiffusion)},
    "svi": SVI,
    "surface": VolSurface,
}

FAILED = "not_fitted"  # the status of a sound quote whose underlying has no model
_ALWAYS_READ = {"kind", "exercise", "strike", "expiry", "bid", "ask", "price"}
_NEAR_THE_MONEY = 0.1  # of spot, beyond the nearest strike


class Choices(NamedTuple):
    """The keywords of `calibrate_chain`."""

    weights: str | None = None
    moneyness: tuple[float, float] = (0.0, np.inf)
    min_expiry: float = 0.0
    max_expiry: float = np.inf
    kind: str | None = None
    out_of_the_money: bool | None = None
    steps: int | None = None
    probability: str = "exact"
    smoothness: float = 1.0
    max_iterations: int = 100
    tolerance: float | None = None
    dividends: Source | None = None
    curve: Source | None = None
    dividend_yield: float | str | None = None
    underlying: str | None = None
    start: Any = None
    events: Source | None = None
    clock: str | Clock | None = None

    @property
    def filters(self) -> Filters:
        expiries = self.min_expiry, self.max_expiry
        return Filters(self.moneyness, expiries, self.kind, self.out_of_the_money)

    def recipe(self, model: str) -> Recipe:
        if model not in MODELS:
            raise ValueError(f"model is {model!r}: choose from {', '.join(MODELS)}")
        if model != "surface" and not (self.events is None and self.clock is None):
            flag = Flag("clock" if self.events is None else "events")
            raise ValueError(f"the model {model} cannot honour {flag}: fit a surface")
        timing = {"events": self.events, "clock": self.clock}
        return recipe_of("auto", self.dividends, self.curve, self.start, timing)


class Settled(NamedTuple):
    """What a chain's reading and the user have settled, besides its rows."""

    implies_yield: bool
    keeps_spot: bool
    record: dict[str, Any]  # for the saved model


def prepared(chain: Frame, choices: Choices) -> tuple[pd.DataFrame, list[Note], Settled]:
    """A copy, with its notes."""
    if not (isinstance(chain, pd.DataFrame) and set(chain) >= _ALWAYS_READ):
        chain = chain_of(as_pandas(chain), Request())[0]  # not from `read_chain`: read it as a file
    notes, words = passed_on(chain.attrs.get("notes", ())), settled_in(chain)
    carry = choices.dividend_yield
    settled = Settled(
        carry == "implied" or (carry is None and IMPLIES_YIELD in words),
        GIVES_SPOT in chain.attrs,
        {PARTS_SETTLEMENTS: True} if PARTS_SETTLEMENTS in words else {},
    )
    if not (choices.dividends is None and choices.curve is None and carry is None):
        chain = without_parity_verdicts(chain)
    chain = chain.reset_index(drop=True).drop(columns=SETTLED, errors="ignore")
    chain.attrs = {}  # pandas would copy them at every step
    if carry is not None and not settled.implies_yield:
        chain = chain.assign(dividend_yield=float(carry))
    return on_shared_expiries(chain), notes, settled


class Sifted(NamedTuple):
    """Each underlying's market; and each row's levels, status and implied vol."""

    names: list[Implied]
    markets: list[Market]  # with a stand-in for any that has a problem
    levels: Levels
    status: np.ndarray
    vols: np.ndarray


def sifted(
    chain: pd.DataFrame,
    wanted: np.ndarray,
    given: Sequence[Given],
    settled: Settled,
    filters: Filters,
    vols_of: Callable[[pd.DataFrame, list[Market], Levels], np.ndarray],
) -> Sifted:
    """Of the `wanted` rows, by `OWNER`. It warns if parity contradicts a given rate and yield."""
    names, owners = markets_of(chain[wanted], given, *settled[:2]), chain[OWNER].to_numpy()
    markets = [Market(1.0, 0.0) if name.problem else name.market for name in names]
    levels = Levels.of(markets, owners, chain["expiry"].to_numpy())
    is_sound, is_given = np.array([(not x.problem, x.is_given) for x in names])[owners].T
    status = chosen(chain, wanted & is_sound, levels, filters)
    status[~is_sound & (status == "filtered")] = FAILED
    is_checked = wanted & is_sound & is_given & (statuses(chain) == "ok")
    away = pd.Series(np.abs(chain["strike"].to_numpy() / levels.spot - 1)).where(is_checked)
    is_checked &= (away - away.groupby(owners).transform("min")).to_numpy() <= _NEAR_THE_MONEY
    vols = np.full(len(chain), np.nan)
    if len(rows := np.flatnonzero(is_checked | (status == "ok"))):
        vols[rows] = vols_of(chain.iloc[rows], markets, levels.take(rows))
    for owner, own in chain.assign(iv=vols)[is_checked].groupby(OWNER):
        names[owner].notes += contradiction(own, markets[owner].spot)
    return Sifted(names, markets, levels, status, np.where(status == "ok", vols, np.nan))


def record_of(
    status: np.ndarray, model: np.ndarray, quote: np.ndarray, bid: np.ndarray, ask: np.ndarray
) -> dict[str, Any]:
    """From every row's status, and the prices of those that were fitted."""
    inside = ((model >= bid) & (model <= ask))[~np.isnan(bid + ask)]
    return {
        "quotes": len(model),
        "left_out": dict(Counter(status[status != "ok"]).most_common()),
        "mse": float(np.mean((model - quote) ** 2)),
        "inside_bid_ask": float(inside.mean()) if len(inside) else None,
    }


def warnings_on(expiry: np.ndarray, is_missed: np.ndarray) -> list[Note]:
    """Where a surface says more than its quotes do, or less."""
    times, dates, counts = np.unique(expiry, return_inverse=True, return_counts=True)
    faults = [
        ("few quotes", "there are under three quotes, so the smile's shape is borrowed"),
        ("missed", "over a fifth of the quotes are missed, and may be stale"),
    ]
    where = counts < 3, np.bincount(dates, is_missed) > counts / 5
    return [
        warning(
            code, "at {days} days " + words, days=", ".join(f"{365 * x:.4g}" for x in times[at])
        )
        for (code, words), at in zip(faults, where, strict=True)
        if at.any()
    ]


def dated(tree: Tree, market: Market, name: str, today: Any, record: dict[str, Any]) -> Model:
    record = record | {"underlying": name} if name else record
    if pd.notna(today) and today != today.normalize():
        record = record | {"quote_time": today.isoformat()}
    return Model(tree, market, None if pd.isna(today) else f"{today:%Y-%m-%d}", record)
