import math
import pickle
from dataclasses import replace

import jax
import numpy as np
import pytest
from jax import lax
from jax import numpy as jnp
from support import BEDDINGTON, assert_same_bits, command, equilibria

import jaxhost
from jaxhost.models import catalogue
from jaxhost.models.catalogue import CATALOGUE
from jaxhost.models.functions import from_function
from jaxhost.models.model import Parameter

MATRIX = np.array([[1, 0.2, 0.1], [0.3, 1, 0.2], [0, 0.4, 1]])


@pytest.mark.parametrize("name", CATALOGUE)
def test_a_catalogue_function_is_its_printed_equations(name):
    model, random = CATALOGUE[name], np.random.default_rng(0)
    point, parameters = (
        random.uniform(1.1, 2, (len(names), 20)) for names in (model.states, model.parameters)
    )
    printed = replace(model, function=None).to_map().linearise(point, parameters)
    for ours, theirs in zip(model.to_map().linearise(point, parameters), printed):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12)
    assert all(one.allows(one.default) and one.meaning for one in model.parameters.values())


def by_steps(v, r):
    return lax.fori_loop(0, 3, lambda _, u: u + r * jnp.sin(jnp.roll(u, 1)), v)


@jax.jit
def remainder(a, b):
    return a - b


READ = {
    "matrix": lambda v, r: v * jnp.exp(r * (1 - MATRIX @ v)),
    "reductions": lambda v, r: r * v / jnp.sum(v) + v.max() * jnp.prod(v) + jnp.mean(v**2),
    "indexing": lambda v, r: v.at[0].set(v[2] ** r).at[1].add(r)[np.array([2, 0, 1])],
    "where": lambda v, r: jnp.where((v > 0.5) & (v < r), jnp.clip(v, 0.6, 0.8), -jnp.abs(v) % 0.3),
    "cond": lambda v, r: lax.cond(v[0] > 0.5, lambda: v * r, lambda: jnp.tanh(v)),
    "loop": by_steps,
    "library": lambda v, r: jax.nn.sigmoid(v) + jax.nn.relu(v - 0.5) * jax.nn.softmax(r * v),
    "modulo": lambda v, r: (5 * v - 2) % r + jnp.mod(v, -0.3) + jnp.fmod(v - 0.5, 0.2) + v // 0.3,
    "rounding": lambda v, r: v * jnp.round(9 * v) + (9 * v - 5).astype(int) * r + jnp.sign(v - r),
    "filling": lambda v, r: (r * v).at[np.array([1, 7, 0])].get(mode="fill", fill_value=0.0),
    "checkpoint": lambda v, r: jax.checkpoint(jnp.sin)(r * v),
    "misnamed": lambda v, r: remainder(v, r),
    "tuple": lambda v, r: (v[1], jnp.maximum(v[2], 0.5), 1.0),
}
OPAQUE = {
    "solve": lambda v, r: jnp.linalg.solve(MATRIX + jnp.diag(v), r * v),
    "integers": lambda v, r: r * v + ((v * 2**31).astype(int) * 1103515245 % 2**31) / 2**31,
    "bytes": lambda v, r: r * v + ((v > 0.5).astype(jnp.uint8) - 1),
    "gamma": lambda v, r: jax.scipy.special.gammaln(v + r),
}


@pytest.mark.parametrize("name", READ | OPAQUE)
def test_the_graph_agrees_with_jax(name):
    function = (READ | OPAQUE)[name]
    map = from_function(function, ["a", "b", "c"]).to_map()
    assert ("call" in map.operations) == (name in OPAQUE)
    points = np.random.default_rng(0).uniform(0.1, 1, (3, 6))
    image, jacobian = map.linearise(points, np.full((1, 6), 0.9))
    with jax.enable_x64(True):
        for lane, point in enumerate(jnp.array(points.T)):
            np.testing.assert_allclose(image[:, lane], function(point, 0.9), rtol=1e-12)
            np.testing.assert_allclose(
                jacobian[..., lane],
                jax.jacfwd(lambda v: jnp.array(function(v, 0.9)))(point),
                atol=1e-12,
            )


