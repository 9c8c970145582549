"""What does it cost to buy at the year's low, and how does that depend on the low so far?"""

import jaxtree as jt

lows = [100, 95, 90, 80]
call = jt.Option("call", expiry=1, payoff=jt.Lookback(floating=True, extreme=lows))
found = jt.greeks(call, jt.Market(spot=100, rate=0.05), jt.Auto(vol=0.3))
for low, price, delta in zip(lows, found.price, found.delta, strict=True):
    print(f"low of {low}: price {price:.2f}, delta {delta:.2f}")
