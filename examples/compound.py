"""A bid may win in three months. Is a call on the hedge cheaper than the hedge itself?"""

import jaxtree as jt

market, tree = jt.Market(spot=500, rate=0.08, dividend_yield=0.03), jt.Auto(vol=0.35)
hedge = jt.Option("put", strike=520, expiry=0.5)
right = jt.Option("call", strike=50, expiry=0.25, payoff=jt.Compound(hedge))
print(f"the put costs {jt.price(hedge, market, tree):.2f}")
print(f"the right to buy it for 50 costs {jt.price(right, market, tree):.2f}")
