"""Two maps that differ never share a fingerprint, and one map always has the same."""

import functools
import itertools
import pickle
import random
import sys
import types

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.special import gammaln

import jaxhost
from jaxhost.models.functions import from_function, load_function

POINT = np.array([0.3, 0.4])


def map_of(function, states="ab"):
    return from_function(function, states).to_map()


def image(map, point=POINT):
    return map.image(point, np.empty(0))


def competition(a):
    matrix = np.array([[1, a], [a, 1]])
    return jax.jit(lambda n, r=0.5: n * jnp.exp(r * (1 - jnp.linalg.solve(matrix, n))))


def nested_twice(a):
    table = np.r_[np.zeros(2000), a, np.zeros(2000)]
    inner = jax.jit(lambda n: n * jnp.sort(table * n[0])[-1])
    return lambda n: lax.cond(n[0] > 0, jax.jit(lambda n: inner(n) + 1), jnp.sin, n)


def called_back(host):
    return lambda n: jax.pure_callback(host, n, n, vmap_method="sequential")


def ruled(a, order=1):
    @jax.custom_jvp
    def inner(n):
        return n

    slope = (lambda n: a * n) if order == 1 else ruled(a, order - 1)
    inner.defjvp(lambda point, tangent: (point[0], slope(point[0]) * tangent[0]))
    return lambda n: gammaln(inner(n))


class Threshold:
    def __init__(self, a):
        self.level = 100 * a

    def __call__(self, n):
        return np.minimum(n, self.level)


def through_module(a):
    module = types.ModuleType("settings")
    module.LEVEL = 100 * a
    return called_back(lambda n: np.minimum(n, module.LEVEL))


def through_global(a):
    code = (lambda n: np.minimum(n, POINT)).__code__
    return called_back(types.FunctionType(code, {"np": np, "POINT": 100 * a}))


