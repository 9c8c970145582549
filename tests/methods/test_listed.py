"""Listed options: cash dividends, dates and curves, right to the last day."""

import jax
import numpy as np
import pytest
from books import listed
from numpy.testing import assert_allclose
from oracles import black_scholes, finite_differences

import jaxtree as jt

DAY = 1 / 365
LADDER = 601
SLACK = 1e-4  # a millionth of spot


def price(
    kind="put",
    strike=100.0,
    expiry=1.0,
    exercise="american",
    *,
    spot=100.0,
    vol=0.3,
    rate=0.05,
    carry=0.003,
    times=(0.1, 0.35, 0.6, 0.85),
    amounts=0.6,
    verb=jt.price,
):
    times = np.asarray(times)
    dividends = jt.Dividends(times, np.broadcast_to(amounts, times.shape))
    market = jt.Market(spot, rate, carry, dividends)
    found = verb(jt.Option(kind, strike, expiry, exercise), market, jt.Auto(vol))
    return jax.tree.map(np.asarray, found)


@pytest.mark.slow
def test_a_date_in_the_last_week():
    quarters = np.arange(1, 730, 91) * DAY
    found = price(expiry=2.0, spot=104, vol=0.5, rate=0.045, carry=0, times=quarters, amounts=0.5)
    assert_allclose(found, 23.4920, atol=1.5e-3)
    monthly = jt.Bermudan(np.arange(18, 259, 30) * DAY)
    terms = {"spot": 116.67, "vol": 0.388, "rate": 0.0092, "carry": 0, "amounts": 0.82}
    found = price("call", 143, 260 * DAY, monthly, times=np.array([77, 168, 259]) * DAY, **terms)
    assert_allclose(found, 6.5811, atol=5e-4)


@pytest.mark.slow
def test_a_bermudan_may_exercise_before_a_dividend_on_its_expiry():
    terms = {"spot": 116.23, "vol": 0.13, "rate": 0.0309, "carry": 0, "amounts": 0.42}
    terms["times"], dates = np.array([23, 114, 205, 296]) * DAY, np.arange(10, 281, 30)
    for days in (dates, np.append(dates, 296)):
        found = price("call", 132, 296 * DAY, jt.Bermudan(days * DAY), **terms)
        assert_allclose(found, 1.2811, atol=3e-4)
    # With no other date at all, and on a named tree.
    market = jt.Market(100, 0.05, dividends=jt.Dividends([1], [5], "escrowed"))
    risky = 100 - 5 * np.exp(-0.05)
    for tree, allowed in ((jt.Auto(0.2), 3e-4), (jt.CRR(0.2, 101), 0.03)):
        found = jt.price(jt.Option("call", [100, 100], 1, jt.Bermudan([2.0])), market, tree)
        assert_allclose(found, black_scholes(1, risky, 95, 1, 0.05, 0, 0.2), atol=allowed)


@pytest.mark.slow
def test_gamma_and_theta_beside_the_boundary():
    times = np.array([80, 171, 262, 353]) * DAY
    found = price(spot=72.25, vol=0.25, carry=0, times=times, amounts=0.5, verb=jt.greeks)
    assert_allclose(found.gamma, 0.0305, rtol=0.01)
    assert_allclose(found.theta, 0.02, atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "spots", "amount", "expiry"),
    [("put", (73, 84), 0.3, 0.6), ("put", (84, 92), 0.5, 0.15), ("call", (108, 125), 1.5, 0.2)],
)
def test_greeks_with_an_ex_date_tomorrow(kind, spots, amount, expiry):
    spots, sign = np.linspace(*spots, 45), 1 if kind == "call" else -1
    dividends = [(DAY, amount), (92 * DAY, amount)]
    terms = {"spot": spots, "vol": 0.25, "carry": 0, "times": [DAY, 92 * DAY], "amounts": amount}
    found = price(kind, 100, expiry, **terms, verb=jt.greeks)
    assert (sign * found.delta <= 1 + 1e-4).all() and (found.gamma > -2e-4).all()

    def exact(vol):
        return finite_differences(
            lambda s: np.maximum(sign * (s - 100), 0), spots, expiry, 0.05, vol,
            american=True, dividends=dividends, nodes=12_000, steps=3000,
        )  # fmt: skip

    vega = (exact(0.2505) - exact(0.2495)) / 0.001
    assert (found.vega > -0.01).all()
    assert_allclose(found.vega, vega, rtol=0.02, atol=0.03)


