"""Hold a reading against the numbers that the file has to spare, whatever its layout.

Each check sees only the typed table. Where the numbers settle a doubt it takes their side, with a
note; where they contradict the reading it fails those rows; and it counts what agreed. A book of
our own columns may hold any prices, such as a model's at many vols, so only bids and asks can
condemn it.
"""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np
import pandas as pd

from jaxtree.contracts._market import Curve, flattened_to
from jaxtree.core._notes import Flag
from jaxtree.io._definitions import QUOTES
from jaxtree.io.checks._adjusted import set_leftovers_aside
from jaxtree.io.columns._holdings import marks
from jaxtree.io.columns._record import step
from jaxtree.io.columns._table import Columns
from jaxtree.io.columns._verdicts import contradict, is_trusted
from jaxtree.io.meaning._listing import listings_of
from jaxtree.io.meaning._schedules import NearMiss, Schedule

_DAYS_APART = 3  # between a symbol's date and the last trading day, over a weekend or a holiday
_TICK = 0.011
# Of a table or a chunk. The rest are sorted and compared only if these show a fault.
_FIRST_ROWS = 25_000
# Shares of spot, now and for each year, by which parity's spot may lie from the stated one: in
# agreement, and at most. Dividends, the cost of borrowing and early exercise all part them.
_NEAR, _FAR = (0.01, 0.1), (0.06, 0.3)


@step
def prove(columns: Columns, uses_quotes: bool) -> None:
    listings = listings_of(columns)
    is_trusted(columns, "all")  # which refuses a name that is no check's
    if "symbol kind" in columns.clues:
        _check_symbols(columns)
    if not (uses_quotes and any(name in columns for name in QUOTES)):
        return
    with np.errstate(all="ignore"):
        for name in ("price", "mark")[: 1 + ("quantity" in columns)]:
            if {name, "bid", "ask"} <= columns.sources.keys():
                _check_spreads(columns, name)
        if "bid" in columns and "ask" in columns and "quantity" not in columns:
            set_leftovers_aside(columns, listings)
        for count in sorted({min(columns.count, _FIRST_ROWS), columns.count}):
            agreed, is_sound = columns.agreed.copy(), True
            if len(quotes := _series(columns, listings, count)):
                is_sound = _check_strikes(columns, quotes)
                is_sound &= _check_parity(columns, quotes, listings)
            if is_sound or count == columns.count:
                break
            columns.agreed = agreed


def _check_symbols(columns: Columns) -> None:
    """Each symbol against the kind, strike and expiry in the other columns."""
    kind, strike, date, text = (
        columns.clues[f"symbol {part}"] for part in ("kind", "strike", "expiry", "text")
    )
    named = (kind != "") & np.isfinite(strike) & ~columns.bad
    stated = {"kind", "strike", "expiry"} & columns.sources.keys() - columns.given.keys()
    if not (stated and named.any()):
        return
    ours, dates = columns["strike"], columns.moments("expiry").days
    if "quote_date" in columns:
        days = np.round(365 * np.nan_to_num(columns["expiry"], posinf=0, neginf=0).clip(-1e3, 1e3))
        counted = columns.moments("quote_date").days + days.astype("m8[D]")
        dates = np.where(np.isnat(dates) & np.isfinite(columns["expiry"]), counted, dates)
    life = np.nan_to_num(columns["expiry"]) * np.isnat(columns.moments("expiry").days)
    # Some symbols leave it open whether their strike is in thousandths.
    same_strike = np.isclose(ours, strike, 1e-3) | np.isclose(ours, 1000 * strike, 1e-9)
    differs = {
        "kind": (columns["kind"] != kind) & (columns["kind"] != ""),
        "strike": ~same_strike & np.isfinite(ours),
        "expiry": np.abs(dates - date) / np.timedelta64(1, "D") > _DAYS_APART + 7 * np.abs(life),
    }
    for name, took, says in (
        ("kind", columns["kind"], kind),
        ("strike", ours, strike),
        ("expiry", dates, date.astype("M8[D]")),
    ):
        if name in stated:

            def words(row: int, name: str = name, pair: tuple = (took, says)) -> str:
                return (
                    f"{name} is {pair[0][row]} by '{columns.sources[name]}', but {pair[1][row]} by "
                    f"the symbol '{text[row]}': give {Flag('column', '', name)} to go by the symbol"
                )

            contradict(columns, "symbols", named & differs[name], words)
            named &= ~differs[name]
    columns.agreed["symbols"] += int(named.sum())


