"""Which stored results count as finished, above all those of version 0.1.0.

`released_attributes.json` holds the root attributes that version 0.1.0 gave these scans, for each
JAX version, since the digest of an opaque function follows JAX's printing. To add a case, run this
file as a program with version 0.1.0 on the path.
"""

import json
import re
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln

import jaxhost

RECORD = Path(__file__).with_name("released_attributes.json")
MATRIX = np.array([[1, 0.1], [0.1, 1]])
SWEEP = {"from": 1.5, "to": 3, "points": 4}


def typed(x, start=0.5, r=SWEEP, **more):
    model = {"positive": True, "equations": {"x": x, "y": "r*y*exp(-y)"}}
    return {"model": model, "parameters": {"r": r}, "start": {"x": 0.5, "y": start}, **more}


def python(function, **more):
    return {"model": function, "parameters": {"r": SWEEP}, "start": {"x": 0.5, "y": 0.2}, **more}


def hosts(x, y, r, k=0.7):
    escape = (1 + y / k) ** -k
    return r * x * escape, x * (1 - escape)


def solving(n, r):
    return n * jnp.exp(r * (1 - jnp.linalg.solve(MATRIX, n)))


@jax.custom_jvp
def softened(x):
    return x


softened.defjvps(lambda tangent, _, x: 2 * tangent)


def summed(x, y, r, a=1, b=2):
    return r * a * x + b, y


RIGHT = {
    "catalogue": {"model": "beddington_allee", "parameters": {"r": SWEEP, "m": [1, 2]}},
    "measures": {
        "model": "henon",
        "run": {"measure": ["portrait", "orbit"], "store": ["orbit_x"]},
    },
    "plain": typed("1 - exp(-y)"),
    "negative binomial": typed("x*(1 - (1 + y/r)^-r)"),
    "shares": typed("1 - 0.3*exp(-y) - 0.7*r/(r + y)"),
    "root": typed("sqrt(x^2 + y) - x"),
    "raised digits": typed("x*½*y⁻²"),
    "in range": typed("-log(exp(-y))"),
    "function": python(hosts),
    "summed": python(summed),
    "wrapping": python(lambda x, y, r: ((x + r) % 1, jnp.sign(y))),
    "rounding": python(lambda x, y, r: (jnp.round(r * x), y)),
    "opaque": python(solving),
    "library rule": python(lambda x, y, r: (gammaln(r + jax.nn.relu(x)), jnp.i0(y))),
}
WRONG = {
    "steep": (typed("x*(1 - exp(-y)/(1 + (x/1000)^6))"), "dropped a term"),
    "switch": (
        python(lambda x, y, r: (1 - jnp.exp(-y) / (1 + jnp.exp(x - 50)), r * y)),
        "dropped a term",
    ),
    "out of range": (typed("-log(exp(-y))", start=40), "other values"),
    "negative base": (typed("1 - (1 - y)^r", start=3, r=[3, 5]), "other values"),
    "raised letter": (typed("r*x*e⁻ˣ"), r"read the equation of x as 'r\*x\*e-x'"),
    "fraction": (typed("x^½"), "read the equation"),
    "bytes": (python(lambda x, y, r: (r * ((x > 1).astype(jnp.uint8) - 1), y)), "other values"),
    "jit": (python(jax.jit(solving)), "other arrays"),
    "rule": (python(lambda x, y, r: (gammaln(r + softened(x)), y)), "custom derivative rule"),
    "callback": (
        python(lambda x, y, r: (r * jax.pure_callback(np.sin, x, x, vmap_method="sequential"), y)),
        "another callback",
    ),
    "rotation": (
        python(lambda x, y, r: ((x + r) % 1, y), run={"measure": "rotation"}),
        "rotation numbers",
    ),
}


def released(name):
    record = json.loads(RECORD.read_text(encoding="utf-8"))[name]
    if "model_id" not in record and jax.__version__ not in record:
        pytest.skip("no digest was recorded with this version of JAX")
    return {"model_id": record.get(jax.__version__), "jaxhost_version": "0.1.0"} | record


