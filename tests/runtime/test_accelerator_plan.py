"""The accelerator's plan, run here, gives the CPU's numbers."""

import jax
import numpy as np
import pytest
import sweeps
from conftest import contracts, random_frame
from numpy.testing import assert_allclose

import jaxtree as jt
from jaxtree.verbs._samples import samples

FRAME = random_frame(16, seed=3)


def on_both(work):
    with jt.use_devices(plan="accelerator"):
        fused = np.array(work())
    return fused, np.array(work())


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("tree", "settings", "double"),
    [
        (jt.JarrowRudd, {"steps": 75}, True),
        slow(jt.CRR, {"steps": 64}, True),
        slow(jt.Tian, {"steps": 134, "smooth": True}, True),
        slow(jt.CRR, {"steps": 512}, True),
        slow(jt.JarrowRudd, {"steps": 512}, False),
        slow(jt.LeisenReimer, {"steps": 255, "control_variate": True}, True),
        slow(jt.Trinomial, {"steps": 203}, True),
        slow(jt.LogTrinomial, {"steps": 256}, False),
    ],
)
def test_prices(tree, settings, double):
    inputs = (*contracts(FRAME), tree(FRAME.vol, **settings))
    with jax.enable_x64(double):
        assert_allclose(*on_both(lambda: jt.price(*inputs)), rtol=0, atol=1e-7 if double else 2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("double", [False, True])
def test_greeks(double):
    inputs = (*contracts(FRAME), jt.Tian(FRAME.vol, 67))
    with jax.enable_x64(double):
        found = on_both(lambda: jt.greeks(*inputs)[:6])
    assert_allclose(*found, rtol=1e-8 if double else 3e-3, atol=1e-8 if double else 3e-3)


def test_every_method_has_a_sample():
    on_several_shares = {"ExactMesh", "SteppedMesh"}  # which test_several_shares.py sweeps
    assert {name.split(",")[0] for name in samples()} == sweeps.method_names() | on_several_shares


@pytest.mark.slow
def test_each_sample_reaches_its_method():
    for name, inputs in samples().items():
        assert name.split(",")[0] in sweeps.methods_reached(inputs)
