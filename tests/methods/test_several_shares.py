"""Two and three shares, against references, formulas, one share, and a Monte Carlo."""

import dataclasses
import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from shares import REFERENCE, inputs_of, margrabe, simulated, stulz

import jaxtree as jt

slow = pytest.mark.slow
long_running = pytest.mark.long_running
QUARTERS, AT_100 = np.arange(1, 9) / 4, [100, 100]
NOTE = jt.Autocallable(100, 2, QUARTERS, 100, 2, 80, 80, memory=True)
CALL = jt.WorstOf(jt.Option("call", 100, 1), AT_100)
MARKETS, TREES = [jt.Market(100, 0.03, 0.01), jt.Market(103, 0.03)], [jt.Auto(0.2), jt.Auto(0.3)]
TREE = jt.Correlated(TREES, 0.5)


def assert_reference(rows):
    for _, row in rows.iterrows():
        limit = row.tolerance + (0.01 if np.isnan(row.spot_3) else 0.03)
        assert abs(jt.price(*inputs_of(row)) - row.ref_price) < limit, row


def test_notes_on_the_worse_of_two():
    assert_reference(REFERENCE.query("contract == 'worst_of_note' and spot_3.isna()"))


@slow
@long_running
def test_the_other_reference_rows_in_float32():
    with jax.enable_x64(False):
        assert_reference(REFERENCE.query("contract != 'worst_of_note' or spot_3.notna()"))


def test_stulz_in_the_corners():
    vols = (0.2, 0.2001), (0.2, 0.22), (0.1, 0.8), (0.8, 0.1)
    corners = itertools.product((-0.95, 0, 0.9, 0.999, 1), vols, (1, 5))
    rho, first, second, expiry = np.array([(x, *y, z) for x, y, z in corners]).T
    tree = jt.Correlated([jt.Auto(first), jt.Auto(second)], rho)
    shares = np.stack([100 * np.exp(-0.01 * expiry), 103 + 0 * expiry], axis=1)
    spreads = np.stack([first, second], axis=1) * expiry[:, None] ** 0.5
    exact = list(map(stulz, shares, 100 * np.exp(-0.03 * expiry), spreads, rho))
    found = jt.price(jt.WorstOf(jt.Option("call", 100, expiry), AT_100), MARKETS, tree)
    assert_allclose(found, exact, atol=0.01)


def test_margrabe_and_its_slope_in_a_traced_correlation():
    def value(rho):
        exchange = jt.Basket(jt.Option("call", 0, 1), [1, -1])
        return jt.price(exchange, MARKETS, jt.Correlated(TREES, [[1, rho], [rho, 1]]))

    shares, spreads = np.array([100 * np.exp(-0.01), 103]), np.array([0.2, 0.3])
    found = jax.jit(jax.vmap(jax.value_and_grad(value)))(np.array([-0.95, 0.3, 1.0, 1.01]))
    for rho, price, slope in zip((-0.95, 0.3, 1.0), *found, strict=False):
        here, below = (margrabe(shares, spreads, x) for x in (rho, rho - 1e-6))
        limit = 0.025 if rho == 1 else 0.01  # at 1 the slope is all across an axis with no width
        assert abs(price - here) < 0.005 and abs(slope / ((here - below) / 1e-6) - 1) < limit
    assert np.isnan(found[0][-1])


def test_a_correlation_comes_back_from_a_quote():
    quote = stulz(
        np.array([100 * np.exp(-0.01), 103]), 100 * np.exp(-0.03), np.array([0.2, 0.3]), 0.8
    )
    fit = jt.calibrate(TREE, quote, CALL, MARKETS)
    assert fit.converged and abs(fit.tree.correlation - 0.8) < 1e-3
    fit = jt.calibrate(jt.Correlated(TREES, np.eye(2)), quote, CALL, MARKETS)
    assert_allclose(fit.tree.correlation, [[1, 0.8], [0.8, 1]], atol=1e-3)
    assert pickle.loads(pickle.dumps(fit.tree)).trees[1].vol == 0.3
    assert not jt.calibrate(TREE, 50.0, CALL, MARKETS).converged


