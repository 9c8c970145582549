"""Fast, differentiable option pricing on binomial and trinomial lattices.

The names here and in `jaxtree.plot` are the public interface; all other modules are private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxtree._calibrate import Fit, calibrate
from jaxtree._closed_forms import binomial_sum, black_scholes, perpetual
from jaxtree._contracts import AssetOrNothing, Barrier, Bermudan, CashOrNothing, Option
from jaxtree._greeks import Greeks, greeks
from jaxtree._implied_vol import ImpliedVol, implied_vol
from jaxtree._lattice import Lattice, lattice
from jaxtree._market import Curve, Dividends, Market, VolCurve
from jaxtree._pricing import price
from jaxtree._roots import Status
from jaxtree.engine._devices import use_devices
from jaxtree.trees._auto import Auto, LocalVol
from jaxtree.trees._base import Step
from jaxtree.trees._binomial import (
    CRR,
    AdditiveEQP,
    Binomial,
    BinomialTree,
    EqualProbability,
    JarrowRudd,
    Joshi4,
    LeisenReimer,
    LogCRR,
    MomentMatched,
    Tian,
    Trigeorgis,
)
from jaxtree.trees._brogi import Brogi
from jaxtree.trees._implied import ImpliedTrinomial
from jaxtree.trees._trinomial import LinearTrinomial, LogTrinomial, Trinomial

if TYPE_CHECKING:
    from jaxtree import plot
    from jaxtree.io._chain import read_chain
    from jaxtree.io._fitting import ChainFit, calibrate_chain
    from jaxtree.io._model import Model, load_model, save_model
    from jaxtree.io._risk import Risk, risk
    from jaxtree.io._tables import price_table, read_book

__version__ = "0.1.0"

# These need pandas or matplotlib, which are slow to import.
_ON_DEMAND = {
    "_chain": ["read_chain"],
    "_fitting": ["ChainFit", "calibrate_chain"],
    "_model": ["Model", "load_model", "save_model"],
    "_risk": ["Risk", "risk"],
    "_tables": ["price_table", "read_book"],
}


def __getattr__(name: str) -> Any:
    if name == "plot":
        return importlib.import_module("jaxtree.plot")
    for module, names in _ON_DEMAND.items():
        if name in names:
            return getattr(importlib.import_module(f"jaxtree.io.{module}"), name)
    raise AttributeError(f"module 'jaxtree' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)


__all__ = [
    "CRR",
    "AdditiveEQP",
    "AssetOrNothing",
    "Auto",
    "Barrier",
    "Bermudan",
    "Binomial",
    "BinomialTree",
    "Brogi",
    "CashOrNothing",
    "ChainFit",
    "Curve",
    "Dividends",
    "EqualProbability",
    "Fit",
    "Greeks",
    "ImpliedTrinomial",
    "ImpliedVol",
    "JarrowRudd",
    "Joshi4",
    "Lattice",
    "LeisenReimer",
    "LinearTrinomial",
    "LocalVol",
    "LogCRR",
    "LogTrinomial",
    "Market",
    "Model",
    "MomentMatched",
    "Option",
    "Risk",
    "Status",
    "Step",
    "Tian",
    "Trigeorgis",
    "Trinomial",
    "VolCurve",
    "binomial_sum",
    "black_scholes",
    "calibrate",
    "calibrate_chain",
    "greeks",
    "implied_vol",
    "lattice",
    "load_model",
    "perpetual",
    "plot",
    "price",
    "price_table",
    "read_book",
    "read_chain",
    "risk",
    "save_model",
    "use_devices",
]
