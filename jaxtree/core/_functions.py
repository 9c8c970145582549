"""A function of the user's as a pytree, so that compiled code is found again while it holds."""

from __future__ import annotations

import dataclasses
import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtree.core._pytree import WHOLE, Array, Frozen, static


def _constants(thing: Any) -> Iterator[Array]:
    """The arrays in a traced program, which its text leaves out; those of inner programs too."""
    if isinstance(thing, tuple | list):  # such as the branches of a `cond`
        for part in thing:
            yield from _constants(part)
    elif hasattr(thing, "eqns"):
        yield from getattr(thing, "consts", ())
        for equation in thing.eqns:
            yield from (x.val for x in equation.invars if hasattr(x, "val"))
            yield from _constants(list(equation.params.values()))
        yield from (x.val for x in getattr(thing, "jaxpr", thing).outvars if hasattr(x, "val"))


def _digest_of(traced: Any) -> bytes:
    """Of a traced program, with every constant that it reads."""
    digest = hashlib.sha256(str(traced.jaxpr).encode())
    for constant in _constants(traced):
        if jax.dtypes.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key):
            constant = jax.random.key_data(constant)
        digest.update(np.asarray(constant).tobytes())
    return digest.digest()


class Digest(bytes):
    """Of the user's code, as `trace()` found it. It can tell if that has changed since."""

    trace: Callable[[], Any]
    is_double: bool

    @classmethod
    def of(cls, traced: Any, trace: Callable[[], Any]) -> Digest:
        digest = cls(_digest_of(traced))
        digest.trace, digest.is_double = trace, jax.enable_x64.value
        return digest

    def is_current(self) -> bool:
        with jax.enable_x64(self.is_double):
            return self == _digest_of(self.trace())

    def __reduce__(self) -> Any:
        return bytes, (bytes(self),)


def require_unchanged(structure: Any) -> None:
    """A kernel may be compiled long after the caller's `jit` traced the code in this pytree."""
    for part in jax.tree.leaves(structure.node_data() and structure.node_data()[1]):
        if isinstance(part, Digest) and not part.is_current():
            raise ValueError(
                "a variable that your function or product reads has changed since jit traced it: "
                "pass it as an argument, or jit the function again"
            )
    for child in structure.children():
        require_unchanged(child)


class Function(Frozen):
    """A user's scalar function of two numbers, with the tracers it closes over as leaves.

    Compiled code is found again by the function and its `digest`, which changes with any variable
    that it reads.
    """

    function: Callable[..., Array] = static()
    digest: bytes = static(default=b"")
    captured: Any = dataclasses.field(default=(), metadata={"axes": WHOLE})

    def __post_init__(self) -> None:
        pass

    @classmethod
    def of(cls, function: Callable[..., Array], *others: Any) -> Function:
        """`others` are examples of any further arguments, which are not broadcast."""
        if isinstance(function, Function):
            return function
        example = np.ones((), jnp.result_type(float))
        types = jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), example.dtype), others)

        def trace() -> Any:
            # JAX remembers a trace by the function's identity, hence the new lambdas.
            return jax.make_jaxpr(lambda *inputs: function(*inputs))(example, example, *types)

        traced = trace()
        if any(isinstance(constant, jax.core.Tracer) for constant in traced.consts):
            converted, captured = jax.closure_convert(
                lambda *inputs: function(*inputs), example, example, *others
            )
            return cls(converted, captured=tuple(captured))
        return cls(function, Digest.of(traced, trace))

    def __call__(self, first: Array, second: Array, *others: Any) -> Array:
        def scalar(a: Array, b: Array) -> Array:
            return jnp.asarray(self.function(a, b, *others, *self.captured), a.dtype)

        return jnp.vectorize(scalar)(jnp.asarray(first), jnp.asarray(second))
