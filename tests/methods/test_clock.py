"""Events and trading time, against Black's formula, a reference book and an independent grid."""

import dataclasses
import functools

import books
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import ROOT
from numpy.testing import assert_allclose
from oracles import black_scholes, finite_differences

import jaxtree as jt

DAY = 1 / 365
FRIDAY = "2026-03-13"


def test_a_european_is_blacks_formula_on_the_total_variance():
    expiry = np.array([0.05, 0.1, 0.1 - 1e-9, 0.5])
    clock = jt.Clock([-0.1, 0.0, 0.1, 0.3], [0.5, 0.5, 0.08, 0.05])
    vol = np.sqrt(0.04 + np.array([0, 0.08**2, 0, 0.08**2 + 0.05**2]) / expiry)
    call, market, tree = jt.Option("call", 103, expiry), jt.Market(100, 0.04, 0.01), jt.Auto(0.2)
    found = jt.price(call, market, dataclasses.replace(tree, clock=clock))
    assert_allclose(found, black_scholes(1, 100, 103, expiry, 0.04, 0.01, vol), atol=1e-11)
    implied = jt.implied_vol(found, call, market, jt.Auto(0.9, clock=clock))
    assert_allclose(implied.vol, 0.2, atol=1e-7)
    cheap = jt.implied_vol(found / 3, call, market, jt.Auto(0.9, clock=clock))
    assert cheap.status[1] == jt.Status.BELOW_INTRINSIC  # the event alone is worth more


def test_a_clock_that_does_nothing_changes_no_price():
    put, market = jt.Option("put", [90, 110], 0.5, "american"), jt.Market(100, 0.05)
    plain = jt.price(put, market, jt.Auto(0.3))
    for clock in (
        jt.Clock(),
        jt.Clock.trading(FRIDAY, closed=1, events=jt.Clock([0.1, 1], [0, 0.1])),
    ):
        assert_allclose(jt.price(put, market, jt.Auto(0.3, clock=clock)), plain, atol=1e-12)


def test_trading_days_holidays_and_half_days():
    # From Wednesday's close: Thanksgiving, a half day, the weekend, and Monday.
    clock = jt.Clock.trading("2026-11-25", closed=0.25)
    days = np.diff(clock.years(np.arange(6) * DAY))
    assert_allclose(days / days[-1], [0.25, 0.25 + 0.75 * 3.5 / 6.5, 0.25, 0.25, 1])
    assert_allclose(clock.years([1.0, 28.0, 90.0]), [1, 28, 90], rtol=6e-3)
    at_noon = jt.Clock.trading("2026-11-25T17:00+00:00", closed=0.25)
    assert_allclose(at_noon.years(DAY * (1 + 1 / 6)), days[-1] / 6 + days[0])


def test_before_the_open_and_after_the_close():
    dates = {
        "2026-03-20 16:05": 0.03,
        "2026-03-20": 0.01,
        "2026-03-13": 0.5,
        "2026-03-20 07:00": 0.02,
    }
    clock = jt.Clock.trading(FRIDAY, events=dates)
    assert_allclose([clock.events * 365, clock.moves], [[0, 7, 7, 8], [0.5, 0.01, 0.02, 0.03]])
    late = jt.Clock.trading(f"{FRIDAY} 16:15", events=dates)
    expiry = jt.years_to("2026-03-20", f"{FRIDAY} 16:15")
    assert list((late.events > 0) & (late.events <= expiry)) == [False, True, True, False]


def test_theta_follows_the_clock():
    call, market = jt.Option("call", 100, 30 * DAY), jt.Market(100, 0.04)
    for today, tomorrow in (
        (FRIDAY, "2026-03-14"),
        ("2026-03-16", "2026-03-17"),
        ("2026-03-17", "2026-03-18"),
    ):
        now, then = (jt.Clock.trading(x, events={"2026-03-18": 0.07}) for x in (today, tomorrow))
        found = jt.greeks(call, market, jt.Auto(0.3, clock=now))
        later = jt.price(jt.Option("call", 100, 29 * DAY), market, jt.Auto(0.3, clock=then))
        assert_allclose(found.theta * DAY, later - found.price, rtol=0.01)


def test_a_curve_of_vols_is_linear_on_the_clock():
    clock, curve = jt.Clock.trading(FRIDAY), jt.VolCurve([3 * DAY, 10 * DAY], [0.4, 0.3])
    years = clock.years(np.array([3, 8, 10]) * DAY)
    variance = np.interp(years[1], years[::2], years[::2] * [0.16, 0.09])
    found = jt.price(
        jt.Option("put", 99, 8 * DAY), jt.Market(100, 0.0), jt.Auto(curve, clock=clock)
    )
    assert_allclose(found, black_scholes(-1, 100, 99, 1, 0, 0, variance**0.5), atol=1e-11)


