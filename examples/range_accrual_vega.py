"""How does a range accrual note move with each listed quote? Take jax.grad through the fit."""

from pathlib import Path

import jax
import numpy as np

import jaxtree as jt

jax.config.update("jax_enable_x64", True)
chain = jt.read_chain(Path(__file__).with_name("chain.csv"))
chain = chain[(chain.bid > 0) & ((chain.strike > 100) == (chain.kind == "call"))]
listed, market = jt.Option(chain.kind, chain.strike, chain.expiry), jt.Market(100, 0.04, 0.01)
mids, half_spreads = chain.price.to_numpy(), (chain.ask - chain.bid).to_numpy() / 2

# The note pays 1 for each of 26 weeks that ends with spot between 90 and 110. Each week is a
# pair of digitals, and a digital is a narrow call spread, so it feels the smile's slope.
calls = jt.Option("call", [89.9, 90.1, 109.9, 110.1], np.arange(1, 27)[:, None] / 52)
amounts = np.array([5, -5, -5, 5])


def value(quotes):
    sides = {"bid": quotes - half_spreads, "ask": quotes + half_spreads}
    surface = jt.calibrate(jt.VolSurface(), quotes, listed, market, **sides).tree
    return (amounts * jt.price(calls, market, surface)).sum()


price, vega = jax.jit(jax.value_and_grad(value))(mids)
hedge = chain[["kind", "strike", "expiry"]].assign(sell=np.asarray(vega))
print(f"The note is worth {price:.2f}. To hedge it, sell:")
print(hedge.loc[hedge.sell.abs().nlargest(5).index].round(3).to_string(index=False))

# Move every quote by a hundredth of its half-spread, and fit again.
move = half_spreads / 100
change = (value(mids + move) - value(mids - move)) / 2
print(f"A refit moves it by {change / (vega @ move):.3f} of what the gradient says")
