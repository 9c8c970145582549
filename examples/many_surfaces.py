"""What are the vol surfaces of all the names in one file? It draws one, as surface.png."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxtree as jt

# Three made-up names: the example chain at other prices, with its time run faster or slower.
one = jt.read_chain(Path(__file__).with_name("chain.csv"))
money = one[["spot", "strike", "bid", "ask", "price"]]
chain = pd.concat(
    one.assign(underlying=name, expiry=one.expiry * pace, **(money * scale))
    for name, scale, pace in [("ACME", 1, 1), ("BOLT", 0.3, 0.5), ("CALM", 4, 2)]
)

found = jt.calibrate_market(chain)
print(found.summary[["underlying", "quotes", "inside_bid_ask", "status"]].to_string(index=False))
for name, model in found.models.items():
    print(f"{name} at the money: {model.tree.vol_at(model.market.spot, 0.25):.1%}")

strikes, expiries = np.meshgrid(np.linspace(75, 125, 51), np.linspace(0.08, 1, 24))
vols = found.models["ACME"].tree.vol_at(strikes, expiries)
axes = plt.figure().add_subplot(projection="3d")
axes.plot_surface(strikes, expiries, 100 * vols, cmap="viridis")
axes.set(xlabel="strike", ylabel="years", zlabel="implied vol, %", title="ACME")
plt.savefig("surface.png")
