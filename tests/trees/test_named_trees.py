"""Named trees against worked values, QuantLib and a plain loop."""

import jax
import numpy as np
import oracles
import pandas as pd
import pytest
import QuantLib as ql
from conftest import contracts, random_frame
from numpy.testing import assert_allclose

import jaxtree as jt

IN_QUANTLIB = {
    "LogCRR": "crr", "JarrowRudd": "jr", "AdditiveEQP": "eqp", "Trigeorgis": "trigeorgis",
    "Tian": "tian", "LeisenReimer": "lr", "Joshi4": "joshi4",
}  # fmt: skip
TREES = [*IN_QUANTLIB, "CRR", "MomentMatched", "EqualProbability"]
TREES += ["LogTrinomial", "Trinomial", "LinearTrinomial"]


def by_loop(name, frame, steps, **more):
    return np.array(
        [
            oracles.loop(
                name, 1 if kind == "call" else -1, style == "american", *numbers, steps, **more
            )
            for kind, style, *numbers in frame.itertuples(index=False)
        ]
    )


def test_given_factors():
    for steps, expected in {1: [3.6, 0.8], 2: [4.86, 0.62], 3: [5.832, 0.44]}.items():
        tree = jt.Binomial(1.5, 0.5, steps, "simple")
        found = jt.price(jt.Option(["call", "put"], 9, steps), jt.Market(10, 0.25), tree)
        assert_allclose(found, expected, atol=1e-12)
    for steps, expected in {
        2: [4.61126, 30.01893],
        3: [5.50145, 30.88724],
        8: [14.36341, 39.72144],
    }.items():
        tree = jt.Binomial(1.444, 1 / 1.444, steps, "simple")
        found = jt.price(jt.Option(["call", "put"], 80, 0.75), jt.Market(50, 0.08), tree)
        assert_allclose(found, expected, atol=5e-6)
    tree = jt.Binomial(1.2776, 0.7828, 2, "simple")
    found = jt.price(jt.Option(["call", "put"], 60, 0.75), jt.Market(50, 0.081), tree)
    assert_allclose(found, [5.09660, 11.61119], atol=5e-6)
    tree = jt.Binomial(1.42, 0.7, 2, probability=0.41)
    assert_allclose(
        jt.price(jt.Option("call", 50, 1), jt.Market(60, 0.05), tree), 15.78683, atol=5e-6
    )
    put = jt.Option("put", 60, 3, "american")
    assert_allclose(
        jt.price(put, jt.Market(65, 0.09531), jt.Binomial(1.25, 0.8, 3)), 2.86947, atol=5e-6
    )


def test_crr_worked_values():
    call, market = jt.Option("call", 110, 0.5), jt.Market(100, 0.05)
    expected = [6.7322, 6.1985, 5.3981, 6.0388, 5.1367, 5.8963, 5.4463, 5.7890, 5.5826, 5.7062]
    counts = [*range(1, 11), 50, 100]
    found = [
        (jt.price if n <= 3 else jt.binomial_sum)(call, market, jt.CRR(0.3, n)) for n in counts
    ]
    assert_allclose(found, [*expected, 5.6214, 5.5943], atol=5e-5)
    assert_allclose(jt.black_scholes(call, market, 0.3), 5.587094, atol=5e-7)
    call = jt.Option("call", 100, 1 / 12)
    found = [jt.price(call, market, jt.CRR(0.3, steps)) for steps in (1, 1000)]
    found.append(jt.black_scholes(call, market, 0.3))
    assert_allclose(found, [4.526326, 3.657705, 3.658567], atol=5e-7)


@pytest.mark.parametrize(
    ("probability", "expected"),
    [
        ("linear", [10.127254, 13.082169, 10.330279, 13.082169]),
        ("exact", [10.126841, 13.082288, 10.330087, 13.082288]),
    ],
)
def test_brogi(probability, expected):
    option = jt.Option(["put", "call"] * 2, 100, 1, ["european"] * 2 + ["american"] * 2)
    tree = jt.Brogi(0.3, 0.05, 98, probability=probability)
    assert_allclose(jt.price(option, jt.Market(100, 0.03), tree), expected, atol=5e-7)
    frame = random_frame(12)
    alpha = np.array([0, 1e-9, 1e-4, 0.01, 0.02, 0.03] * 2)
    found = jt.price(
        *contracts(frame), jt.Brogi(frame.vol, alpha, frame.spot * 1.01, 100, probability)
    )
    for row, a, value in zip(frame.itertuples(), alpha, found, strict=True):
        terms = (row.spot, row.spot * 1.01, row.strike, row.expiry, row.rate, row.dividend_yield)
        style = (1 if row.kind == "call" else -1, row.exercise == "american")
        assert (
            abs(value - oracles.brogi(*style, *terms, row.vol, a, 100, probability == "exact"))
            < 1e-7
        )


