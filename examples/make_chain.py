"""How was chain.csv made? From a skewed smile of our own, with spreads around it."""

import sys

import jax
import numpy as np
import pandas as pd

import jaxtree as jt

jax.config.update("jax_enable_x64", True)

days, strike, kind = (
    axis.ravel()
    for axis in np.meshgrid(
        [30, 91, 182, 365], np.arange(75, 126, 5), ["call", "put"], indexing="ij"
    )
)
expiry = days / 365
moneyness = np.log(strike / 100) - 0.03 * expiry
skew = moneyness / (expiry + 0.15) ** 0.5
vol = 0.19 + 0.02 * expiry - 0.13 * skew + 0.12 * (np.hypot(skew, 0.25) - 0.25)
price = np.asarray(
    jt.price(jt.Option(kind, strike, expiry), jt.Market(100, 0.04, 0.01), jt.Auto(vol))
)
half = 0.02 + 0.006 * price
chain = pd.DataFrame(
    {"quote_date": "2026-01-05", "spot": 100, "exercise": "european", "kind": kind}
)
chain["strike"], chain["expiry"] = strike, np.datetime64("2026-01-05") + days
chain["bid"], chain["ask"] = np.maximum(price - half, 0).round(2), (price + half).round(2)
chain.to_csv(sys.stdout, index=False)
