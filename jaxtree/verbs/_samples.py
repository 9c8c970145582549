"""A small book for each method, with which `jaxtree bench` checks a device against the CPU."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxtree.contracts._averages import Asian, Lookback
from jaxtree.contracts._compound import Compound
from jaxtree.contracts._convertible import Convertible
from jaxtree.contracts._market import Dividends, Market
from jaxtree.contracts._option import Barrier, Option
from jaxtree.runtime._devices import is_double, use_devices
from jaxtree.trees._auto import Auto
from jaxtree.trees._binomial import CRR
from jaxtree.trees._brogi import Brogi
from jaxtree.trees._heston import Heston

_SPOTS = np.linspace(85.0, 115.0, 16)
# Of the strike, in float32 and in float64. Beyond it, rounding does not explain a difference.
_AGREEMENT = (3e-5, 1e-8)


def samples() -> dict[str, tuple[Any, Market, Any]]:
    """By the name of the method that prices them."""

    def put(exercise: Any = "european", payoff: Any = None, **terms: Any) -> Option:
        return Option("put", 100.0, 1.0, exercise, payoff, **terms)

    market, auto, dates = Market(_SPOTS, 0.05), Auto(0.2), np.arange(1, 5) / 4
    paying = Market(_SPOTS, 0.05, 0.0, Dividends(dates - 0.1, np.full(4, 0.75)))
    american, barred = put("american"), put(barrier=Barrier(["in"], 80.0))
    heston = Heston(0.04, 2.0, 0.06, 0.5, -0.6)
    return {
        "BlackScholes": (put(), market, auto),
        "Limits": (american, market, Auto(0.0)),
        "ExerciseBoundary": (american, market, auto),
        "PremiumLattice": (american, market, Auto(0.2, 32)),
        "BarrierFormula": (barred, market, auto),
        "CallOrPut": (american, paying, auto),
        "WithTerms": (put("american", barrier=Barrier(lower=80.0)), market, auto),
        "HestonFormula": (put(), market, heston),
        "HestonGrid": (american, paying, heston),
        "SummedLattice": (put(), market, CRR(0.2, 64)),
        "EvenLattice": (american, market, CRR(0.2, 64)),
        "UnevenLattice": (american, market, Brogi(0.2, 0.02, 0.99 * _SPOTS, 20)),
        "TermedLattice": (barred, market, CRR(0.2, 32)),
        "PlainLattice": (barred, market, CRR(0.2, 8)),
        "EuropeanAsian": (put(payoff=Asian(times=dates)), market, auto),
        "EarlyAsian": (put("bermudan", Asian("geometric", times=dates)), market, auto),
        "EuropeanLookback": (put(payoff=Lookback()), market, auto),
        "EarlyLookback": (put("american", Lookback(True)), market, auto),
        "Geske": (Option("call", 5.0, 0.5, payoff=Compound(put())), market, auto),
        "OptionOnOption": (Option("call", 5.0, 0.5, payoff=Compound(american)), market, auto),
        "ConvertibleBond": (Convertible(100.0, 1.0, 5.0), market, auto),
    }


def gap_to_cpu(work: Callable[[], Any]) -> tuple[float, bool]:
    """The largest difference between its results here and on the CPU; and whether that is small."""
    here = np.asarray(work())
    with use_devices(jax.local_devices(backend="cpu")[:1], plan="cpu"):
        gap = float(np.max(np.abs(here - np.asarray(work()))))
    return gap, gap <= 100 * _AGREEMENT[is_double()]