@pytest.mark.slow
def test_brogi_stays_sound_or_refuses():
    put, market = jt.Option("put", 100, 1), jt.Market(100, 0.03)
    assert_allclose(jt.price(put, market, jt.Brogi(0.3, 0.05, 98, 200, "linear")), 9.95, atol=0.01)
    assert_allclose(jt.price(put, market, jt.Brogi(0.3, 0.05, 98, 1000)), 8.89, atol=0.01)
    with pytest.raises(ValueError, match="first step"):
        jt.price(put, market, jt.Brogi(0.01, 0.5, 90))
    with pytest.raises(ValueError, match="no limit"):
        jt.Brogi(0.3, 0.05, 98, extrapolate=True)


@pytest.mark.parametrize("name", TREES)
def test_against_a_plain_loop_and_quantlib(name):
    frame, steps = random_frame(40), 101
    frame["expiry"] = np.round(frame.expiry * 365) / 365
    frame.loc[:9, "dividend_yield"], frame.loc[8:14, "rate"] = 0, 0  # some are never exercised
    found = jt.price(*contracts(frame), getattr(jt, name)(frame.vol, steps))
    assert_allclose(found, by_loop(name, frame, steps), atol=1e-7, rtol=0)
    if name in IN_QUANTLIB:
        today, days = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
        for row in frame[frame.exercise == "european"].itertuples():
            curves = (ql.FlatForward(today, x, days) for x in (row.dividend_yield, row.rate))
            process = ql.BlackScholesMertonProcess(
                ql.makeQuoteHandle(row.spot),
                *map(ql.YieldTermStructureHandle, curves),
                ql.BlackVolTermStructureHandle(
                    ql.BlackConstantVol(today, ql.NullCalendar(), row.vol, days)
                ),
            )
            payoff = ql.PlainVanillaPayoff(1 if row.kind == "call" else -1, row.strike)
            option = ql.VanillaOption(payoff, ql.EuropeanExercise(today + round(row.expiry * 365)))
            option.setPricingEngine(ql.BinomialVanillaEngine(process, IN_QUANTLIB[name], steps))
            assert abs(found[row.Index] - option.NPV()) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("name", ["CRR", "Tian", "LeisenReimer", "Trinomial"])
def test_far_outside_the_usual_range(name):
    draw, frame = np.random.default_rng(1), random_frame(120)
    frame["spot"] = 100 * np.exp(draw.uniform(-1, 1, 120) ** 3 * 4.6)
    frame["vol"], frame["expiry"] = (
        np.exp(draw.uniform(*np.log(x), 120)) for x in ([0.02, 3], [0.01, 30])
    )
    frame.loc[:3, ["vol", "expiry"]] = [3, 30]
    frame.loc[4:7, ["vol", "expiry", "rate"]] = [0.03, 10, 0.12]
    steps = 401
    expected = by_loop(name, frame, steps)
    found = np.asarray(
        jt.price(*contracts(frame), getattr(jt, name)(frame.vol, steps), errors="nan")
    )
    known = ~np.isnan(expected)
    assert known.sum() > 90
    assert_allclose(found[known], expected[known], atol=1e-7, rtol=1e-12)
    if name == "LeisenReimer":  # where its textbook odds round to 0 or 1
        assert np.isfinite(found).all()


@pytest.mark.parametrize("name", ["CRR", "Trinomial"])
def test_the_tuned_path_equals_the_plain_induction(name):
    frame = random_frame(20).assign(kind="put")
    tree = getattr(jt, name)(frame.vol, 101)
    plain = contracts(frame, payoff=lambda spot, strike: jax.numpy.maximum(strike - spot, 0))
    assert_allclose(jt.price(*contracts(frame), tree), jt.price(*plain, tree), atol=1e-8)


def test_accelerations():
    frame = random_frame(30)
    option, market = contracts(frame)
    fine, coarse = (by_loop("CRR", frame, steps, smooth=True) for steps in (100, 50))
    assert_allclose(jt.price(option, market, jt.CRR(frame.vol, 100, smooth=True)), fine, atol=1e-8)
    tree = jt.CRR(frame.vol, 100, smooth=True, extrapolate=True)
    assert_allclose(jt.price(option, market, tree), 2 * fine - coarse, atol=1e-8)
    european = frame.assign(exercise="european")
    exact = jt.black_scholes(*contracts(european), frame.vol)
    corrected = by_loop("CRR", frame, 100) - by_loop("CRR", european, 100) + exact
    floor = (
        (frame.exercise == "american") * np.where(frame.kind == "call", 1, -1) * (frame.spot - 100)
    )
    found = jt.price(option, market, jt.CRR(frame.vol, 100, control_variate=True))
    assert_allclose(found, np.maximum(corrected, floor.to_numpy()), atol=1e-8)


