"""What one tile would do on an H100, by its compiler's counts, and an estimate of its time.

The estimate is not a measurement. A kernel is taken to move three times the bytes that it writes,
at 70% of the card's bandwidth, and to take 5 microseconds to launch; a wait on the host takes 20.
Arithmetic is left out, so it is kindest to the exercise boundary, which has the most for its bytes.
"""

import functools
from typing import Any

import jax
import numpy as np
from gpu_compile import Cost, compile_for_h100, costs_of

import jaxtree as jt
from jaxtree.runtime._loops import Looping, traced_as
from jaxtree.runtime._plan import Route, take_apart
from jaxtree.verbs._greeks import greeks_plan
from jaxtree.verbs._pricing import book_of, price_plan

TILE, RUNS = 65_536, (32, 64, 192)
BANDWIDTH, LAUNCH, WAIT = 0.7 * 3.35e12, 5e-6, 20e-6
PUT, MARKET = jt.Option("put", 100, 1, "american"), jt.Market(100, 0.05)
QUARTERLY = jt.Market(100, 0.05, 0, jt.Dividends(np.arange(10) / 4 + 0.1, np.full(10, 0.75)))


def route_of(book: Any, method: str, plan: Any = price_plan) -> Route:
    """The first that a method of this name has."""
    return next(r for r in plan(book).routes if r.kernel.arguments[0].method.name == method)


def one_tile(book: Any, route: Route, tile: int = TILE) -> tuple[Cost, int]:
    """The counts, and the bytes of scratch."""
    layout = take_apart(book)[0].layout

    def kernel(columns: jax.Array) -> jax.Array:
        with traced_as(Looping.FIXED):
            return route.kernel(layout.batch(layout.split_columns(columns)))

    compiled = compile_for_h100(
        kernel, np.ones((layout.columns, tile), jax.numpy.result_type(float))
    )
    return costs_of(compiled)[0], compiled.memory_analysis().temp_size_in_bytes


GREEKS = functools.partial(greeks_plan, extras=())
JOBS = {
    "Plain American": (MARKET, jt.Auto(0.2), "ExerciseBoundary", price_plan),
    "The same, with Greeks": (MARKET, jt.Auto(0.2), "ExerciseBoundary", GREEKS),
    "Ten dividends": (QUARTERLY, jt.Auto(0.2), "CallOrPut", price_plan),
    "`CRR`, 512 steps": (MARKET, jt.CRR(0.2), "EvenLattice", price_plan),
}


def _every_segment(one: Cost) -> Cost:
    """The compiler's count is of one pass of the loop over segments, on its longest run of steps.

    A life of ten quarterly dividends has eleven, of 160 * length / end steps each.
    """
    ends = np.append(QUARTERLY.dividends.times, 2.5)
    steps = 160 * np.diff(ends, prepend=0) / ends
    runs = np.array(RUNS)[np.searchsorted(RUNS, steps)]
    unrun = np.sum(RUNS[-1] - runs)
    launches = len(ends) * one.launches - unrun
    return Cost(int(launches), one.written * launches / one.launches, 2 * len(ends) + 1)


def counts(job: str) -> tuple[Cost, tuple[int, int]]:
    """For one tile; and its scratch, as compiled and as planned."""
    market, tree, method, plan = JOBS[job]
    route = route_of(book := book_of(PUT, market, tree), method, plan)
    cost, scratch = one_tile(book, route)
    return _every_segment(cost) if market is QUARTERLY else cost, (
        scratch,
        8 * route.footprint * TILE,
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print("| Job | Launches | Waits | Written, kB | Scratch, kB | Planned, kB | Estimate, ns |")
    for name in JOBS:
        (launches, written, waits), scratch = counts(name)
        took = 3 * written / BANDWIDTH + launches * LAUNCH + waits * WAIT
        sizes = " | ".join(f"{x / TILE / 1e3:.3g}" for x in (written, *scratch))
        print(
            f"| {name} | {launches:,} | {waits} | {sizes} | {took / TILE * 1e9:.0f} |", flush=True
        )
