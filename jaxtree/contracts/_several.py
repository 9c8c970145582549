"""Contracts on several shares: each shows one number to the option or product that it wraps."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator
from typing import Any, ClassVar

import jax.numpy as jnp

from jaxtree.contracts._checks import Check, finite, positive
from jaxtree.contracts._option import Contract, Option
from jaxtree.core._pytree import Array, Numbers, numbers


class OnShares(Contract):
    contract: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.contract, Contract) or isinstance(self.contract, OnShares):
            given = type(self.contract).__name__
            raise TypeError(f"{type(self).__name__} wraps a jt.Option or a jt.Product, not {given}")

    def _as_option(self) -> Option:
        raise ValueError(
            f"{type(self).__name__} is on several shares: give price or greeks a list of markets, "
            "and a jt.Correlated"
        )

    def _seen(self, spots: Array) -> Array:
        """What the contract takes for spot."""
        raise NotImplementedError

    def _ridges(self, spots: Array) -> list[tuple[Array, Array]]:
        """Where that has a kink: how far these spots are from each, and what is seen on it."""
        return []

    def _checks(self) -> Iterator[Check]:
        raise NotImplementedError


class _Extreme(OnShares):
    initials: Numbers = numbers(axes=1)

    _chosen: ClassVar[Any]

    def _seen(self, spots: Array) -> Array:
        return functools.reduce(self._chosen, list(100 * spots / self.initials))

    def _ridges(self, spots: Array) -> list[tuple[Array, Array]]:
        each, found = list(100 * spots / self.initials), []
        for i, j in itertools.combinations(range(len(each)), 2):
            others = (x for k, x in enumerate(each) if k not in (i, j))
            found.append(
                (each[i] - each[j], functools.reduce(self._chosen, others, (each[i] + each[j]) / 2))
            )
        return found

    def _checks(self) -> Iterator[Check]:
        yield positive("initials", self.initials)


class WorstOf(_Extreme):
    """The `contract` sees, as its spot, the least of 100 * spot / initial.

    Args:
        contract: A call or put of any exercise, with any digital payoff or barrier; or a `Product`.
        initials: The spot at which each share was struck. Its last axis runs over the shares.

    >>> import jaxtree as jt
    >>> put = jt.WorstOf(jt.Option("put", 100, 1), initials=[50, 200])
    >>> markets = [jt.Market(50, 0.05), jt.Market(200, 0.05)]
    >>> print(f"{jt.price(put, markets, jt.Correlated([jt.Auto(0.2), jt.Auto(0.3)], 0.5)):.2f}")
    11.50
    """

    _chosen = staticmethod(jnp.minimum)


class BestOf(_Extreme):
    """The `contract` sees the greatest of 100 * spot / initial, for these `initials`.

    >>> import jaxtree as jt
    >>> call = jt.BestOf(jt.Option("call", 100, 1), initials=[50, 200])
    >>> markets = [jt.Market(50, 0.05), jt.Market(200, 0.05)]
    >>> print(f"{jt.price(call, markets, jt.Correlated([jt.Auto(0.2), jt.Auto(0.3)], 0.5)):.2f}")
    18.83
    """

    _chosen = staticmethod(jnp.maximum)


class Basket(OnShares):
    """The `contract` sees the sum of the spots times their `weights`. 1 and -1 make a spread.

    >>> import jaxtree as jt
    >>> exchange = jt.Basket(jt.Option("call", 0, 1), weights=[1, -1])
    >>> markets, trees = [jt.Market(100, 0.05)] * 2, [jt.Auto(0.2), jt.Auto(0.3)]
    >>> print(f"{jt.price(exchange, markets, jt.Correlated(trees, 0.5)):.2f}")
    10.52
    """

    weights: Numbers = numbers(axes=1)

    def _seen(self, spots: Array) -> Array:
        return sum(self.weights[i] * spots[i] for i in range(len(spots)))

    def _checks(self) -> Iterator[Check]:
        yield finite("weights", self.weights)
