"""What the engine asks of a tree: all of it is in `Tree`, `NamedTree` and `_auto.Diffusion`."""

from __future__ import annotations

import abc
import dataclasses
import operator
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxtree.contracts import _features as has
from jaxtree.contracts._book import Book
from jaxtree.contracts._checks import Check, finite, not_negative
from jaxtree.contracts._clock import Clock
from jaxtree.contracts._market import VOL_BOUNDS, VolCurve, aged, later, shifted
from jaxtree.contracts._stepped import with_steps
from jaxtree.core._promotion import usual_promotion
from jaxtree.core._pytree import Array, Frozen, Numbers, as_numbers, described, numbers, static

MAX_STEPS = 100_000


class Step(NamedTuple):
    """What `BinomialTree.moves` may depend on, besides the tree. Each is an array over contracts.

    Attributes:
        dt: The years in one step.
        growth: The rate less the dividend yield.
        rate: Continuously compounded, as a decimal.
        steps: How many the tree has.
        spot: Today's.
        strike: The option's.

    >>> import jaxtree as jt
    >>> step = jt.Step(dt=0.25, growth=0.0, rate=0.0, steps=4, spot=100.0, strike=100.0)
    >>> print("log moves {:.1f} and {:.1f}, odds {:.3f}".format(*jt.CRR(vol=0.2).moves(step)))
    log moves 0.1 and -0.1, odds 0.475
    """

    dt: Array
    growth: Array
    rate: Array
    steps: Array
    spot: Array
    strike: Array


class Grid(Protocol):
    """A tree laid out for given contracts.

    A node is named by its level and its `offset`: its place above the level's middle, counted in
    nodes, and so half-whole on the odd levels of a binomial tree.
    """

    @property
    def log_discount(self) -> Array:
        """The log of one step's discount factor."""

    def log_return(self, level: Array, offset: Array) -> Array:
        """log(node spot / today's spot)."""

    def probabilities(self, level: Array, offset: Array) -> tuple[Array, ...]:
        """The chance of each branch out of a node, the lowest first."""


class EvenGrid(NamedTuple):
    """Nodes evenly spaced in log spot, with the same branches out of each."""

    drift: Array  # of the middle node, in one step
    spacing: Array
    odds: tuple[Array, ...]
    log_discount: Array

    def log_return(self, level: Array, offset: Array) -> Array:
        return level * self.drift + offset * self.spacing

    def probabilities(self, level: Array, offset: Array) -> tuple[Array, ...]:
        return self.odds

    def moves(self) -> list[Array]:
        """The log return along each branch, the lowest first."""
        count = len(self.odds)
        return [self.log_return(1, branch - (count - 1) / 2) for branch in range(count)]

    def is_sound(self) -> Array:
        ok = (self.spacing > 0) & jnp.isfinite(self.spacing + self.drift + self.log_discount)
        for chance in self.odds:
            ok &= chance >= 0
        return ok


class TabulatedGrid(NamedTuple):
    """One contract's trinomial tree, from tables by level and by offset."""

    drift: Array  # [level]: the log return that all nodes share
    places: Array  # [offset]: each row's log return beyond that
    odds: Array  # [level, branch, offset]
    repaired: Array  # [level, offset]
    log_discount: Array  # one number, or [level]

    def _index(self, level: Array, offset: Array) -> tuple[Array, Array]:
        return jnp.asarray(level, jnp.int32), jnp.asarray(offset + len(self.odds), jnp.int32)

    def log_return(self, level: Array, offset: Array) -> Array:
        row, columns = self._index(level, offset)
        return self.drift[row] + self.places[columns]

    def probabilities(self, level: Array, offset: Array) -> tuple[Array, ...]:
        row, columns = self._index(level, offset)
        return tuple(self.odds[row][:, columns])

    def was_repaired(self, level: Array, offset: Array) -> Array:
        row, columns = self._index(level, offset)
        return self.repaired[row][columns]


class _ShowsFields(abc.ABCMeta):
    """So that `help` and completion offer what a user can rely on, and not the engine's members."""

    def __dir__(cls) -> list[str]:
        private = [base for base in cls.__mro__ if base.__module__.startswith("jaxtree.")]
        engines = set(vars(Tree)).union(*map(vars, private))
        return [name for name in super().__dir__() if name[0] != "_" and name not in engines]


