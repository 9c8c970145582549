"""What is the right to sell at 100 worth, on up to four of twelve month-ends, once on each?"""

import jax.numpy as jnp
import numpy as np

import jaxtree as jt


class Swing(jt.Product):
    """Its state is the count of rights that have been used."""

    strike: float

    def at_expiry(self, spot):
        return jnp.zeros(5)

    def on_date(self, date, spot, held):
        return held.at[:4].max(self.strike - spot + held[1:])


used = np.arange(4)
swing = Swing(strike=100, expiry=1, dates=np.arange(1, 13) / 12, state=used)
prices = jt.price(swing, jt.Market(spot=100, rate=0.05), jt.Auto(vol=0.2))
for left, price in zip(4 - used, prices, strict=True):
    print(f"with {left} left: {price:.2f}, or {price / left:.2f} for each")