@pytest.mark.slow
def test_binomial_sum_and_very_many_steps():
    frame = random_frame(20).assign(exercise="european")
    frame.loc[0, "expiry"], frame.loc[1, "vol"] = 0, 0
    tree = jt.CRR(frame.vol, 101)
    found = jt.binomial_sum(*contracts(frame), tree)
    assert_allclose(found, jt.price(*contracts(frame), tree), atol=1e-9)
    assert_allclose(found[:2], jt.price(*contracts(frame[:2]), jt.Auto(frame.vol[:2])), atol=1e-9)
    assert_allclose(found[2:], by_loop("CRR", frame[2:], 101), atol=1e-9)
    call, market = jt.Option("call", 100, 1), jt.Market(100, 0.05)
    exact = oracles.black_scholes(1, 100, 100, 1, 0.05, 0, 1)
    assert_allclose(jt.binomial_sum(call, market, jt.CRR(1.0, 100_000)), exact, atol=2e-4)
    assert_allclose(jt.price(call, market, jt.CRR(1.0, 50_000)), exact, atol=4e-4)
    put = jt.Option("put", 100, 1, "american")
    found = jt.price(put, market, jt.CRR(1.0, 50_000))
    assert_allclose(found, jt.price(put, market, jt.Auto(1.0)), atol=1e-3)
    with pytest.raises(ValueError, match="100,000"):
        jt.CRR(0.2, 100_001)
    with pytest.raises(ValueError, match="European"):
        jt.binomial_sum(jt.Option("put", 100, 1, "american"), market, jt.CRR(1.0, 101))


def test_an_arbitrage_names_the_steps_that_cure_it():
    put, market = jt.Option("put", 100, 1, "american"), jt.Market(100, 0.105)
    with pytest.raises(ValueError, match=r"arbitrage.*at least 111 steps"):
        jt.price(put, market, jt.CRR(0.01, 100))
    assert np.isfinite(jt.price(put, market, jt.CRR(0.01, 111)))


@pytest.mark.parametrize("name", ["Auto", "CRR", "Trinomial"])
def test_float32(name):
    frame = pd.concat([random_frame(200), random_frame(20).assign(vol=2.0, expiry=10.0)])
    tree = getattr(jt, name)(frame.vol)
    double = np.asarray(jt.price(*contracts(frame), tree))
    with jax.enable_x64(False):
        single = jt.price(*contracts(frame), tree)
    assert single.dtype == np.float32
    assert_allclose(single, double, atol=5e-3, rtol=0)


def test_implied_trinomial_against_derman_kani_chriss(reference):
    tree = jt.ImpliedTrinomial(lambda strike, _: 0.15 + 0.0005 * (100 - strike), steps=3)
    market = jt.Market(100, np.log(1.1), -np.log(0.95))
    nodes = jt.lattice(jt.Option("put", 100, 3), market, tree)
    rows = reference("implied_trinomial")
    at = (rows.time, rows.node + rows.time)
    found = {"p_up": nodes.probabilities[..., 2], "p_down": nodes.probabilities[..., 0]}
    # The paper divides the deviation by the forward, as we do, but above the middle by spot.
    by_spot = np.where(nodes.spot > 100.01, 1.1 * 0.95, 1)
    found |= {"arrow_debreu": nodes.state_price, "local_vol": nodes.local_vol * by_spot}
    for name, values in found.items():
        assert np.nanmax(np.abs(values[at] - rows[name])) < 2e-3, name
    assert not nodes.repaired.any()


@pytest.mark.slow
def test_implied_trinomial_reprices_its_smile_and_reports_repairs():
    strikes, market = np.array([85.0, 100, 115]), jt.Market(100, 0.03)

    def smile(strike, _):
        return 0.2 - 0.03 * jax.numpy.tanh(2 * jax.numpy.log(strike / 100))

    found = jt.greeks(jt.Option("call", strikes, 1), market, jt.ImpliedTrinomial(smile, 60))
    exact = jt.greeks(jt.Option("call", strikes, 1), market, jt.Auto(smile(strikes, 1)))
    assert_allclose(found.price, exact.price, atol=0.05)
    assert_allclose(found.vega, exact.vega, rtol=0.05)
    assert_allclose(found.gamma, exact.gamma, rtol=0.2)
    steep = jt.ImpliedTrinomial(lambda strike, _: 0.2 + 0.01 * abs(100 - strike), 8)
    nodes = jt.lattice(jt.Option("put", 100, 1), market, steep)
    assert nodes.repaired.any()
    assert np.nanmin(nodes.probabilities) > -1e-12
