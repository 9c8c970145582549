"""Early exercise under jumps, by exact steps between dates in Fourier space.

The nodes follow the forward, so a step multiplies each frequency by the characteristic function
(Jackson, Jaimungal and Surkov, 2008). A call is held in shares, which keeps its values bounded. An
American is extrapolated from two Bermudans, one with half the dates.
"""

from __future__ import annotations

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.contracts._market import accrued
from jaxtree.core._pytree import Array
from jaxtree.methods._elementary import fade_out, larger
from jaxtree.methods._method import Method, error_by_steps
from jaxtree.methods.exotic._grids import ramp, width_of
from jaxtree.runtime._derivatives import taylor_terms
from jaxtree.trees._jumps import JUMPS

_NEAR, _CLOSER = 8, 4  # an eighth of a life has dates four times as close, and so on again
_COARSEST = 0.6  # the widest cell, in the diffusion's deviations between two dates
_INTEREST = 0.12 / 32**1.5  # the most that is forgone in a life, over the dates to that power


@dataclasses.dataclass(frozen=True)
class FourierSteps(Method):
    nodes: int
    dates: int  # of an American
    for_hard: bool = False

    supports = has.EXERCISE | {JUMPS, has.RATE_CURVE}
    takes_all, fades, tile = False, True, 8

    @property
    def is_rare(self) -> bool:
        return self.for_hard

    @property
    def footprint(self) -> int:
        return 16 * self.nodes

    def share(self, book: Book) -> Array:
        tree, life = book.tree, book.expiry
        cell = 2 * tree.reach(life) / self.nodes / (tree.vol * jnp.sqrt(life / self.dates) + 1e-12)
        forgone = book.sign * jnp.stack([accrued(book.carry, life), -accrued(book.rate, life)])
        hardness = larger(
            cell / _COARSEST, book.american * forgone.max() / (_INTEREST * self.dates**1.5)
        )
        return fade_out(10 * (hardness - 0.9)) * (life > 1e-6) * (book.spot > 0)

    def _terms(self, book: Book) -> Array:
        """One contract's value if it is held today, and the first two derivatives in spot."""
        tree, life, spot, is_call = book.tree, book.expiry, lax.stop_gradient(book.spot), book.call
        cell = lax.stop_gradient(2 * tree.reach(life) / self.nodes)
        logs = cell * jnp.arange(-self.nodes // 2, self.nodes // 2)
        turns = 2j * np.pi * jnp.arange(self.nodes // 2 + 1) / (self.nodes * cell)
        power, per_unit = is_call + turns, jnp.exp(-book.sign * logs)
        pace = tree.intensity * (tree.moment(power) - 1 - power * (tree.moment(1.0) - 1))
        pace += power * (power - 1) * tree.vol**2 / 2

        def chosen(held: Array, time: Array) -> Array:
            asset = spot * jnp.exp(-accrued(book.carry, time))
            cash = book.strike * jnp.exp(-accrued(book.rate, time))
            excess = jnp.where(is_call > 0, asset - cash * per_unit, cash - asset * per_unit) - held
            return held + ramp(excess, width_of(excess))[0]

        def walked(waves: Array, times: Array, lengths: Array) -> Array:
            """Back from falling times, by one length or one for each. Times of 0 are padding."""
            usual = None if jnp.ndim(lengths) else jnp.exp(pace * lengths)

            def step(waves: Array, given: tuple[Array, Array]) -> tuple[Array, None]:
                (time, length), held = given, jnp.fft.irfft(waves)
                values = jnp.fft.rfft(jnp.where(time > 0, chosen(held, time), held))
                return values * (jnp.exp(pace * length) if usual is None else usual), None

            return lax.scan(step, waves, (times, lengths + 0 * times))[0]

        def on_dates(count: int) -> Array:
            """They are closer near today, which counts where spot is beside the boundary."""
            length, near = life / count, count // _NEAR
            waves = walked(0 * pace, length * jnp.arange(count, near, -1), length)
            for power, last in ((1, near), (2, 0)):
                closer = length / _CLOSER**power
                waves = walked(waves, closer * jnp.arange(near * _CLOSER, last, -1), closer)
            return waves

        if book.bermudan is None:
            waves = 2 * on_dates(self.dates) - on_dates(self.dates // 2)
        else:
            times = book.bermudan.times
            times = jnp.where((times > 0) & (times < life - book.instant), times, 0.0)
            times = jnp.append(life, -jnp.sort(-times))
            waves = walked(0 * pace, times, -jnp.diff(times, append=0.0))
        # At the middle node, each frequency but the first and the last counts twice.
        weights = np.append(1.0, np.resize([-2.0, 2.0], self.nodes // 2 - 1)) / self.nodes
        value, slope, bend = (
            (waves * power**n)[:-1].real @ weights.astype(cell.dtype) for n in range(3)
        )
        return jnp.stack([value, slope / spot, (bend - slope) / spot**2])

    def with_spot_greeks(self, book: Book) -> Array:
        (value, delta, gamma), pays = (
            jax.vmap(self._terms, out_axes=1)(book),
            taylor_terms(book.pays, book.spot),
        )
        shift = book.spot - lax.stop_gradient(book.spot)
        terms = jnp.stack(
            [value + shift * (delta + shift * gamma / 2), delta + shift * gamma, gamma]
        )
        is_taken = jax.vmap(Book.exercisable_now)(book) & (pays[0] > value)
        return jnp.where(is_taken, pays, terms * (value > 0))

    def price(self, book: Book) -> Array:
        return self.with_spot_greeks(book)[0]

    def error(self, book: Book, price: Array) -> Array:
        sizes = ((2 * self.nodes, 2 * self.dates), (self.nodes // 2, self.dates // 2))
        return error_by_steps(price, *(FourierSteps(*size).price(book) for size in sizes))
