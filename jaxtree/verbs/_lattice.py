"""The whole lattice of one contract, node by node."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtree.contracts._book import Book
from jaxtree.contracts._features import CLOCKS, ONE_FACTOR
from jaxtree.contracts._market import Market
from jaxtree.contracts._option import Option
from jaxtree.core._promotion import usual_promotion
from jaxtree.methods._method import step_of
from jaxtree.methods.named._plain import dates_at, grid_of, induct, last_values, node_spots
from jaxtree.runtime._plan import take_apart
from jaxtree.trees._auto import Diffusion
from jaxtree.trees._base import TabulatedGrid, Tree
from jaxtree.trees._unrolled import unrolled_grid
from jaxtree.verbs._pricing import book_of, price

MOST_STEPS = 2000


class Distribution(NamedTuple):
    """Spot at expiry under the tree's probabilities, and the moments of its log return."""

    spot: np.ndarray
    probability: np.ndarray
    mean: float
    deviation: float
    skew: float
    kurtosis: float  # 3 for the normal law

    @property
    def excess_kurtosis(self) -> float:
        return self.kurtosis - 3


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Lattice:
    """What `lattice` gives: arrays `[level, node]`, lowest first, NaN past a level's last node.

    Node `j` leads to nodes `j`, `j + 1` and, on a trinomial tree, `j + 2` of the next level. Money
    is counted at the node's own time.

    Attributes:
        time: `[level]`, in years.
        spot: At the node.
        value: The option's.
        continuation: Its value if held; NaN at expiry.
        exercise_value: Its value if exercised.
        exercised: Whether it is, early or in the money at expiry.
        probabilities: `[level, node, branch]`, the lowest branch first.
        state_price: Today's value of 1 paid at the node.
        shares: With `bond`, the holding that replicates the next level; None on a trinomial tree.
        bond: The cash in that holding.
        local_vol: The next spot's deviation over its mean, per root year.
        repaired: Where the odds that the model asked for were not probabilities.

    >>> import jaxtree as jt
    >>> nodes = jt.lattice(jt.Option("put", 100, 1), jt.Market(100, 0.05), jt.CRR(0.2, steps=2))
    >>> print(nodes.spot[-1].round())
    [ 75. 100. 133.]
    """

    time: np.ndarray
    spot: np.ndarray
    value: np.ndarray
    continuation: np.ndarray
    exercise_value: np.ndarray
    exercised: np.ndarray
    probabilities: np.ndarray
    state_price: np.ndarray
    shares: np.ndarray | None
    bond: np.ndarray | None
    local_vol: np.ndarray
    repaired: np.ndarray

    def __repr__(self) -> str:
        kind = "binomial" if self.probabilities.shape[-1] == 2 else "trinomial"
        return f"Lattice({kind}, steps={self.steps}, price={self.price:.6g})"

    @property
    def steps(self) -> int:
        return len(self.time) - 1

    @property
    def price(self) -> float:
        return float(self.value[0, 0])

    @property
    def boundary(self) -> np.ndarray:
        """At each level, the exercised spot next to one that is held; NaN where there is none.

        Of two boundaries, as negative rates can give, it is the one nearer the money.
        """
        held = ~self.exercised & ~np.isnan(self.spot)
        around = np.pad(held, ((0, 0), (1, 1)))
        edge = self.exercised & (around[:, :-2] | around[:, 2:])
        nearest = np.argmin(np.where(edge, self.exercise_value, np.inf), axis=1)
        return np.where(edge.any(axis=1), self.spot[np.arange(len(edge)), nearest], np.nan)

    @property
    def terminal(self) -> Distribution:
        spot, chance = self.spot[-1], self.state_price[-1] / self.state_price[-1].sum()
        returns = np.log(np.maximum(spot / self.spot[0, 0], np.finfo(spot.dtype).tiny))
        mean = chance @ returns
        second, third, fourth = (chance @ (returns - mean) ** power for power in (2, 3, 4))
        moments = (mean, second**0.5, third / second**1.5, fourth / second**2)
        return Distribution(spot, chance, *map(float, moments))

    def to_frame(self) -> Any:
        """A pandas DataFrame with one row a node."""
        import pandas as pd

        levels, places = np.nonzero(~np.isnan(self.spot))
        columns = {"level": levels, "node": places, "time": self.time[levels]}
        fields = ["spot", "value", "continuation", "exercise_value", "exercised", "state_price"]
        fields += (
            ["local_vol", "repaired"] if self.shares is None else ["shares", "bond", "local_vol"]
        )
        columns |= {name: getattr(self, name)[levels, places] for name in fields}
        branches = ("p_down", "p_middle", "p_up") if self.shares is None else ("p_down", "p_up")
        return pd.DataFrame(
            columns | dict(zip(branches, self.probabilities[levels, places].T, strict=True))
        )


