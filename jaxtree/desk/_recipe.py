"""Everything about a pricing that is not in the table."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxtree.contracts._calendar import calendar, hours_of
from jaxtree.contracts._clock import Clock
from jaxtree.contracts._product import Product
from jaxtree.core._notes import Flag
from jaxtree.io._definitions import EVENTS
from jaxtree.io._model import Model, load_model
from jaxtree.io.columns._book import PARTS_SETTLEMENTS, request_of
from jaxtree.io.columns._names import Names
from jaxtree.io.columns._products import classes_of
from jaxtree.io.columns._request import Reading, Request
from jaxtree.io.meaning._schedules import Source, loaded
from jaxtree.trees._auto import Auto
from jaxtree.trees._base import Tree
from jaxtree.trees._catalogue import needed_numbers, tree_class

TREE_SETTINGS = (
    *("steps", "tolerance", "smooth", "extrapolate", "control_variate"),
    *("probability", "compounding"),
)
CLOCK_SETTINGS = ("events", "clock", "settlement")


class Recipe(NamedTuple):
    tree: str | type[Tree] | Tree = "auto"
    settings: Mapping[str, Any] = {}  # the tree's, from TREE_SETTINGS
    given: Mapping[str, Any] = {}  # values that stand for whole columns
    dividends: pd.DataFrame | None = None
    curve: pd.DataFrame | None = None
    model: Model | None = None  # of many, the first
    reading: Reading = Reading()
    models: Mapping[str, Model] = {}  # by underlying, if there are many
    products: tuple[type[Product], ...] = ()  # those that the user has named
    events: pd.DataFrame | None = None
    clock: str | Clock | None = None  # or the exchange whose trading days count
    settlement: int | None = None  # in trading days
    model_for: tuple[str, ...] = ()  # the underlyings, besides its own, that a lone model serves

    @property
    def all_models(self) -> list[Model]:
        return [*self.models.values()] or ([self.model] if self.model else [])

    def model_numbers(self, names: Sequence[str]) -> list[int]:
        """Each underlying's place among `all_models`; -1 if it has none."""
        listed, places = Names(self.models, names), {name: n for n, name in enumerate(self.models)}
        lone = 0 if len(self.models) < 2 else -1
        return [places.get(listed.one_of(x) or "", -1) if x and places else lone for x in names]

    def model_of(self, name: str) -> Model | None:
        if self.models:
            return self.all_models[n] if (n := self.model_numbers([name])[0]) >= 0 else None
        own = [self.model.underlying or "", *self.model_for] if self.model else []
        return self.model if not any(own) or not name or Names(own, [name]).of(name) else None

    @property
    def close(self) -> str:
        """The hour at which the clock's exchange closes, if there is one."""
        exchange = self.clock.exchange if isinstance(self.clock, Clock) else self.clock
        return hours_of(exchange).close if exchange else ""

    @property
    def request(self) -> Request:
        tables = {"dividends": self.dividends, "curve": self.curve}
        fits = [model.fit or {} for model in self.all_models]
        dates = {(x.fit or {}).get("quote_time") or x.quote_date for x in self.all_models}
        return request_of(self.reading, {**self.given, "product": self.products})._replace(
            schedules={title: x for title, x in tables.items() if x is not None},
            close=self.close,
            has_model=self.model is not None,
            model_date=dates.pop() if len(dates) == 1 else None,
            parts_settlements=any(fit.get(PARTS_SETTLEMENTS) for fit in fits),
        )


def recipe_of(
    tree: Any,
    dividends: Source | None,
    curve: Source | None,
    model: Any,
    keywords: Mapping[str, Any],
) -> Recipe:
    """`keywords` are any mix of the tree's settings, the fields of `Reading`, and columns."""
    chosen = {name: value for name, value in keywords.items() if value is not None}
    products = classes_of(chosen.pop("product", ()))
    others = chosen.pop("model_for", ())
    others = tuple(map(str.strip, others.split(",") if isinstance(others, str) else others))
    events, clock, settlement = (chosen.pop(name, None) for name in CLOCK_SETTINGS)
    settings = {n: v for n, v in chosen.items() if n in TREE_SETTINGS and v is not False}
    reading = Reading(**{name: chosen.get(name) for name in Reading._fields})
    given = {n: v for n, v in chosen.items() if n not in TREE_SETTINGS + Reading._fields}
    model = model if model is None or isinstance(model, Model | Mapping) else load_model(model)
    models = dict(model) if isinstance(model, Mapping) else {}
    if isinstance(model, Mapping):
        if not (models and all(isinstance(each, Model) for each in models.values())):
            raise ValueError("model must be a jt.Model, a mapping of names to them, or a file")
        model = next(iter(models.values()))
    paid, levels = (loaded(source, reading.encoding) for source in (dividends, curve))
    events = loaded(events, reading.encoding, EVENTS)
    if not isinstance(clock, str | Clock | None):
        raise ValueError(f"clock is {clock!r}: give an exchange's code, as XNYS, or a jt.Clock")
    if isinstance(clock, str):
        calendar(clock := clock.upper())
    if not (
        settlement is None or (isinstance(settlement, int | np.integer) and 0 <= settlement <= 30)
    ):
        raise ValueError(f"settlement is {settlement!r}: give whole trading days, from 0 to 30")
    terms: tuple[Any, ...] = products, events, clock, settlement, others
    return Recipe(tree, settings, given, paid, levels, model, reading, models, *terms)


def check_settings(recipe: Recipe) -> None:
    """Refuse settings that the tree does not take, before any row is read."""
    asked = [Flag(name) for name in CLOCK_SETTINGS if getattr(recipe, name) is not None]
    if asked and recipe.model:
        raise ValueError(
            f"{asked[0]} cannot be set on a model, which has its own clock and forwards"
        )
    if recipe.model or isinstance(recipe.tree, Tree):
        if recipe.settings:
            raise ValueError(
                f"{next(iter(recipe.settings))} cannot be set on a ready-made tree or model"
            )
        return
    kind: Any = tree_class(recipe.tree)
    if asked and kind is not Auto and asked != [Flag("settlement")]:
        raise ValueError(f"{kind.__name__} cannot honour {asked[0]}: use {Flag('tree', 'auto')}")
    for name in recipe.settings.keys() - {field.name for field in dataclasses.fields(kind)}:
        hint = f"; name a tree, such as {Flag('tree', 'crr')}" if kind is Auto else ""
        raise ValueError(f"{kind.__name__} takes no {name}{hint}")
    try:
        kind(**dict.fromkeys(needed_numbers(kind), 1.0), **recipe.settings)
    except TypeError:
        raise ValueError(f"{kind.__name__} needs steps: give {Flag('steps')}") from None
