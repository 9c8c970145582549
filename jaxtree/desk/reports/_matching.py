"""Which positions of two snapshots are the same contract, and how much time lies between them."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxtree.contracts._clock import DAY
from jaxtree.core._notes import Flag, Note, note
from jaxtree.desk.reports._positions import currencies_of
from jaxtree.desk.tables._products import own_columns
from jaxtree.io._definitions import TIMES
from jaxtree.io.columns._exchanges import family
from jaxtree.io.columns._names import Names
from jaxtree.io.columns._table import Columns
from jaxtree.io.formats._cells import mapped, text_of
from jaxtree.io.meaning._dates import last_day

NEAR = 0.1 * DAY  # two expiries in years are one if they are this near, as files round them
# The terms that make a contract what it is, besides its expiry. Blank ones count as their default.
_LABELS = {"kind": "", "exercise": "", "payoff": "vanilla", "knock": "", "average": ""}
_LABELS |= {"strike_type": "", "inner_kind": "", "inner_exercise": ""}
_NUMBERS = {"strike": 0.0, "multiplier": 1.0, "lower": 0.0, "upper": np.inf, "rebate": 0.0}
_NUMBERS |= dict.fromkeys(("cash", "inner_strike", "face", "conversion_ratio", "call_price"), 0.0)
_NUMBERS |= dict.fromkeys(("call_trigger", "exercises_per_year"), 0.0)
_DATES = ["exercise_times", "barrier_times", "fixing_times", "inner_expiry", "coupon_times"]
_DATES += ["call_start", "call_end", "call_times", "put_times"]
_AMOUNTS = ("coupon_amounts", "put_prices")  # of which the last is sure to be still listed
_NOT_TERMS = ("expiry", "dates", "state", "knocked_in", "missed", "vesting")  # a product's may age


def _terms(columns: Columns, with_root: bool, listed: Names) -> pd.DataFrame:
    """An index's roots share a name. Those that settle differently still differ by their root."""
    names = mapped(lambda name: min(listed.of(name), default=name), columns["underlying"])
    found = {"underlying": names, "currency": currencies_of(columns), "product": columns.products}
    for name, blank in _LABELS.items():
        found[name] = np.where(columns[name] == "", blank, columns[name])
    for name, usual in _NUMBERS.items():
        found[name] = np.where(np.isnan(columns[name]), usual, columns[name]).round(8)
    for name in _AMOUNTS:
        found[name] = np.array([x[-1] if len(x) else 0.0 for x in columns[name]])
    for name, heading in columns.layout.terms.items():
        if name not in _NOT_TERMS:
            numbers = pd.to_numeric(cells := columns.frame[heading], errors="coerce")
            texts = mapped(text_of, numbers.astype(float).astype(object).fillna(cells))
            found[f"own {name}"] = np.where(columns.products == "", "", texts)
    found["exercise"] = np.where(columns.linear, "", found["exercise"])
    # A future's month may be in its symbol alone.
    is_by_symbol = (columns["kind"] == "future") & np.isnan(columns["expiry"])
    found["symbol"] = np.where(is_by_symbol, mapped(family, columns["symbol"]), "")
    return pd.DataFrame(found | ({"root": columns["root"]} if with_root else {}))


def _schedules(columns: Columns, since: float) -> list[str]:
    """Each row's dates that come after `since`, in whole days before its expiry."""
    lists = [columns[name] for name in _DATES if name in columns]
    if "dates" in columns.layout.terms:
        lists.append(own_columns(columns, {"dates": TIMES})["dates"])
    ends = last_day(columns["quote_date"], np.nan_to_num(columns["expiry"]))

    def before_expiry(times: np.ndarray, end: float) -> list[float]:
        return (np.round((end - times[times > since + NEAR]) / DAY + 0.01) + 0).tolist()

    if not lists:
        return [""] * columns.count
    rows = ([before_expiry(x[row], ends[row]) for x in lists] for row in range(columns.count))
    return [str([x for x in dates if x] or "") for dates in rows]


def _today(columns: Columns) -> np.ndarray:
    """In years from 1970; NaN where it is not known."""
    return (columns["quote_date"] - np.datetime64(0, "D")) / np.timedelta64(365, "D")


