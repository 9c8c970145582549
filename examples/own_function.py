"""How do I differentiate and vectorise my own function of prices?"""

import jax
import jax.numpy as jnp

import jaxtree as jt


def put_spread(spot: float, width: float) -> jax.Array:
    puts = jt.Option("put", strike=[100.0, 100.0 - width], expiry=0.5, exercise="american")
    long, short = jt.price(puts, jt.Market(spot, rate=0.04), jt.CRR(vol=0.25, steps=100))
    return long - short


spots = jnp.array([90.0, 100.0, 110.0])
by_spot, by_width = jax.vmap(jax.grad(put_spread, (0, 1)), (0, None))(spots, 10.0)
print("delta", by_spot)
print("cost of one more point of width", by_width)
