"""Remove the cancellation that turns a rare population into none.

`1 - exp(-y)` is exactly 0 in floating point once y < 1e-16, and so are `x - x*exp(-y)` and
`1 - (1 + y/k)^-k`. They share one form: a sum whose terms cancel when some states are 0. Each term
is split into its value there and its change from there, the values are dropped, and the changes
are computed by rules that subtract nothing large.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from jaxhost.models.graph import (
    CONDITIONS,
    ZERO,
    Node,
    Program,
    apply,
    ordered,
    rebuild,
    state,
    substitute,
)

_LARGEST_CHECKED = 5000  # nodes; the search is quadratic at worst
_PIECEWISE = {"min", "max", "select", "abs", "floor", "mod", "call"}
_SINGULAR = {"div", "log", "log1p", "pow", "sqrt"}
_PLAIN_SAMPLES = 4

Samples = tuple[np.ndarray, np.ndarray]


def without_cancellation(outputs: Sequence[Node], parameters: int, positive: bool) -> list[Node]:
    if len(ordered(outputs)) > _LARGEST_CHECKED:
        return list(outputs)
    # Smooth terms that cancel at arbitrary points, of either sign, cancel everywhere.
    random = np.random.default_rng(0)
    states, values = (
        np.hstack(
            [random.uniform(0.2, 0.9, (rows, _PLAIN_SAMPLES)), random.normal(0, 2, (rows, 60))]
        )
        for rows in (len(outputs), parameters)
    )
    samples = np.abs(states) if positive else states, values
    new: dict[Node, Node] = {}
    for node in ordered(outputs):
        rebuilt = rebuild(node, [new[arg] for arg in node.args])
        new[node] = _repaired(rebuilt, samples) if rebuilt.states else rebuilt
    return [new[node] for node in outputs]


def _cancels(program: Program, absent: tuple[int, ...], samples: Samples) -> bool:
    zeroed = samples[0].copy()
    zeroed[list(absent)] = 0
    value, first = np.abs(program.on_host(zeroed, samples[1]))
    # Where the terms are undefined, as for some signs, nothing is learnt.
    vanishes = (value < 1e-14 * first)[:_PLAIN_SAMPLES].all()
    return bool(vanishes and not (value > 1e-10 * first).any())


def _repaired(node: Node, samples: Samples) -> Node:
    if node.op not in ("add", "sub", "log"):
        return node
    program = Program([node, node.args[0]])
    for absent in _candidate_sets(node.states):
        if not _cancels(program, absent, samples):
            continue
        bases = substitute(node.args, {state(index): ZERO for index in absent})
        operations = {part.op for part in ordered(bases)}
        if operations & _PIECEWISE:  # the samples may all have fallen on one piece
            continue
        changes = _changes(node.args, absent)
        repaired = apply("log1p" if node.op == "log" else node.op, *changes)
        if (node.op == "log" or ZERO in changes) and not operations & _SINGULAR:
            return repaired
        # Far from zero it is the changes that cancel, as in exp(-y) - exp(-2y), and at some
        # parameters they are undefined. The form as written is kept for both.
        size = apply("abs", changes[-1] if changes[0] is ZERO else changes[0])
        return apply("select", apply("lt", size, apply("abs", node.args[0])), repaired, node)
    return node


def _candidate_sets(states: frozenset[int]) -> list[tuple[int, ...]]:
    present = sorted(states)
    sizes = range(1, len(present) + 1) if len(present) <= 4 else (1, 2, len(present))
    return [subset for size in sizes for subset in combinations(present, size)]


def _changes(outputs: Sequence[Node], absent: tuple[int, ...]) -> list[Node]:
    """Each output minus its value where the `absent` states are 0."""
    nodes = ordered(outputs)
    base = dict(zip(nodes, substitute(nodes, {state(index): ZERO for index in absent})))
    change: dict[Node, Node] = {}
    for node in nodes:
        if node.states.isdisjoint(absent) or node.op in CONDITIONS:
            change[node] = ZERO
        elif base[node] is ZERO:
            change[node] = node
        else:
            change[node] = _change(node, base, change)
    return [change[node] for node in outputs]


def _change(node: Node, base: dict[Node, Node], change: dict[Node, Node]) -> Node:
    a, b = node.args[0], node.args[-1]
    da, db, a0 = change[a], change[b], base[a]
    match node.op:
        case "add" | "sub" | "neg":
            return apply(node.op, *(change[arg] for arg in node.args))
        case "mul":
            return da * b + a0 * db
        case "div":
            return (da - base[node] * db) / b
        case "exp" | "expm1":
            return apply("exp", a0) * apply("expm1", da)
        case "log":
            return apply("log1p", da / a0)
        case "log1p":
            return apply("log1p", da / (1 + a0))
        case "sqrt":
            return da / (node + base[node])
        case "pow" if a0 is not ZERO:
            return base[node] * apply("expm1", b * apply("log1p", da / a0) + db * apply("log", a0))
        case "cos":
            return -2 * apply("sin", a0 + da / 2) * apply("sin", da / 2)
        case "cosh":
            return 2 * apply("sinh", a0 + da / 2) * apply("sinh", da / 2)
    return node - base[node]
