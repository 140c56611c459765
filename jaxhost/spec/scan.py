"""A scan whose every value has been checked. It holds no code, so it can be sent to a worker."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from jaxhost.algebra.map import Map
from jaxhost.models.model import Model
from jaxhost.spec.options import Options, Run
from jaxhost.spec.values import Axis

ModelEntry = str | dict[str, object]  # `model`, as a clean scan file would have it
Wanted = TypeVar("Wanted", bound=Options)


@dataclass(frozen=True, eq=False)
class Scan:
    model: Model
    model_entry: ModelEntry
    map: Map
    parameters: dict[str, float | Axis]
    start: dict[str, float | Axis]
    run: Run
    options: dict[str, Options]  # by measure, whether or not it is run
    title: str
    # Parameters that are still to be moved onto the nearest bifurcation of the kind named.
    sought: dict[str, str]
    warnings: tuple[str, ...] = ()  # of what is allowed, but seldom meant

    def options_of(self, kind: type[Wanted]) -> Wanted:
        return next(options for options in self.options.values() if isinstance(options, kind))

    @property
    def settings(self) -> dict[str, float | Axis]:
        """Parameters, then the starts that are swept, under their axis names."""
        swept = {f"{name}0": value for name, value in self.start.items() if isinstance(value, Axis)}
        return self.parameters | swept

    @property
    def fixed(self) -> dict[str, float]:
        """The parameters that have one value."""
        return {name: value for name, value in self.parameters.items() if isinstance(value, float)}

    @property
    def axes(self) -> dict[str, Axis]:
        return {name: value for name, value in self.settings.items() if isinstance(value, Axis)}

    @property
    def started(self) -> list[str]:
        """Whose start each state of the map takes: before the start, a state equals its start."""
        return [self.model.states[source] for source in self.map.sources]

    @property
    def sweeps_starts(self) -> bool:
        return any(isinstance(value, Axis) for value in self.start.values())

    @property
    def cells(self) -> int:
        return math.prod(len(axis.values) for axis in self.axes.values())

    @property
    def document(self) -> dict[str, Any]:
        """The whole scan, with every default written out."""

        def described(table: dict[str, float | Axis]) -> dict[str, Any]:
            return {k: v.described if isinstance(v, Axis) else v for k, v in table.items()}

        return {
            "title": self.title,
            "model": self.model_entry,
            "parameters": described(self.parameters),
            "start": described(self.start),
            "run": self.run.document,
            **{
                name: options.document
                for name, options in self.options.items()
                if options.always_recorded or name in self.run.measure
            },
        }

    def columns(self, swept: Mapping[str, np.ndarray], count: int) -> tuple[np.ndarray, np.ndarray]:
        """The starts and the parameters of `count` cells, one column each, in the map's order."""
        start = np.empty((self.map.dimension, count))
        parameters = np.empty((len(self.parameters), count))
        for row, name in zip(start, self.started):
            value = self.start[name]
            row[:] = swept[f"{name}0"] if isinstance(value, Axis) else value
        for row, name in zip(parameters, self.model.parameters):
            value = self.parameters[name]
            row[:] = swept[name] if isinstance(value, Axis) else value
        return start, parameters
