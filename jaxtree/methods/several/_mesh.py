"""The steps on several shares, for the walk. All but `step_back` serve one contract.

Values are [row, node], with the nodes of all axes in one row. On flat vols the factors are
independent normals, so from date to date one small matrix for each axis is exact. Anything else
takes explicit steps: three points along each axis in turn, and then four corners for each pair.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtree.contracts import _features as has
from jaxtree.core._pytree import Array
from jaxtree.core._switches import TracedRule
from jaxtree.methods._elementary import dot, larger, root, smaller
from jaxtree.methods.dated._segment import Segment
from jaxtree.methods.several._frame import ShareFrame, segments_of, stencil
from jaxtree.methods.several._smoothing import (
    at_nodes,
    beside_barriers,
    beside_ridges,
    shifted,
    smoothed,
)
from jaxtree.methods.several._terms import Terms
from jaxtree.runtime._loops import either, most_in_tile, over_tile, repeat_while, stored

_RUN, _RUNS = 64, 256  # of steps in a segment. Reverse mode stores a state for each of both
_LIKELY = 3.5  # deviations, within which every node gets the steps that it needs
_STABLE = 0.8  # the most variance in a step, in cells


def in_a_row(shape: tuple[int, ...], arrays: list[Array]) -> Array:
    """[array, node], from arrays that broadcast over the nodes."""
    return jnp.stack([jnp.broadcast_to(x, shape).ravel() for x in arrays])


class State(NamedTuple):
    frame: ShareFrame
    values: Array
    owed: Array  # [axis]: the variance, in cells, that has yet to be stepped through


class SharesMesh:
    def __init__(self, contracts: Terms, half: int):
        self.contracts, self.half, self.count = contracts, half, 2 * half + 1
        self.shape = (self.count,) * len(contracts.books)

    def usual_step(self, contract: Any) -> Array:
        return contract.book.expiry

    def _frame(self, terms: Terms, segment: Segment) -> tuple[ShareFrame, list[Segment]]:
        parts = segments_of(terms.books, segment)
        is_skewed = bool(terms.features & {has.LOCAL_VOL, has.SPOT_DROP})
        return ShareFrame.of(
            terms.books, parts, terms.contract.tree.matrix, self.half, is_skewed
        ), parts

    def blank(self, segments: Segment) -> State:
        frame = jax.eval_shape(jax.vmap(self._frame), self.contracts, segments)[0]
        frame = jax.tree.map(lambda x: jnp.ones(x.shape, x.dtype), frame)
        values = jnp.zeros((len(frame.cell), self.contracts.rows, np.prod(self.shape)))
        return State(frame, values, 0 * frame.filled)

    def step_back(self, segments: Segment, later: State, is_expiry: Array, live: Array) -> State:
        def one(terms: Terms, segment: Segment, later: State, live: Array) -> State:
            found = self._earlier(terms, segment, later, is_expiry)
            return jax.tree.map(functools.partial(jnp.where, live), found, later)

        return over_tile(one)(self.contracts, segments, later, live)

    def _earlier(self, terms: Terms, segment: Segment, later: State, is_expiry: Array) -> State:
        raise NotImplementedError

    def today(self, state: State) -> Array:
        """The values [row, *node] within two nodes of the middle."""
        near = (slice(self.half - 2, self.half + 3),) * len(self.shape)
        return state.values.reshape(-1, *self.shape)[:, *near]

    def _on_date(
        self, terms: Terms, end: Array, frame: ShareFrame, spots: Array, held: Array | None
    ) -> tuple[Array, Array]:
        """The values before a date's rules, and the same smoothed. `spots` are as it finds them,
        and then as any dividends leave them."""
        seen, count = terms.contract.tree.seen, len(self.shape)

        def rule(_: Array, spots: Array, later: Array) -> Array:
            before = seen(spots[:count])
            after = before if len(spots) == count else seen(spots[count:])
            return terms.before(end, before, after, None if held is None else later)

        later = jnp.zeros((terms.rows, spots.shape[1]), spots.dtype) if held is None else held
        reading = TracedRule(rule, end, spots[:, 0], later[:, 0])
        plain = at_nodes(functools.partial(rule, end), spots, later)
        return plain, smoothed(reading, end, spots, later, frame.filled)


def _normal_odds(variance: Array, count: int) -> Array:
    """[from node, to node]. Within a cell's deviation, seven points match six moments."""
    apart, wide = np.abs(np.subtract.outer(range(count), range(count))), larger(variance, 1.0)
    exponents = (apart**2 / 2).astype(variance.dtype) / wide
    odds = jnp.where(exponents < 40, jnp.exp(-smaller(exponents, 40.0)), 0.0)
    orders = [1.0, variance / 2, variance * (3 * variance - 1) / 24]
    orders.append(variance * (15 * variance * (variance - 1) + 4) / 720)
    differences = [1, 0, 0, 0, 0], [-2, 1, 0, 0, 0], [6, -4, 1, 0, 0], [-20, 15, -6, 1, 0]
    tables = np.array(differences, variance.dtype)[:, np.minimum(apart, 4)]
    odds = jnp.where(variance > 1, odds, sum(x * y for x, y in zip(orders, tables, strict=True)))
    return odds / odds.sum(axis=1, keepdims=True)


