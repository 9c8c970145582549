"""Any contract on any model: against `Auto` at one flat vol, and with skew against a simulation."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pairs import CONTRACTS, DATES, MARKET, MODELS, PLAIN, VOL

import jaxtree as jt

pytestmark = pytest.mark.slow
long_running = pytest.mark.long_running


@pytest.mark.parametrize("contract", CONTRACTS)
@pytest.mark.parametrize(
    "model", [pytest.param(x, marks=[long_running] * (x == "heston")) for x in MODELS]
)
def test_at_one_flat_vol(model, contract):
    found, exact = (jt.price(CONTRACTS[contract], MARKET, x) for x in (MODELS[model], jt.Auto(VOL)))
    assert_allclose(found, exact, rtol=0, atol=0.02 if model == "heston" else 5e-3)


@pytest.mark.parametrize("contract", ["compound", "asian", "lookback"])
def test_the_plain_rules_agree_with_the_tuned_methods(contract):
    paid = jt.Dividends(MARKET.dividends.times, [1e-9, 1e-9])
    same = jt.Market(100.0, jt.Curve([0.4, 2], [0.04, 0.04]), 0.01, paid)
    found, exact = (jt.price(CONTRACTS[contract], x, jt.Auto(VOL)) for x in (same, PLAIN))
    assert_allclose(found[0], exact[0], rtol=0, atol=1e-3)
    assert_allclose(found[1], exact[1], rtol=0, atol=1e-2)  # most of which is the tuned Asian's


def test_a_dividend_between_a_compounds_two_expiries_counts():
    compound, paid = CONTRACTS["compound"], jt.Dividends([0.3, 0.8], [0, 5])
    found, nearly = (
        jt.price(compound, dataclasses.replace(MARKET, dividends=x), jt.Auto(VOL))
        for x in (paid, dataclasses.replace(paid, amounts=[1e-9, 5]))
    )
    assert_allclose(found, nearly, atol=1e-3)
    row = {"kind": "call", "strike": 6, "expiry": 0.4, "exercise": "european", "inner_kind": "put"}
    rows = pd.DataFrame([row | {"inner_strike": 100, "inner_expiry": 1}])
    given = {"spot": 100, "rate": 0.04, "vol": VOL}
    table = pd.DataFrame({"time": [0.8], "amount": 5})
    assert (
        jt.price_table(rows, dividends=table, **given).price[0]
        > jt.price_table(rows, **given).price[0] + 1
    )


@pytest.mark.parametrize("model", ["heston", "merton", "smile"])
def test_a_contract_that_has_ended(model):
    digital = dataclasses.replace(CONTRACTS["digital"], expiry=0.0)
    assert_allclose(jt.price(digital, MARKET, MODELS[model]), [0, 10])


def simulated(move, steps, paths=200_000):
    """Each European's mean and error in `MARKET`. `move` gives a log return, net of carry."""
    draw, times = np.random.default_rng(0), np.linspace(0, 1, steps + 1)
    interest = np.interp(times, [0, 0.4, 2], [0, 0.012, 0.1])
    spot, fixed, lowest = np.full(paths, 100.0), [], np.full(paths, 100.0)
    for time, gain in zip(times[1:], np.diff(interest) - 0.01 / steps, strict=True):
        change, variance = move(draw, spot, time - 0.5 / steps, 1 / steps)
        # The least of a Brownian bridge; then any jump, and any dividend.
        dip = np.sqrt((change[0] + gain) ** 2 - 2 * variance * np.log(draw.random(paths)))
        lowest = np.minimum(lowest, spot * np.exp((change[0] + gain - dip) / 2))
        spot = spot * np.exp(sum(change) + gain) - np.isclose(time, [0.3, 0.8]) @ [1, 1.5]
        spot, lowest = spot.clip(1e-9), np.minimum(lowest, spot)
        fixed += [spot] * bool(np.isclose(time, DATES).any())
    fixed, discounts = np.array(fixed), np.exp(-np.interp(DATES, times, interest))[:, None]
    alive = np.vstack([np.ones(paths), np.cumprod(fixed[:-1] < 102, axis=0)])
    cash = alive * (2 * (fixed >= 80) + 100 * (fixed >= 102))
    cash[-1] += alive[-1] * (spot < 102) * np.where(spot >= 70, 100, spot)
    pays = {
        "listed": (spot - 103).clip(0),
        "barrier": (spot - 100).clip(0) * (lowest > 85),
        "digital": 10.0 * (spot > 104),
        "asian": (fixed.mean(axis=0) - 101).clip(0),
        "lookback": spot - np.minimum(fixed.min(axis=0), 100),
    }
    values = {name: x * discounts[-1] for name, x in pays.items()}
    values["product"] = np.sum(cash * discounts, axis=0)
    return {name: (x.mean(), x.std() / paths**0.5) for name, x in values.items()}


