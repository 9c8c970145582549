"""Tasks run here, or shared among the workers of a Dask cluster."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax

from jaxtree.core._notes import in_a_command
from jaxtree.io._reader import extra
from jaxtree.runtime import _cache as cache
from jaxtree.runtime._devices import cores, devices_named, is_double, on_devices, share_memory_among


class Setting(NamedTuple):
    """How the command runs, for a worker to do likewise."""

    x64: bool
    device: str | None
    cached: bool
    is_a_command: bool


class Turn(NamedTuple):
    """A worker's number among those on its machine."""

    number: int = 0
    workers: int = 1


def _take_device(name: str | None, turn: Turn) -> list[Any]:
    """One device of this kind to a worker. One that was started with its own sees only that."""
    devices = devices_named(name or jax.default_backend())
    own = turn.number % len(devices)
    share_memory_among(len(range(own, turn.workers, len(devices))))
    return [devices[own]]


def _run_on_worker(setting: Setting, turns: dict[str, Turn], function: Any, *task: Any) -> Any:
    if not setting.cached:
        cache.use_folder(None)
    elif cache.current_folder() is None:
        with contextlib.suppress(ValueError):
            cache.enable_cache()
    in_a_command.set(setting.is_a_command)
    turn = turns.get(extra("distributed", "dask").get_worker().address, Turn())
    with jax.enable_x64(setting.x64), on_devices(_take_device(setting.device, turn)):
        return function(*task)


@contextlib.contextmanager
def _client(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    distributed = extra("distributed", "dask")
    with contextlib.ExitStack() as stack:
        if scheduler is None:
            assert workers
            environment = {"JAXTREE_THREADS": str(max(cores() // workers, 1))}
            # Each worker sees every GPU, and must not claim the memory of those it leaves alone.
            environment["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
            scheduler = stack.enter_context(
                distributed.LocalCluster(
                    n_workers=workers,
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                    memory_limit=0,
                    silence_logs=50,
                    env=environment,
                )
            )
        try:
            client = stack.enter_context(distributed.Client(scheduler, timeout=20))
        except OSError:
            raise OSError(f"no Dask scheduler answers at {scheduler}") from None
        try:
            yield client
        except distributed.KilledWorker as error:
            raise OSError(f"workers keep dying, perhaps short of memory: {error}") from None


def _turns(addresses: Iterable[str]) -> dict[str, Turn]:
    hosts = itertools.groupby(sorted(addresses), lambda address: address.rpartition(":")[0])
    machines = [list(workers) for _, workers in hosts]
    return {x: Turn(n, len(workers)) for workers in machines for n, x in enumerate(workers)}


def shared_out(
    function: Callable[..., Any],
    tasks: list[tuple[Any, ...]],
    workers: int | None,
    scheduler: str | None,
    device: str | None,
) -> Iterator[Any]:
    """`function(*task)` for each task, in the order in which they end."""
    if not tasks or not (workers or scheduler):
        yield from (function(*task) for task in tasks)
        return
    with _client(workers, scheduler) as client:
        setting = Setting(
            is_double(), device, cache.current_folder() is not None, in_a_command.get()
        )
        turns = _turns(client.nthreads())
        futures = [
            client.submit(_run_on_worker, setting, turns, function, *task, pure=False)
            for task in tasks
        ]
        # Dask runs a task again if its worker dies; a result is dropped as soon as it is read.
        completed = extra("distributed", "dask").as_completed(futures)
        del futures
        yield from (future.result() for future in completed)
