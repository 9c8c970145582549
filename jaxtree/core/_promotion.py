"""Our own arithmetic follows NumPy's rules, however strict the user has made JAX's for theirs."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

Inputs = ParamSpec("Inputs")
Output = TypeVar("Output")


def usual_promotion(function: Callable[Inputs, Output]) -> Callable[Inputs, Output]:
    """For each way into our JAX code: a verb, a compilation, or a rule that JAX calls later."""

    @functools.wraps(function)
    def wrapped(*arguments: Inputs.args, **keywords: Inputs.kwargs) -> Output:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return function(*arguments, **keywords)

    return wrapped
