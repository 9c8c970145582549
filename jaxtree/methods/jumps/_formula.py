"""Europeans under jumps, by Lewis's integral, as under Heston's model.

The paths with no jump are Black's, and are taken out. What is left dies away even with no vol.
"""

from __future__ import annotations

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtree.contracts._book import Book
from jaxtree.core._pytree import Array
from jaxtree.methods._elementary import black, larger, root
from jaxtree.methods.heston._fourier import ByCharacteristic, by_lewis
from jaxtree.runtime._derivatives import taylor_terms
from jaxtree.trees._jumps import JUMPS

_FARTHEST = 3000.0  # of the integral, where the vol is too low to end it


@dataclasses.dataclass(frozen=True)
class JumpFormula(ByCharacteristic):
    points: int = 768

    model = JUMPS
    supports = ByCharacteristic.supports | {JUMPS}

    def european(self, book: Book, asset: Array, cash: Array) -> Array:
        tree, life = book.tree, book.expiry
        jumps, variance = tree.intensity * life, tree.vol**2 * life
        drift = -jumps * (tree.moment(1.0) - 1)
        reach = lax.stop_gradient(7 / jnp.sqrt(variance + (7 / _FARTHEST) ** 2))
        step = jnp.arcsinh(reach) / self.points
        angles = (np.arange(self.points)[:, None] + 0.5).astype(step.dtype) * step
        power = 0.5 + 1j * jnp.sinh(angles)
        without = power * (drift + (power - 1) * variance / 2) - jumps
        waves = jnp.exp(without + jumps * tree.moment(power)) - jnp.exp(without)
        is_void = (asset <= 0) | (cash <= 0)
        spot, strike = (jnp.where(is_void, 1.0, x) for x in (asset, cash))
        waves *= (
            ~is_void * step * jnp.cosh(angles) * jnp.exp((power - 0.5) * jnp.log(spot / strike))
        )
        parts = [(waves / x).real for x in (power * (1 - power), 1 - power, 1.0)]

        def by_black(asset: Array) -> Array:
            """The call or put, but for the mean of min(spot, strike) on the paths that jump."""
            forward = asset * jnp.exp(drift - jumps)
            least = forward - black(1.0, forward, cash * jnp.exp(-jumps), root(variance))
            return jnp.where(book.sign > 0, asset, cash) - least

        terms = taylor_terms(by_black, asset) - by_lewis(parts, spot, strike)
        gain = book.sign * (asset - cash)
        floor = jnp.stack([larger(gain, 0.0), book.sign * (gain > 0), jnp.zeros_like(gain)])
        return jnp.where(floor[0] > terms[0], floor, terms)
