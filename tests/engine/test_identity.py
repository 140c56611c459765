"""Which stored results count as finished, above all those of earlier releases.

`released/` holds the files that those releases wrote. To add one, list its scan here and run this
file as a program, with that release on the path.
"""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import jax.numpy as jnp
import pytest

import jaxhost

RELEASED = Path(__file__).with_name("released")
SWEEP = {"from": 1.5, "to": 3, "points": 12}
CLUMPING, CEILING = 0.7, 100.0


def hosts(x, y, r):
    escape = (1 + y / 0.7) ** -0.7
    return r * x * escape, x * (1 - escape)


def hosts_with_constants(x, y, r):
    escape = (1 + y / CLUMPING) ** -CLUMPING
    return r * jnp.minimum(x, CEILING) * escape, x * (1 - escape)


def ricker(x, r, a=1, b=2):
    return x * jnp.exp(r * (a - b * x))


@jaxhost.model(time="t")
def short_series(x, t, r):
    return r * x / (1 + x) * jnp.linspace(0.5, 1.5, 40)[t.astype(int)]


def python(function, **start):
    return {"model": function, "parameters": {"r": SWEEP}, "start": start or {"x": 2.0, "y": 1.0}}


def typed(text, **keys):
    model = {"positive": True, "equations": {"x": text}, **keys}
    return {"model": model, "parameters": {"r": SWEEP}, "start": {"x": 0.4}}


CATALOGUE = {"model": "ricker", "parameters": {"r": {"from": 1.5, "to": 3.3, "points": 40}}}
SCANS = {
    "0.1.0": {
        "catalogue": CATALOGUE | {"measure": ["attractor", "equilibria", "bifurcations"]},
        "few": CATALOGUE | {"store": ["period", "lyapunov"]},
        "hosts": python(hosts),
        "constants": python(hosts_with_constants),
        "misread": typed("r*x*e⁻ˣ"),
    },
    "0.2.0": {
        "noisy": typed("x*exp(r*(1 - x) + w/10)", noise={"w": "normal"}),
        "function": python(ricker, x=0.4),
        "clamped": python(short_series, x=0.4),
        "loop": typed("x[t] <- r*x[t-1]*exp(-x[t-1])"),
    },
}
BY_NAME = {name: scan for scans in SCANS.values() for name, scan in scans.items()}


@pytest.fixture
def stored(tmp_path):
    return lambda name: shutil.copy(RELEASED / f"{name}.h5", tmp_path / "out.h5")


def refusal(path, name, **changes):
    """Why the file is not finished, or None. Either way it is left as it is."""
    before = path.read_bytes()
    try:
        jaxhost.scan(**BY_NAME[name] | changes, out=path, threads=1).close()
    except jaxhost.InputError as error:
        return str(error)
    finally:
        assert path.read_bytes() == before


@pytest.mark.parametrize("name", ["catalogue", "few", "hosts", "constants", "noisy", "function"])
def test_a_sound_result_stays_finished(stored, name):
    assert refusal(stored(name), name) is None


@pytest.mark.parametrize(
    ("name", "version"), [("misread", "0.1.0"), ("loop", "0.2.0"), ("clamped", "0.2.0")]
)
def test_a_misread_model_is_found_out(stored, name, version):
    assert f"Version {version} wrote it, and some of its values are wrong" in refusal(
        stored(name), name
    )


@pytest.mark.parametrize(
    ("name", "dataset", "where", "spoil", "reason"),
    [
        # At r = 1.5 the fixed point x = 1 attracts.
        ("catalogue", "mean_x", 0, lambda x: x * 1.001, "mean_x is 1.001 at r = 1.5, where"),
        ("catalogue", "attractor", 0, lambda x: 4, "attractor is chaotic at r = 1.5"),
        ("catalogue", "lyapunov", slice(27, None), lambda x: x + 0.2 * (x > 0), "lyapunov"),
        ("catalogue", "equilibrium_count", 5, lambda x: 1, "equilibrium_count is 1"),
        ("catalogue", "bifurcations/r", ..., lambda x: x + 0.01, "flip at r = 2.01"),
        ("few", "period", 0, lambda x: 2, "period is 2"),
        ("noisy", "mean_x", ..., lambda x: x * 1.2, "mean_x"),
    ],
)
def test_a_wrong_value_is_named(stored, name, dataset, where, spoil, reason):
    with h5py.File(path := stored(name), "r+") as file:
        file[dataset][where] = spoil(file[dataset][where])
    assert reason in refusal(path, name)


