"""What one tile would do on an H100, by its compiler's counts, and an estimate of its time.

The estimate is not a measurement. A kernel is taken to move three times the bytes that it writes,
at 70% of the card's bandwidth, and to take 5 microseconds to launch; a wait on the host takes 20.
Its arithmetic runs at 70% of the card's 17 million million float64 instructions a second. The
estimate is a range: from all of that overlapping the memory's traffic, to none.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from gpu_compile import Cost, compile_for_h100, costs_of

import jaxtree as jt
from jaxtree.calibration.splines._programs import AT_ONCE, fit_batch, inputs_of
from jaxtree.methods.dated._resolution import need_throughout, need_until
from jaxtree.methods.dated._steps import run_lengths
from jaxtree.methods.dated.rules._calls import CallOrPut
from jaxtree.runtime._loops import Looping, traced_as
from jaxtree.runtime._plan import Route, take_apart
from jaxtree.verbs._greeks import greeks_plan
from jaxtree.verbs._pricing import book_of, price_plan

TILE, SMALL = 65_536, 4096
BANDWIDTH, ARITHMETIC, LAUNCH, WAIT = 0.7 * 3.35e12, 0.7 * 17e12, 5e-6, 20e-6
PUT, MARKET = jt.Option("put", 100, 1, "american"), jt.Market(100, 0.05)
QUARTERLY = jt.Market(100, 0.05, 0, jt.Dividends(np.arange(10) / 4 + 0.1, np.full(10, 0.75)))


def route_of(book: Any, method: str, plan: Any = price_plan) -> Route:
    """The first that a method of this name has."""
    method = method.split(",")[0]
    return next(r for r in plan(book).routes if r.kernel.arguments[0].method.name == method)


def one_tile(
    book: Any, route: Route, tile: int = TILE, passes: Sequence[int] = (-1,), may_spill: bool = True
) -> tuple[Cost, int]:
    """The counts, and the bytes of scratch."""
    layout = take_apart(book)[0].layout

    def kernel(columns: jax.Array) -> jax.Array:
        with traced_as(Looping.FIXED):
            return route.kernel(layout.batch(layout.split_columns(columns)))

    columns = np.ones((layout.columns, tile), jax.numpy.result_type(float))
    compiled = compile_for_h100(kernel, columns, may_spill=may_spill)
    return costs_of(compiled, passes)[0], compiled.memory_analysis().temp_size_in_bytes


GREEKS = functools.partial(greeks_plan, extras=())
JOBS = {
    "Plain American": (MARKET, jt.Auto(0.2), "ExerciseBoundary", price_plan),
    "The same, with Greeks": (MARKET, jt.Auto(0.2), "ExerciseBoundary", GREEKS),
    "Ten dividends": (QUARTERLY, jt.Auto(0.2), "CallOrPut", price_plan),
    "The same, at its finest": (QUARTERLY, jt.Auto(0.2), "CallOrPut", price_plan),
    "`CRR`, 512 steps": (MARKET, jt.CRR(0.2), "EvenLattice", price_plan),
    "`CRR`, with Greeks": (MARKET, jt.CRR(0.2), "EvenLattice", GREEKS),
    "`LeisenReimer`, 511 steps": (MARKET, jt.LeisenReimer(0.2, 511), "EvenLattice", price_plan),
    "`Trinomial`, 512 steps": (MARKET, jt.Trinomial(0.2), "EvenLattice", price_plan),
}


def runs_of_segments(finest: bool = False) -> list[int]:
    """Which run of steps each segment takes, for a put of 2.5 years with ten dividends.

    Or else for the `finest` contract that could share its tile, with 160 * length / end steps.
    """
    book = book_of(jt.Option("put", 100, 2.5, "american"), QUARTERLY, jt.Auto(0.2))
    contract = CallOrPut.of(jax.tree.map(jax.numpy.asarray, book))
    ends = np.append(QUARTERLY.dividends.times, 2.5)
    needs = [max(need_throughout(contract), need_until(contract, end), finest) for end in ends]
    steps = 160 * np.array(needs, float) * np.diff(ends, prepend=0) / ends
    return np.searchsorted(run_lengths(192), steps).tolist()


def counts(job: str, may_spill: bool = True) -> Cost:
    """For one tile."""
    market, tree, method, plan = JOBS[job]
    route = route_of(book := book_of(PUT, market, tree), method, plan)
    return one_tile(book, route, TILE, runs_of_segments("finest" in job), may_spill)[0]


def surface_fit() -> tuple[Cost, Cost, int]:
    """For a batch of names, with one round to an expiry: all, an expiry's part, and the memory."""
    leaves, structure = jax.tree.flatten(inputs_of((AT_ONCE, 64, 128)))

    def fit(*numbers: jax.Array) -> object:
        return fit_batch(Looping.FIXED, *jax.tree.unflatten(structure, numbers))

    compiled = compile_for_h100(fit, *leaves)
    whole, *_, expiry = costs_of(compiled)
    return whole, expiry, compiled.memory_analysis().temp_size_in_bytes


def estimate(cost: Cost, contracts: int) -> str:
    """Nanoseconds a contract, in a tile of so many. Only the launches and waits are shared."""
    own = 3 * cost.written / BANDWIDTH / TILE, cost.operations / ARITHMETIC / TILE
    shared = (cost.launches * LAUNCH + cost.waits * WAIT) / contracts
    return " to ".join(f"{1e9 * (time + shared):,.0f}" for time in (max(own), sum(own)))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print("| Job | Launches | Waits | kB | Thousand operations | ns among 65,536 | among 4,096 |")
    for name in JOBS:
        cost = counts(name)
        sizes = " | ".join(f"{x / TILE / 1e3:,.1f}" for x in (cost.written, cost.operations))
        times = " | ".join(estimate(cost, size) for size in (TILE, SMALL))
        print(f"| {name} | {cost.launches:,} | {cost.waits} | {sizes} | {times} |", flush=True)
    whole, expiry, memory = surface_fit()
    for name, cost in {
        f"{AT_ONCE} surfaces, in {memory / 1e6:.0f} MB": whole,
        "An expiry": expiry,
    }.items():
        print(f"{name}: {cost.launches:,} launches and {cost.waits} waits")
