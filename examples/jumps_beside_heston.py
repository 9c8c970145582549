"""Which model follows the steep smile of the nearest expiries: jumps, or Heston's moving vol?"""

from pathlib import Path

import jaxtree as jt

chain = jt.read_chain(Path(__file__).with_name("chain.csv"))
for name in ("heston", "merton", "kou"):
    found = jt.calibrate_chain(chain, name, max_expiry=0.2)
    tree, inside = found.model.tree, found.model.fit["inside_bid_ask"]
    numbers = ", ".join(f"{x} {getattr(tree, x):.3f}" for x in found.fit.standard_errors)
    print(f"{name:6} {inside:4.0%} inside their spreads: {numbers}")
