"""The device, the precision and the compilation cache of one command."""

from __future__ import annotations

import argparse
import contextlib
from collections.abc import Iterator

import jax

from jaxtree.cli._terminal import say
from jaxtree.core._notes import in_a_command
from jaxtree.runtime import _cache as cache
from jaxtree.runtime._devices import devices_named, on_devices


def add_runtime(parser: argparse.ArgumentParser, *, precision: bool = True) -> None:
    group = parser.add_argument_group("running")
    about = "cpu, gpu or tpu, or one of them as gpu:1 (default all of JAX's first kind)"
    group.add_argument("--device", metavar="NAME", help=about)
    if precision:
        choices = ["float32", "float64"]
        group.add_argument(
            "--precision", choices=choices, default="float64", help="(default float64)"
        )
    about = "keep no compiled code in ~/.cache/jaxtree, as with JAXTREE_CACHE=0"
    group.add_argument("--no-cache", action="store_true", help=about)
    parser.set_defaults(precision="float64")


@contextlib.contextmanager
def _cache(wanted: bool) -> Iterator[None]:
    before = cache.use_folder(None)
    if wanted and cache.is_wanted():
        try:
            cache.keep_own_code()
        except ValueError as error:
            say(f"warning: compiled code is not kept, as {error}")
    try:
        yield
    finally:
        cache.use_folder(before)


@contextlib.contextmanager
def runtime(options: argparse.Namespace) -> Iterator[None]:
    devices = devices_named(options.device) if options.device else None
    double = options.precision == "float64"
    token = in_a_command.set(True)
    try:
        with jax.enable_x64(double), on_devices(devices), _cache(not options.no_cache):
            yield
    finally:
        in_a_command.reset(token)
