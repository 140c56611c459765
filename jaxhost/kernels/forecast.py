"""Work out the forcing of many steps at once, for lanes that share their time and their draws.

Within a step, a cosine of the time or a draw is one long chain of operations that the map must
wait for. With a lane for each step, those chains run side by side, once for the whole batch.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhost.kernels.lanes import Batch, Shared
from jaxhost.kernels.stepping import common_forcing, common_nodes
from jaxhost.kernels.system import State, System

_PAGE = 2**14  # steps in one table; a multiple of every block's length


class Stretch(NamedTuple):
    """The steps of one call."""

    first: int
    steps: int
    forecast: Shared | None  # `common_forcing`, with a column for each of those steps


def _forecasting(system: System, time: Array, seed: Array) -> Array:
    return jnp.stack(common_forcing(system.map, time, seed))


def stretches(
    batch: Batch, system: System, state: State, parameters: Array, steps: int
) -> Iterator[Stretch]:
    """`Batch.calls` for a run from `state`, with forecasts where they pay."""
    driver, calls = batch.driver, batch.calls(steps, system.map.dimension)
    # A GPU has other lanes to work on meanwhile, and a wide step is long enough to hide the wait.
    if state.clock is None or system.wide or not driver.in_strips or not common_nodes(system.map):
        yield from (Stretch(first, count, None) for first, count in calls)
        return
    begun = batch.fetch(state.clock)[0]
    seed = int(batch.fetch(parameters)[-1, 0]) if system.map.is_noisy else 0
    for begin, length in calls:
        for first in range(begin, begin + max(length, 1), _PAGE):
            count = min(_PAGE, begin + length - first)
            page = driver.batch(max(count, 1))
            times = page.send(begun + first + np.arange(page.count))
            known = page.fetch(driver.run(_forecasting, system.exact, times, seed))
            table = np.zeros((len(known), _PAGE))
            table[:, : page.count] = known
            yield Stretch(first, count, Shared(table))
