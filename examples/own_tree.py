"""How do I add a tree? Say where one step leads; batching, Greeks and implied vol follow."""

import jax.numpy as jnp

import jaxtree as jt


class Forward(jt.BinomialTree):
    """Nodes that follow the forward price."""

    def moves(self, step: jt.Step) -> tuple:
        drift, jump = step.growth * step.dt, self.vol * jnp.sqrt(step.dt)
        return drift + jump, drift - jump, 1 / (1 + jnp.exp(jump))


put, market = jt.Option("put", 100, 1, "american"), jt.Market(100, 0.05)
found = jt.greeks(put, market, Forward(vol=0.2, steps=100))
print(f"price {found.price:.3f}, delta {found.delta:.3f}")
print(f"implied vol {jt.implied_vol(found.price, put, market, Forward(0.5, 100)).vol:.3f}")
