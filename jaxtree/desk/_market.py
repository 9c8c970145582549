"""A chain's market: its own rates and yields, or those that put-call parity implies."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxtree.calibration._parity import (
    Forwards,
    Pairs,
    black_call,
    forwards_from,
    is_stale,
    near_the_money,
)
from jaxtree.contracts._market import Curve, Dividends, Market, flattened_to
from jaxtree.desk._recipe import Recipe
from jaxtree.io._book import quote_faults, quotes_of
from jaxtree.io._cells import Conventions
from jaxtree.io._columns import PROBLEM, Columns
from jaxtree.io._definitions import QUOTES
from jaxtree.io._schedules import Schedule
from jaxtree.reading._clock import last_day
from jaxtree.reading._listing import listings_of, roots_of, some

_SHORT_CHAIN = 0.25  # years, within which early exercise hides the rate from parity
_PLAUSIBLE_RATES, _POSSIBLE_RATES = (-0.02, 0.12), (-0.5, 1.0)
_ONE_SPOT = 1.05  # the most that a chain's highest spot may be of its lowest
_DISAGREES = "warning: the stated spot"
_MOST_CHECKED = 200  # underlyings whose calls and puts are compared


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


def _by_expiry(chain: pd.DataFrame, name: str) -> Any:
    if name not in chain or chain[name].isna().all():
        return None
    levels = chain.groupby("expiry")[name].median().dropna()
    return (
        float(levels.iloc[0]) if levels.nunique() == 1 else Curve(levels.index, levels.to_numpy())
    )


def pairs_of(good: pd.DataFrame, values: str = "price") -> Pairs:
    """The calls and puts that share a strike and an expiry, each by its tightest quote."""
    size = good["strike"].median()
    good = good.assign(doubt=((good["ask"] - good["bid"]) / 2).fillna(1e-4 * size) + 1e-5 * size)
    keys = ["expiry", "strike", *["root"] * ("root" in good)]
    calls, puts = (good[good["kind"] == kind].sort_values("doubt") for kind in ("call", "put"))
    both = calls.drop_duplicates(keys).merge(
        puts.drop_duplicates(keys), on=keys, suffixes=("", "_put")
    )
    columns = (both[name].to_numpy(float) for name in ("strike", "expiry", values, f"{values}_put"))
    doubt = np.hypot(both["doubt"], both["doubt_put"]).to_numpy(float)
    return Pairs(*columns, doubt, (both["exercise"] == "american").to_numpy())  # type: ignore[call-arg]


def _judge_rates(found: Forwards, american: bool, notes: list[str]) -> None:
    low, high = found.rates.min(), found.rates.max()
    span = f"rates {low:.2%} to {high:.2%}"
    if (
        not _POSSIBLE_RATES[0] < np.median(found.rates) < _POSSIBLE_RATES[1]
        and found.expiries[-1] > 0.05
    ):
        raise ValueError(
            f"put-call parity gives {span}, which no market has: give --rate, or --unit if the "
            "strikes, prices or expiries are in another unit"
        )
    early = ", allowing for early exercise" * american
    notes.append(f"forwards and discounts from put-call parity: {span}{early}")
    if american and found.expiries[-1] < _SHORT_CHAIN:
        notes.append(
            "warning: so short an American chain gives sound forwards, but its rate and yield "
            "may both be points off; give --rate if you have it, with --dividend-yield implied"
        )
    elif low < _PLAUSIBLE_RATES[0] or high > _PLAUSIBLE_RATES[1]:
        notes.append(
            f"warning: parity's {span} are not plausible, though its forwards may be; give --rate, "
            "with --dividend-yield implied"
        )


def _judge_spot(
    found: Forwards, spot: float, dividends: Dividends | None, carry: Any, notes: list[str]
) -> None:
    # Early exercise escapes some of what is paid out, and so parity may show any part of it.
    low, high = sorted([found.spot(), found.spot(dividends, carry)])
    if is_stale(spot, found, dividends, carry) and not low <= spot <= high:
        notes.append(
            f"{_DISAGREES} {spot:g} disagrees with put-call parity, which gives about "
            f"{found.spot(dividends, carry):.2f}; it may be stale, and --spot overrides it"
        )


def market_of(
    chain: pd.DataFrame,
    notes: list[str],
    curves: Mapping[str, Any],
    dividends: Dividends | None,
    implies_yield: bool,
    earlier: Market | None = None,
) -> Market:
    """One underlying's. Parity gives whichever of the rate, the yield and spot is called for."""
    good, unread = chain[statuses(chain) == "ok"], ""
    if PROBLEM in chain and len(problems := chain[PROBLEM][chain[PROBLEM] != ""]):
        unread = f"{len(problems):,} of the rows cannot be read; in the first, {problems.iloc[0]}"
        notes.append(f"warning: {unread}")
    if good.empty:
        raise ValueError(f"no usable quote: {unread or 'all are expired, crossed or have no bid'}")
    spots = good["spot"].dropna() if "spot" in good else pd.Series()
    if spots.max() > _ONE_SPOT * spots.min():
        raise ValueError("the rows' spots differ by over 5%: a chain has one underlying and date")
    spot, pairs = float(spots.median()) if len(spots) else np.nan, pairs_of(good)
    rate, carry = (curves.get(n) or _by_expiry(good, n) for n in ("rate", "dividend_yield"))
    if rate is not None and spot > 0 and not implies_yield:
        if carry is None:
            notes.append("assumed no dividend yield; --dividend-yield gives one, or implies it")
        if len(pairs.strike):  # so near an expiry, early exercise is worth little
            first = Pairs(*(x[pairs.expiry == pairs.expiry.min()] for x in pairs))
            found = forwards_from(first._replace(american=first.american & False), spot, rate)
            _judge_spot(found, spot, dividends, carry or 0.0, notes)
        return Market(spot, rate, carry or 0.0, dividends)
    if not len(pairs.strike):
        wanted = "rate" if rate is None else "dividend-yield" if spot > 0 else "spot"
        cause = f"no call and put share a strike, so parity gives no {wanted.replace('-', ' ')}"
        raise ValueError(f"{cause}: {unread or f'give --{wanted}'}")
    found = forwards_from(pairs, spot, rate, dividends, earlier)
    if rate is None:
        _judge_rates(found, bool(pairs.american.any()), notes)
        if carry is not None:
            notes.append("warning: dividend_yield is not used without a rate; parity gives both")
    if spot > 0:
        _judge_spot(found, spot, dividends, 0.0 if implies_yield else carry or 0.0, notes)
    else:
        spot = found.spot(dividends, carry or 0.0)
        notes.append(f"spot {spot:g}, from put-call parity's first forward")
    yields = found.yields(spot, dividends)
    if rate is not None and implies_yield:
        notes.append(f"yields from put-call parity: {yields.min():.2%} to {yields.max():.2%}")
    rate = Curve(found.expiries, found.rates) if rate is None else rate
    return Market(spot, rate, Curve(found.expiries, yields), dividends)