PAID = jt.Dividends([0.3, 0.75, 1.3], [2, 2, 2])
ALONE = {
    "knock-in": (jt.Option("put", 100, 1, barrier=jt.Barrier("in", lower=80)), None),
    "american": (jt.Option("put", 100, 1, "american", barrier=jt.Barrier("out", 80, 120, 1)), PAID),
    "weekly": (
        jt.Option("put", 100, 1, barrier=jt.Barrier(lower=80, times=np.arange(1, 53) / 52)),
        None,
    ),
    "tomorrow": (jt.Autocallable(100, 5, [1 / 365, 1, 2, 3, 4, 5], 100, 5, 80, 60), None),
    "always": (jt.Autocallable(100, 2, QUARTERS, 100, 2, 80, 80, watched="always"), None),
    "employee": (jt.EmployeeOption(100, 4, vesting=1, exit_rate=0.1, multiple=2), None),
}


@slow
@long_running
@pytest.mark.parametrize("name", ALONE)
def test_twins_are_one_share_and_a_far_one_drops_out(name):
    (contract, paid), near, far = ALONE[name], np.array([80, 80.5, 92, 100, 119.5]), np.full(5, 1e5)
    markets = [jt.Market(x, 0.04, 0.01, paid) for x in ([near, near, far], [near, far, near])]
    tree = jt.Correlated([jt.Auto(0.25)] * 2, np.array([[1], [0.5], [-0.5]]))
    alone = jt.price(contract, jt.Market(near, 0.04, 0.01, paid), jt.Auto(0.25))
    assert_allclose(jt.price(jt.WorstOf(contract, AT_100), markets, tree), [alone] * 3, atol=0.01)


class OwnNote(jt.Product):
    """The worse of two, told share by share."""

    def at_expiry(self, spot):
        return jnp.where((spot[0] >= 70) & (spot[1] >= 70), 100.0, spot.min())

    def on_date(self, date, spot, held):
        return 2.0 * jnp.all(spot >= 80) + jnp.where(jnp.all(spot >= 100), 100.0, held)


def test_opposed_shares_are_above_a_level_in_a_narrow_wedge():
    note = jt.WorstOf(jt.Autocallable(100, 2, np.append(QUARTERS, np.inf), 100, 2, 70, 60), AT_100)
    usual, fine = (jt.Correlated(TREES, [-0.95, -0.8, -0.65], nodes=x) for x in (None, 201))
    assert_allclose(jt.price(note, MARKETS, usual), jt.price(note, MARKETS, fine), atol=0.005)


def test_a_product_sees_the_spots_as_a_vector():
    note = jt.WorstOf(jt.Autocallable(100, 2, np.append(QUARTERS, np.inf), 100, 2, 80, 70), AT_100)
    own = jt.price(OwnNote(expiry=2, dates=QUARTERS), MARKETS, TREE)
    assert abs(own - jt.price(note, MARKETS, TREE)) < 0.01


@slow
@long_running
def test_the_order_of_three_shares_changes_nothing_and_twins_are_two():
    orders = np.array(list(itertools.permutations(range(3))))
    spots, vols = np.array([95, 104, 104])[orders], np.array([0.35, 0.2, 0.2])[orders]
    matrix = np.array([[1, 0.4, 0.4], [0.4, 1, 1], [0.4, 1, 1]])[orders[..., None], orders[:, None]]
    markets, trees = [jt.Market(x, 0.03) for x in spots.T], [jt.Auto(x) for x in vols.T]
    found = jt.price(jt.WorstOf(NOTE, [100] * 3), markets, jt.Correlated(trees, matrix))
    markets = [jt.Market(95, 0.03), jt.Market(104, 0.03)]
    two = jt.price(jt.WorstOf(NOTE, AT_100), markets, jt.Correlated([jt.Auto(0.35), TREES[0]], 0.4))
    assert_allclose(found, two, atol=0.03)


