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


def without_cancellation(outputs: Sequence[Node], dimension: int, parameters: int) -> list[Node]:
    if len(ordered(outputs)) > _LARGEST_CHECKED:
        return list(outputs)
    # Terms that cancel at several arbitrary points cancel everywhere.
    random = np.random.default_rng(0)
    samples = random.uniform(0.2, 0.9, (dimension, 4)), random.uniform(0.2, 0.9, (parameters, 4))
    new: dict[Node, Node] = {}
    for node in ordered(outputs):
        rebuilt = rebuild(node, [new[arg] for arg in node.args])
        new[node] = _repaired(rebuilt, samples) if rebuilt.states else rebuilt
    return [new[node] for node in outputs]


def _repaired(node: Node, samples: tuple[np.ndarray, np.ndarray]) -> Node:
    if node.op not in ("add", "sub", "log"):
        return node
    for absent in _candidate_sets(node.states):
        zeroed = samples[0].copy()
        zeroed[list(absent)] = 0
        value, first = Program([node, node.args[0]]).on_host(zeroed, samples[1])
        if node.op == "log":
            if np.all(np.abs(value) < 1e-14):
                return apply("log1p", _changes(node.args, absent)[0])
        elif np.all(np.abs(value) < 1e-14 * np.abs(first)):
            da, db = _changes(node.args, absent)
            repaired = apply(node.op, da, db)
            if ZERO in (da, db):
                return repaired
            # Far from zero it is the changes that cancel, as in exp(-y) - exp(-2y).
            smaller = apply("lt", apply("abs", da), apply("abs", node.args[0]))
            return apply("select", smaller, repaired, node)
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
