"""Follow many orbits to their attractors.

During the transient, orbits that are caught by a cycle retire and the rest are repacked. The
rest are measured and classified. An orbit that nears the limits of its arithmetic starts again in
the next one: float32, float64, then a wide exponent.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from jaxhost.algebra.map import Map
from jaxhost.dynamics.orbits import cycles, evidence
from jaxhost.dynamics.orbits import iteration as orbits
from jaxhost.dynamics.orbits.cycles import NEUTRAL, Cycle, Guess
from jaxhost.dynamics.orbits.iteration import Orbit
from jaxhost.dynamics.orbits.window import Window, observe, quarter_ends
from jaxhost.kernels.lanes import Driver, put, take
from jaxhost.kernels.system import FLOOR, Level, System

_DIVERGED_BEYOND = 1e150
_WARM_UP = 64
_SHORT_SEARCH = 64
_NEAR_RETURN = 1e-3
_JUMPS = {"mod", "floor", "select", "call"}


class Attractor(IntEnum):
    EXTINCT = 0
    FIXED_POINT = 1
    PERIODIC = 2
    QUASIPERIODIC = 3
    CHAOTIC = 4
    UNSTABLE_ORBIT = 5
    DIVERGED = 6
    INVALID = 7
    UNRESOLVED = 8


@dataclass(frozen=True)
class Schedule:
    transient: int
    steps: int
    max_period: int = 256
    precision: Level = "float64"
    retire: bool = True

    @property
    def warm_up(self) -> int:
        return min(self.transient, _WARM_UP)

    def checkpoints(self) -> list[int]:
        end, time, times = self.transient - self.warm_up, 128, []
        while self.retire and 1.25 * time < end:
            times.append(time)
            time = time * 3 if time < 200 else time * 2
        return [*times, end]


class Fate(NamedTuple):
    attractor: np.ndarray
    period: np.ndarray
    lyapunov: np.ndarray
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray
    final: np.ndarray
    survives: np.ndarray
    # For further measures: a point of the cycle, or else the state at the start of the warm-up,
    # as mantissas and exponents; and whether the cell needed the wide arithmetic.
    mantissas: np.ndarray
    exponents: np.ndarray
    wide: np.ndarray


class Lanes(NamedTuple):
    cell: np.ndarray
    parameters: np.ndarray
    state: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @property
    def orbit(self) -> Orbit:
        return Orbit(self.state, self.low, self.high)


def _undecided(size: int, count: int) -> Fate:
    mean, low, high, final, mantissas = np.full((5, size, count), np.nan)
    return Fate(
        np.full(count, Attractor.UNRESOLVED, np.int8),
        np.zeros(count, np.int32),
        np.full(count, np.nan),
        mean,
        low,
        high,
        final,
        np.full((size, count), evidence.UNKNOWN, np.int8),
        mantissas,
        np.zeros((size, count)),
        np.zeros(count, bool),
    )


def follow(
    driver: Driver, map: Map, schedule: Schedule, start: np.ndarray, parameters: np.ndarray
) -> Fate:
    """The fate of each orbit. `start` and `parameters` have one column for each."""
    fate = _undecided(*start.shape)
    levels: list[Level] = ["float32", "float64", "wide"]
    cells = np.arange(start.shape[1])
    with np.errstate(all="ignore"):
        for level in levels[levels.index(schedule.precision) :]:
            if len(cells):
                system = System(map, level, map.positive and level != "wide")
                orbit = orbits.begin(system, start.take(cells, axis=1))
                lanes = Lanes(cells, parameters.take(cells, axis=1), *orbit)
                cells = _Pass(driver, system, schedule, fate).run(lanes)
    if not map.positive:
        _recheck_troughs(driver, map, schedule, start, parameters, fate)
    return fate


def _recheck_troughs(
    driver: Driver,
    map: Map,
    schedule: Schedule,
    start: np.ndarray,
    parameters: np.ndarray,
    fate: Fate,
) -> None:
    """Run again as a population where an orbit behaves like one, in troughs or by underflow."""
    landed = (fate.high == 0) & (start > 0) & (fate.attractor == Attractor.UNSTABLE_ORBIT)
    dipped = (fate.low < 1e-30 * fate.high) & (fate.period == 0)
    cells = np.flatnonzero((landed | dipped).any(0) & ((start >= 0) & (fate.low >= 0)).all(0))
    if len(cells):
        again = follow(
            driver, Map(map.outputs, True), schedule, start[:, cells], parameters[:, cells]
        )
        valid = ~np.isin(again.attractor, (Attractor.INVALID, Attractor.EXTINCT))
        again.wide[:] = True  # so that further measures take it as a population too
        put(fate, cells[valid], take(again, valid))


class _Pass:
    """One run in one arithmetic. It writes the fates that it can trust."""

    def __init__(self, driver: Driver, system: System, schedule: Schedule, fate: Fate) -> None:
        self.driver, self.system, self.schedule, self.fate = driver, system, schedule, fate
        self.exact = cycles.exact_system(system)
        self.positive = system.map.positive
        self.deferred: list[np.ndarray] = [np.empty(0, int)]

    def run(self, lanes: Lanes) -> np.ndarray:
        """Returns the cells that need the next arithmetic."""
        schedule, time = self.schedule, 0
        for checkpoint in schedule.checkpoints():
            search = min(schedule.max_period, _SHORT_SEARCH, checkpoint // 8) * schedule.retire
            orbit = orbits.advance(
                self.driver, self.system, lanes.orbit, lanes.parameters, checkpoint - search - time
            )
            near = orbits.seek_return(self.driver, self.system, orbit, lanes.parameters, search)
            lanes, time = Lanes(lanes.cell, lanes.parameters, *near[:3]), checkpoint
            if time:
                going = self.sound(lanes)
                self.retire(lanes, near, going, time)
                lanes = take(lanes, going)
            if not len(lanes.cell):
                break
        else:
            self.measure(lanes)
        return np.concatenate(self.deferred)

    def sound(self, lanes: Lanes, suspect: np.ndarray | bool = False) -> np.ndarray:
        """Which lanes may go on. The others are settled as failures or extinct, or deferred."""
        system, values = self.system, self.system.mantissas(lanes.state)
        huge = (np.maximum(lanes.high, -lanes.low) > _DIVERGED_BEYOND).any(0)
        negative = (lanes.low < 0).any(0) & self.positive
        broken = huge | negative | ~np.isfinite(values).all(0)
        deferred = np.zeros_like(broken)
        if system.level == "float32":
            deferred = broken | suspect
        elif self.positive and not system.wide:
            deferred = (broken | suspect) & ~negative
        failed = broken & ~deferred
        kinds = np.where(huge & ~negative, Attractor.DIVERGED, Attractor.INVALID)
        self.fate.attractor[lanes.cell[failed]] = kinds[failed]
        if not self.positive:
            self.deferred.append(lanes.cell[deferred])
            return ~(failed | deferred)
        deferred |= ((lanes.low < system.smallest) & (lanes.high > 0)).any(0) & ~failed
        gone = (system.values(lanes.state) <= system.smallest).all(0) & (deferred | system.wide)
        extinct = self.extinguish(lanes, gone & ~broken)
        self.deferred.append(lanes.cell[deferred & ~extinct])
        return ~(failed | deferred | extinct)

    def extinguish(self, lanes: Lanes, gone: np.ndarray) -> np.ndarray:
        """An orbit that has underflowed to the origin is extinct if the origin attracts."""
        if not gone.any():
            return gone
        chosen = take(lanes, gone)
        count = len(chosen.cell)
        origin = self.exact.pack(np.zeros_like(chosen.low))
        ones = np.ones(count)
        guess = Guess(origin, chosen.parameters, ones, np.ones_like(chosen.low), ones)
        cycle = cycles.refine(self.driver, self.exact, guess, 1)
        stable = cycle.found & (cycle.log_radius < -NEUTRAL)
        self.record_cycles(chosen.cell[stable], take(cycle, stable))
        result = gone.copy()
        result[gone] = stable
        return result

    def retire(self, lanes: Lanes, near: orbits.Return, going: np.ndarray, time: int) -> None:
        """Clear `going` where the rest of the run is known without taking it."""
        trusted = ~self.system.rounded_away(lanes.state)
        remaining = self.schedule.transient + self.schedule.steps - time
        # A Newton iteration costs some 200 steps, so early on it pays to wait until one will do.
        early = time < 500 and time < self.schedule.checkpoints()[-1]
        limit = 1e4 * np.finfo(self.system.dtype).eps if early else 0.1 * _NEAR_RETURN
        index = np.flatnonzero(going & trusted & (near.distance < limit))
        chosen = take(lanes, index)
        guess = self.guess(chosen, near.lag[index], remaining)
        cycle = cycles.refine(self.driver, self.exact, guess, 5, reach=0.02)
        gap = cycles.distance(self.exact, guess.state, cycle, guess.scale)
        gap_at_end = gap * np.exp(cycle.log_inner_radius * (remaining // cycle.period + 1e-9))
        done = cycles.is_caught(self.exact, guess, cycle) & (gap_at_end < 1e-12)
        done |= cycles.sits_exactly(self.exact, guess, cycle, near.distance[index] == 0)
        self.record_cycles(chosen.cell[done], take(cycle, done))
        going[index[done]] = False

    def guess(self, lanes: Lanes, period: np.ndarray, remaining: int) -> Guess:
        steps = np.full(len(period), float(remaining))
        return Guess(
            self.unlifted(lanes.state),
            lanes.parameters,
            period,
            orbits.scale_of(lanes.orbit),
            steps,
        )

    def unlifted(self, state: np.ndarray) -> np.ndarray:
        """For refining a cycle, a lifted mantissa is as good as the still smaller true value."""
        return state if self.system.wide else self.system.mantissas(state)

    def record_cycles(self, cells: np.ndarray, cycle: Cycle) -> None:
        mantissas = self.exact.mantissas(cycle.state)
        alive = (cycle.high > 0) | ((mantissas > 0) & (self.exact.exponents(cycle.state) > FLOOR))
        kind = np.where(cycle.period == 1, Attractor.FIXED_POINT, Attractor.PERIODIC)
        kind[~alive.any(0) & self.positive] = Attractor.EXTINCT
        kind[cycle.log_radius > NEUTRAL] = Attractor.UNSTABLE_ORBIT
        exponent = cycle.log_radius / cycle.period
        statistics = cycle.mean, cycle.low, cycle.high, cycle.final
        point = mantissas, self.exact.exponents(cycle.state), self.system.wide
        put(self.fate, cells, (kind, cycle.period, exponent, *statistics, alive, *point))

    def measure(self, lanes: Lanes) -> None:
        system, schedule, fate = self.system, self.schedule, self.fate
        span = schedule.warm_up, schedule.steps
        window = observe(self.driver, system, lanes.orbit, lanes.parameters, *span)
        sound = self.sound(Lanes(lanes.cell, lanes.parameters, *window.orbit), window.lost)
        lanes, window = take(lanes, sound), take(window, sound)
        cells, inner = lanes.cell, window
        missing = np.flatnonzero((window.logs == -np.inf).all(0).any(0) & self.positive)
        if len(missing):
            # The class belongs to the species present; only the exponent counts invaders.
            part, inner = take(lanes, missing), take(window, np.arange(len(cells)))
            alone = observe(self.driver, system, part.orbit, part.parameters, *span, invaders=False)
            put(inner, missing, alone)
        survives, waiting = evidence.survival(window)
        if not self.positive:
            survives[:], waiting[:] = evidence.SURVIVES, False
        doubted = system.rounded_away(window.state)
        survives[(survives == evidence.DIES) & doubted] = evidence.UNKNOWN
        clear = (survives != evidence.UNKNOWN).all(0) & ~waiting & ~doubted
        chaotic = clear & evidence.looks_chaotic(inner, schedule.steps)
        # A continuous map of an interval has no invariant circle.
        counted = survives == evidence.SURVIVES
        circles = (counted.sum(0) > 1) | bool(system.map.operations & _JUMPS)
        calm = clear & circles & evidence.looks_quasiperiodic(inner, schedule.steps, counted)
        fate.attractor[cells[chaotic]] = Attractor.CHAOTIC
        fate.attractor[cells[calm]] = Attractor.QUASIPERIODIC
        plain = window.growth.sum(0) / schedule.steps
        fate.lyapunov[cells] = np.where(
            evidence.is_regular(plain, schedule.steps), window.weighted, plain
        )
        statistics = window.mean, window.low.min(0), window.high.max(0), system.values(window.state)
        put((fate.mean, fate.low, fate.high, fate.final), cells, statistics)
        fate.wide[cells] = (
            system.wide | (window.overall_low < system.lifted_below).any(0) & system.lifts
        )
        fate.survives[:, cells] = survives
        fate.mantissas[:, cells] = system.mantissas(lanes.state)
        fate.exponents[:, cells] = system.exponents(lanes.state)
        ended = Lanes(cells, lanes.parameters, *window.orbit)
        settling = calm & evidence.may_be_settling(inner, schedule.steps)
        doubtful = settling | ~(calm | chaotic) | (chaotic & (inner.growth[3] <= 0))
        self.find_late_cycles(take(ended, ~doubted), take(inner, ~doubted), doubtful[~doubted])
        if system.lifts:  # a cycle through a deep trough can be refined only in wide numbers
            deep = (counted & (window.low.min(0) < 1e-100)).any(0) & clear
            self.deferred.append(cells[deep & (fate.attractor[cells] == Attractor.UNRESOLVED)])

    def find_late_cycles(self, lanes: Lanes, window: Window, doubtful: np.ndarray) -> None:
        """Look for a cycle at the end of the run, harder where the window left doubt."""
        longest = self.schedule.max_period
        near = self.seek_return(lanes, min(longest, _SHORT_SEARCH))
        left = doubtful | (near.distance < 0.1 * _NEAR_RETURN)
        lanes, window, near = take(lanes, left), take(window, left), take(near, left)
        left = self.confirm(lanes, window, near.lag, near.distance, 12)
        lanes, window, lag = take(lanes, left), take(window, left), near.lag[left]
        # A slow spiral nearly returns only after many turns, if at all.
        left = self.confirm(lanes, window, np.ones_like(lag), np.full_like(lag, 0.01), 30)
        lanes, window, lag = take(lanes, left), take(window, left), lag[left]
        near = self.seek_return(lanes, longest, relative=self.positive)
        self.confirm(
            lanes,
            window,
            near.lag,
            np.where((near.lag == lag) | (near.distance > _NEAR_RETURN), 1, near.distance),
            6,
        )

    def seek_return(self, lanes: Lanes, steps: int, relative: bool = False) -> orbits.Return:
        persists = relative & (self.fate.survives[:, lanes.cell] == evidence.SURVIVES)
        return orbits.seek_return(
            self.driver, self.system, lanes.orbit, lanes.parameters, steps, persists
        )

    def confirm(
        self,
        lanes: Lanes,
        window: Window,
        period: np.ndarray,
        distance: np.ndarray,
        iterations: int,
    ) -> np.ndarray:
        """Try each period whose return is near enough. Returns the lanes that are still open."""
        index, steps = np.flatnonzero(distance < 0.03), self.schedule.steps
        chosen = take(lanes, index)
        guess = self.guess(chosen, period[index], 0)
        cycle = cycles.refine(self.driver, self.exact, guess, iterations)
        done = cycles.is_caught(self.exact, guess, cycle)
        done |= cycles.sits_exactly(self.exact, guess, cycle, distance[index] == 0)
        slow = cycle._replace(found=cycle.found & ~done & (window.growth[2:, index].sum(0) < 2))
        elapsed = steps - quarter_ends(steps)[2]
        done |= cycles.is_approaching(
            self.driver, self.exact, guess, slow, self.unlifted(window.middle[:, index]), elapsed
        )
        reached = cycle._replace(final=self.system.values(chosen.state))
        self.record_cycles(chosen.cell[done], take(reached, done))
        # Circling a cycle that attracts too weakly to see is no proof of a torus.
        weak = np.abs(cycle.log_inner_radius + NEUTRAL) * steps < 4 * cycle.period
        beside = cycles.distance(self.exact, guess.state, cycle, guess.scale) < 0.25
        unsure = chosen.cell[
            cycle.found & ~done & weak & beside & (cycle.log_inner_radius < NEUTRAL)
        ]
        self.fate.attractor[unsure] = Attractor.UNRESOLVED
        still_open = np.ones(len(lanes.cell), bool)
        still_open[index[done]] = False
        return still_open