def test_a_release_may_have_known_less(stored):
    with h5py.File(path := stored("catalogue"), "r+") as file:
        codes = file["attractor"].attrs["flag_meanings"].split()
        file["attractor"][0], file["period"][0] = codes.index("unresolved"), 0
        file["survives_x"][1] = -1
        del file["stable_exclusion"]
    assert refusal(path, "catalogue") is None


@pytest.mark.parametrize("lost", ["attractor", "equilibrium_count", "bifurcations"])
def test_a_copy_without_a_measure_is_only_a_part(stored, lost):
    with h5py.File(path := stored("catalogue"), "r+") as file:
        del file[lost]
    assert "only a part" in refusal(path, "catalogue")


def test_a_key_that_was_not_stored_has_its_default(stored):
    with h5py.File(path := stored("few"), "r+") as file:
        document = json.loads(file.attrs["scan"])
        del document["basins"], document["run"]["max_period"]
        file.attrs["scan"] = json.dumps(document)
    assert refusal(path, "few") is None
    assert "run.max_period" in refusal(path, "few", max_period=7)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"parameters": {"r": [1.5, 3.3]}}, "parameters.r"),
        ({"steps": 10}, "run.steps"),
        ({"model": "logistic"}, "model"),
    ],
)
def test_another_scan_is_named(stored, change, reason):
    assert f"another {reason}" in refusal(stored("few"), "few", **change)


def test_another_function_of_the_same_name(stored):
    def hosts(x, y, r):
        escape = (1 + y / 0.7) ** -0.7
        return r * jnp.minimum(x, 1e9) * escape, x * (1 - escape)

    def ricker(x, r, a=1, b=2):
        return x * jnp.exp(r * (a - b * x)) + (x > 1e9)

    for name, function in ("hosts", hosts), ("function", ricker):
        assert "another map" in refusal(stored(name), name, model=function)


def test_one_graph_with_its_parameters_in_other_places(stored):
    def ricker(x, r, b=2, a=1):
        return x * jnp.exp(r * (b - a * x))

    parameters = {"r": SWEEP, "a": 1, "b": 2}
    assert "another map" in refusal(
        stored("function"), "function", model=ricker, parameters=parameters
    )


# At equilibrium x = 0.7 r (r^(1/0.7) - 1)/(r - 1), which passes 3.9 only at the last r.
@pytest.mark.parametrize(("constant", "value"), [("CLUMPING", 0.7 + 1e-7), ("CEILING", 3.9)])
def test_the_same_source_with_another_constant(stored, monkeypatch, constant, value):
    monkeypatch.setitem(globals(), constant, value)
    assert "tells this function from another" in refusal(stored("constants"), "constants")


def test_unfinished_work_of_an_earlier_release_is_never_continued(tmp_path):
    from jaxhost.engine.identity import identifiers
    from jaxhost.measures import validate

    folder = tmp_path / "out.h5.partial"
    folder.mkdir()
    scan_id = identifiers(validate(CATALOGUE))["scan_id"]
    (folder / "manifest.json").write_text(json.dumps([scan_id, "0.2.0", [40], [20], []]))
    (folder / "0.piece").write_bytes(b"kept")
    with pytest.raises(jaxhost.InputError, match="unfinished work"):
        jaxhost.scan(**CATALOGUE, out=tmp_path / "out.h5")
    assert (folder / "0.piece").read_bytes() == b"kept"


@pytest.mark.parametrize("name", ["catalogue", "noisy", "function"])
def test_maps_keep_their_fingerprints(name):
    from jaxhost.measures import validate

    scan = validate({key: value for key, value in BY_NAME[name].items() if key != "measure"})
    assert scan.map.fingerprint == jaxhost.load(RELEASED / f"{name}.h5").model_id


def test_what_only_the_stored_scan_can_show():
    from jaxhost.engine.identity import identifiers, why_another_scan
    from jaxhost.measures import validate

    def scan(**parameters):
        return validate({"model": "hassell", "parameters": parameters})

    for foreign in 17, "17", "{", '{"model": 3}', '{"model": "nowhere.py:f"}':
        assert why_another_scan({"scan": foreign}, scan())
    assert "order" in why_another_scan(identifiers(scan(R=[2], b=[3])), scan(b=[3], R=[2]))
    # A value that was searched for may differ in its last digits.
    nearly = identifiers(scan(R=2 + 1e-12))
    assert "parameters.R" in why_another_scan(nearly, scan(R=2))
    assert why_another_scan(nearly, replace(scan(R=2), sought={"R": "flip"})) is None


if __name__ == "__main__":
    for name, scan in SCANS[jaxhost.__version__].items():
        jaxhost.scan(**scan, out=RELEASED / f"{name}.h5", threads=1)
