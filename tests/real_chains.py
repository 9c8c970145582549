"""The vendors' chains in ../shared, each fitted once."""

import functools

from conftest import SHARED

import jaxtree as jt

_FILES = {
    "spx 2019": ("spx_cboe_2019-11-08.csv", {"quote_date": "2019-11-08"}),
    "spx 2011": ("spx_cboe_2011-01-24.csv", {}),
    "spx by ivolatility": ("spx_ivolatility_2011-01-03_to_07.csv", {"quote_date": "2011-01-05"}),
    "spy": ("spy_cboe_2025-09-25.csv", {}),
    "aapl 2014": ("aapl_ivolatility_2014-08-07.csv", {}),
    "aapl 2025": ("aapl_yfinance_2025-09-26.csv", {"quote_date": "2025-09-26", "spot": 255.46}),
}
NAMES = list(_FILES)


def chain(name):
    return jt.read_chain(SHARED / "chains" / _FILES[name][0], **_FILES[name][1])


@functools.cache
def fitted(name, model="surface", **choices):
    paid = SHARED / "chains" / "aapl_dividends_2025-09-26.csv" if name == "aapl 2025" else None
    return jt.calibrate_chain(chain(name), model, dividends=paid, **choices)
