"""A local vol of the user's own, as a formula with parameters."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import keystr

from jaxtree.contracts import _features as has
from jaxtree.contracts._checks import Check, finite, positive
from jaxtree.core._functions import Function
from jaxtree.core._pytree import WHOLE, Array, Numbers, as_numbers, numbers, static
from jaxtree.trees._auto import Diffusion
from jaxtree.trees._base import Step, whole_steps

_GAUSS = (0.5 - 0.5 / 3**0.5, 0.5 + 0.5 / 3**0.5)
# In deviations: where the lattice's cells are fitted to the vol.
_PLACES = np.sinh(np.linspace(-2, 2, 49)) * 2
_HIGHEST = 20.0  # a vol beyond this, as CEV has near a spot of 0, changes no price


def _as_parameters(given: Any, name: str) -> Any:
    """Numbers, and lists that make one array, as floats. Any other pytree keeps its form."""
    if isinstance(given, Mapping):
        return {key: _as_parameters(part, str(key)) for key, part in given.items()}
    if type(given) in (list, tuple):
        try:
            return as_numbers(given, name)
        except (ValueError, TypeError):
            return type(given)(_as_parameters(part, name) for part in given)
    is_leaf = jax.tree_util.all_leaves([given]) and not callable(given)
    return as_numbers(given, name) if is_leaf else given


def _numbers_of(parameters: Any) -> dict[str, Array]:
    """The floating-point leaves, by names such as "layers.0.weight"."""
    return {name: x for name, x in _named_leaves(parameters) if _is_float(x)}


def _named_leaves(parameters: Any) -> list[tuple[str, Any]]:
    found = jax.tree.leaves_with_path(parameters)
    return [(keystr(path, simple=True, separator=".") or "parameters", x) for path, x in found]


def _is_float(leaf: Any) -> bool:
    is_array = isinstance(leaf, np.ndarray | np.generic | jax.Array)
    return isinstance(leaf, float) or (is_array and jnp.issubdtype(leaf.dtype, jnp.floating))


def _rebuilt(parameters: Any, numbers: Mapping[str, Array]) -> Any:
    leaves = [numbers.get(name, leaf) for name, leaf in _named_leaves(parameters)]
    return jax.tree.unflatten(jax.tree.structure(parameters), leaves)


@dataclasses.dataclass(frozen=True)
class _OnNumbers:
    """The user's function, of their parameters' numbers by name. The digest covers the rest."""

    function: Callable[..., Array]
    form: Any = dataclasses.field(compare=False)

    def __call__(self, spot: Array, time: Array, numbers: Mapping[str, Array]) -> Array:
        return self.function(spot, time, _rebuilt(self.form, numbers))


class ParametricVol(Diffusion):
    """A trinomial lattice over the local vol `function(spot, time, parameters)`.

    Args:
        function: A JAX function of one spot, one time in years, and `parameters`.
        parameters: Any pytree, such as one array, a dict or an equinox module. All contracts share
            it. `jt.calibrate` fits its floating-point leaves, by names such as `"layers.0.weight"`.
        steps: As in `Auto`.
        fallback: As in `Auto`.
        periods: A life is cut into this many, and the variance averaged over each. One is exact
            for a vol that ignores time; otherwise the error falls as their square.
        shift: Added to every vol; vega is the derivative in it.

    >>> import jaxtree as jt
    >>> def cev(spot, time, vol):
    ...     return vol * (spot / 100) ** -0.5
    >>> tree = jt.ParametricVol(cev, 0.2, periods=1)
    >>> print(f"{jt.price(jt.Option('put', 90, 1), jt.Market(100, 0.0), tree):.2f}")
    3.77
    """

    function: Callable[..., Array]
    parameters: Any = dataclasses.field(metadata={"axes": WHOLE, "pad": np.nan, "tree": True})
    steps: int | None = static(default=None)
    periods: int = static(default=16, kw_only=True)
    shift: Numbers = numbers(default=0.0)
    elapsed: Numbers = dataclasses.field(
        default=0.0, init=False, repr=False, metadata={"axes": 0, "pad": 0.0}
    )

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise ValueError(
                f"function is {self.function!r}: give one of spot, time and parameters"
            )
        given = self.parameters
        self.__dict__.update(
            parameters=None, elapsed=0.0, periods=whole_steps(self.periods, 1, 1000)
        )
        super().__post_init__()
        self.__dict__["parameters"] = _as_parameters(given, "parameters")

    def for_engine(self) -> Self:
        numbers = _numbers_of(self.parameters)
        examples = {
            name: np.ones(np.shape(x), jnp.result_type(float)) for name, x in numbers.items()
        }
        function = _OnNumbers(self.function, _rebuilt(self.parameters, examples))
        return self._with(function=Function.of(function, examples), parameters=numbers)

    def from_engine(self, engines: Self) -> Self:
        parameters = _rebuilt(self.parameters, engines.parameters)
        return engines._with(function=self.function, parameters=parameters)

    def _vol(self, time: Array, spot: Array) -> Array:
        time = jnp.asarray(time + self.elapsed, spot.dtype)
        return jnp.minimum(self.function(spot, time, self.parameters) + self.shift, _HIGHEST)

    def checks_for(self, step: Step) -> Iterator[Check]:
        for leaf in jax.tree.leaves((self.parameters, self.shift)):
            yield finite("a parameter", leaf)
        yield positive("the local vol at spot", self._vol(0.0, step.spot))

    def refined(self) -> Self:
        return self._with(periods=2 * self.periods)

    def vol_knots(self, expiry: Array) -> Array:
        return expiry * np.arange(1, self.periods) / self.periods

    def log_spot_knots(self, centre: Array, total_vol: Array) -> Array:
        return centre + total_vol * _PLACES

    def variance_between(self, start: Array, end: Array, log_spot: Array) -> Array:
        spot = jnp.exp(log_spot)
        return (
            sum(self._vol(start + (end - start) * x, spot) ** 2 for x in _GAUSS) * (end - start) / 2
        )

    def variance_now(self, log_spot: Array) -> Array:
        return self._vol(0.0, jnp.exp(log_spot)) ** 2

    def model_features(self) -> set[has.Feature]:
        return {has.LOCAL_VOL}

    def fitted_fields(self) -> list[str]:
        return list(_numbers_of(self.parameters))

    def with_vol_shift(self, amount: Array, expiry: Array) -> Self:
        return self._with(shift=self.shift + amount)

    def after_time(self, time: Array) -> Self:
        return self._with(elapsed=self.elapsed + time)
