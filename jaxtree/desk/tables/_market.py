"""A chain's market: its own rates and yields, or those that put-call parity implies."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxtree.calibration._parity import (
    Pairs,
    forwards_from,
)
from jaxtree.calibration._stacks import stacked_dividends
from jaxtree.contracts._market import Curve, Dividends, Market, flattened_to
from jaxtree.core._notes import Flag, Note, note, problem, warning
from jaxtree.desk._recipe import Recipe
from jaxtree.io._model import BY_PARITY
from jaxtree.io.columns._quotes import quote_faults
from jaxtree.io.columns._table import PROBLEM
from jaxtree.io.formats._cells import Conventions
from jaxtree.io.meaning._dates import last_day
from jaxtree.io.meaning._schedules import Schedule

_FEW_DAYS = 20 / 365  # a chain that ends sooner neither sets a rate nor moves a stated spot
_PLAUSIBLE_RATES, _POSSIBLE_RATES = (-0.02, 0.12), (-0.5, 1.0)
_BEYOND_DOUBT = 0.003  # the most that the standard error may be, of a rate that is not plausible
_SHORT_AMERICAN = 0.25  # years, within which early exercise may pass for a rate
_FAR_OFF = 0.02  # of spot
ONE_SPOT = 1.05  # the most that a chain's highest spot may be of its lowest
OWNER = "_owner"  # a column that numbers the underlyings
_AT_ONCE = 2**16  # pairs, or those of one name


def statuses(chain: pd.DataFrame) -> np.ndarray:
    """For each row "ok", or why it is no quote."""
    price, bid, ask = (chain[name].to_numpy(float) for name in ("price", "bid", "ask"))
    price = np.where(np.isnan(price), (bid + ask) / 2, price)
    status = quote_faults(price, bid, ask)
    status[(status == "") & ~(chain["price"] > 0).to_numpy()] = "no_quote"
    status[chain["expiry"].to_numpy() <= 0] = "expired"
    status[(chain["strike"] <= 0).to_numpy()] = "unreadable"
    if PROBLEM in chain:
        status[chain[PROBLEM].to_numpy() != ""] = "unreadable"
    status[chain["kind"].isin(["stock", "future"]).to_numpy()] = "no_option"
    return np.where(status == "", "ok", status)


class Given(NamedTuple):
    """What the user's tables hold for one underlying."""

    curves: Mapping[str, Curve] = {}
    dividends: Dividends | None = None


class Schedules:
    """The recipe's tables of curves and dividends, read once for all the underlyings `held`."""

    def __init__(self, recipe: Recipe, conventions: Conventions, held: Iterable[str]):
        tables, held = {"curve": recipe.curve, "dividends": recipe.dividends}, set(held)
        self.model = recipe.given.get("dividend_model") or "spot_drop"
        self.tables = {
            title: Schedule(x, title, conventions, held)
            for title, x in tables.items()
            if x is not None
        }

    def of(self, name: str, today: Any, expiries: np.ndarray) -> Given:
        today = None if pd.isna(today) else today
        found = {title: table.of(name, today) for title, table in self.tables.items()}
        curves = {n: Curve(*x) for n, x in found.get("curve", {}).items() if n != "vol"}
        if not (paid := found.get("dividends")):
            return Given(curves)
        times, expiries = next(iter(paid.values()))[0], np.unique(expiries[expiries > 0])
        ends = last_day(np.array(today or "NaT", "M8[us]"), expiries)
        for expiry, end in zip(expiries, ends, strict=True):  # one on its day counts for it
            times = np.where((times > expiry) & (times <= end + 1e-9), expiry, times)
        due = (times > 0) & (times <= expiries.max(initial=0.0) + 1e-9)
        sizes = {n: x[due] for n, (_, x) in paid.items()}
        cash, shares = sizes.get("amount", np.zeros(due.sum())), sizes.get("fraction")
        return Given(curves, Dividends(times[due], cash, self.model, shares) if due.any() else None)


