"""Fresh books of Heston Americans, with their values on an independent grid. It needs `cc`.

    python benchmarks/heston_reference.py {gentle,wide} COUNT SEED OUT.csv

`gentle` rows are drawn as those of heston.csv. Half of the `wide` ones lie around fits to real
chains, and half range over all that fits give. Each draw is priced at several spots. The values
are extrapolated from two grids, and `doubt` and `delta_doubt` are the sizes of those corrections.
"""

import ctypes
import functools
import itertools
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

NAMES = ["variance", "reversion", "long_variance", "vol_of_vol", "correlation"]
FITS = [  # by `calibrate_chain`, to the chains of fits.py; the last two to their first quarter
    (0.0244, 4.89, 0.0610, 1.52, -0.750),
    (0.0065, 5.61, 0.0431, 1.26, -0.717),
    (0.0570, 4.02, 0.0888, 1.29, -0.432),
    (0.0128, 3.88, 0.1002, 1.56, -0.646),
    (0.0041, 8.98, 0.0369, 1.49, -0.657),
    (0.0383, 17.9, 0.0828, 2.70, -0.324),
]
SPOTS = 6  # for each draw


def drawn(kind: str, draw: np.random.Generator) -> dict[str, Any]:
    def between(low: Any, high: Any) -> Any:
        return np.exp(draw.uniform(np.log(low), np.log(high)))

    if kind == "gentle":
        model = draw.uniform([0.01, 0.5, 0.02, 0.2, -0.9], [0.25, 5, 0.16, 1.2, 0.2])
    elif draw.random() < 0.5:
        model = FITS[draw.integers(len(FITS))] * between([0.5] * 4 + [0.75], [2] * 4 + [1.3])
        model = np.clip(model, [0.005, 0.01, 0.005, 0, -0.95], [0.5, 30, 0.5, 3, 1])
    else:
        model = between([0.005, 0.01, 0.005], [0.5, 10, 0.5])
        model = [*model, draw.uniform(0.1, 3), max(draw.uniform(-1.05, 0.3), -0.95)]
    row = dict(zip(NAMES, np.round(model, 4), strict=True))
    days = round(between(7, 730) if kind == "gentle" or draw.random() < 0.5 else between(180, 730))
    row |= {"kind": draw.choice(["put", "put", "call"]), "strike": 100.0, "expiry": days / 365}
    row |= {"rate": round(draw.uniform(0.01, 0.07), 4), "times": [], "amount": 0.0}
    carry = draw.uniform(0.01, 0.08) if row["kind"] == "call" else max(draw.uniform(-0.01, 0.04), 0)
    if draw.random() < 1 / 3:
        times = np.arange(draw.integers(1, min(days, 91)), days, 91) / 365
        row, carry = row | {"times": list(times), "amount": round(draw.uniform(0.3, 1.2), 2)}, 0.0
    deviation = np.sqrt(total_variance(row))
    spots = np.round(100 * np.exp(deviation * draw.uniform(-1.5, 1.5, SPOTS)), 2)
    return row | {"dividend_yield": round(carry, 4), "spot": spots}


def memory(row: dict[str, Any]) -> float:
    return -np.expm1(-row["reversion"] * row["expiry"]) / row["reversion"]


def total_variance(row: dict[str, Any]) -> float:
    later = row["long_variance"]
    return later * row["expiry"] + (row["variance"] - later) * memory(row)


@functools.cache
def library() -> Any:
    with tempfile.TemporaryDirectory() as folder:
        flags = ["-O3", "-march=native", "-shared", "-fPIC", "-o", f"{folder}/grid.so"]
        subprocess.run(["cc", *flags, Path(__file__).with_suffix(".c")], check=True)
        return ctypes.CDLL(f"{folder}/grid.so")


class Grid(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int) for name in ("ns", "nv")),
        *((name, ctypes.c_void_p) for name in ("s", "v", "s1", "s2", "v1", "across")),
        *((name, ctypes.c_double) for name in ("rate", "growth", "mixed")),
    )