@pytest.mark.parametrize(
    ("work", "words"),
    [
        (lambda: jt.Clock([0.1, 0.2], [0.1, 0.1, 0.1]), "2 events but 3 moves"),
        (lambda: jt.Clock(np.arange(300), 0.1), "past the limit of 256"),
        (lambda: jt.Clock(closed=0.3), "Clock.trading"),
        (lambda: jt.Clock.trading(FRIDAY, "MOON"), "exchange is 'MOON'"),
        (lambda: jt.Clock.trading("13 March"), "write it as 2026-03-16"),
        (lambda: jt.Clock.trading("1950-01-03"), "from 1980 to 2079"),
        (lambda: jt.Auto(0.2, clock=[0.1]), "use jt.Clock"),
        (lambda: priced(clock=jt.Clock([0.1], 6)), "write 6% as 0.06"),
        (lambda: priced(clock=jt.Clock([0.1])), "an event needs its move"),
        (lambda: priced(clock=jt.Clock([0.2, 0.1], 0.1)), "sorted"),
        (lambda: priced(payoff=jt.Asian()), "no method for a continuous average"),
        (lambda: priced(verb=jt.lattice), "cannot show a clock with events"),
    ],
)
def test_refusals(work, words):
    with pytest.raises(ValueError, match=words):
        work()


def priced(verb=jt.price, clock=None, payoff=None):
    tree = jt.Auto(0.2, clock=clock or jt.Clock([0.1], [0.05]))
    return verb(jt.Option("call", 100, 1, payoff=payoff), jt.Market(100, 0.05), tree)


@pytest.mark.slow
def test_an_event_across_today_a_dividend_and_expiry():
    """The call is best exercised just before the dividend, so the order of the two matters."""
    expiry, paid, hair = 20 * DAY, 10 * DAY, 1e-7
    times = np.array(
        [0, hair, paid - hair, paid, paid + hair, expiry - hair, expiry, expiry + hair]
    )
    option = jt.Option([["call"], ["put"]], [[97], [104]], expiry, "american")
    market = jt.Market(100, 0.05, 0.0, jt.Dividends([paid], [2.0]))
    found = jt.price(option, market, jt.Auto(0.25, clock=jt.Clock(times[:, None], 0.08)))
    assert_allclose(found[:, [0, 3, 5]], found[:, [7, 4, 6]], atol=3e-4)
    assert found[0, 2] - found[0, 3] > 0.3
    for row, (sign, strike) in enumerate([(1, 97), (-1, 104)]):
        terms = (lambda s, a=sign, b=strike: np.maximum(a * (s - b), 0)), 100, expiry, 0.05, 0.25
        grid = functools.partial(finite_differences, *terms, american=True, dividends=[(paid, 2.0)])
        wanted = [grid(jumps=[(times[n], 0.08)], nodes=6000, steps=150) for n in (1, 2, 3, 6)]
        assert_allclose(found[row, np.array([1, 2, 3, 6])], wanted, atol=1.5e-3)


@pytest.mark.slow
def test_the_reference_book():
    book = books.reference("events")
    (option, market, _), clock = books.listed(book), books.clock(book)

    def value(spot, shift):
        tree = jt.Auto(book.vol, clock=jt.Clock(clock.events, clock.moves + shift))
        prices = jt.price(option, dataclasses.replace(market, spot=spot), tree)
        return prices.sum(), prices

    start = np.full(len(book), 100.0), np.zeros((len(book), 1))
    (delta, by_move), prices = jax.grad(value, (0, 1), has_aux=True)(*start)
    errors = np.asarray(prices) - book.ref_price
    assert np.mean(errors**2) ** 0.5 < 5e-4 and errors.abs().max() < 5e-3
    assert np.quantile(np.abs(delta - book.ref_delta.to_numpy()), 0.95) < 2e-4
    limits = np.maximum(0.01 * book.ref_by_move, 0.05)
    assert (np.abs(np.asarray(by_move)[:, 0] - book.ref_by_move) < limits).all()


class KnockedOutPut(jt.Product):
    lower: float

    def at_expiry(self, spot):
        return jnp.where(spot > self.lower, jnp.maximum(105 - spot, 0), 0)

    def at_any_time(self, time, spot, held):
        return jnp.where(spot > self.lower, held, 0)


