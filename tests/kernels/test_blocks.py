"""The shapes that a block of steps takes on a GPU alone, run here on the CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxhost.kernels.loops import at_least, in_blocks, most
from jaxhost.kernels.xla import scalars
from jaxhost.kernels.xla.driver import Vmapped


class Unrolling(Vmapped):
    def in_scalars(self):
        return scalars.InScalars(unrolls=True)


def summing(_, count, own_count):
    """1 + ... + n for both counts, and whether step 20 was taken."""

    def add(turn, carry):
        total, seen = carry
        return total + (turn + 1), seen | (turn == 20)

    def add_own(turn, total):
        return jnp.where(turn < own_count, total + (turn + 1), total)

    total, seen = in_blocks(count, 16, add, (0 * own_count, jnp.array(False)))
    return total, seen, at_least(most(own_count), 8, add_own, jnp.zeros(()))


@pytest.mark.parametrize("longest", [1, 20, 60, 10**6])  # looped, in several kernels, and in one
def test_every_step_is_taken_once(longest, monkeypatch):
    monkeypatch.setattr(scalars, "_LONGEST_KERNEL", longest)
    driver = Unrolling(device=jax.devices("cpu")[0], as_gpu=True, thorough=True)
    own, batch = np.array([0.0, 1, 8, 9, 19]), driver.batch(5)
    for count in 0, 15, 16, 21, 37:
        total, seen, own_total = batch.fetch(driver.run(summing, longest, count, batch.send(own)))
        np.testing.assert_array_equal(total, count * (count + 1) / 2)
        np.testing.assert_array_equal(seen, count > 20)
        np.testing.assert_array_equal(own_total, own * (own + 1) / 2)
