"""The staged engine, which a GPU runs: it holds few methods, and gives the host's numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtree as jt
from jaxtree.runtime._loops import Looping, stored, traced_as

STRIKES = np.linspace(80, 120, 9)
PUTS, PAID = jt.Option("put", STRIKES, 1, "american"), jt.Dividends([0.3, 0.8], [1, 1])
SURFACE = jt.LocalVol([1], [90, 110], [[0.25, 0.2]])


def loops(option, market, tree):
    """In the staged price, with the rates and the tree as its arguments."""

    def price(rate, tree):
        return jt.price(option, market._with(rate=rate, dividend_yield=rate / 2), tree)

    with jt.use_devices(plan="cpu"):
        return jax.jit(price).lower(0.05, tree).as_text().count("stablehlo.while")


@pytest.mark.slow
def test_only_what_may_be_needed_is_staged():
    paying, mixed = jt.Market(100, 0, 0, PAID), jt.Option("put", 100, [0.1, 1], "american")
    plain = loops(PUTS, jt.Market(100, 0), jt.Auto(0.2))
    assert loops(PUTS, jt.Market(100, 0), jt.Auto(0.2, fallback=False)) < 0.65 * plain
    dated = loops(PUTS, paying, jt.Auto(0.2))
    assert loops(mixed, paying, jt.Auto(0.2)) > dated + plain / 2
    assert dated < 2.2 * loops(PUTS, paying, jt.Auto(0.2, fallback=False))


def test_without_the_fallback_a_hard_contract_fails_as_a_bad_one():
    # Usual; long-lived; and with two exercise boundaries.
    puts = jt.Option("put", 100, [1, 30, 3], "american")
    market = jt.Market(100, [0.05, 0.05, -0.01], [0, 0, -0.02])
    lean = jt.Auto(0.3, fallback=False)
    found = jt.price(puts, market, lean, errors="nan")
    assert found[0] == jt.price(puts, market, jt.Auto(0.3))[0] and np.isnan(found[1:]).all()
    with pytest.raises(ValueError, match=r"index 1.*leave out fallback=False"):
        jt.price(puts, market, lean)


@pytest.mark.slow
@pytest.mark.parametrize("tree", [jt.Auto(1.2), SURFACE], ids=["auto", "local vol"])
def test_every_size_of_dated_lattice_is_staged(tree):
    puts, market = jt.Option("put", 100, [1, 8, 25], "american"), jt.Market(100, 0.1, 0, PAID)
    expected = jt.price(puts, market, tree)
    with jt.use_devices(plan="cpu"):
        found = jax.jit(lambda tree: jt.price(puts, market, tree))(tree)
    assert_allclose(found, expected, rtol=1e-9)
    lean = jt.price(puts, market, tree._with(fallback=False), errors="nan")
    assert np.isclose(lean[0], expected[0], rtol=1e-13, atol=0) and np.isnan(lean[1:]).all()


def test_a_model_is_saved_without_it(tmp_path):
    jt.save_model(tmp_path / "model.json", jt.Auto(0.2, fallback=False), jt.Market(100, 0.05))
    assert "fallback" not in (tmp_path / "model.json").read_text()


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


def slopes(option, market, tree):
    return jax.value_and_grad(lambda *x: jt.price(option, *x).sum(), (0, 1))(market, tree)


def vols(option, market, tree):
    return jt.implied_vol(np.maximum(STRIKES - 100, 0) + 3, option, market, tree)


@pytest.mark.parametrize(
    ("verb", "market", "tree"),
    [
        (vols, jt.Market(100, 0.05), jt.CRR(0.2, 8)),
        slow(jt.price, jt.Market(100, [[0.05], [-0.01], [0.9]], -0.02), jt.Auto(0.2)),
        slow(slopes, jt.Market(100, 0.05), jt.Auto(0.2, fallback=False)),
        slow(jt.greeks, jt.Market(100, 0.05, 0, PAID), jt.Auto(0.2, fallback=False)),
    ],
)
def test_the_staged_program_gives_what_the_host_does(verb, market, tree):
    with jt.use_devices(plan="cpu"):
        lowered = jax.jit(lambda *x: verb(PUTS, *x)).lower(market, tree)
    assert "callback" not in lowered.as_text()
    found, expected = lowered.compile()(market, tree), verb(PUTS, market, tree)
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-8, atol=1e-10), found, expected)


def test_stored_keeps_xla_from_computing_a_value_for_each_reader():
    def copies(keep):
        def two_readers(x):
            value = keep(jnp.floor(x * x + 1))
            return value[1:] + 2, value[:-2] * 3

        with traced_as(Looping.AS_NEEDED):
            return jax.jit(two_readers).lower(np.ones(64)).compile().as_text().count(" floor(")

    assert (copies(stored), copies(lambda value: value)) == (1, 2)


def test_stored_keeps_a_result_from_overwriting_its_operand():
    """In place, LLVM's check for an overlap fails, and the loop is not vectorised."""

    def two_steps(x):
        return stored(jnp.floor(stored(3 * x) + 1))

    with traced_as(Looping.AS_NEEDED):
        text = jax.jit(two_steps).lower(np.ones(64)).compile().as_text()
    assert text.count("= f64[1,64]{1,0} fusion(") == 2
