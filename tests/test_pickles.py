"""What users stored with any release opens, whole."""

import copy
import pickle
import pickletools
import subprocess
import sys
import typing

import jax
import pytest
import stored
from conftest import ROOT
from numpy.testing import assert_allclose, assert_array_equal
from oracles import black_scholes

import jaxtree as jt

RELEASES = sorted((ROOT / "tests" / "data" / "pickles").glob("*.pickle"))
MODELS = sorted((ROOT / "tests" / "data" / "models").glob("*.json"))


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    jax.tree.map(assert_array_equal, found, expected)


@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.stem)
def test_a_release_opens(path):
    found, expected = pickle.loads(path.read_bytes()), stored.inputs()
    for name in found.keys() & expected.keys():
        assert_same(found[name], expected[name])
    exact = black_scholes(-1, 100, 100, 1, 0.05, 0, 0.2)
    assert_allclose(jt.price(jt.Option("put", 100, 1), jt.Market(100, 0.05), found["auto"]), exact)
    assert_allclose(found["greeks"].price, exact)
    assert_allclose(found["fit"].tree.vol, found["implied vol"].vol, rtol=1e-6)
    assert_allclose(found["lattice"].terminal.probability, found["distribution"].probability)
    assert found["status"] is jt.Status.ABOVE_MAXIMUM
    assert found["chain fit"].fit.converged and found["risk"].failed.empty
    if "scenarios" in found:
        assert (
            found["scenarios"].tail.value_at_risk.iloc[0] == -found["scenarios"].scenarios.pnl.min()
        )
        smile = found["smile fit"]
        used = smile.quotes.query("status == 'ok'")
        assert_allclose(smile.model.tree.vol_at(used.strike, used.expiry), used.model_iv, atol=1e-6)
    if "explanation" in found:
        for fit in (found["surface fit"].model, found["market fit"].models["ACME"]):
            assert_allclose(fit.tree.vol_at(100, 0.5), 0.2, atol=0.01)
        report, explained = found["buckets"], found["explanation"]
        assert_allclose(report.vega_buckets.to_numpy().sum(), report.total.vega)
        assert_allclose(explained.by_underlying.pnl, explained.by_underlying.step_spot)

    again = pickletools.genops(pickle.dumps(found))
    assert not [word for _, word, _ in again if str(word).startswith("jaxtree.")]


@pytest.mark.parametrize("path", MODELS, ids=lambda path: path.stem)
def test_a_releases_saved_model_opens(path):
    model = jt.load_model(path)
    assert_same(model[:2], stored.models()[path.stem.partition("_")[2]])
    assert model.quote_date == "2026-01-05"


def test_they_open_in_a_process_that_has_not_imported_us():
    script = "import pickle, sys; print(len([pickle.load(open(p, 'rb')) for p in sys.argv[1:]]))"
    done = subprocess.run([sys.executable, "-c", script, *RELEASES], capture_output=True, text=True)
    assert int(done.stdout) == len(RELEASES) >= 3, done.stderr


def test_public_classes_go_by_their_public_names():
    for name in jt.__all__:
        if isinstance(thing := getattr(jt, name), type):
            assert (thing.__module__, thing.__qualname__) == ("jaxtree", name)
            typing.get_type_hints(thing)
    for thing in stored.inputs().values():
        assert_same(pickle.loads(pickle.dumps(thing)), copy.deepcopy(thing))
