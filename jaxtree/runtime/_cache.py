"""Compiled code on disk, so that a new process neither traces nor compiles.

An entry is found by a digest of all that it depends on: the kernel and its shapes, our source, JAX
and its settings, and the processor. Anything of the user's own has no such digest, and is not kept.
Entries are run as they are found, so the folder must be private. Every failure is a miss.
"""

from __future__ import annotations

import contextlib
import dataclasses
import enum
import functools
import hashlib
import importlib
import math
import os
import pickle
import platform
import sys
import threading
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from jaxtree.runtime._devices import Placement

MOST_BYTES = 2**29  # beyond it, the entries that were used longest ago go
_ENDING = ".code"
# JAX's settings that change what a function lowers to, besides the precision.
_SETTINGS = ("jax_default_matmul_precision", "jax_disable_most_optimizations", "jax_debug_nans")

_JAX_FOLDER, _JAX_LEAST = "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"
_LEAST_SECONDS = 0.3  # of compiling, for JAX to keep the result: any pricing takes longer

UNCHOSEN: Any = object()  # until the first compilation, so that importing touches no disk
_folder: Path | None = UNCHOSEN
_lent: str | None = None  # the folder that we have given JAX
_lock, _compiling, _least = threading.Lock(), 0, 0.0


def default_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxtree"


def enable_cache(path: str | os.PathLike[str] | None = None) -> None:
    """Keep the functions that you `jax.jit` on disk too, or choose the folder.

    Our own compiled code is kept without this call, unless `JAXTREE_CACHE` is 0. The call also puts
    JAX's own cache in that folder, unless you have given it another.

    The default folder is `~/.cache/jaxtree`, or under `XDG_CACHE_HOME`. It must be private to you,
    and holds about 512 MiB at most. If it cannot be made or written, you lose only time.

    >>> import jaxtree as jt
    >>> jt.enable_cache()
    """
    global _lent
    keep_own_code(path)
    if (folder := current_folder()) is None or jax.config.values[_JAX_FOLDER] not in (None, _lent):
        return
    if _lent is None and jax.config.values[_JAX_LEAST] == 1.0:  # its default
        jax.config.update(_JAX_LEAST, _LEAST_SECONDS)
    jax.config.update(_JAX_FOLDER, _lent := str(folder))
    with contextlib.suppress(ImportError):  # JAX looks for its folder only once
        importlib.import_module(
            "jax.experimental.compilation_cache.compilation_cache"
        ).reset_cache()
    _trim(folder)


@contextlib.contextmanager
def apart_from_jax() -> Iterator[None]:
    """Keep our own compilations out of JAX's cache, which would store a user's payoff too."""

    def count(change: int) -> None:
        global _compiling, _least
        with _lock:
            if _compiling == 0:
                _least = jax.config.values[_JAX_LEAST]
            _compiling += change
            if _lent and jax.config.values[_JAX_FOLDER] == _lent:
                jax.config.update(_JAX_LEAST, math.inf if _compiling else _least)

    count(1)
    try:
        yield
    finally:
        count(-1)


def keep_own_code(path: str | os.PathLike[str] | None = None) -> None:
    """`enable_cache`, but leaving JAX's settings alone."""
    global _folder
    try:
        folder = default_folder() if path is None else Path(path).expanduser().absolute()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
        if os.name == "posix" and status.st_uid == os.getuid() and not any(folder.iterdir()):
            folder.chmod(0o700)  # nobody has put anything there yet
            status = folder.stat()
    except (OSError, RuntimeError):
        return
    if os.name == "posix" and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        raise ValueError(f"the cache {folder} is not private to you: remove it, or chmod 700 it")
    _folder = folder


def current_folder() -> Path | None:
    """Unless told otherwise it is the default one, if that is private and can be made."""
    global _folder
    with _lock:
        if _folder is UNCHOSEN:
            _folder = None
            if is_wanted():
                with contextlib.suppress(ValueError):
                    keep_own_code()
        return _folder


def is_wanted() -> bool:
    return os.environ.get("JAXTREE_CACHE") != "0"


def use_folder(folder: Path | None) -> Path | None:
    """It gives what to pass in order to go back."""
    global _folder
    before, _folder = _folder, folder
    return before


