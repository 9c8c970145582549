"""The trees by the names that the command line and saved models use."""

from __future__ import annotations

import dataclasses

from jaxtree.trees import _binomial, _trinomial
from jaxtree.trees._auto import Auto
from jaxtree.trees._base import ModelTree, Tree
from jaxtree.trees._brogi import Brogi
from jaxtree.trees._heston import Heston
from jaxtree.trees._jumps import Kou, Merton

TREES: dict[str, type[Tree]] = {
    "auto": Auto,
    "binomial": _binomial.Binomial,
    "crr": _binomial.CRR,
    "log-crr": _binomial.LogCRR,
    "jarrow-rudd": _binomial.JarrowRudd,
    "moment-matched": _binomial.MomentMatched,
    "equal-probability": _binomial.EqualProbability,
    "trigeorgis": _binomial.Trigeorgis,
    "additive-eqp": _binomial.AdditiveEQP,
    "tian": _binomial.Tian,
    "leisen-reimer": _binomial.LeisenReimer,
    "joshi4": _binomial.Joshi4,
    "log-trinomial": _trinomial.LogTrinomial,
    "trinomial": _trinomial.Trinomial,
    "linear-trinomial": _trinomial.LinearTrinomial,
    "brogi": Brogi,
    "heston": Heston,
    "merton": Merton,
    "kou": Kou,
}


def tree_class(tree: str | type[Tree]) -> type[Tree]:
    if isinstance(tree, str) and tree.lower() not in TREES:
        raise ValueError(f"tree is {tree!r}: choose from {', '.join(TREES)}")
    return TREES[tree.lower()] if isinstance(tree, str) else tree


def needed_numbers(tree: type[Tree]) -> list[str]:
    """The numbers that a tree must be given."""
    fields = dataclasses.fields(tree)
    return [f.name for f in fields if f.default is dataclasses.MISSING and f.name != "steps"]


# The models that a table may choose by their columns alone, each with those that only it has.
OWN_COLUMNS = {
    name: tuple(field for field in needed_numbers(tree) if field != "vol")
    for name, tree in TREES.items()
    if issubclass(tree, ModelTree) and tree is not Auto
}