def test_the_three_ways_give_one_answer(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import jax.numpy as jnp\nimport jaxhost\n\n"
        "@jaxhost.model(states=['x', 'y'], positive=True)\n"
        "def step(state, r, m=5):\n"
        "    x, y = state\n"
        "    return jnp.array([x * jnp.exp(r * (1 - x) - y), m * x * (1 - jnp.exp(-y))])\n"
    )
    (tmp_path / "scan.toml").write_text(
        'model = "mine.py:step"\nparameters = { r = [1, 3], m = [2, 12] }\nstart = { x = '
        "0.65, y = 0.45 }"
    )

    @jaxhost.model(positive=True)
    def step(x, y, *, r, m):
        return x * jnp.exp(r * (1 - x) - y), m * x * (1 - jnp.exp(-y))

    scan = {"r": [1, 3], "m": [2, 12]}, {"y": 0.45, "x": 0.65}
    from_file = jaxhost.run(tmp_path / "scan.toml", tmp_path / "out.h5")
    assert_same_bits(from_file, jaxhost.scan(step, *scan))
    assert_same_bits(from_file, jaxhost.scan(BEDDINGTON, *scan))
    assert "def step(state" in from_file.source

    (tmp_path / "mine.py").write_text("open('ran', 'w')")
    assert command("info", "out.h5", cwd=tmp_path).returncode == 0
    again = command("run", "out.h5", "-o", "again.h5", cwd=tmp_path)
    assert again.returncode == 2 and "--model" in again.stderr
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("function", "advice"),
    [
        (lambda x, r: x * np.exp(r - x), "jnp.exp for np.exp"),
        (lambda x, r: x * math.exp(r - x), "jnp.exp for math.exp"),
        (lambda x, r: r * x if x < 1 else 0, "jnp.where"),
        (lambda x, r: max(x, r), "jnp.maximum"),
        (lambda x, r: (x, r), "returns 2"),
        (lambda x, r: None, "returns"),
        (lambda x, r: x + 1j * r, "complex"),
        (lambda x, r: x.nothing, "AttributeError"),
        (lambda x, r, k: x, "parameters.k: missing"),
    ],
)
def test_advice(function, advice):
    with pytest.raises(jaxhost.InputError, match=advice):
        jaxhost.scan(function, {"r": 1}, {"x": 0.5})


def test_a_users_own_allee_function():
    model = jaxhost.with_allee("pennycuick_allee", lambda x, s=3: 1 - jnp.exp(-s * x))
    ((_, _, multipliers),) = [
        one for one in equilibria(model, s=2) if one[0][0] == pytest.approx(1)
    ]
    without = 1 - 1.75 * 2 * np.e**2 / (1 + 1.75 * np.e**2)
    assert multipliers == pytest.approx([without + 2 / np.expm1(2), 0.5])  # plus α'(1)/α(1)
    model = jaxhost.with_allee("maynard_smith_allee", lambda x: x / (0.01 + x))
    assert jaxhost.scan(model).mean_x == pytest.approx(0.363007, abs=1e-6)


def test_a_catalogue_entry_has_the_states_of_its_function(monkeypatch):
    monkeypatch.setattr(catalogue, "CATALOGUE", {})

    @catalogue._entry("", "r*x; x; y", (1, 2, 3), roles=("egg", "larva", "adult"), r=Parameter(0.5))
    def stages(x, y, z, *, r):
        return r * x, x, y

    model = catalogue.lookup("stages")
    assert model.start == {"x": 1, "y": 2, "z": 3} and model.state_meanings["z"] == "adult"
    assert model.to_map().image(np.array([1.0, 2, 3]), np.array([0.5])).tolist() == [0.5, 1, 2]
    with pytest.raises(ValueError, match="shorter"):
        catalogue._entry("", "r*x; x", (1, 2, 3), r=Parameter(0.5))(stages)


def test_an_undefined_sign_stays_undefined():
    map = from_function(lambda x: jnp.sign(jnp.log(x)), "x").to_map()
    np.testing.assert_array_equal(map.image(np.array([[-1.0, 2]]), np.empty((0, 2))), [[np.nan, 1]])


def test_a_map_survives_pickling():
    map = CATALOGUE["maynard_smith_allee"].to_map()
    assert pickle.loads(pickle.dumps(map)).outputs == map.outputs