SCHEDULES = {
    "early": [DAY, 0.25, 0.5, 0.75],
    "late": [0.25, 0.5, 0.75, 1 - DAY],
    "two late": [0.3, 0.6, 1 - 6 * DAY, 1 - 2 * DAY],
}


@pytest.mark.parametrize("times", SCHEDULES.values(), ids=SCHEDULES)
@pytest.mark.parametrize("kind", ["call", "put"])
@pytest.mark.parametrize("exercise", ["european", "american", jt.Bermudan([0.5, 0.9, 1 - 3 * DAY])])
def test_ladders_in_spot_strike_and_vol(exercise, kind, times):
    sign, terms = 1 if kind == "call" else -1, {"kind": kind, "exercise": exercise, "times": times}
    levels = np.linspace(50, 200, LADDER)
    for name, rises in (("spot", sign), ("strike", -sign)):
        prices = price(**terms, **{name: levels})
        assert (rises * np.diff(prices)).min() > -SLACK
        for width in (1, 5, 20):
            assert np.diff(prices[::width], 2).min() > -SLACK
    for spot in (70.0, 100.0, 130.0):
        prices = price(**terms, spot=spot, vol=np.linspace(0.02, 2.2, LADDER))
        assert (prices - np.maximum.accumulate(prices)).min() > -SLACK


def jumps(prices):
    """How far each step of a ladder lies outside the two steps beside it."""
    steps = np.diff(prices)
    low, high = np.minimum(steps[:-2], steps[2:]), np.maximum(steps[:-2], steps[2:])
    return np.maximum(steps[1:-1] - high, low - steps[1:-1]).max()


@pytest.mark.parametrize("kind", ["call", "put"])
@pytest.mark.parametrize("spot", [80.0, 100.0, 125.0])
def test_ladders_in_each_date(kind, spot):
    for low, high in ((1e-9, 0.02), (0.02, 0.48), (0.48, 0.52), (0.52, 0.97), (0.97, 1.0)):
        dates = np.linspace(low, high, LADDER)
        times = np.sort(np.stack([dates, np.full(LADDER, 0.5)], axis=1))
        assert jumps(price(kind, spot=spot, times=times)) < SLACK
    # An exercise date or a knot has no worth as it passes today or expiry.
    for edge in (0.0, 0.5, 1.0) if spot == 100 else (0.5, 1.0):
        dates = edge + np.linspace(-0.03, 0.03, LADDER - 1)
        times = np.sort(np.stack([dates, np.full(LADDER - 1, 0.5)], axis=1))
        assert jumps(price(kind, exercise=jt.Bermudan(times), spot=spot)) < SLACK
    knots = np.linspace(1e-6, 1.02, LADDER)[:, None] + [0, 2]
    assert jumps(price(kind, spot=spot, rate=jt.Curve(knots, [0.07, 0.04]))) < SLACK
    # Near an expiry of 1 a call's last dividend stops being worth exercising for: a true bend.
    for low, high in ((0.86, 1.2), (1.1, 6)):
        assert jumps(price(kind, spot=spot, expiry=np.linspace(low, high, LADDER))) < SLACK


