"""Negative rates, the first call in a second process, and CRR's compilation against a plain scan.

Usage: python corners.py [negative] [second] [scan]
"""

import os
import subprocess
import sys
import tempfile
import time

import jax
import jax.numpy as jnp
import numpy as np
from timing import race

import jaxtree as jt

GREEKS = """
import time, jaxtree as jt
market = jt.Market(100, 0.05, dividends=jt.Dividends([0.3], [1.0]))
puts = jt.Option("put", [95, 100], 1, "american")
start = time.perf_counter()
jt.greeks(puts, market, jt.Auto(0.2)).delta.block_until_ready()
print(time.perf_counter() - start)
"""


def negative() -> None:
    def book(lowest: float) -> tuple:
        draw, count = np.random.default_rng(0), 20_000
        kinds, expiry = draw.choice(["call", "put"], count), draw.uniform(0.05, 3, count)
        rates = draw.uniform(lowest, 0.08, count), draw.uniform(2 * lowest, 0.06, count)
        market, vols = (
            jt.Market(draw.uniform(70, 130, count), *rates),
            draw.uniform(0.1, 0.6, count),
        )
        return jt.Option(kinds, 100.0, expiry, "american"), market, jt.Auto(vols)

    with jax.enable_x64(True):
        usual, below = book(0.0), book(-0.01)
        found = race({"usual": lambda: jt.greeks(*usual), "below": lambda: jt.greeks(*below)}, 9)
    print(f"negative rates, over none: {found['below'].over(found['usual']):.2f}")


def second() -> None:
    with tempfile.TemporaryDirectory() as folder:
        command, settings = [sys.executable, "-c", GREEKS], os.environ | {"XDG_CACHE_HOME": folder}
        first, again = (float(subprocess.check_output(command, env=settings)) for _ in range(2))
    print(f"Greeks with a dividend: {first:.1f} s, then {again:.2f} s, or {again / first:.3f}")


def scan() -> None:
    strikes, steps = np.linspace(80, 120, 100, dtype=np.float32), 200

    def by_hand(strike, vol, rate, carry):
        move, places = vol / steps**0.5, 2 * jnp.arange(steps + 1)
        up = (jnp.exp((rate - carry) / steps) - jnp.exp(-move)) / (2 * jnp.sinh(move))

        def back(values, level):
            held = jnp.exp(-rate / steps) * (up * jnp.roll(values, -1) + (1 - up) * values)
            return jnp.maximum(held, strike - 100 * jnp.exp(move * (places - level))), None

        last = jnp.maximum(strike - 100 * jnp.exp(move * (places - steps)), 0)
        return jax.lax.scan(back, last, jnp.arange(steps)[::-1])[0][0]

    def ours(vols, rate, carry):
        puts = jt.Option("put", strikes, 1.0, "american")
        return jt.price(puts, jt.Market(100.0, rate, carry), jt.CRR(vols, steps)).sum()

    def plain(*inputs):
        return jax.vmap(by_hand, (0, 0, None, None))(strikes, *inputs).sum()

    def seconds(function) -> float:
        start = time.process_time()
        jax.jit(jax.value_and_grad(function, (0, 1, 2)))(np.full(100, 0.25), 0.04, 0.01)
        return time.process_time() - start

    jax.jit(jnp.sin)(1.0)
    theirs, own = seconds(plain), seconds(ours)
    print(f"jit(grad) of CRR 200: {own:.1f} s of CPU, or {own / theirs:.1f} times a plain scan's")


if __name__ == "__main__":
    for name in sys.argv[1:] or ("negative", "second", "scan"):
        {"negative": negative, "second": second, "scan": scan}[name]()
