"""`Product`: the two that ship, users' own, their mistakes, and their rows in files."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from conftest import ROOT, table
from numpy.testing import assert_allclose
from oracles import black_scholes
from products import BermudanPut, Swing, contracts
from scipy.special import ndtr

import jaxtree as jt

slow, NOTES = pytest.mark.slow, ROOT / "examples" / "notes.csv"
BOOK = pd.read_csv(ROOT / "tests" / "data" / "reference" / "products.csv")
MARKET, TREE, QUARTERS = jt.Market(100.0, 0.05, 0.01), jt.Auto(0.25), np.arange(1, 5) / 4
NOTE = jt.Autocallable(100, 1, QUARTERS, 100, 2, 80, 70, True)


class Watched(jt.Product):
    """An American put, and calls that are knocked out, knocked in, and neither."""

    level: float

    def at_expiry(self, spot):
        call = jnp.maximum(spot - 100, 0)
        return jnp.array([jnp.maximum(100 - spot, 0), call, 0, call])

    def at_any_time(self, time, spot, held):
        held = held.at[0].max(100 - spot)
        return jnp.where(spot > self.level, held.at[1:3].set([0, held[3]]), held)


def by_quadrature(note, spot=100.0, rate=0.05, carry=0.01, vol=0.25):
    """An autocallable's price, from the masses of log spot in fine bins between its levels."""
    levels = [
        np.broadcast_to(getattr(x, "values", x), len(note.dates))
        for x in (note.trigger, note.coupon_barrier)
    ]
    edges = np.log(np.union1d(np.geomspace(10, 700, 2200), [*np.ravel(levels), note.protection]))
    spots, places = np.exp((edges[1:] + edges[:-1]) / 2), np.log([spot])
    masses, total, before = {note.missed: np.ones(1)}, 0.0, 0.0
    for time, trigger, barrier in zip(note.dates, *levels, strict=True):
        if time > 0:
            mean, spread = (
                (rate - carry - vol**2 / 2) * (time - before),
                vol * (time - before) ** 0.5,
            )
            moves, later = np.diff(ndtr((edges - places[:, None] - mean) / spread)), {}
            for owed, mass in masses.items():
                mass, due = mass @ moves, note.coupon + owed * note.memory
                paid = due * (spots >= barrier) + 100 * (spots >= trigger)
                total += np.exp(-rate * time) * mass @ paid
                for left, where in ((0.0, spots >= barrier), (due, spots < barrier)):
                    later[left] = later.get(left, 0) + mass * (where & (spots < trigger))
            masses, places, before = later, np.log(spots), time
    repaid = np.where(spots >= note.protection, 100, 100 * spots / note.initial)
    return total + np.exp(-rate * note.expiry) * sum(masses.values()) @ repaid


@pytest.mark.parametrize(
    "kind",
    ["autocallable", *(pytest.param(x, marks=slow) for x in ("swing", "chooser", "employee"))],
)
def test_the_reference_book(kind):
    found = jt.greeks(*contracts(rows := BOOK[BOOK["product"] == kind]))
    for name, limit in {"price": 2e-3, "delta": 2e-4, "vega": 0.06}.items():
        assert_allclose(getattr(found, name), rows[f"ref_{name}"], atol=limit)


@slow
def test_the_slope_in_a_level_under_jit_in_float32():
    note, market, tree = contracts(rows := BOOK[BOOK["product"] == "autocallable"])
    with jax.enable_x64(False):
        slope = jax.grad(lambda x: jt.price(note._with(protection=x), market, tree).sum())
        found = jax.jit(slope)(note.protection)
    assert_allclose(found, rows.ref_by_protection, atol=2e-3)


def test_fresh_notes_with_ties_steps_and_a_past():
    draw, notes = np.random.default_rng(0), []
    for _ in range(6):
        dates = np.sort(np.r_[draw.uniform(-0.4, 1.9, 3), 2.0])
        triggers, (barrier, protection) = 105 - 5 * np.arange(4), draw.choice([60, 70, 90], 2)
        terms = jt.ByDate(triggers), 3.0, barrier, protection, draw.random() < 0.6
        notes.append(jt.Autocallable(draw.uniform(90, 120), 2, dates, *terms, missed=6.0))
    book = jax.tree.map(lambda *x: np.stack(x), *notes)
    assert_allclose(jt.price(book, MARKET, TREE), [*map(by_quadrature, notes)], atol=3e-3)


