"""Where a user's rule jumps or kinks, read from the rule itself.

A rule is a function of time, spot and the values held. It jumps where a comparison `a > b` changes
its answer, and kinks where `max(a, b)` changes its choice. Each such place is a switch, and a - b
is its gap. The gaps are smooth, so their roots place a switch between a lattice's nodes, and have
the derivatives that make the slope in a level come out right.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Literal

from jaxtree.core._pytree import Array

TIME, SPOT, HELD = 1, 2, 4  # what a number depends on, as bits
_TANGLED = 8  # and this, if it may turn back as spot rises, and so pass a level twice
_FOLDED = 16  # or this, if it surely does
_FOLDS = {"abs", "square", "integer_pow", "sin", "cos"}
_ONE_WAY = {"add", "sub", "mul", "div", "neg", "exp", "expm1", "log", "log1p", "sqrt", "copy"}
_ONE_WAY |= {"convert_element_type", "broadcast_in_dim", "reshape", "squeeze", "slice"}
_ROUNDINGS = {"floor": 0.0, "ceil": 0.0, "round": 0.5}  # with where they step
_CLOSED = {
    "cond",
    "scan",
    "while",
    "sort",
    "rem",
    "checkpoint",
    "remat",
    "remat2",
    "argmax",
    "argmin",
}
_CLOSED |= {"custom_jvp_call", "custom_vjp_call", "le_to", "lt_to"}
_SMOOTH = {"between_states"}  # functions of ours that need no looking into
_COMPARISONS = {"gt": (1, -1), "ge": (1, 1), "lt": (-1, -1), "le": (-1, 1)}  # the side; and a tie
_FEW_CHOICES, _FEW_LINES = 6, 12  # of a `jnp.max`, and of a function such as `relu`, to look into


class Switch(NamedTuple):
    gap: Array  # of any shape; a comparison is true where it is above 0
    jumps: bool
    reads: int  # the bits of its two sides
    holds: int = (
        0  # 1 if only the side that raises its gap depends on what is held, -1 if the other
    )


# From a switch's number and the switch: a comparison's answer, or what to add to a larger side.
Hook = Callable[[int, Switch], Array | None]


class TracedRule:
    """A rule, traced at one time, spot and row of values."""

    def __init__(self, rule: Callable[[Array, Array, Array], Array], *examples: Array):
        self.traced, self.examples = jax.make_jaxpr(rule)(*examples), examples

    def __call__(
        self, time: Array, spot: Array, held: Array, hook: Hook | None = None
    ) -> tuple[Array, list[Switch]]:
        """The rule's values, and its switches."""
        run = _Run(hook)
        ((values, _),) = run.through(self.traced, [(time, TIME), (spot, SPOT), (held, HELD)])
        return values, run.switches

    def times(self, start: Array) -> Array:
        """At which a comparison of time with a level changes its answer; found from `start`."""

        def gaps(time: Array) -> Array:
            run = _Run(None)
            inputs = zip((time, *self.examples[1:]), (TIME, SPOT, HELD), strict=True)
            run.through(self.traced, list(inputs))
            return jnp.concatenate([jnp.zeros(0, time.dtype), *run.waits])

        gap, slope = jax.jvp(gaps, (start,), (jnp.ones_like(start),))
        return jnp.where(slope != 0, start - gap / jnp.where(slope != 0, slope, 1), jnp.inf)

    @functools.cached_property
    def levels_move(self) -> tuple[bool, ...]:
        """For each switch at a level of spot: whether that level moves with time."""
        switches = filter(is_at_a_level, self(*self.examples)[1])
        return tuple(bool(x.reads & TIME) for x in switches for _ in range(x.gap.size))

    def gaps(self, time: Array, spot: Array, held: Array) -> Array:
        """Of every jump that the trace shows, a rounding's too."""
        run = _Run(None)
        run.through(self.traced, [(time, TIME), (spot, SPOT), (held, HELD)])
        jumps = (switch.gap for switch in run.switches if switch.jumps)
        return jnp.concatenate([jnp.ones(1, spot.dtype), *map(jnp.ravel, (*jumps, *run.steps))])

    @functools.cached_property
    def _survey(self) -> _Run:
        run = _Run(None)
        run.through(self.traced, list(zip(self.examples, (TIME, SPOT, HELD), strict=True)))
        return run

    @property
    def hides_jumps(self) -> bool:
        """Whether it may jump where no gap changes its sign between two nodes."""
        return self._survey.hides_jumps

    @property
    def hides_levels(self) -> bool:
        """The same, taking any max or min of several spots to be harmless."""
        return self._survey.hides_levels

    @property
    def may_jump_twice(self) -> bool:
        return self.hides_jumps or sum(x.gap.size for x in self._survey.switches if x.jumps) > 1

    @property
    def rounds_spot(self) -> bool:
        return self._survey.rounds_spot

    @functools.cached_property
    def has_barrier(self) -> bool:
        return any(map(is_barrier, self(*self.examples)[1]))

    @property
    def is_idle(self) -> bool:
        """Whether it only gives back what is held."""
        names = {line.primitive.name for line in _needed(self.traced.jaxpr)}
        is_held = _Run(None).through(
            self.traced, list(zip(self.examples, (0, 0, HELD), strict=True))
        )
        return names <= {"reshape", "broadcast_in_dim"} and bool(is_held[0][1])


