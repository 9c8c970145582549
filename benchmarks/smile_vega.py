"""An autocallable on SPX 2019: its price on the fitted surface, and its vega to every quote.

python benchmarks/smile_vega.py ../shared/chains

It runs twice, the second time on the first's cache. Times are CPU seconds.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import jax
import numpy as np

import jaxtree as jt


def timed(job):
    start = time.process_time()
    jax.block_until_ready(job())
    return time.process_time() - start


def jobs_on(path, **given):
    found = jt.calibrate_chain(chain := jt.read_chain(path, **given))
    (surface, market, *_), spot = found.model, found.model.market.spot
    note = jt.Autocallable(spot, 2, np.arange(1, 9) / 4, spot, 1.5, 0.7 * spot, 0.6 * spot)
    return {
        "fit": lambda: jt.calibrate_chain(chain).fit.mse,
        "price": lambda: jt.price(note, market, surface),
        "vega": lambda: found.quote_vega(note).to_numpy(),
    }


def measure(folder):
    warnings.simplefilter("ignore", jt.JaxtreeWarning)
    jobs = jobs_on(folder / "spx_cboe_2019-11-08.csv", quote_date="2019-11-08")
    print(f"  first price {timed(jobs['price']):.1f}, first vega {timed(jobs['vega']):.1f}")
    print(f"  memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB")
    warm = {name: min(timed(job) for _ in range(3)) for name, job in jobs.items()}
    print("  warm:", ", ".join(f"{name} {seconds:.3f}" for name, seconds in warm.items()))
    print(f"  the vega is {warm['vega'] / (warm['fit'] + warm['price']):.1f} fits and prices")
    other = jobs_on(folder / "spx_cboe_2011-01-24.csv")
    print(f"  first price on another chain {timed(other['price']):.2f}", flush=True)


if __name__ == "__main__":
    if len(sys.argv) > 2:
        measure(Path(sys.argv[1]))
    else:
        with tempfile.TemporaryDirectory() as cache:
            for title in ("With no cache", "In a second process"):
                print(title, flush=True)
                command = [sys.executable, __file__, sys.argv[1], "measure"]
                subprocess.run(command, env=os.environ | {"XDG_CACHE_HOME": cache}, check=True)
