"""What is a put that never expires worth: by formula, on a long lattice, and by simulation?"""

import jax
import numpy as np

import jaxtree as jt

spot, strike, rate, vol = 100.0, 100.0, 0.05, 0.2
put = jt.Option("put", strike, expiry=200, exercise="american")


def by_formula(spot: float) -> jax.Array:
    return jt.perpetual(put, jt.Market(spot, rate), vol)


print(f"formula    {by_formula(spot):.2f}, with delta {jax.grad(by_formula)(spot):.3f}")
print(f"lattice    {jt.price(put, jt.Market(spot, rate), jt.Auto(vol)):.2f}")

# Exercise on first touching the boundary. A Brownian bridge catches touches between dates.
boundary, dt, draw = strike / (1 + vol**2 / (2 * rate)), 0.1, np.random.default_rng(0)
height, alive, worth = np.full(50_000, np.log(spot / boundary)), 1.0, 0.0
for time in np.arange(dt / 2, 80, dt):
    later = height + draw.normal((rate - vol**2 / 2) * dt, vol * dt**0.5, len(height))
    touches = np.exp(-2 * np.maximum(height, 0) * np.maximum(later, 0) / (vol**2 * dt))
    worth += np.mean(alive * touches) * np.exp(-rate * time) * (strike - boundary)
    height, alive = later, alive * (1 - touches)
print(f"simulation {worth:.1f}")
