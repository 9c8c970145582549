"""A chain from a file, or one chain of many underlyings from a folder."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from jaxtree.desk._recipe import Recipe
from jaxtree.desk.batches._partitions import keys_of, partitions
from jaxtree.desk.chains._quotes import owners_of
from jaxtree.io._frames import chain_of
from jaxtree.io.columns._table import PROBLEM


def chain_in(path: Path, recipe: Recipe, keys: Mapping[str, str] | None = None) -> pd.DataFrame:
    request = recipe._replace(given={**recipe.given, "underlying": None}).request
    chain, refusal = chain_of(path, request._replace(keys=keys or {}))
    if refusal:
        raise ValueError(refusal)
    return chain


def chains_in(source: Path, recipe: Recipe) -> tuple[pd.DataFrame, dict[str, str]]:
    """With why any file cannot be read. A file that names no underlying is named after itself."""
    chains, unread, notes = [], {}, []
    for path in partitions(source):
        place = path.relative_to(source) if source.is_dir() else Path(path.name)
        try:
            chain = chain_in(path, recipe, keys_of(place))
        except ValueError as error:
            if not source.is_dir():
                raise
            unread[place.as_posix()] = str(error)
            continue
        notes += chain.attrs.pop("notes")
        if (owners_of(chain) == "").all():
            chain["underlying"] = Path(path.name.removesuffix(".gz")).stem
        chains.append(chain)
    if not chains:
        raise ValueError("no file can be read; {}: {}".format(*next(iter(unread.items()))))
    whole = pd.concat(chains, ignore_index=True) if len(chains) > 1 else chains[0]
    if PROBLEM in whole:
        whole[PROBLEM] = whole[PROBLEM].fillna("")
    for name in whole.columns[whole.dtypes == "object"] if len(chains) > 1 else ():
        whole[name] = whole[name].astype("string")  # files may differ in a column's type
    whole.attrs = chains[0].attrs | {"notes": list(dict.fromkeys(notes))}
    return whole, unread
