"""A remedy is worded once, as a flag. In Python it is told as the argument that does the same."""

from __future__ import annotations

import contextvars
import functools
import re
from collections.abc import Callable, Iterable
from typing import ParamSpec, TypeVar

import pandas as pd

Inputs = ParamSpec("Inputs")
Output = TypeVar("Output")

in_a_command = contextvars.ContextVar("jaxtree in a command", default=False)

_PAIR = r"([a-z_A-Z]+)=([\w#-]+(?:\.\d+)?)"
_REWORDINGS = (
    (rf"--(column|unit|word) {_PAIR}", r'\1s={"\2": "\3"}'),
    (r"--(column|unit) ([a-z_]+)=", r'\1s={"\2": ""}'),
    (r"--(column|unit|word)\b", r"\1s="),
    (r"--(spot|multiplier) ([^\s=]+)=([A-Z]+)(,\S+=[A-Z]+)?", r'\1={"\2": \3}'),
    (r"--(decimal) ([.,])", r'\1="\2"'),
    (
        r"--(date-order|tree|dividend-yield|quote-date|trust) "
        r"(mdy|dmy|crr|auto|implied|YYYY\S*DD|values|totals|symbols|strikes|parity|columns)",
        r'--\1="\2"',
    ),
    (r"--([a-z-]+) VALUE", r"--\1=VALUE"),
)


def as_arguments(text: str) -> str:
    for flag, argument in _REWORDINGS:
        text = re.sub(flag, argument, text)
    return re.sub(r"(?<![\w'-])--([a-z][a-z-]+)=?", lambda m: m[1].replace("-", "_") + "=", text)


def worded(problems: pd.Series) -> pd.Series:
    """A column of reasons, for whoever asked."""
    if in_a_command.get():
        return problems
    return problems.replace(
        {text: as_arguments(text) for text in problems.unique() if "--" in text}
    )


def told(notes: Iterable[str]) -> list[str]:
    """Notes, for whoever asked."""
    return list(dict.fromkeys(notes if in_a_command.get() else map(as_arguments, notes)))


def naming_arguments(function: Callable[Inputs, Output]) -> Callable[Inputs, Output]:
    """For a public function that shares its errors with a command."""

    @functools.wraps(function)
    def wrapped(*arguments: Inputs.args, **keywords: Inputs.kwargs) -> Output:
        try:
            return function(*arguments, **keywords)
        except ValueError as error:
            if not in_a_command.get():
                error.args = tuple(as_arguments(x) if isinstance(x, str) else x for x in error.args)
            raise

    return wrapped