def _check_spreads(columns: Columns, name: str) -> None:
    """A price outside its bid and ask is a last trade, a total or a blank, and not the quote."""
    price, bid, ask, heading = columns[name], columns["bid"], columns["ask"], columns.sources[name]
    known = (ask >= bid) & (ask > 0) & (bid >= 0) & np.isfinite(price) & ~columns.linear
    beyond = np.maximum(bid - price, price - ask) - _TICK
    outside = known & (beyond > 0)
    columns.agreed["prices within bid and ask"] += int(np.sum(known & ~outside))
    if 2 * outside.sum() < known.sum():
        outside &= (beyond > ask - bid) | (price <= 0)
    if "market_value" in columns:  # a statement may stand by its own mark
        worth = np.abs(columns["market_value"] / (columns["quantity"] * price))
        outside &= ~(np.isclose(worth, 100, 0.02) | np.isclose(worth, columns["multiplier"], 0.02))
    if (
        not outside.any()
        or name in (columns.request.reading.columns or {})
        or "status" in columns.frame
    ):
        return
    row = int(np.argmax(outside))
    found = "'{heading}' lies outside bid and ask in {count:,} of {rows:,} rows, as {price:g} "
    found += "against {bid:g} to {ask:g}"
    fields = {"heading": heading, "count": outside.sum(), "rows": known.sum()}
    fields |= {"price": price[row], "bid": bid[row], "ask": ask[row]}
    if columns.layout.is_plain and heading == name:
        found, remedy = found + "; {} takes the mids instead", Flag("column", "", name)
    else:
        columns.put(name, np.nan, ~columns.linear if 2 * outside.sum() >= known.sum() else outside)
        found, remedy = (
            found + ", so the mids are taken; {} keeps it",
            Flag("column", heading, name),
        )
    columns.warn("outside spread", found, remedy, **fields)


def _series(columns: Columns, listings: pd.DataFrame, count: int) -> pd.DataFrame:
    """The plain quotes that share their market and expiry with another, by kind and by strike."""
    price, expiry = marks(columns), columns["expiry"]
    rows = (price > 0) & (expiry > 0) & (columns["strike"] > 0) & ~columns.bad
    rows &= (columns["kind"] == "call") | (columns["kind"] == "put")
    if "payoff" in columns or "knock" in columns:
        rows &= np.isin(columns["payoff"], ("", "vanilla")) & columns.blank("knock")
    rows[count:] = False
    rows[rows] = pd.Series(expiry[rows]).duplicated(keep=False)
    if not len(places := np.flatnonzero(rows)):
        return pd.DataFrame()
    keys = {"family": listings["family"].to_numpy(), "expiry": expiry}
    keys |= {n: columns[n] for n in ("root", "quote_date", "spot", "currency") if n in columns}
    keys = {name: values[places] for name, values in keys.items()}
    sided = (columns["ask"] >= columns["bid"]) & (columns["ask"] > 0)
    low, high = (np.where(sided, columns[name], price) for name in ("bid", "ask"))
    numbers = {"strike": columns["strike"], "low": low, "high": high, "price": price}
    numbers |= {"sided": sided, "sign": np.where(columns["kind"] == "call", 1, -1)}
    quotes = pd.DataFrame({name: values[places] for name, values in numbers.items()}, places)
    quotes["market"] = (
        pd.DataFrame(keys).groupby(list(keys), dropna=False, sort=False).ngroup().to_numpy()
    )
    quotes = quotes[quotes["market"].duplicated(keep=False)]
    return quotes.iloc[np.lexsort([quotes[name] for name in ("strike", "sign", "market")])]


def _condemn(columns: Columns, check: str, quotes: pd.DataFrame, words: dict) -> bool:
    """`words` are by each quote's `group`. It says whether there are none to condemn."""
    is_firm = not columns.layout.is_plain or bool(quotes["sided"].all())
    rows, said = np.zeros(columns.count, bool), quotes["group"].map(words)
    rows[quotes.index] = True
    contradict(columns, check, rows, said.__getitem__, is_firm=is_firm, through=QUOTES)
    return quotes.empty


def _check_strikes(columns: Columns, quotes: pd.DataFrame) -> bool:
    """Calls fall and puts rise with the strike, and one contract has one price."""
    group = (2 * quotes["market"] + (quotes["sign"] > 0)).to_numpy()
    strike, low, high, price, sign = (
        quotes[n].to_numpy() for n in ("strike", "low", "high", "price", "sign")
    )
    alike, twice = np.diff(group) == 0, np.diff(strike) == 0
    move = (low[1:] > high[:-1] + _TICK) * 1 - (high[1:] < low[:-1] - _TICK)
    apart = (low[1:] > 1.5 * high[:-1] + _TICK) | (low[:-1] > 1.5 * high[1:] + _TICK)
    wrong = alike & np.where(twice, apart, move * sign[1:] > 0)
    right = alike & np.where(twice, ~apart, move * sign[1:] < 0)

    def counted(pairs: np.ndarray) -> np.ndarray:
        return np.bincount(group[1:], pairs, group.max() + 1)

    is_turned = counted(wrong & ~twice) > np.maximum(2 * counted(right & ~twice), 1)
    is_mixed = counted(wrong & twice) > np.maximum(
        counted(right & twice), counted(alike) // 4
    ).clip(1)
    condemned = is_turned | is_mixed
    columns.agreed["steps in strike"] += int(np.sum(right & ~twice & ~condemned[group[1:]]))
    words: dict[int, str] = {}
    for n in np.flatnonzero(wrong & condemned[group[1:]]):
        kind = "call" if sign[n] > 0 else "put"
        words.setdefault(
            group[n],
            f"the {kind}s of its expiry cost {price[n]:g} at a strike of {strike[n]:g} and "
            f"{price[n + 1]:g} at {strike[n + 1]:g}, so they are not all such {kind}s: give "
            f"{Flag('column', 'HEADING', 'kind')} or {Flag('column', 'HEADING', 'expiry')}",
        )
    return _condemn(columns, "strikes", quotes.assign(group=group)[condemned[group]], words)


