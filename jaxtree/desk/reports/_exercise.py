"""Whether each American should be exercised today, or held until the next chance.

To hold is worth the discounted mean of the option's price at the next close. That is the forward
of what exercise pays, which is exact, plus the insurance of not having exercised, which is a
quadrature over the engine's prices. So the gain from exercise is the carry less the insurance.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.contracts._calendar import HOURS, calendar, hours_of, moments_of, settlement_days
from jaxtree.contracts._clock import DAY
from jaxtree.contracts._forwards import accrued_to, log_forward
from jaxtree.core._notes import Flag, told
from jaxtree.core._numerics import bisect
from jaxtree.desk._recipe import Recipe, recipe_of
from jaxtree.desk.reports._positions import Positions, with_positions
from jaxtree.desk.reports._scenarios import LEAST_VOL
from jaxtree.desk.tables._clocks import exchange_of
from jaxtree.io._model import Model
from jaxtree.io.columns._table import Columns
from jaxtree.io.formats._bridge import Frame, as_pandas, like
from jaxtree.io.formats._reader import FilePath
from jaxtree.io.meaning._schedules import Source
from jaxtree.runtime._plan import flattened, take_apart
from jaxtree.trees._auto import Auto
from jaxtree.verbs._pricing import book_of, outcomes, price_plan

EXERCISE, SELL, AT_RISK, TOO_CLOSE = (
    "exercise",
    "sell",
    "at risk of assignment",
    "too close to call",
)
HOLD = "hold"
_SUPPORTED = has.CURVES | has.DIVIDENDS | has.CLOCKS | {has.EARLY_EXERCISE}
_REASONS = np.array(["dividend", "interest", "borrow cost"], object)
_NUMBERS = ("gain", "critical_spot", "intrinsic", "hold_value", "error")
_POINTS, _REACH = np.polynomial.legendre.leggauss(20), 6.0  # on each side of the strike
# Shares of the strike: `Auto`'s errors beside a boundary, by its formula and on its lattice.
_PLAIN_ERROR, _LATTICE_ERROR = 1e-6, 1e-5
_DEPTHS = np.append(0.0, np.geomspace(0.004, 4.0, 7))  # in log spot, where a change is looked for
_HALVINGS, _THIRDS, _AT_ONCE = 9, 12, 4096
# In New York: the days on which each lag from a trade to its cash came in.
_LAGS = {"1900-01-01": 3, "2017-09-05": 2, "2024-05-28": 1}
_SAME_DAY = 0.15 * DAY  # so that an ex-date of 0.0028 years is tomorrow's


def _rows_of(book: Book, rows: Any) -> Book:
    shaped, leaves = take_apart(book)
    return shaped.layout.batch([leaf[rows] for leaf in flattened(shaped, leaves)])


class _Wait:
    """Some calls and puts, and a wait of so many years, or until expiry.

    The wait puts off the cash for the shares by `delay` years, which is not always as long.
    """

    def __init__(self, book: Book, years: float, delay: float):
        self.book, self.years, self.lived = book, years, np.minimum(years, book.expiry)
        self.sign, self.discount = 2 * book.call - 1, np.exp(-accrued_to(book.rate, self.lived))
        put_off = np.where(book.expiry < years - 1e-9, self.lived, delay)
        self.cash, self.shares = (
            np.exp(accrued_to(x, self.lived) - accrued_to(x, put_off))
            for x in (book.rate, book.carry)
        )
        self.total_vol = np.sqrt(np.asarray(jax.vmap(Auto.variance_until)(book.tree, self.lived)))
        self.fixed = np.zeros(len(book.spot))  # the part of spot by then that has no vol
        if (paid := book.dividends) is not None and paid.model != "proportional":
            is_soon = (paid.times > 0) & (paid.times <= self.lived[:, None] + 1e-9)
            is_later = (paid.times > 0) & (paid.times <= book.expiry[:, None]) & ~is_soon
            self.fixed = np.sum(paid.amounts * (is_later if book.escrowed else -1.0 * is_soon), -1)

    def forward(self, spot: np.ndarray, book: Book | None = None) -> np.ndarray:
        return np.exp(log_forward((book or self.book)._with(spot=spot), self.lived + 1e-9))

    def carry(self, spot: np.ndarray) -> np.ndarray:
        """What exercise now gains over a promise to exercise after the wait."""
        strike = self.book.strike
        later = self.shares * self.forward(spot) - self.cash * strike
        return self.sign * (spot - strike - self.discount * later)

    def gain(self, spot: np.ndarray, rows: Any = True) -> np.ndarray:
        """Of exercise over holding, for these `rows`. For the others it is only the carry."""
        strike, total_vol = self.book.strike, np.maximum(self.total_vol, 1e-9)
        risky = np.maximum(self.forward(spot) - self.fixed, 1e-30)
        kink = np.log(np.maximum(strike - self.fixed, 1e-30) / risky) / total_vol + total_vol / 2
        kink = np.clip(kink, -_REACH, _REACH)
        halves = np.stack([kink + _REACH, _REACH - kink])[:, None] / 2
        starts = np.stack([np.full_like(kink, -_REACH), kink])[:, None]
        scores = (starts + halves * (1 + _POINTS[0][:, None])).reshape(-1, len(spot))
        weights = (halves * _POINTS[1][:, None]).reshape(scores.shape) * np.exp(-(scores**2) / 2)
        spots = np.maximum(risky * np.exp(total_vol * (scores - total_vol / 2)) + self.fixed, 0.0)
        later, counts = self.book.after_move(spots, self.years), (weights > 1e-9) & rows
        prices = outcomes(price_plan(later), later, counts)[0][..., 0]
        insurance = np.sum(counts * weights * (prices - self.sign * (spots - strike)), axis=0)
        return self.carry(spot) - self.discount * insurance / weights.sum(axis=0)

    def _at(self, depth: np.ndarray) -> np.ndarray:
        return self.book.strike * np.exp(self.sign * depth)

    def _best_depth(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Between two boundaries the gain has one peak, short of where the carry turns. With it."""
        book = self.book
        rate, carry = (accrued_to(x, self.lived) for x in (book.rate, book.carry))
        low, high = np.zeros(len(rows)), np.where(rows, np.abs(np.log(rate / carry)), 0.0)
        for _ in range(_THIRDS):
            near, far = (2 * low + high) / 3, (low + 2 * high) / 3
            is_deeper = self.gain(self._at(far), rows) > self.gain(self._at(near), rows)
            low, high = np.where(is_deeper, near, low), np.where(is_deeper, high, far)
        return (low + high) / 2, self.gain(self._at((low + high) / 2), rows)

    def critical_spot(self, gain: np.ndarray) -> np.ndarray:
        """Where the gain changes sign: the edge of the exercise region that today's spot faces."""
        at, book = self._at, self.book
        depth = self.sign * np.log(np.maximum(book.spot, 1e-30) / book.strike)
        low, high = np.zeros_like(gain), np.where(gain > 0, depth, np.nan)
        gains = np.stack([np.full_like(gain, -np.inf), gain])
        for rung in _DEPTHS:  # today's spot is the last rung for those that gain there
            rows = ~(high <= rung) & (self.carry(at(rung + low * 0)) > 0)
            found = self.gain(at(rung + low * 0), rows) if rows.any() else gains[0]
            is_past, is_short = rows & (found > 0), ~(high <= rung) & ~(rows & (found > 0))
            low, high = np.where(is_short, rung, low), np.where(is_past, rung, high)
            gains = np.where([is_short, is_past], np.where(rows, found, -np.inf), gains)
        are_negative = [accrued_to(x, self.lived) < 0 for x in (book.rate, book.carry)]
        if (has_two := are_negative[0] & are_negative[1] & ~(gain > 0)).any():
            best, most = self._best_depth(has_two)
            has_two &= most > 0
            low, high = np.where(has_two, depth, low), np.where(has_two, best, high)
            gains = np.where(has_two, [np.full_like(gain, -np.inf), most], gains)
        rows = np.abs(high - low) > 0

        def has_gain(middle: np.ndarray) -> np.ndarray:
            """It keeps the gains at the bracket's ends, for a last step by the secant."""
            found = self.gain(at(np.nan_to_num(middle)), rows)
            np.copyto(gains, found, where=[rows & ~(found > 0), rows & (found > 0)])
            return found > 0

        low, high = bisect(has_gain, low, high, _HALVINGS if rows.any() else 0)
        return at(high + (low - high) * np.nan_to_num(gains[1] / (gains[1] - gains[0])))

    def reasons(self) -> np.ndarray:
        """The largest part of the carry, if any part speaks for exercise."""
        book, spot = self.book, self.book.spot
        unpaid = self.discount * self.forward(spot, book._with(dividends=None))
        dividend = unpaid - self.discount * self.forward(spot)
        interest = book.strike * (self.cash * self.discount - 1)
        parts = self.sign * np.stack([dividend, interest, spot - self.shares * unpaid])
        return np.where(parts.max(axis=0) > 1e-9 * spot, _REASONS[parts.argmax(axis=0)], "")


