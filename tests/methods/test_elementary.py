"""Our logarithm and normal law against NumPy's and SciPy's."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtr

from jaxtree.methods._special import log, log1p, normal_cdf


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_to_rounding(dtype):
    eps, sizes = np.finfo(dtype).eps, np.geomspace(1e-30, 1e30, 20_001).astype(dtype)
    assert_allclose(jax.jit(log)(sizes), np.log(sizes.astype(float)), rtol=4 * eps)
    excess = np.append(sizes, -sizes[sizes < 0.99])
    assert_allclose(jax.jit(log1p)(excess), np.log1p(excess.astype(float)), rtol=4 * eps)
    scores = np.linspace(-12, 8, 2001).astype(dtype)
    assert_allclose(jax.jit(normal_cdf)(scores), ndtr(scores.astype(float)), rtol=200 * eps)
    edges = np.array([0, -1, np.inf, np.nan], dtype)
    assert_array_equal(jax.jit(log)(edges), [-np.inf, np.nan, np.inf, np.nan])
