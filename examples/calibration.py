"""Does Brogi's tree explain a skewed chain better than one vol does?"""

from pathlib import Path

import jaxtree as jt

chain = jt.read_chain(Path(__file__).with_name("chain.csv")).query("bid > 0")
option = jt.Option(chain.kind, chain.strike, chain.expiry, chain.exercise)
market = jt.Market(spot=100, rate=0.04, dividend_yield=0.01)

for start in (jt.Auto(vol=0.3), jt.Brogi(vol=0.3, alpha=0.01, previous_spot=100)):
    fit = jt.calibrate(start, chain.price, option, market)
    numbers = {name: round(getattr(fit.tree, name), 4) for name in fit.standard_errors}
    print(type(start).__name__, numbers, f"MSE {fit.mse:.4f}, converged: {fit.converged}")
