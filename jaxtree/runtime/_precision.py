"""A part of the caller's traced program that runs in float64, whatever the rest runs in."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import mlir

from jaxtree.core._promotion import usual_promotion
from jaxtree.core._pytree import Array
from jaxtree.runtime._derivatives import replaced
from jaxtree.runtime._devices import current_choice, is_double


class Constants:
    """A pytree without its traced leaves. It compares by value, so compiled code is found again.

    What is not traced keeps its digits, and still tells which methods can be left out.
    """

    def __init__(self, inputs: Any):
        leaves, self.structure = jax.tree.flatten(inputs)
        self.places = [n for n, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)]
        self.leaves = [
            None if n in self.places else leaf.copy() if isinstance(leaf, np.ndarray) else leaf
            for n, leaf in enumerate(leaves)
        ]
        values = (
            (x.shape, x.dtype, x.tobytes()) if isinstance(x, np.ndarray) else x for x in self.leaves
        )
        self._key = self.structure, tuple(values), current_choice()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constants) and self._key == other._key

    def whole(self, traced: Sequence[Array]) -> Any:
        return jax.tree.unflatten(self.structure, replaced(self.leaves, self.places, traced))


def _cast(arrays: Any, real: type, whole: type) -> Any:
    def one(x: Array) -> Array:
        kind = jnp.result_type(x).kind
        return jnp.asarray(x).astype({"f": real, "i": whole}.get(kind, jnp.result_type(x)))

    return jax.tree.map(one, arrays)


# A traced function that is lowered with float64 on, whatever the program around it has.
_with_x64 = Primitive("with_x64")
_with_x64.multiple_results = True
_with_x64.def_abstract_eval(lambda *_, function, results: results)


@_with_x64.def_impl
def _now(*arrays: Array, **terms: Any) -> Any:
    return jax.jit(functools.partial(_with_x64.bind, **terms))(*arrays)


@usual_promotion
def _lowered(context: Any, *arrays: Any, function: Callable[..., Any], results: Any) -> Any:
    with jax.enable_x64(True):
        return mlir.lower_fun(function)(context, *arrays)


mlir.register_lowering(_with_x64, _lowered, cacheable=False)


def _widened(function: Callable[..., Any]) -> Callable[..., Any]:
    """JAX batches and lowers a function after it is traced, when float64 is off again.

    So this does both itself.
    """

    def cast(*arrays: Any) -> Any:
        return _cast(function(*_cast(arrays, np.float64, np.int32)), np.float32, np.int32)

    @jax.custom_batching.custom_vmap
    @usual_promotion
    def double(*arrays: Any) -> Any:
        with jax.enable_x64(True):
            traced, shapes = jax.make_jaxpr(cast, return_shape=True)(*arrays)
        terms = {"function": jaxpr_as_fun(traced), "results": tuple(traced.out_avals)}
        found = _with_x64.bind(*jax.tree.leaves(arrays), **terms)
        return jax.tree.unflatten(jax.tree.structure(shapes), found)

    @double.def_vmap
    def batched(_: int, are_batched: Any, *arrays: Any) -> Any:
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(are_batched))
        found = _widened(jax.vmap(function, axes))(*arrays)
        return found, jax.tree.map(lambda _: True, found)

    return double


def _for_float32(function: Callable[..., Any]) -> Callable[..., Any]:
    """Likewise for its reverse mode, which runs it again. It has no forward mode."""
    wrapped = jax.custom_vjp(_widened(function))

    def forward(*given: Any) -> Any:
        arrays = [x.value for x in given]
        return wrapped(*arrays), (arrays, {n: None for n, x in enumerate(given) if x.perturbed})

    def backward(kept: Any, cotangents: Any) -> Any:
        arrays, places = kept
        heard = dict(enumerate(jax.tree.leaves(cotangents)))
        heard = {n: x for n, x in heard.items() if not isinstance(x, SymbolicZero)}
        heard = {n: x for n, x in heard.items() if x.dtype != jax.dtypes.float0}

        def pulled(arrays: list[Array], heard: dict[int, Array]) -> Any:
            def outputs(*points: Array) -> dict[int, Array]:
                found = jax.tree.leaves(function(*replaced(arrays, list(places), points)))
                return {n: found[n] for n in heard}

            return jax.vjp(outputs, *(arrays[n] for n in places))[1](heard)

        return tuple(replaced([None] * len(arrays), list(places), _widened(pulled)(arrays, heard)))

    wrapped.defvjp(forward, backward, symbolic_zeros=True)
    return wrapped


@functools.partial(jax.jit, static_argnums=(0, 1))
@usual_promotion
def _run(function: Callable[..., Any], constants: Constants, *traced: Array) -> Any:
    function = functools.partial(function, constants)
    if is_double():
        return function(*_cast(traced, np.float64, np.int64))
    return _for_float32(function)(*traced)


def in_float64(function: Callable[..., Any], inputs: Any) -> Any:
    """`function(constants, *traced)` for these inputs, with results in the caller's precision."""
    constants, leaves = Constants(inputs), jax.tree.leaves(inputs)
    return _run(function, constants, *(leaves[place] for place in constants.places))
