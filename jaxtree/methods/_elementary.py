"""Closed forms, elementwise and safe to differentiate at their edges."""

from __future__ import annotations

import jax.numpy as jnp

from jaxtree.core._pytree import Array
from jaxtree.methods._special import inverse_of, log, normal_cdf
from jaxtree.runtime._loops import stored


def root(x: Array) -> Array:
    """The square root, with value and derivative 0 at and below 0."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1.0)), 0.0)


def larger(a: Array, b: Array) -> Array:
    """The maximum, with all of the derivative from `b` at a tie, and NaN if `b` is NaN."""
    return jnp.where(a > b, a, b)


def smaller(a: Array, b: Array) -> Array:
    return jnp.where(a < b, a, b)


def within(x: Array, reach: Array) -> Array:
    return smaller(larger(x, -reach), reach)


def dot(matrix: Array, columns: Array) -> Array:
    """At full precision, which a GPU does not use unless asked."""
    return jnp.matmul(matrix, columns, precision="highest")


def fade_out(x: Array) -> Array:
    """1 up to 0, and 0 from 1 on, with a continuous slope."""
    x = jnp.clip(x, 0.0, 1.0)
    return 1 - x * x * (3 - 2 * x)


def black_odds(sign: Array, asset: Array, cash: Array, total_vol: Array) -> tuple[Array, Array]:
    """The chance of ending in the money under the share measure and the risk-neutral one.

    `asset` and `cash` are the present values of the underlying and the strike at expiry, and
    `total_vol` is vol * sqrt(expiry).
    """
    certain = (total_vol < 1e-12) | (asset <= 0) | (cash <= 0)
    safe_asset, safe_cash, total_vol = (
        jnp.where(certain, 1.0, x) for x in (asset, cash, total_vol)
    )
    middle = log(safe_asset / safe_cash) * inverse_of(total_vol)
    in_the_money = sign * (asset - cash) > 0
    scores = [sign * (middle + side * total_vol) for side in (0.5, -0.5)]
    odds = [normal_cdf(score) for score in stored(scores)]
    return jnp.where(certain, in_the_money, odds[0]), jnp.where(certain, in_the_money, odds[1])


def black(sign: Array, asset: Array, cash: Array, total_vol: Array) -> Array:
    """Black and Scholes (1973), with the arguments of `black_odds`."""
    by_share, by_cash = black_odds(sign, asset, cash, total_vol)
    return sign * asset * by_share - sign * cash * by_cash


def best_certain_time(spot: Array, strike: Array, rate: Array, carry: Array, last: Array) -> Array:
    """Where, in [0, last], the present value of exercise with no vol is stationary."""
    exists = (rate * carry * spot * strike > 0) & (rate != carry)
    earned, lost, gap = (
        jnp.where(exists, x, 1.0) for x in (rate * strike, carry * spot, rate - carry)
    )
    time = jnp.log(earned * inverse_of(lost)) * inverse_of(gap)
    return jnp.where(exists & (time > 0) & (time < last), time, 0.0)


def as_good_as_perpetual(
    sign: Array, expiry: Array, rate: Array, carry: Array, vol: Array
) -> Array:
    """Whether discounting, and a drift away from the money, leave under e**-18 beyond expiry."""
    earned, drift = jnp.where(sign > 0, carry, rate), -sign * (rate - carry) - vol**2 / 2
    decay = earned + jnp.maximum(drift, 0.0) ** 2 / (2 * vol**2)
    return (earned > 0) & (vol > 0) & (decay * expiry > 18)


def perpetual_value(
    sign: Array, spot: Array, strike: Array, rate: Array, carry: Array, vol: Array
) -> Array:
    """An American option that never expires (McKean, 1965; Merton, 1973)."""
    # A call is the put with spot and strike, and rate and yield, exchanged.
    call = sign > 0
    spot, strike = jnp.where(call, strike, spot), jnp.where(call, spot, strike)
    rate, carry = jnp.where(call, carry, rate), jnp.where(call, rate, carry)
    drift = rate - carry - vol**2 / 2
    radical = root(drift**2 + 2 * rate * vol**2)
    # The value falls as spot**-power. Each form is free of cancellation on its own side.
    falling = drift < 0
    above = jnp.where(falling, 2 * rate, drift + radical)
    power = above * inverse_of(jnp.where(falling, radical - drift, larger(vol**2, 1e-24)))
    never = power <= 0  # waiting costs nothing, and spot gets as low as one likes
    power = jnp.where(never, 1.0, power)
    gain = strike * inverse_of(1 + power)  # of exercise at the boundary
    boundary = power * gain
    waits = (spot > boundary) & (strike > 0)
    ratio = jnp.where(waits, boundary, 1.0) / jnp.where(waits, spot, 1.0)
    value = jnp.where(waits, gain * jnp.exp(power * jnp.log(ratio)), larger(strike - spot, 0.0))
    return jnp.where(never, jnp.where(vol > 0, strike, value), value)
