"""From one snapshot's contracts to the next one's, with one input changed at a time."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from jaxtree.contracts._book import Book
from jaxtree.contracts._clock import DAY
from jaxtree.contracts._market import Curve, Market, flattened_to, later
from jaxtree.contracts._product import Product
from jaxtree.desk.reports._matching import NEAR
from jaxtree.desk.tables._groups import Group
from jaxtree.runtime._plan import flattened, take_apart
from jaxtree.trees._auto import Auto
from jaxtree.verbs._pricing import book_of, outcomes, price_plan

# Dividends come first, so that one which goes ex counts as a dividend and not as time. A yield
# changes once the time has passed, since its curve rolls on meanwhile.
ORDER = ("dividends", "time", "spot", "vol", "rates")


def _schedule(count: int, times: Any, sizes: list[Any], expiry: np.ndarray) -> np.ndarray:
    """[what, row, entry]: the times and sizes of those that are due, which come first."""
    if times is None:
        return np.zeros((1 + len(sizes), count, 0))
    given = (0.0 if x is None else x for x in sizes)
    table = np.array(np.broadcast_arrays(times, *given, np.zeros((count, 1)))[:-1])
    is_due = (table[0] > 1e-9) & (table[0] <= expiry[:, None] + NEAR) & (table[1:] != 0).any(axis=0)
    order = np.argsort(~is_due, axis=1, kind="stable")
    return np.take_along_axis(np.where(is_due, table, 0.0), order[None], axis=2)


def _schedules_differ(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    width = max(one.shape[2], other.shape[2])
    one, other = (np.pad(x, [(0, 0), (0, 0), (0, width - x.shape[2])]) for x in (one, other))
    # Whole days are counted from midnight, so a time of day shifts them by less than one.
    is_moved = np.abs(one[0] - other[0]) >= 0.99 * DAY
    return np.any(is_moved | (one[1:] != other[1:]).any(axis=0), axis=1)


def _differ(count: int, one: Any, other: Any) -> np.ndarray:
    """For each row, whether two numbers, curves or trees do."""
    blank = Book(0.0, 0.0, np.zeros(count), 0.0, 0.0, 0.0, None, None)
    (first, ours), (second, theirs) = (take_apart(blank._with(tree=x)) for x in (one, other))
    if first.layout != second.layout:
        return np.ones(count, bool)
    pairs = zip(flattened(first, ours), flattened(second, theirs), strict=True)
    return np.any([(a != b).reshape(count, -1).any(axis=1) for a, b in pairs], axis=0)


def _is_number(*levels: Any) -> bool:
    return all(isinstance(level, float | np.ndarray) for level in levels)


def _without_clock(tree: Any) -> Any:
    return tree._with(clock=None) if isinstance(tree, Auto) else tree


def _events(tree: Any, expiry: np.ndarray) -> np.ndarray:
    clock = tree.clock if isinstance(tree, Auto) else None
    return _schedule(len(expiry), clock and clock.events, [clock and clock.moves], expiry)


def _later(tree: Any, years: float, last: Any, expiry: np.ndarray) -> Any:
    """Events count in whole days, so one may be over though the hours have not quite run out."""
    tree = tree.later(years)
    if not isinstance(tree, Auto) or tree.clock is None:
        return tree
    counts = [np.sum(_events(x, expiry)[0] > 0, axis=1, keepdims=True) for x in (tree, last)]
    is_over = (counts[0] > counts[1]) & (tree.clock.events < 0.99 * DAY)
    return tree._with(clock=tree.clock._with(events=np.where(is_over, 0.0, tree.clock.events)))


def _with_the_same_forward(rate: Any, new: Market, expiry: np.ndarray) -> Any:
    """The yield that has the `new` market's forwards at the old `rate`."""
    levels = rate, new.rate, new.dividend_yield
    knots = [x.times for x in levels if isinstance(x, Curve)]
    is_shared = all(
        np.ndim(x.times) == 1 if isinstance(x, Curve) else not np.ndim(x) for x in levels
    )
    times = np.unique(np.concatenate(knots)) if knots and is_shared else expiry
    old_rate, new_rate, carry = (flattened_to(x, times) for x in levels)
    found = carry + old_rate - new_rate
    return found if times is expiry else Curve(times, found)


def _prices(book: Book, rows: Any = True) -> tuple[np.ndarray, np.ndarray]:
    values, failed = outcomes(price_plan(book), book, rows)
    return values[:, 0], failed


def passes_a_date(contract: Any, years: Any) -> Any:
    """For each product: whether one of its dates goes by within so many years."""
    if not isinstance(contract, Product):
        return False
    is_passed = (contract.dates >= 0) & (contract.dates < np.reshape(years, (-1, 1)) - NEAR)
    return is_passed.any(axis=-1)


