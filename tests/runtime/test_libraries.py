"""With the real libraries that researchers use."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from numpy.testing import assert_allclose
from oracles import black_scholes

import jaxtree as jt

pytestmark = pytest.mark.slow
STRIKES, MARKET = np.linspace(85, 115, 7), jt.Market(100, 0.05)
PUTS, QUOTES = jt.Option("put", STRIKES, 1), black_scholes(-1, 100, STRIKES, 1, 0.05, 0, 0.25)


class Level(eqx.Module):
    layer: eqx.nn.Linear
    squash: callable
    power: int = 1

    def __call__(self):
        return self.squash(self.layer(jnp.ones(1))[0]) ** self.power


class Named(NamedTuple):
    vol: float


def test_an_equinox_module_prices_differentiates_and_is_fitted():
    def tree(module):
        return jt.ParametricVol(lambda spot, time, level: level(), module, periods=1)

    layer = eqx.nn.Linear(1, 1, use_bias=False, key=jax.random.key(0))
    module = Level(eqx.tree_at(lambda x: x.weight, layer, jnp.full((1, 1), 0.2)), jnp.tanh)
    start, vol = tree(module), np.tanh(0.2)
    fitted = jt.calibrate(start, QUOTES, PUTS, MARKET)
    assert isinstance(fitted.tree.parameters, Level) and fitted.tree.parameters.squash is jnp.tanh
    assert_allclose(fitted.tree.parameters(), 0.25, atol=1e-4)
    assert list(fitted.standard_errors) == ["layer.weight"]

    slopes = eqx.filter_grad(lambda tree: jt.price(PUTS, MARKET, tree).sum())(start).parameters
    vega = jt.greeks(PUTS, MARKET, jt.Auto(vol)).vega.sum()
    assert_allclose(slopes.layer.weight, vega * (1 - vol**2), rtol=1e-3)


@pytest.mark.parametrize(
    ("parameters", "function"),
    [
        ({"smile": {"level": 0.2, "none": None}}, lambda p: p["smile"]["level"]),
        ([(np.full((1, 2), 0.05), np.full(1, 0.1))], lambda p: p[0][0].sum() + p[0][1][0]),
        (Named(0.2), lambda p: p.vol),
        ([0.15, 0.05], lambda p: p.sum()),
    ],
)
def test_other_pytrees_reach_the_function_and_come_back(parameters, function):
    tree = jt.ParametricVol(lambda spot, time, p: function(p), parameters)
    engines = tree.for_engine()
    assert_allclose(engines.variance_now(jnp.zeros(())), 0.04)
    doubled = tree.from_engine(jax.tree.map(lambda x: 2 * x, engines))
    assert jax.tree.structure(doubled) == jax.tree.structure(tree)
    assert_allclose(function(doubled.parameters), 0.4)


def test_optimistix_solves_for_a_vol():
    def misses(vol, _):
        return jt.price(PUTS, MARKET, jt.Auto(vol)) - QUOTES

    solver = optimistix.LevenbergMarquardt(rtol=1e-9, atol=1e-9)
    assert_allclose(optimistix.least_squares(misses, solver, jnp.array(0.4)).value, 0.25)
