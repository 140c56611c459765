"""Trace a JAX function afresh, and name what was traced by a digest of all that is in it."""

import hashlib
import itertools
import re
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxhost.errors import InputError
from jaxhost.models.captures import Captures, array_parts
from jaxhost.models.remedies import NOISE_IN_A_FUNCTION

ScalarFunction = Callable[..., Sequence[jax.Array]]
AnyJaxpr = ClosedJaxpr | Jaxpr  # one class from JAX 0.12

CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")
WRAPPERS = {"jit", "pjit", "closed_call", "checkpoint", "remat2", *CUSTOM_RULES}
# These only rearrange elements, in a way that is fixed.
MOVERS = {
    *("broadcast_in_dim", "concatenate", "copy", "pad", "reshape", "rev", "slice", "split"),
    *("squeeze", "stack", "tile", "transpose", "unstack", "stop_gradient"),
}
# A new value makes `jax.jit` trace again, where it would repeat an earlier draw or global.
_attempt = jax.make_user_context(default_value=None)
_attempts = itertools.count()
_RANDOM_NAMES = {"random", "secrets", "urandom", "rvs"}
# A draw that only chooses, such as rand() < 0.1, gives the same trace twice by chance.
_MOST_TRACES, _MOST_SECONDS = 500, 2.0
_ADDRESS = re.compile("0x[0-9a-f]+")


def traced(function: ScalarFunction, count: int) -> ClosedJaxpr:
    with jax.enable_x64(True), _attempt(next(_attempts)):
        return jax.make_jaxpr(function)(*[np.float64(0.5)] * count)


def traced_repeatably(function: ScalarFunction, count: int, name: str) -> ClosedJaxpr:
    """The jaxpr. A function that gives another on the next call is refused."""
    closed = traced(function, count)
    first = digest(closed)
    may_draw = not _RANDOM_NAMES.isdisjoint(Captures(function, with_data=False).names)
    deadline = time.monotonic() + _MOST_SECONDS
    for _ in range(_MOST_TRACES if may_draw else 1):
        if digest(traced(function, count)) != first:
            raise not_repeatable(name)
        if time.monotonic() > deadline:
            break
    return closed


def not_repeatable(name: str) -> InputError:
    return InputError(
        f"model: {name} gives another result on each call, so it draws random numbers or keeps "
        f'a count. {NOISE_IN_A_FUNCTION}; for the number of the step, add time="t".'
    )


def body_of(closed: AnyJaxpr) -> Jaxpr:
    return closed if isinstance(closed, Jaxpr) else closed.jaxpr


def inner_jaxprs(value: object) -> Iterator[AnyJaxpr]:
    """Those in one option of an equation."""
    if isinstance(value, ClosedJaxpr | Jaxpr):
        yield value
    elif isinstance(value, tuple | list):
        for item in value:
            yield from inner_jaxprs(item)


def equations_in(closed: AnyJaxpr) -> Iterator[JaxprEqn]:
    """At every depth."""
    for equation in body_of(closed).eqns:
        yield equation
        for inner in inner_jaxprs(list(equation.params.values())):
            yield from equations_in(inner)


def places_in_scan(equation: JaxprEqn) -> tuple[int, int]:
    """How many of a loop's operands are fixed, and how many after those are carried."""
    body = equation.params["jaxpr"]

    def are_stacked(outside: Sequence[Any], inside: Sequence[Any]) -> int:
        """What is scanned over, or stacked, has one more axis outside the loop than inside."""
        return sum(getattr(a.aval, "ndim", 0) > b.ndim for a, b in zip(outside, inside))

    carried = len(equation.outvars) - are_stacked(equation.outvars, body.out_avals)
    return len(equation.invars) - are_stacked(equation.invars, body.in_avals) - carried, carried


def callbacks_in(closed: AnyJaxpr) -> list[object]:
    """The Python functions whose results the jaxpr uses."""
    return [
        equation.params["callback"]
        for equation in equations_in(closed)
        if "callback" in equation.params and equation.outvars
    ]


def digest(closed: AnyJaxpr) -> str:
    """Of the operations and of the constants at every depth, but of no Python function."""
    body = body_of(closed)
    numbers = {var: index for index, var in enumerate([*body.constvars, *body.invars])}

    def operands(atoms: Sequence[object]) -> list[object]:
        return [array_parts(a.val) if isinstance(a, Literal) else numbers[a] for a in atoms]  # type: ignore[index]

    facts: list[object] = [[str(var.aval) for var in numbers]]
    facts += [array_parts(value) for value in getattr(closed, "consts", ())]
    for equation in body.eqns:
        options = {key: _described(value) for key, value in sorted(equation.params.items())}
        results = [str(var.aval) for var in equation.outvars]
        facts.append((equation.primitive.name, operands(equation.invars), options, results))
        numbers.update({var: (len(facts), i) for i, var in enumerate(equation.outvars)})  # type: ignore[misc]
    facts.append(operands(body.outvars))
    return hashlib.sha256(repr(facts).encode()).hexdigest()


def _described(value: object) -> object:
    if isinstance(value, ClosedJaxpr | Jaxpr):
        return digest(value)
    if isinstance(value, tuple | list):
        return [_described(item) for item in value]
    if isinstance(value, np.ndarray | jax.Array):
        return array_parts(value)
    if hasattr(value, "call_wrapped") or (callable(value) and not isinstance(value, type)):
        return "a function"
    return _ADDRESS.sub("", repr(value))
