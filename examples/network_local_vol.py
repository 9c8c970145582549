"""Can a small network learn a local vol from option prices? Needs equinox and optax."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxtree as jt

puts = jt.Option("put", np.linspace(80, 120, 9)[:, None], [0.5, 1.0], "american")
market = jt.Market(spot=100.0, rate=0.04)


def prices(function, parameters):
    tree = jt.ParametricVol(function, parameters, steps=64, periods=2)
    return jt.price(puts, market, tree)


def true_vol(spot, time, level):
    return level * (1 - 0.4 * jnp.tanh(2 * jnp.log(spot / 100)))


def network_vol(spot, time, network):
    inputs = jnp.stack([3 * jnp.log(spot / 100), time])
    return 0.1 + 0.3 * jax.nn.sigmoid(network(inputs))  # bounded, so every step can be priced


quotes = prices(true_vol, 0.22)
network = eqx.nn.MLP(2, "scalar", width_size=8, depth=1, activation=jnp.tanh, key=jax.random.key(0))
optimiser = optax.adam(optax.cosine_decay_schedule(0.05, 300))


@eqx.filter_value_and_grad
def loss(network):
    return jnp.mean((prices(network_vol, network) - quotes) ** 2)


@eqx.filter_jit
def step(network, state):
    error, slopes = loss(network)
    changes, state = optimiser.update(slopes, state)
    return eqx.apply_updates(network, changes), state, error


state = optimiser.init(eqx.filter(network, eqx.is_array))
for _ in range(300):
    network, state, error = step(network, state)

print(f"RMS error {error**0.5:.3f}")
for spot in (90.0, 100.0, 110.0):
    learnt, true = network_vol(spot, 0.5, network), true_vol(spot, 0.5, 0.22)
    print(f"at {spot:.0f} the network says {learnt:.3f}, and the truth is {true:.3f}")