@slow
def test_ladders_of_spot_across_each_level_and_of_time_across_a_date():
    spots = np.linspace(60, 110, 201)
    for first in (0.25, 2 / 365):
        note = dataclasses.replace(NOTE, dates=[first, 0.5, 0.75, 1])
        found = jt.greeks(note, dataclasses.replace(MARKET, spot=spots), TREE)
        expected = [by_quadrature(note, spot) for spot in spots[2::40]]
        assert_allclose(found.price[2::40], expected, atol=3e-3)
        rises = (found.delta[1:] + found.delta[:-1]) / 8 - np.diff(found.gamma) / 192
        assert_allclose(np.diff(found.price), rises, atol=2e-4)
    first, market = np.array([1e-3, 1e-6, 0, -1e-6]), dataclasses.replace(MARKET, spot=90.0)
    dates = np.column_stack([first, np.tile(QUARTERS[1:], (4, 1))])
    prices = jt.greeks(dataclasses.replace(NOTE, dates=dates), market, TREE).price
    assert_allclose(prices - prices[-1], [2, 2, 2, 0], atol=1e-3)


@slow
def test_a_bermudan_on_dividends_a_curve_and_a_local_vol():
    paid = jt.Dividends([0.3, 0.5, 1.0], [1, 2, 1])
    market = jt.Market(np.linspace(70, 130, 13), jt.Curve([0.4, 1], [0.03, 0.05]), 0, paid)
    own, usual = (
        BermudanPut(100, expiry=1, dates=QUARTERS),
        jt.Option("put", 100, 1, jt.Bermudan(QUARTERS)),
    )
    for tree in (
        jt.Auto(jt.VolCurve([0.6, 1], [0.3, 0.25])),
        jt.LocalVol([1], [80, 120], [[0.3, 0.2]]),
    ):
        assert_allclose(jt.price(own, market, tree), jt.price(usual, market, tree), atol=2e-3)


@slow
def test_exercise_and_barriers_between_dates():
    market = dataclasses.replace(MARKET, spot=np.linspace(70, 135, 66))
    found = np.array(jt.greeks(Watched(130.1, expiry=1, state=[[0], [1], [2]]), market, TREE)[:6])
    calls = jt.Option("call", 100, 1, barrier=jt.Barrier([["out"], ["in"]], upper=130.1))
    others = jt.Option("put", 100, 1, "american")[None, None], calls
    expected = np.hstack([np.reshape(jt.greeks(x, market, TREE)[:6], (6, -1, 66)) for x in others])
    assert (np.abs(found - expected).max(axis=(1, 2)) < [3e-3, 5e-4, 3e-3, 0.3, 0.15, 0.3]).all()


def between_dates(xp, time, spot, held):
    """Each state is a contract: an instalment call, a put that its writer may cancel, one that may
    be exercised only at first, a call whose barrier starts late, and an American digital."""
    put = xp.maximum(100 - spot, 0)
    rows = [xp.maximum(held[0], 0), xp.clip(held[1], put, put + 4)]
    rows += [xp.where(time < 0.37, xp.maximum(put, held[2]), held[2])]
    rows += [xp.where((time > 0.37) & (spot <= 100), 0, held[3])]
    return xp.stack([*rows, xp.maximum(held[4], spot >= 100)])


@slow
def test_peaks_flows_and_rules_that_start_on_no_date():
    def pays(xp, spot):
        return xp.maximum(xp.stack([spot - 100, 100 - spot, 100 - spot, spot - 90, 0 * spot]), 0)

    class Five(jt.Product):
        def at_expiry(self, spot):
            return pays(jnp, spot)

        def at_any_time(self, time, spot, held):
            return between_dates(jnp, time, spot, held)

        def flow(self, time, spot, held):
            return jnp.array([-8.0, 0, 0, 0, 0])

    steps, cell = 20_000, 0.25 * (3 / 20_000) ** 0.5
    spots, drift = 100 * np.exp(cell * np.arange(-450, 451)), (0.04 - 0.25**2 / 2) / steps / cell
    values = between_dates(np, 1, spots, pays(np, spots))
    for step in reversed(range(steps)):
        values[:, 1:-1] += np.diff(values, 2) / 6 + drift * (values[:, 2:] - values[:, :-2]) / 2
        values = values * np.exp(-0.05 / steps) - np.eye(5, 1) * 8 / steps
        values = between_dates(np, step / steps, spots, values)
    market = dataclasses.replace(MARKET, spot=spots[330:530:9])
    found = jt.price(Five(expiry=1, state=np.arange(5)[:, None]), market, TREE)
    assert_allclose(found, values[:, 330:530:9], atol=2e-3)


