"""On real chains, each model's derivatives in its quotes are those of refits."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from real_chains import NAMES, fitted

import jaxtree as jt

pytestmark = pytest.mark.slow
SHARES = np.array([0.5, 0.7, 0.9, 1.0, 1.1, 1.3, 1.5])


class Chain:
    """A chain's quotes, a random way for them to move, and options at every expiry."""

    def __init__(self, name, every=1, **choices):
        found = fitted(name, **choices)
        self.quotes = quotes = found.quotes.query("status == 'ok'")[::every]
        surface, self.market, *_ = found.model
        self.listed = jt.Option(quotes.kind, quotes.strike, quotes.expiry, quotes.exercise)
        vegas = np.array(jt.greeks(self.listed, self.market, surface).vega)
        self.move = vegas * np.random.default_rng(0).normal(1, 0.5, len(quotes))
        strike, expiry = np.meshgrid(SHARES * self.market.spot, quotes.expiry.unique())
        self.held = jt.Option(strike > self.market.spot, strike, expiry)
        # Each counts alike, but for those that are too far out to have a vega.
        vegas = jt.greeks(self.held, self.market, surface).vega
        self.sizes = np.array(1 / (vegas + 1e-4 * vegas.max()))

    def fit(self, start, size, **controls):
        price, bid, ask = (
            self.quotes[x].to_numpy() + size * self.move for x in ("price", "bid", "ask")
        )
        return jt.calibrate(start, price, self.listed, self.market, bid=bid, ask=ask, **controls)

    def values(self, start, size, **controls):
        return self.sizes * jt.price(self.held, self.market, self.fit(start, size, **controls).tree)

    def by_refits(self, start, step, **controls):
        return (self.values(start, step, **controls) - self.values(start, -step, **controls)) / (
            2 * step
        )

    def by_quote_vega(self, fit):
        """For each share of spot, over all the expiries."""
        each = (self.sizes * (share == SHARES) for share in SHARES)
        return [fit.quote_vega(self.held, self.market, sizes) @ self.move for sizes in each]


def assert_near(found, exact):
    assert_allclose(found, exact, rtol=5e-3, atol=1e-3 * np.abs(exact).max())


@pytest.mark.long_running
@pytest.mark.parametrize("name", NAMES)
def test_a_surfaces_quote_vega(shared, name):
    chain, start, controls = Chain(name), jt.VolSurface(), {"tolerance": 1e-13}
    step = 3e-7 if name == "spy" else 1e-6  # which there would take a quote past a hinge
    exact = chain.by_refits(start, step, **controls).sum(axis=0)
    assert_near(chain.by_quote_vega(chain.fit(start, 0, **controls)), exact)


def test_jvp_and_grad_through_a_surface(shared):
    chain, start = Chain("spx by ivolatility"), jt.VolSurface()

    @jax.jit
    def slopes(size):
        _, line = jax.linearize(lambda x: chain.values(start, x), size)
        return line(1.0), jax.linear_transpose(line, size)(np.ones(chain.sizes.shape))[0]

    (forward, reverse), exact = slopes(0.0), chain.by_refits(start, 1e-6)
    assert_near(forward, exact)
    assert_near(reverse, exact.sum())


@pytest.mark.long_running
@pytest.mark.parametrize("model", ["bs", "heston", "svi", "local-vol"])
def test_the_other_models_quote_vega(shared, model):
    name, expiries = "spx by ivolatility", {"min_expiry": 0.1, "max_expiry": 0.5}
    chain, start = Chain(name, every=2, **expiries), fitted(name, model, **expiries).model.tree
    controls = {"weights": "spread", "tolerance": 1e-13, "max_iterations": 1000}
    fit = chain.fit(start, 0, **controls)
    found = np.array(chain.by_quote_vega(fit))
    if model in ("bs", "heston"):
        assert_near(found, chain.by_refits(fit.tree, 1e-4, **controls).sum(axis=0))
        return
    exact = chain.by_refits(start, 1e-5, **controls).sum(axis=0)  # their penalties know the start
    if model == "svi":
        assert_near(found, exact)
    else:  # a refit moves the nodes, and where the local vol is wild that error swamps the slope
        assert_allclose(found[1:5], exact[1:5], rtol=0.025)
