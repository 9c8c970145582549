"""How much of a convertible bond's price is the bond, and what does a wider spread cost?"""

import numpy as np

import jaxtree as jt

bond = jt.Convertible(
    face=100,
    conversion_ratio=1,
    expiry=5,
    coupon_times=np.arange(1, 11) / 2,
    coupon_amounts=4,
    call_start=2,
    call_end=5,
    call_price=110,
    put_times=[3],
    put_prices=[105],
    credit_spread=0.02,
)
market, tree = jt.Market(spot=100, rate=0.05), jt.Auto(vol=0.2)
print(f"price {jt.price(bond, market, tree):.1f}, floor {jt.bond_floor(bond, market):.1f}")
print(f"a point more of spread: {jt.spread_rho(bond, market, tree) / 100:.2f}")