@slow
@pytest.mark.long_running
def test_a_corridor_in_one_comparison_and_another_states_barrier_beside_it():
    class Three(jt.Product):
        level: float

        def at_expiry(self, spot):
            return jnp.full(3, jnp.maximum(spot - 90, 0))

        def at_any_time(self, time, spot, held):
            return held * jnp.array([jnp.abs(spot - 100) < 20, spot > self.level, True])

    levels = np.array([80, 80.01, 80.3, 81, 82, 84])[:, None, None]
    market = dataclasses.replace(MARKET, spot=np.linspace(79, 121, 29))
    found = jt.price(Three(levels, expiry=1, state=[[0], [1], [2]]), market, TREE)
    lower = np.concatenate([80 + 0 * levels, levels, 0 * levels], axis=1)
    usual = jt.Option("call", 90, 1, barrier=jt.Barrier("out", lower, [[120], [np.inf], [np.inf]]))
    assert_allclose(found, jt.price(usual, market, TREE), atol=3e-3)


@slow
def test_protection_that_is_always_watched():
    """With no coupon and no trigger, it is a bond less a put that knocks in."""
    note = jt.Autocallable(100, 1, QUARTERS, np.inf, 0, 80, 70, watched="always", knocked_in=[0, 1])
    put = jt.Option("put", 100, 1, barrier=jt.Barrier("in", lower=[70, 200]))
    expected = 100 * np.exp(-0.05) - jt.price(put, MARKET, TREE)
    assert_allclose(jt.price(note, MARKET, TREE), expected, atol=1e-3)


@slow
def test_a_barrier_that_changes_by_date():
    def priced(lower, times, knock="out"):
        barrier = jt.Barrier(knock, lower, rebate=1.0, times=times)
        return jt.price(jt.Option("call", 100, 1, barrier=barrier), MARKET, TREE)

    stepped = priced(jt.ByDate([[90, 90, 90], [0, 85, 0]]), QUARTERS[:3], [["out"], ["in"]])
    usual = priced([90, 85], [QUARTERS[:3], [0.5]], [["out"], ["in"]])
    assert_allclose(stepped, usual, atol=1e-3)
    with pytest.raises(ValueError, match="needs its times"):
        priced(jt.ByDate([90, 95]), None)


def test_it_is_a_frozen_pytree_that_broadcasts():
    book = Swing([[90], [100]], expiry=1, dates=[[0.5, 1], [1], [0.2, 0.4, 1]])
    assert book.shape == (2, 3) and book[1, 1].strike == 100 and book.dates[1, 1] == np.inf
    twin = dataclasses.replace(pickle.loads(pickle.dumps(book)), strike=95)
    assert twin.shape == (3,) and len(jax.tree.leaves(twin)) == 4
    with pytest.raises(dataclasses.FrozenInstanceError):
        book.strike = 1


@slow
def test_new_numbers_compile_nothing_and_an_edit_is_seen(compilations):
    size = [1.0]

    class Digital(jt.Product):
        level: float

        def at_expiry(self, spot):
            return size[0] * (jnp.log(spot / self.level) > 0)

    def exact(level):
        calls = black_scholes(1, 100, level + np.array([-1e-4, 1e-4]), 1, 0.05, 0.01, 0.25)
        return (calls[0] - calls[1]) / 2e-4

    assert_allclose(jt.price(Digital(100, expiry=1), MARKET, TREE), exact(100), atol=2e-5)
    with compilations() as seen:
        assert_allclose(jt.price(Digital(91, expiry=1), MARKET, TREE), exact(91), atol=2e-5)
    size[0] = 2.0
    assert not seen
    assert_allclose(jt.price(Digital(91, expiry=1), MARKET, TREE), 2 * exact(91), atol=4e-5)


