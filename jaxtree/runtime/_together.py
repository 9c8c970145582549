"""Independent calls in threads, so that one is traced while another is compiled."""

from __future__ import annotations

import contextvars
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from jaxtree.runtime._devices import cores, is_double, place


def together(jobs: Sequence[Callable[[], Any]]) -> list[Any]:
    """Each job's result, under the caller's precision and choice of devices."""
    placement = place((), staging=False)
    # Devices that share a book must meet its calls in one order.
    if min(len(jobs), cores()) < 2 or len(placement.devices) > 1:
        return [job() for job in jobs]
    double, device = is_double(), jax.default_device.value

    def run(job: Callable[[], Any]) -> Any:
        with jax.enable_x64(double), jax.default_device(device):
            return job()

    pool = ThreadPoolExecutor(cores(), thread_name_prefix="jaxtree-job")
    try:
        futures = [pool.submit(contextvars.copy_context().run, run, job) for job in jobs]
        return [future.result() for future in futures]
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
