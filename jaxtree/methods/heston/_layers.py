"""Heston's model on the walk, for any contract: a layer of values for each level of variance.

All layers share the nodes, so a barrier has one in each. The step is explicit, so that a contract
applies its rule as under a diffusion. It must then be short enough for the highest variance.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtree.contracts._book import Book
from jaxtree.core._pytree import Array
from jaxtree.methods.dated._model import DatedModel, Stretch
from jaxtree.methods.heston._adi import Stencil, derivatives
from jaxtree.methods.heston._nodes import at_variance, vol_range
from jaxtree.trees._heston import STOCHASTIC_VOL

_LAYERS = 24


class _Weights(NamedTuple):
    """Of one step. The first three are [node], and the others [layer]."""

    slope: Stencil  # spot times the derivative in spot
    bend: Stencil  # and half its square times the second
    drift: Stencil
    variance: Array
    of_variance: Stencil
    mixed: Stencil


def _variances(book: Book) -> Array:
    """They are closer at low vols, where a price bends most."""
    tree, expiry = lax.stop_gradient((book.tree.model, book.expiry))
    (low, high), shares = vol_range(tree, expiry), np.linspace(0, 1, _LAYERS).astype(expiry.dtype)
    return (low + (high - low) * shares * (1 + shares) / 2) ** 2


class HestonLayers(DatedModel):
    features = frozenset({STOCHASTIC_VOL})
    layers, haste, bulk = _LAYERS, 256, 3 * _LAYERS
    failure = "Heston's variance is too wild, or reverts too fast, for this contract's lattice"

    def prepared(self, book: Book, stretch: Stretch) -> tuple[Array, Any]:
        tree, variances = book.tree.model, _variances(book)
        slope, bend = (Stencil(*x) for x in stretch.derivatives())
        first, second = derivatives(variances)
        pull = tree.reversion * (tree.long_variance - variances)
        spreading = tree.vol_of_vol**2 * variances / 2
        paces = spreading * sum(second) + 2 * jnp.abs(pull) * sum(map(jnp.abs, first))
        pace = jnp.max(paces + variances * stretch.usual(sum(bend)))
        steps = jnp.maximum(stretch.steps, lax.stop_gradient(1.1 * pace * stretch.years))
        length = stretch.years / steps
        # Between anchors that are closer than a cell, spot is slowed.
        bend = bend.times(1 / jnp.maximum(sum(bend) * variances[-1] * length, 1.0))
        mean, moves = jnp.expm1(stretch.growth / steps), pull * length
        of_variance = first.times(moves).plus(second.times(spreading * length + moves**2 / 2))
        mixed = first.times(
            (second.up > 0) * tree.correlation * tree.vol_of_vol * variances * length
        )
        drift, variance = slope.times(mean).plus(bend.times(mean**2)), variances * length
        weights = slope, bend, drift, stretch.if_enough(steps, variance), of_variance, mixed
        return jnp.minimum(steps, stretch.most), _Weights(*weights)

    def step(self, weights: Any, later: Array, trinomial: Array) -> tuple[Array, Array | None]:
        here = later[..., 1:-1, :]
        below, above = later[..., :-2, :] - here, later[..., 2:, :] - here
        slope, bend, drift = (x.down * below + x.up * above for x in weights[:3])
        across, mixed = (Stencil(*(x[:, None, None] for x in each)) for each in weights[4:])
        diffusion = weights.variance[:, None, None] * bend + drift
        return diffusion, across.of(here, 0) + mixed.of(slope, 0)

    def read_off(self, book: Book, values: Array) -> Array:
        flat = values.reshape(_LAYERS, -1).T[..., None]
        found = at_variance(flat, _variances(book)[:, None], book.tree.model.variance)
        return found.reshape(values.shape[1:])
