"""Saved models: a tree and its market, as versioned JSON."""

from __future__ import annotations

import contextlib
import dataclasses
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxtree.contracts._clock import Clock
from jaxtree.contracts._features import sooner
from jaxtree.contracts._market import Curve, Dividends, Market, VolCurve, later
from jaxtree.core._pickles import public
from jaxtree.core._pytree import Frozen
from jaxtree.io.formats._reader import FilePath
from jaxtree.io.formats._writer import whole_or_nothing
from jaxtree.trees._base import Tree
from jaxtree.trees._catalogue import TREES
from jaxtree.trees._local_vol import LocalVol
from jaxtree.trees.smiles._svi import SVI
from jaxtree.trees.smiles._vol_surface import VolSurface

_FORMAT, _VERSION = "jaxtree-model", 7
_MANY = 5  # from which a file may hold many models, by underlying
BY_PARITY = "forwards_by_parity"  # in the record of a fit whose yields are parity's
_LIMIT = 2**29
# These names, and the classes' field names, are the format: later releases must keep reading them.
_TYPES: dict[str, type[Frozen]] = {
    **TREES,
    "local-vol": LocalVol,
    "svi": SVI,
    "vol-surface": VolSurface,
    "market": Market,
    "curve": Curve,
    "vol-curve": VolCurve,
    "dividends": Dividends,
    "clock": Clock,
}


@public
class Model(NamedTuple):
    """A tree with its market, as `load_model` and `calibrate_chain` give it.

    Attributes:
        tree: The model proper.
        market: Spot, rates and dividends, when it was fitted.
        quote_date: The ISO date from which its times count.
        fit: A record of the fit, with the name of its `underlying`.

    >>> import jaxtree as jt
    >>> model = jt.Model(jt.Auto(vol=0.2), jt.Market(spot=100, rate=0.05), "2026-01-05")
    >>> print(f"{jt.price(jt.Option('call', 100, 1), model.market, model.tree):.2f}")
    10.45
    """

    tree: Any  # a `Tree`, whose class only the file knows
    market: Market
    quote_date: str | None = None
    fit: dict[str, Any] | None = None

    @property
    def underlying(self) -> str | None:
        """The one that it was fitted to, if the chain named it."""
        return (self.fit or {}).get("underlying")

    def on(self, quote_date: Any) -> Model:
        """The model on a later day. Its events, dividends, curves and expiries keep their dates."""
        then, now = moment_of(self), np.datetime64(pd.Timestamp(quote_date).tz_localize(None), "us")
        if np.isnat(then) or not now.astype("M8[D]") >= then.astype("M8[D]"):
            raise ValueError(
                f"the model's date is {self.quote_date}, so it has no value on {quote_date}"
            )
        days = (now.astype("M8[D]") - then.astype("M8[D]")) / np.timedelta64(365, "D")
        are_timed = all(x != x.astype("M8[D]") for x in (then, now))
        found = aged(self, (now - then) / np.timedelta64(365, "D") if are_timed else days, days)
        fit = self.fit and self.fit | ({"quote_time": str(now)} if are_timed else {})
        fit = fit if are_timed or not fit else {n: x for n, x in fit.items() if n != "quote_time"}
        return found._replace(quote_date=str(now.astype("M8[D]")), fit=fit)


def moment_of(model: Model) -> np.datetime64:
    """From which its times count; NaT if it does not say."""
    said = (model.fit or {}).get("quote_time") or model.quote_date
    return np.datetime64(pd.Timestamp(said).tz_localize(None) if said else "NaT", "us")


def aged(model: Model, years: float, in_days: float) -> Model:
    """After so many years. Dividends and events count whole days, and so go by `in_days`."""
    if years <= 0:
        return model
    tree, market = model.tree.later(years), model.market
    if getattr(tree, "clock", None) is not None:
        tree = tree._with(clock=tree.clock._with(events=sooner(model.tree.clock.events, in_days)))
    levels = {name: later(vars(market)[name], years) for name in ("rate", "dividend_yield")}
    paid = market.dividends and market.dividends._with(
        times=sooner(market.dividends.times, in_days)
    )
    return model._replace(tree=tree, market=market._with(dividends=paid, **levels))


def _encoded(value: Any) -> Any:
    if not isinstance(value, Frozen):
        return value if isinstance(value, str | int | None) else np.asarray(value, float).tolist()
    for name, kind in _TYPES.items():
        if type(value) is kind:
            # `fallback` says how to compile, and is no part of a model.
            fields = [field for field in dataclasses.fields(value) if field.name != "fallback"]
            found = {f.name: _encoded(getattr(value, f.name)) for f in fields}
            return {"type": name, **found}
    raise ValueError(f"{type(value).__name__} cannot be saved: the format holds numbers, not code")


