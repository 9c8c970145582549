"""Is a quoted call dear, judged by the vol of its stock's last five years?

The monthly closes and the quote are made up; put your own in their place.
"""

import numpy as np

import jaxtree as jt

closes = 90 * np.exp(np.cumsum(np.random.default_rng(7).normal(0.01, 0.3 / 12**0.5, 61)))
historical = np.diff(np.log(closes)).std(ddof=1) * 12**0.5

spot = closes[-1]
call = jt.Option("call", strike=10 * round(1.1 * spot / 10), expiry=1.1)
market, quote = jt.Market(spot, rate=0.02), 0.11 * spot
print(f"historical vol {historical:.1%} gives {jt.price(call, market, jt.CRR(historical)):.2f}")
implied = jt.implied_vol(quote, call, market, jt.CRR(historical)).vol
print(f"the quote of {quote:.2f} implies {implied:.1%}")
