"""A scenario is worth what the aged contract is worth in the moved market."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxtree as jt

CALL = {"kind": "call", "exercise": "european", "spot": 100.0, "strike": 100.0, "expiry": 0.5}
CALL |= {"rate": 0.04, "vol": 0.25, "quantity": 1}
PUT = CALL | {"kind": "put"}
# Dates are in days, so that some fall exactly on the last day of a scenario.
PAYING = {"dividend_times": [10, 100], "dividend_amounts": "1;1.5"}
WATCHED = {"lower": 85.0, "barrier_times": [10, 30, 73]}
KINDS = {
    "plain": [CALL, PUT | {"exercise": "american"}],
    "dated": [
        PUT | PAYING | {"exercise": "american"},
        PUT | {"exercise": "bermudan", "exercise_times": [10, 30, 60]},
        CALL | {"payoff": "cash", "cash": 10.0},
    ],
    "barrier": [
        PUT | {"knock": "out", "lower": 85.0, "rebate": 1.0},
        CALL | {"knock": "in", "upper": 110.0},
        CALL | {"knock": "out", "upper": 99.0, "rebate": 2.0},
        CALL | {"knock": "in", "lower": 101.0},
        PUT | WATCHED | {"knock": "out", "rebate": 1.0},
        PUT | WATCHED | {"knock": "in", "rebate": 1.0},
        PUT | WATCHED | {"knock": "out", "barrier_times": [-5, 90, 150]},
    ],
    "asian": [
        CALL | {"average": "arithmetic", "past_time": 2 / 365, "past_average": 95.0},
        PUT | {"average": "geometric"},
        CALL | {"average": "geometric", "strike_type": "floating", "fixing_times": [10, 30, 73]},
        PUT
        | {"average": "arithmetic", "fixing_times": [10, 30, 73]}
        | {"past_fixings": 3, "past_average": 104.0},
    ],
    "lookback": [
        CALL | {"payoff": "lookback", "extreme": 105.0},
        PUT | {"payoff": "lookback", "extreme": 97.0, "fixing_times": [20, 30, 73]},
    ],
    "compound": [
        CALL | {"strike": 5.0, "inner_kind": "put", "inner_strike": 100.0, "inner_expiry": [200]}
    ],
    "convertible": [
        CALL
        | {"kind": None, "strike": None, "exercise": "american", "face": 100.0}
        | {"conversion_ratio": 1.0, "coupon_times": [-20, 10, 73], "coupon_amounts": "2"}
        | {"put_times": [20], "put_prices": "101", "call_start": [25], "call_price": 108.0}
    ],
    "heston": [
        PUT
        | {"vol": None, "variance": 0.04, "reversion": 2, "long_variance": 0.06}
        | {"vol_of_vol": 0.6, "correlation": -0.7}
    ],
}
LIFE = 73


def aged(row, spot, days):
    """As a clerk would book it, a day at a time, with spot there from the first."""
    row, days = dict(row), min(days, LIFE)
    beyond = [not row.get("lower", 0) < x < row.get("upper", np.inf) for x in (row["spot"], spot)]
    watched = row.get("barrier_times")
    if any(beyond) if watched is None else beyond[1] and any(0 < x <= days for x in watched):
        barrier = {n: row.pop(n, 0) for n in ("knock", "lower", "upper", "barrier_times", "rebate")}
        if barrier["knock"] == "out":
            return barrier["rebate"]
    for day in range(1, days + 1):
        is_fixed = day in row.get("fixing_times", [day])
        if is_fixed and "average" in row:
            name, step = ("past_fixings", 1) if "fixing_times" in row else ("past_time", 1 / 365)
            weights, values = [row.get(name, 0), step], [row.get("past_average", 1), spot]
            row["past_average"] = np.average(values, weights=weights)
            if row["average"] == "geometric":
                row["past_average"] = np.exp(np.average(np.log(values), weights=weights))
            row[name] = sum(weights)
    if "extreme" in row and min(row.get("fixing_times", [0])) <= days:
        row["extreme"] = (max if row["kind"] == "call" else min)(row["extreme"], spot)
    row |= {name: [x - days for x in dates] for name, dates in row.items() if type(dates) is list}
    if "fixing_times" in row:
        row["fixing_times"] = [x for x in row["fixing_times"] if x > 0]
        if not row["fixing_times"]:  # nothing is left but to pay
            level = row.get("extreme") or row["past_average"]
            gain = spot - level if "strike_type" in row else level - row["strike"]
            return max(gain if row["kind"] == "call" else -gain, 0)
    return row | {"spot": spot, "expiry": (LIFE - days) / 365}


def table(rows):
    def cell(x):
        return ";".join(str(day / 365) for day in x) if type(x) is list else x

    frame = pd.DataFrame([{name: cell(x) for name, x in row.items()} for row in rows])
    return frame.dropna(axis=1, how="all")


QUICK = ("plain",)


@pytest.mark.parametrize(
    "kind", [pytest.param(k, marks=[] if k in QUICK else pytest.mark.slow) for k in KINDS]
)
def test_a_scenario_is_the_aged_contract(kind):
    days = np.repeat([0, 5, 10, 15, 30, 50, LIFE, 80], 4)
    moves = np.random.default_rng(0).uniform(-0.03, 0.03, len(days)) + [-0.25, -0.05, 0, 0.15] * 8
    cases = pd.DataFrame({"return": moves, "days": days})
    for row in KINDS[kind]:
        row = row | {"expiry": LIFE / 365}
        found = jt.risk(table([row]), scenarios=cases, spot_shocks=[0], vol_shocks=[0])
        assert found.failed.empty, found.failed.status.iloc[0]
        then = [aged(row, 100 * (1 + move), day) for move, day in zip(moves, days, strict=True)]
        alive = [n for n, contract in enumerate(then) if isinstance(contract, dict)]
        if alive:
            priced = jt.price_table(table([then[n] for n in alive]))
            for n, price in zip(alive, priced.price, strict=True):
                then[n] = price
        expected = np.array(then) - found.total.value
        expected += 2 * (days > 10) * (kind == "convertible")  # a coupon
        limit = 2e-5 if "strike_type" in row else 1e-7  # its formula gives it a life of 30 µs
        assert_allclose(
            found.scenarios.pnl, expected, atol=limit, equal_nan=False, err_msg=str(row)
        )


@pytest.mark.parametrize(
    ("terms", "days", "move", "profit"),
    [
        (KINDS["asian"][0] | {"expiry": 0.25}, 30, 0.0, -1.393),
        (
            PUT | {"knock": "out", "lower": 80, "expiry": 0.04, "barrier_times": "0.02;0.04"},
            15,
            -0.3,
            -1.914,
        ),
    ],
)
def test_profits_by_finite_differences(terms, days, move, profit):
    cases = pd.DataFrame({"return": [move], "days": days})
    found = jt.risk(table([terms]), scenarios=cases, spot_shocks=[0], vol_shocks=[0])
    assert_allclose(found.scenarios.pnl, profit, atol=1e-3)


def test_no_shock_undoes_a_knock():
    dead = jt.risk(table(KINDS["barrier"][2:3]), spot_shocks=[-0.2, 0.1], vol_shocks=[0])
    assert dead.total.value == 2 and not dead.pnl.to_numpy().any()
