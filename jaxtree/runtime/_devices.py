"""Where work runs, by which runner, and in tiles of what size."""

from __future__ import annotations

import contextlib
import contextvars
import dataclasses
import enum
import functools
import os
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jaxtree.core._pytree import Array
from jaxtree.runtime._loops import Looping
from jaxtree.runtime._plan import DeviceChoice, Plan, Route

AXIS = "rows"
_TILES = (16, 128, 1024, 8192, 65_536)  # an accelerator's: few, as each is a compilation
_NO_FLOAT64 = ("tpu", "metal", "mps", "neuron")
_TILE_BYTES = 2**31  # an accelerator tile's scratch, when its memory is not known

_choice = contextvars.ContextVar("jaxtree devices", default=DeviceChoice())  # noqa: B039
_sharers = 1


class Runner(enum.Enum):
    LONE = enum.auto()  # one row of plain numbers is routed and valued in one call
    HOST = enum.auto()  # concrete numbers go through NumPy, in pieces, on a thread pool
    DEVICE = enum.auto()  # concrete device arrays stay where they are, in one XLA program
    TRACED = enum.auto()  # under the caller's `jit` or `vmap`, the choice waits until it is lowered


class Placement(NamedTuple):
    """The devices that share a book, and whether they are tiled as accelerators."""

    devices: tuple[Any, ...]
    accelerator: bool
    is_called_back: bool = False  # from a program of the caller's, which was traced some time ago

    @property
    def as_choice(self) -> DeviceChoice:
        return DeviceChoice(self.devices, "accelerator" if self.accelerator else "cpu")

    @property
    def mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), (AXIS,))

    def tile(self, route: Route, count: int, whole: int) -> int:
        """Rows in one tile, where `count` of a batch's `whole` rows take this route on a device."""
        if whole == 1 and not route.is_sorted:  # a lone row should not pay for a tile
            return 1
        if not self.accelerator:
            return route.tile
        fits = _scratch_bytes(self.devices[0]) // (8 * route.footprint * _sharers)
        wanted = max(size for size in _TILES if size <= max(2 * count, _TILES[0]))
        return min(wanted, 1 << max(fits.bit_length() - 1, 0))

    @property
    def looping(self) -> Looping:
        return Looping.FIXED if self.accelerator else Looping.AS_NEEDED


@functools.cache
def _scratch_bytes(device: Any) -> int:
    is_local = device.process_index == jax.process_index()
    limit = ((device.memory_stats() if is_local else None) or {}).get("bytes_limit")
    return limit // 8 if limit else _TILE_BYTES


@contextlib.contextmanager
def use_devices(devices: Sequence[Any] | None = None, *, plan: str | None = None) -> Iterator[None]:
    """Within the block, share each book among `devices`.

    The default is the devices that hold the inputs, or else all of this process's. Under
    `jax.distributed`, pass `jax.devices()` and make the same call in every process.

    By default a function that you `jit` for one CPU calls back to the host for its prices, and any
    other holds the whole engine. With `plan="cpu"` or `"accelerator"` it always holds the engine,
    tiled for that kind of device. With `"host"` it always calls back, even from a GPU.

    >>> import jaxtree as jt
    >>> import jax
    >>> put, market = jt.Option("put", 100, 1, "american"), jt.Market(100, 0.05)
    >>> with jt.use_devices(jax.devices("cpu")):
    ...     print(f"{jt.price(put, market, jt.Auto(0.2)):.2f}")
    6.09
    """
    if plan not in (None, "cpu", "accelerator", "host"):
        raise ValueError(f"plan is {plan!r}: use 'cpu', 'accelerator' or 'host'")
    if devices is not None and len(devices) == 0:
        raise ValueError("devices is empty: give at least one, or None for the default")
    token = _choice.set(DeviceChoice(None if devices is None else tuple(devices), plan))
    try:
        yield
    finally:
        _choice.reset(token)


def devices_named(name: str) -> list[Any]:
    """This process's devices of a kind, such as "gpu", or one of them, such as "gpu:1"."""
    platform, _, number = name.lower().partition(":")
    try:
        devices = jax.local_devices(backend=platform)
        return [devices[int(number)]] if number else devices
    except (RuntimeError, IndexError, ValueError):
        present = ", ".join(f"{device.platform}:{device.id}" for device in jax.local_devices())
        hint = '; for an NVIDIA GPU, pip install ".[cuda]", or ".[cuda12]" for an older card'
        hint *= platform in ("gpu", "cuda")
        raise ValueError(f"there is no device {name}: JAX sees {present}{hint}") from None


