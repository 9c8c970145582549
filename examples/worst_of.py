"""A note on the worse of two shares: its price and its deltas, against their correlation."""

import matplotlib.pyplot as plt
import numpy as np

import jaxtree as jt

note = jt.WorstOf(jt.Autocallable(100, 2, np.arange(1, 9) / 4, 100, 2, 70, 60), initials=[50, 200])
markets = [jt.Market(48, 0.03, 0.01), jt.Market(204, 0.03, 0.02)]
correlations = np.linspace(-0.9, 1, 20)
found = jt.greeks(note, markets, jt.Correlated([jt.Auto(0.25), jt.Auto(0.35)], correlations))
print(f"from {found.price[0]:.1f} at a correlation of -0.9 to {found.price[-1]:.1f} at 1")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
left.plot(correlations, found.price)
left.set(xlabel="correlation", ylabel="price")
right.plot(
    correlations, found.delta * np.array([48, 204]), label=["A, of vol 25%", "B, of vol 35%"]
)
right.set(xlabel="correlation", ylabel="delta × spot")  # noqa: RUF001
right.legend()
figure.savefig("worst_of.png", dpi=100)
