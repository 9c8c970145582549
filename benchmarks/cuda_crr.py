"""An American CRR written by hand for CUDA: the peer that ours should match on the same card.

One block takes one contract, and keeps its nodes in shared memory, so a whole book is one launch.
Run it on a machine with a card and `numba-cuda`, to time it in turn with `jt.CRR`.
"""

import functools
import math
import os

import numpy as np
from numba import cuda

THREADS = 128


@functools.cache
def _kernel(steps, real):
    nodes, spots = steps + 1, 2 * steps + 1

    @cuda.jit
    def induct(terms, prices):
        contract, first, stride = cuda.blockIdx.x, cuda.threadIdx.x, cuda.blockDim.x
        sign, spot, strike = terms[contract, 0], terms[contract, 1], terms[contract, 2]
        jump, up, down = terms[contract, 3], terms[contract, 4], terms[contract, 5]
        pays = cuda.shared.array(spots, real)  # the simulator tells these apart by their lines
        values = cuda.shared.array((2, nodes), real)
        for node in range(first, spots, stride):
            pays[node] = max(sign * (spot * math.exp(real(node - steps) * jump) - strike), real(0))
        cuda.syncthreads()
        for node in range(first, nodes, stride):
            values[0, node] = pays[2 * node]
        for back in range(1, nodes):
            cuda.syncthreads()
            now, later = back & 1, 1 - (back & 1)
            for node in range(first, nodes - back, stride):
                held = up * values[later, node + 1] + down * values[later, node]
                values[now, node] = max(held, pays[2 * node + back])
        if first == 0:
            prices[contract] = values[steps & 1, 0]

    return induct


def prepared(sign, spot, strike, expiry, rate, dividend_yield, vol, steps, real, threads=THREADS):
    """A call that prices these contracts, from terms that are already on the card."""
    dt = expiry / steps
    jump, discount = vol * np.sqrt(dt), np.exp(-rate * dt)
    chance = np.expm1((rate - dividend_yield) * dt + jump) / np.expm1(2 * jump)
    terms = sign, spot, strike, jump, discount * chance, discount * (1 - chance)
    placed = cuda.to_device(np.column_stack(terms).astype(real))
    prices = cuda.device_array(len(spot), real)

    def run():
        _kernel(steps, real)[len(spot), threads](placed, prices)
        cuda.synchronize()
        return prices

    return run


if __name__ == "__main__":
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the two share the card
    import jax
    from timing import race

    import jaxtree as jt
    from jaxtree.verbs._timing import random_book

    for real in (np.float32, np.float64):
        for count in (4096, 65_536):
            option, market, vols = random_book(count)
            terms = option.strike, option.expiry, market.rate, market.dividend_yield, vols
            peer = prepared(np.where(option.kind == "call", 1, -1), market.spot, *terms, 512, real)
            with jax.enable_x64(real is np.float64):
                inputs = jax.device_put((option, market, jt.CRR(vols, 512)))
                ours = functools.partial(jax.jit(jt.price), *inputs)
                found = race({"ours": ours, "peer": peer}, 9)
                gap = np.abs(np.asarray(ours()) - peer().copy_to_host()).max()
            print(
                f"{real.__name__}, {count:,}: {1e9 * found['ours'].median / count:.0f} ns, or "
                f"{found['ours'].over(found['peer']):.2f} of the peer's; prices within {gap:.0e}"
            )
