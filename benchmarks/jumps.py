"""Americans under Merton's jumps: their error, and their cost in listed Americans."""

import time

import jax
import numpy as np

import jaxtree as jt

jax.config.update("jax_enable_x64", True)
COUNT, draw = 4096, np.random.default_rng(0)
spot, expiry, rate, carry, vol, *jumps = draw.uniform(
    [80, 0.1, 0, 0, 0.12, 0.1, -0.25, 0.05], [120, 2.5, 0.07, 0.04, 0.45, 3, 0.02, 0.25], (COUNT, 8)
).T
option = jt.Option(draw.choice(["call", "put"], COUNT), 100, expiry, "american")
paid = jt.Dividends(np.arange(0.1, 2.5, 0.25), np.full(10, 0.5))
JOBS = {
    "listed": (option, jt.Market(spot, rate, carry, paid), jt.Auto(vol)),
    "jumps": (option, jt.Market(spot, rate, carry), jt.Merton(vol, *jumps)),
}


def seconds(inputs):
    start = time.process_time()
    jt.price(*inputs).block_until_ready()
    return time.process_time() - start


listed, jumping = np.median([[seconds(x) for x in JOBS.values()] for _ in range(6)][1:], axis=0)
print(f"{1e6 * jumping / COUNT:.0f} µs of CPU each, or {jumping / listed:.1f} listed Americans")
errors = np.asarray(jt.price_error(*JOBS["jumps"]))
print(f"Estimated errors: RMS {np.sqrt(np.mean(errors**2)):.1e}, worst {errors.max():.1e}")
