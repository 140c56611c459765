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
from jaxhost.algebra.operations import Op, Trait, having

_PIECEWISE = having(Trait.PIECEWISE)
_SINGULAR = having(Trait.SINGULAR)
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
    suspects = [node for node in nodes if node.states and node.op in (Op.ADD, Op.SUB, Op.LOG)]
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
            vanishes = node.op == Op.POW and base[node.args[0]] is ZERO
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
    repaired = apply(Op.LOG1P if node.op == Op.LOG else node.op, *changes)
    if (node.op == Op.LOG or ZERO in changes) and not operations & _SINGULAR:
        return repaired
    # Far from zero it is the changes that cancel, as in exp(-y) - exp(-2y), and at some
    # parameters they are undefined. The form as written is kept for both.
    size = apply(Op.ABS, changes[-1] if changes[0] is ZERO else changes[0])
    return apply(Op.SELECT, apply(Op.LT, size, apply(Op.ABS, node.args[0])), repaired, node)


def _change(node: Node, base: dict[Node, Node], change: dict[Node, Node]) -> Node:
    a, b = node.args[0], node.args[-1]
    da, db, a0 = change[a], change[b], base[a]
    match node.op:
        case Op.ADD | Op.SUB | Op.NEG:
            return apply(node.op, *(change[arg] for arg in node.args))
        case Op.MUL:
            return da * b + a0 * db
        case Op.DIV:
            return (da - base[node] * db) / b
        case Op.EXP | Op.EXPM1:
            return apply(Op.EXP, a0) * apply(Op.EXPM1, da)
        case Op.LOG:
            return apply(Op.LOG1P, da / a0)
        case Op.LOG1P:
            return apply(Op.LOG1P, da / (1 + a0))
        case Op.SQRT:
            return da / (node + base[node])
        case Op.POW if a0 is not ZERO:
            return base[node] * apply(
                Op.EXPM1, b * apply(Op.LOG1P, da / a0) + db * apply(Op.LOG, a0)
            )
        case Op.COS:
            return -2 * apply(Op.SIN, a0 + da / 2) * apply(Op.SIN, da / 2)
        case Op.COSH:
            return 2 * apply(Op.SINH, a0 + da / 2) * apply(Op.SINH, da / 2)
    return node - base[node]
