"""What a model is: a JAX function, or typed equations, with names for its states and parameters."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from jaxhost.algebra import graph
from jaxhost.algebra.cancellation import without_cancellation
from jaxhost.algebra.forcing import Forcing
from jaxhost.algebra.map import Map
from jaxhost.errors import InputError
from jaxhost.models import equations, lines
from jaxhost.models.delays import History
from jaxhost.models.environment import Environment
from jaxhost.models.references import Scope
from jaxhost.models.syntax import State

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
    is_self_contained: bool = False  # `source` is all of `function` that no library supplies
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

    def _scope(self, fixed: Mapping[str, float]) -> Scope:
        return Scope(
            states=self.states,
            parameters=list(self.parameters),
            draws=sorted(self.environment.noise),
            time=self.environment.time,
            period=self.environment.period,
            fixed=fixed,
        )

    def system(self, fixed: Mapping[str, float]) -> lines.System:
        """The `equations` as trees. Parameters that are `fixed`, with one value, may be delays."""
        return lines.read(self.equations, self._scope(fixed))

    def earlier_values(self, fixed: Mapping[str, float]) -> dict[str, State]:
        """What each of the `delays` of `function` stands for."""
        found = {}
        for name, text in self.delays.items():
            tree = lines.read({name: text}, self._scope(fixed), "model.delays.").trees[name]
            if not isinstance(tree, State):
                raise InputError(f'model.delays.{name}: expected one earlier value, as "x[t-1]".')
            found[name] = tree
        return found

    def to_map(
        self, fixed: Mapping[str, float] | None = None, *, shifts_time: bool = True
    ) -> "ModelMap":
        """Without `shifts_time`, t is the number of the step whatever a line's left side says."""
        history, fixed = History(self.states), fixed or {}
        if self.function:
            outputs = self._traced(history, fixed)
        else:
            outputs = self._parsed(history, replace(self._scope(fixed), shifts_time=shifts_time))
        outputs = without_cancellation([*outputs, *history.outputs], self.positive)
        forcing = self.environment.forcing(any(output.is_forced for output in outputs))
        return ModelMap(outputs, self, forcing, history.sources)

    def _parsed(self, history: History, scope: Scope) -> list[graph.Node]:
        system = lines.read(self.equations, scope)
        symbols, used, outputs = self._symbols, system.used, []
        for name, tree in system.trees.items():
            with lines.blamed_on(f"model.equations.{name}"):
                outputs.append(equations.as_graph(tree, symbols, history))
        for name in (*self.parameters, *self.environment.noise):
            if name not in used:
                table = "parameters" if name in self.parameters else "model.noise"
                raise InputError(
                    f"{table}.{name}: no equation uses it. Remove it or correct its name; the "
                    f"equations use: {', '.join(sorted(used))}."
                )
        return outputs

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

    def _traced(self, history: History, fixed: Mapping[str, float]) -> list[graph.Node]:
        from jaxhost.models.advice import explained
        from jaxhost.models.tracing import trace

        earlier = []
        for name, value in self.earlier_values(fixed).items():
            with lines.blamed_on(f"model.delays.{name}"):
                earlier.append(history.earlier(value.name, value.lag))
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
