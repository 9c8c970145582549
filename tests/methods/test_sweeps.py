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


FEWER = {"american heston", "bermudan asian", "bermudan lookback", "american lookback"}
BRIEF = {"jumps", "american jumps", "paying asian", "paying lookback", "paying compound"}
FEWER |= BRIEF - {"jumps", "paying compound"}
LONG_TO_RUN = {*FEWER, "convertible"}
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
    *BRIEF,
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
    "name", [pytest.param(x, marks=[pytest.mark.long_running] * (x in LONG_TO_RUN)) for x in BOOKS]
)
def test_large(name):
    book = BOOKS[name]
    inputs = book.make(Draw(24 if name in FEWER else 128, seed=1))
    sweep = sweeps.in_brief if name in BRIEF else sweeps.in_full
    check(book, inputs if book.is_hard else usual(inputs), sweep)
