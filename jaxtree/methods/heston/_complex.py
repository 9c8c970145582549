"""Complex numbers as two real arrays. On a CPU, XLA vectorises these, but not its own."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtree.core._pytree import Array
from jaxtree.methods._special import horner, log
from jaxtree.runtime._loops import stored

# pi in three parts, of which the first two have so few bits that their multiples are exact.
_PI = 3.140625, 9.67502593994140625e-4, 1.509957990978376432e-7


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Complex:
    real: Array
    imag: Array

    def __add__(self, other: Any) -> Complex:
        if isinstance(other, Complex):
            return Complex(self.real + other.real, self.imag + other.imag)
        return Complex(self.real + other, self.imag)

    def __neg__(self) -> Complex:
        return Complex(-self.real, -self.imag)

    def __sub__(self, other: Any) -> Complex:
        return self + -other

    def __mul__(self, other: Any) -> Complex:
        if isinstance(other, Complex):
            (a, b), (c, d) = (self.real, self.imag), (other.real, other.imag)
            return Complex(a * c - b * d, a * d + b * c)
        return Complex(self.real * other, self.imag * other)

    def __truediv__(self, other: Complex) -> Complex:
        return self * inverse(other)

    @property
    def turned(self) -> Complex:
        """Times i."""
        return Complex(-self.imag, self.real)

    @property
    def norm(self) -> Array:
        """The square of its size."""
        return self.real**2 + self.imag**2


def where(choice: Array, chosen: Complex, other: Complex) -> Complex:
    return jax.tree.map(lambda a, b: jnp.where(choice, a, b), chosen, other)


def _shrunk(z: Complex) -> tuple[Complex, Array]:
    """Over a size that keeps its norm within float32; and one over that size."""
    shrink = 1 / (jnp.abs(z.real) + jnp.abs(z.imag))
    return z * shrink, shrink


@jax.custom_jvp
def inverse(z: Complex) -> Complex:
    unit, shrink = _shrunk(z)
    return Complex(unit.real, -unit.imag) * (shrink / unit.norm)


@jax.custom_jvp
def sqrt(z: Complex) -> Complex:
    unit, shrink = _shrunk(z)
    large = jnp.sqrt((jnp.sqrt(unit.norm) + jnp.abs(unit.real)) / (2 * shrink))
    small, side = z.imag / (2 * large), jnp.where(z.imag < 0, -1, 1)
    return where(z.real >= 0, Complex(large, small), Complex(side * small, side * large))


@jax.custom_jvp
def exp(z: Complex) -> Complex:
    halves = jnp.floor(z.imag / math.pi + 0.5)
    angle = jnp.clip(z.imag - halves * _PI[0] - halves * _PI[1] - halves * _PI[2], -2, 2)
    terms = range(11 if angle.dtype == np.float64 else 7)
    cos, sin = (
        horner([(-1) ** n / math.factorial(2 * n + odd) for n in terms], angle**2) for odd in (0, 1)
    )
    sign = 1 - 2 * (halves - 2 * jnp.floor(halves / 2))
    return Complex(cos, angle * sin) * (sign * jnp.exp(z.real))


@jax.custom_jvp
def ln(z: Complex) -> Complex:
    """The principal branch. Three halvings bring the angle within reach of a short series."""
    root = sqrt(z)
    run = root.real + jnp.sqrt(root.norm)
    slope = root.imag / (run + jnp.sqrt(run**2 + root.imag**2))
    slope = slope / (1 + jnp.sqrt(1 + slope**2))
    terms = range(11 if slope.dtype == np.float64 else 5)
    angle = 16 * slope * horner([(-1) ** n / (2 * n + 1) for n in terms], slope**2)
    return Complex(log(root.norm), angle)


def _give_slope(function: Any, slope: Callable[[Complex, Complex], Complex]) -> None:
    """From the argument and the value. Both are stored, or each tangent would work them out."""

    def rule(primals: tuple[Complex], tangents: tuple[Complex]) -> tuple[Complex, Complex]:
        value = stored(function(*primals))
        return value, stored(slope(*primals, value)) * tangents[0]

    function.defjvp(rule)


_give_slope(inverse, lambda _, value: -(value * value))
_give_slope(sqrt, lambda _, value: inverse(value * 2))
_give_slope(exp, lambda _, value: value)
_give_slope(ln, lambda z, _: inverse(z))
