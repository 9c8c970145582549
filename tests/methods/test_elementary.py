"""Our logarithm, normal law and inverse of Black against NumPy's and SciPy's."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtr

from jaxtree.methods._special import inverse_of, log, log1p, normal_cdf, normal_tail
from jaxtree.methods.formulas._black import total_vol_of


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_to_rounding(dtype):
    eps, sizes = np.finfo(dtype).eps, np.geomspace(1e-30, 1e30, 20_001).astype(dtype)
    assert_allclose(jax.jit(log)(sizes), np.log(sizes.astype(float)), rtol=4 * eps)
    excess = np.append(sizes, -sizes[sizes < 0.99])
    assert_allclose(jax.jit(log1p)(excess), np.log1p(excess.astype(float)), rtol=4 * eps)
    scores = np.linspace(-12, 8, 2001).astype(dtype)
    assert_allclose(jax.jit(normal_cdf)(scores), ndtr(scores.astype(float)), rtol=200 * eps)
    assert_allclose(jax.jit(normal_tail)(-scores), ndtr(scores.astype(float)), rtol=200 * eps)
    edges = np.array([0, -1, np.inf, np.nan], dtype)
    assert_array_equal(jax.jit(log)(edges), [-np.inf, np.nan, np.inf, np.nan])


@pytest.mark.parametrize(
    ("ours", "jaxs"), [(inverse_of, lambda x: 1 / x), (normal_tail, jax.scipy.stats.norm.sf)]
)
def test_two_derivatives(ours, jaxs):
    points = np.linspace(-5, 5, 20)
    for _ in range(2):
        ours, jaxs = jax.grad(ours), jax.grad(jaxs)
        assert_allclose(jax.vmap(ours)(points), jax.vmap(jaxs)(points), rtol=1e-12)


@pytest.mark.parametrize(("dtype", "error"), [(np.float32, 2e-3), (np.float64, 1e-8)])
def test_blacks_inverse_in_numpy_and_in_jax(dtype, error):
    draw = np.random.default_rng(0)
    total_vol = np.exp(draw.uniform(np.log(0.005), np.log(3), 2000))
    k = total_vol * draw.uniform(-4, 4, 2000)
    call = ndtr(total_vol / 2 - k / total_vol) - np.exp(k) * ndtr(-total_vol / 2 - k / total_vol)
    value = call - np.maximum(1 - np.exp(k), 0)
    assert_allclose(total_vol_of(k, value), total_vol, rtol=1e-8)
    found = jax.jit(total_vol_of)(k.astype(dtype), value.astype(dtype))
    assert found.dtype == dtype
    assert_allclose(found, total_vol, rtol=error)
    assert np.isnan(total_vol_of(k, np.nan * value, total_vol)).all()
