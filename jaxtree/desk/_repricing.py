"""From one snapshot's contracts to the next one's, with one input changed at a time."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from jaxtree.contracts._book import Book
from jaxtree.contracts._clock import DAY
from jaxtree.desk._groups import Group
from jaxtree.desk._matching import NEAR
from jaxtree.runtime._plan import flattened, take_apart
from jaxtree.trees._auto import Auto
from jaxtree.verbs._pricing import book_of, outcomes, price_plan

# Dividends come first, so that one which goes ex counts as a dividend and not as time.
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


def _later(tree: Any, years: np.ndarray, last: Any, expiry: np.ndarray) -> Any:
    """Events count in whole days, so one may be over though the hours have not quite run out."""
    tree = tree._with(clock=tree.clock._later(years))  # noqa: SLF001
    counts = [np.sum(_events(x, expiry)[0] > 0, axis=1, keepdims=True) for x in (tree, last)]
    is_over = (counts[0] > counts[1]) & (tree.clock.events < 0.99 * DAY) & (years[:, None] > 0)
    return tree._with(clock=tree.clock._with(events=np.where(is_over, 0.0, tree.clock.events)))


def split(
    before: Group, after: Group, greeks: dict[str, np.ndarray], is_dated: bool
) -> dict[str, np.ndarray]:
    """For the same contracts in both: each one's change in price by its Greeks, and by `ORDER`.

    An input that is not one number, such as a curve, a model or a list of dividends, has no one
    Greek. Its repriced step stands in. Unless the tree `is_dated` by its table, it does not age.
    """
    count, (_, option, market, tree), (_, aged, new, last) = len(before.rows), before, after
    years, price = np.maximum(option.expiry - aged.expiry, 0.0), greeks["price"]
    steps, problems = {}, np.full(count, "", object)

    def step(name: str, is_changed: np.ndarray, *inputs: Any) -> None:
        nonlocal price, problems
        steps[name] = np.zeros(count)
        if is_changed.any():
            book = jax.device_get(book_of(*inputs))
            values, failed = outcomes(price_plan(book), book, is_changed)
            steps[name] = np.where(is_changed, values[:, 0] - price, 0.0)
            price, problems = price + steps[name], np.where(problems == "", failed, problems)

    paid = new.dividends
    if paid is not None:
        paid = paid._with(times=np.where(paid.times > 0, paid.times + years[:, None], paid.times))
    schedules = (
        _schedule(count, x and x.times, [x and x.amounts, x and x.fractions], option.expiry)
        for x in (market.dividends, paid)
    )
    is_paid = _schedules_differ(*schedules)
    is_paid |= _differ(count, market.dividend_yield, new.dividend_yield)
    market = market._with(dividends=paid, dividend_yield=new.dividend_yield)
    step("dividends", is_paid, option, market, tree)

    market, clock = market._with(dividends=new.dividends), getattr(tree, "clock", None)
    if clock is not None and is_dated:
        tree = _later(tree, years, last, aged.expiry + 0 * years)
    step("time", years > 0, aged, market, tree)
    moved = new.spot - market.spot + np.zeros(count)
    step("spot", moved != 0, aged, market := market._with(spot=new.spot), tree)
    is_redated = _schedules_differ(*(_events(x, aged.expiry + 0 * years) for x in (tree, last)))
    step(
        "vol",
        _differ(count, _without_clock(tree), _without_clock(last)) | is_redated,
        aged,
        market,
        last,
    )
    step("rates", _differ(count, market.rate, new.rate), aged, new, last)

    found = {"delta": greeks["delta"] * moved, "gamma": greeks["gamma"] * moved**2 / 2}
    found["theta"] = greeks["theta"] * years if clock is None else steps["time"]
    found["vega"], found["rates"] = steps["vol"], steps["rates"]
    if type(tree) is type(last) and _is_number(tree.single_vol, last.single_vol):
        by_vega = greeks["vega"] * (last.single_vol - tree.single_vol)  # type: ignore[operator]
        found["vega"] = np.where(is_redated, steps["vol"], by_vega)
    if _is_number(market.rate, new.rate):
        found["rates"] = greeks["rho"] * (new.rate - market.rate)
    found["dividends"] = steps["dividends"]
    return found | {f"step_{name}": steps[name] for name in ORDER} | {"problem": problems}
