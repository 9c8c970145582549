"""Everything compiles for an H100, within budgets on what it would do. `.ci/run` sets these up."""

import sys

import jax
import numpy as np
import pytest
from conftest import ROOT

import jaxtree as jt
from jaxtree.runtime._derivatives import with_partials
from jaxtree.runtime._plan import take_apart
from jaxtree.verbs._pricing import book_of, price_plan
from jaxtree.verbs._samples import samples

sys.path.insert(0, str(ROOT / "benchmarks"))
import gpu
from gpu import PUT, QUARTERLY
from gpu_compile import compile_for_h100, costs_of

pytestmark = pytest.mark.gpu
METHODS = samples()
BARRED = METHODS["BarrierFormula"][0]


def gradient_plan(book):
    shaped = take_apart(book)[0]
    places = tuple(
        place
        for place, leaf in enumerate(shaped.about)
        if leaf.name in ("spot", "rate", "vol", "vols", "amounts", "variance")
    )
    return with_partials(
        price_plan(book), places, sum(int(np.prod(shaped.layout.shapes[p])) for p in places)
    )


def route_by(plan, book, method):
    index = price_plan(book).routes.index(gpu.route_of(book, method))
    return plan(book).routes[index]


# A gradient takes the same tangents as the Greeks, so the largest kernels do only one of the two.
BY_GRADIENT = "ExerciseBoundary CallOrPut BarrierOrPayoff OptionOnOption ConvertibleBond HestonGrid"
BY_PRICE = {"BarrierOrPayoff", "OptionOnOption", "ConvertibleBond", "EarlyLookback"}
# Likewise those that put a rule or a step of the others on the same walk.
BY_PRICE |= {x for x in METHODS if "," in x or x.endswith(("ByRules", "Mesh"))}


@pytest.mark.parametrize(
    ("method", "plan", "double"),
    [
        pytest.param(x, price_plan if x in BY_PRICE else gpu.GREEKS, True, id=f"float64-{x}")
        for x in METHODS
    ]
    + [pytest.param(x, gradient_plan, False, id=f"grad-float32-{x}") for x in BY_GRADIENT.split()],
)
def test_each_method_compiles_within_its_footprint(method, plan, double):
    with jax.enable_x64(double):
        route = route_by(plan, book := book_of(*METHODS[method]), method)
        assert gpu.one_tile(book, route, 1024)[1] <= 8 * route.footprint * 1024


def test_a_barrier_on_local_vol_compiles():
    book = book_of(BARRED, QUARTERLY, jt.LocalVol([0.5, 1], [90, 110], np.full((2, 2), 0.2)))
    route = gpu.route_of(book, "BarrierOrPayoff")
    assert gpu.one_tile(book, route, 1024)[1] <= 8 * route.footprint * 1024


VERBS = {
    "price": jt.price,
    "greeks": lambda *inputs: jt.greeks(*inputs)[:6],
    "implied_vol": lambda *inputs: jt.implied_vol(5.0, *inputs),
    "grad": jax.grad(lambda *inputs: jt.price(*inputs).sum(), (1, 2)),
}


@pytest.mark.parametrize(
    ("verb", "double"),
    [
        ("price", False),
        ("greeks", False),
        ("grad", True),
        ("implied_vol", False),
        ("implied_vol", True),
    ],
)
def test_each_verb_compiles_whole(verb, double):
    """Greeks and gradients are in the precision that the test of each method leaves out."""

    def job(spot, vol):
        with jt.use_devices(plan="accelerator"):
            return VERBS[verb](PUT, jt.Market(spot, 0.05), jt.Auto(vol))

    with jax.enable_x64(double):
        compiled = compile_for_h100(job, *[np.ones(gpu.TILE, jax.numpy.result_type(float))] * 2)
    assert compiled.memory_analysis().temp_size_in_bytes < 2e9
    assert verb == "implied_vol" or all(loop.waits == 0 for loop in costs_of(compiled)[1:])


def test_the_budgets_of_auto():
    plain, listed = gpu.counts("Plain American"), gpu.counts("Ten dividends")
    assert plain.launches <= 100 and plain.waits == 0
    assert listed.launches <= 1200 and listed.written <= 550e3 * gpu.TILE and listed.waits <= 30


@pytest.mark.parametrize("job", ["`CRR`, 512 steps", "`LeisenReimer`, 511 steps"])
def test_the_budget_of_a_binomial_tree(job):
    cost = gpu.counts(job, may_spill=False)
    assert cost.launches <= 120 and cost.written <= 90e3 * gpu.TILE and cost.waits == 0
    if "CRR" in job:
        assert gpu.counts("`CRR`, with Greeks").written <= 4 * cost.written


def test_the_budget_of_a_batch_of_surfaces():
    _, expiry, memory = gpu.surface_fit()
    assert expiry.launches <= 130 and expiry.waits <= 6 and memory < 1e8
