"""One first call under `jit`, on 100 American puts in float32, for `startup.py --against`.

Usage: first_call.py grad|greeks|iv plain|dividends|schedule|local cpu|h100 [lean]

Vol, rate and yield are the function's arguments. The four dividends are its constants, except in
`schedule`. `local` has them too, on a 3 x 9 local vol. `lean` is `fallback=False`.
"""

import json
import resource
import sys
import time

import jax
import jax.extend
import numpy as np

import jaxtree as jt

verb, case, compiler, *lean = sys.argv[1:]
STRIKES, TIMES = np.linspace(80, 120, 100), np.float32([0.1, 0.35, 0.6, 0.85])
PUTS = jt.Option("put", STRIKES, np.linspace(0.2, 1.5, 100), "american")
SETTINGS = {"fallback": False} if lean else {}


def inputs(vol, rate, dividend_yield, times):
    paid = jt.Dividends(times if case == "schedule" else TIMES, [0.5] * 4)
    market = jt.Market(100.0, rate, dividend_yield, None if case == "plain" else paid)
    if case == "local":
        return PUTS, market, jt.LocalVol([0.5, 1, 1.5], np.linspace(60, 140, 9), vol, **SETTINGS)
    return PUTS, market, jt.Auto(vol, **SETTINGS)


def equations(jaxpr, seen):
    """A function that is called twice counts once."""
    if id(jaxpr) in seen:
        return 0
    seen.add(id(jaxpr))
    return len(jaxpr.eqns) + sum(equations(j, seen) for j in jax.extend.core.subjaxprs(jaxpr))


function = {
    "grad": jax.value_and_grad(lambda *x: jt.price(*inputs(*x)).sum(), (0, 1, 2)),
    "greeks": lambda *x: jt.greeks(*inputs(*x)),
    "iv": lambda *x: jt.implied_vol(np.maximum(STRIKES - 100, 0) + 4, *inputs(*x)),
}[verb]
vols = np.full((3, 9) if case == "local" else 100, 0.25, np.float32)
point, found = (vols, np.float32(0.04), np.float32(0.01), TIMES), {}
start = time.perf_counter()
if compiler == "h100":
    from gpu_compile import compile_for_h100

    with jt.use_devices(plan="accelerator"):
        code = compile_for_h100(function, *point)
    found["seconds"] = round(time.perf_counter() - start, 1)
else:
    code = (traced := jax.jit(function).trace(*point)).lower().compile()
    jax.block_until_ready(code(*point))
    found["seconds"] = round((then := time.perf_counter()) - start, 1)
    jax.block_until_ready(code(*point))
    found["warm ms"] = round(1e3 * (time.perf_counter() - then), 1)
    found["equations"] = equations(traced.jaxpr.jaxpr, set())
found["GB"] = round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20, 2)
print(json.dumps(found | {"loops": code.as_text().count(" while(")}))
