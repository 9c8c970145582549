"""One line, once, for whoever watches a long compilation in a terminal or a notebook."""

from __future__ import annotations

import contextlib
import functools
import os
import sys
import threading
from collections.abc import Iterator
from typing import Any

import jax

PATIENCE = 2.0  # seconds
_COMPILING = "/jax/core/compile/backend_compile_duration"  # JAX tells of its start and its end
_WORDS = (
    "jaxtree is compiling for this kind of contract. That takes from a few seconds to a minute, "
    "and later calls are quick. JAXTREE_QUIET=1 hides this line."
)

_unsaid = threading.Lock()  # taken by whoever says it
_thread = threading.local()


def _has_an_audience() -> bool:
    if _unsaid.locked() or os.environ.get("JAXTREE_QUIET", "0") not in ("", "0"):
        return False
    with contextlib.suppress(AttributeError, ValueError):  # there may be no stream, or a closed one
        return sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")
    return False


def _say() -> None:
    if _unsaid.acquire(blocking=False):
        with contextlib.suppress(OSError, ValueError):
            print(_WORDS, file=sys.stderr, flush=True)


def _timer() -> threading.Timer:
    timer = threading.Timer(PATIENCE, _say)
    timer.daemon = True
    if _has_an_audience():
        timer.start()
    return timer


@contextlib.contextmanager
def if_slow() -> Iterator[None]:
    """Around a compilation of our own."""
    timer = _timer()
    try:
        yield
    finally:
        timer.cancel()


@functools.cache
def _listen() -> None:
    def started(event: str, *_: Any, **__: Any) -> None:
        if event == _COMPILING and vars(_thread).get("is_staged"):
            _thread.timer = _timer()

    def ended(event: str, duration_secs: float, **_: Any) -> None:
        if event == _COMPILING and (timer := vars(_thread).pop("timer", None)):
            timer.cancel()
            _thread.is_staged = duration_secs < PATIENCE / 4  # a small one before the real one

    jax.monitoring.register_scalar_listener(started)
    jax.monitoring.register_event_duration_secs_listener(ended)


def expect_a_wait() -> None:
    """Our kernels have gone into the caller's `jit`, which this thread is about to compile."""
    if _has_an_audience():
        _listen()
        _thread.is_staged = True
