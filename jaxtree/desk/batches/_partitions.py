"""A folder of files through one job: here, or on several workers, and again after a failure."""

from __future__ import annotations

import contextlib
import hashlib
import importlib.metadata
import json
import os
import pickle
import re
import shutil
import urllib.parse
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxtree.core._notes import note, warning
from jaxtree.desk.batches._cluster import shared_out
from jaxtree.desk.batches._stream import Job, Tally
from jaxtree.io.columns._products import PRODUCTS
from jaxtree.io.formats import _archives as archives
from jaxtree.io.formats._outputs import refuse_foreign_table
from jaxtree.io.formats._reader import extra
from jaxtree.io.formats._writer import FORMATS, check_target, joined, whole_or_nothing, write_frames
from jaxtree.runtime import _cache as cache
from jaxtree.runtime._devices import is_double

_ENDINGS = (*FORMATS, ".pq", ".txt", ".dat", ".jsonl", ".ndjson", *archives.ENDINGS)
_RECEIPTS = "_receipts"
FINISHED = "_SUCCESS"


def partitions(source: Path) -> list[Path]:
    """The data files under a folder, in natural order. Names starting with . or _ are not data."""
    if not source.is_dir():
        return [source]
    found = [
        path
        for path in source.rglob("*")
        if path.is_file()
        and path.suffix.lower() in _ENDINGS
        and not any(part[0] in "._" for part in path.relative_to(source).parts)
    ]
    if not found:
        raise ValueError(f"{source} holds no files ending in {', '.join(_ENDINGS)}")
    return sorted(found, key=lambda p: re.sub(r"\d+", lambda m: m[0].zfill(20), str(p)))


def keys_of(name: Path) -> dict[str, str]:
    """The columns in the names of a partition's folders, as date=2026-01-05."""
    pairs = (urllib.parse.unquote(part).partition("=") for part in name.parent.parts)
    return {
        key: value.replace("__HIVE_DEFAULT_PARTITION__", "")
        for key, is_key, value in pairs
        if is_key
    }


def _run_partition(
    job: Job,
    source: Path,
    target: Path,
    receipt: Path,
    key: str,
    keys: dict[str, str],
    mirrors: bool,
) -> Tally:
    """Write one partition, and then a receipt that says from what it was made."""
    tally = Tally()
    try:
        typed = target.suffix != ".csv"
        frames = job.results(source, tally, typed=typed, report=lambda _: None, keys=keys)
        if mirrors and target.suffix == ".parquet":  # whose readers take the keys from the folders
            frames = (frame.drop(columns=list(keys), errors="ignore") for frame in frames)
        write_frames(frames, target)
    except ValueError as error:
        raise ValueError(f"{source.name}: {error}") from None
    notes = [(x.is_warning, x.code, x.words) for x in tally.notes]
    content = {"key": key, "made": _digest(target), "rows": tally.rows}
    with whole_or_nothing(receipt) as scratch:
        scratch.write_text(json.dumps(content | {"problems": tally.problems, "notes": notes}))
    return tally


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _receipt_of(name: Path) -> Path:
    return Path(_RECEIPTS, hashlib.sha256(str(name).encode()).hexdigest()[:24])


def _receipt(folder: Path, name: Path) -> dict[str, Any] | None:
    """That of a file, if we wrote it and nobody has changed it since."""
    with contextlib.suppress(OSError, ValueError):
        content = json.loads((folder / _receipt_of(name)).read_text())
        if content.get("made", made := _digest(folder / name)) == made:
            return content
    return None


def _finished(folder: Path, name: Path, key: str) -> Tally | None:
    if (content := _receipt(folder, name)) is None or content["key"] != key:
        return None
    notes = [
        (warning if warns else note)(code, "{words}", words=words)
        for warns, code, words in content["notes"]
    ]
    return Tally(content["rows"], Counter(content["problems"]), notes)


