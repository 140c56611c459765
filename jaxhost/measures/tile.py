"""The cells that a measure works on."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxhost.dynamics import equilibria
from jaxhost.dynamics.fate import Fate, Schedule, follow
from jaxhost.dynamics.lanes import Driver
from jaxhost.spec.scan import Scan
from jaxhost.store.layout import Field


def schedule_of(scan: Scan) -> Schedule:
    return Schedule(*(scan.run[key] for key in ("transient", "steps", "max_period", "precision")))


def search_of(scan: Scan) -> equilibria.Search:
    options = scan.options["equilibria"]
    low, high = zip(*(options["box"].get(name, (-np.inf, np.inf)) for name in scan.model.states))
    return equilibria.Search(options["capacity"], options["effort"], low, high)


@dataclass
class Tile:
    """`start` and `parameters` have a column for each cell. Shared results are computed once."""

    scan: Scan
    driver: Driver
    start: np.ndarray
    parameters: np.ndarray

    @cached_property
    def fate(self) -> Fate:
        return follow(
            self.driver, self.scan.map, schedule_of(self.scan), self.start, self.parameters
        )

    @cached_property
    def equilibria(self) -> equilibria.Equilibria:
        return equilibria.find(self.driver, self.scan.map, self.parameters, search_of(self.scan))

    def by_state(self, prefix: str, rows: np.ndarray) -> dict[str, np.ndarray]:
        return {f"{prefix}_{name}": row for name, row in zip(self.scan.model.states, rows)}


def state_fields(scan: Scan, prefix: str, long_name: str, *how: Any) -> list[Field]:
    """A field for each state, whose name replaces the {} in `long_name`."""
    return [Field(f"{prefix}_{name}", long_name.format(name), *how) for name in scan.model.states]