@pytest.mark.parametrize(
    ("rules", "words"),
    [
        ({"on_date": lambda s, d, spot, held: held[:2]}, r"Own.on_date gave shape \(2,\), and at_"),
        ({"at_expiry": lambda s, spot: max(spot, 0)}, "Own.at_expiry tests a number by `if`"),
        ({"flow": lambda s, t, spot, held: np.exp(spot)}, "Own.flow needs a plain number"),
        ({"at_expiry": lambda s, spot: jnp.zeros(257)}, "up to 256 states"),
        ({"on_date": lambda s, d, spot, held: held + jnp.ones(2)}, "Own.on_date failed"),
        ({"on_date": lambda s, d, spot, held: jnp.log(spot - 90)}, "Own.on_date gives a NaN"),
    ],
)
def test_a_mistake_names_the_users_method(rules, words):
    own = type("Own", (Swing,), rules)
    with pytest.raises(ValueError, match=words):
        jt.price(own(100, expiry=1, dates=[0.5]), MARKET, TREE)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"dates": [0.5, 0.25, 0.75, 1]}, "dates is 0.25: they must be numbers, each after"),
        ({"dates": [0.5, 1.5]}, "dates is 1.5: none may come after expiry"),
        ({"dates": np.linspace(0.1, 1, 2049)}, "past the limit of 2,048"),
        ({"trigger": jt.ByDate([100, 95])}, "trigger has 2 values for 4 dates"),
        ({"coupon": np.nan}, "coupon is nan"),
        ({"state": 2}, "state is 2: it must be a whole number, from 0 to 1"),
    ],
)
def test_bad_terms(changes, words):
    with pytest.raises(ValueError, match=words):
        jt.price(dataclasses.replace(NOTE, **changes), MARKET, TREE)


def test_a_named_tree_names_one_that_can():
    with pytest.raises(ValueError, match=r"CRR cannot price a Product: use jt\.Auto"):
        jt.price(NOTE, MARKET, jt.CRR(0.2))


def test_the_command(cli, tmp_path):
    rows = pd.read_csv(NOTES)
    rows = pd.concat([rows, rows[1:].assign(trigger="50;45"), rows[:1].assign(coupon=None)])
    rows.to_csv(tmp_path / "a.csv", index=False)
    code, out, _ = cli("price", tmp_path / "a.csv", "--product", "autocallable")
    first = jt.Autocallable(100, 1, [0.5, 1], 105, 5.5, 70, 60)
    second = jt.Autocallable(
        50, 2, 2 * QUARTERS, jt.ByDate([50, 47.5, 45, 42.5]), 3.5, 35, 30, True
    )
    expected = by_quadrature(first, 92.9, 0.04, 0, 0.35), by_quadrature(second, 48.2, 0.04, 0, 0.28)
    assert_allclose(table(out).price[:2], expected, atol=3e-3)
    assert code == 1 and table(out).status[2:].tolist() == [
        "trigger needs one value, or one for each date",
        "coupon is missing",
    ]
    for name, words in {
        "os:getcwd": "no subclass",
        "note": "or module:Class",
        "products:Swing": "column for each of strike",
    }.items():
        assert words in cli("price", NOTES, "--product", name)[2]


@slow
def test_risk_and_a_scenario_in_which_a_date_goes_by():
    cases = pd.DataFrame({"ACME": [0.2, -0.1], "days": 200})
    shocks = {"spot_shocks": [-0.1], "vol_shocks": [0]}
    found = jt.risk(pd.read_csv(NOTES)[:1], product=jt.Autocallable, scenarios=cases, **shocks)
    note, market = jt.Autocallable(100, 1, [0.5, 1], 105, 5.5, 70, 60), (0.04, 0, 0.35)
    now, left = by_quadrature(note, 92.9, *market), 1 - 200 / 365
    aged = by_quadrature(dataclasses.replace(note, expiry=left, dates=[left]), 83.61, *market)
    expected = [by_quadrature(note, 83.61, *market), 105.5, 5.5 + aged]
    assert_allclose([found.pnl.iloc[0, 0], *found.scenarios.pnl], 10 * (expected - now), atol=0.03)
