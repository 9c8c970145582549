"""The device, the precision and the compilation cache of one command."""

from __future__ import annotations

import argparse
import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from jaxtree.runtime._devices import use_devices


def add_runtime(parser: argparse.ArgumentParser, *, precision: bool = True) -> None:
    group = parser.add_argument_group("running")
    about = "cpu, gpu or tpu, or one of them as gpu:1 (default all of JAX's first kind)"
    group.add_argument("--device", metavar="NAME", help=about)
    if precision:
        choices = ["float32", "float64"]
        group.add_argument(
            "--precision", choices=choices, default="float64", help="(default float64)"
        )
    about = "keep compiled code in ~/.cache/jaxtree, to start faster (or set JAXTREE_CACHE=1)"
    group.add_argument("--cache", action="store_true", help=about)


def _devices(name: str) -> list[Any]:
    platform, _, number = name.lower().partition(":")
    try:
        devices = jax.local_devices(backend=platform)
        return [devices[int(number)]] if number else devices
    except (RuntimeError, IndexError, ValueError):
        present = ", ".join(f"{device.platform}:{device.id}" for device in jax.local_devices())
        hint = '; for an NVIDIA GPU, pip install ".[cuda]"' if platform in ("gpu", "cuda") else ""
        raise ValueError(f"there is no device {name}: JAX sees {present}{hint}") from None


def _private_cache() -> Path:
    """Compiled code is run as it is found, so nobody else may be able to write it."""
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxtree"
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if hasattr(os, "getuid") and (
        folder.stat().st_uid != os.getuid() or folder.stat().st_mode & 0o077
    ):
        raise ValueError(f"the cache {folder} is not private to you: remove it, or chmod 700 it")
    return folder


@contextlib.contextmanager
def runtime(options: argparse.Namespace) -> Iterator[None]:
    if options.cache or os.environ.get("JAXTREE_CACHE") == "1":
        jax.config.update("jax_compilation_cache_dir", str(_private_cache()))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    devices = _devices(options.device) if options.device else None
    with (
        jax.enable_x64(getattr(options, "precision", "float64") == "float64"),
        jax.default_device(devices[0]) if devices else contextlib.nullcontext(),
        use_devices(devices),
    ):
        yield
