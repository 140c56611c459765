"""The leading term of every node, as some states tend to 0 together.

A rare state is c * ε**p, for one ε that is smaller than any number. So is then each node. Its
coefficient and order are themselves nodes, so that any arithmetic can evaluate them, and no value
is ever given to ε. A coefficient of 0 is an exact zero, whatever its order.

The same terms hold a value that overflows, as c * exp(scale), until it is divided away.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxhost.algebra.graph import (
    CONDITIONS,
    ONE,
    ZERO,
    Node,
    apply,
    const,
    intern,
    ordered,
    rebuild,
)
from jaxhost.algebra.operations import Op

# ln ε outgrows every number and no power, so it counts as a power too slight for any model.
ORDER_OF_LOGARITHM = -(2.0**-20)
_ORDER_GRID = 2.0**30  # exponents are rounded to its inverse, so that equal orders compare equal
_CANCELLED = 4e-15  # of its terms: a smaller sum is rounding, which ε could magnify without end
_LARGEST_EXPONENT = 100.0  # of e in a coefficient, so that a product of several stays in range
_NO_SCALE = -1e18  # that of a term which does not count in a sum
# An opaque function has no terms to follow. Its order is read from its values at these two ε.
_PROBES = (2.0**-160, 2.0**-320)

# The slope at 0 of each function that vanishes there.
THROUGH_ZERO = {
    **dict.fromkeys((Op.EXPM1, Op.LOG1P, Op.SIN, Op.TAN, Op.SINH, Op.TANH, Op.ASIN, Op.ATAN), 1.0),
    Op.ERF: 2 / math.sqrt(math.pi),
}


class Term(NamedTuple):
    coefficient: Node
    order: Node
    scale: Node
    limit: Node  # as ε tends to 0; for a condition, its truth
    is_bounded: bool  # the limit is the node itself, evaluated at the limits of its operands
    is_sturdy: bool = False  # it does not vanish with ε, at any parameters: 1 + k*x, not B + x


def plain(value: Node, *, is_sturdy: bool = False) -> Term:
    return Term(
        coefficient=value, order=ZERO, scale=ZERO, limit=value, is_bounded=True, is_sturdy=is_sturdy
    )


def rare(coefficient: Node, order: Node) -> Term:
    """The order is not negative. At 0 this is an ordinary number."""
    limit = _select(apply(Op.LT, 0, order), 0, coefficient)
    return Term(coefficient=coefficient, order=order, scale=ZERO, limit=limit, is_bounded=True)


def leading_terms(
    outputs: Sequence[Node], of_state: Callable[[int], Term], *, scaled: bool = False
) -> dict[Node, Term]:
    """With `scaled`, exponentials and powers may pass the range of the arithmetic."""
    rules = _Rules(scaled)
    for node in ordered(outputs):
        if node.op is Op.STATE:
            rules.terms[node] = of_state(node.value)
        elif not node.states:
            rules.terms[node] = plain(node, is_sturdy=node.op is Op.CONST and node is not ZERO)
        else:
            rules.terms[node] = rules.applied(node)
    return rules.terms


def _select(condition: Node, chosen: Node | float, otherwise: Node | float) -> Node:
    return apply(Op.SELECT, condition, chosen, otherwise)


def _is_zero(node: Node) -> Node:
    return apply(Op.EQ, node, 0)


def _nothing(node: Node) -> Node:
    """0, or NaN if the node has no finite value. `apply` would simplify that away."""
    return intern(Op.MUL, (node, ZERO))


def _on_grid(exponent: Node) -> Node:
    return apply(Op.FLOOR, exponent * _ORDER_GRID + 0.5) * (1 / _ORDER_GRID)


def _term(coefficient: Node, order: Node, scale: Node = ZERO) -> Term:
    if order is ZERO and scale is ZERO:
        return plain(coefficient)
    nothing = _nothing(coefficient)
    infinite = _select(apply(Op.LT, coefficient, 0), -math.inf, math.inf) + nothing
    finite = _select(apply(Op.LT, order, 0), infinite, coefficient * apply(Op.EXP, scale))
    limit = _select(apply(Op.OR, _is_zero(coefficient), apply(Op.LT, 0, order)), nothing, finite)
    return Term(coefficient=coefficient, order=order, scale=scale, limit=limit, is_bounded=False)


def _negated(a: Term) -> Term:
    return a._replace(coefficient=-a.coefficient, limit=-a.limit)


def _chosen(condition: Node, a: Term, b: Term) -> Term:
    coefficient, order, scale, limit = (_select(condition, p, q) for p, q in zip(a[:4], b[:4]))
    return Term(
        coefficient=coefficient,
        order=order,
        scale=scale,
        limit=limit,
        is_bounded=a.is_bounded and b.is_bounded,
        is_sturdy=a.is_sturdy and b.is_sturdy,
    )


def _sum(a: Term, b: Term) -> Term:
    is_bounded, is_sturdy = a.is_bounded and b.is_bounded, a.is_sturdy or b.is_sturdy
    if is_bounded and (is_sturdy or a.order is b.order is ZERO):
        return plain(a.limit + b.limit, is_sturdy=is_sturdy)

    def leads(one: Term, other: Term) -> Node:
        first = apply(Op.OR, apply(Op.LE, one.order, other.order), _is_zero(other.coefficient))
        return apply(Op.AND, first, apply(Op.NE, one.coefficient, 0))

    a_leads, b_leads = leads(a, b), leads(b, a)
    left = _select(a_leads, a.coefficient, _nothing(a.coefficient))
    right = _select(b_leads, b.coefficient, _nothing(b.coefficient))
    scale = ZERO
    if a.scale is not ZERO or b.scale is not ZERO:
        scales = _select(a_leads, a.scale, _NO_SCALE), _select(b_leads, b.scale, _NO_SCALE)
        scale = apply(Op.MAX, *scales)
        left *= apply(Op.EXP, scales[0] - scale)
        right *= apply(Op.EXP, scales[1] - scale)
    cancelled = apply(Op.LT, apply(Op.ABS, left + right), _CANCELLED * apply(Op.ABS, left))
    total = _term(_select(cancelled, 0, left + right), _select(a_leads, a.order, b.order), scale)
    if is_bounded:
        return total._replace(limit=a.limit + b.limit, is_bounded=True)
    return total


def _product(a: Term, b: Term) -> Term:
    product = _term(a.coefficient * b.coefficient, a.order + b.order, a.scale + b.scale)
    if a.is_bounded and b.is_bounded:
        is_sturdy = a.is_sturdy and b.is_sturdy
        return product._replace(limit=a.limit * b.limit, is_bounded=True, is_sturdy=is_sturdy)
    return product


def _quotient(a: Term, b: Term) -> Term:
    quotient = _term(a.coefficient / b.coefficient, a.order - b.order, a.scale - b.scale)
    if a.is_bounded and b.is_bounded and b.order is ZERO:
        return quotient._replace(limit=a.limit / b.limit, is_bounded=True, is_sturdy=a.is_sturdy)
    return quotient


def _holds(op: Op, a: Term, b: Term) -> Node:
    if a.is_bounded and b.is_bounded and (a.is_sturdy or b.is_sturdy):
        return apply(op, a.limit, b.limit)
    return apply(op, _sum(a, _negated(b)).coefficient, 0)


def _is_just_above_zero(a: Term) -> Node:
    return apply(Op.AND, apply(Op.LT, 0, a.order), apply(Op.LT, 0, a.coefficient))


def _logarithm(a: Term) -> Term:
    finite = apply(Op.LOG, a.coefficient) + a.scale
    is_finite = apply(Op.OR, _is_zero(a.order), apply(Op.LE, a.coefficient, 0))
    return _term(_select(is_finite, finite, -a.order), _select(is_finite, 0, ORDER_OF_LOGARITHM))


def _through_zero(op: Op, a: Term) -> Term:
    ordinary = plain(apply(op, a.limit))
    small = _term(THROUGH_ZERO[op] * a.coefficient, a.order, a.scale)
    either = _chosen(apply(Op.LT, 0, a.order), small, ordinary)
    return either._replace(limit=ordinary.limit, is_bounded=True)


def _probed(node: Node, operands: list[Term]) -> Term:
    exact = intern(Op.CALL, tuple(term.limit for term in operands), node.value)
    if all(term.order is ZERO for term in operands):
        return plain(exact)

    def at(epsilon: float) -> Node:
        point = (t.coefficient * apply(Op.EXP, t.order * math.log(epsilon)) for t in operands)
        return intern(Op.CALL, tuple(point), node.value)

    far, near = map(at, _PROBES)
    order = _on_grid(apply(Op.LOG, near / far) / math.log(_PROBES[1] / _PROBES[0]))
    power = _term(far * apply(Op.EXP, order * -math.log(_PROBES[0])), order)
    # A slight power, as in 1 + x^0.05, is still on its way to the value at 0.
    on_its_way = apply(Op.LT, 2 * apply(Op.ABS, near - exact), apply(Op.ABS, exact))
    has_arrived = apply(Op.OR, _is_zero(near), _is_zero(order))
    return _chosen(has_arrived, plain(near), _chosen(on_its_way, plain(exact), power))


class _Rules:
    def __init__(self, scaled: bool) -> None:
        self.scaled = scaled
        self.terms: dict[Node, Term] = {}
        # Nodes of the form a + b*ln ε, whose exponential is a power. Gompertz growth is one.
        self._logarithmic: dict[Node, tuple[Node, Node]] = {}

    def applied(self, node: Node) -> Term:
        operands = [self.terms[arg] for arg in node.args]
        a, b = operands[0], operands[-1]
        self._follow_logarithms(node)
        match node.op:
            case Op.NEG:
                return _negated(a)
            case Op.ADD:
                return _sum(a, b)
            case Op.SUB:
                return _sum(a, _negated(b))
            case Op.MUL:
                return _product(a, b)
            case Op.DIV:
                return _quotient(a, b)
            case Op.POW:
                return self._power(a, b.limit)
            case Op.SQRT:
                return self._power(a, const(0.5))
            case Op.EXP:
                return self._exponential(node.args[0])
            case Op.LOG:
                return _logarithm(a)
            case Op.EXPM1 | Op.LOG1P:
                return self._near_one(node)
            case Op.ABS:
                size = apply(Op.ABS, a.coefficient)
                return a._replace(coefficient=size, limit=apply(Op.ABS, a.limit))
            case Op.MIN:
                return _chosen(_holds(Op.LT, b, a), b, a)
            case Op.MAX:
                return _chosen(_holds(Op.LT, a, b), b, a)
            case Op.SELECT:
                return _chosen(a.limit, *operands[1:])
            case Op.FLOOR:
                return plain(apply(Op.FLOOR, a.limit) - _is_just_above_zero(_negated(a)))
            case Op.MOD:
                is_small = _is_just_above_zero(_product(a, b))
                return _chosen(is_small, a, plain(apply(Op.MOD, a.limit, b.limit)))
            case Op.LT | Op.LE | Op.EQ | Op.NE:
                return plain(_holds(node.op, a, b))
            case Op.CALL:
                return _probed(node, operands)
        if node.op in THROUGH_ZERO:
            return _through_zero(node.op, a)
        return plain(rebuild(node, [term.limit for term in operands]))

    def _follow_logarithms(self, node: Node) -> None:
        first, last = node.args[0], node.args[-1]
        if node.op is Op.LOG and (inside := self.terms[first]).order is not ZERO:
            self._logarithmic[node] = apply(Op.LOG, inside.coefficient) + inside.scale, inside.order
            return
        count = sum(arg in self._logarithmic for arg in node.args)
        if not count or node.op in CONDITIONS:
            return
        parts = [self._in_logarithms(arg) for arg in node.args]
        (a, a_times), (b, b_times) = parts[0], parts[-1]
        if node.op in (Op.ADD, Op.SUB, Op.NEG):
            finite, times = (apply(node.op, *column) for column in zip(*parts))
            self._logarithmic[node] = finite, times
        elif node.op is Op.MUL and count == 1:
            self._logarithmic[node] = a * b, a_times * b + a * b_times
        elif node.op is Op.DIV and last not in self._logarithmic:
            self._logarithmic[node] = a / b, a_times / b

    def _in_logarithms(self, node: Node) -> tuple[Node, Node]:
        return self._logarithmic.get(node) or (self.terms[node].limit, ZERO)

    def _spilt(self, exponent: Node) -> Node:
        """As much of an exponent of e as goes into the scale."""
        if not self.scaled:
            return ZERO
        size = apply(Op.ABS, exponent)
        is_large = apply(Op.LT, _LARGEST_EXPONENT, size)
        return _select(apply(Op.AND, is_large, apply(Op.LT, size, math.inf)), exponent, 0)

    def _exponential(self, operand: Node) -> Term:
        finite, times = self._in_logarithms(operand)
        scale = self._spilt(finite)
        term = _term(apply(Op.EXP, finite - scale), _on_grid(times), scale)
        return term._replace(is_sturdy=term.is_bounded and self.terms[operand].is_bounded)

    def _power(self, base: Term, exponent: Node) -> Term:
        coefficient, scale = apply(Op.POW, base.coefficient, exponent), base.scale * exponent
        spilt = self._spilt(exponent * apply(Op.LOG, base.coefficient))
        coefficient = _select(_is_zero(spilt), coefficient, ONE)
        term = _term(coefficient, base.order * _on_grid(exponent), scale + spilt)
        return term._replace(is_sturdy=term.is_bounded and base.is_sturdy)

    def _near_one(self, node: Node) -> Term:
        """expm1 and log1p, which far from 0 are an exponential and a logarithm."""
        (operand,), one = node.args, plain(ONE, is_sturdy=True)
        inside = self.terms[operand]
        near = _through_zero(node.op, inside)
        if inside.is_bounded and not self.scaled:
            return near
        if node.op is Op.EXPM1:
            far = _sum(self._exponential(operand), _negated(one))
        else:
            far = _logarithm(_sum(one, inside))
        return _chosen(apply(Op.LT, apply(Op.ABS, inside.limit), 1), near, far)