def test_our_own_price_is_never_below_intrinsic():
    strikes, vols = np.linspace(20, 70, 51), np.array([[0.03], [0.08], [0.15]])
    terms = {"kind": "call", "strike": strikes, "amounts": 1.5}
    quotes = price(**terms, vol=vols)
    found = price(**terms, verb=lambda *inputs: jt.implied_vol(quotes, *inputs))
    assert set(found.status.ravel()) <= {jt.Status.OK, jt.Status.NOT_IDENTIFIABLE}
    below = price(**terms, verb=lambda *inputs: jt.implied_vol(quotes - 0.02, *inputs))
    assert (below.status[0] == jt.Status.BELOW_INTRINSIC).all()


@pytest.mark.slow
def test_proportional_dividends():
    option, left = jt.Option(["call", "put"], 100, 1), 0.98 * 0.97
    shares = jt.Dividends([0.3, 0.8, 1.5], [0.02, 0.03, 0.5], "proportional")
    found = jt.price(option, jt.Market(100, 0.05, dividends=shares), jt.Auto(0.3))
    assert_allclose(found, black_scholes(np.array([1, -1]), 100 * left, 100, 1, 0.05, 0, 0.3))
    mixed = jt.Dividends([0.3, 0.8], [2, 0], fractions=[0, 0.03])
    option = jt.Option(["call", "put"], 100, 1, "american")
    found = jt.price(option, jt.Market(100, 0.05, dividends=mixed), jt.Auto(0.3))
    for sign, value in zip((1, -1), found, strict=True):
        exact = finite_differences(
            lambda s, sign=sign: np.maximum(sign * (s - 100), 0), 100, 1, 0.05, 0.3, american=True,
            dividends=[(0.3, 2)], fractions=[(0.8, 0.03)], nodes=4000, steps=4000,
        )  # fmt: skip
        assert abs(value - exact) < 1e-3
    with pytest.raises(ValueError, match=r"write 2% as 0.02"):
        jt.price(
            option, jt.Market(100, 0, 0, jt.Dividends([0.5], [2], "proportional")), jt.Auto(0.3)
        )


@pytest.mark.slow
def test_gradients_in_dividend_amounts_and_times():
    option = jt.Option(["call", "put"], 100, 1, "american")

    def total(times, amounts):
        market = jt.Market(100, 0.05, 0.003, jt.Dividends(times, amounts))
        return jt.price(option, market, jt.Auto(0.3)).sum()

    point = np.array([[0.2, 0.7, 1.4], [1.0, 2.5, 3.0]])
    found = np.array(jax.grad(total, (0, 1))(*point))
    bumps = 1e-2 * np.eye(6).reshape(6, 2, 3)
    expected = [(total(*(point + h)) - total(*(point - h))) / 2e-2 for h in bumps]
    assert_allclose(found.ravel(), expected, atol=0.03)


def test_a_result_does_not_depend_on_its_tile():
    draw, count = np.random.default_rng(0), 200
    terms = {"kind": draw.choice(["call", "put"], count), "expiry": draw.uniform(0.11, 2, count)}
    terms |= {"vol": draw.uniform(0.1, 0.8, count), "spot": draw.uniform(70, 130, count)}
    whole = price(**terms)
    for part in (slice(0, 3), slice(None, None, -7)):
        assert_allclose(price(**{n: x[part] for n, x in terms.items()}), whole[part], rtol=1e-12)


@pytest.mark.slow
def test_nodes_that_stand_still_exercise_as_well_under_a_strong_drift():
    option = jt.Option([["put"], ["call"]], 100, 2, "american")
    market = jt.Market(np.linspace(85, 120, 36), [[0.09], [0.01]], [[0.0], [0.09]])
    flat = jt.LocalVol([0.25, 0.5, 1, 2], [80, 125], np.full((4, 2), 0.27))
    assert_allclose(
        jt.price(option, market, flat), jt.price(option, market, jt.Auto(0.27)), atol=2e-3
    )


def test_float32(reference):
    book = reference("listed_book")
    with jax.enable_x64(False):
        found = np.asarray(jt.price(*listed(book)))
    assert found.dtype == np.float32
    assert (np.abs(found - book.ref_price) / book.strike).max() < 5e-5
