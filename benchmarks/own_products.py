"""Products: errors on the reference rows and on fresh ones, and times beside other ways to price.

    python benchmarks/own_products.py [errors | built-in | peers]

Fresh rows are held against the same lattice on eight times the steps; tests/ has outside values.
"""

import functools
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import QuantLib as ql
from peers import rms, timed

import jaxtree as jt

sys.path.insert(0, str(TESTS := Path(__file__).parents[1] / "tests"))
import books
from products import BermudanPut, Swing, contracts

COUNT, MONTHS = 1000, np.arange(1, 13) * 30
MARKET, TREE = jt.Market(np.linspace(85, 115, COUNT), 0.05, 0.01), jt.Auto(0.25)


class DownAndOut(jt.Product):
    """An American call."""

    strike: float
    level: float

    def at_expiry(self, spot):
        return jnp.maximum(spot - self.strike, 0)

    def at_any_time(self, time, spot, held):
        return jnp.where(spot <= self.level, 0, jnp.maximum(held, spot - self.strike))


class CallOnPut(jt.Product):
    """The first state is a European call on the second, an American put."""

    strike: float
    inner: float

    def at_expiry(self, spot):
        return jnp.array([0, jnp.maximum(self.inner - spot, 0)])

    def on_date(self, date, spot, held):
        return held.at[0].set(jnp.maximum(held[1] - self.strike, 0))

    def at_any_time(self, time, spot, held):
        return held.at[1].max(self.inner - spot)


class Convertible(jt.Product):
    """Into one share, and callable after its date. Its states are its value, and the risky part."""

    call: float
    spread: float

    def at_expiry(self, spot):
        return jnp.array([jnp.maximum(spot, 100), 100 * (spot < 100)])

    def at_any_time(self, time, spot, held):
        most = jnp.where(time >= self.dates[0], jnp.maximum(spot, self.call), 1e6)
        value = jnp.maximum(jnp.minimum(held[0], most), spot)
        return jnp.array([value, held[1] * (held[0] > spot) * (held[0] < most)])

    def flow(self, time, spot, held):
        return -self.spread * held[1]


def errors() -> None:
    book, draw = pd.read_csv(TESTS / "data/reference/products.csv"), np.random.default_rng(1)
    for kind, rows in book.groupby("product"):
        found = jt.greeks(*contracts(rows))
        worst = [abs(getattr(found, x) - rows[f"ref_{x}"]).max() for x in found._fields[:5:4]]
        print(f"{kind}: price {worst[0]:.0e}, delta {abs(found.delta - rows.ref_delta).max():.0e},")
        fresh = rows.sample(200, replace=True, random_state=draw).reset_index(drop=True)
        for name in ("spot", "vol", "rate", "dividend_yield", "strike", "trigger", "exit_rate"):
            fresh[name] *= draw.uniform(0.8, 1.25, len(fresh))
        product, market, tree = contracts(fresh)
        found, fine = (jt.greeks(product, market, jt.Auto(tree.vol, n)) for n in (None, 8 * 192))
        gaps = np.abs(np.subtract(found[:5], fine[:5])).max(axis=1)
        print(f"  vega {worst[1]:.0e}; fresh: {gaps[0]:.0e}, {gaps[1]:.0e}, {gaps[4]:.0e}")


def built_in() -> None:
    dates = MONTHS / 360
    pairs = {
        "Bermudan": (
            BermudanPut(100, expiry=1, dates=dates),
            jt.Option("put", 100, 1, jt.Bermudan(dates)),
        ),
        "barrier": (
            DownAndOut(100, 80, expiry=1),
            jt.Option("call", 100, 1, "american", barrier=jt.Barrier("out", lower=80)),
        ),
        "compound": (
            CallOnPut(5, 100, expiry=1, dates=[0.5]),
            jt.Option("call", 5, 0.5, payoff=jt.Compound(jt.Option("put", 100, 1, "american"))),
        ),
        "convertible": (
            Convertible(110, 0.02, expiry=5, dates=[2]),
            jt.Convertible(100, 1, 5, call_start=2, call_end=5, call_price=110, credit_spread=0.02),
        ),
    }
    for name, pair in pairs.items():
        own, usual = (functools.partial(jt.price, x, MARKET, TREE) for x in pair)
        _, ratio = timed({"product": (COUNT, own), "built in": (COUNT, usual)}, 7)
        gap = np.abs(own() - usual()).max()
        print(f"{name}: {ratio('product', 'built in'):.2f} times as long; within {gap:.0e}\n")


