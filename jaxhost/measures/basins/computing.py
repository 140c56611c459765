"""Follow each cell's sample of starts, and group their fates."""

from functools import lru_cache

import numpy as np

from jaxhost.dynamics.orbits import basins
from jaxhost.dynamics.orbits.fate import Attractor, Fate, follow
from jaxhost.measures.basins import SIGNATURE, Options, box_of
from jaxhost.measures.tile import Tile, schedule_of


@lru_cache(maxsize=4)
def _unit_sample(size: int, count: int, seed: int) -> np.ndarray:
    from scipy.stats.qmc import Sobol

    return Sobol(size, rng=seed).random_base2((count - 1).bit_length())[:count].T


def compute(tile: Tile) -> dict[str, np.ndarray]:
    scan, options, box = tile.scan, tile.scan.options_of(Options), box_of(tile.scan)
    samples, capacity = options.samples, options.capacity
    # Cells that differ only in their start share one sample.
    distinct, cell_of = np.unique(tile.parameters, axis=1, return_inverse=True)
    cells, cell_of = distinct.shape[1], cell_of.ravel()
    starts = box[:, :1] + np.ptp(box, axis=1, keepdims=True) * _unit_sample(
        len(box), samples, options.seed
    )
    parameters, schedule = np.repeat(distinct, samples, axis=1), schedule_of(scan)
    fate = follow(tile.driver, scan.map, schedule, np.tile(starts, cells), parameters)
    leader = basins.group(
        basins.Orbits(tile.driver, scan.map, schedule, fate, parameters), samples, 4 * capacity + 16
    )

    def share(chosen: np.ndarray) -> np.ndarray:
        return chosen.reshape(*chosen.shape[:-1], cells, samples).mean(-1)

    sizes = np.bincount(leader[leader >= 0], minlength=len(leader)).reshape(cells, samples)
    count, sizes = (sizes > 0).sum(1), np.pad(sizes, ((0, 0), (0, capacity)))
    order = np.argsort(-sizes, axis=1, kind="stable")[:, :capacity].T
    fraction = np.take_along_axis(sizes.T, order, 0) / samples
    lanes, filled = np.minimum(order, samples - 1) + samples * np.arange(cells), fraction > 0
    result = {
        "attractor_count": count,
        "basin_overflow": (count > capacity) | (share(leader == -2) > 0),
        "escaped_fraction": share(np.isin(fate.attractor, basins.ESCAPES)),
        "unresolved_fraction": share(fate.attractor == Attractor.UNRESOLVED),
        "basin_fraction": fraction,
        "basin_attractor": np.where(filled, fate.attractor[lanes], -1),
        "basin_period": np.where(filled, fate.period[lanes], 0),
        "basin_lyapunov": np.where(filled, fate.lyapunov[lanes], np.nan),
        **tile.by_state("survival_fraction", share(fate.survives == 1)),
        **tile.by_state("extinction_fraction", share(fate.survives == 0)),
    }
    for key, source in SIGNATURE.items():
        result |= tile.by_state(
            f"basin_{key}", np.where(filled, getattr(fate, source)[:, lanes], np.nan)
        )
    result = {name: values.take(cell_of, axis=-1) for name, values in result.items()}
    if scan.sweeps_starts:
        result["basin"] = _reached(tile, fate, np.where(filled, lanes, -1)[:, cell_of], parameters)
    return result


def _reached(tile: Tile, sampled: Fate, slots: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    """Which of the attractors found each cell's own start reaches."""
    scan, own = tile.scan, tile.fate()
    both = Fate(*(np.concatenate(parts, axis=-1) for parts in zip(sampled, own)))
    orbits = basins.Orbits(
        tile.driver, scan.map, schedule_of(scan), both, np.hstack([parameters, tile.parameters])
    )
    gaps = np.full(slots.shape, np.inf)
    for gap, lanes in zip(gaps, slots):
        cells = np.flatnonzero(lanes >= 0)
        gap[cells] = basins.gaps(orbits, lanes[cells], len(sampled.period) + cells)
    # Noisy means can put an aperiodic orbit somewhat far from its own attractor.
    return np.where(gaps.min(0) < np.where(own.period > 0, 1, 5), gaps.argmin(0), -1)
