"""An index out of range gives a refusal or no value, unless it is discarded or asked for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from support import words

import jaxhost
from jaxhost.measures import validate

TABLE = np.array([3.0, 5.0, 7.0])
POINTS = np.array([[0.0, 2.0, -3.0, 3.0, -4.0]])
NONE = np.nan


def at(i, table=TABLE):
    return jnp.asarray(table)[i]


def summed_up_to(i):
    return lax.while_loop(lambda c: c[0] <= i, lambda c: (c[0] + 1, c[1] + at(c[0])), (0, 0.0))[1]


def map_of(function):
    return validate({"model": function, "start": {"x": 0.5}}).map


@pytest.mark.parametrize(
    ("read", "expected"),
    [
        (at, [3, 7, 3, NONE, NONE]),
        (jax.jit(lambda i: at(jnp.array([i, 0])).sum()), [6, 10, 6, NONE, NONE]),
        (lambda i: jnp.take(np.arange(3), i) == 2, [0, 1, 0, NONE, NONE]),
        (lambda i: jnp.where(at(i) == 5, 1, 2), [2, 2, 2, NONE, NONE]),
        (lambda i: jnp.ones(3).at[i].set(4.0).sum(), [6, 6, 6, NONE, NONE]),
        (lambda i: lax.cond(i > 0, at, lambda i: 1.0, i), [1, 7, 1, NONE, 1]),
        (
            lambda i: lax.fori_loop(0, 99, lambda _, sum: sum + at(i), 0.0),
            [297, 693, 297, NONE, NONE],
        ),
        (lambda i: jnp.clip(at(i), 0, 6), [3, 6, 3, NONE, NONE]),
        (summed_up_to, [3, 15, 0, NONE, 0]),
        (lambda i: jnp.where(abs(i) < 3, at(i), 0), [3, 7, 0, 0, 0]),
        (lambda i: (abs(i) < 3) * at(i), [3, 7, 0, 0, 0]),
        (lambda i: at(jnp.clip(i, 0, 2)), [3, 7, 3, 7, 3]),
        (lambda i: jnp.asarray(TABLE).at[i].get(mode="clip"), [3, 7, 3, 7, 3]),
        (lambda i: jnp.take(TABLE, i, fill_value=1.0), [3, 7, 3, 1, 1]),
        (lambda i: jnp.ones(3).at[i].set(4.0, mode="drop").sum(), [6, 6, 6, 3, 3]),
        (lambda i: jnp.interp(i, np.arange(3), TABLE), [3, 7, 3, 7, 3]),
    ],
)
def test_an_index_made_from_a_state(read, expected):
    map = map_of(lambda x: read(x.astype(int)) * 1.0)
    np.testing.assert_array_equal(map.image(POINTS, np.empty((0, 5)))[0], expected)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x * at(3),
        lambda x: (x * TABLE)[3],
        lambda x: (x * TABLE)[np.array([0, 3])].sum(),
        lambda x: (x * TABLE).at[3].add(1.0).sum(),
    ],
)
def test_a_fixed_index_is_refused(function):
    with pytest.raises(jaxhost.InputError, match="out of range"):
        map_of(function)


def test_a_fixed_index_whose_value_is_discarded_leaves_the_map_as_it_is():
    assert map_of(lambda x: (x * TABLE)[np.array([1, 3])][0]) == map_of(lambda x: x * 5.0)


def climate_model(**period):
    @jaxhost.model(time="t", **period)
    def weather(x, t):
        return x / 2 + at(t.astype(int), np.arange(40.0))

    return weather


def test_a_series_serves_for_as_many_steps_as_it_has():
    expected = 1.0
    for t in range(40):
        expected = expected / 2 + t
    enough = jaxhost.scan(climate_model(), start={"x": 1}, transient=20, steps=20)
    assert float(enough.final_x) == pytest.approx(expected) and words(enough.attractor) != "invalid"
    with pytest.warns(UserWarning, match="x has no value at step 41.*out of range"):
        assert words(jaxhost.scan(climate_model(), start={"x": 1}).attractor) == "invalid"


def test_a_series_may_be_one_period_but_not_two():
    assert map_of(climate_model(period=40)).period == 40
    with pytest.raises(jaxhost.InputError, match="does not repeat"):
        map_of(climate_model(period=20))
