"""The caller's meshes: those of `jax.make_mesh` and `jax.set_mesh`, and that of a `shard_map`.

On explicit axes, every operation must say how its result is sharded. Ours leave that to the
compiler, so they run on the same devices with automatic axes, and the results go back.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxtree.core._pytree import Array


def unset() -> contextlib.AbstractContextManager[Any]:
    """Leave any mesh that the caller has set. It is not for use under a transformation."""
    is_set = not jax.sharding.get_abstract_mesh().empty
    return jax.set_mesh(None) if is_set else contextlib.nullcontext()


def _is_explicit(leaf: Array) -> bool:
    return isinstance(leaf, jax.Array) and bool(jax.typeof(leaf).sharding.mesh.explicit_axes)


def are_in_play(leaves: Sequence[Array]) -> bool:
    return not jax.sharding.get_abstract_mesh().empty or any(map(_is_explicit, leaves))


def _spec_for(shape: tuple[int, ...], leaves: Sequence[Array]) -> PartitionSpec:
    """That of an input of the results' shape, or else a copy on every device."""
    specs = (jax.typeof(x).sharding.spec for x in leaves if _is_explicit(x) and x.shape == shape)
    return next(specs, PartitionSpec())


def on_concrete(
    function: Callable[..., Any], shape: tuple[int, ...], leaves: Sequence[Array]
) -> Any:
    """`function(leaves)`, whose results have this shape."""

    def automatic(leaf: Array) -> Array:
        mesh = leaf.sharding.mesh
        return jax.device_put(
            leaf, NamedSharding(Mesh(mesh.devices, mesh.axis_names), leaf.sharding.spec)
        )

    theirs = next((leaf.sharding.mesh for leaf in leaves if _is_explicit(leaf)), None)
    with unset():
        results = function([automatic(x) if _is_explicit(x) else x for x in leaves])
        if theirs is None:
            return results
        return jax.device_put(results, NamedSharding(theirs, _spec_for(shape, leaves)))


@functools.partial(jax.jit, static_argnums=(0, 1))
def on_traced(function: Callable[..., Any], shape: tuple[int, ...], leaves: Sequence[Array]) -> Any:
    """The same under a transformation, for a hashable `function`."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in leaves if _is_explicit(leaf))
    if not (mesh := next(meshes, jax.sharding.get_abstract_mesh())).explicit_axes:
        return function(leaves)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(function, out_sharding=_spec_for(shape, leaves))(leaves)


# The identity, but for the note in an array's type of the mesh axes along which it varies.
_unmarked = Primitive("unmarked")
_unmarked.def_abstract_eval(lambda x: jax.core.ShapedArray(x.shape, x.dtype, sharding=x.sharding))
mlir.register_lowering(_unmarked, lambda _, x: [x])
batching.defvectorized(_unmarked)


def on_each_shard(function: Callable[..., Any], *inputs: Array) -> Any:
    """Within `shard_map`, every loop would have to mark its first state as varying by device.

    No row of ours hears of another, so the marks come off the inputs, and go back on the results.
    """
    types = map(jax.typeof, inputs)
    axes = {axis for t in types for axis in (t.mat.varying if hasattr(t, "mat") else t.vma)}
    if not axes:
        return function(*inputs)

    def marked(*inputs: Array) -> Any:
        return jax.lax.pcast(function(*map(_unmarked.bind, inputs)), tuple(axes), to="varying")

    return jax.jit(marked)(*inputs)
