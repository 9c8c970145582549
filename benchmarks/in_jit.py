"""`value_and_grad` of American puts inside the user's `jit`, against the same call outside it.

Each first call is a process of its own, in float32, with a cache that starts empty.
"""

import json
import os
import subprocess
import sys
import tempfile

import jax
import numpy as np
from timing import race

import jaxtree as jt
from jaxtree.runtime import _compiler
from jaxtree.verbs._timing import seconds

CASES = ("plain", "dividends", "local vol", "CRR 200")


def job(case: str, count: int, dtype=np.float32):
    """The function, and its arguments: the vols, the rate and the yield."""
    puts = jt.Option("put", np.linspace(80, 120, count), np.linspace(0.2, 1.5, count), "american")
    paid = jt.Dividends([0.1, 0.35, 0.6, 0.85], [0.5] * 4) if case in CASES[1:3] else None

    def total(vols, rate, dividend_yield):
        tree = jt.CRR(vols, 200) if case == "CRR 200" else jt.Auto(vols)
        if case == "local vol":
            tree = jt.LocalVol([0.5, 1, 1.5], np.linspace(60, 140, 9), vols)
        return jt.price(puts, jt.Market(100.0, rate, dividend_yield, paid), tree).sum()

    vols = np.full((3, 9) if case == "local vol" else count, 0.25, dtype)
    return jax.value_and_grad(total, (0, 1, 2)), (vols, dtype(0.04), dtype(0.01))


def first_call(case: str, where: str) -> None:
    function, point = job(case, 100)
    found = {"first": seconds(lambda: (jax.jit(function) if where == "jit" else function)(*point))}
    _compiler.watchers.append((ours := []).append)
    edited = jax.jit(lambda vols, *rest: function(1.01 * vols, *rest))
    found["edited"] = seconds(lambda: edited(*point)) if where == "jit" else None
    print(json.dumps(found | {"ours": len(ours) // 2}))


def in_a_process(case: str, where: str, cache: str) -> dict:
    environment = os.environ | {"XDG_CACHE_HOME": cache}
    return json.loads(
        subprocess.check_output([sys.executable, __file__, case, where], env=environment)
    )


def warm() -> None:
    bare = jax.jit(lambda x: jax.pure_callback(lambda y: y, jax.typeof(x), x))
    for dtype in (np.float32, np.float64):
        with jax.enable_x64(dtype is np.float64):
            function, point = job("plain", 5, dtype)
            inside = jax.jit(function)
            found = race({"ours": lambda: inside(*point), "bare": lambda: bare(point[0])}, 500)  # noqa: B023
            ours, ratio = found["ours"].median, found["ours"].over(found["bare"])
            print(f"{dtype.__name__}, 5 contracts: {1e3 * ours:.2f} ms, {ratio:.1f} bare callbacks")
            function, point = job("plain", 50_000, dtype)
            inside = jax.jit(function)
            found = race({"in": lambda: inside(*point), "out": lambda: function(*point)}, 15)  # noqa: B023
            print(f"{dtype.__name__}, 50,000: {found['in'].over(found['out']):.2f} of no jit")


if len(sys.argv) == 3:
    first_call(*sys.argv[1:])
else:
    warm()
    for case in CASES * ("warm" not in sys.argv):
        with tempfile.TemporaryDirectory() as one, tempfile.TemporaryDirectory() as other:
            outside = in_a_process(case, "no jit", other)["first"]
            inside, again = (in_a_process(case, "jit", one) for _ in range(2))
        print(
            f"{case}: {inside['first']:.1f} s, {inside['first'] / outside:.2f} of no jit; a second "
            f"process {again['first']:.1f} s, {again['first'] / inside['first']:.2f} of that; "
            f"edited {inside['edited']:.2f} s, compiling {inside['ours']} of ours",
            flush=True,
        )
