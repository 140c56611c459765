"""The cells that a measure works on."""

from functools import cache, partial
from typing import Any

import numpy as np

from jaxhost.dynamics.equilibria import search as equilibria
from jaxhost.dynamics.orbits.fate import Schedule, follow
from jaxhost.kernels.lanes import Driver
from jaxhost.spec.scan import Scan
from jaxhost.store.layout import Field

YES_NO = {0: "no", 1: "yes"}


def schedule_of(scan: Scan) -> Schedule:
    return Schedule(*(scan.run[key] for key in ("transient", "steps", "max_period", "precision")))


def search_of(scan: Scan) -> equilibria.Search:
    options = scan.options["equilibria"]
    low, high = zip(*(options["box"].get(name, (-np.inf, np.inf)) for name in scan.model.states))
    return equilibria.Search(options["capacity"], options["effort"], low, high)


class Tile:
    """`start` and `parameters` have a column for each cell. Shared results are computed once."""

    def __init__(
        self, scan: Scan, driver: Driver, start: np.ndarray, parameters: np.ndarray
    ) -> None:
        self.scan, self.driver, self.start, self.parameters = scan, driver, start, parameters
        # Not `cached_property`, whose lock on Python 3.11 lets one tile compute at a time.
        self.fate = cache(partial(follow, driver, scan.map, schedule_of(scan), start, parameters))
        self.equilibria = cache(
            partial(equilibria.find, driver, scan.map, parameters, search_of(scan))
        )

    def by_state(self, prefix: str, rows: np.ndarray) -> dict[str, np.ndarray]:
        return {f"{prefix}_{name}": row for name, row in zip(self.scan.model.states, rows)}


def state_fields(scan: Scan, prefix: str, long_name: str, *how: Any) -> list[Field]:
    """A field for each state, whose name replaces the {} in `long_name`."""
    return [Field(f"{prefix}_{name}", long_name.format(name), *how) for name in scan.model.states]