@functools.partial(jax.jit, static_argnums=1)
def _levels(book: Book, steps: int) -> Any:
    book = book.after_knock_in()
    grid: Any = (unrolled_grid if isinstance(book.tree, Diffusion) else grid_of)(book, steps)
    levels = induct(book, grid, steps)
    width, wide = levels.spots.shape[1], book.tree.branch_count - 1
    last = node_spots(book, grid, steps, jnp.arange(width) - steps * wide / 2, book.expiry / steps)
    spots = jnp.concatenate([levels.spots, last[None]])
    values = jnp.concatenate([levels.values, last_values(book, last, steps)[:1]])
    numbers = jnp.arange(steps + 1.0)
    allowed, watched = jax.vmap(lambda n: tuple(map(jnp.asarray, dates_at(book, n, steps))))(
        numbers
    )
    free = (allowed.at[-1].set(True) & ~book.knocks_in)[:, None]
    free &= ~(watched[:, None] & book.beyond_barrier(spots))
    repaired = jnp.zeros(levels.spots.shape, bool)
    if isinstance(grid, TabulatedGrid):
        repaired = jax.vmap(lambda n: grid.was_repaired(n, jnp.arange(width) - n))(numbers[:-1])
    discounts = jnp.broadcast_to(jnp.exp(grid.log_discount), steps)
    escrow = book.escrow(numbers * book.expiry / steps)
    return (
        spots,
        values,
        levels.held,
        book.pays(spots),
        free,
        levels.odds,
        repaired,
        discounts,
        escrow,
    )


def _hedge(book: Book, spots: Any, values: Any, discounts: Any, escrow: Any) -> tuple[Any, Any]:
    """Shares and bond. Over a step a share earns its yield, in shares, and any cash dividend."""
    risky = spots - escrow[:, None]
    with np.errstate(all="ignore"):
        slope = np.diff(values[1:], axis=1, append=np.nan) / np.diff(
            risky[1:], axis=1, append=np.nan
        )
    slope = np.where(np.isfinite(slope), slope, 0.0)  # between two nodes at a spot of 0
    shares = slope * float(book.tree.yield_factor(step_of(book)))
    return shares, discounts[:, None] * (values[1:] - slope * risky[1:]) - shares * escrow[
        :-1, None
    ]