def _by_expiry(good: pd.DataFrame, name: str) -> dict[int, Any]:
    """For each owner that has this rate or yield, a number or a curve."""
    if name not in good:
        return {}
    levels = good.groupby([OWNER, "expiry"])[name].median().dropna().reset_index()
    times, values = levels["expiry"].to_numpy(), levels[name].to_numpy()
    return {
        owner: Curve(times[rows], values[rows]) if np.ptp(values[rows]) else float(values[rows[0]])
        for owner, rows in levels.groupby(OWNER).indices.items()
    }


def pairs_of(good: pd.DataFrame, values: str = "price") -> Pairs:
    """The calls and puts that share a strike and an expiry, each by its tightest quote."""
    good = good if OWNER in good else good.assign(**{OWNER: 0})
    size, keys = good.groupby(OWNER)["strike"].transform("median"), [OWNER, "expiry", "strike"]
    keys += ["root"] * ("root" in good)
    good = good[[*keys, values]].assign(
        half_spread=((good["ask"] - good["bid"]) / 2).fillna(1e-4 * size) + 1e-5 * size,
        kind=good["kind"],
        american=good["exercise"] == "american",
    )
    calls, puts = (
        good[good["kind"] == kind].sort_values("half_spread", kind="stable").drop_duplicates(keys)
        for kind in ("call", "put")
    )
    both = calls.merge(puts, on=keys, suffixes=("", "_put")).sort_values(keys[:3])
    columns = (both[name].to_numpy(float) for name in ("strike", "expiry", values, f"{values}_put"))
    half_spread = np.hypot(both["half_spread"], both["half_spread_put"]).to_numpy(float)
    return Pairs._make(
        [both[OWNER].to_numpy(int), *columns, half_spread, both["american"].to_numpy(bool)]
    )


@dataclasses.dataclass
class Implied:
    """One underlying's market, as far as it is known; or its `problem`."""

    spot: float
    rate: Any  # None until it is known, as is the yield
    carry: Any
    dividends: Dividends | None
    notes: list[Note]
    problem: Note | str = ""
    is_given: bool = False  # whether its rate and yield owe nothing to parity
    is_stale: bool = False  # whether parity's spot stands in for the stated one
    takes_forwards: bool = False  # from parity, as its rate is only assumed

    @property
    def market(self) -> Market:
        if self.problem:
            raise ValueError(str(self.problem))
        return Market(self.spot, self.rate, self.carry or 0.0, self.dividends)

    @property
    def record(self) -> dict[str, Any]:
        """For a saved model."""
        return {} if self.is_given else {BY_PARITY: True}

    def judge_rates(
        self, expiries: np.ndarray, rates: np.ndarray, error: float, american: bool
    ) -> None:
        """Parity's rates stand only if the quotes settle them. Else the rate is asked for."""
        low, high, days = rates.min(), rates.max(), 365 * expiries[-1]
        span, remedy = (
            f"rates {low:.2%} to {high:.2%}",
            (Flag("rate"), Flag("dividend_yield", "implied")),
        )
        is_plausible = low > _PLAUSIBLE_RATES[0] and high < _PLAUSIBLE_RATES[1]
        is_sure = error < _BEYOND_DOUBT and not (american and expiries[-1] < _SHORT_AMERICAN)
        if np.isnan(rates).all():
            words = "put-call parity needs three strikes with both a call and a put: give {}"
            self.problem = problem("no rate", words, Flag("rate"))
        elif expiries[-1] < _FEW_DAYS:
            words = (
                "put-call parity over {days:.3g} days says nothing of the rate: give {}, with {}"
            )
            self.problem = problem("no rate", words, *remedy, days=days)
        elif not _POSSIBLE_RATES[0] < np.median(rates) < _POSSIBLE_RATES[1]:
            words = (
                "put-call parity gives {span}, which no market has: give {}, or {} if the "
                "strikes, prices or expiries are in another unit"
            )
            self.problem = problem("no rate", words, Flag("rate"), Flag("unit"), span=span)
        elif not (is_sure or is_plausible):
            words = (
                "put-call parity gives {span}, and these quotes do not settle that: give {}, with "
                "{}"
            )
            self.problem = problem("no rate", words, *remedy, span=span)
        if self.problem:
            return
        words = "forwards and discounts from put-call parity: {span}"
        self.notes.append(
            note("parity", words + ", allowing for early exercise" * american, span=span)
        )
        if american and expiries[-1] < _SHORT_AMERICAN:
            words = (
                "so short an American chain settles its forwards, but not its rate: give {}, with "
                "{}"
            )
            self.notes.append(warning("unsure rate", words, *remedy))
        if self.carry is not None:
            self.notes.append(
                warning(
                    "unused yield", "dividend_yield is not used without a rate; parity gives both"
                )
            )

    def needs_parity(self, implies_yield: bool) -> bool:
        return self.rate is None or not self.spot > 0 or implies_yield or self.takes_forwards


