"""Backward induction from date to date, for a payoff on an average or an extreme.

Call that statistic A. The state is a = log(A) and z = log(spot / A). Between dates only z moves, by
a normal step, which is one small matrix. A fixing raises a by some shift(z), and lowers z as much:

    value(z, a) = discount * E[ later(z - shift(z) + step, a + shift(z)) ].

With a floating strike the value is e**a times a function of z, so a drops out. With a fixed one it
is a second axis, read by cubic interpolation. Each date has its own nodes, placed where the state
can be by then.

Values are [layer, z, a]. With early exercise there are two layers, with it and without, and only
their difference is used: the errors that they share drop out.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtree.contracts._book import Book
from jaxtree.core._pytree import Array
from jaxtree.methods._elementary import larger
from jaxtree.methods.exotic._grids import interpolated, normal_means, ramp, width_of
from jaxtree.runtime._loops import stored, walk

DEVIATIONS = 5.0
_MOST_PARTS = 4


class Axes(NamedTuple):
    z: Array
    a: Array  # evenly spaced; or [0], where it drops out


class Path(NamedTuple):
    """What sets one kind of contract apart. Each function is for the date that it is given."""

    fixings: Array  # infinite where there is none
    exercise: Array | None  # likewise
    nodes: Callable[[Array], Axes]  # for the state just before it
    shifts: Callable[[Array, Array], tuple[Array, Array]]  # of a, from z: for exercise, and after
    gain: Callable[[Array, Array], Array]  # what exercise pays at z and a, unfloored
    kink: int | None = None  # the node of z at which values may kink


def _held(
    book: Book, kink: int | None, later: Axes, values: Array, z: Array, a: Array, gap: Array
) -> Array:
    """Values at z [n] and a [n, m], from those a time `gap` later."""
    vol = book.tree.vol
    means = z + (book.rate - book.carry - vol**2 / 2) * gap
    values = normal_means(later.z, values.swapaxes(0, 1), means, vol * jnp.sqrt(gap), kink)
    values = stored(values.swapaxes(0, 1) * jnp.exp(-book.rate * gap))
    if len(later.a) == 1:
        return values * jnp.exp(a)
    return interpolated(values, (a - later.a[0]) / (later.a[1] - later.a[0]), 4)


def _gain(path: Path, nodes: Axes, date: Array) -> Array:
    shift = path.shifts(date, nodes.z)[0][:, None]
    return path.gain(nodes.z[:, None] - shift, nodes.a + shift)


def _floored(gain: Array) -> Array:
    return ramp(gain, width_of(gain, 2) if gain.shape[1] > 1 else width_of(gain[:, 0])[:, None])[0]


def _chosen(excess: Array) -> Array:
    """Along a, the excess has the payoff's kink beside its own zero, which no line follows."""
    return ramp(excess, width_of(excess.T).T)[0]


def _rolled(book: Book, path: Path) -> tuple[Array, Axes, Array]:
    """The first date, its nodes, and the values just before it."""
    dates = jnp.concatenate([path.fixings, *([] if path.exercise is None else [path.exercise])])

    def before(date: Array) -> Array:
        return jnp.max(jnp.where(dates < date - book.instant, dates, 0.0))

    def one_date(state: tuple[Array, Axes, Array]) -> Any:
        end, later, values = state
        date = before(end)
        date = jnp.where(date > 0, date, end / 2)  # for a contract that has finished
        nodes = stored(path.nodes(date))
        shift = stored(path.shifts(date, nodes.z)[1])
        values = stored(
            _held(
                book,
                path.kink,
                later,
                values,
                nodes.z - shift,
                nodes.a + shift[:, None],
                end - date,
            )
        )
        if path.exercise is not None:
            allowed = jnp.any(jnp.abs(path.exercise - date) <= book.instant)
            excess = stored(_gain(path, nodes, date) - values[0])
            values += jnp.where(allowed & (jnp.arange(2) == 0)[:, None, None], _chosen(excess), 0.0)
        return date, nodes, values

    nodes = path.nodes(book.expiry)
    gain = _gain(path, nodes, book.expiry)
    pays = _floored(gain) if path.kink is None else larger(gain, 0.0)
    state = book.expiry, nodes, jnp.stack([pays] * (1 if path.exercise is None else 2))
    return walk(lambda state: before(state[0]) > 0, one_date, state, len(dates))


def _today(
    book: Book, kink: int | None, first: tuple[Array, Axes, Array], z: Array, a: Array
) -> Array:
    return _held(book, kink, first[1], first[2], z[None], a[None, None], first[0])[:, 0, 0]


def european(book: Book, path: Path) -> Callable[[Array, Array], Array]:
    """The value, from today's z and a."""
    first = _rolled(book, path)
    return lambda z, a: _today(book, path.kink, first, z, a)[0]


def premium(
    book: Book, path_for: Callable[[Array], Path], exact: bool
) -> Callable[[Array, Array], Array]:
    """What early exercise adds, from today's z and a.

    `path_for(parts)` has each period cut into 1, 2 or 4 parts. Unless the first is `exact`, the
    three are extrapolated to continuous time, with errors of the orders 1 and 1.5 in a part's
    length.
    """
    parts = jnp.array([1.0] if exact else [1.0, 2.0, _MOST_PARTS])
    weights = (
        np.linalg.inv(2.0 ** -np.outer([0, 1, 2], [0, 1, 1.5]))[0].tolist() if not exact else [1.0]
    )
    firsts, kink = lax.map(lambda count: _rolled(book, path_for(count)), parts), path_for(1.0).kink

    def at(z: Array, a: Array) -> Array:
        both = jax.vmap(lambda first: _today(book, kink, first, z, a))(firsts)
        return larger(
            0.0, sum(weight * (x[0] - x[1]) for weight, x in zip(weights, both, strict=True))
        )

    return at


def cut(ends: Array, parts: Array) -> Array:
    """The sorted `ends` of periods, with each cut into `parts`. Spare places repeat its end."""
    ends = lax.cummax(jnp.where(ends < jnp.inf, ends, 0.0))
    left = larger(1 - jnp.arange(1, _MOST_PARTS + 1) / parts, 0.0)
    return (ends[:, None] - jnp.diff(ends, prepend=0.0)[:, None] * left).ravel()


def spread_over(expiry: Array, count: int) -> Array:
    """Dates that crowd near today."""
    shares = jnp.arange(1, count + 1) / count
    return expiry * shares * (1 + 3 * shares) / 4


def exercise_dates(book: Book, fixings: Array, count: int, parts: Array) -> Array:
    """A Bermudan's own. An American's periods end on the fixings and on `count` more dates."""
    if book.bermudan is not None:
        times = book.bermudan.times
        return jnp.where(times > 0, times, jnp.inf)
    return cut(jnp.sort(jnp.append(fixings, spread_over(book.expiry, count))), parts)


def ahead(book: Book, times: Array) -> Array:
    """Fixings, with one today put an instant later and none beyond expiry."""
    return jnp.where(times < jnp.inf, jnp.clip(times, 4 * book.instant, book.expiry), jnp.inf)
