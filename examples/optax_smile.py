"""What smile, rate and borrow cost explain some American quotes with dividends? Needs optax."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxtree as jt

strikes, expiries = np.linspace(85, 115, 7)[:, None], np.array([0.3, 0.6, 1.0])
options = jt.Option([[["call"]], [["put"]]], strikes, expiries, "american")
dividends = jt.Dividends([0.1, 0.35, 0.6, 0.85], [0.5] * 4)


def prices(numbers):
    moneyness = np.log(strikes / 100)
    vols = numbers["level"] + numbers["skew"] * moneyness + numbers["bend"] * moneyness**2
    market = jt.Market(100.0, numbers["rate"], numbers["borrow"], dividends)
    return jt.price(options, market, jt.Auto(vols))


quotes = prices({"level": 0.25, "skew": -0.2, "bend": 0.5, "rate": 0.045, "borrow": 0.01})
optimiser = optax.adam(optax.cosine_decay_schedule(0.03, 600), b2=0.99)


@jax.jit
def step(numbers, state):
    loss, slopes = jax.value_and_grad(lambda x: jnp.mean((prices(x) - quotes) ** 2))(numbers)
    changes, state = optimiser.update(slopes, state)
    return optax.apply_updates(numbers, changes), state, loss


start = {"level": 0.3, "skew": 0.0, "bend": 0.0, "rate": 0.02, "borrow": 0.0}
numbers = {name: np.asarray(value) for name, value in start.items()}
state = optimiser.init(numbers)
for _ in range(600):
    numbers, state, loss = step(numbers, state)

print(", ".join(f"{name} {numbers[name]:.3f}" for name in start))
print(f"RMS error {loss**0.5:.4f}")
