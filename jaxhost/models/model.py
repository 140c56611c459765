"""What a model is: a JAX function, or typed equations, with names for its states and parameters."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from jaxhost.algebra import graph
from jaxhost.algebra.cancellation import without_cancellation
from jaxhost.algebra.forcing import Forcing
from jaxhost.algebra.map import Map
from jaxhost.algebra.operations import Op
from jaxhost.errors import InputError
from jaxhost.models import equations
from jaxhost.models.delays import History
from jaxhost.models.environment import Environment

if TYPE_CHECKING:
    from jax import Array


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
    environment: Environment = field(default_factory=Environment)
    delays: Mapping[str, str] = field(default_factory=dict)  # argument of `function`: "x[t-1]"

    @property
    def leaves(self) -> list[graph.Node]:
        """The states, then the parameters."""
        states = map(graph.state, range(len(self.states)))
        return [*states, *map(graph.parameter, range(len(self.parameters)))]

    @property
    def _symbols(self) -> dict[str, graph.Node]:
        return dict(zip([*self.states, *self.parameters], self.leaves)) | self.environment.symbols

    def to_map(self, fixed: Mapping[str, float] | None = None) -> "ModelMap":
        """`fixed` are the parameters that have one value, and so may serve as delays."""
        history = History(self.states, self.environment.time or "t", fixed or {})
        outputs = self._traced(history) if self.function else self._parsed(history)
        outputs = without_cancellation([*outputs, *history.outputs], self.positive)
        forcing = self.environment.forcing(any(output.is_forced for output in outputs))
        return ModelMap(outputs, self, forcing, history.sources)

    def _parsed(self, history: History) -> list[graph.Node]:
        symbols = self._symbols
        parsed = [
            equations.parse(text, symbols, f"model.equations.{name}", history)
            for name, text in self.equations.items()
        ]
        used = set().union(*(names for _, names in parsed))
        for name in (*self.parameters, *self.environment.noise):
            if name not in used:
                table = "parameters" if name in self.parameters else "model.noise"
                raise InputError(
                    f"{table}.{name}: no equation uses it. Remove it or correct its name; the "
                    f"equations use: {', '.join(sorted(used))}."
                )
        return [node for node, _ in parsed]

    def scalar_function(self) -> Callable[..., list["Array"]]:
        """`function`, from numbers for the leaves, environment and delays to the next state."""
        import jax.numpy as jnp

        function, size = self.function, len(self.states)
        names = [*self.parameters, *self.environment.symbols, *self.delays]
        assert function is not None

        def flat(*values: "Array") -> list["Array"]:
            result = function(*values[:size], **dict(zip(names, values[size:])))
            if isinstance(result, Mapping):
                result = [result[name] for name in self.states]
            parts = result if isinstance(result, tuple | list) else [result] * (result is not None)
            return [x for p in parts for x in (jnp.ravel(p) if jnp.ndim(p) else [p])]

        return flat

    def _traced(self, history: History) -> list[graph.Node]:
        from jaxhost.models.advice import explained
        from jaxhost.models.tracing import trace

        symbols, earlier = self._symbols, []
        for name, text in self.delays.items():
            node, _ = equations.parse(text, symbols, f"model.delays.{name}", history)
            if node.op is not Op.STATE:
                raise InputError(f'model.delays.{name}: expected one earlier value, as "x[t-1]".')
            earlier.append(node)
        with explained(self.name):
            leaves = [*self.leaves, *self.environment.symbols.values(), *earlier]
            outputs = trace(self.scalar_function(), leaves, self.name)
        if len(outputs) != len(self.states):
            raise InputError(
                f"model: {self.name} returns {len(outputs)} value(s), but its states are "
                f"{', '.join(self.states)}. Return one value for each."
            )
        return outputs


class ModelMap(Map):
    """A map that remembers its model, function and all. A worker receives the plain map."""

    def __init__(
        self,
        outputs: Sequence[graph.Node],
        model: Model,
        forcing: Forcing | None,
        sources: Sequence[int],
    ) -> None:
        super().__init__(outputs, model.positive, forcing, sources)
        self.model = model