def is_at_a_level(switch: Switch) -> bool:
    return not switch.reads & HELD


def is_barrier(switch: Switch) -> bool:
    return switch.jumps and is_at_a_level(switch)


def _needed(program: Any) -> list[Any]:
    """The lines on which its results depend."""
    wanted, lines = {id(x) for x in program.outvars}, []
    for line in reversed(program.eqns):
        if any(id(x) in wanted for x in line.outvars):
            wanted |= {id(x) for x in line.invars}
            lines.append(line)
    return lines[::-1]


def _bound(line: Any, inputs: Sequence[Array]) -> list[Array]:
    terms = line.primitive.get_bind_params(line.params)
    functions, terms = terms if isinstance(terms, tuple) else ((), terms)
    found = line.primitive.bind(*functions, *inputs, **terms)
    return list(found) if line.primitive.multiple_results else [found]


class _Run:
    """One pass through a traced rule. Each number travels with the bits of what it depends on."""

    def __init__(self, hook: Hook | None):
        self.hook, self.switches = hook, list[Switch]()
        self.waits = list[Array]()  # the gaps of comparisons that depend on time alone
        self.steps = list[Array]()  # those of roundings
        self.hides_jumps = self.hides_levels = self.rounds_spot = False

    def through(self, closed: Any, inputs: Sequence[tuple[Array, int]]) -> list[tuple[Array, int]]:
        program = closed.jaxpr
        known = dict(zip(program.constvars, ((x, 0) for x in closed.consts), strict=True))
        known |= dict(zip(program.invars, inputs, strict=True))

        def read(name: Any) -> tuple[Array, int]:
            return (name.val, 0) if isinstance(name, Literal) else known[name]

        for line in _needed(program):
            found = self._line(line, [read(name) for name in line.invars])
            known |= dict(zip(line.outvars, found, strict=True))
        return [read(name) for name in program.outvars]

    def _line(self, line: Any, inputs: list[tuple[Array, int]]) -> list[tuple[Array, int]]:
        name, values = line.primitive.name, [value for value, _ in inputs]
        reads = functools.reduce(lambda bits, each: bits | each[1], inputs, 0)
        if reads and name in ("jit", "pjit") and line.params["name"] not in _SMOOTH:
            return self.through(line.params["jaxpr"], inputs)
        found, moving = _bound(line, values), sum(bool(bits & SPOT) for _, bits in inputs)
        is_opened = name == "custom_jvp_call" and len(line.params["call_jaxpr"].eqns) <= _FEW_LINES
        if reads > TIME:
            self._look_for_steps(line, values, reads, name in _CLOSED and not is_opened)
        if reads == TIME and name in _COMPARISONS:
            self.waits.append(jnp.ravel(values[0] - values[1]).astype(float))
        if reads > TIME and jnp.issubdtype(line.invars[0].aval.dtype, jnp.floating):
            if is_opened:
                inner = self.through(line.params["call_jaxpr"], inputs)
                found = [value for value, _ in inner] if self.hook else found
            holds = bool(inputs[0][1] & HELD) - bool(inputs[-1][1] & HELD)
            found[0] = self._switched(line, values, found[0], reads, holds)
        turns = moving > (name in _ONE_WAY) and name != "concatenate"
        return [
            (value, reads | _TANGLED * turns | _FOLDED * (turns and name in _FOLDS))
            for value in found
        ]

    def _look_for_steps(self, line: Any, values: list[Array], reads: int, is_closed: bool) -> None:
        name, kinds = line.primitive.name, (line.invars[0].aval.dtype, line.outvars[0].aval.dtype)
        is_real = jnp.issubdtype(kinds[0], jnp.floating)
        is_cut = name == "convert_element_type" and jnp.issubdtype(kinds[1], jnp.integer)
        if is_real and (is_cut or name in _ROUNDINGS or name == "rem"):
            place = values[0] / values[1] if name == "rem" else values[0] + _ROUNDINGS.get(name, 0)
            self.steps.append(place - lax.stop_gradient(jnp.round(place)))
            self.hides_levels = True
            self.hides_jumps, self.rounds_spot = True, self.rounds_spot or not reads & HELD
        is_level = name in (*_COMPARISONS, "sign") and not reads & HELD
        self.hides_levels |= bool(reads & SPOT) and (is_closed or (is_level and reads >= _FOLDED))
        self.hides_jumps |= bool(reads & SPOT) and (
            is_closed or (is_level and bool(reads & _TANGLED))
        )

    def _switched(
        self, line: Any, values: list[Array], found: Array, reads: int, holds: int
    ) -> Array:
        name, first = line.primitive.name.replace("-", "_"), values[0]
        if name in _COMPARISONS:
            # Equal levels are parted by a hair, each by its own, so that each has its own slope.
            (side, tie), second = _COMPARISONS[name], values[1]
            hair = (2e-6 if line.invars[0].aval.dtype == jnp.float32 else 1e-11) * (
                1 + sum(x.jumps for x in self.switches) % 4
            )
            size = lax.stop_gradient(jnp.minimum(jnp.abs(first), jnp.abs(second)))
            gap = side * (first - second) + tie * hair * size
            answer = self._add(Switch(gap, True, reads, side * holds))
            return (gap >= 0 if tie > 0 else gap > 0) if answer is None else answer
        if name == "sign":
            answer = self._add(Switch(first, True, reads))
            return found if answer is None else jnp.where(answer, 1, -1).astype(found.dtype)
        if name == "abs":
            return self._chosen(1, first, -first, reads)
        side = 1 if name.endswith("max") else -1
        if name in ("reduce_max", "reduce_min") and not found.ndim and first.size > 1:
            choices = jnp.ravel(first)
            if first.size <= _FEW_CHOICES and self.hook:
                return functools.reduce(lambda a, b: self._chosen(side, a, b, reads), choices)
            if first.size <= _FEW_CHOICES:
                gaps = [a - b for a, b in itertools.combinations(choices, 2)]
                self.switches.append(Switch(jnp.stack(gaps), False, reads))
            return choices[jnp.argmax(side * choices)]
        if name in ("max", "min", "scatter_max", "scatter_min"):
            other = values[1] if name in ("max", "min") else _offers(line, side, *values)
            return self._chosen(side, first, other, reads, holds)
        return found

    def _chosen(self, side: int, first: Array, other: Array, reads: int, holds: int = 0) -> Array:
        """The larger, or on `side` -1 the smaller.

        JAX's own derivative asks which of them equals the result. Once XLA has worked them out
        twice, with different rounding, neither may.
        """
        gap = side * (first - other)
        more = self._add(Switch(gap, False, reads, holds))
        found = jnp.where((gap < 0) | jnp.isnan(other), other, first)
        return found if more is None else found + side * more

    def _add(self, switch: Switch) -> Array | None:
        self.switches.append(switch)
        return self.hook(len(self.switches) - 1, switch) if self.hook else None


def _offers(line: Any, side: int, values: Array, places: Array, offers: Array) -> Array:
    """What `values.at[places].max(offers)` offers each value; where nothing, less than it has."""
    terms, mode = line.params["dimension_numbers"], line.params["mode"]
    offered, count = (
        lax.scatter_add(jnp.zeros_like(values), places, x, terms, mode=mode)
        for x in (offers, jnp.ones_like(offers))
    )
    if not line.params["unique_indices"]:
        offered = jnp.where(count > 1, _bound(line, [values, places, offers])[0], offered)
    return jnp.where(count > 0, offered, values - side * (1 + jnp.abs(values)))
