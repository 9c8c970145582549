"""What is a payoff of my own worth, and how does that depend on a number inside it?"""

import jax
import jax.numpy as jnp

import jaxtree as jt


def capped_call(cap: float) -> jax.Array:
    def payoff(spot: jax.Array, strike: jax.Array) -> jax.Array:
        return jnp.clip(spot - strike, 0, cap)

    option = jt.Option(strike=100, expiry=1, payoff=payoff)
    return jt.price(option, jt.Market(spot=100, rate=0.05), jt.CRR(vol=0.2, steps=400))


value, by_cap = jax.value_and_grad(capped_call)(20.0)
print(f"capped at 20 it is worth {value:.3f}; each point more of cap adds {by_cap:.3f}")
