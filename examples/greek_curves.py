"""How do a call's Greeks change with spot, and its delta with time?"""

import matplotlib.pyplot as plt
import numpy as np

import jaxtree as jt

call, market = jt.Option("call", strike=50, expiry=20 / 52), jt.Market(spot=49, rate=0.03)
tree = jt.CRR(vol=0.2, steps=200, smooth=True)

figure, axes = plt.subplots(2, 3, figsize=(11, 6), layout="constrained")
for ax, greek in zip(axes.flat, ["delta", "gamma", "theta", "vega", "rho"], strict=False):
    jt.plot.greeks(call, market, tree, greek, values=np.arange(10, 80.5, 0.5), ax=ax)
jt.plot.greeks(call, market, tree, "delta", against="time", ax=axes[1, 2])
figure.savefig("greek_curves.png")
print(f"at spot 49, delta is {jt.greeks(call, market, tree).delta:.3f}")
