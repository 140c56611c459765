"""Let each species invade each cell, and follow each cell's replicates."""

from dataclasses import replace
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxhost.dynamics.basins.grouping import Sample, by_cell
from jaxhost.dynamics.persistence.extinction import falls, replicated
from jaxhost.dynamics.persistence.invasion import invasion_rate
from jaxhost.dynamics.persistence.species import species_of
from jaxhost.kernels.lanes import Driver, Shared
from jaxhost.measures.attractor import orbit_steps
from jaxhost.measures.persistence import Options, invasion_steps, work
from jaxhost.measures.tile import Cells, Tile, schedule_of
from jaxhost.store.layout import Arrays

_MOST_LANES = 2**18  # at once; further replicates wait their turn


class _Losses(NamedTuple):
    """For each species and cell. They are whole numbers, so their order of summing is no matter."""

    fallen: Array  # NaN if some replicate's fate is unknown
    steps: Array


def _spread(
    xp: ModuleType, sizes: tuple[Sample, int], cells: Cells, first: Array
) -> tuple[Cells, Array]:
    """Each lane's cell, and the number of its replicate."""
    sample, size = sizes
    lane = xp.minimum(xp.arange(size), sample.cells * sample.orbits - 1)
    cell = lane // sample.orbits
    own = Cells(*(xp.take(part, cell, axis=1) for part in cells))
    return own, first + lane - cell * sample.orbits


def _losses(xp: ModuleType, sample: Sample, fell: Array) -> _Losses:
    steps = by_cell(fell, sample)
    lost = steps < np.inf
    return _Losses(
        fallen=xp.where(xp.isnan(steps), np.nan, lost).sum(-1),
        steps=xp.where(lost, steps, 0).sum(-1),
    )


def _risks(tile: Tile, driver: Driver) -> Arrays:
    scan, options = tile.scan, tile.scan.options_of(Options)
    thresholds, total = Shared(np.array([*options.threshold.values()])), options.replicates
    at_once = max(1, _MOST_LANES // tile.batch.count)
    losses = np.zeros((2, scan.map.visible, tile.batch.count))
    for first in range(0, total, at_once):
        sample = Sample(cells=tile.batch.count, orbits=min(at_once, total - first))
        part = driver.during(first / total, (first + sample.orbits) / total)
        batch = part.batch(sample.cells * sample.orbits)
        cells, replicate = driver.arrange(_spread, (sample, batch.size), tile.cells, first)
        start = driver.run(replicated, scan.map, cells.start, replicate, scan.run.seed)
        fell = falls(
            batch, scan.map, start, cells.parameters, replicate, thresholds, orbit_steps(scan)
        )
        losses += np.array(driver.download(driver.arrange(_losses, sample, fell)))
    count, steps = losses
    with np.errstate(invalid="ignore"):
        times = steps / count
    return tile.by_state("extinction_risk", count / total) | tile.by_state("extinction_time", times)


def _rates(tile: Tile, driver: Driver) -> Arrays:
    map, schedule = tile.scan.map, schedule_of(tile.scan)
    species = species_of(tile.batch, map, *tile.cells)
    distinct, rates = {stages.tobytes(): stages for stages in species}, {}
    for done, (key, stages) in enumerate(distinct.items()):
        part = driver.during(done / len(distinct), (done + 1) / len(distinct))
        batch = replace(tile.batch, driver=part)
        missing = batch.send(stages[list(map.sources)])
        rates[key] = batch.fetch(invasion_rate(batch, map, schedule, missing, *tile.cells))
    return tile.by_state("invasion", np.array([rates[stages.tobytes()] for stages in species]))


def compute(tile: Tile) -> Arrays:
    share, driver = invasion_steps(tile.scan) / work(tile.scan).steps, tile.driver
    return _rates(tile, driver.during(0, share)) | _risks(tile, driver.during(share, 1))
