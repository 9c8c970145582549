"""Which coupon makes an autocallable worth par on a fitted smile, and which on a flat vol?"""

from pathlib import Path

import numpy as np

import jaxtree as jt

model = jt.calibrate_chain(jt.read_chain(Path(__file__).with_name("chain.csv")), "surface").model
surface, market = model.tree, model.market

trees = {
    "smile": surface,
    "flat": jt.Auto(surface.vol_at(market.spot, 1.0)),
}

# Its price is a straight line in the coupon, so two prices give the fair one.
note = jt.Autocallable(
    initial=100,
    expiry=1,
    dates=np.arange(1, 5) / 4,
    trigger=jt.ByDate([105, 100, 97.5, 95]),
    coupon=[0, 1],
    coupon_barrier=85,
    protection=80,
    memory=True,
)
for name, tree in trees.items():
    without, with_one = jt.price(note, market, tree)
    print(f"{name}: {4 * (100 - without) / (with_one - without):.1f}% a year")