def schedules_for(
    recipe: Recipe, name: str, today: Any, expiries: np.ndarray, conventions: Conventions
) -> tuple[dict[str, Curve], Dividends | None]:
    """One underlying's curves and dividends, from the recipe's tables."""
    curves, dividends, today = {}, None, None if pd.isna(today) else today
    if recipe.curve is not None:
        table = Schedule(recipe.curve, "curve", conventions, [name])
        curves = {n: Curve(*x) for n, x in table.of(name, today).items() if n != "vol"}
    if recipe.dividends is not None:
        found = Schedule(recipe.dividends, "dividends", conventions, [name]).of(name, today)
        if found:
            times, expiries = next(iter(found.values()))[0], np.unique(expiries[expiries > 0])
            ends = last_day(np.array(today or "NaT", "M8[us]"), expiries)
            for expiry, end in zip(expiries, ends, strict=True):  # one on its day counts for it
                times = np.where((times > expiry) & (times <= end + 1e-9), expiry, times)
            due = (times > 0) & (times <= expiries.max(initial=0.0) + 1e-9)
            sizes = {n: x[due] for n, (_, x) in found.items()}
            model = recipe.given.get("dividend_model") or "spot_drop"
            cash = sizes.get("amount", np.zeros(due.sum()))
            dividends = (
                Dividends(times[due], cash, model, sizes.get("fraction")) if due.any() else None
            )
    return curves, dividends


