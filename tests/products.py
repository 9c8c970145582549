"""Products of a user's own, and the reference book of them."""

import jax.numpy as jnp
import numpy as np

import jaxtree as jt


class Swing(jt.Product):
    """Its state is the count of rights used, of six."""

    strike: float

    def at_expiry(self, spot):
        return jnp.zeros(7)

    def on_date(self, date, spot, held):
        return held.at[:6].max(self.strike - spot + held[1:])


class Chooser(jt.Product):
    strike: float

    def at_expiry(self, spot):
        return jnp.maximum(jnp.array([spot - self.strike, self.strike - spot]), 0)

    def on_date(self, date, spot, held):
        return held.max()


class BermudanPut(jt.Product):
    strike: float

    def at_expiry(self, spot):
        return jnp.maximum(self.strike - spot, 0)

    def on_date(self, date, spot, held):
        return jnp.maximum(held, self.strike - spot)


def contracts(rows):
    """For rows of one kind in reference/products.csv: the product, the market and the tree."""
    kind = rows["product"].iloc[0]
    if kind in ("autocallable", "swing"):
        pairs = zip(rows.expiry, rows["count"], strict=True)
        dates = [list(np.arange(1, count + 1) / count * expiry) for expiry, count in pairs]
    if kind == "autocallable":
        terms = rows[["trigger", "coupon", "coupon_barrier", "protection", "memory"]]
        product = jt.Autocallable(100, rows.expiry, dates, **terms)
    elif kind == "swing":
        product = Swing(rows.strike, expiry=rows.expiry, dates=dates, state=6 - rows.rights)
    elif kind == "chooser":
        product = Chooser(rows.strike, expiry=rows.expiry, dates=rows[["choice"]].to_numpy())
    else:
        product = jt.EmployeeOption(
            **rows[["strike", "expiry", "vesting", "exit_rate", "multiple"]]
        )
    return product, jt.Market(rows.spot, rows.rate, rows.dividend_yield), jt.Auto(rows.vol)
