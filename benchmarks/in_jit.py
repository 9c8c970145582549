"""A book inside the user's `jit` and outside it; and what an estimate of error costs."""

import statistics
import time

import jax
import numpy as np

import jaxtree as jt
from jaxtree.verbs._timing import random_book


def seconds(job) -> float:
    start = time.perf_counter()
    jax.block_until_ready(job())
    return time.perf_counter() - start


def ratio(job, base, rounds: int = 9) -> float:
    return statistics.median([seconds(job) / seconds(base) for _ in range(rounds + 1)][1:])


option, market, vols = random_book(50_000)


def prices(vols):
    return jt.price(option, market, jt.Auto(vols))


def outside():
    return prices(vols)


with jt.use_devices(plan="host"):
    hosted = jax.jit(prices)
    print(f"first call on the host: {seconds(lambda: hosted(vols)):.2f} s")
    second = jax.jit(lambda vols: prices(1.1 * vols).sum())
    print(f"that of a second function: {seconds(lambda: second(vols)):.2f} s")
    print(f"warm, against no jit: {ratio(lambda: hosted(vols), outside):.2f}")
staged = jax.jit(lambda vols: prices(vols))
print(f"staged, warm, against no jit: {ratio(lambda: staged(vols), outside):.2f}")

option, market, vols = random_book(4000)
paying = jt.Market(market.spot, market.rate, 0.0, jt.Dividends([0.1, 0.35, 0.6, 0.85], [0.5] * 4))
for name, inputs in {
    "Auto": (option, market, jt.Auto(vols)),
    "Auto, with dividends": (option, paying, jt.Auto(vols)),
    "LocalVol": (option, market, jt.LocalVol([1, 2], [80, 120], np.full((2, 2), 0.3))),
    "CRR": (option, market, jt.CRR(vols)),
}.items():
    cost = ratio(lambda x=inputs: jt.price_error(*x), lambda x=inputs: jt.price(*x), 3)
    print(f"price_error on {name}: {cost:.1f} prices", flush=True)
