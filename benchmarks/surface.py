"""`VolSurface` fitted to real chains: the share inside bid-ask, and the time beside local vol's.

python benchmarks/surface.py FOLDER_OF_CHAINS
"""

import functools
import sys
from pathlib import Path

import fits
import jax

import jaxtree as jt
from jaxtree.verbs._timing import race


def main(folder: Path) -> None:
    for name in fits.CHAINS:
        chain, controls = fits.load(folder, name)
        found = jt.calibrate_chain(chain, "surface", **controls)
        used, market = found.quotes.query("status == 'ok'"), found.model.market
        option = jt.Option(used.kind, used.strike, used.expiry, used.exercise)
        entries = {
            model: functools.partial(jt.calibrate_chain, chain, model, **controls)
            for model in ("surface", "local-vol")
        }
        entries["alone"] = functools.partial(
            jt.calibrate, jt.VolSurface(), used.price, option, market, bid=used.bid, ask=used.ask
        )
        whole, local, alone = race(entries, 2).values()
        print(
            f"{name}: {fits.inside(found.model, used):.1%} of {len(used):,} inside, "
            f"{fits.held_out(chain, model='surface', **controls):.1%} of those held out; "
            f"calibrate {alone.median:.3f} s, calibrate_chain {whole.median:.2f} s; "
            f"local vol takes {local.over(alone):.0f} and {local.over(whole):.1f} times as long",
            flush=True,
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jt.enable_cache()
    main(Path(sys.argv[1]))