class ExactMesh(SharesMesh):
    """Its values are those at a segment's end, which the next matrices take to its start."""

    def _through(self, state: State, numbers: Array) -> Array:
        """At these nodes along every axis."""
        first, weights = stencil(numbers[:, None], self.count)
        reading = sum(x * (first + k == np.arange(self.count)) for k, x in enumerate(weights))
        values = state.values.T
        for owed in state.owed:
            odds = stored(dot(reading, _normal_odds(owed, self.count)))
            values = dot(values.reshape(self.count, -1).T, odds.T)
        return values.reshape(len(state.values), -1)

    def _earlier(self, terms: Terms, segment: Segment, later: State, is_expiry: Array) -> State:
        frame, end = stored(self._frame(terms, segment)[0]), segment.end
        spots = stored(in_a_row(self.shape, frame.spots(frame.tables(self.half), 1.0)))

        def earlier() -> Array:
            ratio = (
                frame.cell * frame.total_vols[0] / (later.frame.cell * later.frame.total_vols[0])
            )
            held = self._through(later, ratio * jnp.arange(-self.half, self.half + 1))
            return self._on_date(terms, end, frame, spots, held)[1]

        values = either(
            is_expiry, lambda: self._on_date(terms, end, frame, spots, None)[1], earlier
        )
        owed = frame.filled * (1 - segment.start / end) / frame.cell**2
        return State(frame, values * jnp.exp(-segment.interest), owed)

    def today(self, state: State) -> Array:
        return self._through(state, jnp.arange(-2.0, 3)).reshape(-1, *[5] * len(self.shape))


