"""What each trick of the tuned path buys: CRR at 512 steps, with one of them taken out."""

import contextlib
import os
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from timing import race

import jaxtree as jt
from jaxtree.methods import _rollback, _routing
from jaxtree.methods.named import _tuned
from jaxtree.runtime import _host, _program
from jaxtree.verbs._timing import random_book

jax.config.update("jax_enable_x64", True)
os.environ["JAXTREE_CACHE"] = "0"  # the cache knows nothing of the patches
OPTION, MARKET, VOLS = random_book(4096)


def exponentials(start: jax.Array, pace: jax.Array, count: int) -> jax.Array:
    return jnp.exp(start + pace * np.arange(float(count))[:, None])


WITHOUT = {
    "nothing": [],
    "threads": [mock.patch.dict(os.environ, JAXTREE_THREADS="1")],
    "small tiles": [mock.patch.object(_tuned.EvenLattice, "tile", 512)],
    "two buffers": [mock.patch.object(_rollback, "on_accelerator", lambda: True)],
    "the band": [mock.patch.object(_tuned, "_DEVIATIONS", 25.0)],
    "products for exp": [mock.patch.object(_tuned, "powers", exponentials)],
}


def entry(patches: list) -> object:
    """A pricing with these patches, and with compiled programs of its own."""
    programs: dict = {}

    def program(*key: object) -> object:
        if key not in programs:
            programs[key] = _program.Program(*key)
        return programs[key]

    def price() -> jax.Array:
        with contextlib.ExitStack() as stack:
            for patch in [*patches, mock.patch.object(_host, "program", program)]:
                stack.enter_context(patch)
            _routing.plan.cache_clear()
            return jt.price(OPTION, MARKET, jt.CRR(VOLS, 512))

    return price


if __name__ == "__main__":
    entries = {name: entry(patches) for name, patches in WITHOUT.items()}
    timings = race(entries, 5)
    for name, timing in timings.items():
        print(f"without {name}: {timing.over(timings['nothing']):.2f} times the time")
