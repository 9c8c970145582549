"""One object of each public class, as a user would store it.

At a release: python tests/stored.py COMMIT
"""

import pickle
import sys
from pathlib import Path

import jax
import numpy as np

import jaxtree as jt

EXAMPLES = Path(__file__).parents[1] / "examples"
NAMED = "CRR LogCRR JarrowRudd MomentMatched EqualProbability Trigeorgis AdditiveEQP Tian "
NAMED += "LeisenReimer Joshi4 LogTrinomial Trinomial LinearTrinomial"


def inputs():
    """The nouns, by name. Those that an older release lacks are left out."""
    found = {name: getattr(jt, name)(0.2, 9) for name in NAMED.split()}
    found |= {
        "options": jt.Option(["call", "put"], [95, 105], 1, ["european", "american"]),
        "bermudan": jt.Option("put", 100, 1, jt.Bermudan([0.5])),
        "digital": jt.Option("put", 100, 1, payoff=jt.CashOrNothing(2)),
        "barrier": jt.Option(
            "call", 100, 1, payoff=jt.AssetOrNothing(), barrier=jt.Barrier(["in", "out"], 80)
        ),
        "market": jt.Market(100, jt.Curve([1, 2], [0.04, 0.05]), 0, jt.Dividends([0.5], [1])),
        "auto": jt.Auto(0.2),
        "vol curve": jt.Auto(jt.VolCurve([1, 2], [0.2, 0.25]), 64),
        "local vol": jt.LocalVol([1], [90, 110], [[0.25, 0.2]]),
        "binomial": jt.Binomial(1.1, 0.9, 3),
        "brogi": jt.Brogi(0.2, 0.02, 99, 10),
        "implied": jt.ImpliedTrinomial(np.hypot, 3),
        "step": jt.Step(0.1, 0.02, 0.03, 10, 100, 90),
        "model": jt.Model(jt.Auto(0.3), jt.Market(100, 0.04), "2026-01-05"),
    }
    if hasattr(jt, "Asian"):
        found |= {
            "asian": jt.Option("call", 100, 1, payoff=jt.Asian(times=[0.5, 1])),
            "lookback": jt.Option("put", None, 1, payoff=jt.Lookback(True, 105)),
            "compound": jt.Option("call", 5, 0.5, payoff=jt.Compound(found["options"])),
            "convertible": jt.Convertible(100, 1, 5, [1, 2], 3, call_start=1, call_price=110),
            "parametric": jt.ParametricVol(np.clip, {"level": 0.2}),
        }
    if hasattr(jt, "Heston"):
        found |= {
            "heston": jt.Heston(0.04, 2, 0.06, 0.5, -0.6, steps=32),
            "svi": jt.SVI([0.5, 1], [101, 102], [0.01, 0.02], 0.1, -0.5, 0.0, 0.2, shift=0.01),
            "lean": jt.Auto(0.2, fallback=False),
        }
    if hasattr(jt, "Clock"):
        clock = jt.Clock.trading("2026-01-05", events={"2026-01-20 16:05": 0.06})
        found |= {
            "clock": jt.Auto(0.25, clock=clock),
            "events": jt.Auto(0.25, clock=jt.Clock(events=[0.1, 0.35], moves=[0.08, 0.05])),
            "autocallable": jt.Autocallable(100, 1, [0.5, 1], 105, 4, 80, 70),
            "employee": jt.EmployeeOption(100, 5, 1, 0.05, 2),
        }
    if hasattr(jt, "Merton"):
        found |= {"merton": jt.Merton(0.2, 1, -0.1, 0.1), "kou": jt.Kou(0.2, 1, 0.4, 0.05, 0.1)}
    if hasattr(jt, "Correlated"):
        put, two = found["bermudan"], [100, 90]
        found |= {name: getattr(jt, name)(put, two) for name in ("WorstOf", "BestOf", "Basket")}
        found["correlated"] = jt.Correlated([found["auto"], found["local vol"]], 0.5)
    return found


def results():
    put, market, tree = jt.Option("put", 100, 1), jt.Market(100, 0.05), jt.Auto(0.2)
    lattice, chain = jt.lattice(put, market, jt.CRR(0.2, 3)), jt.read_chain(EXAMPLES / "chain.csv")
    held, moves = jt.read_book(EXAMPLES / "book.csv")[:1], EXAMPLES / "scenarios.csv"
    return {
        "greeks": jt.greeks(put, market, tree),
        "implied vol": jt.implied_vol(6.0, put, market),
        "status": jt.Status.ABOVE_MAXIMUM,
        "lattice": lattice,
        "distribution": lattice.terminal,
        "fit": jt.calibrate(tree, [6.0], put, market),
        "chain fit": jt.calibrate_chain(chain[chain["expiry"] == chain["expiry"].min()], "bs"),
        "risk": jt.risk(held, spot_shocks=[0], vol_shocks=[0]),
        "scenarios": jt.risk(held, spot_shocks=[0], vol_shocks=[0], scenarios=moves),
        "smile fit": jt.calibrate_chain(chain, "svi"),
        "surface fit": jt.calibrate_chain(chain, "surface"),
        "market fit": jt.calibrate_market(chain.assign(underlying="ACME")),
        "buckets": jt.risk(held, spot_shocks=[0], vol_shocks=[0], buckets=True),
        "explanation": jt.explain(held, held.assign(spot=1.01 * held.spot)),
    }


def models():
    """A tree and its market for each version of the saved model, by name."""
    found = inputs()
    paying = jt.Market(100, 0.04, 0.01, jt.Dividends([0.3, 0.8], [1, 1], fractions=[0, 0.01]))
    trees = ("CRR", "brogi", "vol curve", "local vol", "heston", "svi", "clock", "events")
    return {name.replace(" ", "_"): (found[name], found["market"]) for name in trees} | {
        "tolerance": (jt.Auto(0.2, tolerance=1e-7), paying)
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    data, commit = Path(__file__).parent / "data", sys.argv[1]
    (data / "pickles" / f"{commit}.pickle").write_bytes(pickle.dumps(inputs() | results()))
    for name, model in models().items():
        jt.save_model(data / "models" / f"{commit}_{name}.json", *model, quote_date="2026-01-05")