def _quotes(columns: Columns) -> pd.DataFrame:
    quote, bid, ask, _ = quotes_of(columns)
    found = {name: columns.get(name) for name in ("kind", "exercise", "strike", "expiry")}
    found |= {name: columns.get(name, np.nan) for name in ("spot", "rate", "dividend_yield")}
    plain = np.isin(columns["payoff"], ("", "vanilla")) & columns.blank("knock")
    chain = pd.DataFrame(found).assign(price=quote, bid=bid, ask=ask, root=roots_of(columns))
    chain[PROBLEM] = columns.problems
    return chain.assign(price=chain["price"].where(~columns.bad & plain))


def _by_parity(
    columns: Columns, recipe: Recipe, chain: pd.DataFrame, listing: Any, implies_yield: bool
) -> list[str]:
    """Put one underlying's spot, rate and yield in the table. It gives its notes."""
    rows, notes = chain.index.to_numpy(), list[str]()
    expiry, chosen = (
        chain["expiry"].fillna(1.0).clip(lower=1e-6).to_numpy(),
        np.zeros(columns.count, bool),
    )
    chosen[rows] = True
    if listing.adjusted or listing.on_future:
        chain = chain.drop(columns=["spot", "dividend_yield"])
    elif chain["spot"].isna().all() and (chain["exercise"] == "american").any():
        raise ValueError("spot is missing, and American quotes do not imply it: give --spot")
    name, today = columns["underlying"][rows[0]], columns["quote_date"][rows[0]]
    curves, dividends = schedules_for(recipe, name, today, expiry, columns.conventions)
    if "dividend_times" in columns:
        longest = rows[np.argmax(expiry)]
        listed = [columns[n][longest] for n in ("dividend_times", "dividend_amounts")]
        dividends = Dividends(*listed) if len(listed[0]) else dividends
    market = market_of(chain, notes, curves, dividends, implies_yield)
    stale = [note for note in notes if note.startswith(_DISAGREES)]
    if stale and not implies_yield and (chain["exercise"] == "american").any():
        # It would pass for a huge yield, and that for a reason to exercise.
        chain, notes = chain.drop(columns="spot"), []
        market = market_of(chain, notes, curves, dividends, implies_yield)
        notes = stale + notes
    found = {
        n: flattened_to(getattr(market, n), expiry) + 0 * expiry for n in ("rate", "dividend_yield")
    }
    found["spot"] = (
        np.full(len(rows), market.spot)
        if "spot" not in chain
        else chain["spot"].fillna(market.spot)
    )
    good = chain[statuses(chain) == "ok"]
    # Roots that share a date may settle at different hours, so each has its own forward.
    for root, own in good.groupby("root") if good["root"].nunique() > 1 else ():
        if len((pairs := pairs_of(own)).strike) and not pairs.american.any():
            fitted = forwards_from(pairs, market.spot, market.rate)
            known = dict(zip(fitted.expiries, fitted.yields(market.spot, dividends), strict=True))
            better = chain["expiry"].map(known).where(chain["root"] == root).to_numpy(float)
            found["dividend_yield"] = np.where(np.isnan(better), found["dividend_yield"], better)
    if listing.on_future:
        found["spot"] = market.spot * np.exp((found["rate"] - found["dividend_yield"]) * expiry)
        found["dividend_yield"] = found["rate"]
        lone = ~np.isin(columns["expiry"], pairs_of(good).expiry) & (columns["expiry"] > 0)
        columns.complain(chosen & lone, "it is on its expiry's future, which no call and put give")
        notes = [n for n in notes if not n.startswith("spot")]
        notes.append("each expiry's spot is its own future, from put-call parity")
    for name, values in found.items():
        spread = np.full(columns.count, np.nan)
        spread[rows] = values
        columns.put(name, spread, chosen)
    return notes