def _decided(book: Book, years: float, delay: float) -> dict[str, np.ndarray]:
    wait, is_live = _Wait(book, years, delay), book.expiry > 0
    pays, gain = wait.sign * (book.spot - book.strike), wait.gain(book.spot)
    is_plain = np.asarray(jax.vmap(lambda one: one.uses_only({has.EARLY_EXERCISE}))(book))
    error = np.where(is_plain | (book.expiry <= years), _PLAIN_ERROR, _LATTICE_ERROR) * book.strike
    intrinsic, held = np.maximum(pays, 0.0), np.where(is_live, np.maximum(pays - gain, 0.0), 0.0)
    # Where the carry is against it, no error in the insurance could speak for exercise.
    may_gain = (pays > 0) & ((wait.carry(book.spot) > 1e-9 * book.strike) | ~is_live)
    is_close = may_gain & is_live & (np.abs(gain) <= error)
    action = np.where(is_close, TOO_CLOSE, np.where(may_gain & (intrinsic > held), EXERCISE, HOLD))
    critical = np.where(is_live, wait.critical_spot(np.where(may_gain, gain, -1.0)), book.strike)
    numbers = intrinsic - held, critical, intrinsic, held, error
    found = {"action": action, "reason": np.where(is_live, wait.reasons(), "expiry")}
    return found | dict(zip(_NUMBERS, numbers, strict=True))