def _settings(job: Job, one_file: bool) -> bytes:
    """All that a result depends on, but for its own file."""
    if set(job.recipe.products) - set(PRODUCTS.values()):
        return os.urandom(32)  # the user's rules may read anything, so nothing is reused
    versions = [importlib.metadata.version(x) for x in ("jax", "numpy", "pandas", "holidays")]
    return pickle.dumps((cache.SOURCE, versions, is_double(), one_file, job))


def _publish(work: Path, target: Path, names: list[Path]) -> None:
    """Move the new parts in, and remove our own earlier ones. All else there stays."""
    (target / _RECEIPTS).mkdir(parents=True, exist_ok=True)
    (target / FINISHED).unlink(missing_ok=True)
    present = {path.relative_to(target) for path in target.rglob("*") if path.is_file()}
    for name in present - set(names):
        if _receipt(target, name) is not None:
            (target / name).unlink()
            (target / _receipt_of(name)).unlink()
    for name in names:
        if (work / _receipt_of(name)).exists():
            (target / name).parent.mkdir(parents=True, exist_ok=True)
            for made in (name, _receipt_of(name)):
                (work / made).replace(target / made)
    (target / FINISHED).touch()


def run_partitioned(
    job: Job,
    source: Path,
    target: Path,
    workers: int | None,
    scheduler: str | None,
    device: str | None,
    report: Callable[[float], None],
) -> Tally:
    """Write `target`: one file if its name has a known ending, else a folder that mirrors `source`.

    Work is kept in a hidden folder beside it until every partition is done.
    """
    if scheduler:
        extra("distributed", "dask")
    source, target = source.resolve(), target.resolve()
    one_file = target.suffix.lower() in FORMATS and not target.is_dir()
    if one_file:
        check_target(target)
        refuse_foreign_table(target)
    elif (
        target.exists()
        and not (target / _RECEIPTS).is_dir()
        and (target.is_file() or any(target.iterdir()))
    ):
        raise ValueError(f"{target} exists and is not an earlier output: choose another name")
    if not source.exists():
        raise FileNotFoundError(f"{source} does not exist")
    if target.is_relative_to(source) or source.is_relative_to(target):
        raise ValueError("the output and the input must not lie within one another")
    sources, work = partitions(source), target.with_name(f".{target.name}.unfinished")
    (work / _RECEIPTS).mkdir(parents=True, exist_ok=True)
    settings, tally, tasks, names = _settings(job, one_file), Tally(), [], []
    for path in sources:
        name = path.relative_to(source if source.is_dir() else source.parent)
        ending = ".parquet" if one_file or name.suffix == ".pq" else name.suffix.lower()
        name = (
            name
            if ending == name.suffix.lower() and ending in FORMATS
            else Path(f"{name}{ending if ending in FORMATS else '.csv'}")
        )
        key = hashlib.sha256(settings + f"{name} {_digest(path)}".encode()).hexdigest()
        receipt = _receipt_of(name)
        (work / name).parent.mkdir(parents=True, exist_ok=True)
        names.append(name)
        if (target / name).exists() and _receipt(target, name) is None:
            raise ValueError(
                f"{target / name} is not as jaxtree wrote it, and would be lost: move it away"
            )
        if (done := _finished(work, name, key)) is None:
            for scrap in (receipt, name):
                (work / scrap).unlink(missing_ok=True)
            done = _finished(target, name, key)
        if done is None:
            tasks.append((job, path, work / name, work / receipt, key, keys_of(name), not one_file))
        else:
            tally.add(done)
    if skipped := len(sources) - len(tasks):
        tally.notes.append(
            note(
                "skipped",
                "skipped {skipped} of {count} partitions, which were finished",
                skipped=skipped,
                count=len(sources),
            )
        )
    for number, done in enumerate(shared_out(_run_partition, tasks, workers, scheduler, device), 1):
        tally.add(done)
        report((skipped + number) / len(sources))
    if one_file:
        write_frames(joined([work / name for name in names]), target)
    else:
        _publish(work, target, names)
    shutil.rmtree(work)
    return tally