@slow
@long_running
def test_an_american_call_on_the_worse_is_exercised_between_the_nodes():
    call = jt.WorstOf(jt.Option("call", 100, 1.5, "american"), AT_100)
    markets, trees = [jt.Market(100, 0.05, 0.08), jt.Market(100, 0.05, 0.04)], [jt.Auto(0.25)] * 2
    usual, fine = (jt.price(call, markets, jt.Correlated(trees, 0, nodes=x)) for x in (None, 193))
    assert abs(usual - fine) < 0.01


@slow
@long_running
@pytest.mark.parametrize(("number", "limit"), [(16, 0.01), (2, 0.01), (23, 0.03)])
def test_greeks_against_bumps(number, limit):
    row = REFERENCE.iloc[number]
    contract, markets, tree = inputs_of(row)
    found, shares = jt.greeks(contract, markets, tree), range(1, len(markets) + 1)

    def slope(name, size, verb=jt.price):
        up, down = (row.copy() for _ in range(2))
        up[name], down[name] = row[name] + size, row[name] - size
        return (verb(*inputs_of(up)) - verb(*inputs_of(down))) / (2 * size)

    def assert_near(found, exact, limit=limit):
        assert_allclose(found, exact, atol=limit * np.abs(np.array(exact)).max())

    assert_near(found.delta, [slope(f"spot_{i}", 0.5) for i in shares])
    assert_near(found.vega, [slope(f"vol_{i}", 0.005) for i in shares])
    assert found.to_frame().gamma_1_2[0] == found.gamma[0, 1]
    assert_near(found.rho, slope("rate", 0.005))
    gamma = [slope(f"spot_{i}", 1.0, lambda *x: jt.greeks(*x).delta) for i in shares]
    assert_near(found.gamma, gamma, 3 * limit)
    # Theta is what the pricing equation leaves.
    spots, vols = (np.array([row[f"{x}_{i}"] for i in shares]) for x in ("spot", "vol"))
    growth = row.rate - np.array([row[f"yield_{i}"] for i in shares])
    bend = (vols * spots) @ (found.gamma * tree.correlation) @ (vols * spots) / 2
    assert_near(found.theta, row.rate * found.price - growth * spots @ found.delta - bend, 0.03)


@slow
@long_running
def test_skew_and_dividends_against_a_monte_carlo():
    skew = jt.LocalVol([0.5, 2], [60, 100, 140], [[0.45, 0.25, 0.2], [0.38, 0.26, 0.22]])
    markets = [jt.Market(100, 0.03, 0.01, PAID), jt.Market(95, 0.03, 0.02)]
    tree = jt.Correlated([skew, jt.Auto(jt.VolCurve([0.5, 2], [0.4, 0.3]))], 0.7)

    def vols(time, spots):
        own = np.interp(np.log(spots[0]), np.log(skew.spots), skew.vols[int(time > 0.5)])
        return own, 0.4 if time < 0.5 else (0.1 / 1.5) ** 0.5

    worst = simulated(markets, vols, 0.7, QUARTERS).min(axis=1)
    alive = np.cumprod(np.vstack([1 + 0 * worst[0], worst[:-1] < 100]), axis=0)
    paid = 2.0 * (worst >= 80) + 100.0 * (worst >= 100)
    paid[-1] += np.where(worst[-1] >= 70, 100.0, worst[-1]) * (worst[-1] < 100)
    each = np.exp(-0.03 * QUARTERS) @ (alive * paid)
    note = jt.WorstOf(jt.Autocallable(100, 2, QUARTERS, 100, 2, 80, 70), AT_100)
    assert abs(jt.price(note, markets, tree) - each.mean()) < 3 * each.std() / len(each) ** 0.5


@slow
@long_running
def test_on_a_fitted_surface_a_far_share_drops_out(shared):
    from real_chains import fitted

    surface, market, *_ = fitted("spx 2019").model
    note = jt.Autocallable(100, 1, QUARTERS[:4], 100, 2, 80, 70)
    alone = jt.Autocallable(
        market.spot, 1, QUARTERS[:4], market.spot, 2, *np.array([0.8, 0.7]) * market.spot
    )
    initials = market.spot * np.array([[1, 0.01], [0.01, 1], [1, 1]])
    tree = jt.Correlated([surface, surface], [0.7, 0.7, 1])
    found = jt.price(jt.WorstOf(note, initials), [market, market], tree)
    assert_allclose(found, jt.price(alone, market, surface), atol=0.02)