def levels_at(levels: Sequence[Any], owner: np.ndarray, expiry: np.ndarray) -> np.ndarray:
    """Each name's own rate or yield, to expiries that are in order of owner; NaN for None."""
    parts = np.split(expiry, np.searchsorted(owner, np.arange(1, len(levels))))
    pairs = zip(levels, parts, strict=True)
    return np.concatenate([flattened_to(np.nan if x is None else x, y) + 0 * y for x, y in pairs])


@np.errstate(all="ignore")
def _by_parity(
    names: Sequence[Implied], pairs: Pairs, implies_yield: bool, may_move: np.ndarray
) -> None:
    """Complete these markets, whose pairs are numbered from 0. Some `may_move` a stale spot."""
    spots, paid = np.array([x.spot for x in names]), stacked_dividends([x.dividends for x in names])
    rates = levels_at([x.rate for x in names], pairs.owner, pairs.expiry)
    found = forwards_from(pairs, spots, rates, paid)
    owner, first = found.owner, found.first
    stated = levels_at([x.carry or 0.0 for x in names], owner, found.expiries)
    carry = stated * (not implies_yield)
    if implies_yield:  # at one expiry, any gap may be a yield
        may_move = may_move & (found.later > first)
    # Early exercise escapes some of what is paid out, and so parity may show any part of it.
    ends = np.stack([found.spot(), found.spot(paid, carry[first])])
    is_stale = found.is_stale(spots, paid, carry) & ((spots < ends.min(0)) | (spots > ends.max(0)))
    # For Europeans on parity's own forwards, a small gap does no harm as a yield.
    american = np.bincount(pairs.owner, pairs.american) > 0
    matters = american | [x.is_given for x in names] | (np.abs(ends[1] / spots - 1) > _FAR_OFF)
    is_moved, stated_spots = is_stale & may_move & matters, spots
    spots = np.where((spots > 0) & ~is_moved, spots, found.spot(paid, stated[first]))
    yields = found.yields(spots, paid)
    parts = zip(
        *(np.split(x, first[1:]) for x in (found.expiries, found.rates, yields)), strict=True
    )
    for number, (name, (times, rates, yields)) in enumerate(zip(names, parts, strict=True)):
        is_needed = name.needs_parity(implies_yield)
        if name.rate is None:
            name.judge_rates(times, rates, found.rate_errors[first[number]], bool(american[number]))
        if name.problem:
            continue
        if not name.spot > 0:
            name.spot = float(spots[number])
            name.notes.append(
                note(
                    "spot by parity",
                    "spot {spot:g}, from put-call parity's first forward",
                    spot=name.spot,
                )
            )
        elif is_stale[number]:
            words = (
                "the stated spot {stated:g} disagrees with put-call parity, which gives about "
                "{spot:.2f}"
            )
            words += (
                "; that is taken, unless you give {}"
                if is_moved[number]
                else "; it may be stale ({})"
            )
            fields = {"stated": stated_spots[number], "spot": ends[1, number]}
            name.notes.append(warning("stale spot", words, Flag("spot"), **fields))
            name.spot, name.is_stale = float(spots[number]), bool(is_moved[number])
        if name.rate is not None and implies_yield:
            name.notes.append(
                note(
                    "implied yields",
                    "yields from put-call parity: {lowest:.2%} to {highest:.2%}",
                    lowest=yields.min(),
                    highest=yields.max(),
                )
            )
        if is_needed:
            name.rate = Curve(times, rates) if name.rate is None else name.rate
            name.carry = Curve(times, yields)