def _days_to_next_chance(columns: Columns, recipe: Recipe) -> tuple[np.ndarray, np.ndarray]:
    """And by how many days more than that the wait puts off the cash."""
    today, days = columns["quote_date"].astype("M8[D]"), np.ones(columns.count)
    further = np.zeros(columns.count)
    is_dated = ~np.isnat(today) & (columns["venue"] != "crypto")
    if is_dated.any():
        exchange = exchange_of(recipe)
        moments_of(today[is_dated], exchange, "quote_date")
        day = today[is_dated].astype(int)
        days[is_dated] = calendar(exchange).later(day, 1) - day
        if recipe.settlement is None and hours_of(exchange) == HOURS["XNYS"]:
            is_share = is_dated & ~np.isin(columns["venue"], ("futures", "abroad", "india"))
            for start, lag in _LAGS.items():
                rows = is_share & (columns["futures"] != "true") & (today >= np.datetime64(start))
                ends = today[rows].astype(int), (today[rows].astype(int) + days[rows]).astype(int)
                now, then = (settlement_days(exchange, x, lag) for x in ends)
                further[rows] = then - now - days[rows]
        columns.remark(
            "next chance",
            "the next chance to exercise is the next trading day at {exchange} ({})",
            Flag("clock"),
            exchange=exchange,
        )
    else:
        columns.remark(
            "next chance",
            "assumed that the next chance to exercise is tomorrow; {} would say",
            Flag("quote_date"),
        )
    return days, further


def _waits(book: Book, days: np.ndarray) -> np.ndarray:
    """In years, stretched to take in a dividend that only rounding puts later."""
    years = days * DAY
    if book.dividends is None:
        return years
    times = book.dividends.times
    return np.maximum(years, np.where(times <= years[:, None] + _SAME_DAY, times, 0).max(axis=1))


