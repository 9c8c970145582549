"""Timing and error measurements, shared by `jaxtree bench`, `jaxtree converge` and benchmarks/."""

from __future__ import annotations

import functools
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtree.contracts._market import Market
from jaxtree.contracts._option import Option
from jaxtree.trees._auto import Auto
from jaxtree.trees._base import Tree
from jaxtree.verbs._pricing import book_of, price


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def random_book(count: int, seed: int = 0) -> tuple[Option, Market, np.ndarray]:
    """American calls and puts of a desk's usual range, and their vols."""
    draw = np.random.default_rng(seed)
    expiry = np.where(
        draw.random(count) < 0.75, draw.uniform(0.1, 1, count), draw.uniform(1, 5, count)
    )
    option = Option(draw.choice(["call", "put"], count), np.full(count, 100.0), expiry, "american")
    market = Market(draw.uniform(70, 130, count), *draw.uniform(0, 0.1, (2, count)))
    return option, market, draw.uniform(0.1, 0.6, count)


class Convergence(NamedTuple):
    tree: str
    steps: int
    price: float
    error: float
    seconds: float  # a contract, within a warm batch


def convergence(
    option: Option, market: Market, trees: Mapping[str, Callable[[int], Tree]], steps: Sequence[int]
) -> list[Convergence]:
    """Each tree's error at each step count, against `Auto` on a far finer lattice."""
    sample = next(iter(trees.values()))(max(steps))
    if sample.why_no_limit or sample.single_vol is None:
        raise ValueError(f"{type(sample).__name__} has no limit to converge to")
    exact = price(option, market, Auto(sample.single_vol, steps=4000))
    if exact.size != 1:
        raise ValueError(f"convergence is for one contract, but these have the shape {exact.shape}")
    # Enough copies that a call's fixed cost does not hide the lattice's.
    copies = 2048 if book_of(option, market, sample).is_plain and max(steps) <= 2000 else 32
    batch, found = market._with(spot=np.ravel(market.spot) * np.ones(copies)), []
    for name, make in trees.items():
        for count in steps:
            tree = make(count)
            if tree.why_no_limit:
                raise ValueError(f"{type(tree).__name__} has no limit to converge to")
            work = functools.partial(price, option, batch, tree, errors="nan")
            value, took = float(work().ravel()[0]), min(seconds(work) for _ in range(3))
            found.append(Convergence(name, count, value, value - exact.item(), took / copies))
    return found