def _in_need(
    columns: Columns, listings: pd.DataFrame, recipe: Recipe, implies: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The rows whose stated spot is not their own, and those whose underlying has none."""
    quoted, families = any(name in columns for name in QUOTES), listings["family"].to_numpy()
    apart = ~columns.linear & (listings["adjusted"] | listings["on_future"]).to_numpy(bool)
    if apart.any():
        apart &= (columns["futures"] != "true") & ~np.isin(families, recipe.own_spots)
    if apart.any() and not (quoted and (implies or "vol" not in columns)):
        columns.note(
            f"warning: options on {some(roots_of(columns)[apart])} are on a future or an adjusted "
            "basket, and not on the underlying's spot; give that price as their spot"
        )
        apart[:] = False
    if (lacking := columns.blank("spot") & quoted).any():
        lacking = pd.Series(lacking).groupby(families).transform("all").to_numpy()
    return apart, lacking


def fill_market(columns: Columns, recipe: Recipe, implies_yield: bool, *, implies: bool) -> None:
    """Take from parity what each underlying lacks. That is a rate only where one `implies` vols."""
    if recipe.model or (columns.linear | columns.bad).all():
        return
    listings, has_rate = listings_of(columns), "rate" in columns or recipe.curve is not None
    families, (apart, lacking) = (
        listings["family"].to_numpy(),
        _in_need(columns, listings, recipe, implies),
    )
    needed = ~columns.linear & (apart | lacking | implies_yield | (implies and not has_rate))
    if needed.any() and (has_rate or implies):
        columns.require(["kind", "strike", "expiry", "exercise"])
        chain = _quotes(columns)[needed]
        parts = chain.groupby([families[needed], chain["exercise"] == "american"])
        for (family, _), part in parts:
            try:
                notes = _by_parity(
                    columns, recipe, part, listings.iloc[part.index[0]], implies_yield
                )
            except ValueError as error:
                if lacking[part.index[0]] and (has_rate or "spot" in str(error)):
                    continue  # it is reported as a missing spot
                if len(part) == (~columns.linear).sum():
                    raise
                columns.complain(np.isin(np.arange(columns.count), part.index), str(error))
                continue
            for note in notes:
                start = "warning: " * note.startswith("warning: ")
                columns.note(start + f"{family}: " * (parts.ngroups > 1) + note[len(start) :])
    columns.require(["spot"])
    if "underlying" in columns:
        columns.complain(columns.blank("spot"), "spot is missing: give --spot {}=PRICE", families)


def contradiction(chain: pd.DataFrame, spot: float) -> str | None:
    """A warning if, by their `iv`, calls and puts disagree beyond their spreads."""
    good = chain[chain["iv"] > 0]
    if good["kind"].nunique() < 2 or not len((prices := pairs_of(good)).strike):
        return None
    pairs = Pairs(*(column[near_the_money(prices)] for column in pairs_of(good, "iv")))
    call, put = black_call(spot, pairs.strike, np.stack(pairs[2:4]) * np.sqrt(pairs.expiry))
    gaps = pd.DataFrame({"gap": call - put, "doubt": pairs.doubt, "vols": pairs.call - pairs.put})
    gaps = gaps.groupby(pairs.expiry).median()
    wrong = gaps[gaps["gap"].abs() > gaps["doubt"]]
    if len(wrong) < len(gaps) / 3:
        return None
    points = 100 * wrong["vols"].abs().median()
    return (
        f"put-call parity contradicts the assumed dividend yield: at {len(wrong)} of {len(gaps)} "
        f"expiries, calls' and puts' vols are about {points:.1f} points apart; "
        "--dividend-yield implied fits each expiry's"
    )


def check_parity(columns: Columns, vols: np.ndarray) -> None:
    """For a table whose rates and yields were given."""
    if (families := listings_of(columns)["family"]).nunique() > _MOST_CHECKED:
        return
    chain = _quotes(columns).assign(iv=vols)
    for (family, _), part in chain.groupby(
        [families.to_numpy(), columns["quote_date"]], dropna=False
    ):
        one_spot = part["spot"].max() <= _ONE_SPOT * part["spot"].min()
        if one_spot and (found := contradiction(part, part["spot"].median())):
            columns.note("warning: " + f"{family}: " * (families.nunique() > 1) + found)
