"""What is accepted and refused of time, noise and delays."""

import json
import pickle

import pytest
from support import typed

import jaxhost
from jaxhost.measures import validate
from jaxhost.spec.files import with_settings

TIME, NOISE = {"time": "t"}, {"noise": {"eps": "normal"}}


def checked(model, parameters=None, **tables):
    return validate({"model": model, "parameters": parameters or {}, "start": {"x": 0.5}, **tables})


@pytest.mark.parametrize(
    ("text", "keys", "parameters", "message"),
    [
        ("x", {"period": 2}, {}, 'time = "t"'),
        ("x*t", {"time": True}, {}, "expected a name"),
        ("x*t", TIME | {"period": 2.5}, {}, "whole number"),
        ("x*t", TIME, {"t": 1}, "names the time"),
        ("x", {"time": "x"}, {}, "names the time"),
        ("x*eps", {"noise": {"eps": "gamma"}}, {}, "not known"),
        ("x*eps", {"noise": "eps"}, {}, "expected a table"),
        ("x", NOISE, {}, "model.noise.eps: no equation uses it"),
        ("x[t-T]", {}, {"T": [1, 2]}, "one value"),
        ("x[t-T]", {}, {"T": -1}, "whole number"),
        ("x[t-T]", {}, {}, "undefined symbol"),
        ("x[t-1.5]", {}, {}, "whole number"),
        ("x[t-1e300]", {}, {}, "limit is 32"),
        ("x[t-1-1]", {}, {}, "one whole number"),
        ("x[t+1]", {}, {}, "present values"),
        ("x[t-1]", {"time": "n"}, {}, r"x\[n-1\]"),
        ("x*eps[t-1]", NOISE, {}, "Only a state"),
        ("x*cos(2*pi*t/12)", TIME | {"period": 6}, {}, "between t = 0 and t = 6"),
        ("x*cos(2*pi*t/P)", TIME | {"period": 4}, {"P": [2, 3, 4]}, "P = 3"),
        ("x*(cos(pi*t) + 1e-8*t)", TIME | {"period": 2}, {}, "does not repeat"),
        ("x*(1 + (t == 3000))", TIME | {"period": 2}, {}, "t = 3000"),
        ("where(x > 50, t, x)", TIME | {"period": 2}, {}, "does not repeat"),
    ],
)
def test_a_faulty_model_is_refused(text, keys, parameters, message):
    with pytest.raises(jaxhost.InputError, match=message):
        checked(typed(x=text) | keys, parameters)


@pytest.mark.parametrize(
    "text", ["x*exp(3*sin(2*pi*t/12)*(1 - x))", "sin(x + pi*t/6)", "(-1)^t*x", "mod(x + t/4, 1)"]
)
def test_equations_that_repeat_are_accepted_for_a_run_of_any_length(text):
    assert checked(typed(x=text) | TIME | {"period": 12}, run={"steps": 10**9}).map.period == 12


@pytest.mark.parametrize(
    ("model", "refused", "reason"),
    [
        (
            typed(True, x="x*eps") | NOISE,
            "equilibria cycles portrait bifurcations basins",
            "with noise",
        ),
        (
            typed(True, x="x*t") | TIME,
            "equilibria cycles portrait bifurcations basins",
            "never repeat",
        ),
        (typed(x="x") | TIME | {"period": 400}, "equilibria bifurcations", "at most 366"),
        (typed(x="x") | TIME | {"period": 2}, "rotation", "turns with the forcing"),
        (typed(x="x[t-1]"), "portrait", "with a delay"),
        (typed(x="x"), "persistence", "positive = true"),
    ],
)
def test_a_measure_with_no_meaning_is_refused_with_the_reason(model, refused, reason):
    for name in refused.split():
        with pytest.raises(jaxhost.InputError, match=f"{name} .*{reason}"):
            checked(model, run={"measure": name})


@pytest.mark.parametrize(
    ("marks", "message"),
    [
        ({"time": "n"}, "no such argument"),
        ({"delays": {"u": 2}}, "needs text"),
        ({"delays": {"u": "2*x[t-1]"}}, "one earlier value"),
        ({"time": "u", "delays": {"u": "x[u-1]"}}, "nothing else"),
    ],
)
def test_a_faulty_decorator_is_refused(marks, message):
    with pytest.raises(jaxhost.InputError, match=message):
        checked(jaxhost.model(**marks)(lambda x, u: x * u))


def test_a_scan_that_uses_none_of_it_is_described_as_before():
    document = checked(typed(x="t*x"), {"t": 2}, run={"seed": 0}).document
    assert document["model"] == typed(x="t*x")
    assert "seed" not in json.dumps(document["run"]) and "persistence" not in document


def test_the_fingerprint_tells_environments_apart_and_survives_a_journey():
    text = "x[t-1]*eps*cos(pi*t)"
    others = [{}, {"period": 2}, {"period": 4}, {"noise": {"eps": "uniform"}}]
    maps = [checked(typed(x=text) | TIME | NOISE | keys).map for keys in others]
    assert len(set(maps)) == len(maps) and pickle.loads(pickle.dumps(maps)) == maps
    assert checked(typed(x="x[t-1]") | TIME).map.forcing is None


def test_a_bare_seed_is_the_models_own_parameter_if_it_has_one():
    def sown(x, seed=1.0):
        return x / 2 + seed

    scan = validate(with_settings({"model": sown, "start": {"x": 1}}, {"seed": "3"}))
    assert (scan.parameters["seed"], scan.run.seed) == (3, 0)

    noisy = {"equations": {"x": "x/2 + eps"}, "noise": {"eps": "normal"}}
    document = {"model": noisy, "start": {"x": 1}, "run": {"seed": 1}}
    scan = validate(with_settings(document, {"seed": "3"}))
    assert (dict(scan.parameters), scan.run.seed) == ({}, 3)
