"""The cells that a measure works on."""

from functools import cache, partial

import numpy as np

from jaxhost.dynamics.equilibria import search as equilibria
from jaxhost.dynamics.orbits.fate import Schedule, follow
from jaxhost.kernels.lanes import Driver
from jaxhost.measures.equilibria import Options
from jaxhost.spec.scan import Scan


def schedule_of(scan: Scan) -> Schedule:
    run = scan.run
    return Schedule(run.transient, run.steps, run.max_period, run.precision)


def search_of(scan: Scan) -> equilibria.Search:
    options = scan.options_of(Options)
    low, high = zip(*(options.box.get(name, (-np.inf, np.inf)) for name in scan.model.states))
    return equilibria.Search(options.capacity, options.effort, low, high)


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
