"""A small book for each method, with which `jaxtree bench --check` holds a device to the CPU."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxtree.contracts._autocallable import Autocallable
from jaxtree.contracts._averages import Asian, Lookback
from jaxtree.contracts._compound import Compound
from jaxtree.contracts._convertible import Convertible
from jaxtree.contracts._market import Dividends, Market
from jaxtree.contracts._option import Barrier, Bermudan, Option
from jaxtree.contracts._several import WorstOf
from jaxtree.trees._auto import Auto
from jaxtree.trees._binomial import CRR
from jaxtree.trees._brogi import Brogi
from jaxtree.trees._correlated import Correlated
from jaxtree.trees._heston import Heston
from jaxtree.trees._jumps import Merton
from jaxtree.verbs._greeks import greeks
from jaxtree.verbs._implied_vol import implied_vol
from jaxtree.verbs._pricing import price
from jaxtree.verbs._timing import random_book

_SPOTS = np.linspace(85.0, 115.0, 16)
_RAGGED = 37  # rows beyond the last whole tile


def samples() -> dict[str, tuple[Any, Any, Any]]:
    """By the name of the method that prices them."""

    def put(exercise: Any = "european", payoff: Any = None, **terms: Any) -> Option:
        return Option("put", 100.0, 1.0, exercise, payoff, **terms)

    market, auto, dates = Market(_SPOTS, 0.05), Auto(0.2), np.arange(1, 5) / 4
    paying = Market(_SPOTS, 0.05, 0.0, Dividends(dates - 0.1, np.full(4, 0.75)))
    american, barred = put("american"), put(barrier=Barrier(["in"], 80.0))
    heston, merton = Heston(0.04, 2.0, 0.06, 0.5, -0.6), Merton(0.2, 0.5, -0.1, 0.1)
    two, three = (Correlated([auto] * count, 0.5, nodes=25) for count in (2, 3))
    return {
        "BlackScholes": (put(), market, auto),
        "Limits": (american, market, Auto(0.0)),
        "ExerciseBoundary": (american, market, auto),
        "TwoBoundaries": (american, Market(_SPOTS, -0.01, -0.02), auto),
        "PremiumLattice": (american, market, Auto(0.2, 32)),
        "BarrierFormula": (barred, market, auto),
        "CallOrPut": (american, paying, auto),
        "BarrierOrPayoff": (put("american", barrier=Barrier(lower=80.0)), market, auto),
        "HestonFormula": (put(), market, heston),
        "HestonGrid": (american, paying, heston),
        "JumpFormula": (put(), market, merton),
        "FourierSteps": (american, market, merton),
        "CallOrPut, with jumps": (american, paying, merton),
        "BarrierOrPayoff, under Heston": (put(barrier=Barrier(lower=80.0)), market, heston),
        "AsianByRules": (put(payoff=Asian(times=dates)), paying, auto),
        "LookbackByRules": (put(payoff=Lookback(times=dates)), paying, auto),
        "CompoundByRules": (Option("call", 5.0, 0.5, payoff=Compound(put())), paying, auto),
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
        "OwnRules": (Autocallable(100.0, 1.0, [0.5, 1.0], 105.0, 4.0, 80.0, 70.0), market, auto),
        "ExactMesh": (WorstOf(put(Bermudan(dates)), [100.0] * 3), [market] * 3, three),
        "SteppedMesh": (WorstOf(american, [100.0] * 2), [market, paying], two),
    }


def checks(count: int) -> dict[str, Callable[[], Any]]:
    """Each method, and then each way in which a book of `count` rows can reach the device."""
    jobs: dict[str, Callable[[], Any]] = {
        name: functools.partial(price, *inputs) for name, inputs in samples().items()
    }
    for name in ("ExerciseBoundary", "EvenLattice"):
        jobs[f"{name}, vega"] = functools.partial(lambda x: greeks(*x).vega, samples()[name])
    put, market, auto = samples()["ExerciseBoundary"]
    option, large, vols = random_book(count + _RAGGED)

    def by_vol() -> Any:
        value = jax.grad(lambda vols: price(put, market, Auto(vols)).sum())
        return jax.jit(value)(np.full(len(_SPOTS), 0.2))

    quotes = np.maximum(100 - _SPOTS, 0) + 3
    return jobs | {
        "A large book, with a ragged end": lambda: price(option, large, Auto(vols)),
        "Arrays on the device": lambda: price(*jax.device_put((put, market, auto))),
        "jit(grad)": by_vol,
        "implied_vol": lambda: implied_vol(quotes, put, market).vol,
    }