def _spots_by_parity(columns: Columns, pairs: pd.DataFrame) -> dict[str, Any]:
    """`implied` allows for the yield and the dividends that the user gave, and `bare` for none."""
    rows, expiry = pairs["row"].to_numpy(), pairs["expiry"].to_numpy()
    levels = {name: np.nan_to_num(columns[name][rows]) for name in ("rate", "dividend_yield")}
    cash, kept, names = np.zeros(len(rows)), np.ones(len(rows)), columns["underlying"]
    for title, table in columns.request.schedules.items():
        schedule = Schedule(table, title, columns.conventions, pd.unique(names))
        for n, (row, years) in enumerate(zip(rows, expiry, strict=True)):
            today = columns["quote_date"][row].astype("M8[D]")
            found = {}
            with contextlib.suppress(NearMiss):  # which pricing reports
                found = schedule.of(names[row], None if np.isnat(today) else today)
            for name, (times, sizes) in found.items():
                due = sizes[(times > 0) & (times <= years + 1 / 365)]
                if name in levels:
                    levels[name][n] = flattened_to(Curve(times, sizes), years)
                elif name == "fraction" or (
                    name == "amount" and columns["dividend_model"][row] == "proportional"
                ):
                    kept[n] *= np.prod(1 - due)
                elif name == "amount":
                    cash[n] = due.sum()
    bare = pairs["gap"] + pairs["strike"] * np.exp(-levels["rate"].clip(-1, 1) * expiry)
    implied = bare * np.exp(levels["dividend_yield"] * expiry) / kept + cash
    return {"bare": bare, "implied": implied}


def _check_parity(columns: Columns, quotes: pd.DataFrame, listings: pd.DataFrame) -> bool:
    """Spot against strike + call - put, near the money, at each underlying's first expiry."""
    own = ~(listings["on_future"] | listings["adjusted"]).to_numpy(bool)
    quotes = quotes[(own & (columns["spot"] > 0))[quotes.index]].rename_axis("row").reset_index()
    calls, puts = (quotes[quotes["sign"] == sign] for sign in (1, -1))
    calls, puts = (side.drop_duplicates(["market", "strike"]) for side in (calls, puts))
    pairs = calls.merge(puts, on=["market", "strike"], suffixes=("", "_put"))
    if not len(pairs):
        return True
    rows, gap = pairs["row"].to_numpy(), pairs["price"] - pairs["price_put"]
    families = listings["family"].to_numpy()
    found = pairs[["market", "strike", "row"]].assign(gap=gap, family=families[rows])
    found = found.assign(spot=columns["spot"][rows], expiry=columns["expiry"][rows])
    found = found.iloc[np.argsort(gap.abs().to_numpy())].groupby("market").head(3)
    soonest = found.sort_values("expiry").groupby(["family", "spot"])["market"].first()
    found = found[found["market"].isin(soonest)]
    found = found.assign(**_spots_by_parity(columns, found))
    found = found.groupby(["market", "family"], as_index=False).median()
    off = np.abs(found["implied"] / found["spot"] - 1)
    columns.agreed["spots by parity"] += int(np.sum(off < _NEAR[0] + _NEAR[1] * found["expiry"]))
    # With no rate, or an implied yield, the forwards come from parity and not from spot.
    relies = "rate" in columns and not (columns.request.implies_yield or columns.request.has_model)
    relies &= "dividend_times" not in columns
    # Early exercise escapes some of what is paid out, and so parity may show any part of it.
    ends = np.sort(found[["bare", "implied"]].to_numpy(), axis=1)
    off = np.abs(found["spot"].clip(*ends.T) / found["spot"] - 1)
    if not (relies and len(found := found[off > _FAR[0] + _FAR[1] * found["expiry"]])):
        return True
    quotes = quotes.set_index("row")
    keys = pd.MultiIndex.from_arrays([families[quotes.index], columns["spot"][quotes.index]])
    group = pd.MultiIndex.from_frame(found[["family", "spot"]]).get_indexer(keys)
    words = {
        number: f"spot is {row.spot:g}, but put-call parity gives {row.implied:.4g}: give "
        f"{Flag('spot')}, {Flag('dividends')}, or {Flag('dividend_yield', 'implied')}"
        for number, row in enumerate(found.itertuples())
    }
    return _condemn(columns, "parity", quotes.assign(group=group)[group >= 0], words)