class Tree(Frozen, metaclass=_ShowsFields):
    """The base of every tree, for annotations and `isinstance`.

    It has no fields. Those of a subclass are public; its other members are the engine's, and may
    change. For a tree of your own, subclass `BinomialTree`.

    >>> import jaxtree as jt
    >>> print(isinstance(jt.Auto(vol=0.2), jt.Tree))
    True
    """

    branch_count: ClassVar[int] = 2
    is_fitted_on_curves: ClassVar[bool] = False  # or else at each expiry's own zero rates
    is_by_spot: ClassVar[bool] = False  # whether its vols are tied to levels of one underlying
    fitted_by: ClassVar[str] = "search"  # which of `calibrate`'s fitters takes it
    why_no_limit: ClassVar[str | None] = None  # set if it does not tend to Black-Scholes

    def __post_init__(self) -> None:
        super().__post_init__()
        for field in dataclasses.fields(self):  # a user's tree need not mark its numbers
            value = getattr(self, field.name)
            if not field.metadata and not isinstance(value, str | None) and not callable(value):
                self.__dict__[field.name] = as_numbers(value, field.name)

    @property
    def level_count(self) -> int | None:
        """The steps really taken, or None if the engine is to choose."""
        return self.__dict__.get("steps")

    @property
    def single_vol(self) -> Array | VolCurve | None:
        """The field `vol`, which a quote can imply; None on a tree that has no such field."""
        return self.__dict__.get("vol")

    @property
    def accelerations(self) -> tuple[str, ...]:
        """The names of those that are switched on."""
        return ()

    @property
    def falls_back(self) -> bool:
        """Whether hard contracts get the methods that are there for them alone."""
        return self.__dict__.get("fallback", True)

    def model_features(self) -> set[has.Feature]:
        """What a method must support to price on this tree."""
        return {has.VOL_CURVE} if isinstance(self.single_vol, VolCurve) else set()

    def is_certain(self) -> Array:
        """Whether spot cannot leave its forward."""
        return False if self.single_vol is None else self.single_vol == 0

    def for_engine(self) -> Self:
        """The tree with any function of the user's wrapped as a `Function`."""
        return self

    @property
    def looks_ahead_to(self) -> float:
        """The time up to which a dividend counts, even for an option that expires before it."""
        return 0.0

    def book_of(self, option: Any, market: Any) -> Book:
        if isinstance(market, list | tuple):
            raise TypeError("market must be a jt.Market; several need a jt.Correlated as the tree")
        return self.for_book(Book.of(with_steps(option), market, self.for_engine()))

    def spots_seen(self, spots: Array) -> Array:
        """What a product's rules see, if the book's spot has these values."""
        return spots

    def for_book(self, book: Book) -> Book:
        """A book on this tree, as the engine is to see it."""
        return book

    def from_engine(self, engines: Self) -> Self:
        """This tree, with the numbers of one that came from its `for_engine`."""
        return jax.tree.unflatten(jax.tree.structure(self), jax.tree.leaves(engines))

    def checks_for(self, step: Step) -> Iterator[Check]:
        """What must hold of the tree's numbers, for one contract."""
        for path, leaf in jax.tree.leaves_with_path(self):
            name = jax.tree_util.keystr(path, simple=True, separator=".")
            yield (not_negative if name == "vol" else finite)(name, leaf)

    def with_vol_shift(self, amount: Array, expiry: Array) -> Self:
        """The tree with its vol higher by `amount`: what vega means for it."""
        return self._with(vol=shifted(self.single_vol, amount))

    @usual_promotion
    def with_vol_shock(self, amount: Array, expiry: Array, least: float) -> Self:
        """The same on concrete numbers, but taking no vol below `least`."""
        vol = self.single_vol
        if vol is None:
            return self.with_vol_shift(np.asarray(amount, float), expiry)
        if isinstance(vol, VolCurve):
            return self._with(vol=vol._with(vols=shocked(vol.vols, amount, least)))
        return self._with(vol=shocked(vol, amount, least))

    @property
    def shocks_by_contract(self) -> bool:
        """Whether `with_vol_shock` takes an amount for each contract."""
        return not isinstance(self.single_vol, VolCurve | None)

    def later(self, years: float) -> Self:
        """The concrete tree once any number of `years` have passed."""
        vol = self.single_vol
        return (
            self._with(vol=later(vol, years))
            if isinstance(vol, VolCurve)
            else self.after_time(years)
        )

    def after_time(self, time: Array) -> Self:
        """The tree once a short `time` has passed."""
        vol = self.single_vol
        return self._with(vol=aged(vol, time)) if isinstance(vol, VolCurve) else self

    def fitted_fields(self) -> list[str]:
        """The numbers that `calibrate` fits unless told otherwise."""
        return [leaf.name for leaf in described(self) if leaf.name != "times"]