def split(
    before: Group, after: Group, greeks: dict[str, np.ndarray], by_parity: bool
) -> dict[str, np.ndarray]:
    """For the same contracts in both: each one's profit by its Greeks, and by `ORDER`.

    An input that is not one number, such as a curve, a model or a list of dividends, has no one
    Greek. Its repriced step stands in. Forwards `by_parity` are known far better than the rate and
    the yield that make them up, so then the rate moves the discount alone.
    """
    count, (_, option, market, tree), (_, aged, new, last) = len(before.rows), before, after
    years, price = np.maximum(option.expiry - aged.expiry, 0.0), greeks["price"]
    steps, problems = {name: np.zeros(count) for name in ORDER}, np.full(count, "", object)
    expiry = aged.expiry + 0 * years

    def step(name: str, is_changed: np.ndarray, *inputs: Any) -> None:
        nonlocal price, problems
        if is_changed.any():
            values, failed = _prices(jax.device_get(book_of(*inputs)), is_changed)
            steps[name] += (change := np.where(is_changed, values - price, 0.0))
            price, problems = price + change, np.where(problems == "", failed, problems)

    paid = new.dividends
    if paid is not None:
        paid = paid._with(times=np.where(paid.times > 0, paid.times + years[:, None], paid.times))
    schedules = (
        _schedule(count, x and x.times, [x and x.amounts, x and x.fractions], option.expiry)
        for x in (market.dividends, paid)
    )
    step("dividends", _schedules_differ(*schedules), option, market._with(dividends=paid), tree)

    if (passed := float(np.median(years))) > 0:
        rate, carry = (later(x, passed) for x in (market.rate, market.dividend_yield))
        market, tree = (
            market._with(rate=rate, dividend_yield=carry),
            _later(tree, passed, last, expiry),
        )
    step("time", years > 0, aged, market := market._with(dividends=new.dividends), tree)
    carry = new.dividend_yield
    if by_parity and not new.futures:
        carry = _with_the_same_forward(market.rate, new, expiry)
    is_changed = _differ(count, market.dividend_yield, carry)
    step("dividends", is_changed, aged, market := market._with(dividend_yield=carry), tree)
    moved = new.spot - market.spot + np.zeros(count)
    step("spot", moved != 0, aged, market := market._with(spot=new.spot), tree)
    is_redated = _schedules_differ(*(_events(x, expiry) for x in (tree, last)))
    is_changed = _differ(count, _without_clock(tree), _without_clock(last)) | is_redated
    step("vol", is_changed, aged, market, last)
    step("rates", _differ(count, market.rate, new.rate), aged, new, last)

    income = np.zeros(count)
    if np.any(is_paid := passes_a_date(option, years)):  # what it pays is in its price on the day
        book = jax.device_get(book_of(option, new, last))
        due = book.after_move(book.spot, passed)
        due = book._with(expiry=due.expiry, payoff=due.payoff)
        income = np.where(is_paid, _prices(due, is_paid)[0] - price, 0.0)

    found = {"delta": greeks["delta"] * moved, "gamma": greeks["gamma"] * moved**2 / 2}
    steps["time"] += income
    has_clock = getattr(tree, "clock", None) is not None
    found["theta"] = steps["time"] if has_clock else greeks["theta"] * years
    found["vega"], found["rates"] = steps["vol"], steps["rates"]
    if type(tree) is type(last) and _is_number(tree.single_vol, last.single_vol):
        by_vega = greeks["vega"] * (last.single_vol - tree.single_vol)  # type: ignore[operator]
        found["vega"] = np.where(is_redated, steps["vol"], by_vega)
    if _is_number(market.rate, new.rate) and not by_parity:
        found["rates"] = greeks["rho"] * (new.rate - market.rate)
    found |= {"dividends": steps["dividends"], "income": income, "problem": problems}
    return found | {f"step_{name}": steps[name] for name in ORDER}


def ended(
    before: Group, price: np.ndarray, spot: np.ndarray, years: float
) -> dict[str, np.ndarray]:
    """For contracts that are gone by the second snapshot: what they `paid`, at its `spot`."""
    book = jax.device_get(book_of(*before[1:]))
    spot, years = np.where(np.isnan(spot), book.spot, spot), years + 2 * NEAR
    (if_still, _), (paid, problems) = (
        _prices(book.after_move(x, years)) for x in (book.spot, spot)
    )
    by_time = dict.fromkeys(("theta", "step_time"), if_still - price)
    by_spot = dict.fromkeys(("delta", "step_spot"), paid - if_still)
    return by_time | by_spot | {"paid": paid, "problem": problems}
