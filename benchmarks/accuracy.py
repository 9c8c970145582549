"""The tables of errors in docs/accuracy.md. Usage: python accuracy.py [SECTION ...]

tests/test_accuracy.py holds each figure on that page to what this measures.
"""

import functools
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxtree as jt

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import books
from oracles import finite_differences

Rows = dict[str, list[float]]
GREEKS = ("delta", "gamma", "theta", "vega", "rho")
DAY = 1 / 365


def _sizes(errors: np.ndarray) -> list[float]:
    return [np.sqrt(np.mean(np.square(errors))), np.max(np.abs(errors))]


def _of_greeks(name: str, found: jt.Greeks, book: object) -> Rows:
    errors = np.abs([getattr(found, greek) - book[f"ref_{greek}"].to_numpy() for greek in GREEKS])
    return {
        f"{name}, 95th percentile": np.percentile(errors, 95, axis=1),
        f"{name}, worst": errors.max(axis=1),
    }


def _plain(book: object, tree: type = jt.Auto, **settings: object) -> tuple:
    option = jt.Option(book.kind, book.strike, book.expiry, "american")
    return option, jt.Market(book.spot, book.rate, book.dividend_yield), tree(book.vol, **settings)


def american() -> Rows:
    book = books.reference("american_book")
    trees = {
        "`Auto`": _plain(book),
        "`Auto(steps=160)`": _plain(book, steps=160),
        "`CRR`, 512 steps": _plain(book, jt.CRR),
    }
    rows = {
        f"American book, {name}": _sizes(jt.price(*inputs) - book.ref_price.to_numpy())
        for name, inputs in trees.items()
    }
    return rows | _of_greeks("American book", jt.greeks(*_plain(book)), book)


def listed() -> Rows:
    book = books.reference("listed_book")
    flat, curved = (
        np.asarray(jt.price(*books.listed(book, on_curve))) for on_curve in (False, True)
    )
    rows = {
        "Listed book": _sizes(flat - book.ref_price),
        "Listed book, on its curve": _sizes(curved - book.ref_price_on_curve),
    }
    return rows | _of_greeks("Listed book", jt.greeks(*books.listed(book)), book)


def far() -> Rows:
    book = books.far_book(20_000)
    errors = jt.price(*_plain(book)) - jt.price(*_plain(book, tolerance=1e-8))
    return {"Far Americans": _sizes(100 * errors / np.maximum(book.spot, book.strike).to_numpy())}


def corners() -> Rows:
    """Against Crank and Nicolson's rule on fine grids, extrapolated."""
    quarters, spots, late = (
        [0.1, 0.35, 0.6, 0.85],
        np.array([88.0, 100, 112]),
        [0.25, 0.5, 0.75, 1 - 2 * DAY],
    )
    cases = {
        "Ex-dividend two days before expiry": ({"american": True}, late, 1.0, 0.3),
        "Vol of 100%, with dividends": ({"american": True}, quarters, 1.0, 1.0),
        "Dividends of a third of spot": ({"american": True}, quarters, 8.0, 0.3),
        "Monthly Bermudan": ({"exercise_times": np.arange(1, 12) / 12}, quarters, 1.0, 0.3),
        "Barrier with dividends": ({"lower": 75}, quarters, 1.0, 0.3),
        "American barrier, ex-dividend late": ({"lower": 75, "american": True}, late, 1.0, 0.3),
    }
    rows = {}
    for name, (terms, times, amount, vol) in cases.items():
        exercise = (
            jt.Bermudan(terms["exercise_times"])
            if "exercise_times" in terms
            else "american"
            if "american" in terms
            else "european"
        )
        barrier, errors = jt.Barrier(lower=terms["lower"]) if "lower" in terms else None, []
        market = jt.Market(spots, 0.05, 0.01, jt.Dividends(times, [amount] * 4))
        for kind, sign in (("call", 1), ("put", -1)):
            solve = functools.partial(
                finite_differences, lambda s, sign=sign: np.maximum(sign * (s - 100), 0),
                spots, 1, 0.05, vol, 0.01, dividends=[(time, amount) for time in times], **terms,
            )  # fmt: skip
            coarse, fine = (solve(nodes=2 * n, steps=n) for n in (2000, 4000))
            found = jt.price(
                jt.Option(kind, 100, 1, exercise, barrier=barrier), market, jt.Auto(vol)
            )
            errors.append(found - (1.5 * fine - 0.5 * coarse))
        rows[name] = _sizes(np.array(errors))
    return rows