def stencils(nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[node, 3], for the first and second derivatives. At the ends the values are straight."""
    gaps = np.diff(nodes)
    a, b = gaps[:-1], gaps[1:]
    first = np.stack([-b / a / (a + b), (b - a) / a / b, a / b / (a + b)], axis=1)
    second = np.stack([2 / a / (a + b), -2 / a / b, 2 / b / (a + b)], axis=1)
    ends = np.array([[0, -1, 1], [-1, 1, 0]]) / gaps[[0, -1], None]
    return np.vstack([ends[0], first, ends[1]]), np.pad(second, ((1, 1), (0, 0)))


def solved(row: dict[str, Any], fineness: int, middle: float) -> np.ndarray:
    """The price, delta and gamma at each spot, on nodes that crowd at `middle`."""
    now, pace, later, vol_of_vol, correlation = (row[name] for name in NAMES)
    life, deviation = row["expiry"], np.sqrt(total_variance(row))
    highest = (np.sqrt(max(now, later)) + 2.5 * vol_of_vol * np.sqrt(memory(row)) + 0.05) ** 2
    near = max(min(deviation, (now + pace * later * life) / vol_of_vol), 0.005)
    near = near if middle == 100 else near / 4
    reach = np.arcsinh(min(3 * np.sqrt(highest * life) + 6 * deviation, 8) / near)
    s = middle * np.exp(near * np.sinh(np.linspace(-reach, reach, 600 * fineness + 1)))
    low = 0.25 * min(now, vol_of_vol * near)
    place = round(100 * np.arcsinh(now / low) / np.arcsinh(highest / low)) * fineness
    v = low * np.sinh(np.arange(100 * fineness + 1) / place * np.arcsinh(now / low))
    (s1, s2), (v1, v2) = stencils(s), stencils(v)
    across = (pace * (later - v))[:, None] * v1 + (vol_of_vol**2 * v / 2)[:, None] * v2
    v1[-1] = 0
    arrays = s, v, s1 * s[:, None], s2 * s[:, None] ** 2, v1.T.copy(), across.T.copy()
    numbers = row["rate"], row["rate"] - row["dividend_yield"], correlation * vol_of_vol
    grid = Grid(len(s), len(v), *(x.ctypes.data for x in arrays), *numbers)
    sign = 1 if row["kind"] == "call" else -1
    pays = np.maximum(sign * (s - 100), 0)
    values, dates = np.repeat(pays[:, None], len(v), axis=1), [life, *row["times"][::-1], 0]
    for end, start in itertools.pairwise(dates):
        count = fineness * int(np.ceil(200 * ((end - start) / life) ** 0.6))
        lengths = (end - start) * np.diff(np.sin(np.linspace(0, np.pi / 2, count + 1)) ** 2)
        pointers = (ctypes.c_void_p(x.ctypes.data) for x in (values, pays, lengths))
        library().walk(ctypes.byref(grid), *pointers, count)
        if start > 0:
            dropped = CubicSpline(s, values)(np.maximum(s - row["amount"], s[0]))
            values = np.ascontiguousarray(np.maximum(dropped, pays[:, None]))
    curve = CubicSpline(s, values[:, place])
    return np.array([curve(row["spot"], order) for order in range(3)])


def extrapolated(row: dict[str, Any], middle: float) -> np.ndarray:
    coarse, fine = solved(row, 1, middle), solved(row, 2, middle)
    more = (fine - coarse) / 3
    return np.array([*(fine + more)[:2], fine[2], *np.abs(more[:2])])


def rows_of(row: dict[str, Any]) -> pd.DataFrame:
    found = extrapolated(row, 100.0)
    for at in np.flatnonzero(found[4] > 4e-4):  # beside the exercise boundary
        found[:, at] = extrapolated(row, row["spot"][at])[:, at]
    paid = {"times": row["times"], "amounts": [row["amount"]] * len(row["times"])}
    terms = {name: x for name, x in row.items() if name not in ("times", "amount")}
    terms |= {f"dividend_{name}": ";".join(f"{x:.10g}" for x in paid[name]) for name in paid}
    names = "ref_price", "ref_delta", "ref_gamma", "doubt", "delta_doubt"
    return pd.DataFrame(terms | dict(zip(names, np.round(found, 5), strict=True)))


if __name__ == "__main__":
    kind, count, seed, path = sys.argv[1:]
    draw = np.random.default_rng(int(seed))
    library()
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        book = pd.concat(pool.map(rows_of, [drawn(kind, draw) for _ in range(int(count))]))
    book.to_csv(path, index=False, float_format="%.10g")
