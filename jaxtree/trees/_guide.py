"""Where the dated lattice puts its nodes for a model whose spot is no plain diffusion."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtree.contracts import _features as has
from jaxtree.core._pytree import Array
from jaxtree.trees._auto import Diffusion

_BAND = 5.5  # the nodes on each side, in deviations of their own cells
_KNOTS = np.linspace(-1, 1, 26)


class Guide(Diffusion):
    """A local vol whose cells suit the `model` near spot, and widen so as to span its tails.

    The model has a `usual_variance` and a `reach` in log spot, each up to a time. The nodes do not
    move with its numbers.
    """

    model: Any

    moves_nodes = False

    def __post_init__(self) -> None:
        """The model has been checked."""

    def model_features(self) -> set[has.Feature]:
        return {has.LOCAL_VOL}

    def vol_knots(self, expiry: Array) -> Array:
        return jnp.zeros(0)

    def variance_between(self, start: Array, end: Array, log_spot: Array) -> Array:
        model, start, end = lax.stop_gradient((self.model, start, end))
        return jnp.maximum(model.usual_variance(end) - model.usual_variance(start + 0 * end), 0.0)

    def widening(self, end: Array, centre: Array, total_vol: Array) -> tuple[Array, Array]:
        """Log spots, and between each two the cell's width over that at the `centre`."""
        reach = lax.stop_gradient(jnp.maximum(self.model.reach(end) / total_vol, 1.1 * _BAND))
        pace: Array = 1.0  # the cells grow as the cosh of this, times their distance
        for _ in range(5):
            pace = jnp.arcsinh(reach * pace) / _BAND
        places = 1.1 * _BAND * _KNOTS.astype(centre.dtype)
        distances = jnp.sinh(pace * places) / pace
        return centre + total_vol * distances, jnp.diff(distances) / jnp.diff(places)

    def variance_now(self, log_spot: Array) -> Array:
        return self.model.variance_now(log_spot)
