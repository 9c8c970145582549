"""Where the grid's nodes lie. Arrays are [node, contract].

With a high vol of vol and a strong correlation, spot and its variance move almost as one, and a
price changes sharply across that direction. So each row of variance v has its spots multiplied by
exp(shear * (v - today's)). The full shear, correlation / vol_of_vol, would take the mixed term out
of the equation. It is used as far as the variance wanders freely, and not where it is held close.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxtree.core._pytree import Array
from jaxtree.methods._elementary import larger, smaller
from jaxtree.methods.dated._sampling import lagrange
from jaxtree.trees._heston import Heston

# These were tuned on the books of benchmarks/heston_reference.py.
_DEVIATIONS, _WIDEST = 3.2, 7.0  # the reach of the spots; and its limit, in logs
_VOL_DEVIATIONS = 3.0  # the reach of the variances' roots
_CROWDING = 0.37  # deviations around spot, within which the nodes are about evenly spaced
_PEAKING = 0.015  # closer still, where the variance will soon stick near 0
_HALF_SHEAR = 0.8  # the `wandering` at which half of the full shear is used
_HALF_UPWIND = 15.0  # the reversion * expiry at which `HestonNodes.upwind` is a half
_HALF_FORESIGHT = 400.0  # the `drifting` at which `foresight` is a half
_MOST_SHEAR = 12.0  # in logs, at the highest variance


class HestonNodes(NamedTuple):
    spots: Array  # as shares of today's, in the row of today's variance
    variances: Array
    shear: Array  # [contract]
    factors: Array  # by which each variance's row of spots is multiplied
    upwind: Array  # [contract]: how far the variance's pull is kept from making ripples


def vol_range(tree: Heston, expiry: Array) -> tuple[Array, Array]:
    """It spans today's vol and the long run's, so that the drift points inwards at both ends."""
    now, later = jnp.sqrt(tree.variance), jnp.sqrt(tree.long_variance)
    margin = _VOL_DEVIATIONS * tree.vol_deviation(expiry) + 0.005
    low = larger(smaller(now, later) - margin, 0.0)
    return low, larger(larger(now, later) + margin, 2 * now - low)


def foresight(tree: Heston, expiry: Array) -> Array:
    """How far a step may start from the line through the last two, and not from the last.

    That keeps the mixed term to second order, but is unstable where the variance drifts much
    further than it diffuses. There the mixed term is small.
    """
    gap = jnp.abs(jnp.sqrt(tree.variance) - jnp.sqrt(tree.long_variance)) + 0.02
    drifting = expiry * (2 * gap * tree.reversion / (tree.vol_of_vol + 1e-6)) ** 2
    return 1 / (1 + smaller(drifting / _HALF_FORESIGHT, 1e4) ** 2)


def _around(low: Array, middle: Array, high: Array, cells: int) -> Array:
    """Smoothly spaced from `low` to `high`, with `middle` a third of the way along."""
    below, above = cells // 3, cells - cells // 3
    places = np.arange(-below, above + 1)[:, None].astype(middle.dtype)
    down, up = below / (middle - low), above / (high - middle)  # cells to a unit, on average
    return middle + places * cells / (down * (above - places) + up * (places + below))


def nodes_for(tree: Heston, expiry: Array, half: int, cells: int) -> HestonNodes:
    low, high = vol_range(tree, expiry)
    # The rows crowd at today's vol, unless it will simply drift away to the long run's.
    gap = (jnp.sqrt(tree.variance) - jnp.sqrt(tree.long_variance)) / (high - low)
    middle = larger(jnp.sqrt(tree.variance), low + (high - low) * (0.01 + gap**4 / 3))
    variances = larger(_around(low, middle, high, cells), 0.0) ** 2

    least = 1e-5 if expiry.dtype == jnp.float64 else 2e-3
    total_vol = larger(jnp.sqrt(tree.total_variance(expiry)), least)
    wandering = tree.vol_of_vol * tree.memory(expiry) / total_vol  # of the total variance, roughly
    share = 1 - 1 / (1 + (wandering / _HALF_SHEAR) ** 2)
    most = _MOST_SHEAR / high**2
    shear = jnp.clip(share * tree.correlation / (tree.vol_of_vol + 1e-9), -most, most)

    supply = tree.variance + tree.reversion * tree.long_variance * expiry + 1e-4
    peaking = 1 + _PEAKING * (total_vol * tree.vol_of_vol / supply) ** 2
    unshared = 1 - 0.97 * share * (2 - share) * tree.correlation**2
    scale = jnp.clip(_CROWDING * total_vol * jnp.sqrt(unshared / peaking), 0.8 * least, 1.0)
    reach = smaller(_DEVIATIONS * larger(tree.wild_total_vol(expiry), least), _WIDEST)
    places = np.linspace(-1, 1, 2 * half + 1)[:, None].astype(total_vol.dtype)
    spots = jnp.exp(scale * jnp.sinh(places * jnp.arcsinh(reach / scale)))
    # Quick reversion makes them, and also leaves a price too flat in v for the cure to harm it.
    upwind = 1 - 1 / (1 + (tree.reversion * expiry / _HALF_UPWIND) ** 4)
    return HestonNodes(
        spots, variances, shear, jnp.exp(shear * (variances - tree.variance)), upwind
    )


def at_variance(values: Array, variances: Array, variance: Array) -> Array:
    """From [spot, variance, lane] to [spot, lane], by the cubic through the nearest four."""
    first = jnp.clip(jnp.sum(variances <= variance, axis=0) - 2, 0, len(variances) - 4)
    chosen = [np.arange(len(variances))[:, None] == first + k for k in range(4)]
    knots = [jnp.sum(variances * row, axis=0) for row in chosen]
    width = knots[3] - knots[0]
    knots, at = [knot / width for knot in knots], variance / width
    weights = sum(row * lagrange(at, knots, k) for k, row in enumerate(chosen))
    return jnp.sum(values * weights, axis=1)
