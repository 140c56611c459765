"""Which states make up one species: its life stages, and their earlier values."""

from functools import lru_cache

import numpy as np

from jaxhost.algebra.absence import known_values
from jaxhost.algebra.map import Map


@lru_cache(maxsize=256)
def stages_of(map: Map, state: int) -> tuple[int, ...]:
    """The states that must all be missing for this one to stay missing, if they feed one another.

    Where the graph shows no such set, it is the state and its earlier values. Whether those stay
    missing may then depend on the parameters, as it does with immigration.
    """
    sources = np.array(map.sources)
    alone = sources == state
    stages = _staying_missing(map, np.ones(map.dimension, bool))
    for other in range(map.visible):
        if (fewer := _staying_missing(map, stages & (sources != other)))[state]:
            stages = fewer
    if not (stages[state] and _feed_one_another(map, stages)):
        stages = alone
    return tuple(np.flatnonzero(stages).tolist())


def _staying_missing(map: Map, missing: np.ndarray) -> np.ndarray:
    """The largest part of these states that is certain to stay 0 once it is."""
    while True:
        stays = missing & (known_values(map.outputs, missing) == 0)
        if (stays == missing).all():
            return missing
        missing = stays


def _feed_one_another(map: Map, stages: np.ndarray) -> bool:
    """While all are rare, so that a predator does not count as a stage of its prey."""
    size = map.dimension
    feeds = known_values(map.linearised.outputs[size:], stages).reshape(size, size) != 0
    own = np.equal.outer(map.sources, map.sources)
    linked = (feeds | own)[np.ix_(stages, stages)]
    for _ in range(size.bit_length()):
        linked = linked @ linked
    return bool(linked.all())
