"""A folder of files through one job: here, or on a Dask cluster, and again after a failure."""

from __future__ import annotations

import contextlib
import hashlib
import inspect
import json
import os
import pickle
import re
import shutil
import sys
import urllib.parse
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from jaxtree.core._notes import note, warning
from jaxtree.desk._cluster import shared_out
from jaxtree.desk._stream import Job, Tally
from jaxtree.io import _archives as archives
from jaxtree.io._joining import joined
from jaxtree.io._reader import extra
from jaxtree.io._writer import FORMATS, check_target, whole_or_nothing, write_frames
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
    with whole_or_nothing(receipt) as scratch:
        content = {
            "key": key,
            "rows": tally.rows,
            "problems": tally.problems,
            "notes": [(x.is_warning, x.code, x.words) for x in tally.notes],
        }
        scratch.write_text(json.dumps(content))
    return tally


def _finished(target: Path, receipt: Path, key: str) -> Tally | None:
    with contextlib.suppress(OSError, ValueError, KeyError):
        content = json.loads(receipt.read_text())
        if content["key"] == key and target.is_file():
            notes = [
                (warning if warns else note)(code, "{words}", words=words)
                for warns, code, words in content["notes"]
            ]
            return Tally(content["rows"], Counter(content["problems"]), notes)
    return None


def _publish(work: Path, target: Path, parts: list[Path]) -> None:
    for path in list(work.rglob("*")):  # a killed worker's scraps, or an earlier run's partitions
        if path.is_file() and path not in parts and _RECEIPTS not in path.relative_to(work).parts:
            path.unlink()
    (work / FINISHED).touch()
    if target.exists():
        old = work.with_suffix(".replaced")
        shutil.rmtree(old, ignore_errors=True)
        target.rename(old)
        work.rename(target)
        shutil.rmtree(old)
    else:
        work.rename(target)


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
    if workers or scheduler:
        extra("distributed", "dask")
    source, target = source.resolve(), target.resolve()
    one_file = target.suffix.lower() in FORMATS and not target.is_dir()
    if one_file:
        check_target(target)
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
    x64, tally, tasks, parts = is_double(), Tally(), [], []
    product = job.recipe.product  # whose rules may have been edited since the last run
    rules = product and inspect.getsource(sys.modules[product.__module__])
    settings = pickle.dumps((cache.SOURCE, x64, one_file, repr(job), job.recipe.all_models, rules, [
        table.to_csv() for table in (job.recipe.dividends, job.recipe.curve) if table is not None
    ]))  # fmt: skip
    for path in sources:
        name = path.relative_to(source if source.is_dir() else source.parent)
        ending = ".parquet" if one_file or name.suffix == ".pq" else name.suffix.lower()
        name = (
            name
            if ending == name.suffix.lower() and ending in FORMATS
            else Path(f"{name}{ending if ending in FORMATS else '.csv'}")
        )
        stamp = f"{name} {path.stat().st_size} {path.stat().st_mtime_ns}".encode()
        key = hashlib.sha256(settings + stamp).hexdigest()
        receipt = Path(_RECEIPTS, hashlib.sha256(str(name).encode()).hexdigest()[:24])
        (work / name).parent.mkdir(parents=True, exist_ok=True)
        parts.append(work / name)
        done = _finished(work / name, work / receipt, key)
        if done is None and (done := _finished(target / name, target / receipt, key)):
            for kept in (name, receipt):
                with whole_or_nothing(work / kept) as scratch:
                    try:
                        os.link(target / kept, scratch)
                    except OSError:
                        shutil.copy2(target / kept, scratch)
        if done is None:
            (work / receipt).unlink(missing_ok=True)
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
        write_frames(joined(parts), target)
        shutil.rmtree(work)
    else:
        _publish(work, target, parts)
    return tally
