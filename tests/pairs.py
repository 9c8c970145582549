"""One contract of each kind, and every model set to one flat vol."""

import numpy as np

import jaxtree as jt

VOL, DATES = 0.25, [0.25, 0.5, 0.75, 1.0]
MARKET = jt.Market(
    100.0, jt.Curve([0.4, 2], [0.03, 0.05]), 0.01, jt.Dividends([0.3, 0.8], [1, 1.5])
)
PLAIN = jt.Market(100.0, 0.04, 0.01)
KINDS, STYLES = np.array(["call", "put"]), np.array([["european"], ["american"]])
CONTRACTS = {
    "listed": jt.Option(KINDS, 103, 1, STYLES),
    "barrier": jt.Option(KINDS, 100, 1, STYLES, barrier=jt.Barrier("out", [85, 0], [np.inf, 120])),
    "digital": jt.Option(KINDS, 104, 1, payoff=jt.CashOrNothing(10.0)),
    "product": jt.Autocallable(100, 1, DATES, 102, 2, 80, 70),
    "convertible": jt.Convertible(
        100, 0.9, 2, [0.5, 1, 1.5, 2], 2, call_start=0.7, call_price=110, credit_spread=0.02
    ),
    "compound": jt.Option(KINDS, 6, 0.4, STYLES, jt.Compound(jt.Option("put", 100, 1, "american"))),
    "asian": jt.Option(KINDS, 101, 1, STYLES, jt.Asian(times=DATES)),
    "lookback": jt.Option(KINDS, None, 1, STYLES, jt.Lookback(True, times=DATES)),
}
MODELS = {
    "curve": jt.Auto(jt.VolCurve([0.6, 2], [VOL, VOL])),
    "clock": jt.Auto(
        VOL, clock=jt.Clock.trading("2026-03-16", closed=1, events=jt.Clock([0.35], 1e-4))
    ),
    "local vol": jt.LocalVol([0.6, 2], [80, 120], np.full((2, 2), VOL)),
    "smile": jt.SVI([1.0], 100, VOL**2, 0, 0, 0, 0.1),
    "heston": jt.Heston(VOL**2, 1.0, VOL**2, 1e-4, -0.5),
    "merton": jt.Merton(VOL, 0.0, -0.1, 0.1),
    "kou": jt.Kou(VOL, 0.0, 0.4, 0.05, 0.1),
}
