"""A made-up stock through its earnings week: the move that its chain implies, each day's profit,
and the call to exercise on the eve of the dividend."""

import itertools

import numpy as np
import pandas as pd

import jaxtree as jt

# ACME reports after Wednesday's close, and goes ex-dividend on the Monday after.
EARNINGS, EX_DATE = "2026-04-22 16:05", "2026-04-27"

# Monday's chain. In real life, jt.read_chain gives it.
expiries = jt.years_to(["2026-04-21", "2026-04-24", "2026-05-01", "2026-05-15"], "2026-04-20")
chain = jt.Option("call", np.arange(96.0, 105.0), expiries[:, None])
market, truth = jt.Market(100.0, 0.04), jt.Clock.trading("2026-04-20", events={EARNINGS: 0.07})
quotes = jt.price(chain, market, jt.Auto(0.28, clock=truth))
print("Plain vols at the money:", jt.implied_vol(quotes, chain, market).vol[:, 4].round(2))

clock = jt.Clock.trading("2026-04-20", events={EARNINGS: None})
fit = jt.calibrate(jt.VolSurface(clock=clock), quotes, chain, market)
(move,), (error,) = fit.tree.clock.moves, fit.standard_errors["moves"]
print(
    f"They imply a move of {move:.1%} +- {error:.1%}, and a vol of {fit.tree.vol_at(100, 0.05):.0%}"
)

# A long straddle, and a call that is deep in the money.
book = pd.DataFrame({"kind": ["call", "put", "call"], "strike": [100, 100, 85], "quantity": 5})
book = book.assign(expiry="2026-05-01", exercise="american", vol=0.28, rate=0.04, multiplier=100)
spots = {"2026-04-21": 100.4, "2026-04-22": 99.8, "2026-04-23": 104.5, "2026-04-24": 105.1}
days = [book.assign(quote_date=date, spot=spot) for date, spot in spots.items()]
desk = {
    "clock": "XNYS",
    "events": pd.DataFrame({"date": [EARNINGS], "move": move}),
    "dividends": pd.DataFrame({"date": [EX_DATE], "amount": 0.8}),
}
for before, after in itertools.pairwise(days):
    total = jt.explain(before, after, **desk).total
    print(
        f"{pd.Timestamp(after.quote_date[0]):%a} profit {total['pnl']:+,.0f}: "
        f"theta {total['step_time']:+,.0f}, spot {total['step_spot']:+,.0f}"
    )

friday = jt.early_exercise(days[-1], **desk)
print(friday[["kind", "strike", "action", "reason", "gain", "critical_spot"]].round(2))