def _unread(chain: pd.DataFrame) -> dict[int, str]:
    if PROBLEM not in chain:
        return {}
    problems = chain[chain[PROBLEM] != ""].groupby(OWNER)[PROBLEM].agg(["size", "first"])
    return {
        owner: f"{count:,} of the rows cannot be read; in the first, {first}"
        for owner, count, first in problems.itertuples()
    }


def markets_of(
    chain: pd.DataFrame, given: Sequence[Given], implies_yield: bool, keeps_spot: bool
) -> list[Implied]:
    """For each `OWNER`. Parity gives whichever of the rate, the yield and spot is called for.

    It also replaces a stale spot, unless the user has given that one, and so `keeps_spot`.
    """
    good, unread, count = chain[statuses(chain) == "ok"], _unread(chain), len(given)
    good = good if "spot" in good else good.assign(spot=np.nan)
    spots = good.groupby(OWNER)["spot"].agg(["size", "min", "median", "max"]).reindex(range(count))
    levels, pairs = {n: _by_expiry(good, n) for n in ("rate", "dividend_yield")}, pairs_of(good)
    paired, names = np.bincount(pairs.owner, minlength=count), []
    for owner, quotes, lowest, spot, highest in spots.itertuples():
        rate, carry = (given[owner].curves.get(n) or x.get(owner) for n, x in levels.items())
        notes = [warning("unread rows", "{rows}", rows=unread[owner])] if owner in unread else []
        names.append(name := Implied(spot, rate, carry, given[owner].dividends, notes))
        if not quotes > 0:
            cause = unread.get(owner, "all are expired, crossed or have no bid")
            name.problem = f"no usable quote: {cause}"
        elif highest > ONE_SPOT * lowest:
            name.problem = "the rows' spots differ by over 5%: a chain has one underlying and date"
        elif name.needs_parity(implies_yield) and not paired[owner]:
            wanted = "rate" if rate is None else "dividend_yield" if spot > 0 else "spot"
            name.problem = problem(
                f"no {wanted}",
                "no call and put share a strike, so parity gives no {what}: "
                + ("{rows}" if owner in unread else "give {}"),
                Flag(wanted),
                what=wanted.replace("_", " "),
                rows=unread.get(owner),
            )
        elif not name.needs_parity(implies_yield):
            name.is_given = True
            if carry is None:
                notes.append(
                    note(
                        "no yield",
                        "assumed no dividend yield; {} gives one, or implies it",
                        Flag("dividend_yield"),
                    )
                )
    last = np.zeros(count)
    np.maximum.at(last, pairs.owner, pairs.expiry)
    may_move = (last >= _FEW_DAYS) & (not keeps_spot)
    longest = good.groupby(OWNER)["expiry"].max()
    for owner in longest.index[(longest < _FEW_DAYS) & (paired[longest.index] > 0)]:
        if (name := names[owner]).rate is None:
            name.rate, name.takes_forwards = 0.0, True
            words = (
                "assumed a rate of 0, which matters little over {days:.3g} days, and which parity "
                "cannot tell ({})"
            )
            name.notes.append(note("no rate", words, Flag("rate"), days=365 * longest[owner]))
    # The others' spots are only checked, at the first expiry, where early exercise is worth little.
    is_needed = np.array([x.needs_parity(implies_yield) for x in names])[pairs.owner]
    is_first = pairs.expiry == pairs.expiry[np.searchsorted(pairs.owner, pairs.owner)]
    is_sound = np.array([not name.problem for name in names])[pairs.owner]
    pairs = pairs._replace(american=pairs.american & is_needed).take(
        is_sound & (is_needed | is_first)
    )
    batches = np.searchsorted(pairs.owner, pairs.owner) // _AT_ONCE
    for batch in np.unique(batches):
        own = pairs.take(batches == batch)
        owners, numbers = np.unique(own.owner, return_inverse=True)
        own = own._replace(owner=numbers)
        _by_parity([names[x] for x in owners], own, implies_yield, may_move[owners])
    return names