def by_merton(draw, spot, time, step):
    count, variance = draw.poisson(1.5 * step, len(spot)), 0.2**2 * step
    drift = -variance / 2 - 1.5 * step * np.expm1(-0.12 + 0.1**2 / 2)
    jumps = draw.normal(-0.12 * count, 0.1 * np.sqrt(count))
    return (draw.normal(drift, variance**0.5, len(spot)), jumps), variance


def by_local_vol(draw, spot, time, step):
    variance = np.interp(np.log(spot), np.log([80, 120]), [0.32, 0.2]) ** 2 * step
    return (draw.normal(-variance / 2, variance**0.5),), variance


def by_heston():
    state = [0.05]

    def move(draw, spot, time, step):
        variance, (one, other) = np.maximum(state[0], 0) * step, draw.normal(size=(2, len(spot)))
        state[0] = state[0] + 2 * (0.07 * step - variance) + 0.4 * variance**0.5 * one
        return (variance**0.5 * (0.8 * other - 0.6 * one) - variance / 2,), variance

    return move


SKEWED = {
    "merton": (jt.Merton(0.2, 1.5, -0.12, 0.1), lambda: by_merton),
    "local vol": (
        dataclasses.replace(MODELS["local vol"], vols=[[0.32, 0.2]] * 2),
        lambda: by_local_vol,
    ),
    "heston": (jt.Heston(0.05, 2.0, 0.07, 0.4, -0.6), by_heston),
}


@pytest.mark.parametrize(
    "model", [pytest.param(x, marks=[long_running] * (x == "heston")) for x in SKEWED]
)
def test_with_skew(model):
    tree, move = SKEWED[model]
    for name, (mean, error) in simulated(move(), 200).items():
        found = np.ravel(jt.price(CONTRACTS[name], MARKET, tree))[0]
        assert abs(found - mean) < 3.5 * error + 5e-3, name


@long_running
def test_hestons_barriers_and_autocallables(reference):
    for name, rows in reference("heston_terms").groupby("contract"):
        barrier = jt.Barrier("out", rows.lower.fillna(0), rows.upper.fillna(np.inf))
        if name == "knock_out":
            contract = jt.Option(rows.kind, rows.strike, rows.expiry, barrier=barrier)
        else:
            pairs = zip(rows["count"], rows.expiry, strict=True)
            dates = [list(np.arange(1, n + 1) / n * expiry) for n, expiry in pairs]
            terms = rows[["trigger", "coupon", "coupon_barrier", "protection"]]
            contract = jt.Autocallable(100, rows.expiry, dates, **terms)
        tree = jt.Heston(rows.v0, rows.kappa, rows.theta, rows.xi, rows.rho)
        found = jt.price(contract, jt.Market(rows.spot, rows.rate, rows.dividend_yield), tree)
        assert np.all(np.abs(np.array(found) - rows.ref_price) < 0.02 + rows.tolerance)


def test_a_convertibles_coupons_and_credit_keep_to_the_calendar_on_a_clock():
    clock = jt.Clock.trading("2026-03-16", events=jt.Clock([0.35, 1.0], 0.08))
    bond = dataclasses.replace(
        CONTRACTS["convertible"], call_start=None, call_price=None, exercise="european"
    )
    variance = VOL**2 * clock.years(2.0) + 2 * 0.08**2
    found = jt.price(bond, PLAIN, jt.Auto(VOL, clock=clock))
    assert_allclose(found, jt.price(bond, PLAIN, jt.Auto(np.sqrt(variance / 2))), atol=5e-3)
