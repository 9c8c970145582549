"""How fast do four binomial and two trinomial trees close in on Black-Scholes?

Each count of steps compiles anew, so this takes a minute. Give counts of your own if you like.
"""

import sys

import jax
import matplotlib.pyplot as plt

import jaxtree as jt

jax.config.update("jax_enable_x64", True)

call, market, vol = jt.Option("call", strike=30, expiry=0.5), jt.Market(spot=32, rate=0.05), 0.24
counts = [int(word) for word in sys.argv[1:]] or [10, 15, 20, 40, 70, 80, 100, 200, 500]
binomial = [jt.MomentMatched, jt.EqualProbability, jt.JarrowRudd, jt.LogCRR]
exact = jt.black_scholes(call, market, vol)

figure, ax = plt.subplots()
for tree in [*binomial, jt.LinearTrinomial, jt.LogTrinomial]:
    pricer = jt.binomial_sum if tree in binomial else jt.price
    prices = [pricer(call, market, tree(vol, steps)) for steps in counts]
    ax.semilogx(counts, prices, "o-", markersize=3, label=tree.__name__)
    print(f"{tree.__name__:17} is off by {prices[-1] - exact:+.5f} at {counts[-1]} steps")
ax.axhline(exact, color="black", linewidth=0.8, label="Black-Scholes")
ax.set(xlabel="steps", ylabel="price")
ax.legend()
figure.savefig("convergence.png")
