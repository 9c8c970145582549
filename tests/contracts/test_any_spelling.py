"""A product has one price however it is written, and a hard one gets the work that it needs."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.stats import multivariate_normal, norm

import jaxtree as jt

pytestmark = pytest.mark.slow
MARKET, TREE = jt.Market(100.0, 0.04, 0.01), jt.Auto(0.3)


def between(low, high, time, spot=100.0, vol=0.3):
    """What 100 is worth, if it is paid on a spot between two levels."""
    with np.errstate(divide="ignore"):
        low, high = (
            (np.log(x / spot) - (0.03 - vol**2 / 2) * time) / vol / time**0.5 for x in (low, high)
        )
    return 100 * np.exp(-0.04 * time) * (norm.cdf(high) - norm.cdf(low))


class Range(jt.Product):
    middle: float
    half: float
    way: str

    def at_expiry(self, spot):
        low, high = self.middle - self.half, self.middle + self.half
        ways = {
            "abs": lambda: 100.0 * (abs(spot - self.middle) < self.half),
            "two": lambda: 100.0 * ((spot > low) & (spot < high)),
            "floor": lambda: 100.0 * (jnp.floor((spot - low) / (2 * self.half)) == 0),
            "table": lambda: jnp.array([0.0, 100, 0])[
                jnp.searchsorted(jnp.array([low, high]), spot)
            ],
            "cond": lambda: lax.cond(spot > low, lambda: 100.0 * (spot < high), lambda: 0 * spot),
        }
        return ways[self.way]()


@pytest.mark.parametrize("way", ["abs", "two", "floor", "table", "cond"])
def test_a_range(way):
    middle, half = np.array([103, 100, 115.0]), np.array([3, 0.5, 5.0])
    ends, product = (middle - half, middle + half), Range(middle, half, way, expiry=1)
    if way != "floor":
        return assert_allclose(jt.price(product, MARKET, TREE), between(*ends, 1), atol=2e-3)
    found = jt.greeks(product, MARKET, TREE)
    assert_allclose(found.price, between(*ends, 1), atol=2e-3)
    vega = (between(*ends, 1, vol=0.3001) - between(*ends, 1, vol=0.2999)) / 2e-4
    assert_allclose(found.vega, vega, rtol=2e-3)


def test_a_hidden_level_has_its_slope_in_float32():
    with jax.enable_x64(False):
        slope = jax.grad(lambda x: jt.price(Range(103.0, x, "abs", expiry=1), MARKET, TREE))(3.0)
    assert_allclose(slope, (between(99.99, 106.01, 1) - between(100.01, 105.99, 1)) / 0.02, 5e-3)


class Corridor(jt.Product):
    low: float
    high: float

    def at_expiry(self, spot):
        return 0.0

    def flow(self, time, spot, held):
        return 100.0 * ((spot > self.low) & (spot < self.high))


@pytest.mark.long_running
def test_a_narrow_corridor():
    terms = (103.0, 104.0, 1.0), (105.0, 110.0, 5.0)
    low, high, expiry = np.transpose(terms)
    exact = [quad(lambda t, x=x: between(x[0], x[1], t), 0, x[2])[0] for x in terms]
    assert_allclose(jt.price(Corridor(low, high, expiry=expiry), MARKET, TREE), exact, rtol=2e-3)


class ByWhere(jt.Product):
    def at_expiry(self, spot):
        return jnp.maximum(100 - spot, 0)

    def at_any_time(self, time, spot, held):
        return jnp.where(100 - spot > held, 100 - spot, held)


def test_a_choice_written_with_where():
    market, put = jt.Market([85, 100, 110], 0.04, 0.01), jt.Option("put", 100, 1, "american")
    assert_allclose(
        jt.price(ByWhere(expiry=1), market, TREE), jt.price(put, market, TREE), atol=2e-3
    )


class Above(jt.Product):
    power: float

    def at_expiry(self, spot):
        return 100 * (spot / 100) ** self.power

    def on_date(self, date, spot, held):
        return jnp.where((spot >= 100) | (self.power > 0), held, 0)


@pytest.mark.long_running
def test_close_dates_late_in_a_long_life_and_a_heavy_tail():
    times = 10 - np.arange(4, -1, -1) / 365
    law = multivariate_normal(
        -(0.03 - 0.045) * times, 0.09 * np.minimum.outer(times, times), seed=0, abseps=1e-6
    )
    found = jt.price(Above(0, expiry=10, dates=times), MARKET, TREE)
    assert_allclose(found, 100 * np.exp(-0.4) * law.cdf(np.zeros(5)), atol=0.01)
    found = jt.price(Above(3, expiry=5, dates=times / 2), MARKET, jt.Auto(0.6))
    assert_allclose(found, 100 * np.exp(5 * (0.09 + 1.08 - 0.04)), rtol=1e-3)


def test_a_rounding_between_dates_is_refused():
    class Stairs(ByWhere):
        def at_any_time(self, time, spot, held):
            return jnp.maximum(held, jnp.floor(spot / 10))

    with pytest.raises(ValueError, match="rounds spot"):
        jt.price(Stairs(expiry=1), MARKET, TREE)


class CallableBond(jt.Product):
    def at_expiry(self, spot):
        return 100.0

    def on_date(self, date, spot, held):
        return 5 + jnp.where(date.time >= 0.9, jnp.minimum(held, 100), held)


def test_a_date_compared_with_a_term_in_a_scenario():
    book = pd.DataFrame({"expiry": [1.2], "dates": "0.3;0.6;0.9;1.2", "quantity": 1})
    cases = pd.DataFrame({"return": 0.0, "days": np.arange(1, 31)})
    given = {"spot": 100, "rate": 0.04, "vol": 0.3, "spot_shocks": [0], "vol_shocks": [0]}
    found = jt.risk(book, product=CallableBond, scenarios=cases, **given)
    assert_allclose(
        found.scenarios.pnl, found.total.value * np.expm1(0.04 * cases.days / 365), 1e-4
    )


NOTE = {"expiry": "2026-12-17", "dates": "2026-03-17;2026-06-17;2026-09-17;2026-12-17"}
NOTE |= {"product": "autocallable", "rate": 0.04, "vol": 0.3}


def test_an_observation_is_at_the_close():
    terms = {"initial": 100, "trigger": 100, "coupon": 4, "coupon_barrier": 70, "protection": 60}
    found = jt.price_table(pd.DataFrame([NOTE | terms]), quote_date="2026-03-17 10:00", spot=100.5)
    assert_allclose(found.price, 105.028, atol=5e-3)


def test_levels_as_a_term_sheet_gives_them():
    names = "initial", "trigger", "coupon", "coupon_barrier", "protection"
    rows = (50, "100%", "4%", "70%", "60%"), (50, 50, 4, 35, 30)
    book = pd.DataFrame([NOTE | dict(zip(names, row, strict=True)) for row in rows])
    prices = jt.price_table(book, quote_date="2026-03-16", spot=48).price
    assert_allclose(prices[0], prices[1])


def test_impossible_terms():
    assert jt.price(jt.EmployeeOption(100, 2, 3, 0.05, 2.0), MARKET, TREE) == 0
    with pytest.raises(ValueError, match="multiple is -1"):
        jt.price(jt.EmployeeOption(100, 5, 3, 0.05, -1.0), MARKET, TREE)
