"""Every method: float32 against float64, the default against finer steps, Greeks against bumps."""

import pytest
import sweeps
from sweeps import BOOKS, Draw, usual


def test_every_method_has_a_book():
    assert {book.method for book in BOOKS.values() if book.is_quick} == sweeps.method_names()


def check(book, inputs, sweep):
    assert book.method in sweeps.methods_reached(inputs)
    for name, errors in sweep(inputs, book.method).items():
        in_price, in_greeks = getattr(book.limits, name)
        worst, where = errors.max(axis=1), errors.argmax(axis=1)
        assert worst[0] <= in_price and worst[1:].max() <= in_greeks, f"{name}: {worst} at {where}"


# These take long to run, so they get fewer rows and optimised code.
ROWS = {"american heston": 12, "american lookback": 12, "paying asian": 12, "paying lookback": 12}
ROWS |= dict.fromkeys(["bermudan asian", "bermudan lookback", "american jumps"], 24) | {
    "convertible": 128
}
FEWER = dict.fromkeys(["employee", "local vol", "american barrier", "watched digital"], 32)
BY_RULES = {"jumps", "american jumps", "paying asian", "paying lookback", "paying compound"}
BRIEF = {*BY_RULES, *ROWS, "employee", "compound", "watched digital", "floating asian"}
LONG_TO_COMPILE = {  # and so left to `test_large`
    "convertible",
    "american barrier",
    "bermudan asian",
    "bermudan lookback",
    "compound",
    "american heston",
    "asian",
    "two boundaries",
    "on steps",
    "employee",
    *BY_RULES,
}


@pytest.mark.parametrize(
    "name", [name for name in BOOKS if BOOKS[name].is_quick and name not in LONG_TO_COMPILE]
)
def test_small(name):
    book = BOOKS[name]
    inputs = book.make(Draw(24, seed=0))
    check(book, usual(inputs), sweeps.in_brief)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.long_running] * (x in ROWS)) for x in BOOKS]
)
def test_large(name):
    book = BOOKS[name]
    inputs = book.make(Draw((ROWS | FEWER).get(name, 128), seed=1))
    sweep = sweeps.in_brief if name in BRIEF else sweeps.in_full
    check(book, inputs if book.is_hard else usual(inputs), sweep)
