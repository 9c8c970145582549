"""Which listed options hedge a barrier option against any move of the smile?"""

import numpy as np

import jaxtree as jt

chain = jt.read_chain("examples/chain.csv")
found = jt.calibrate_chain(chain, "local-vol", tolerance=1e-5)
barrier = jt.Option("put", strike=100, expiry=0.5, barrier=jt.Barrier(lower=80))

# What the barrier gains if a quote rises by 1 is how many of that option to sell.
vega = found.quote_vega(barrier)
hedge = found.quotes.loc[vega.index, ["kind", "strike", "expiry"]].assign(sell=vega)
print(hedge.loc[vega.abs().nlargest(6).index].round(3).to_string(index=False))

# Steepen the skew, refit, and compare.
listed, market = jt.Option(chain.kind, chain.strike, chain.expiry), found.model.market
tree = found.model.tree
steeper = jt.LocalVol(tree.times, tree.spots, tree.vols * (tree.spots / 100) ** -0.05)
moves = np.asarray(jt.price(listed, market, steeper) - jt.price(listed, market, tree))
moved = chain.assign(
    **{name: chain[name] + moves * (chain.bid > 0) for name in ("bid", "ask", "price")}
)
refit = jt.calibrate_chain(moved, "local-vol", tolerance=1e-5, start=found.model).model
change = jt.price(barrier, refit.market, refit.tree) - jt.price(barrier, market, tree)
print(f"the barrier moves by {change:.4f}, and the hedge by {vega @ moves[vega.index]:.4f}")
