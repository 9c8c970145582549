"""`fit_splines` for many underlyings, in a compiled program for each padded shape."""

from __future__ import annotations

import functools
import threading
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxtree.calibration.splines._all_expiries import Found, fit_splines
from jaxtree.calibration.splines._one_expiry import Quotes, Settings
from jaxtree.runtime._compiler import compiled
from jaxtree.runtime._devices import Placement, place
from jaxtree.runtime._loops import Looping, traced_as
from jaxtree.runtime._together import together
from jaxtree.trees.smiles._spline import POINTS

AT_ONCE = 64  # names on an accelerator. On a CPU, `vmap` would make each wait for the slowest.
_compiling = threading.Lock()


def fit_batch(
    looping: Looping, quotes: Quotes, times: Any, jumps: Any, settings: Settings
) -> Found:
    """The first axis runs over names."""
    with traced_as(looping):
        if len(times) > 1:
            return jax.vmap(fit_splines, (0, 0, 0, None))(quotes, times, jumps, settings)
        found = fit_splines(Quotes(*(x[0] for x in quotes)), times[0], jumps[0], settings)
        return Found(*(x[None] for x in found))


def inputs_of(shape: tuple[int, ...]) -> tuple[Any, ...]:
    """What `fit_batch` takes, for [name, expiry, quote]."""
    quotes, times, one = (jax.ShapeDtypeStruct(x, np.float64) for x in (shape, shape[:2], ()))
    return Quotes(*[quotes] * 5), times, times, Settings(one, one, one)


@functools.lru_cache(maxsize=32)
def program(shape: tuple[int, ...], placement: Placement) -> Any:
    def lower() -> Any:
        device = jax.sharding.NamedSharding(placement.mesh, jax.sharding.PartitionSpec())
        function = functools.partial(fit_batch, placement.looping)
        return jax.jit(function, in_shardings=device).lower(*inputs_of(shape))

    return compiled((fit_batch, shape), lower, placement, True)


def _pull(looping: Looping, quotes: Quotes, *others: Any) -> Any:
    *terms, slopes = others

    def coefficients(variance: Any, low: Any, high: Any) -> Any:
        moved = quotes._replace(variance=variance, low=low, high=high)
        return fit_batch(looping, moved, *terms).coefficients

    return jax.vjp(coefficients, *quotes[1:4])[1](slopes)


@functools.lru_cache(maxsize=8)
def _pulling(shape: tuple[int, ...], placement: Placement) -> Any:
    def lower() -> Any:
        device = jax.sharding.NamedSharding(placement.mesh, jax.sharding.PartitionSpec())
        slopes = jax.ShapeDtypeStruct((*shape[:2], POINTS), np.float64)
        function = functools.partial(_pull, placement.looping)
        return jax.jit(function, in_shardings=device).lower(*inputs_of(shape), slopes)

    return compiled((_pull, shape), lower, placement, True)


def _one_device() -> Placement:
    devices, is_accelerator, _ = place((), staging=False)
    return Placement(devices[:1], is_accelerator)


def pulled_back(problem: tuple[Quotes, Any, Any], settings: Settings, slopes: np.ndarray) -> Any:
    """From a value's slopes in the coefficients, to those in each variance and its two sides."""
    quotes, *_ = batch = jax.tree.map(lambda x: x[None], problem)
    slopes = np.pad(slopes, [(0, quotes.k.shape[1] - len(slopes)), (0, 0)])[None]
    with _compiling:
        code = _pulling(quotes.k.shape, _one_device())
    with jax.transfer_guard("allow"):
        return [x[0] for x in jax.device_get(code(*batch, Settings(*map(float, settings)), slopes))]


def fit_all(problems: Sequence[tuple[Quotes, Any, Any]], settings: Settings) -> list[Found]:
    """For the laid-out quotes, the times and the jumps of each name."""
    placement, numbers = _one_device(), Settings(*map(float, settings))
    size = AT_ONCE if placement.accelerator and len(problems) > 1 else 1
    alike: dict[tuple[int, ...], list[int]] = {}
    for name, (quotes, *_) in enumerate(problems):
        alike.setdefault(quotes.k.shape, []).append(name)

    def run(shape: tuple[int, ...], names: list[int]) -> dict[int, Found]:
        with _compiling:
            code = program((size, *shape), placement)
        batch = jax.tree.map(lambda *x: np.stack(x), *(problems[n] for n in np.resize(names, size)))
        with jax.transfer_guard("allow"):
            found = jax.device_get(code(*batch, numbers))
        return {name: Found(*(x[i] for x in found)) for i, name in enumerate(names)}

    jobs = [
        functools.partial(run, shape, names[start : start + size])
        for shape, names in alike.items()
        for start in range(0, len(names), size)
    ]
    found = {name: each for part in together(jobs) for name, each in part.items()}
    return [found[name] for name in range(len(problems))]
