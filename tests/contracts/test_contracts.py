"""Dividends, curves, Bermudans, barriers and payoffs, against published values and a PDE."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import contracts, random_frame
from numpy.testing import assert_allclose
from oracles import black_scholes, finite_differences

import jaxtree as jt
from jaxtree.contracts._option import Payoff

DIVIDENDS = [(0.2, 2.0), (0.7, 2.5)]
PAYING = jt.Dividends(*zip(*DIVIDENDS, strict=True))


def put_payoff(spots):
    return np.maximum(100 - spots, 0)


@pytest.mark.parametrize(
    ("name", "allowance"),
    [
        ("dividends", 3e-5),
        ("bermudan", 3e-5),
        ("digitals", 5e-5),
        pytest.param("barriers", 5e-5, marks=pytest.mark.slow),
    ],
)
def test_published_values(reference, name, allowance):
    rows = reference(name)
    found = jt.price_table(rows)
    assert (found.status == "ok").all()
    assert ((found.price - rows.value).abs() <= rows.tolerance + allowance * rows.spot).all()


@pytest.mark.slow
def test_an_american_knock_out_with_dividends_on_curves():
    times = [0.5, 1.0]
    option = jt.Option("put", 100, 1, "american", barrier=jt.Barrier(upper=115, rebate=1))
    spots = np.array([95.0, 113.0])
    market = jt.Market(spots, jt.Curve(times, [0.02, 0.04]), 0.01, PAYING)
    found = jt.greeks(option, market, jt.Auto(jt.VolCurve(times, [0.3, 0.25])))

    def solve(spots, more=0.0):
        early, total = 0.3 + more, 0.25 + more
        return finite_differences(
            put_payoff, spots, 1, lambda t: 0.02 if t < 0.5 else 0.06,
            lambda t, _: early if t < 0.5 else np.sqrt(2 * total**2 - early**2), 0.01,
            american=True, dividends=DIVIDENDS, upper=115, rebate=1, knots=times, nodes=3000,
        )  # fmt: skip

    down, middle, up = solve(spots + np.array([[-1.0], [0], [1]]))
    assert_allclose(found.price, middle, atol=3e-3)
    assert_allclose(found.delta, (up - down) / 2, atol=3e-4)
    assert_allclose(found.gamma, up - 2 * middle + down, atol=2e-4)
    assert_allclose(found.vega, (solve(spots, 0.005) - solve(spots, -0.005)) / 0.01, rtol=0.003)


@pytest.mark.slow
def test_dividend_edges_and_round_trip():
    times = [[0.2, 0.7], [-1, 0, 1.5], [0.5], [1.0], [0.5], [0.5], [0.985]]
    amounts = [[2, 2.5], [5, 5, 5], [0], [5], [500], [50], [3]]
    kinds = ["put", "put", "put", "call", "put", "put", "call"]
    option = jt.Option(kinds, [100, 100, 100, 100, 100, 300, 100], 1, "american")
    spots = np.array([100, 100, 100, 100, 100, 200, 100.0])

    def market(spots):
        return jt.Market(spots, 0.05, dividends=jt.Dividends(times, amounts))

    found = jt.price(option, market(spots), jt.Auto(0.25))
    plain = jt.price(
        jt.Option(["put", "call"], 100, 1, "american"), jt.Market(100, 0.05), jt.Auto(0.25)
    )
    terms = {"spot": 100, "expiry": 1, "rate": 0.05, "vol": 0.25, "american": True, "nodes": 3000}
    assert_allclose(
        found[0], finite_differences(put_payoff, **terms, dividends=DIVIDENDS), atol=2e-3
    )
    assert_allclose(found[1:3], plain[0], atol=1e-12)
    assert_allclose(found[3], plain[1], atol=1e-3)  # it is exercised just before the drop
    assert_allclose(found[4], 100 * np.exp(-0.025), atol=1e-3)
    late = finite_differences(lambda s: np.maximum(s - 100, 0), **terms, dividends=[(0.985, 3)])
    assert_allclose(found[6], late, atol=2e-3)
    delta = jax.grad(lambda s: jt.price(option, market(s), jt.Auto(0.25)).sum())(spots)
    up, down = (jt.price(option, market(spots + h), jt.Auto(0.25)) for h in (0.5, -0.5))
    assert_allclose(delta, up - down, atol=1e-3)
    vol, status = jt.implied_vol(found, option, market(spots))
    assert_allclose(np.delete(vol, 4), 0.25, atol=1e-6)
    assert status[4] == jt.Status.NOT_IDENTIFIABLE


def test_two_events_keep_their_order():
    exercise = np.array([[0.5 - 1e-4], [0.5], [0.5 + 1e-4]])
    market = jt.Market(100, 0.05, dividends=jt.Dividends([0.5], [10]))
    found = jt.price(jt.Option("call", 80, 1, jt.Bermudan(exercise)), market, jt.Auto(0.25))
    for times, value in zip(exercise, found, strict=True):
        terms = {"exercise_times": times, "dividends": [(0.5, 10)]}
        assert (
            abs(
                value
                - finite_differences(lambda s: np.maximum(s - 80, 0), 100, 1, 0.05, 0.25, **terms)
            )
            < 3e-3
        )
    assert found[0] > found[2] + 3


def test_in_and_out_make_the_plain_option_and_crossed_barriers():
    frame = random_frame(24).assign(exercise="european")
    frame.loc[:1, "spot"] = [75, 140]
    barrier = jt.Barrier([["in"], ["out"]], lower=75, upper=140, rebate=0)
    found = jt.price(*contracts(frame, barrier=barrier), jt.Auto(frame.vol))
    plain = jt.black_scholes(*contracts(frame), frame.vol)
    assert_allclose(found.sum(axis=0), plain, atol=5e-4)
    barrier = jt.Barrier([["in"], ["out"]], lower=75, upper=140, rebate=3)
    found = jt.price(*contracts(frame[:2], barrier=barrier), jt.Auto(frame.vol[:2]))
    assert_allclose(found, [plain[:2], [3, 3]], atol=1e-12)


@pytest.mark.slow
def test_a_corridor_of_few_nodes():
    lower, upper = np.array([98.2, 97.3, 89.3]), np.array([101.4, 106.1, 109.8])
    option = jt.Option("put", 102, 1, "american", barrier=jt.Barrier(["out"] * 3, lower, upper, 1))
    exact = [
        finite_differences(
            lambda s: np.maximum(102 - s, 0), 100, 1, 0.05, 0.4,
            american=True, lower=low, upper=high, rebate=1, nodes=4000, steps=500,
        )
        for low, high in zip(lower, upper, strict=True)
    ]  # fmt: skip
    market, widths = jt.Market(100, 0.05), np.geomspace(1e-4, 5, 30)
    assert_allclose(jt.price(option, market, jt.Auto(0.4)), exact, atol=3e-3)
    sure = jt.Option("put", 102, 1, barrier=jt.Barrier("in", 100 - widths, 100 + widths / 2))
    plain = black_scholes(-1, 100, 102, 1, 0.05, 0, 0.4)
    assert_allclose(jt.price(sure, market, jt.Auto(0.4)), plain, atol=3e-3)


def test_no_sawtooth_as_the_barrier_or_the_strike_moves():
    levels = np.linspace(80, 99.9, 60)
    call = jt.Option("call", 103, 1, barrier=jt.Barrier("in", lower=levels))
    power = 2 * (0.05 - 0.3**2 / 2) / 0.3**2  # Merton's image of the call
    exact = (levels / 100) ** power * black_scholes(1, levels**2 / 100, 103, 1, 0.05, 0, 0.3)
    assert_allclose(jt.price(call, jt.Market(100, 0.05), jt.Auto(0.3)), exact, atol=5e-4)


@pytest.mark.slow
def test_payoff_functions():
    def payoff(spot, strike):
        return jnp.where(spot > 1.13 * strike, 20.0, 0.0) + jnp.clip(spot - strike, 0, 7)

    strikes, market = np.linspace(90, 110, 9), jt.Market(100, 0.05)
    found = jt.price(
        jt.Option(strike=strikes, expiry=1, exercise=[["european"], ["american"]], payoff=payoff),
        market,
        jt.Auto(0.3),
    )
    exact = jt.black_scholes(
        jt.Option("call", 1.13 * strikes, 1, payoff=jt.CashOrNothing(20)), market, 0.3
    )
    exact += np.subtract(
        *(black_scholes(1, 100, k, 1, 0.05, 0, 0.3) for k in (strikes, strikes + 7))
    )
    assert_allclose(found[0], exact, atol=1e-3)
    # Held until it pays all 27, which makes it a rebate at that level plus a knock-out.
    touch = finite_differences(
        lambda s: np.clip(s - 100, 0, 7), 100, 1, 0.05, 0.3,
        american=True, upper=113, rebate=27, nodes=3000,
    )  # fmt: skip
    assert_allclose(found[1, 4], touch, atol=1e-2)
    # Wherever the jump falls among the nodes, a higher strike is worth a little less.
    option = jt.Option(None, np.linspace(90, 110, 400), 1, "american", payoff)
    falls = -np.diff(jt.price(option, market, jt.Auto(0.3)))
    assert falls.min() > 0.02 and falls.max() < 0.07


@pytest.mark.slow
def test_bucketed_gradients_of_curves():
    times, option = [0.25, 0.5, 1.0, 2.0], jt.Option("put", 100, 0.8, "american")

    def price(rates, vols):
        return jt.price(
            option, jt.Market(100, jt.Curve(times, rates)), jt.Auto(jt.VolCurve(times, vols))
        )

    point = np.array([[0.02, 0.03, 0.04, 0.05], [0.3, 0.27, 0.25, 0.24]])
    found = np.array(jax.grad(price, (0, 1))(*point))
    bumps = 1e-3 * np.eye(8).reshape(8, 2, 4)
    expected = [(price(*(point + h)) - price(*(point - h))) / 2e-3 for h in bumps]
    assert_allclose(found.ravel(), expected, atol=0.1)
    assert (found[:, -1] == 0).all()


@pytest.mark.slow
def test_futures_and_escrow():
    option = jt.Option(["call", "put"], 95, 1)
    found = jt.greeks(option, jt.Market(100, 0.05, futures=True), jt.Auto(0.2))
    assert_allclose(found.price, black_scholes(np.array([1, -1]), 100, 95, 1, 0.05, 0.05, 0.2))
    assert_allclose(found.rho, -found.price)
    market = jt.Market(100, 0.05, dividends=jt.Dividends([0.2, 0.7], [2, 2.5], "escrowed"))
    put = jt.Option("put", 100, 1, "american")
    exact = finite_differences(
        put_payoff, 100, 1, 0.05, 0.25, american=True, dividends=DIVIDENDS, escrowed=True
    )
    assert_allclose(jt.price(put, market, jt.Auto(0.25)), exact, atol=3e-3)
    assert_allclose(jt.price(put, market, jt.CRR(0.25, 500)), exact, atol=2e-2)


def test_named_trees_price_what_they_can_and_refuse_the_rest():
    market, tree = jt.Market(100, 0.05), jt.Trinomial(0.25, 300)
    dates = [0.25, 0.5, 0.75]
    exact = finite_differences(put_payoff, 100, 1, 0.05, 0.25, exercise_times=dates)
    assert_allclose(
        jt.price(jt.Option("put", 100, 1, jt.Bermudan(dates)), market, tree), exact, atol=0.01
    )
    on_a_node = 100 * np.exp(6 * 0.25 * np.sqrt(3 / 300))
    exact = finite_differences(put_payoff, 100, 1, 0.05, 0.25, upper=on_a_node, knock_in=True)
    option = jt.Option("put", 100, 1, barrier=jt.Barrier("in", upper=on_a_node))
    assert_allclose(jt.price(option, market, tree), exact, atol=0.01)
    for market in (jt.Market(100, jt.Curve([1], [0.05])), jt.Market(100, 0.05, dividends=PAYING)):
        with pytest.raises(ValueError, match=r"Trinomial cannot price.*Auto"):
            jt.price(option, market, tree)


def test_bad_schedules_and_barriers_are_named():
    put, market, tree = jt.Option("put", 100, 1), jt.Market(100, 0.05), jt.Auto(0.2)
    with pytest.raises(ValueError, match="2 times but 1 amounts"):
        jt.Dividends([0.1, 0.2], [1])
    with pytest.raises(ValueError, match=r"dividend times.*sorted"):
        jt.price(put, jt.Market(100, 0.05, dividends=jt.Dividends([0.5, 0.2], [1, 1])), tree)
    with pytest.raises(ValueError, match="crossed"):
        jt.price(jt.Option("put", 100, 1, barrier=jt.Barrier(lower=110, upper=90)), market, tree)
    with pytest.raises(ValueError, match="calendar arbitrage"):
        jt.price(put, market, jt.Auto(jt.VolCurve([0.5, 1], [0.4, 0.1])))


@pytest.mark.slow
def test_schedules_of_many_lengths_share_a_compilation(compilations):
    def price(count):
        dividends = jt.Dividends(np.arange(1, count + 1) / 5, np.ones(count))
        market = jt.Market(100, 0.02, dividends=dividends)
        return np.asarray(
            jt.price(jt.Option("put", [90, 100], 1, "american"), market, jt.Auto(0.2))
        )

    first = price(1)
    with compilations() as seen:
        assert all((price(count) > first).all() for count in (2, 3, 4))
    assert not seen


@pytest.mark.parametrize("tree", [jt.Auto(0.2), jt.CRR(0.2, 20)])
def test_a_term_that_no_method_names_is_refused_by_every_verb(tree):
    class Chooser(Payoff):
        pass

    option, market = jt.Option("call", 100, 1, payoff=Chooser()), jt.Market(100, 0.05)
    for verb in (jt.price, jt.greeks, jt.lattice, functools.partial(jt.implied_vol, 5.0)):
        with pytest.raises(ValueError, match="no method for a Chooser"):
            verb(option, market, tree)
    with pytest.raises(ValueError, match="Chooser"):
        jt.black_scholes(option, market, 0.2)


@pytest.mark.slow
def test_a_function_sees_a_variable_that_has_changed():
    terms = {}

    def capped(spot, strike):
        return jnp.clip(spot - strike, 0, terms["cap"]) * jnp.sum(terms["weights"])

    def smile(strike, expiry):
        return terms["cap"] / 50 + 0 * strike

    market, calls = jt.Market(100, 0.05), jt.Option("call", 100, 1)
    for cap, weights in [
        (5, [1.0, 0]),
        (20, [1.0, 0]),
        (20, [1.0, 1e-9]),
        (20 + 1e-9, [1.0, 1e-9]),
    ]:
        terms.update(cap=cap, weights=np.array(weights))
        spread = jt.price(jt.Option("call", [100, 100 + cap], 1), market, jt.CRR(0.3, 8))
        found = jt.price(jt.Option(None, 100, 1, payoff=capped), market, jt.CRR(0.3, 8))
        assert_allclose(found, (spread[0] - spread[1]) * sum(weights), rtol=1e-12)
    for cap in (10, 20):
        terms.update(cap=cap)
        found = jt.price(calls, market, jt.ImpliedTrinomial(smile, 4))
        assert_allclose(found, jt.price(calls, market, jt.CRR(cap / 50, 8)))