def shocked(vols: np.ndarray, amount: float, least: float) -> np.ndarray:
    return np.maximum(vols + amount, np.minimum(vols, least))


def require_clock(clock: Any) -> None:
    if not isinstance(clock, Clock | None):
        raise ValueError(f"clock is {clock!r}: use jt.Clock(events, moves), or jt.Clock.trading")


def whole_steps(steps: Any, least: int = 1, most: int = MAX_STEPS, name: str = "steps") -> int:
    try:
        count = operator.index(steps)
    except TypeError:
        raise ValueError(
            f"{name} is {steps!r}: it must be one whole number, fixed at compile time"
        ) from None
    if isinstance(steps, bool) or not least <= count <= most:
        raise ValueError(f"{name} is {steps}: it must be from {least} to {most:,}")
    return count


class ModelTree(Tree):
    """A tree that leaves the choice of method to the engine."""

    fallback: bool = static(default=True, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.fallback, bool):
            raise ValueError(f"fallback is {self.fallback!r}: use True or False")
        if self.__dict__.get("steps") is not None:
            self.__dict__["steps"] = whole_steps(self.__dict__["steps"])

    def refined(self) -> Self:
        """With half the error, if the model is itself an approximation."""
        return self

    def in_market(self, book: Book, change: Any = None) -> Any:
        """The `Diffusion` that lays out one contract's nodes, on any `TimeChange`."""
        return self


class NamedTree(Tree):
    """A tree of equal steps, which gives the textbook number for its step count."""

    smooth: bool = static(default=False, kw_only=True)
    extrapolate: bool = static(default=False, kw_only=True)
    control_variate: bool = static(default=False, kw_only=True)

    odd_steps_only: ClassVar[bool] = False
    grid_is_formula: ClassVar[bool] = (
        True  # whether its grid is a formula that holds for any offset
    )
    # The error falls as steps**-order, for European and for American options.
    error_orders: ClassVar[tuple[float, float]] = (1.0, 1.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.__dict__["steps"] = whole_steps(self.__dict__["steps"])
        if self.accelerations and self.why_no_limit:  # they lean on Black-Scholes
            refusal = f"refuses {self.accelerations[0]}=True"
            raise ValueError(f"{type(self).__name__} {refusal}: {self.why_no_limit}")
        if self.extrapolate and self.level_count < 2:
            raise ValueError("steps is 1: extrapolate=True needs at least 2")

    @property
    def level_count(self) -> int:
        return self.__dict__["steps"] | self.odd_steps_only

    @property
    def accelerations(self) -> tuple[str, ...]:
        switches = ("smooth", "extrapolate", "control_variate")
        return tuple(name for name in switches if self.__dict__[name])

    def yield_factor(self, step: Step) -> Array:
        """The shares to hold now for each share held after one step, its yield reinvested."""
        return jnp.exp((step.growth - step.rate) * step.dt)

    def grid_for(self, step: Step) -> Grid:
        """The nodes and odds for these contracts."""
        raise NotImplementedError


class EvenTree(NamedTree):
    """A tree whose grid is an `EvenGrid`."""

    def grid_for(self, step: Step) -> EvenGrid:
        raise NotImplementedError

    @property
    def is_scale_free(self) -> bool:
        """Whether time matters only through vol**2 * dt and rate * dt. We know it of ours."""
        return isinstance(self, VolTree) and type(self).__module__ == "jaxtree"


class VolTree(EvenTree):
    """An even tree that tends to Black-Scholes at `vol`."""

    vol: Numbers = numbers(bounds=VOL_BOUNDS)
    steps: int = static(default=512)