def _digest_on_disk() -> str | None:
    """Of every source file of the package; None if there is none to read, as in a zip."""
    digest, root = hashlib.sha256(), Path(__file__).parents[1]
    try:
        for path in (paths := sorted(root.rglob("*.py"))):
            digest.update(path.relative_to(root).as_posix().encode() + b"\0" + path.read_bytes())
    except OSError:
        return None
    return digest.hexdigest() if paths else None


SOURCE = _digest_on_disk()  # now, as the files may be upgraded under a running process


def _serialiser() -> Any:
    """It is experimental, so a release of JAX may lack it."""
    return importlib.import_module("jax.experimental.serialize_executable")


@functools.cache
def _processor() -> str:
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        lines = file.read(2**15).partition("\n\n")[0].splitlines()
        return str(
            [x for x in lines if x.startswith(("model", "flags", "Features", "CPU ", "isa"))]
        )
    return f"{platform.processor()} {platform.node()}"  # where it is not listed, this machine alone


def _named(thing: Any) -> str:
    name = f"{thing.__module__}.{thing.__qualname__}"
    if not name.startswith("jaxtree.") or "<" in name:
        raise LookupError(name)
    return name


def _described(thing: Any) -> Any:
    """In a form that is the same in every process. LookupError for what is not ours."""
    if thing is None or isinstance(thing, str | bytes | int | float | np.dtype | enum.Enum):
        return repr(thing)
    if isinstance(thing, jax.tree_util.PyTreeDef):
        kind, terms = thing.node_data() or (None, None)
        known = kind in (None, type(None), tuple, list, dict)
        return str(kind) if known else _named(kind), _described(terms), _described(thing.children())
    if isinstance(thing, tuple | list):
        return type(thing).__name__, [_described(part) for part in thing]
    if dataclasses.is_dataclass(type(thing)):
        return _named(type(thing)), _described(
            [vars(thing)[f.name] for f in dataclasses.fields(thing)]
        )
    if not hasattr(thing, "__qualname__"):
        raise LookupError(thing)
    return _named(thing)


def key_for(identity: Any, placement: Placement) -> Path | None:
    """The entry's path, or None if there is no cache or this is not to be kept."""
    if SOURCE is None or jax.process_count() > 1 or (folder := current_folder()) is None:
        return None
    try:
        ours = _described(identity), SOURCE, placement.accelerator
    except LookupError:
        return None
    devices = [(d.id, d.device_kind, d.client.platform_version) for d in placement.devices]
    versions = jax.__version__, jaxlib.__version__, np.__version__, sys.version_info[:2]
    settings = os.environ.get("XLA_FLAGS"), [jax.config.values.get(name) for name in _SETTINGS]
    text = repr((ours, devices, versions, settings, platform.machine(), _processor()))
    return folder / (hashlib.sha256(text.encode()).hexdigest()[:40] + _ENDING)


def _seal(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def load(path: Path, placement: Placement) -> Any:
    """The compiled function, or None."""
    try:
        sealed = path.read_bytes()
        if sealed[:32] != _seal(path, sealed[32:]):
            return None
        if b"lapack_" in sealed:
            # JAX loads LAPACK when it first lowers a call to it. Without that, this would crash.
            jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
        parts, devices = pickle.loads(sealed[32:]), list(placement.devices)
        code = _serialiser().deserialize_and_load(
            *parts[:3], backend=devices[0].client, execution_devices=devices
        )
    except Exception:
        return None
    with contextlib.suppress(OSError):
        path.touch()
    return code


def store(path: Path, code: Any) -> None:
    """Written beside its place and then moved there, so that no reader sees a part of it."""
    if _digest_on_disk() != SOURCE:  # a module that was imported late may be of either version
        return
    scratch = path.with_name(f"{uuid.uuid4().hex}.part{_ENDING}")
    with contextlib.suppress(Exception):
        content = pickle.dumps(_serialiser().serialize(code))
        with open(scratch, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(_seal(path, content) + content)
        scratch.replace(path)
    with contextlib.suppress(OSError):
        scratch.unlink(missing_ok=True)
    _trim(path.parent)


def _trim(folder: Path) -> None:
    with contextlib.suppress(OSError):
        entries = [(p.stat(), p) for p in folder.iterdir() if p.name.endswith((_ENDING, "-cache"))]
        total = 0
        for status, entry in sorted(entries, key=lambda found: -found[0].st_mtime):
            if (total := total + status.st_size) > MOST_BYTES:
                entry.unlink(missing_ok=True)
