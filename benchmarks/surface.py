"""`VolSurface` fitted to real chains: the share inside bid-ask, and the time beside local vol's.

python benchmarks/surface.py FOLDER_OF_CHAINS
"""

import functools
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from unittest import mock

import fits
import jax
import numpy as np
import pandas as pd
from timing import race

import jaxtree as jt
from jaxtree.calibration.splines import _fit as _vol_surface


def chains(folder: Path) -> Iterator[tuple[str, pd.DataFrame, dict]]:
    for name in fits.CHAINS:
        yield name, *fits.load(folder, name)
    yield "aapl 2014", jt.read_chain(folder / "aapl_ivolatility_2014-08-07.csv"), fits.RANGE
    for day in (f"2011-01-0{n}" for n in range(3, 8)):
        path = folder / "spx_ivolatility_2011-01-03_to_07.csv"
        yield f"spx {day}", jt.read_chain(path, quote_date=day), fits.RANGE


def held_out(used: pd.DataFrame, market: jt.Market) -> float:
    """The mean over the five ways to leave out every fifth quote of each expiry."""
    fifth, inside = used.groupby("expiry").strike.rank(method="first") % 5, 0.0
    for number in range(5):
        model = jt.Model(fitter(used[fifth != number], market)().tree, market)
        inside += fits.inside(model, used[fifth == number]) * np.mean(fifth == number)
    return inside


def fitter(used: pd.DataFrame, market: jt.Market) -> Callable[[], jt.Fit]:
    option, sides = (
        jt.Option(used.kind, used.strike, used.expiry, used.exercise),
        used[["bid", "ask"]],
    )
    return functools.partial(jt.calibrate, jt.VolSurface(), used.price, option, market, **sides)


def main(folder: Path) -> None:
    for name, chain, controls in chains(folder):
        with mock.patch.object(_vol_surface, "fit_all", wraps=_vol_surface.fit_all) as splines:
            found = jt.calibrate_chain(chain, "surface", **controls)
        used, market = found.quotes.query("status == 'ok'"), found.model.market
        entries = {
            "local": functools.partial(jt.calibrate_chain, chain, "local-vol", **controls),
            "splines": functools.partial(_vol_surface.fit_all, *splines.call_args.args),
            "calibrate": fitter(used, market),
            "calibrate_chain": functools.partial(jt.calibrate_chain, chain, "surface", **controls),
        }
        times = race(entries, 3 if name in fits.CHAINS else 1)
        local = times.pop("local")
        print(
            f"{name}: {fits.inside(found.model, used):.1%} of {len(used):,} inside, "
            f"{held_out(used, market):.1%} of those held out; local vol {local.median:.2f} s;",
            *(f"{n} {1e3 * x.median:.0f} ms (1/{local.over(x):.0f})" for n, x in times.items()),
            flush=True,
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jt.enable_cache()
    main(Path(sys.argv[1]))
