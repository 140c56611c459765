"""The enclosures of every operation, on both back ends, against mpmath."""

import operator

import mpmath
import numpy as np
import pytest
from support import in_lanes

from jaxhost.algebra.operations import COMPUTED, Op
from jaxhost.engine.hardware import choose
from jaxhost.kernels.intervals import INTERVALS, OF_PARAMETERS, between, exactly

DRIVERS = {name: choose(name, 1).drivers[0] for name in ("cpu", "xla")}
UNARY = "sqrt exp expm1 log log1p sin cos tan sinh cosh tanh asin acos atan erf floor"
BINARY = "add sub mul pow lt le eq ne"
EXACT = {
    **{Op(name): (1, getattr(mpmath, name)) for name in UNARY.split()},
    **{Op(name): (2, getattr(operator, name)) for name in BINARY.split()},
    Op.NEG: (1, operator.neg),
    Op.ABS: (1, abs),
    Op.DIV: (2, operator.truediv),
    Op.MIN: (2, min),
    Op.MAX: (2, max),
    Op.MOD: (2, lambda a, b: a - b * mpmath.floor(a / b)),
}
LOGICAL = {Op.AND: np.logical_and, Op.OR: np.logical_or}
SPECIAL = [0, 1, 2, 3, 0.5, 1e-307, 1e-295, 1e-160, 1e160, 1e308, 708.3, 709.9, 746, np.inf]
SPECIAL += [np.pi / 2, np.pi, 1e6 * np.pi, 1 - 2.0**-53, 1 + 2.0**-52]
LANES = 256


def intervals(seed):
    """Points, narrow intervals and wide ones."""
    random = np.random.default_rng(seed)
    sizes = [10 ** random.uniform(-3, 3, 60), 10 ** random.uniform(-300, 300, 12), SPECIAL * 3]
    ends = random.choice(np.concatenate(sizes), (2, LANES)) * random.choice([-1, 1, 1], (2, LANES))
    ends[0] = ends[0].clip(-1e308, 1e308)
    ends[1, ::3], ends[1, 1::6] = ends[0, ::3], ends[0, 1::6] * 1.01
    return np.sort(ends, axis=0)


def enclosing(_, a, b):
    operands = between(*a), between(*b)
    return {op.value: INTERVALS[op](*operands[:count]) for op, (count, _) in EXACT.items()}


def exact(op, operands):
    """None where there is no real value."""
    if op in (Op.EXP, Op.EXPM1, Op.SINH, Op.COSH, Op.TANH, Op.ERF):
        operands = np.clip(operands, -1e4, 1e4)  # far past the range of floats already
    if op is Op.POW and abs(operands[1]) > 1e20:
        return mpmath.nan
    try:
        with mpmath.workprec(2200 if op in (Op.ADD, Op.SUB, Op.MOD) else 150):
            value = EXACT[op][1](*map(mpmath.mpf, operands))
    except ZeroDivisionError:
        return None
    return None if isinstance(value, mpmath.mpc) or mpmath.isinf(value) else value


def test_the_arithmetic_has_every_operation():
    assert set(INTERVALS) == set(OF_PARAMETERS) == COMPUTED
    assert COMPUTED - {*EXACT, *LOGICAL} == {Op.CONST, Op.CALL, Op.SELECT, Op.NOT}


@pytest.mark.parametrize("device", DRIVERS)
def test_every_value_is_enclosed(device):
    a, b = intervals(0), intervals(1)
    found = in_lanes(DRIVERS[device], enclosing, None, a, b)
    for op, (count, _) in EXACT.items():
        low, high, partial, void = found[op.value]
        assert (low <= high).all() and (partial | ~void).all(), op
        for lane in range(LANES):
            ends = np.array([a[:, lane], b[:, lane]])[:count].clip(-1e308, 1e308)
            inner = [np.clip(x, *ends.T) for x in (0, 1, -2, ends @ [0.3, 0.7])]
            for operands in [*ends.T, ends.diagonal(), ends[:, ::-1].diagonal(), *inner]:
                value, case = exact(op, operands), (op, ends, operands)
                if value is None:
                    assert partial[lane], case
                elif not mpmath.isnan(value):
                    assert not void[lane] and float(low[lane]) <= value <= float(high[lane]), case


@pytest.mark.parametrize("device", DRIVERS)
def test_a_point_is_enclosed_tightly_and_with_room_to_spare(device):
    """The functions' true errors must stay well under the margins that are allowed for them."""
    random = np.random.default_rng(2)
    a = np.concatenate([random.uniform(-1, 1, LANES // 2), 10 ** random.uniform(-9, 2.8, 128)])
    b = random.uniform(0.5, 3, LANES)
    found = in_lanes(DRIVERS[device], enclosing, None, np.array([a, a]), np.array([b, b]))
    for op in map(Op, [*UNARY.split()[:-1], "add", "mul", "div", "pow"]):
        for lane, (low, high, _, void) in enumerate(zip(*found[op.value])):
            value = exact(op, [a[lane], b[lane]][: EXACT[op][0]])
            assert void == (value is None), op
            if not void and abs(value) < 1e300 and high != 1 and low != -1:
                assert high - low < 1e-11 * abs(value) + 4e-15 * (op in (Op.SIN, Op.COS)), (
                    op,
                    a[lane],
                )
                assert 0.25 < (value - low) / (high - low) < 0.75, (op, a[lane])


def test_a_crest_or_a_pole_between_the_ends_is_seen():
    turns = np.arange(-128, 128) * 1001 + 0.5
    around = np.array([turns * np.pi - 0.1, turns * np.pi + 0.1])
    found = in_lanes(DRIVERS["cpu"], enclosing, None, around, around)
    assert (np.maximum(-found["sin"].low, found["sin"].high) == 1).all()
    assert found["tan"].partial.all() and np.isinf(found["tan"][:2]).all()


def choosing(_, ends):
    x, zero, five = between(*ends), INTERVALS[Op.CONST](0.0), INTERVALS[Op.CONST](5.0)
    root = INTERVALS[Op.SQRT](x)
    real, small = INTERVALS[Op.LE](zero, root), INTERVALS[Op.LT](x, five)
    results = {op.value: INTERVALS[op](real, small) for op in LOGICAL}
    return results | {
        "not": INTERVALS[Op.NOT](real),
        "select": INTERVALS[Op.SELECT](real, root, five),
    }


def test_conditions_on_what_may_have_no_value():
    ends = np.array([[-2.0, -1], [-1, 4], [1, 4], [9, 16]]).T
    found = in_lanes(DRIVERS["cpu"], choosing, None, ends)
    bounds = {name: np.round(one[:2], 9).T.tolist() for name, one in found.items()}
    assert bounds["not"] == [[1, 1], [0, 1], [0, 0], [0, 0]]
    assert bounds["and"] == [[0, 0], [0, 1], [1, 1], [0, 0]]
    assert bounds["or"] == [[1, 1]] * 4
    assert bounds["select"] == [[5, 5], [0, 5], [1, 2], [3, 4]]


@pytest.mark.parametrize("device", DRIVERS)
def test_a_subnormal_parameter_is_not_zero(device):
    values = np.array([5e-324, -1e-310, 0, 0.1])
    found = in_lanes(DRIVERS[device], lambda _, x: exactly(x), None, values)
    assert (found.low <= values).all() and (values <= found.high).all()
    assert (found.low == found.high).tolist() == [False, False, True, True]
