"""Each row's saved model: its own underlying's, as of its own date."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxtree.contracts._market import Curve, VolCurve
from jaxtree.core._notes import Flag, problem
from jaxtree.desk._recipe import Recipe
from jaxtree.io._model import Model, moment_of
from jaxtree.io.columns._names import Names
from jaxtree.io.columns._table import Columns
from jaxtree.io.formats._cells import mapped


def _is_timeless(model: Model) -> bool:
    """Whether it is the same on every day."""
    market, tree = model.market, model.tree
    parts = market.rate, market.dividend_yield, tree.single_vol
    has_dates = market.dividends is not None or getattr(tree, "clock", None) is not None
    return not (has_dates or tree.is_by_spot or any(isinstance(x, Curve | VolCurve) for x in parts))


class ModelRows:
    def __init__(self, columns: Columns, recipe: Recipe):
        self.models, self.today = recipe.all_models, columns["quote_date"]
        self.number = np.zeros(columns.count, int)
        if recipe.models:
            self._find(columns, recipe)
        elif recipe.model:
            self._check_owner(columns, recipe.model, recipe.model_for)
        self.days = self._days_passed(columns) if self.models else self.number

    @property
    def keys(self) -> list[np.ndarray]:
        return [self.number, self.days] if self.models else []

    def _find(self, columns: Columns, recipe: Recipe) -> None:
        is_own = mapped(lambda root: root in recipe.models, columns["root"], bool)  # as if adjusted
        codes, names = pd.factorize(np.where(is_own, columns["root"], columns["underlying"]))
        self.number = np.array(recipe.model_numbers(list(names)), int)[codes]
        lacking, labels = (self.number < 0) & ~columns.linear, np.asarray(names)[codes]
        columns.complain(lacking & (labels == ""), "underlying is missing: there are many models")
        columns.complain(lacking, "there is no model for {}", labels)

    def _check_owner(self, columns: Columns, model: Model, others: tuple[str, ...]) -> None:
        """One that has no name may serve several only where neither spot nor skew is its own."""
        names, is_option = columns["underlying"], ~columns.linear
        held = set(pd.unique(names[is_option])) - {""}
        served = Names([model.underlying or "", *others], held)
        is_shared = len(served.held) > 1 and (model.tree.is_by_spot or "spot" not in columns)
        if not (model.underlying or others or is_shared):
            return
        whose = f"is {model.underlying}'s" if model.underlying else "names no underlying"

        def refusal(name: str) -> object:
            if not name or served.of(name):
                return ""
            words = "the model {whose}, and this is on {name}: {} would use it all the same"
            return problem("other name", words, Flag("model_for", name), whose=whose, name=name)

        causes = mapped(refusal, names)
        columns.complain(is_option & (causes != ""), "{}", causes)

    def _days_passed(self, columns: Columns) -> np.ndarray:
        dates = np.array([moment_of(model) for model in self.models], "M8[us]").astype("M8[D]")
        days = (self.today.astype("M8[D]") - dates[self.number]) / np.timedelta64(1, "D")
        days = np.nan_to_num(days) * ~np.array(list(map(_is_timeless, self.models)))[self.number]
        words = "the model is of a later day, {}: fit one for the book's"
        columns.complain((days < 0) & ~columns.linear, words, dates[self.number].astype(str))
        if (days > 0).any():
            words = "the model is aged by up to {days:.0f} days, to the book's date"
            columns.remark("aged", words, days=days.max())
        return days

    def of(self, rows: np.ndarray) -> Model | None:
        """For rows that share their `keys`."""
        if not self.models:
            return None
        model = self.models[self.number[rows[0]]]
        return model.on(self.today[rows].min()) if self.days[rows[0]] > 0 else model
