"""Follow many paths at once, by pseudo-arclength continuation.

A path is a branch along one parameter, or a bifurcation curve over two.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxhost.dynamics.bifurcations import matrices, paths
from jaxhost.dynamics.bifurcations.conditions import Condition, Singularity, line_walls
from jaxhost.dynamics.bifurcations.cycles import Cycles, Family, joined
from jaxhost.dynamics.bifurcations.tolerances import SOLVING, STEPPING

_FREE_LANES = 8  # so few cost no more than one, since the time goes on calling NumPy
_CLEAR = 30  # a seed must be this many times faster than a standstill, to be on the path proper


def followed(
    condition: Condition,
    seeds: Cycles,
    known: Cycles,
    spacing: float,
    most: int,
    check: Callable[[], None],
) -> Cycles:
    """The path through each seed, once, unless it is `known`. Earlier seeds are taken first.

    No further seeds are taken for a set of species on a line once it has `most` new paths.
    `check` is called at every step, and raises if the work is to stop.
    """
    family = condition.family
    seeds = seeds.at(~paths.covered(family, known, seeds))
    seeds = _headed(condition, seeds)
    found, at_once = family.none(), 1
    while seeds.lanes:
        groups = paths.groups(seeds)
        at_once = max(at_once, _FREE_LANES // (groups.max() + 1))
        chosen = paths.leading(groups, min(at_once, most))
        new = _filled(condition, _traced(condition, seeds.at(chosen), check), spacing)
        new = paths.distinct(family, new, paths.chained([known, found]))
        found = paths.chained([found, new])
        seeds = seeds.at(~chosen)
        seeds = seeds.at(~paths.covered(family, new, seeds))
        both = paths.groups(joined([seeds, found.at(paths.starts(found))]))
        counts = np.bincount(both[seeds.lanes :], minlength=len(both))
        seeds, at_once = seeds.at(counts[both[: seeds.lanes]] < most), 2 * at_once
    return found


def _headed(condition: Condition, seeds: Cycles) -> Cycles:
    """Those seeds that lie on one definite path, with its tangent."""
    family = condition.family
    # A wall of no special direction crosses every path.
    across = np.cos(np.arange(1, len(family.natural) + 1) ** 2)
    across[: family.size] *= 0.1
    solved = condition.solve(seeds, np.tile(across, (seeds.lanes, 1)), reach=STEPPING.first)
    seeds = solved.cycles.at(solved.isolated)
    moving = _pace(family, seeds.tangent) > _CLEAR * STEPPING.standstill
    return seeds.at(moving & condition.holds(seeds))


def _pace(family: Family, move: np.ndarray) -> np.ndarray:
    """How far the parameters move for a unit of the fastest state."""
    states = np.abs(family.coordinates(move)).max((1, 2))
    return np.abs(family.fractions(move)).max(1) / states


def _traced(condition: Condition, seeds: Cycles, check: Callable[[], None]) -> Cycles:
    """Coarse paths, both ways from each seed."""
    count = seeds.lanes
    both = joined([seeds, seeds._replace(tangent=-seeds.tangent)])
    steps, closed = _onwards(condition, both._replace(path=np.arange(2 * count)), check)
    points = joined(steps)
    order = np.repeat(np.arange(len(steps)), [step.lanes for step in steps])
    backward, path = points.path >= count, points.path % count
    points = points._replace(path=path, tangent=points.tangent * np.where(backward, -1, 1)[:, None])
    kept = np.flatnonzero(~backward | ((order > 0) & ~closed[path]))
    return points.at(kept[np.lexsort((np.where(backward, -order, order)[kept], path[kept]))])


def _onwards(
    condition: Condition, seeds: Cycles, check: Callable[[], None]
) -> tuple[list[Cycles], np.ndarray]:
    """The points of each step, and which paths came back to their seed."""
    family, now, steps = condition.family, seeds, [seeds]
    lengths, closed = np.full(seeds.lanes, STEPPING.first), np.zeros(seeds.lanes, bool)
    setbacks, handedness = np.zeros(seeds.lanes), _handedness(condition, seeds)
    for _ in range(STEPPING.most_steps):
        check()
        aim = _aimed(family, now, np.minimum(lengths, _longest_step(family, now)))
        going = aim.length > STEPPING.shortest
        now, aim = now.at(going), _Aim(*(field[going] for field in aim))
        if not now.lanes:
            break
        new, good, _ = condition.solve(
            now.moved(aim.length[:, None] * now.tangent),
            aim.wall,
            reach=STEPPING.stray * aim.length + SOLVING.edge,
            iterations=STEPPING.corrections,
            tolerance=SOLVING.rough_step,
        )
        turn = np.arccos(np.minimum(matrices.dot(new.tangent, now.tangent), 1))
        good &= turn < STEPPING.sharpest_turn
        good &= family.in_window(new)
        hands = _handedness(condition, new)
        doubtful = good & (hands != handedness[now.path]) & (aim.length > STEPPING.narrowest_gap)
        if doubtful.any():
            good[doubtful] = _crosses(family, now.at(doubtful), new.at(doubtful))
        handedness[now.path[good]] = hands[good]
        home, back = _returned(family, seeds.at(now.path), now, new)
        home &= good
        new.put(home, back.at(home))
        closed[now.path[home]] = True
        steps.append(new.at(good))
        ended = good & (home | aim.lands | ~condition.holds(new) | _stopped(family, now, new))
        ended |= ~good & _is_crawling(family, now, setbacks[now.path])
        change = np.where(good, -STEPPING.forgiveness, 1)
        setbacks[now.path] = np.maximum(setbacks[now.path] + change, 0)
        growth = np.where(good, np.clip(STEPPING.usual_turn / turn, 0.5, 2.5), 0.3)
        now = now.copy()
        now.put(good, new.at(good))
        now, lengths = now.at(~ended), (aim.length * growth)[~ended]
    return steps, closed


def _handedness(condition: Condition, points: Cycles) -> np.ndarray:
    """A sign that changes along a branch only where it crosses another, or jumps to another."""
    if condition.singularity != Singularity.NONE:
        return np.ones(points.lanes)
    family, turn = condition.family, condition.family.turn(points)
    rows = [family.closure(turn, 1.0), line_walls(family, points), points.tangent[:, None]]
    return np.linalg.slogdet(np.concatenate(rows, axis=1)).sign


def _crosses(family: Family, first: Cycles, second: Cycles) -> np.ndarray:
    """Whether two branches truly cross between these points."""
    chord = second.unknowns - first.unknowns
    crossing = Condition(family=family, singularity=Singularity.CROSSING)
    return crossing.solve(first.moved(chord / 2), reach=np.linalg.norm(chord, axis=1)).good


def _longest_step(family: Family, now: Cycles) -> np.ndarray:
    speeds = family.coordinates(now.tangent)
    depth = np.where(family.plane.wraps, 0, np.abs(family.coordinates(now.unknowns)))
    allowed = STEPPING.longest_in_state + STEPPING.growth_with_depth * depth
    limits = [
        STEPPING.longest / np.abs(family.fractions(now.tangent)).max(1),
        (allowed / np.abs(speeds)).min((1, 2)),
    ]
    for lag in family.shorter_periods:  # past a collapse the path would only retrace itself
        closing = np.abs(family.delayed(speeds, lag) - speeds).max((1, 2))
        limits.append(STEPPING.towards_collapse * family.lagged(now, lag) / closing)
    return np.min(limits, axis=0)


class _Aim(NamedTuple):
    length: np.ndarray  # of the step along the tangent
    wall: np.ndarray  # the normal of the plane in which it is corrected
    lands: np.ndarray  # it ends on the window's edge, beyond which the map may not be defined


def _aimed(family: Family, now: Cycles, lengths: np.ndarray) -> _Aim:
    fractions, speeds = family.fractions(now.unknowns), family.fractions(now.tangent)
    leaves = np.abs(fractions + lengths[:, None] * speeds - 0.5) > 0.5 + SOLVING.edge
    to_edge = np.where(leaves, ((speeds > 0) - fractions) / speeds, np.inf)
    axis, lands = family.size + to_edge.argmin(1), leaves.any(1)
    edge = np.eye(len(family.natural))[axis] * np.sign(now.tangent)
    return _Aim(
        length=np.minimum(lengths, to_edge.min(1)),
        wall=np.where(lands[:, None], edge, now.tangent),
        lands=lands,
    )


def _stopped(family: Family, now: Cycles, new: Cycles) -> np.ndarray:
    move = new.unknowns - now.unknowns
    far = np.abs(family.coordinates(new.unknowns)).max((1, 2)) > STEPPING.farthest
    noticeable = np.abs(family.coordinates(move)).max((1, 2)) > STEPPING.noticeable_move
    return far | (noticeable & (_pace(family, move) < STEPPING.standstill))


def _is_crawling(family: Family, now: Cycles, setbacks: np.ndarray) -> np.ndarray:
    """Whether steps fail because rounding has overtaken the equations, not for a sharp bend."""
    far_out = np.abs(family.coordinates(now.unknowns)).max((1, 2)) > STEPPING.far_out
    nearly_still = _pace(family, now.tangent) < _CLEAR * STEPPING.standstill
    return (setbacks > STEPPING.most_setbacks) | (far_out & nearly_still)


def _returned(family: Family, seeds: Cycles, now: Cycles, new: Cycles) -> tuple[np.ndarray, Cycles]:
    """Whether each step passed its seed, begun at any of its points, and that seed."""
    chord = new.unknowns - now.unknowns
    squared = matrices.dot(chord, chord)
    home, back = np.zeros(now.lanes, bool), new.copy()
    away = family.fractions(seeds.unknowns - now.unknowns)
    near = matrices.dot(away, away) < 2 * squared
    near &= matrices.dot(away, away) > 0  # else it has only just left
    for rotation in range(family.period) if near.any() else ():
        seed = family.rotated(seeds, rotation)
        moves = family.shortest(family.coordinates(seed.unknowns - now.unknowns), now)
        offset = family.vector(moves, away)
        along = matrices.dot(offset, chord) / squared
        aside = np.linalg.norm(offset - along[:, None] * chord, axis=1)
        passed = near & (along > STEPPING.on_path_at_least) & (along <= 1)
        passed &= aside < STEPPING.sharpest_turn / 6 * np.sqrt(squared)
        passed &= matrices.dot(seed.tangent, new.tangent) > np.cos(STEPPING.sharpest_turn)
        back.unknowns[passed], back.tangent[passed] = (
            (now.unknowns + offset)[passed],
            seed.tangent[passed],
        )
        home |= passed
    return home, back


def between(
    condition: Condition, first: Cycles, second: Cycles, share: np.ndarray
) -> tuple[Cycles, np.ndarray]:
    """The point of the path that is `share` of the way between two, and whether it was found."""
    chord = second.unknowns - first.unknowns
    length, s = np.linalg.norm(chord, axis=1, keepdims=True), share[:, None]
    # Hermite's cubic is so near the path that Newton's method stays on it, even at a crossing.
    bow = (1 - s) * (length * first.tangent - chord) - s * (length * second.tangent - chord)
    guess = first.moved(s * chord + s * (1 - s) * bow)
    guess = guess._replace(versine=first.versine + share * (second.versine - first.versine))
    reach = STEPPING.stray * length[:, 0] + SOLVING.edge
    found, good, _ = condition.solve(guess, chord / length, reach=reach, iterations=10)
    # Where branches cross the equations give no tangent, but the neighbours do.
    usual = matrices.unit((1 - s) * first.tangent + s * second.tangent)
    wild = ~(matrices.dot(found.tangent, usual) > np.cos(STEPPING.sharpest_turn))
    found.tangent[wild] = usual[wild]
    return found, good


def divided(condition: Condition, points: Cycles, pieces: np.ndarray) -> tuple[Cycles, np.ndarray]:
    """The points that cut the segment after each point into `pieces`, and where they belong."""
    added = np.where(paths.ends(points), 0, pieces - 1)
    first = np.repeat(np.arange(points.lanes), added)
    share = (np.arange(len(first)) - (np.cumsum(added) - added)[first] + 1) / pieces[first]
    new, good = between(condition, points.at(first), points.at(first + 1), share)
    return new.at(good), first[good] + 1


def inserted(points: Cycles, places: np.ndarray, new: Cycles) -> Cycles:
    return Cycles(*(np.insert(old, places, more, axis=0) for old, more in zip(points, new)))


def _filled(condition: Condition, coarse: Cycles, spacing: float) -> Cycles:
    """Paths with every point solved in full, and close enough to draw and to search."""
    family = condition.family
    # A point on the window's edge is to stay there.
    on_edge = np.abs(np.abs(family.fractions(coarse.unknowns) - 0.5) - 0.5) < SOLVING.edge
    on_edge &= np.abs(family.fractions(coarse.tangent)) > STEPPING.standstill
    edge = np.eye(len(family.natural))[family.size + on_edge.argmax(1)]
    wall = np.where(on_edge.any(1, keepdims=True), edge, coarse.tangent)
    exact, good, _ = condition.solve(coarse, wall, reach=STEPPING.first, iterations=10)
    points = paths.without_lone(exact._replace(tangent=coarse.tangent).at(good))
    after = points.at(np.minimum(np.arange(points.lanes) + 1, points.lanes - 1))
    moves = np.linalg.norm(family.fractions(after.unknowns - points.unknowns), axis=1)
    turns = np.arccos(np.clip(matrices.dot(after.tangent, points.tangent), -1, 1))
    pieces = np.ceil(np.maximum(moves / spacing, turns / STEPPING.filled_turn)).astype(int)
    new, places = divided(condition, points, np.maximum(pieces, 1))
    return inserted(points, places, new)
