"""The backward induction of a put on an accelerator: several levels in each kernel.

There a launch, and a trip to memory, cost far more than a level's arithmetic. So node
`_WIDTH * group + u` is kept in array u, at [group, contract]. A thread reads its own group's nodes
and those around them, and rolls them down to its own by elementwise sums, which XLA fuses into one
kernel. Neighbours repeat some arithmetic, and a binomial tree saves seven trips in eight.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtree.core._pytree import Array
from jaxtree.methods._elementary import larger
from jaxtree.methods._rollback import Band
from jaxtree.runtime._derivatives import derivatives_from
from jaxtree.trees._base import EvenGrid

# A jump reads `_SPAN` nodes more than the `_WIDTH` that it writes. With twice as many of each, the
# H100 runs out of registers.
_SPAN, _WIDTH = 8, 4


_JUMPS = 4  # to a pass of the loop: an even number, so that no array is copied
# The share of the levels, those nearest the root, that get a narrower band. That doubles the
# kernels to compile, so tangents go without.
_NARROWING = 0.45
# Two passes. XLA removes a loop of one, and on a CPU then takes minutes to fuse all its jumps.
FEWEST_LEVELS = 2 * _JUMPS * _SPAN


def _groups(band: Band, level: int) -> np.ndarray:
    """A column of the first offset in each group. Values are 0 outside, so it has spare nodes."""
    count = math.ceil((band.offsets(level)[-1, 0] + _SPAN / 4) / _WIDTH)
    return _WIDTH * np.arange(-count, count + 1.0)[:, None]


class _Terms(NamedTuple):
    """What is the same at every node. Each is an array over contracts, or a list of them."""

    odds: tuple[Array, ...]
    decay: Array  # the discount factor of a step, less 1
    cash: Array  # the strike of an American; 0 for a European, as are its spots
    rise: Array  # of spot from one node to the next, as a share
    factors: list[Array]  # the first node's spot after each level, against that before the jump


def _neighbours(values: list[Array], terms: _Terms) -> list[Array]:
    """The nodes that each group reads, the lowest first."""
    span = len(terms.factors) * (len(terms.odds) - 1)
    wide, first = [jnp.pad(x, ((1, 1), (0, 0))) for x in values], -math.ceil(span / 2)
    places = range(first, first + span + _WIDTH)
    return [wide[i % _WIDTH][1 + i // _WIDTH :][: len(values[0])] for i in places]


@jax.custom_jvp
def _jump(row: list[Array], spot: Array, terms: _Terms) -> list[Array]:
    """Go back a level for each factor. The row's first node is at `spot`."""
    odds = terms.odds
    spots = list(itertools.accumulate(row[1:], lambda x, _: x + x * terms.rise, initial=spot))
    for factor in terms.factors:
        # As in `expectation`, one node plus differences, so that float32 gathers no bias.
        if len(odds) == 2:
            row = [low + odds[1] * (high - low) for low, high in itertools.pairwise(row)]
        else:
            triples = zip(row, row[1:], row[2:], strict=False)
            row = [b + (odds[0] * (a - b) + odds[2] * (c - b)) for a, b, c in triples]
        pairs = zip(spots, row, strict=False)
        row = [larger(terms.cash - factor * x, held + terms.decay * held) for x, held in pairs]
    return row


@_jump.defjvp
def _jump_jvp(primals: Any, tangents: Any) -> tuple[list[Array], list[Array]]:
    """The tangents' kernel works out the values again, rather than have every level's stored.

    XLA would store them if they lacked the axis that `vmap` gives to several tangents.
    """
    row, spot = jax.tree.map(lambda x, change: x + 0 * change, primals[:2], tangents[:2])
    return _jump(*primals), jax.jvp(_jump.fun, (row, spot, primals[2]), tangents)[1]


def _walk(
    narrowing: float, band: Band, last: int, values: list[Array], grid: EvenGrid, *put: Array
) -> list[Array]:
    (moneyness, american), reach = put, (band.branches - 1) / 2  # of one step, in nodes
    levels = int(_SPAN / 2 / reach)
    factors = [jnp.exp((k + 1) * (reach * grid.spacing - grid.drift)) for k in range(levels)]
    terms = _Terms(
        grid.odds, jnp.expm1(grid.log_discount), american, jnp.expm1(grid.spacing), factors
    )
    falls = [jnp.expm1(-n * levels * grid.drift) for n in range(_JUMPS + 1)]  # after n jumps
    terms, falls = lax.optimization_barrier((terms, falls))

    def first_spots(level: int, count: int, groups: np.ndarray) -> Array:
        return american * jnp.exp(moneyness + grid.log_return(level, groups - count * reach))

    def several(values: list[Array], spot: Array, count: int, terms: _Terms) -> list[Array]:
        for fall in falls[:count]:
            # Without the barrier XLA would work out the payoffs first, and store them all.
            values, own = lax.optimization_barrier((values, spot))
            values = _jump(_neighbours(values, terms), own + own * fall, terms)
        return values

    def one_pass(state: tuple[list[Array], Array], _: None) -> Any:
        return (several(*state, _JUMPS, terms), state[1] + state[1] * falls[-1]), None

    groups, (jumps, rest) = _groups(band, last), divmod(last, levels)
    passes, spare = divmod(jumps, _JUMPS)
    shorter = terms._replace(factors=terms.factors[:rest])
    values = several(values, first_spots(last, rest, groups), int(rest > 0), shorter)
    values = several(values, first_spots(last - rest, levels, groups), spare, terms)
    narrow = int(passes * narrowing)
    narrow = narrow if narrow > 1 else 0  # see `FEWEST_LEVELS`
    for start, end in itertools.pairwise(sorted({passes, narrow, 0}, reverse=True)):
        groups = _groups(band, level := start * _JUMPS * levels)
        trim = (len(values[0]) - len(groups)) // 2
        state = [x[trim : len(x) - trim] for x in values], first_spots(level, levels, groups)
        values = lax.scan(one_pass, state, length=start - end)[0][0]
    middle, around = len(values[0]) // 2, range(-band.margin, band.margin + 1)
    return [values[i % _WIDTH][middle + i // _WIDTH] for i in around]


def jump_back(
    band: Band,
    grid: EvenGrid,
    moneyness: Array,
    american: Array,
    last: int,
    values_at: Callable[[np.ndarray], Array],
) -> Array:
    """A put with strike 1, from `values_at(offsets)` on the level `last` to the root's level."""
    offsets = _groups(band, last) + last * (band.branches - 1) / 2 % 1
    values = [values_at(offsets + u) for u in range(_WIDTH)]
    walks = (functools.partial(_walk, share, band, last) for share in (_NARROWING, 0.0))
    return jnp.stack(derivatives_from(*walks)(values, grid, moneyness, american))