def _decoded(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    fields = {name: _decoded(field) for name, field in value.items() if name != "type"}
    return _TYPES[value["type"]](**fields)


def _content(model: Model) -> dict[str, Any]:
    parts = {"market": _encoded(model.market), "tree": _encoded(model.tree)}
    return {"quote_date": model.quote_date, "fit": model.fit, **parts}


def _model(content: dict[str, Any]) -> Model:
    tree, market = _decoded(content["tree"]), _decoded(content["market"])
    if not (isinstance(tree, Tree) and isinstance(market, Market)):
        raise ValueError("its tree or its market is something else")
    return Model(tree, market, content.get("quote_date"), content.get("fit"))


def refuse_other_file(path: Path) -> None:
    if path.is_file() and path.stat().st_size:
        with path.open("rb") as file:
            if f'"{_FORMAT}"'.encode() not in file.read(_LIMIT):
                raise ValueError(
                    f"{path} is not a saved model, and would be lost: choose another name"
                )


def models_in(path: Path) -> dict[str, Model]:
    """By underlying, if there is a file of many there."""
    with contextlib.suppress(ValueError, OSError):
        if isinstance(found := load_model(path), dict):
            return found
    return {}


def save_model(
    path: FilePath,
    tree: Tree | Mapping[str, Model],
    market: Market | None = None,
    *,
    quote_date: str | None = None,
    fit: dict[str, Any] | None = None,
    underlying: str | None = None,
) -> None:
    """Write a tree and its market for `load_model` and `jaxtree price --model`.

    The file is JSON. `quote_date`, `fit` and `underlying` are as in `Model`. For one file of
    many models, give only a mapping from each underlying to its `Model`, as `calibrate_market`
    makes. It replaces no file but a saved model.

    >>> import jaxtree as jt
    >>> jt.save_model("model.json", jt.Auto(vol=0.2), jt.Market(spot=100, rate=0.05))
    """
    refuse_other_file(Path(path))
    fit = (fit or {}) | {"underlying": underlying} if underlying else fit
    if isinstance(tree, Mapping):
        are_models = all(isinstance(n, str) and isinstance(x, Model) for n, x in tree.items())
        if not (tree and are_models) or any(x is not None for x in (market, quote_date, fit)):
            raise ValueError("for many models, give only a mapping from names to jt.Model")
        models = {name: _content(model) for name, model in tree.items()}
        text = json.dumps({"format": _FORMAT, "version": _VERSION, "models": models})
    elif market is None:
        raise TypeError("save_model needs the tree's market too")
    else:
        content = _content(Model(tree, market, quote_date, fit))
        text = json.dumps({"format": _FORMAT, "version": _VERSION, **content}, indent=1)
    if len(text) >= _LIMIT:
        raise ValueError(f"the file would be past the limit of {_LIMIT // 2**20} MiB: split it")
    with whole_or_nothing(path) as scratch:
        scratch.write_text(text + "\n", encoding="utf-8")


def load_model(path: FilePath) -> Any:
    """Read a model that this or an earlier release saved.

    It gives a `Model`, or for a file of many a dict of them by underlying.

    >>> import jaxtree as jt
    >>> jt.save_model("model.json", jt.Auto(vol=0.2), jt.Market(spot=100, rate=0.05))
    >>> print(jt.load_model("model.json").tree.vol)
    0.2
    """
    path = Path(path)
    try:
        if path.stat().st_size > _LIMIT:
            raise ValueError(f"it is past the limit of {_LIMIT // 2**20} MiB")
        content = json.loads(path.read_bytes())
        if not isinstance(content, dict) or content.get("format") != _FORMAT:
            raise ValueError(f'it has no "format": "{_FORMAT}"')
        if content["version"] not in range(1, _VERSION + 1):
            raise ValueError(f"it has format version {content['version']!r}; upgrade jaxtree")
        if content["version"] < _MANY or "models" not in content:
            return _model(content)
        if not (isinstance(content["models"], dict) and content["models"]):
            raise ValueError("it holds no models")
        return {name: _model(each) for name, each in content["models"].items()}
    except (ValueError, TypeError, KeyError, RecursionError) as error:
        problem = f"{error} is missing or unknown" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is not a model that this jaxtree can read: {problem}") from None