def _swing(spot: float, steps: int) -> object:
    row = SimpleNamespace(spot=spot, dividend_yield=0.01, rate=0.05, vol=0.25)
    exercise = ql.SwingExercise([books.TODAY + int(day) for day in MONTHS])
    swing = ql.VanillaSwingOption(ql.VanillaForwardPayoff(ql.Option.Put, 100), exercise, 0, 6)
    process = books.quantlib_process(row)[0]
    swing.setPricingEngine(ql.FdSimpleBSSwingEngine(process, steps // 2, steps))
    return swing


@functools.partial(jax.jit, static_argnums=1)
def _paths(note: jt.Autocallable, count: int) -> tuple:
    """A note with memory, by antithetic paths in float32: its price and that price's error."""
    lengths = jnp.diff(note.dates, prepend=0).astype(jnp.float32)

    def observe(state, inputs):
        (spot, alive, owed, paid), (key, time, length) = state, inputs
        shock = jax.random.normal(key, (count // 2,), jnp.float32) * np.float32([[0.25], [-0.25]])
        spot *= jnp.exp((0.04 - 0.25**2 / 2) * length + shock * jnp.sqrt(length))
        coupon = (spot >= note.coupon_barrier) * (owed + note.coupon)
        paid += alive * jnp.exp(-0.05 * time) * (coupon + 100 * (spot >= note.trigger))
        return (spot, alive * (spot < note.trigger), owed + note.coupon - coupon, paid), None

    ones, keys = jnp.ones((2, count // 2), jnp.float32), jax.random.split(jax.random.key(0), 12)
    start, inputs = (100 * ones, ones, 0 * ones, 0 * ones), (keys, lengths.cumsum(), lengths)
    spot, alive, _, paid = jax.lax.scan(observe, start, inputs)[0]
    repaid = jnp.where(spot >= note.protection, 100, spot) * jnp.exp(-0.05 * note.expiry)
    values = (paid + alive * repaid).mean(axis=0)
    return values.mean(), values.std() / (count / 2) ** 0.5


def peers() -> None:
    swing, spots = Swing(100, expiry=360 / 365, dates=MONTHS / 365), np.linspace(85, 115, 7)
    market = jt.Market(spots, 0.05, 0.01)
    exact = np.asarray(jt.price(swing, market, jt.Auto(0.25, steps=3000)))
    error = rms(jt.price(swing, market, TREE) - exact)
    for steps in (100, 141, 200, 283, 400, 566, 800, 1131, 1600, 2263, 3200):
        if (found := rms([_swing(spot, steps).NPV() for spot in spots] - exact)) <= error:
            break
    print(f"swing's error: ours {error:.1e}, QuantLib's on {steps // 2} x {steps} {found:.1e}")
    note = jt.Autocallable(100.0, 3.0, np.arange(1, 13) / 4, 100.0, 2.0, 70.0, 60.0, True)
    with jax.enable_x64(False):
        count = 2 * int(2**19 * (_paths(note, 2**20)[1] / 0.01) ** 2)

    def simulated() -> tuple:
        with jax.enable_x64(False):
            return jax.block_until_ready(_paths(note, count))

    ours = jt.price(note, jt.Market(100, 0.05, 0.01), TREE)
    print(f"note: ours {ours:.3f}; {count:,} paths", *(f"{x:.3f}" for x in simulated()))
    entries = {
        "swing": (COUNT, functools.partial(jt.price, swing, MARKET, TREE)),
        "QuantLib": (1, _swing(100.0, steps).recalculate),
        "note": (COUNT, functools.partial(jt.price, note, MARKET, TREE)),
        "Monte Carlo": (1, simulated),
    }
    _, ratio = timed(entries, 7)
    for pair in [("QuantLib", "swing"), ("Monte Carlo", "note")]:
        print(f"{pair[0]} over {pair[1]}: {ratio(*pair):.0f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, part in {"errors": errors, "built-in": built_in, "peers": peers}.items():
        if sys.argv[1:] in ([], [name]):
            part()
