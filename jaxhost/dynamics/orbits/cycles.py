"""Refine a near return into a cycle by Newton's method, and decide whether the orbit is caught."""

from functools import reduce
from operator import add, and_
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhost.dynamics import linear
from jaxhost.dynamics.orbits.iteration import extremes
from jaxhost.kernels.elementary import LN2, binary_exponent, larger, power_of_two, smaller
from jaxhost.kernels.lanes import Driver, put, take
from jaxhost.kernels.loops import Body
from jaxhost.kernels.system import FLOOR, System, shifted

NEUTRAL = 1e-12  # |ln radius| under which a cycle is neither stable nor unstable
_CONVERGED = 1e-11
_SAME_POINT = 1e-7


class Lap(NamedTuple):
    state: Any
    matrix: Any  # times 2**doublings, the product of the Jacobians so far
    doublings: Any
    total: Any
    low: Any
    high: Any
    marked: Any  # the state after `Course.mark` steps
    first_return: Any


class Course(NamedTuple):
    parameters: Any
    period: Any
    mark: Any
    origin: Any
    tolerance: Any


def times(jacobian: list[list[Array]], matrix: Array) -> Array:
    """A product inside a kernel, in operations that XLA fuses; its own would call a library."""
    columns = (jnp.stack(column)[:, None] for column in zip(*jacobian))
    return reduce(add, map(jnp.multiply, columns, matrix))


def lapping(system: System, fixed: Course, clock: Array) -> Body:
    bound = system.bind(fixed.parameters)

    def step(lap: Lap, time: Array) -> Lap:
        state, jacobian = bound.linearise(lap.state)
        values, taken = bound.values(state), (time + 1).astype(float)
        product = times(jacobian, lap.matrix)
        largest = reduce(larger, reduce(larger, jnp.abs(product)))
        shift = smaller(1022.0, larger(-1022.0, binary_exponent(largest)))
        near = (jnp.abs(x - o) <= t for x, o, t in zip(values, fixed.origin, fixed.tolerance))
        new = Lap(
            state,
            product / power_of_two(shift),
            lap.doublings + shift,
            list(map(add, lap.total, values)),
            **extremes(lap, values),
            marked=[jnp.where(taken == fixed.mark, x, old) for x, old in zip(state, lap.marked)],
            first_return=jnp.where(
                reduce(and_, near), smaller(taken, lap.first_return), lap.first_return
            ),
        )
        return jax.tree.map(lambda a, b: jnp.where(taken <= fixed.period, a, b), new, lap)

    return Body(step)


class Guess(NamedTuple):
    state: np.ndarray
    parameters: np.ndarray
    period: np.ndarray
    scale: np.ndarray
    remaining: np.ndarray  # steps from `state` to the end of the run


class Cycle(NamedTuple):
    found: np.ndarray
    state: np.ndarray
    period: np.ndarray
    matrix: np.ndarray  # the monodromy matrix in `units`, divided by 2**doublings
    doublings: np.ndarray
    log_radius: np.ndarray
    # The same among the species that the orbit holds: at the cycle, and at the orbit's own state.
    log_inner_radius: np.ndarray
    log_orbit_radius: np.ndarray
    residual: np.ndarray  # how far the orbit's own state is from closing
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray
    final: np.ndarray  # where the cycle is at the end of the run


def exact_system(system: System) -> System:
    """Cycles are refined in float64, even in a float32 scan, and without lifting."""
    return system if system.wide else System(system.map, "float64")


def go_round(driver: Driver, system: System, guess: Guess) -> Lap:
    values, size = system.values(guess.state), system.map.dimension
    zeros = np.zeros_like(values)
    lap = Lap(
        guess.state,
        linear.identity(size, len(guess.period)),
        zeros[0],
        zeros,
        values,
        values,
        guess.state,
        guess.period,
    )
    tolerance = _SAME_POINT * (values if system.map.positive else guess.scale)
    course = Course(
        guess.parameters, guess.period, guess.remaining % guess.period, values, tolerance
    )
    return driver.run(lapping, system, lap, course, guess.period, brief=True)


