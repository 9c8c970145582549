"""Tasks run here, in several processes on this machine, or on the user's Dask cluster."""

from __future__ import annotations

import itertools
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from typing import Any, NamedTuple

import jax

from jaxtree.core._notes import in_a_command
from jaxtree.io.formats._reader import extra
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


def _run(setting: Setting, turn: Turn, function: Any, *task: Any) -> Any:
    if not setting.cached:
        cache.use_folder(None)
    in_a_command.set(setting.is_a_command)
    with jax.enable_x64(setting.x64), on_devices(_take_device(setting.device, turn)):
        return function(*task)


def _run_on_dask(setting: Setting, turns: dict[str, Turn], *task: Any) -> Any:
    return _run(
        setting, turns.get(extra("distributed", "dask").get_worker().address, Turn()), *task
    )


_turn = Turn()  # of this process, if it is a local worker


def _start_worker(started: Any, workers: int) -> None:
    global _turn
    with started.get_lock():
        _turn, started.value = Turn(started.value, workers), started.value + 1
    os.environ["JAXTREE_THREADS"] = str(max(cores() // workers, 1))
    # Each worker sees every GPU, and must not claim the memory of those it leaves alone.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def end_with_parent() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()


def _run_locally(setting: Setting, *task: Any) -> Any:
    return _run(setting, _turn, *task)


def _on_processes(setting: Setting, tasks: list[tuple[Any, ...]], workers: int) -> Iterator[Any]:
    """They are reached by pipes, so no other user of the machine can send them anything."""
    context, workers = multiprocessing.get_context("spawn"), min(workers, len(tasks))
    pool = futures.ProcessPoolExecutor(
        workers, context, _start_worker, (context.Value("i"), workers)
    )
    try:
        pending = futures.as_completed([pool.submit(_run_locally, setting, *x) for x in tasks])
        yield from (future.result() for future in pending)
    except futures.BrokenExecutor:
        raise OSError("a worker died, perhaps short of memory: run it again, to go on") from None
    finally:
        pool.shutdown(cancel_futures=True)


def _on_cluster(setting: Setting, tasks: list[tuple[Any, ...]], scheduler: str) -> Iterator[Any]:
    distributed = extra("distributed", "dask")
    try:
        client = distributed.Client(scheduler, timeout=20)
    except OSError:
        raise OSError(f"no Dask scheduler answers at {scheduler}") from None
    with client:
        turns = _turns(client.nthreads())
        # Dask runs a task again if its worker dies; a result is dropped as soon as it is read.
        pending = distributed.as_completed(
            [client.submit(_run_on_dask, setting, turns, *task, pure=False) for task in tasks]
        )
        try:
            yield from (future.result() for future in pending)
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
    setting = Setting(is_double(), device, cache.current_folder() is not None, in_a_command.get())
    calls = [(function, *task) for task in tasks]
    if tasks and scheduler:
        return _on_cluster(setting, calls, scheduler)
    if tasks and workers:
        return _on_processes(setting, calls, workers)
    return (function(*task) for task in tasks)
