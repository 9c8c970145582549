"""How much cheaper is an option on the monthly average, and what does early exercise add?"""

import numpy as np

import jaxtree as jt

market, tree = jt.Market(spot=100, rate=0.05), jt.Auto(vol=0.2)
monthly = jt.Asian(times=np.arange(1, 13) / 12)
calls = {
    "plain": jt.Option("call", strike=100, expiry=1),
    "Asian": jt.Option("call", strike=100, expiry=1, payoff=monthly),
    "Asian, exercised on any fixing": jt.Option("call", 100, 1, "bermudan", monthly),
}
for name, call in calls.items():
    print(f"{name}: {jt.price(call, market, tree):.2f}")
