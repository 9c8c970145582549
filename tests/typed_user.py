"""A user's file, for `mypy --warn-unused-ignores`: a line with an ignore must be an error."""

import jax.numpy as jnp
import numpy as np
import pandas as pd  # type: ignore[import-untyped,unused-ignore]
import polars as pl

import jaxtree as jt

market, kinds = jt.Market(100, 0.05), ["call", "put"]


def value(option: jt.Option, tree: jt.Tree) -> float:
    return float(jt.price(option, market, tree).sum())


def right() -> None:
    value(jt.Option("put", 100, 1, "american"), jt.CRR(0.2, steps=100))
    jt.Option(kinds, [90, 110], 1, jt.Bermudan([0.5]))
    jt.Option(np.array(kinds), 100, 1, ["american", "european"])
    jt.Option(pd.Series(kinds), 100, 1, barrier=jt.Barrier("in", lower=80))
    jt.Option(pl.Series(kinds), 100, 1)
    jt.Option(jnp.array([True, False]), 100, 1)
    fit = jt.calibrate(jt.Brogi(0.2, 0.01, 100), 6.0, jt.Option(-1, 100, 1), market)
    print(fit.tree.alpha, jt.load_model("fit.json").tree.vols, jt.plot.lattice)


def wrong(put: jt.Option) -> None:
    jt.prise(put, market, jt.Auto(0.2))  # type: ignore[attr-defined]
    jt.Option("putt", 100, 1)  # type: ignore[arg-type]
    jt.Option("put", 100, 1, "amercan")  # type: ignore[arg-type]
    jt.price(put, market, 0.2)  # type: ignore[arg-type]
    print(jt.calibrate(jt.CRR(0.2), 6.0, put, market).tree.alpha)  # type: ignore[attr-defined]
