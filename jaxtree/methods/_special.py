"""The logarithm and the normal law, as polynomials that XLA vectorises.

On a CPU its own take several times as long, and the quickest methods spend most of their time
there. Its logarithm in float32 is the exception.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import chebyshev

from jaxtree.core._pytree import Array

_SCALE = 4.0  # of the map from a score to (-1, 1]; it about minimises the degree needed
_DEGREES = {"float32": 10, "float64": 22}  # at which the normal law is good to rounding


def horner(coefficients: list[float], x: Array) -> Array:
    """In two chains, for the even and the odd powers, which a processor runs side by side."""
    square = x * x
    even, odd = (
        functools.reduce(lambda total, c: total * square + c, part[::-1])
        for part in (coefficients[::2], coefficients[1::2])
    )
    return even + x * odd


@jax.jit
def _log_of(x: Array, near_one: Array, excess: Array) -> Array:
    """log(2**k * m) = k log(2) + 2 artanh((m - 1) / (m + 1)), for m within a root of 2 of 1."""
    info = jnp.finfo(np.float64)
    bits = lax.bitcast_convert_type(x, np.int64)
    # The bits of k, added to those of a large power of two, read as that power plus k.
    offset = bits - np.array(0.5**0.5, x.dtype).view(np.int64) + (info.maxexp << info.nmant)
    shifted = lax.shift_right_logical(offset, np.int64(info.nmant))
    large = np.array(2.0**info.nmant, x.dtype)
    power = lax.bitcast_convert_type(shifted | large.view(np.int64), x.dtype) - (
        large + info.maxexp
    )
    mantissa = lax.bitcast_convert_type(bits - ((shifted - info.maxexp) << info.nmant), x.dtype)
    excess = jnp.where(near_one, excess, mantissa - 1)
    ratio = excess / (excess + 2)
    series = horner([2 / (2 * n + 1) for n in range(info.bits // 6 + 1)], ratio * ratio)
    value = jnp.where(near_one, 0.0, power) * math.log(2) + ratio * series
    return jnp.where(
        (x > 0) & (x < jnp.inf), value, jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    )


@jax.custom_jvp
def log(x: Array) -> Array:
    return _log_of(x, False, 0.0) if jnp.result_type(x) == jnp.float64 else jnp.log(x)


@jax.custom_jvp
def log1p(x: Array) -> Array:
    is_double = jnp.result_type(x) == jnp.float64
    return _log_of(1 + x, jnp.abs(x) < 0.25, x) if is_double else jnp.log1p(x)


@jax.custom_jvp
def inverse_of(x: Array) -> Array:
    """1 / x. XLA compiles a loop for each division, and a quotient's derivative has two more."""
    return 1 / x


log.defjvps(lambda change, _, x: change / x)
log1p.defjvps(lambda change, _, x: change / (1 + x))
inverse_of.defjvps(lambda change, inverse, _: -(change * inverse) * inverse)


@functools.cache
def _mills_series(degree: int) -> list[float]:
    """Mills's ratio, N(-x) / n(x), times (x + scale), in powers of (scale - x) / (scale + x)."""

    def scaled(place: float) -> float:
        x = _SCALE * (1 - place) / (1 + place)
        if x < 3:
            return (x + _SCALE) * math.erfc(x / 2**0.5) * math.exp(x * x / 2) * (math.pi / 2) ** 0.5
        return (x + _SCALE) / functools.reduce(lambda rest, n: x + n / rest, range(120, 0, -1), x)

    return chebyshev.cheb2poly(chebyshev.chebinterpolate(np.vectorize(scaled), degree)).tolist()


@functools.partial(jax.jit, static_argnums=1)
def mills_ratio(x: Array, degree: int = 99) -> Array:
    """N(-x) / n(x), for x of 0 or more."""
    inverse, series = 1 / (_SCALE + x), _mills_series(min(degree, _DEGREES.get(x.dtype.name, 10)))
    return inverse * horner(series, 2 * _SCALE * inverse - 1)


def normal_pdf(x: Array) -> Array:
    return jnp.exp(-0.5 * x * x) * (2 * math.pi) ** -0.5


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _chance(x: Array, degree: int, is_below: bool) -> Array:
    tail = normal_pdf(x) * mills_ratio(jnp.abs(x), degree)
    return jnp.where(x > 0 if is_below else x < 0, 1 - tail, tail)


@_chance.defjvp
def _chance_jvp(degree: int, is_below: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    density = normal_pdf(primals[0])
    return _chance(primals[0], degree, is_below), (density if is_below else -density) * tangents[0]


def normal_cdf(x: Array, degree: int = 99) -> Array:
    """A lower `degree` is quicker: 10 leaves a relative error of 1e-7, and 14 of 1e-10."""
    return _chance(x, degree, True)


def normal_tail(x: Array, degree: int = 99) -> Array:
    """N(-x), which shares its exponential with `normal_pdf(x)`."""
    return _chance(x, degree, False)
