"""The one geometry of states, on the host and in a lane."""

import subprocess
import sys

import jax
import numpy as np
import pytest

from jaxhost.algebra.graph import apply, parameter, state
from jaxhost.algebra.map import Map
from jaxhost.algebra.operations import Op
from jaxhost.dynamics.bifurcations.plane import Plane, Sweep
from jaxhost.dynamics.space import space_of

# The second state lies on a circle from -1, whose length is the parameter.
OUTPUTS = [state(0) * 2, apply(Op.MOD, state(1) + state(0), parameter(0)) - 1]
PLAIN, POPULATIONS = Map(OUTPUTS, False), Map(OUTPUTS, True)
LENGTH = np.array([4.0])


def on_host(method, map, *points):
    return getattr(space_of(map, LENGTH), method)(*arrays(points))


def in_lane(method, map, *points):
    def stage(parameters, *points):
        return getattr(space_of(map, parameters), method)(*points)

    with jax.enable_x64(True):
        return np.asarray(jax.jit(stage)(LENGTH, *arrays(points)))


def arrays(points):
    return [np.array(point, float) for point in points]


everywhere = pytest.mark.parametrize("call", [on_host, in_lane])


@everywhere
@pytest.mark.parametrize(
    ("angle", "name"),
    [(0.5, 0.5), (-1, -1), (3, -1), (8.5, 0.5), (-2, 2), (3 - 1e-13, -1), (3 - 1e-9, 3 - 1e-9)],
)
def test_a_point_of_a_circle_has_one_name(call, angle, name):
    assert call("wrapped", PLAIN, [9, angle]).tolist() == [9, name]


@everywhere
def test_a_difference_goes_the_short_way_round(call):
    assert call("difference", PLAIN, [9, 2.75], [1, -0.75]).tolist() == [8, -0.5]
    assert call("difference", PLAIN, [1, -0.75], [9, 2.75]).tolist() == [-8, 0.5]


@everywhere
def test_only_a_population_can_be_missing_or_outside(call):
    assert call("present", POPULATIONS, [0, 1]).tolist() == [False, True]
    assert call("present", POPULATIONS, [1e-300, 1]).all()
    assert call("outside", POPULATIONS, [-1e-300, 1]).tolist() == [True, False]
    assert call("present", PLAIN, [0, 0]).all() and not call("outside", PLAIN, [-1, -1]).any()


@everywhere
def test_a_density_is_measured_against_itself(call):
    assert call("magnitude", POPULATIONS, [1e-30, 1], 0.5)[0] == 1e-30
    assert call("moved", POPULATIONS, [2, 1], [-50, 0], 0.5)[0] == pytest.approx(2 * np.exp(-50))
    assert call("magnitude", PLAIN, [-2, 1], 0.5).tolist() == [2.5, 4]


def test_an_angle_is_no_species():
    assert space_of(POPULATIONS, LENGTH).species(2).tolist() == [True, False]
    assert not space_of(PLAIN, LENGTH).species(2).any()


def test_bifurcations_see_each_lanes_own_circle_and_the_same_seam():
    sweep = Sweep(parameter=0, low=2, high=4, log=False)
    plane, fractions = Plane(map=PLAIN, fixed=LENGTH, sweeps=(sweep,)), np.array([[0.0], [1.0]])
    states = np.tile([[9, 2.5], [9, 3 - 1e-13]], (2, 1, 1))
    assert plane.wrapped(states, fractions)[..., 1].tolist() == [[0.5, -1], [2.5, -1]]
    assert plane.shortest(states, fractions)[:, 0].tolist() == [[9, 0.5], [9, -1.5]]


def test_the_geometry_needs_no_jax():
    check = "import sys, jaxhost.dynamics.space; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0