def exercise_of(source: FilePath | pd.DataFrame, recipe: Recipe) -> tuple[pd.DataFrame, Positions]:
    with jax.enable_x64(True), np.errstate(all="ignore"):
        held = Positions.of(source, recipe, for_exercise=True)
        columns = held.columns
        days, further = _days_to_next_chance(columns, recipe)
        is_american = columns["exercise"] == "american"
        found = {name: np.full(columns.count, "", object) for name in ("action", "reason")}
        found |= {name: np.full(columns.count, np.nan) for name in _NUMBERS}
        for rows, option, market, tree in held.groups:
            book, is_own = (
                jax.device_get(book_of(option, market, tree)),
                np.isin(np.arange(columns.count), rows),
            )
            if not isinstance(book.tree, Auto) or book.features - _SUPPORTED:
                words = (
                    "early exercise is weighed for plain calls and puts, on one vol or a surface"
                )
                columns.complain(is_own & is_american, words)
                continue
            book, problems = _rows_of(book, slice(None)), np.full(columns.count, "", object)
            problems[rows] = outcomes(price_plan(book).checks_alone, book)[1]
            columns.complain(problems != "", "{}", problems)
            waits = np.where((is_american & ~columns.bad)[rows], _waits(book, days[rows]), np.nan)
            for years, more in set(zip(waits[waits > 0], further[rows][waits > 0], strict=True)):
                alike = np.flatnonzero((waits == years) & (further[rows] == more))
                for some in np.array_split(alike, -(-len(alike) // _AT_ONCE)):
                    for name, values in _decided(
                        _rows_of(book, some), years, years + more * DAY
                    ).items():
                        found[name][rows[some]] = values
    columns.complain((found["action"] != "") & np.isnan(found["gain"]), "it has no finite price")
    action = found["action"]
    action[columns.bad] = ""
    is_due = (action == EXERCISE) | (action == TOO_CLOSE)
    bid = columns.get("bid", np.nan)
    action[is_due & (held.sizes >= 0) & (bid > found["intrinsic"] + 1e-9)] = SELL
    action[(action == EXERCISE) & (held.sizes < 0)] = AT_RISK
    if (is_floored := (columns["vol"] == LEAST_VOL) & ~np.isnan(held.marks) & (action != "")).any():
        found["critical_spot"][is_floored] = np.nan
        columns.remark(
            "no critical spot",
            "a mark that has no vol gives no critical spot, and the most that the gain can be",
        )
    found |= {
        "position_gain": found["gain"] * held.sizes,
        "days_to_wait": np.where(action != "", days, np.nan),
    }
    table = with_positions(columns, found)
    table.attrs["notes"] += columns.last_notes()
    return table, held


def early_exercise(
    book: Frame,
    *,
    dividends: Source | None = None,
    curve: Source | None = None,
    model: Model | Mapping[str, Model] | FilePath | None = None,
    **given: Any,
) -> Frame:
    """For each American of a book: whether to exercise today, or wait for the next trading day.

    The book and the keywords are as in `risk`. Every row stays, and an American's gains:

    - `action`: "exercise"; "sell", if the bid is worth more than that; "at risk of assignment", if
      it is short; "too close to call", if the gain is within our `error`; or "hold".
    - `gain`, for one share: `intrinsic`, which exercise pays, less `hold_value`. `position_gain` is
      that times quantity and multiplier.
    - `critical_spot`, at which the answer changes; blank if there is none.
    - `reason`: "dividend", "interest", "borrow cost" (any dividend yield) or "expiry".

    >>> import jaxtree as jt
    >>> import pandas as pd
    >>> puts = pd.DataFrame({"kind": "put", "strike": [110, 140], "expiry": 0.5, "vol": 0.25})
    >>> found = jt.early_exercise(puts, exercise="american", spot=100, rate=0.05)
    >>> print(list(found.action), found.reason[1], f"{found.critical_spot[1]:.0f}")
    ['hold', 'exercise'] interest 111
    """
    table, _ = exercise_of(as_pandas(book), recipe_of("auto", dividends, curve, model, given))
    table.attrs["notes"] = told(table.attrs["notes"])
    return like(book, table)