@usual_promotion
def lattice(option: Option, market: Market, tree: Tree) -> Lattice:
    """Every node of one contract's tree, as NumPy arrays.

    On a named tree the root's value is `price`. `Auto` and `LocalVol` price on several lattices at
    once; for them this shows one plain trinomial tree of their `steps`, or of 200.

    >>> import jaxtree as jt
    >>> tree = jt.Binomial(up=1.5, down=0.5, steps=1, compounding="simple")
    >>> nodes = jt.lattice(jt.Option("call", 9, 1), jt.Market(10, 0.25), tree)
    >>> print(f"{nodes.price:.1f} with {nodes.shares[0, 0]:.1f} shares")
    3.6 with 0.6 shares
    """
    book = book_of(option, market, tree)
    for feature in sorted(book.features - ONE_FACTOR):
        raise ValueError(f"lattice cannot show {feature.words}: a node has more than one value")
    for feature in sorted(book.features & CLOCKS):
        raise ValueError(
            f"lattice cannot show {feature.words}, as its steps are equal: leave it out"
        )
    steps = tree.level_count or 200
    if steps > MOST_STEPS:
        raise ValueError(f"steps is {steps:,}: a whole lattice is held up to {MOST_STEPS:,} steps")
    shaped, leaves = take_apart(book)
    if np.prod(shaped.shape) != 1:
        raise ValueError(f"lattice shows one contract, but these have the shape {shaped.shape}")
    if {"extrapolate", "control_variate"} & set(tree.accelerations):
        raise ValueError("extrapolate and control_variate combine two lattices: leave them out")
    if book.dividends is not None and not book.escrowed:
        raise ValueError("spot_drop dividends need a lattice for each period: use model='escrowed'")
    own = zip(leaves, shaped.layout.shapes, strict=True)
    book = jax.tree.unflatten(shaped.layout.structure, [np.reshape(x, s) * 1.0 for x, s in own])
    # Raises for bad input. A diffusion's checks are the same at expiry 0, which needs no lattice.
    price(
        option._with(expiry=np.minimum(option.expiry, 0.0))
        if isinstance(tree, Diffusion)
        else option,
        market,
        tree,
    )
    vols = 1.0 if tree.single_vol is None else jax.tree.leaves(tree.single_vol)[-1]
    if not (book.expiry > 0 and book.spot > 0 and np.all(vols > 0)):
        raise ValueError("with an expiry, spot or vol of 0 there is no lattice to show")
    found = jax.device_get(_levels(book, steps))
    spots, values, held, pays, free, odds, repaired, discounts, escrow = found

    branches, width = odds.shape[1:]
    exists = np.arange(width) <= np.arange(steps + 1)[:, None] * (branches - 1)
    state = np.zeros_like(spots)
    state[0, 0] = 1.0
    for level in range(steps):
        flows = discounts[level] * state[level] * np.where(exists[level], odds[level], 0.0)
        state[level + 1] = sum(np.roll(flow, branch) for branch, flow in enumerate(flows))
    with np.errstate(all="ignore"):
        returns = np.stack(
            [np.roll(spots[1:], -b, axis=1) / spots[:-1] for b in range(branches)], 1
        )
        variance = np.sum(odds * (returns / np.sum(odds * returns, 1, keepdims=True) - 1) ** 2, 1)

    def shown(array: Any) -> Any:
        """With a row for expiry, and NaN where there is no node."""
        spare = [(0, steps + 1 - len(array))] + [(0, 0)] * (array.ndim - 1)
        padded = np.pad(array, spare, constant_values=np.nan)
        return np.where(exists.reshape(exists.shape + (1,) * (array.ndim - 2)), padded, np.nan)

    margin = 64 * np.finfo(spots.dtype).eps * np.maximum(spots, book.strike)
    exercised = exists & free & (pays > 0) & (pays > np.pad(held, ((0, 1), (0, 0))) + margin)
    hedge = (
        map(shown, _hedge(book, spots, values, discounts, escrow))
        if branches == 2
        else (None, None)
    )
    shares, bond = hedge
    return Lattice(
        time=np.linspace(0, book.expiry, steps + 1),
        spot=shown(spots),
        value=shown(values),
        continuation=shown(held),
        exercise_value=shown(pays),
        exercised=exercised,
        probabilities=shown(odds.transpose(0, 2, 1)),
        state_price=shown(state),
        shares=shares,
        bond=bond,
        local_vol=shown(np.sqrt(variance * steps / book.expiry)),
        repaired=exists & np.pad(repaired, ((0, 1), (0, 0))),
    )