# The callbacks differ only far from the points at which they are tried.
FAMILIES = {
    "jit": lambda a: functools.partial(lambda n, step: step(n), step=competition(a)),
    "nested": nested_twice,
    "loop": lambda a: lambda n: lax.while_loop(lambda v: v[0] < 9, lambda v: v + a, n),
    "closure": lambda a: called_back(lambda n: np.minimum(n, 100 * a)),
    "default": lambda a: called_back(lambda n, top=100 * a: np.minimum(n, top)),
    "partial": lambda a: called_back(functools.partial(np.minimum, 100 * a)),
    "object": lambda a: called_back(Threshold(a)),
    "module": through_module,
    "global": through_global,
    "rule": ruled,
    "rule of a rule": lambda a: ruled(a, order=2),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_what_a_function_captures_is_in_its_fingerprint(name):
    first, other, again = (map_of(FAMILIES[name](a)).fingerprint for a in (0.1, 0.4, 0.1))
    assert first == again != other


def test_two_captured_matrices_give_their_own_equilibria(tmp_path):
    def scan(a, **options):
        options |= {"transient": 300, "steps": 20}
        return jaxhost.scan(competition(a), {"r": 0.5}, {"u": 0.3, "v": 0.4}, **options)

    assert scan(0.1, out=tmp_path / "out.h5").mean_u == pytest.approx(1.1)
    with pytest.raises(jaxhost.InputError, match="not the result of this scan"):
        scan(0.4, out=tmp_path / "out.h5")
    assert scan(0.4).mean_u == pytest.approx(1.4)


def test_a_map_is_not_changed_by_what_happens_to_its_captures():
    scale = [2.0]

    @jax.jit
    def step(n):
        return scale[0] * gammaln(n + 3) / gammaln(POINT + 3)

    before = map_of(step)
    scale[0] = 5.0
    assert image(map_of(step)) == pytest.approx([5, 5])
    assert image(before) == pytest.approx([2, 2])


def test_a_worker_refuses_a_function_that_has_become_another():
    scale = [2.0]
    map = map_of(lambda n: scale[0] * gammaln(n))
    assert image(pickle.loads(cloudpickle.dumps(map))) == pytest.approx(image(map))
    map = map_of(lambda n: scale[0] * gammaln(n))
    scale[0] = 5.0
    with pytest.raises(jaxhost.InputError, match="another map on a worker"):
        pickle.loads(cloudpickle.dumps(map))


def test_a_function_without_a_derivative_says_so():
    @jax.custom_vjp
    def backward_only(n):
        return gammaln(n)

    backward_only.defvjp(lambda n: (n, None), lambda _, weight: (weight,))
    for function in called_back(np.sin), lambda n: backward_only(n):
        map = map_of(function)
        assert np.isfinite(image(map)).all()
        with pytest.raises(jaxhost.InputError, match="custom_jvp"):
            map.linearise(POINT, np.empty(0))


GENERATOR, COUNT = np.random.default_rng(0), itertools.count()
NOISY = {
    "numpy": lambda n: n + np.random.normal(),
    "under jit": jax.jit(lambda n: n + np.random.normal()),
    "python": lambda n: n * random.random(),
    "rare choice": lambda n: n / 2 if GENERATOR.random() < 0.1 else n,
    "count": lambda n: n + next(COUNT),
    "opaque": lambda n: gammaln(n) + GENERATOR.normal(size=2),
    "callback": called_back(lambda n: n + GENERATOR.normal()),
    "key": lambda n: n + jax.random.normal(jax.random.key(0)),
}


@pytest.mark.parametrize("name", NOISY)
def test_noise_is_refused(name):
    with pytest.raises(jaxhost.InputError, match="noise"):
        map_of(NOISY[name])


def test_a_seeded_draw_is_a_constant():
    map = map_of(lambda n: n * np.random.default_rng(1).random())
    assert image(map) == pytest.approx(POINT * np.random.default_rng(1).random())


MODEL_FILES = {
    "module": ("consts.py", "from consts import K\ndef step(x): return K + 0*x"),
    "in the body": ("consts.py", "def step(x):\n    import consts\n    return consts.K + 0*x"),
    "package": ("consts/all.py", "from consts.all import K\ndef step(x): return K + 0*x"),
    "own path": (
        "lib/consts.py",
        "import sys\nsys.path.append(__file__[:-4] + 'lib')\n"
        "from consts import K\ndef step(x): return K + 0*x",
    ),
}


def constant_of(folder, layout, value):
    neighbour, source = MODEL_FILES[layout]
    (folder / neighbour).parent.mkdir(parents=True, exist_ok=True)
    (folder / neighbour).write_text(f"K = {value}")
    (folder / "m.py").write_text(source)
    return image(map_of(load_function("m.py:step", folder), "x"), np.ones(1))[0]


@pytest.mark.parametrize("layout", MODEL_FILES)
def test_each_file_has_its_own_neighbours(layout, tmp_path):
    path = list(sys.path)
    for folder, value in ("A", 2), ("B", 3), ("A", 4):
        assert constant_of(tmp_path / folder, layout, value) == value
    assert "consts" not in sys.modules and sys.path == path


def test_the_callers_module_of_the_same_name_is_left_alone(tmp_path, monkeypatch):
    theirs = types.ModuleType("consts")
    theirs.K, theirs.__file__ = 9, str(tmp_path / "consts.py")
    monkeypatch.setitem(sys.modules, "consts", theirs)
    assert constant_of(tmp_path / "A", "module", 2) == 2
    assert sys.modules["consts"] is theirs


def test_neighbours_travel_to_a_worker(tmp_path):
    (tmp_path / "consts.py").write_text("def shift(): return 2")
    (tmp_path / "m.py").write_text(
        "import consts\nfrom jax.scipy.special import gammaln\n"
        "def step(x): return gammaln(x + consts.shift())"
    )
    sent = cloudpickle.dumps(map_of(load_function("m.py:step", tmp_path), "x"))
    (tmp_path / "consts.py").unlink()
    assert image(pickle.loads(sent), np.ones(1)) == pytest.approx(np.log(2))
