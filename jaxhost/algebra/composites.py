"""Functions that are built from the operations, for typed equations and traced functions alike."""

from jaxhost.algebra.graph import Node, apply
from jaxhost.algebra.operations import Op


def sign(a: Node) -> Node:
    return apply(Op.LT, 0, a) - apply(Op.LT, a, 0)


def ceiling(a: Node) -> Node:
    return -apply(Op.FLOOR, -a)


def remainder(a: Node, b: Node) -> Node:
    """With the sign of a, as in C. `Op.MOD` has the sign of b."""
    size = apply(Op.ABS, b)
    return apply(Op.SELECT, apply(Op.LT, a, 0), -apply(Op.MOD, -a, size), apply(Op.MOD, a, size))


def truncated(a: Node) -> Node:
    return apply(Op.SELECT, apply(Op.LT, a, 0), ceiling(a), apply(Op.FLOOR, a))


def rounded(a: Node, *, ties_to_even: bool = True) -> Node:
    """The nearest whole number. Unlike floor(a + 0.5), it is right for every float."""
    below = apply(Op.FLOOR, a)
    middle = below + 0.5
    is_tie = apply(Op.AND, apply(Op.EQ, middle, a), apply(Op.LT, below, a))
    tie_goes_up = apply(Op.MOD, below, 2) if ties_to_even else apply(Op.LT, 0, a)
    return below + apply(Op.OR, apply(Op.LT, middle, a), apply(Op.AND, is_tie, tie_goes_up))


def operand_of_rounding(node: Node) -> Node | None:
    """a, if the node is `rounded(a)`."""
    if node.op is Op.ADD and node.args[0].op is Op.FLOOR and node.args[1].op is Op.SELECT:
        operand = node.args[0].args[0]
        if node in (rounded(operand), rounded(operand, ties_to_even=False)):
            return operand
    return None
