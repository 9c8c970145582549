"""What does it cost to choose in three months between a call and a put? Is there a formula?"""

import jax.numpy as jnp
import numpy as np

import jaxtree as jt


class Chooser(jt.Product):
    """One state is the call, and the other the put. On its date the holder takes the better."""

    strike: float

    def at_expiry(self, spot):
        return jnp.maximum(jnp.array([spot - self.strike, self.strike - spot]), 0)

    def on_date(self, date, spot, held):
        return jnp.maximum(held[0], held[1])


market, tree = jt.Market(spot=50, rate=0.08), jt.Auto(vol=0.25)
print(f"lattice {jt.price(Chooser(strike=50, expiry=0.5, dates=[0.25]), market, tree):.3f}")

# By put-call parity it is the call, and a put to the choice at the discounted strike.
parts = jt.Option(["call", "put"], [50, 50 * np.exp(-0.08 * 0.25)], [0.5, 0.25])
print(f"formula {jt.price(parts, market, tree).sum():.3f}")
