"""Local vol from a smile, by Dupire's formula in Gatheral's (2006) form.

With w(k, t) the total implied variance at k = log(strike / forward), the local variance there is
dw/dt over `density_factor`. Autodiff gives the derivatives in k, and what it misses at a kink
shows as a jump between samples of the slope. Each row of the grid takes the mean over its period,
in parts across which w's change is exact, even where its pace jumps. A fitted smile's density has
spikes, which one point would hit or miss, so each spot takes the means of both over its cell.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.stats import norm

from jaxtree.contracts._book import Book
from jaxtree.contracts._forwards import log_forward, on_padded_curves
from jaxtree.contracts._market import Market
from jaxtree.contracts._option import Option
from jaxtree.core._promotion import usual_promotion
from jaxtree.core._pytree import Array, known
from jaxtree.trees.smiles._base import SHAPE, Smile
from jaxtree.trees.smiles._dupire_grid import misses, own_grid, tabulated
from jaxtree.trees.smiles._on_nodes import density_factor

_PARTS = 8  # of a period
_REACH = 6.0  # deviations, beyond which a fault in the smile changes no price, and is passed over
_ACROSS = 7  # points of a spot's cell, over which the means are taken
_SHARPENINGS = 4
_MOST_MISSED = 7e-4  # of vol, by an estimate that can be a third too low
_SAMPLES = 8  # of a cell between two spots, in which kinks are looked for
_SHARPEST = 0.015  # a kink costs about these odds, in hundredths of spot, however fine the grid
_LOWEST, _LIKELY = 1e-3, 5.0  # vols. The local ones are held under that, or 4 times the money's


def _total_variance(smile: Any, book: Book) -> Callable[[Array, Array], Array]:
    def variance(k: Array, time: Array) -> Array:
        strike = jnp.exp(k + log_forward(book, time))
        if isinstance(smile, Smile):
            return smile._vol_at(strike, time, book) ** 2 * time  # noqa: SLF001
        return smile(strike, time) ** 2 * time

    return variance


def _with_slopes(function: Callable[[Array], Array], k: Array) -> tuple[Array, Array, Array]:
    ones = (jnp.ones_like(k),)
    (here, slope), (_, bend) = jax.jvp(lambda k: jax.jvp(function, (k,), ones), (k,), ones)
    return here, slope, bend


def _kinks(variance: Callable[[Array], Array], k: Array) -> tuple[Array, Array, Array]:
    """For nodes k: the jumps in slope that fall to each, over its two cells' width. Then, for the
    cell below each: whether a kink is too sharp for a grid, and whether the variance jumps."""
    shares = np.linspace(0, 1, _SAMPLES + 1).astype(k.dtype)
    fine = jnp.append((k[:-1, None] + jnp.diff(k)[:, None] * shares[:-1]).ravel(), k[-1])
    here, slope, bend = jax.vmap(functools.partial(_with_slopes, variance))(fine)
    steps, shape = jnp.diff(fine), (len(k) - 1, _SAMPLES)
    jumps = (jnp.diff(slope) - steps * (bend[1:] + bend[:-1]) / 2).reshape(shape)
    most = steps * (jnp.abs(slope[1:]) + jnp.abs(slope[:-1])) + 1e-3 * here[1:]
    upper = (shares[1:] + shares[:-1]) / 2
    found = jnp.pad(jumps @ upper, (1, 0)) + jnp.pad(jumps @ (1 - upper), (0, 1))
    widths = jnp.pad(jnp.diff(k), (1, 0)) + jnp.pad(jnp.diff(k), (0, 1))
    # At a kink, spot ends on that very strike with these odds.
    deviation = jnp.sqrt(here[1:])
    odds = norm.pdf(fine[1:] / deviation + deviation / 2) * jumps.ravel() / (2 * deviation)
    faults = jnp.abs(odds) > _SHARPEST, jnp.abs(jnp.diff(here)) > most
    return found / widths, *(jnp.pad(x.reshape(shape).any(1), (1, 0)) for x in faults)  # type: ignore[return-value]


def _sharpened(means: Array, logs: Array, samples: Array) -> Array:
    """The vols at the nodes, such that the lines between them have these means over each cell.

    Spot takes a time to cross a cell that goes as 1 / vol**2, so that is what is averaged.
    """

    def row(means: Array) -> Array:
        vols = means
        for _ in range(_SHARPENINGS):
            vols *= means * jnp.sqrt(jnp.mean(jnp.interp(samples, logs, vols) ** -2, axis=0))
        return jnp.clip(vols, means / 1.5, means * 1.5)

    return jax.jit(jax.vmap(row))(means)


def _report(faults: dict[str, Array], middles: Array, spots: Array) -> None:
    for words, places in faults.items():
        if (found := known(places)) is not None and found.any():
            row, part, column = np.unravel_index(np.argmax(found), found.shape)
            raise ValueError(
                f"the smile has {words} at a strike of {spots[column]:.6g} and an expiry of "
                f"{middles[row, part]:.4g}, the first of {found.any(axis=1).sum()} such places"
            )


@usual_promotion
def from_smile(smile: Any, market: Market, times: Array, spots: Array) -> tuple[Array, ...]:
    """The times, spots and vols. Under a transformation, what would be refused gives NaN."""
    book = Book.of(Option("call", 1.0, 100.0, "european"), market, None)
    if not (isinstance(smile, Smile) or callable(smile)):
        raise ValueError(
            f"smile is {smile!r}: give a VolSurface, an SVI, or a function of strike and expiry"
        )
    if getattr(smile, "clock", None) is not None:
        raise ValueError("LocalVol cannot honour a clock: price on the surface itself")
    if market.shape or book.escrowed:
        raise ValueError(
            "a surface needs one market, whose cash dividends are of the spot_drop model"
        )
    if times is None and isinstance(smile, Smile):
        return tabulated(smile.as_local_vol(), on_padded_curves(book, SHAPE))
    book = jax.tree.map(jnp.asarray, book)
    variance = _total_variance(smile, book)
    if times is None:
        times, spots = own_grid(variance, book, jnp.zeros(0))
        return times, spots, _local_vols(smile, book, times, spots)
    vols = _local_vols(smile, book, times, spots)
    terms = jnp.asarray(times), jnp.asarray(spots), vols
    missed, strikes, expiries = lax.stop_gradient(
        jax.jit(lambda *x: misses(variance, book, *x))(*terms)
    )
    if (seen := known(jnp.abs(missed))) is not None and seen.max() > _MOST_MISSED:
        worst = np.unravel_index(seen.argmax(), seen.shape)
        raise ValueError(
            f"on this grid, the vol at a strike of {strikes[worst]:.6g} and an expiry of "
            f"{expiries[worst]:.4g} would be {100 * seen.max():.2g} points off: leave out the "
            "times and the spots, and a grid is chosen for you"
        )
    return times, spots, vols * jnp.where(jnp.abs(missed).max() > _MOST_MISSED, jnp.nan, 1.0)


def _local_vols(smile: Any, book: Book, times: Array, spots: Array) -> Array:
    # A shift is a scenario, and no fault in the smile, though it may leave a small arbitrage.
    shifted = _total_variance(smile, book)
    variance = _total_variance(smile._with(shift=0.0) if isinstance(smile, Smile) else smile, book)
    logs = jnp.log(jnp.asarray(spots))
    gaps = jnp.diff(logs)
    widths = (
        jnp.minimum(jnp.append(gaps[:1], gaps), jnp.append(gaps, gaps[-1:])) if len(gaps) else 0.0
    )
    samples = logs + widths * ((np.arange(_ACROSS) + 0.5) / _ACROSS - 0.5)[:, None]

    def gain_and_density(log_spot: Array, start: Array, end: Array) -> Array:
        k = log_spot - log_forward(book, middle := (start + end) / 2)
        before = jnp.where(start > 0, shifted(k, jnp.where(start > 0, start, end)), 0.0)
        density = density_factor(k, *_with_slopes(lambda k: shifted(k, middle), k))
        return jnp.stack([shifted(k, end) - before, density])

    def at(spot: Array, start: Array, end: Array) -> tuple[Array, ...]:
        middle = (start + end) / 2
        k = jnp.log(spot) - log_forward(book, middle)
        here, slope, bend = _with_slopes(lambda k: variance(k, middle), k)
        before = jnp.where(start > 0, variance(k, jnp.where(start > 0, start, end)), 0.0)
        money, density = variance(0 * k, middle), density_factor(k, here, slope, bend)
        is_near = k**2 < _REACH**2 * jnp.fmax(here, money)
        return variance(k, end) - before, here, density, is_near, jnp.sqrt(money / middle), k

    def over_spots(start: Array, end: Array) -> tuple[Array, ...]:
        found = jax.vmap(at, (0, None, None))(jnp.asarray(spots), start, end)
        means = jax.vmap(gain_and_density, (0, None, None))(samples.ravel(), start, end)
        found += tuple(means.reshape(_ACROSS, -1, 2).mean(axis=0).T)
        if isinstance(smile, Smile) or len(spots) == 1:
            return *found, 0 * found[0], *jnp.zeros((2, len(spots)), bool)
        middle = (start + end) / 2
        k = jnp.log(jnp.asarray(spots)) - log_forward(book, middle)
        return *found, *_kinks(lambda k: variance(k, middle), k)

    lengths = jnp.diff(jnp.asarray(times), prepend=0.0)[:, None]
    edges = jnp.asarray(times)[:, None] - lengths * np.linspace(1, 0, _PARTS + 1)
    found = jax.jit(jax.vmap(over_spots))(edges[:, :-1].ravel(), edges[:, 1:].ravel())
    gain, here, density, is_near, money, k, mean_gain, mean_density, kinks, is_sharp, jumps = (
        x.reshape(len(times), _PARTS, len(spots)) for x in found
    )
    if (seen := known(money)) is not None and seen.max() > _LIKELY:
        raise ValueError(
            f"the smile's vol is {seen.max():.4g}, which looks like a percentage: write it as a "
            "decimal"
        )
    density += kinks
    faults = {
        "no vol above 0": ~(here > 0) | ~jnp.isfinite(gain + density),
        "a jump, which is an arbitrage,": jumps,
        "a calendar arbitrage": gain < -64 * jnp.finfo(gain.dtype).eps * here,
        "a kink, too sharp for any grid of local vols,": is_sharp,
        "a butterfly arbitrage": density <= 0,
        "a vol that looks like a percentage": money > _LIKELY,
    }
    _report(
        {name: x & is_near for name, x in faults.items()},
        edges[:, 1:] - lengths / _PARTS / 2,
        spots,
    )
    is_faulty = jnp.any(jnp.array(list(faults.values())), axis=0)
    is_mean = jnp.isfinite(mean_gain + mean_density) & (mean_density + kinks > density / 20)
    gain = jnp.where(is_mean, mean_gain, gain)
    density = jnp.where(is_mean, mean_density + kinks, density)
    # A part of the period counts as far as spot is likely to be there then.
    here = jnp.where(is_faulty, 1.0, here)
    odds = jax.nn.softmax(-((k / jnp.sqrt(here) + jnp.sqrt(here) / 2) ** 2 + jnp.log(here)) / 2, 1)
    gain, density = (
        jnp.sum(odds * jnp.where(is_faulty, blank, x), 1) for blank, x in ((0, gain), (1, density))
    )
    highest = lax.stop_gradient(jnp.fmax(_LIKELY, 4 * jnp.nanmax(money)))
    vols = jnp.sqrt(jnp.clip(_PARTS * gain / density / lengths, _LOWEST**2, highest**2))
    # Far out, a faulty place takes the nearest sound one's vol.
    apart = np.abs(np.arange(len(spots))[:, None] - np.arange(len(spots)))
    nearest = jnp.argmin(apart + len(spots) * is_faulty.any(axis=1)[:, None], axis=-1)
    vols = _sharpened(jnp.take_along_axis(vols, nearest, 1), logs, samples)
    return jnp.where((is_faulty & is_near).any(axis=1), jnp.nan, vols)
