"""Hedge an autocallable with listed options, and see what is left when the quotes move."""

from pathlib import Path

import jax
import numpy as np

import jaxtree as jt

jax.config.update("jax_enable_x64", True)
found = jt.calibrate_chain(jt.read_chain(Path(__file__).with_name("chain.csv")))
surface, market = found.model.tree, found.model.market
dates = [0.125, 0.25, 0.375, 0.5]
note = jt.Autocallable(100, 0.5, dates, trigger=102, coupon=1.2, coupon_barrier=90, protection=85)
value, to_sell = jt.price(note, market, surface), found.quote_vega(note)

quotes = found.quotes.loc[to_sell.index].assign(sell=to_sell)
print(f"The note is worth {value:.2f}. Its largest hedges:")
largest = quotes.loc[to_sell.abs().nlargest(5).index]
print(largest[["kind", "strike", "expiry", "sell"]].round(3).to_string(index=False))

# Each day the level, the skew and the term structure move, and each quote a little by itself.
listed = jt.Option(quotes.kind, quotes.strike, quotes.expiry, quotes.exercise)
shapes = np.stack([np.ones(len(quotes)), 5 * np.log(quotes.strike / 100), 4 * quotes.expiry - 1])
draw, profits = np.random.default_rng(0), []
for _ in range(20):
    moves = draw.normal(0, [0.005, 0.002, 0.002]) @ shapes + draw.normal(0, 1e-4, len(quotes))
    rises = np.asarray(jt.price(listed, market, jt.Auto(quotes.iv + moves))) - quotes.price
    price, bid, ask = (quotes[name] + rises for name in ("price", "bid", "ask"))
    refit = jt.calibrate(surface, price, listed, market, bid=bid, ask=ask).tree
    alone = jt.price(note, market, refit) - value
    profits.append((alone, alone - to_sell @ rises))

alone, hedged = np.std(profits, axis=0)
print(f"The profit's deviation is {alone:.4f} alone, and {hedged:.4f} hedged")
print(f"{1 - hedged / alone:.0%} of it is gone")
