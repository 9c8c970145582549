"""Fast, differentiable option pricing on binomial and trinomial lattices.

The names here and in `jaxtree.plot` are the public interface; all other modules are private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxtree._closed_forms import binomial_sum, black_scholes, perpetual
from jaxtree._contracts import AssetOrNothing, Barrier, Bermudan, CashOrNothing, Option
from jaxtree._greeks import Greeks, greeks
from jaxtree._implied_vol import ImpliedVol, implied_vol
from jaxtree._market import Curve, Dividends, Market, VolCurve
from jaxtree._pricing import price
from jaxtree._roots import Status
from jaxtree.engine._devices import use_devices
from jaxtree.trees._auto import Auto, LocalVol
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

__version__ = "0.1.0"
