"""How many shares hedge a put, by three models that fit the same chain?"""

import jax

import jaxtree as jt

jax.config.update("jax_enable_x64", True)
chain = jt.read_chain("examples/chain.csv")
put = jt.Option("put", strike=[90, 100, 110], expiry=chain.expiry.max())

# SVI gives each option its own Black-Scholes vol, which stays put when spot moves. Local vol rises
# as spot falls, so a put needs more shares. Under Heston the smile slides along with spot: fewer.
for title, name in {"Black-Scholes": "svi", "Local vol": "local-vol", "Heston": "heston"}.items():
    model = jt.calibrate_chain(chain, name).model
    found = jt.greeks(put, model.market, model.tree)
    print(
        f"{title:14} at the money {found.price[1]:.2f}; deltas", *(f"{x:.3f}" for x in found.delta)
    )