class SteppedMesh(SharesMesh):
    """Its nodes stay put under a derivative, which would else feel them cross a barrier."""

    def _moves(
        self, terms: Terms, frame: ShareFrame, parts: list[Segment]
    ) -> tuple[Any, list[Array]]:
        """Over a segment, in cells: the covariance of each pair of axes, and each one's drift."""
        deviations, drifts, size = [], [], len(parts)
        for i, place in enumerate(frame.places(self.half)):
            part, tree, bend = parts[i], terms.books[i].tree, frame.bend
            knots = 1.5 * frame.cell * jnp.arange(-2 * self.half, 2 * self.half + 1) / 2
            logs = frame.centres[:, i].mean() + frame.offset(i, knots)
            variance = tree.local_variance(part.start, part.end, logs)
            if jnp.ndim(variance):
                number = jnp.clip((place - knots[0]) / (knots[1] - knots[0]), 0, len(knots) - 1.001)
                below, variance = number.astype(jnp.int32), stored(variance)
                variance = variance[below] + (number - below) * jnp.diff(variance)[below]
            slope = frame.total_vols[i] * (1.0 if bend is None else jnp.cosh(bend * place))
            curve = 0.0 if bend is None else bend * jnp.tanh(bend * place)
            drift = part.growth - (frame.centres[1, i] - frame.centres[0, i]) - variance / 2
            deviations.append(root(variance) / slope)
            drifts.append((drift - variance * curve / slope / 2) / slope)
        deviations, drifts = stored((deviations, drifts))
        matrix, shares = terms.contract.tree.matrix, range(size)
        rows = [
            frame.solved([matrix[i, j] * deviations[i] * deviations[j] for j in shares])
            for i in shares
        ]
        return [frame.solved([row[j] for row in rows]) for j in shares], frame.solved(drifts)

    def _stepper(
        self, terms: Terms, frame: ShareFrame, parts: list[Segment], fewest: Array
    ) -> tuple[Array, Callable[[Array], Array]]:
        """The count of a segment's steps, and the mean of any rows after one."""
        (covariances, drifts), axes = self._moves(terms, frame, parts), range(len(self.shape))
        numbers = np.arange(-self.half, self.half + 1, dtype=np.int32)
        along = list(
            map(jnp.asarray, np.meshgrid(*[numbers] * len(axes), indexing="ij", sparse=True))
        )
        loads = (covariances[j][j] + jnp.abs(drifts[j]) for j in axes)
        load = lax.stop_gradient(functools.reduce(larger, loads))
        is_likely = sum(x**2 for x in along) * frame.cell**2 < _LIKELY**2
        # At a third of a cell's variance, three points also match a normal law's fourth moment.
        usual = 3 * (1 - parts[0].start / parts[0].end) / frame.cell**2
        needed = larger(jnp.max(load * is_likely) / _STABLE, larger(usual, fewest))
        count = jnp.ceil(lax.stop_gradient(needed))
        share = 1 / larger(
            count, load / _STABLE
        )  # time runs slower at the far nodes that need more
        inner = [jnp.abs(x) < self.half for x in along]
        strides = [self.count ** (len(axes) - 1 - j) for j in axes]
        pairs = list(itertools.combinations(axes, 2))
        odds = [
            (covariances[j][j] + x * drifts[j]) * inner[j] / 2 for j in axes for x in (1, -1)
        ] + [covariances[j][k] * inner[j] * inner[k] / 4 for j, k in pairs]
        odds = stored([jnp.broadcast_to(x * share, self.shape).ravel() for x in odds])

        def step(values: Array) -> Array:
            for j, by in enumerate(strides):
                up, down = (shifted(values, x) - values for x in (by, -by))
                values = stored(values + odds[2 * j] * up + odds[2 * j + 1] * down)
            change = 0.0
            for weight, (j, k) in zip(odds[2 * len(axes) :], pairs, strict=True):
                corners = (
                    (a * b, a * strides[j] + b * strides[k]) for a in (1, -1) for b in (1, -1)
                )
                change += weight * sum(sign * shifted(values, by) for sign, by in corners)
            return stored(values + change)

        return count, step

    def _earlier(self, terms: Terms, segment: Segment, later: State, is_expiry: Array) -> State:
        frame, parts = stored(self._frame(terms, segment))
        frame = lax.stop_gradient(frame)._replace(escrows=frame.escrows)
        start, end, tables = segment.start, segment.end, frame.tables(self.half)
        spots = frame.spots(tables, 1.0)
        fallen = [part.fallen(x, 1e-9 * x) for part, x in zip(parts, spots, strict=True)]
        both = stored(in_a_row(self.shape, spots + fallen * bool(terms.features & has.DIVIDENDS)))

        def earlier() -> tuple[Array, Array]:
            held = later.frame.read(later.values.reshape(-1, *self.shape), fallen)
            return self._on_date(terms, end, frame, both, held.reshape(terms.rows, -1))

        at_expiry = functools.partial(self._on_date, terms, end, frame, both, None)
        plain, values = either(is_expiry, at_expiry, earlier)
        seen, example = terms.contract.tree.seen, (end, both[: len(spots), 0], values[:, 0])

        def read(rule: Callable[..., Array]) -> TracedRule:
            return TracedRule(
                lambda time, spots, held: rule(end, time, seen(spots), held), *example
            )

        acting = read(terms.between) if terms.acts else None
        paying = read(terms.flow) if terms.flows else None
        fewest = jnp.ones_like(end)
        if paying:  # a step must be short beside the time in which values leak away
            flow = functools.partial(terms.flow, end, end, seen(terms.contract.tree.spots))
            fewest += (
                200
                * (end - start)
                * jnp.abs(jax.jvp(flow, example[2:], (1 + 0 * example[2],))[1]).max()
            )
        count, step = self._stepper(terms, frame, parts, fewest)

        def level(number: Array) -> tuple[Array, Array]:
            """The time and the spots, so many steps before the end."""
            elapsed, hair = 1 - number / count, smaller(4 * terms.book.instant, (end - start) / 2)
            time = smaller(larger(start + elapsed * (end - start), start + hair), end - hair)
            return time, in_a_row(self.shape, frame.spots(tables, elapsed))

        wrapper = terms.contract.tree.wrapper
        ridges = wrapper and wrapper._ridges  # noqa: SLF001
        has_ridges = acting and ridges and ridges(example[1]) and terms.may_act_on_a_ridge()

        def acted(time: Array, spots: Array, held: Array, is_a_step: bool = True) -> Array:
            if acting is None:
                return held
            if has_ridges and is_a_step:
                rule = functools.partial(terms.between, end, time)
                held = beside_ridges(rule, ridges, spots, held, step)
            held = beside_barriers(acting, time, spots, held, step)
            return at_nodes(lambda *x: acting(time, *x)[0], spots, held)

        def paid(time: Array, spots: Array, held: Array) -> Array:
            if paying is None:
                return held
            rates = smoothed(paying, time, spots, held, frame.filled)
            return stored(held + rates * (end - start) / count / 2)

        def one_step(state: tuple[Array, Array]) -> tuple[Array, Array]:
            number, later = state
            held = step(paid(*level(number), later)) * jnp.exp(-segment.interest / count)
            now = level(number + 1)
            return number + 1, jnp.where(number < count, acted(*now, paid(*now, held)), later)

        most = most_in_tile(smaller(count, _RUN * _RUNS))

        def run(state: tuple[Array, Array]) -> tuple[Array, Array]:
            last = smaller(state[0] + _RUN, most)
            return repeat_while(lambda x: x[0] < last, one_step, state, _RUN)

        values += acted(*level(0.0), plain, is_a_step=False) - plain
        values = repeat_while(lambda x: x[0] < most, run, (jnp.zeros(()), values), _RUNS)[1]
        return State(frame, jnp.where(count <= most, values, jnp.nan), 0 * frame.filled)
