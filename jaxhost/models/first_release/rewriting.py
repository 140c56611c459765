"""How version 0.1.0 removed cancellation: it dropped whatever vanished in its samples."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from jaxhost.algebra.changes import Split
from jaxhost.algebra.expansion import Expansion
from jaxhost.algebra.graph import (
    CONDITIONS,
    ONE,
    ZERO,
    Node,
    Program,
    apply,
    ordered,
    rebuild,
    state,
)
from jaxhost.algebra.operations import Op

_PIECEWISE = {Op.MIN, Op.MAX, Op.SELECT, Op.ABS, Op.FLOOR, Op.MOD, Op.CALL}
_SINGULAR = {Op.DIV, Op.LOG, Op.LOG1P, Op.POW, Op.SQRT}
_PLAIN_SAMPLES = 4

States = frozenset[int]


def rewritten(outputs: Sequence[Node], parameters: int, positive: bool) -> tuple[list[Node], bool]:
    """The new outputs, and whether all that was dropped can be proven to be 0."""
    nodes = ordered(outputs)
    cancelling = _cancelling(nodes, len(outputs), parameters, positive)
    new: dict[Node, Node] = {}
    is_proven = True
    for node in nodes:
        new[node] = written = rebuild(node, [new[arg] for arg in node.args])
        if node in cancelling and written.op == node.op:
            new[node] = _repaired(written, cancelling[node])
            if new[node] is not written:
                forms = (node, written)
                is_proven &= any(_cancels(form, cancelling[node], positive) for form in forms)
    return [new[node] for node in outputs], is_proven


def _cancels(node: Node, absent: States, positive: bool) -> bool:
    split = Split(absent)
    split.base(node)
    expansion = Expansion(split.bases, positive=positive)
    if node.op is Op.LOG:
        return expansion.proves_equal(node.args[0], ONE)
    return expansion.proves_equal(*node.args, opposite=node.op is Op.ADD)


def _cancelling(
    nodes: list[Node], size: int, parameters: int, positive: bool
) -> dict[Node, States]:
    """The sums and logarithms that vanish when some states are 0, each with the fewest such."""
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
