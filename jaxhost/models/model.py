"""What a model is: a JAX function, or typed equations, with names for its states and parameters."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from jaxhost.algebra import graph
from jaxhost.algebra.cancellation import without_cancellation
from jaxhost.algebra.map import Map
from jaxhost.errors import InputError
from jaxhost.models import equations


@dataclass(frozen=True)
class Parameter:
    default: float | None = None
    meaning: str = ""
    low: float = -math.inf
    includes_low: bool = True

    def allows(self, value: float) -> bool:
        return value > self.low or (self.includes_low and value == self.low)

    @property
    def valid_range(self) -> str:
        if self.low == -math.inf:
            return "any"
        return f"{'>=' if self.includes_low else '>'} {self.low:g}"


@dataclass(frozen=True)
class Model:
    """`function(*states, **parameters)` gives the next state; without it, `equations` do."""

    name: str
    states: tuple[str, ...]
    parameters: Mapping[str, Parameter]
    positive: bool
    function: Callable[..., Any] | None = None
    equations: Mapping[str, str] = field(default_factory=dict)
    start: Mapping[str, float] = field(default_factory=dict)
    state_meanings: Mapping[str, str] = field(default_factory=dict)
    summary: str = ""
    source: str = ""

    def to_map(self) -> Map:
        names = [*self.states, *self.parameters]
        leaves = [graph.state(index) for index in range(len(self.states))]
        leaves += [graph.parameter(index) for index in range(len(self.parameters))]
        outputs = self._traced(leaves) if self.function else self._parsed(dict(zip(names, leaves)))
        repaired = without_cancellation(outputs, len(self.parameters), self.positive)
        return Map(repaired, self.positive)

    def _parsed(self, symbols: dict[str, graph.Node]) -> list[graph.Node]:
        parsed = [
            equations.parse(text, symbols, f"model.equations.{name}")
            for name, text in self.equations.items()
        ]
        used = set().union(*(names for _, names in parsed))
        for name in self.parameters:
            if name not in used:
                raise InputError(
                    f"parameters.{name}: no equation uses it. Remove it or correct its name; the "
                    f"equations use: {', '.join(sorted(used))}."
                )
        return [node for node, _ in parsed]

    def _traced(self, leaves: list[graph.Node]) -> list[graph.Node]:
        import jax.numpy as jnp

        from jaxhost.models.advice import explained
        from jaxhost.models.tracing import trace

        function, size, names = self.function, len(self.states), list(self.parameters)
        assert function is not None

        def flat(*values: Any) -> list[Any]:
            result = function(*values[:size], **dict(zip(names, values[size:])))
            if isinstance(result, Mapping):
                result = [result[name] for name in self.states]
            parts = result if isinstance(result, tuple | list) else [result] * (result is not None)
            return [x for p in parts for x in (jnp.ravel(p) if jnp.ndim(p) else [p])]

        with explained(self.name):
            outputs = trace(flat, leaves)
        if len(outputs) != size:
            raise InputError(
                f"model: {self.name} returns {len(outputs)} value(s), but its states are "
                f"{', '.join(self.states)}. Return one value for each."
            )
        return outputs