def _guessed_years(codes: np.ndarray, expiries: np.ndarray, is_after: np.ndarray) -> float:
    """The fall in the years to expiry that most contracts agree on. Of equals, the least."""
    rows = pd.DataFrame({"code": codes, "expiry": expiries}).dropna()
    sides = (rows[is_after[rows.index] == x].drop_duplicates()[:2000] for x in (False, True))
    pairs = next(sides).merge(next(sides), on="code")
    falls = np.sort((pairs["expiry_x"] - pairs["expiry_y"]).to_numpy())
    if not len(falls := falls[falls > -NEAR]):
        return 0.0
    support = np.searchsorted(falls, falls + NEAR) - np.arange(len(falls))
    return max(float(np.median(falls[(best := support.argmax()) : best + support[best]])), 0.0)


def matched(
    before: Columns, after: Columns, days: float | None, trusts_dates: bool
) -> tuple[np.ndarray, float, list[Note]]:
    """A contract's number for each row of the two; the years between them; and any notes."""
    sides, notes = (before, after), []
    with_root = all((x["root"] != "")[~x.linear].all() for x in sides)
    names = [pd.unique(x["underlying"]) for x in sides]
    listed = [Names(np.concatenate(names), own) for own in names]
    terms = pd.concat(map(_terms, sides, [with_root] * 2, listed), ignore_index=True)
    terms = terms.fillna({name: "" for name in terms if name.startswith("own ")})
    is_after, linear = np.arange(len(terms)) >= before.count, np.append(before.linear, after.linear)
    if terms["currency"][terms["currency"] != ""].nunique() < 2:
        del terms["currency"]  # one snapshot may not say
    if with_root:
        terms["root"] = terms["root"].mask(linear, "")
    codes = terms.groupby(list(terms), dropna=False, sort=False).ngroup().to_numpy()
    expiries, todays = np.append(before["expiry"], after["expiry"]), [_today(x) for x in sides]
    is_dated = trusts_dates and all(np.isfinite(x).any() for x in todays)
    years = float(np.nanmedian(todays[1]) - np.nanmedian(todays[0])) if is_dated else 0.0
    if years < -NEAR:
        raise ValueError(
            f"the second snapshot is {-years / DAY:.4g} days before the first: swap them"
        )
    if days is not None:
        if not 0 <= days <= 36_500:
            raise ValueError(f"days is {days:g}: give from 0 to 36,500")
        if years > NEAR and abs(days * DAY - years) > DAY:
            raise ValueError(
                f"the quote dates are {years / DAY:.4g} days apart: leave out {Flag('days')}"
            )
        years, is_dated = days * DAY, False
    elif not is_dated:
        years = _guessed_years(codes, expiries, is_after)
        notes.append(
            note(
                "days passed",
                "took the days that passed from the expiries: {years:.4g} ({})",
                Flag("days"),
                years=years / DAY,
            )
        )
    if is_dated:  # by the day, which is the same whether or not a file has times of day
        ends = np.floor((np.concatenate(todays) + expiries + NEAR) / DAY) * DAY
    else:
        ends = expiries + years * is_after
    terms["dates"] = _schedules(before, years) + _schedules(after, 0.0)
    codes = terms.groupby(list(terms), dropna=False, sort=False).ngroup().to_numpy()
    ends = np.where(np.isfinite(ends) & (terms["kind"] != "stock"), ends, -1e9)
    order = np.lexsort((ends, codes))
    is_new = (np.diff(codes[order], prepend=-1) != 0) | (np.diff(ends[order], prepend=0) > NEAR)
    numbers = np.empty(len(order), int)
    numbers[order] = np.cumsum(is_new)
    return pd.factorize(numbers)[0], years, notes


def partners(before: pd.DataFrame, after: pd.DataFrame) -> np.ndarray:
    """For each row `before`, its row `after`, or -1. Each has `contract`, `vol` and `size`.

    Lots of one contract are paired in the order of their vols, and any spare ones take the last.
    """
    before, after = (x.sort_values(["contract", "vol", "size"]) for x in (before, after))
    first, last = (
        np.searchsorted(after["contract"], before["contract"], x) for x in ("left", "right")
    )  # type: ignore[call-overload]
    places = np.minimum(first + before.groupby("contract").cumcount().to_numpy(), last - 1)
    found = np.full(len(before), -1)
    found[before.index[last > first]] = after.index[places[last > first]]
    return found