def exotics() -> Rows:
    rows = {}
    for name in ("asians", "lookbacks", "compounds", "convertibles"):
        found = jt.price_table(books.reference(name))
        early = found.filter(like="exercise").isin(["american", "bermudan"]).any(axis=1)
        errors = 100 * (found.price - found.value) / found.spot
        for words, chosen in {"European": ~early, "with early exercise": early}.items():
            rows[f"{name.title()}, {words}"] = _sizes(errors[chosen])
    del rows["Compounds, European"]  # Geske's formula, which is exact to rounding
    return rows


def single() -> Rows:
    rows, book = {}, books.reference("american_book")
    for name, inputs in {
        "American book": _plain(book),
        "Listed book": books.listed(books.reference("listed_book")),
    }.items():
        double = np.array(jt.greeks(*inputs)[:6])
        with jax.enable_x64(False):
            errors = np.abs(np.array(jt.greeks(*inputs)[:6], float) - double)
        rows[f"{name} in float32"] = np.percentile(errors, 95, axis=1)
    return rows


def _judged(found: object, truth: object, own_error: object) -> list[float]:
    """The share of errors under three estimates, and the median estimate over the RMS error."""
    errors = np.abs(np.asarray(found[0]) - np.asarray(truth))
    inside = errors - np.asarray(own_error) < 3 * np.asarray(found[1])
    return [inside.mean(), np.median(found[1]) / _sizes(errors)[0]]


def estimates() -> Rows:
    def both(*inputs: object) -> tuple:
        return jt.price(*inputs), jt.price_error(*inputs)

    plain, paying = books.reference("american_book"), books.reference("listed_book")
    cases = {
        "`Auto`": _plain(plain),
        "`Auto(steps=160)`": _plain(plain, steps=160),
        "`CRR`": _plain(plain, jt.CRR),
        "`Joshi4`, extrapolated": _plain(plain, jt.Joshi4, steps=201, extrapolate=True),
    }
    rows = {
        f"Estimates, American book, {name}": _judged(both(*inputs), plain.ref_price, 1e-6)
        for name, inputs in cases.items()
    }
    rows["Estimates, listed book"] = _judged(both(*books.listed(paying)), paying.ref_price, 3e-5)
    # A local vol that happens to be flat; time is scaled so that one vol serves every contract.
    pace = (plain.vol / 0.3) ** 2
    option = jt.Option(plain.kind, plain.strike, plain.expiry * pace, "american")
    market = jt.Market(plain.spot, plain.rate / pace, plain.dividend_yield / pace)
    found = both(option, market, jt.LocalVol([1, 2], [80, 120], np.full((2, 2), 0.3)))
    rows["Estimates, American book, `LocalVol`"] = _judged(found, plain.ref_price, 1e-6)
    return rows


def other_estimates() -> Rows:
    names = ("dividends", "bermudan", "barriers", "digitals", "limits", "compounds", "convertibles")
    tables = [books.reference(name) for name in names]
    # One row of each of the other exotics' methods, as every structure is a compilation.
    tables += [books.reference("asians").iloc[[0, 1, 2, 3, 4, 14, 15]]]
    tables += [books.reference("lookbacks").iloc[[6, 8, 12, 13]]]
    table = pd.concat(jt.price_table(rows, error=True) for rows in tables)
    found = table.price, table.error
    return {"Estimates, other references": _judged(found, table.value, table.tolerance)}


SECTIONS = {
    f.__name__: f
    for f in (american, listed, far, corners, exotics, single, estimates, other_estimates)
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for section in sys.argv[1:] or SECTIONS:
        for label, figures in SECTIONS[section]().items():
            style = ".3g" if "estimates" in section else ".1e"
            cells = (f"{x:{style}}".replace("e-0", "e-").replace("e+00", "") for x in figures)
            print(f"| {label} | {' | '.join(cells)} |", flush=True)