@slow
@long_running
def test_greeks_on_a_smile_against_bumps():
    smile = jt.SVI([0.5], 101, 0.012, 0.06, -0.6, 0.0, 0.15)
    note = jt.WorstOf(jt.Autocallable(100, 0.5, [0.25, 0.5], 102, 2, 90, 85), AT_100)

    def at(spot=100.0, shift=0.0, verb=jt.price):
        tree = jt.Correlated([dataclasses.replace(smile, shift=shift), TREES[1]], 0.6)
        return verb(note, [jt.Market(spot, 0.03, 0.01), MARKETS[1]], tree)

    found, (up, here, down) = at(verb=jt.greeks), map(at, (101.0, 100.0, 99.0))
    assert_allclose(found.delta[0], (up - down) / 2, rtol=0.01)
    assert_allclose(found.gamma[0, 0], up + down - 2 * here, rtol=0.03)
    assert_allclose(found.vega[0], (at(shift=0.005) - at(shift=-0.005)) / 0.01, rtol=0.01)


def test_the_error_is_of_the_right_size():
    tree = jt.Correlated(TREES, 0.5, nodes=25)
    exact = stulz(
        np.array([100 * np.exp(-0.01), 103]), 100 * np.exp(-0.03), np.array([0.2, 0.3]), 0.5
    )
    assert (
        abs(jt.price(CALL, MARKETS, tree) - exact) < 3 * jt.price_error(CALL, MARKETS, tree) < 0.5
    )


class Stepped(jt.Product):
    def at_expiry(self, spot):
        return jnp.floor(spot / 10)


THREE = jt.WorstOf(CALL.contract, [100] * 3), [MARKETS[0]] * 3
DAILY = jt.Option("put", 100, 4, barrier=jt.Barrier(lower=80, times=np.arange(1, 1000) / 250))
BAD = {
    "two or three shares": lambda: jt.Correlated(TREES * 2, 0.5),
    "give 2 markets, not 3": lambda: jt.price(CALL, THREE[1], TREE),
    "3 initials for 2 shares": lambda: jt.price(THREE[0], MARKETS, TREE),
    "3 by 3, for 2 shares": lambda: jt.Correlated(TREES, np.eye(3)),
    "symmetric, with 1 on its diagonal": lambda: jt.Correlated(TREES, [[1, 0.5], [0.4, 1]]),
    "correlation is 1.2: it must be from": lambda: jt.price(
        CALL, MARKETS, jt.Correlated(TREES, 1.2)
    ),
    "no three shares can": lambda: jt.price(*THREE, jt.Correlated(TREES[:1] * 3, -0.6)),
    "rates differ": lambda: jt.price(CALL, [MARKETS[0], jt.Market(100, 0.04)], TREE),
    "share 2's spot is -1": lambda: jt.price(CALL, [MARKETS[0], jt.Market(-1, 0.03)], TREE),
    "use Auto, LocalVol": lambda: jt.Correlated([jt.CRR(0.2)] * 2, 0.5),
    "wrap it in WorstOf": lambda: jt.price(NOTE, MARKETS, TREE),
    "a value for each share": lambda: jt.price(Stepped(expiry=1), MARKETS, TREE),
    "not round it": lambda: jt.price(jt.WorstOf(Stepped(expiry=1), AT_100), MARKETS, TREE),
    "use fewer dates": lambda: jt.price(jt.WorstOf(DAILY, AT_100), MARKETS, TREE),
    "a list of markets": lambda: jt.price(CALL, MARKETS[0], TREES[0]),
    "no method for an Asian": lambda: jt.price(
        jt.WorstOf(jt.Option("call", 100, 1, payoff=jt.Asian(times=[0.5, 1])), AT_100),
        MARKETS,
        TREE,
    ),
    "no one vol": lambda: jt.implied_vol(5.0, CALL, MARKETS, TREE),
}


@pytest.mark.parametrize("words", BAD)
def test_bad_input_names_its_cause(words):
    with pytest.raises(ValueError, match=words):
        BAD[words]()
