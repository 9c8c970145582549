"""How much of a short call's risk does a daily delta hedge remove, through a dividend?"""

import jax
import jax.numpy as jnp

import jaxtree as jt

DAYS, EX_DAY, DIVIDEND, PATHS = 60, 25, 1.5, 400
STRIKE, RATE, VOL, DT = 100.0, 0.04, 0.25, 1 / 365


def value_and_delta(spot, day):
    """Once the dividend's time is 0 or less it no longer counts. At expiry this is the payoff."""
    call = jt.Option("call", STRIKE, (DAYS - day) * DT)
    market = jt.Market(spot, RATE, dividends=jt.Dividends((EX_DAY - day) * DT, DIVIDEND))
    found = jt.greeks(call, market, jt.Auto(VOL))
    return found.price, found.delta


def one_day(held, news):
    (spots, shares, cash), (day, shocks) = held, news
    values, deltas = jax.vmap(value_and_delta, (0, None))(spots, day)
    wealth = cash + shares * spots - values
    cash = (cash - (deltas - shares) * spots) * jnp.exp(RATE * DT)
    paid = DIVIDEND * (day + 1 == EX_DAY)
    spots = spots * jnp.exp((RATE - VOL**2 / 2) * DT + VOL * DT**0.5 * shocks) - paid
    return (spots, deltas, cash + deltas * paid), (wealth, values)


@jax.jit
def backtest(key):
    start = jnp.full(PATHS, 100.0), jnp.zeros(PATHS), jnp.zeros(PATHS)
    news = jnp.arange(DAYS + 1), jax.random.normal(key, (DAYS + 1, PATHS))
    wealth, values = jax.lax.scan(one_day, start, news)[1]
    premium = values[0] * jnp.exp(RATE * DAYS * DT)  # taken on day 0, and left to earn interest
    return premium + wealth[-1], premium - values[-1]


hedged, bare = backtest(jax.random.key(0))
print(f"unhedged, the profit has a deviation of {bare.std():.1f}")
print(f"hedged, it has a mean of {hedged.mean():.2f} and a deviation of {hedged.std():.2f}")
