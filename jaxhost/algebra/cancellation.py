"""Remove the cancellation that turns a rare population into none.

`1 - exp(-y)` is exactly 0 in floating point once y < 1e-16, and so are `x - x*exp(-y)` and
`1 - (1 + y/k)^-k`. They share one form: a sum whose terms cancel when some states are 0. Each term
is split into its value there and its change from there, the values are dropped, and the changes
are computed by rules that subtract nothing large.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from jaxhost.algebra.graph import (
    CONDITIONS,
    ZERO,
    Node,
    Program,
    apply,
    ordered,
    rebuild,
    state,
)

_PIECEWISE = {"min", "max", "select", "abs", "floor", "mod", "call"}
_SINGULAR = {"div", "log", "log1p", "pow", "sqrt"}
_PLAIN_SAMPLES = 4

States = frozenset[int]


def without_cancellation(outputs: Sequence[Node], parameters: int, positive: bool) -> list[Node]:
    nodes = ordered(outputs)
    cancelling = _cancelling(nodes, len(outputs), parameters, positive)
    new: dict[Node, Node] = {}
    for node in nodes:
        new[node] = rebuild(node, [new[arg] for arg in node.args])
        if node in cancelling and new[node].op == node.op:
            new[node] = _repaired(new[node], cancelling[node])
    return [new[node] for node in outputs]


def _cancelling(
    nodes: list[Node], size: int, parameters: int, positive: bool
) -> dict[Node, States]:
    """The sums and logarithms that vanish when some states are 0, each with the fewest such."""
    # Smooth terms that cancel at arbitrary points, of either sign, cancel everywhere.
    random = np.random.default_rng(0)
    states, values = (
        np.hstack(
            [random.uniform(0.2, 0.9, (rows, _PLAIN_SAMPLES)), random.normal(0, 2, (rows, 60))]
        )
        for rows in (size, parameters)
    )
    suspects = [node for node in nodes if node.states and node.op in ("add", "sub", "log")]
    small = (
        subset for k in range(1, 4 if size <= 8 else 2) for subset in combinations(range(size), k)
    )
    found: dict[Node, States] = {}
    for absent in map(frozenset, [*small, range(size)]):
        base = _bases(nodes, absent)
        tried = [node for node in suspects if node not in found and node.states & absent]
        program = Program(base[part] for node in tried for part in (node, node.args[0]))
        results = np.abs(program.on_host(np.abs(states) if positive else states, values))
        for node, value, first in zip(tried, results[::2], results[1::2]):
            # Where the terms are undefined, as for some signs, nothing is learnt.
            if (value < 1e-14 * first)[:_PLAIN_SAMPLES].all() and not (value > 1e-10 * first).any():
                found[node] = absent
    return found


def _bases(nodes: list[Node], absent: States) -> dict[Node, Node]:
    """Each node where the `absent` states are 0. Any power of 0 is taken to be 0."""
    base = {state(index): ZERO for index in absent}
    for node in nodes:
        if node.states.isdisjoint(absent):
            base[node] = node
        elif node.args:
            vanishes = node.op == "pow" and base[node.args[0]] is ZERO
            base[node] = ZERO if vanishes else rebuild(node, [base[arg] for arg in node.args])
    return base


def _repaired(node: Node, absent: States) -> Node:
    nodes = ordered(node.args)
    base = _bases(nodes, absent)
    operations = {part.op for part in ordered(base[arg] for arg in node.args)}
    if operations & _PIECEWISE:  # the samples may all have fallen on one piece
        return node
    change: dict[Node, Node] = {}
    for part in nodes:
        if base[part] is part or part.op in CONDITIONS:
            change[part] = ZERO
        else:
            change[part] = part if base[part] is ZERO else _change(part, base, change)
    changes = [change[arg] for arg in node.args]
    repaired = apply("log1p" if node.op == "log" else node.op, *changes)
    if (node.op == "log" or ZERO in changes) and not operations & _SINGULAR:
        return repaired
    # Far from zero it is the changes that cancel, as in exp(-y) - exp(-2y), and at some
    # parameters they are undefined. The form as written is kept for both.
    size = apply("abs", changes[-1] if changes[0] is ZERO else changes[0])
    return apply("select", apply("lt", size, apply("abs", node.args[0])), repaired, node)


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
