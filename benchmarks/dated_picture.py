"""Draw docs/dated.png: a sketch of the dated lattice, with far fewer nodes than it has."""

from pathlib import Path

import numpy as np
from matplotlib import pyplot

VOL, EX_DATE, DROP, HALF = 0.2, 0.4, 9.0, 5
figure, ax = pyplot.subplots(figsize=(8, 4.2), layout="constrained")


def segment(start, end, middle, steps, colour):
    spots = middle * np.exp(2.2 * VOL * end**0.5 * np.linspace(-1, 1, 2 * HALF + 1))
    times = np.linspace(start, end, steps + 1)
    ax.plot(*np.meshgrid(times, spots), ".", color=colour, markersize=6)
    for branch in (-1, 0, 1):
        ax.plot(times[1:3], spots[[HALF, HALF + branch]], color=colour, linewidth=1)
    return spots


GAP = 0.05  # so that the two sides of the date can be told apart
before = segment(0, EX_DATE - GAP, 100, 6, "tab:blue")
segment(EX_DATE + GAP, 1, 100 - DROP, 5, "tab:orange")
for spot in before:
    arrow = {"arrowstyle": "->", "color": "grey", "linewidth": 0.8}
    ax.annotate("", (EX_DATE + GAP, spot - DROP), (EX_DATE - GAP, spot), arrowprops=arrow)
ax.text(0.17, 136, "3. Step back to today,\non closer nodes", ha="center", color="tab:blue")
ax.text(
    EX_DATE, 52, "2. Read the later values at spot less the dividend", ha="center", color="grey"
)
ax.text(0.73, 146, "1. Step back from expiry", ha="center", color="tab:orange")
ax.set(xticks=[0, EX_DATE, 1], xticklabels=["today", "ex-date", "expiry"], ylim=(48, 154))
ax.set_ylabel("spot")
ax.spines[["top", "right"]].set_visible(False)
figure.savefig(Path(__file__).parents[1] / "docs" / "dated.png", dpi=100)