def verdict(stored, document):
    from jaxhost.engine.identity import why_not_finished

    return why_not_finished(stored, checked(document))


def checked(document):
    from jaxhost.measures import validate

    return validate(document)


def today(document):
    from jaxhost.engine.identity import identifiers

    scan = checked(document)
    states = " ".join(scan.model.states)
    return identifiers(scan) | {"states": states, "jaxhost_version": jaxhost.__version__}


@pytest.mark.parametrize("name", RIGHT)
def test_a_right_result_stays_finished(name):
    assert verdict(released(name), RIGHT[name]) is None


@pytest.mark.parametrize("name", WRONG)
def test_a_doubtful_result_is_not_finished_but_its_successor_is(name):
    document, reason = WRONG[name]
    assert re.search(f"^Version 0.1.0 .*{reason}", verdict(released(name), document))
    assert verdict(today(document), document) is None


def test_the_catalogue_keeps_its_fingerprints():
    assert today(RIGHT["catalogue"])["model_id"] == released("catalogue")["model_id"]


def test_a_key_that_was_not_stored_has_its_default():
    stored = released("function")
    document = json.loads(stored["scan"])
    del document["basins"], document["run"]["keep"]
    stored["scan"] = json.dumps(document)
    assert verdict(stored, RIGHT["function"]) is None
    assert "run.keep" in verdict(stored, RIGHT["function"] | {"run": {"keep": 7}})


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"parameters": {"r": SWEEP, "m": [1, 2 + 1e-15]}}, "parameters.m"),
        ({"parameters": {"m": [1, 2], "r": SWEEP}}, "order"),
        ({"run": {"steps": 10}}, "run.steps"),
        ({"model": "beddington"}, "model"),
    ],
)
def test_another_scan_is_named(change, reason):
    assert reason in verdict(released("catalogue"), RIGHT["catalogue"] | change)


@pytest.mark.parametrize("scan", [17, "17", "{", '{"model": 3}', '{"model": "nowhere.py:f"}'])
def test_a_foreign_description_is_not_ours(scan):
    assert verdict(released("catalogue") | {"scan": scan}, RIGHT["catalogue"])


def test_another_function_of_the_same_name():
    def hosts(x, y, r, k=0.7):
        return r * x, k * y

    assert "another map" in verdict(released("function"), python(hosts))


def test_one_graph_with_its_parameters_in_other_places():
    first = python(summed, parameters={"r": SWEEP, "a": 1, "b": 2})

    def other(x, y, r, b=2, a=1):
        return r * b * x + a, y

    other.__name__ = "summed"
    second = first | {"model": other}
    assert today(first)["model_id"] == today(second)["model_id"]
    assert today(first)["scan_id"] != today(second)["scan_id"]
    for stored in released("summed"), today(first):
        assert verdict(stored, first) is None
        assert "another map" in verdict(stored, second)


def test_a_value_that_was_searched_for_may_differ_in_its_last_digits():
    from jaxhost.engine.identity import why_not_finished

    stored = today({"model": "ricker", "parameters": {"r": 2 + 1e-12}})
    scan = checked({"model": "ricker", "parameters": {"r": 2}})
    assert "parameters.r" in why_not_finished(stored, scan)
    assert why_not_finished(stored, replace(scan, sought={"r": "flip"})) is None


def record():
    from jaxhost.engine.hardware import choose
    from jaxhost.engine.plan import make_plan
    from jaxhost.spec.scan import validate

    assert jaxhost.__version__ == "0.1.0"
    records = json.loads(RECORD.read_text(encoding="utf-8")) if RECORD.exists() else {}
    for name, document in (RIGHT | {name: case[0] for name, case in WRONG.items()}).items():
        scan = validate(document)
        attributes = make_plan(scan, choose()).layout.attributes
        kept = {key: attributes[key] for key in ("scan", "states", "source") if key in attributes}
        kept[jax.__version__ if "call" in scan.map.operations else "model_id"] = attributes[
            "model_id"
        ]
        records[name] = records.get(name, {}) | kept
    RECORD.write_text(json.dumps(records, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")


if __name__ == "__main__":
    record()