def units(system: System, state: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """What counts as a change of size 1. For a population, that is its own density."""
    if not system.map.positive:
        return scale
    mantissas = system.mantissas(state)
    return np.where(mantissas == 0, 1.0, mantissas)


def _in_frame_of(system: System, state: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The mantissas of `other`, rescaled to the exponents of `state`."""
    if not system.wide:
        return other
    return shifted(system.mantissas(other), system.exponents(other) - system.exponents(state))


def refine(
    driver: Driver, system: System, guess: Guess, iterations: int, reach: float = 1
) -> Cycle:
    """The cycle near each guess, at its least period, if Newton's method finds one in `reach`."""
    cycle, first_return = _newton(driver, system, guess, iterations, reach)
    shorter = np.flatnonzero(cycle.found & (first_return < guess.period))
    if len(shorter):
        again = take(guess, shorter)._replace(period=first_return[shorter])
        put(
            cycle,
            shorter,
            _newton(driver, system, again, iterations, reach, cycle.state[:, shorter])[0],
        )
    return cycle


def _newton(
    driver: Driver,
    system: System,
    guess: Guess,
    iterations: int,
    reach: float,
    head_start: Any = None,
) -> tuple[Cycle, np.ndarray]:
    size, lanes = system.map.dimension, len(guess.period)
    shapes = [(size, size), (), (), (), (), (), (size,), (size,), (size,), (size,)]
    blanks = (np.full((*shape, lanes), np.nan) for shape in shapes)
    cycle = Cycle(np.zeros(lanes, bool), guess.state.copy(), guess.period.copy(), *blanks)
    first_return = guess.period.copy()
    held = (system.mantissas(guess.state) != 0) | (not system.map.positive)
    live = np.argsort(guess.period, kind="stable")  # lanes with like periods share a strip
    now, previous = take(guess, live), np.full(lanes, np.inf)
    for iteration in range(iterations):
        lap = go_round(driver, system, now)
        matrix, residual, unit = linear_problem(system, now, lap)
        error = np.abs(residual).max(0)
        if iteration == 0:
            cycle.log_orbit_radius[live] = _log_radius(
                matrix, lap.doublings, held.take(live, axis=1)
            )
            cycle.residual[live] = error
        step = _newton_step(system, now.state, matrix, lap.doublings, residual)
        length = np.abs(step).max(0)
        converged = (length < _CONVERGED) | (error < 2e-15)
        if iteration == 0 and head_start is not None:
            now = now._replace(state=head_start[:, live])
            continue
        done = np.flatnonzero(converged)
        where, end = live[done], take(lap._replace(matrix=matrix), done)
        mean = np.clip(end.total / now.period[done], end.low, end.high)
        put(
            (cycle.found, first_return, cycle.state, cycle.matrix, cycle.doublings),
            where,
            (True, end.first_return, now.state.take(done, axis=1), end.matrix, end.doublings),
        )
        put(
            (cycle.mean, cycle.low, cycle.high, cycle.final),
            where,
            (mean, end.low, end.high, system.values(end.marked)),
        )
        # Newton's steps shrink near a cycle. For a dying species the relative step is 1.
        dying = (step < -0.3) & system.map.positive
        hopeful = (length < previous) | (iteration < 3) | dying.any(0)
        if iteration == 0:
            hopeful = np.where(dying, 0, np.abs(step)).max(0) < reach
        going = np.flatnonzero(~converged & hopeful & (length < 2))
        if not len(going):
            break
        live, now, previous = live[going], take(now, going), length[going]
        now = now._replace(
            state=_moved(system, now.state, *(x.take(going, axis=1) for x in (step, unit)))
        )
    cycle.log_radius[:] = cycle.log_inner_radius[:] = _log_radius(cycle.matrix, cycle.doublings)
    part = np.flatnonzero(~held.all(0))
    cycle.log_inner_radius[part] = _log_radius(
        cycle.matrix[..., part], cycle.doublings[part], held[:, part]
    )
    return cycle, first_return


def linear_problem(system: System, guess: Guess, lap: Lap) -> tuple[np.ndarray, ...]:
    unit = units(system, guess.state, guess.scale)
    matrix = lap.matrix * (unit[None] / unit[:, None])
    if system.wide:
        matrix = shifted(
            matrix, (system.exponents(lap.state) - system.exponents(guess.state))[:, None]
        )
    gap = _in_frame_of(system, guess.state, lap.state) - system.mantissas(guess.state)
    return matrix, gap / unit, unit


def _log_radius(matrix: np.ndarray, doublings: np.ndarray, among: Any = None) -> np.ndarray:
    if among is not None and not among.all():
        matrix = np.where(among[None] & among[:, None], matrix, 0)
    return np.log(linear.radius(matrix)) + LN2 * doublings


def _newton_step(
    system: System,
    state: np.ndarray,
    matrix: np.ndarray,
    doublings: np.ndarray,
    residual: np.ndarray,
) -> np.ndarray:
    slope = matrix * np.exp2(np.clip(doublings, -1000, 1000))
    if system.map.positive:
        present = system.mantissas(state) != 0
        slope = np.where(present[None] & present[:, None], slope, 0)
    return np.array(linear.solve(linear.identity(*residual.shape) - slope, residual))


def _moved(system: System, state: np.ndarray, step: np.ndarray, unit: np.ndarray) -> np.ndarray:
    mantissas = system.mantissas(state) + step * unit
    if system.map.positive:
        # A step that removes most of a population is heading for the boundary.
        mantissas[step < -0.9] = 0
    return system.pack(mantissas, system.exponents(state))


def offset(system: System, state: np.ndarray, cycle: Cycle, scale: np.ndarray) -> np.ndarray:
    """A state's displacement from the cycle's point, in `units`."""
    gap = _in_frame_of(system, cycle.state, state) - system.mantissas(cycle.state)
    return gap / units(system, cycle.state, scale)


def distance(system: System, state: np.ndarray, cycle: Cycle, scale: np.ndarray) -> np.ndarray:
    """The same as one number. A species missing from the cycle is judged by its former size."""
    gap = np.abs(offset(system, state, cycle, scale))
    if system.map.positive:
        gap = np.where(system.mantissas(cycle.state) == 0, gap / scale, gap)
    return gap.max(0)


def is_caught(system: System, guess: Guess, cycle: Cycle) -> np.ndarray:
    """Whether the orbit lies where the map is as good as linear, and contracts onto the cycle."""
    radius = np.exp(cycle.log_inner_radius)
    near = distance(system, guess.state, cycle, guess.scale) < 0.01 * (1 - radius)
    alike = np.abs(np.exp(cycle.log_orbit_radius) - radius) < 0.25 * (1 - radius)
    return cycle.found & (cycle.log_inner_radius < -NEUTRAL) & near & alike


def sits_exactly(system: System, guess: Guess, cycle: Cycle, returned: np.ndarray) -> np.ndarray:
    """Whether the orbit is on a cycle that does not attract it. `returned` is bit for bit."""
    neutral = np.abs(cycle.log_inner_radius) <= NEUTRAL
    on_it = cycle.found & (cycle.residual < 1e-13) & (returned | neutral)
    return on_it & np.all(np.atleast_2d(system.exponents(guess.state)) > FLOOR, axis=0)


def is_approaching(
    driver: Driver, system: System, guess: Guess, cycle: Cycle, earlier: np.ndarray, elapsed: int
) -> np.ndarray:
    """Whether a slow orbit closed in on a stable cycle at least half as fast as theory says.

    `earlier` is the state `elapsed` steps before. Distances are taken in the cycle's
    eigenvectors, where a spiral is round.
    """
    result = np.zeros(len(guess.period), bool)
    stable = (
        cycle.found & (cycle.log_inner_radius < -NEUTRAL) & np.isfinite(cycle.matrix).all((0, 1))
    )
    lanes = np.flatnonzero(stable)
    if not len(lanes):
        return result
    guess, cycle = take(guess, lanes), take(cycle, lanes)
    steps = np.full(len(lanes), float(elapsed))
    catch_up = guess._replace(state=earlier[:, lanes], period=cycle.period, remaining=steps)
    states = go_round(driver, system, catch_up).marked, guess.state
    to_modes = np.linalg.pinv(np.linalg.eig(np.moveaxis(cycle.matrix, -1, 0))[1])
    before, after = (
        np.linalg.norm(
            np.einsum("nij,jn->in", to_modes, offset(system, x, cycle, guess.scale)), axis=0
        )
        for x in states
    )
    reach = np.maximum(*(distance(system, x, cycle, guess.scale) for x in states))
    drop, expected = np.log(before / after), -cycle.log_inner_radius * (elapsed // cycle.period)
    # Nonlinear terms make the distance wobble by about its own relative size.
    result[lanes] = (reach < 0.25) & (drop > 0.5 * expected) & (drop > 3 * reach)
    return result
