"""Fast, differentiable option pricing on binomial and trinomial lattices.

The names here and in `jaxtree.plot` are the public interface; all other modules are private.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

import jax

from jaxtree.calibration._calibrate import calibrate
from jaxtree.calibration._fit import Fit
from jaxtree.contracts._autocallable import Autocallable
from jaxtree.contracts._averages import Asian, Lookback
from jaxtree.contracts._clock import Clock
from jaxtree.contracts._compound import Compound
from jaxtree.contracts._convertible import Convertible
from jaxtree.contracts._employee import EmployeeOption
from jaxtree.contracts._market import Curve, Dividends, Market, VolCurve
from jaxtree.contracts._option import AssetOrNothing, Barrier, Bermudan, CashOrNothing, Option
from jaxtree.contracts._product import Product
from jaxtree.contracts._rules import ByDate
from jaxtree.contracts._several import Basket, BestOf, WorstOf
from jaxtree.core import _pickles
from jaxtree.core._labels import Labels
from jaxtree.core._notes import JaxtreeWarning
from jaxtree.runtime._cache import enable_cache
from jaxtree.runtime._devices import use_devices
from jaxtree.trees._auto import Auto
from jaxtree.trees._base import Step, Tree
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
from jaxtree.trees._correlated import Correlated
from jaxtree.trees._heston import Heston
from jaxtree.trees._implied import ImpliedTrinomial
from jaxtree.trees._jumps import Kou, Merton
from jaxtree.trees._local_vol import LocalVol
from jaxtree.trees._parametric import ParametricVol
from jaxtree.trees._trinomial import LinearTrinomial, LogTrinomial, Trinomial
from jaxtree.trees.smiles._svi import SVI
from jaxtree.trees.smiles._vol_surface import VolSurface
from jaxtree.verbs._bonds import bond_floor, spread_rho
from jaxtree.verbs._closed_forms import binomial_sum, black_scholes, perpetual
from jaxtree.verbs._greeks import Greeks, greeks
from jaxtree.verbs._implied_greeks import implied_greeks
from jaxtree.verbs._implied_vol import ImpliedVol, implied_vol
from jaxtree.verbs._lattice import Distribution, Lattice, lattice
from jaxtree.verbs._price_error import price_error
from jaxtree.verbs._pricing import price
from jaxtree.verbs._roots import Status

if TYPE_CHECKING:
    from jaxtree import plot
    from jaxtree.desk.chains._one_underlying import ChainFit, calibrate_chain
    from jaxtree.desk.chains._whole_market import MarketFit, calibrate_market
    from jaxtree.desk.reports._exercise import early_exercise
    from jaxtree.desk.reports._explain import Explanation, explain
    from jaxtree.desk.reports._risk import Risk, risk
    from jaxtree.desk.tables._pricing import price_table
    from jaxtree.io._frames import read_book, read_chain
    from jaxtree.io._model import Model, load_model, save_model
    from jaxtree.io._years import years_to

__version__ = "0.6.0"

# These need pandas or matplotlib, which are slow to import.
_ON_DEMAND = {
    "desk.chains._one_underlying": ["ChainFit", "calibrate_chain"],
    "desk.chains._whole_market": ["MarketFit", "calibrate_market"],
    "io._model": ["Model", "load_model", "save_model"],
    "desk.reports._risk": ["Risk", "risk"],
    "desk.reports._exercise": ["early_exercise"],
    "desk.reports._explain": ["Explanation", "explain"],
    "desk.tables._pricing": ["price_table"],
    "io._years": ["years_to"],
    "io._frames": ["read_book", "read_chain"],
}


def _on_demand(name: str) -> Any:
    if name == "plot":
        return importlib.import_module("jaxtree.plot")
    for module, names in _ON_DEMAND.items():
        if name in names:
            return getattr(importlib.import_module(f"jaxtree.{module}"), name)
    raise AttributeError(f"module 'jaxtree' has no attribute {name!r}")


if not TYPE_CHECKING:  # a type checker would take it to mean that any name exists
    __getattr__ = _on_demand


def __dir__() -> list[str]:
    return list(__all__)


__all__ = [
    "CRR",
    "SVI",
    "AdditiveEQP",
    "Asian",
    "AssetOrNothing",
    "Auto",
    "Autocallable",
    "Barrier",
    "Basket",
    "Bermudan",
    "BestOf",
    "Binomial",
    "BinomialTree",
    "Brogi",
    "ByDate",
    "CashOrNothing",
    "ChainFit",
    "Clock",
    "Compound",
    "Convertible",
    "Correlated",
    "Curve",
    "Dividends",
    "EmployeeOption",
    "EqualProbability",
    "Explanation",
    "Fit",
    "Greeks",
    "Heston",
    "ImpliedTrinomial",
    "ImpliedVol",
    "JarrowRudd",
    "JaxtreeWarning",
    "Joshi4",
    "Kou",
    "Lattice",
    "LeisenReimer",
    "LinearTrinomial",
    "LocalVol",
    "LogCRR",
    "LogTrinomial",
    "Lookback",
    "Market",
    "MarketFit",
    "Merton",
    "Model",
    "MomentMatched",
    "Option",
    "ParametricVol",
    "Product",
    "Risk",
    "Status",
    "Step",
    "Tian",
    "Tree",
    "Trigeorgis",
    "Trinomial",
    "VolCurve",
    "VolSurface",
    "WorstOf",
    "binomial_sum",
    "black_scholes",
    "bond_floor",
    "calibrate",
    "calibrate_chain",
    "calibrate_market",
    "early_exercise",
    "enable_cache",
    "explain",
    "greeks",
    "implied_greeks",
    "implied_vol",
    "lattice",
    "load_model",
    "perpetual",
    "plot",
    "price",
    "price_error",
    "price_table",
    "read_book",
    "read_chain",
    "risk",
    "save_model",
    "spread_rho",
    "use_devices",
    "years_to",
]

# Public objects hold the first two, so their pickles name them too.
for _thing in (Labels, Distribution, *map(globals().get, __all__)):
    if isinstance(_thing, type):
        _pickles.public(_thing)
_pickles.keep_former_names(sys.modules[__name__])
for _result in (Greeks, ImpliedVol):
    jax.export.register_namedtuple_serialization(
        _result, serialized_name=f"jaxtree.{_result.__name__}"
    )