def first_cpu() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        kinds = os.environ.get("JAX_PLATFORMS") or "cuda"
        raise ValueError(
            f"this needs the CPU too, which JAX has left out: set JAX_PLATFORMS={kinds},cpu"
        ) from None


def has_float64(device: Any) -> bool:
    return device.platform.lower() not in _NO_FLOAT64


def share_memory_among(processes: int) -> None:
    """Size this process's tiles for a card that so many use at once."""
    global _sharers
    _sharers = processes


@contextlib.contextmanager
def on_devices(devices: Sequence[Any] | None) -> Iterator[None]:
    """`use_devices`, with the first as JAX's default too."""
    default = jax.default_device(devices[0]) if devices else contextlib.nullcontext()
    with default, use_devices(devices, plan=_choice.get().plan):
        yield


def current_choice() -> DeviceChoice:
    return _choice.get()


def with_choice(plan: Plan, choice: DeviceChoice | None = None) -> Plan:
    """The plan with this choice; or else with its own, or the one that is in force."""
    return dataclasses.replace(plan, device_choice=choice or plan.device_choice or _choice.get())


@jax.jit
def _probe() -> Array:
    return jax.numpy.zeros(())


def is_traced(leaves: Sequence[Array]) -> bool:
    """Whether a transformation is watching: through these leaves, or as an enclosing `jit`."""
    return any(isinstance(x, jax.core.Tracer) for x in leaves) or isinstance(
        _probe(), jax.core.Tracer
    )


def runner_for(
    leaves: Sequence[Array], choice: DeviceChoice | None, is_one_row: bool = False
) -> tuple[Runner, Placement]:
    if is_one_row and not any(isinstance(leaf, jax.Array) for leaf in leaves):
        placement = place((), False, choice)
        if placement == Placement(tuple(jax.local_devices()[:1]), False):
            return Runner.LONE, placement
    choice, traced = choice or _choice.get(), is_traced(leaves)
    placement = place(leaves, traced, choice)
    if traced or choice.plan == "host":
        return Runner.TRACED if traced else Runner.HOST, placement
    arrays = (leaf for leaf in leaves if isinstance(leaf, jax.Array))
    stays = any(placement.accelerator or len(array.devices()) > 1 for array in arrays)
    return Runner.DEVICE if stays else Runner.HOST, placement


def place(leaves: Sequence[Array], staging: bool, choice: DeviceChoice | None = None) -> Placement:
    """Choose the devices for a book with these leaves."""
    devices, plan = choice or _choice.get()
    if plan == "host":
        return Placement((first_cpu(),), False)
    if devices is None and not staging:
        held = [leaf for leaf in leaves if isinstance(leaf, jax.Array) and leaf.committed]
        devices = max(map(_devices_of, held), key=len, default=None)
    if devices is None:
        default = jax.default_device.value
        if default is not None:
            devices = (
                jax.local_devices(backend=default)[0] if isinstance(default, str) else default,
            )
        else:
            # The caller's jit has its own devices, which ours would clash with.
            devices = tuple(jax.local_devices()[: 1 if staging else None])
    if not has_float64(devices[0]) and is_double():
        raise ValueError(
            f"{devices[0].device_kind} has no float64: "
            "use float32, with jax_enable_x64 off, or the CPU"
        )
    accelerator = devices[0].platform != "cpu" if plan is None else plan == "accelerator"
    return Placement(devices, accelerator)


def _devices_of(array: jax.Array) -> tuple[Any, ...]:
    mesh = getattr(array.sharding, "mesh", None)
    return tuple(array.devices() if mesh is None else mesh.devices.flat)


def is_double() -> bool:
    """Whether JAX is set to float64, here and now."""
    return bool(jax.enable_x64.value)


def in_most_digits() -> contextlib.AbstractContextManager[Any]:
    """float64, where the device has it."""
    return jax.enable_x64(is_double() or has_float64(place((), staging=False).devices[0]))


def cores() -> int:
    """The cores that this process may use; JAXTREE_THREADS overrides it."""
    if (chosen := os.environ.get("JAXTREE_THREADS", "")).isdigit():
        return max(int(chosen), 1)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def home_of(leaves: Sequence[Array]) -> Any:
    """The device that a result computed through NumPy belongs on, or None for the default."""
    for leaf in leaves:
        if isinstance(leaf, jax.Array) and leaf.committed:
            return next(iter(leaf.devices()))
    return None