LIFE, DATES = 10 * DAY, [3 * DAY, 8 * DAY]
ON_THE_GRID = {
    "american": (jt.Option("put", 105, LIFE, "american"), {"american": True}),
    "bermudan": (jt.Option("put", 105, LIFE, jt.Bermudan(DATES)), {"exercise_times": DATES}),
    "barrier": (jt.Option("put", 105, LIFE, barrier=jt.Barrier(lower=97)), {"lower": 97}),
    "product": (KnockedOutPut(97, expiry=LIFE), {"lower": 97}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ON_THE_GRID)
def test_a_trading_clock_with_events_against_a_grid(name):
    """The rate is high, so that the weekend's interest shows. Two of the events are at one time."""
    contract, terms = ON_THE_GRID[name]
    events = jt.Clock(np.array([5, 5, 8]) * DAY, [0.02, 0.01, 0.015])
    clock = jt.Clock.trading(FRIDAY, closed=0.1, events=events)
    paces = np.diff(clock.years(np.arange(13) * DAY)) / DAY
    wanted = finite_differences(
        lambda spot: np.maximum(105 - spot, 0), 100, LIFE, 0.3,
        lambda time, _: 0.3 * paces[int(time * 365)] ** 0.5, dividends=[(5 * DAY, 0.3)],
        jumps=list(zip(events.events, events.moves, strict=True)), knots=np.array([2, 7, 9]) * DAY,
        nodes=16000, steps=500, **terms,
    )  # fmt: skip
    market = jt.Market(100, 0.3, 0.0, jt.Dividends([5 * DAY], [0.3]))
    with jax.enable_x64(name != "american"):
        assert abs(jt.price(contract, market, jt.Auto(0.3, clock=clock)) - wanted) < 1.5e-3


def test_under_jit_vmap_and_grad_in_float32():
    def value(move):
        clock = jt.Clock.trading(FRIDAY, events=jt.Clock([0.1], move))
        return jt.price(jt.Option("put", 100, 0.2), jt.Market(100, 0.0), jt.Auto(0.3, clock=clock))

    moves, years = np.array([0.03, 0.1]), jt.Clock.trading(FRIDAY).years(0.2)
    with jax.enable_x64(False):
        slopes = jax.jit(jax.vmap(jax.grad(value)))(moves)
    up, down = (
        black_scholes(-1, 100, 100, 1, 0, 0, np.sqrt(0.09 * years + (moves + x) ** 2))
        for x in (1e-5, -1e-5)
    )
    assert_allclose(slopes, (up - down) / 2e-5, rtol=1e-4)


def synthetic_chain(clock, noise=0.0):
    """Europeans on a skewed smile, whose vol without the events falls with expiry."""
    expiry = np.array([4, 11, 18, 25, 39, 67, 95, 130, 186])[:, None] * DAY
    k = np.linspace(-1.5, 1.5, 15) * np.sqrt(0.09 * expiry + 0.003)
    vol = (0.27 + 0.05 * np.exp(-4 * expiry)) * (1 - 0.3 * k)
    vol *= 1 + noise * np.random.default_rng(0).normal(size=expiry.shape)
    option = jt.Option(np.where(k > 0, "call", "put"), 100 * np.exp(k), expiry)
    market = jt.Market(100, 0.0)
    return jt.price(option, market, jt.Auto(vol, clock=clock)), option, market


@pytest.mark.slow
def test_a_surface_finds_the_moves_and_interpolates_on_the_clock(tmp_path):
    days, moves = np.array([14, 105]) * DAY, [0.08, 0.06]
    true = jt.Clock.trading(FRIDAY, events=jt.Clock(days, moves))
    start = jt.VolSurface(clock=jt.Clock.trading(FRIDAY, events=jt.Clock(days)))
    quotes, option, market = synthetic_chain(true)
    fit = jt.calibrate(start, quotes, option, market)
    assert_allclose(fit.tree.clock.moves, moves, atol=7e-4)
    assert np.abs(fit.residuals).max() < 5e-3 and fit.standard_errors["moves"].max() < 2e-3

    between = jt.Option("call", 100, np.array([13, 14, 15, 16, 104, 105]) * DAY)
    wanted = jt.price(
        between, market, jt.Auto(0.27 + 0.05 * np.exp(-4 * between.expiry), clock=true)
    )
    assert_allclose(jt.price(between, market, fit.tree), wanted, rtol=3e-3)
    jt.save_model(tmp_path / "model.json", fit.tree, market)
    again = jt.load_model(tmp_path / "model.json").tree
    assert_allclose(jt.price(between, market, again), jt.price(between, market, fit.tree))
    with pytest.raises(ValueError, match="cannot honour a clock"):
        jt.LocalVol.from_implied(again, market, [0.1], [90, 110])

    rough = jt.calibrate(start, *synthetic_chain(true, noise=0.01))
    errors = rough.standard_errors["moves"]
    assert np.all(errors > 2 * fit.standard_errors["moves"])
    assert np.all(np.abs(rough.tree.clock.moves - moves) < 3 * errors)


def test_version_6_opens():
    tree = jt.load_model(ROOT / "tests" / "data" / "model_v6_clock.json").tree
    assert_allclose(tree.clock.events, np.array([14, 105]) * DAY)
    assert_allclose(tree.clock.moves, [0.08, 0.06], atol=5e-4)
    assert_allclose(tree.vol_at(100.0, 39 * DAY), 0.27 + 0.05 * np.exp(-4 * 39 * DAY), atol=1e-3)
