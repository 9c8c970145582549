"""What a clock costs, on the reference book of events taken 100 times over; and its errors."""

import statistics
import sys
import time
from pathlib import Path

import jax
import numpy as np

import jaxtree as jt

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import books

jax.config.update("jax_enable_x64", True)


def seconds(verb, *inputs) -> float:
    start = time.perf_counter()
    jax.block_until_ready(verb(*inputs))
    return time.perf_counter() - start


book = books.reference("events")
(option, market, _), clock = books.listed(book), books.clock(book)


def shifted(amount):
    return jt.Auto(book.vol, clock=jt.Clock(clock.events, clock.moves + amount))


found = jt.greeks(option, market, shifted(0.0))
slope = jax.jvp(lambda amount: jt.price(option, market, shifted(amount)), (0.0,), (1.0,))[1]
errors, deltas = np.asarray(found.price) - book.ref_price, np.asarray(found.delta) - book.ref_delta
misses = np.abs(np.asarray(slope) - book.ref_by_move) / np.maximum(book.ref_by_move, 5)
print(f"RMS {np.mean(errors**2) ** 0.5:.1e}, worst {errors.abs().max():.1e}")
print(f"95% of deltas within {deltas.abs().quantile(0.95):.1e}; slopes within {misses.max():.2%}")

for name, rows in {"all": book, "with dividends": book.dropna(subset="dividend_times")}.items():
    rows = rows.loc[np.tile(rows.index, 100)].reset_index(drop=True)
    (option, market, plain), clock = books.listed(rows), books.clock(rows)
    trading = jt.Clock.trading("2026-03-16", events=clock)
    for words, verb, own in (
        ("price", jt.price, clock),
        ("greeks", jt.greeks, clock),
        ("price in trading time", jt.price, trading),
    ):
        trees = jt.Auto(rows.vol, clock=own), plain
        times = [[seconds(verb, option, market, tree) for tree in trees] for _ in range(8)][1:]
        ratio = statistics.median(with_clock / without for with_clock, without in times)
        print(f"{name}, {words}: {ratio:.2f} times as long as with no clock", flush=True)
